"""Meter exports in the layouts of NEM12, Green Button, SMA and Ameren."""

import pytest

from gridmodel import InputError
from tests.gridmodel.tables.texts import slots

NAN = float("nan")
UTC = {"timezone": "UTC"}


def channel(suffix, unit="kWh", minutes=30, nmi="6001"):
    return f"200,{nmi},E1B1,1,{suffix},N1,77,{unit},{minutes},"


def day(date, value, count=48, quality="A", updated="20260201000000"):
    return f"300,{date},{','.join([str(value)] * count)},{quality},,,{updated},"


def nem12(*records):
    return "\n".join(["100,NEM12,202602010000,MDP,RETAILER", *records, "900"])


def test_nem12_days_are_in_market_time_whatever_the_summer_time(read):
    text = nem12(channel("E1"), day(20260113, 0.5), channel("B1", "WH"), day(20260113, 100))
    assert read(text, column="E1", timezone="Australia/Sydney") == slots("2026-01-12 14:00", *[1] * 48)
    assert read(text, column="export", timezone="UTC+8") == slots("2026-01-12 16:00", *[0.2] * 48)


def test_a_nem12_channel_goes_on_under_another_interval_and_leaves_out_reactive_energy(read):
    first = channel("E1"), day(20260113, 0.5), channel("Q1", "kVArh"), day(20260113, 9)
    text = nem12(*first, channel("E1", minutes=15), day(20260114, 0.5, 96))
    assert read(text, 60) == slots("2026-01-12 14:00", *[1] * 24, *[2] * 24)


def test_nem12_reads_as_a_spreadsheet_saves_it(read):
    text = nem12(channel("E1"), day("20260113.0", '"0,5"').replace("300", "300.0", 1))
    assert read(text)[1] == [1] * 48


def test_nem12_null_data_is_unknown_and_a_newer_day_replaces_an_older(read):
    newer = day(20260113, 1, quality="V", updated="20260301000000"), "400,1,1,A,,", "400,2,3,N,,"
    text = nem12(channel("E1"), *newer, "400,4,48,S14,,", day(20260113, 7))
    assert read(text) == slots("2026-01-12 14:00", 2, NAN, NAN, *[2] * 45)
    assert "45 values" in read.notes


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([channel("E1"), day(20260113, 1, 47)], "line 3: .* needs 48 values"),
        ([channel("E1"), day(20260113, 1, 96)], "line 3: .* needs 48 values"),
        ([channel("E1"), day(20260231, 1)], 'line 3: "20260231" is not a date'),
        ([channel("E1", minutes=0), day(20260113, 1)], "line 2: the interval length"),
        ([channel("E1", "kWj"), day(20260113, 1)], 'line 2: the unit in cell 8, "kWj"'),
        ([day(20260113, 1)], "line 2: a 300 record has no 200 record"),
        (["250,6001,11,1,11,11,77,E"], "line 2: is NEM13"),
    ],
)
def test_a_damaged_nem12_file_is_refused_with_its_line(read, records, message):
    with pytest.raises(InputError, match=message):
        read(nem12(*records))


def entry(address, content, *related):
    links = [("self", address), *(("related", other) for other in related)]
    tags = "".join(f'<link rel="{relation}" href="{href}"/>' for relation, href in links)
    return f"<entry>{tags}<content>{content}</content></entry>"


def meter_reading(number, values, flow=1, uom=72, power=0, seconds=900, behaviour=4):
    """Its entries, with the blocks first so that only the links can join them."""
    readings = "".join(
        f"<e:IntervalReading><e:cost>99</e:cost><e:timePeriod><e:duration>{seconds}</e:duration><e:start>"
        f"{1768298400 + k * seconds}</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for k, value in enumerate(values)
    )
    fields = {
        "flowDirection": flow,
        "uom": uom,
        "powerOfTenMultiplier": power,
        "accumulationBehaviour": behaviour,
    }
    kind = "".join(f"<e:{name}>{value}</e:{name}>" for name, value in fields.items())
    return [
        entry(f"MeterReading/{number}/IntervalBlock/1", f"<e:IntervalBlock>{readings}</e:IntervalBlock>"),
        entry(f"ReadingType/{number}", f"<e:ReadingType>{kind}</e:ReadingType>"),
        entry(f"MeterReading/{number}", "<e:MeterReading/>", f"ReadingType/{number}"),
    ]


def feed(*entries):
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<feed {spaces}>{"".join(entries)}</feed>'


def test_green_button_xml_gives_each_direction_in_its_own_scale(read):
    sold, gas = meter_reading(10, [500_000, 0], flow=19, power=-3), meter_reading(2, [5, 5], uom=169)
    text = feed(*sold, *meter_reading(1, [250, 750]), *gas)
    assert read(text, column="import") == slots("2026-01-13 10:00", 1, 3)
    assert read(text.encode("utf-16"), column="export") == slots("2026-01-13 10:00", 2, 0)


def test_a_green_button_register_is_read_as_a_counter(read):
    text = feed(*meter_reading(1, [9_000_000, 9_000_250, 9_000_750], behaviour=1))
    assert read(text) == slots("2026-01-13 10:15", 1, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (feed(*meter_reading(1, [1], uom=169)), "no interval readings of electricity"),
        (feed(meter_reading(1, [1])[0]), "no ReadingType"),
        (feed(*meter_reading(1, [1])[:2], *meter_reading(2, [1], flow=19)[:2]), "which ReadingType"),
        (feed(*meter_reading(1, [1], seconds=0)), "a duration above 0"),
        (feed(*meter_reading(1, [1]))[:-9], "not well-formed"),
        (feed().replace("\n", '<!DOCTYPE a [<!ENTITY b "c">]>'), "DOCTYPE"),
    ],
    ids=range(6),
)
def test_green_button_xml_that_leaves_its_values_open_is_refused(read, text, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(text)


def block(hour, values, what="Usage"):
    spans = [f"2026-01-13 {hour + k}:00 to 2026-01-13 {hour + k + 1}:00" for k in range(len(values))]
    banner = ["=====", f"Data for period starting:, 2026-01-13 {hour}:00 for 2 hours", "====="]
    header = f"Energy consumption time period,{what}(Real energy in kilowatt-hours),Events occurred"
    return "\n".join([*banner, header, *(f" {s},{v},," for s, v in zip(spans, values, strict=True)), ""])


def test_green_button_blocks_that_follow_each_other_are_one_series(read):
    assert read(block(10, [1, 2]) + block(12, [3, 4]), **UTC) == slots("2026-01-13 10:00", 1, 2, 3, 4)


def test_green_button_blocks_for_the_same_hours_are_told_apart(read):
    text = block(10, [0, -2]) + block(10, [3, 0.5]) + block(10, [3, -1.5])
    assert [read(text, column=name, **UTC)[1] for name in ("import", "block 1")] == [[3, 0.5], [0, -2]]
    both = "".join(block(hour, [k, k], name) for hour in (10, 12) for k, name in enumerate(["Out", "In"]))
    assert read(both, column="In", **UTC)[1] == [1] * 4


SMA = """sep=;
Version CSV1|Tool SE|Linebreaks CR/LF|Delimiter semicolon|Decimalpoint comma|Precision 3

;SN: 1;SN: 1;SN: 2
;SB 4000;SB 4000;SB 3000
;2100000001;2100000001;2100000002
;Total yield;Power;Power
;Counter;Analog;Analog
dd/MM/yyyy HH:mm;kWh;kW;[W]
01/02/2026 10:00;5000,000;0,600;100
01/02/2026 10:05;5000,100;1,200;200
01/02/2026 10:10;5000,300;2,400;300
"""


def test_an_smas_names_units_and_date_order_come_from_its_header_rows(read):
    assert read(SMA, column="Total yield", **UTC) == slots("2026-02-01 10:00", 1.2, 2.4)
    assert read(SMA, column="Power #1", **UTC) == slots("2026-02-01 09:55", 0.6, 1.2, 2.4)
    assert read(SMA, column="Power #2", **UTC)[1] == pytest.approx([0.1, 0.2, 0.3])
    assert read(SMA, column="Counter", **UTC) == slots("2026-02-01 10:00", 1.2, 2.4)


def test_of_two_columns_with_one_name_each_keeps_its_own_interval(read):
    hours = {0: "1,kwh,60min", 4: "5,kwh,60min"}
    rows = [
        f"03/30/2026 {10 + k // 4}:{k % 4 * 15:02},007,{hours.get(k, '-,-,-')},{kwh},kwh,15min"
        for k, kwh in enumerate([0.25, 0.5, 0.25, 0, 1, 2, 1, 1])
    ]
    text = "\n".join(["Name,X,,,,,,", "Start,Meter Id,Usage,Units,Interval,Usage,Units,Interval", *rows])
    assert read(text, **UTC) == slots("2026-03-30 10:00", 1, 2, 1, 0, 4, 8, 4, 4)
    assert read(text, column="Usage 60min", gaps="refuse", **UTC) == slots("2026-03-30 10:00", 1, 5)


def test_a_green_button_table_with_a_row_per_interval(read):
    header = "Name,X\nAccount Number,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n"
    rows = [
        f"Electric usage,2026-01-13,{t},{v},kWh,$0.10," for t, v in [("10:00,10:14", 1), ("10:15,10:29", 2)]
    ]
    assert read(header + "\n".join(rows), column="usage", **UTC) == slots("2026-01-13 10:00", 4, 8)
