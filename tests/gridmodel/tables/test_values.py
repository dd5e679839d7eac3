"""Files of values over time give the clean file's result, or a message with the setting that settles it."""

import json
from math import nan

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmodel import InputError
from gridmodel.io.tables.units import unit_in
from tests.gridmodel.tables.texts import BERLIN, hourly, slots, table

CLEAN = "time,load_kw\n2026-01-13T10:00:00Z,1.5\n2026-01-13T11:00:00Z,-0.25\n2026-01-13T12:00:00Z,1200.5\n"
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("load_kw", "Zähler (kW)").encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands spaces": CLEAN.replace("1200", "1\u202f200"),
    "pipes": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Meter report, January\n\n" + CLEAN,
    "details with dates": "Customer,Someone\n2026-02-01,export\nFrom,2026-01-13\n\n" + CLEAN,
    "a long title": "About this export\n" * 12 + CLEAN,
    "comments": "# exported today\n" + CLEAN.replace("1.5\n", "1.5\n# checked\n"),
    "units row": CLEAN.replace("load_kw\n", "load\nUTC,[kW]\n"),
    "total": CLEAN + "Total,1201.75\n",
    "header twice": CLEAN.replace("1.5\n", "1.5\ntime,load_kw\n"),
    "empty rows and columns": CLEAN.replace("\n", ",\n") + ",,\n \n",
    "no header": CLEAN.partition("\n")[2],
    "newest first": "\n".join([CLEAN.split()[0], *CLEAN.split()[:0:-1]]),
    "a row twice": CLEAN + CLEAN.split()[1],
    "time last": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.split()),
    "accountant's minus": CLEAN.replace("-0.25", "(0.25)"),
    "typographic minus": CLEAN.replace("-0.25", "\u22120.25"),
    "units in cells": CLEAN.replace("load_kw", "load")
    .replace("1.5", "1500 W")
    .replace("25", "25 kW")
    .replace("0.5", "0.5 kW"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved_it_reads_as_the_clean_file(read, name):
    assert read(SAVED[name]) == slots("2026-01-13 10:00", 1.5, -0.25, 1200.5)


def test_a_mark_that_may_be_decimal_or_thousands_is_asked_for(read):
    text = hourly("time,W", ["1.234", "987"]).replace(",", ";")
    with pytest.raises(InputError, match=r'"1.234" may have a decimal mark or a thousands mark; set decimal'):
        read(text)
    assert read(text, decimal=",")[1] == pytest.approx([1.234, 0.987])


def test_a_meter_export_with_a_row_for_each_register(read):
    rows = ["Van datum;Van tijdstip;Tot datum;Tot tijdstip;EAN;Register;Volume;Eenheid;Validatiestatus"]
    spans = [
        ("01:30", "02:00"),
        ("02:00", "02:30"),
        ("02:00", "02:30"),
        ("02:30", "02:00"),
        ("02:30", "03:00"),
    ]
    for k, (start, end) in enumerate(spans):
        shared = f'26-10-2025;{start}:00;26-10-2025;{end}:00;="541400000000000001"'
        rows.append(f"{shared};Afname {'Dag' if k else 'Nacht'};{k + 1},500;kWh;Gemeten")
        rows.append(f"{shared};Injectie {'Dag' if k else 'Nacht'};;kWh;Geen verbruik")
    text = "\n".join(rows)
    with pytest.raises(InputError, match=r'several series.*rows = "Afname"'):
        read(text, **BERLIN)
    assert read(text, rows="Afname", **BERLIN) == slots("2025-10-25 23:30", 3, 5, 9, 7, 11)
    assert read(text, column="injectie", **BERLIN)[1] == [0] * 5


def test_sensors_that_share_no_time_are_not_mixed(read):
    text = "entity_id,state,last_changed\n" + "".join(
        f"sensor.{name},{watts},2026-01-13T{clock}:00.000Z\n"
        for name, watts, clock in [
            ("pv", 7, "10:01"),
            *(("load", 1000, "10:00"), ("load", 4000, "10:45"), ("load", "unavailable", "13:00")),
            *(("load", 500, "14:00"), ("load", 500, "15:00")),
        ]
    )
    with pytest.raises(InputError, match="several series"):
        read(text)
    assert read(text, 60, rows="sensor.load", unit="W") == slots(
        "2026-01-13 10:00", 1.75, 4, 4, nan, 0.5, 0.5
    )


def test_each_price_holds_for_its_own_step_when_the_step_changes(read):
    clocks = ["10:00", "11:00", "12:00", "12:15", "12:30", "12:45"]
    text = table("time,price", [f"2026-01-13T{clock}Z" for clock in clocks], [1, 2, 3, 4, 5, 8])
    assert read(text)[1] == [1, 1, 1, 1, 2, 2, 2, 2, 3, 4, 5, 8]
    assert read(text, 60)[1] == [1, 2, 5]


def test_uneven_readings_are_weighted_by_time(read):
    clocks = ["10:00", "10:10", "10:33", "11:00", "11:21"]
    text = table("time,kW", [f"2026-01-13T{clock}Z" for clock in clocks], [6, 0, 20, 1, 1])
    assert read(text, 60)[1] == pytest.approx([(6 * 10 + 20 * 27) / 60, 1])


@pytest.mark.parametrize(("rule", "filled"), [("unknown", nan), ("hold", 2), ("zero", 0)])
@pytest.mark.parametrize("row", ["", "2026-01-13T12:00:00+00:00,n/a\n"])
def test_a_gap_is_refused_or_filled_as_told(read, rule, filled, row):
    text = hourly("time,kW", [1, 2, 9, 4, 5]).replace("2026-01-13T12:00:00+00:00,9\n", row)
    assert read(text, 60, gaps=rule)[1] == pytest.approx([1, 2, filled, 4, 5], nan_ok=True)
    with pytest.raises(InputError, match=r"line 4.*gap.*from 2026-01-13T12:00\+00:00 to 2026-01-13T13:00"):
        read(text, gaps="refuse")


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        *[("load_w", 0.5), ("Power [MW]", 5e5), ("activePowerW", 0.5), ("PV 10 kW roof (W)", 0.5)],
        *[("Active energy Wh (A)", 2), ("energy_kwh", 2000), ("Use (kWh/h)", 500), ("Tariff 1 (kWh)", 2000)],
        *[("Price (EUR/MWh)", 0.5), ("price_eur_mwh", 0.5), ("Preis €/MWh", 0.5), ("price per MWh", 0.5)],
        *[("ct/kWh", 5), ("Unit rate (p/kWh)", 5), ("price_cents", 5), ("Price (Eur/K Wh)", 500)],
        *[("GHI (W/m²)", 500), ("WP1", 500), ("price", 500), ("CO2 (g/kWh)", 500)],
        *[("priceEurPerMWh", 0.5), ("EURMWh", 0.5), ("Cena (Kč/MWh)", 0.5), ("Börsenpreis je MWh", 0.5)],
        *[("Strompreis (Cent pro kWh)", 5), ("Cost per kWh", 500), ("Verbrauch / kWh", 2000)],
        *[("watt_hours", 2), ("Kilowattstunden", 2000), ("kiloWatt", 500), ("loadkW", 500), ("Вт", 0.5)],
    ],
)
def test_the_header_gives_the_unit(read, header, expected):
    assert read(hourly(f"time,{header}", [500, 100], minutes=15))[1][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("Load profile in Wh\ntime,value", "", 2),
        ("Day-ahead prices (EUR/MWh)\ntime,DE", "", 0.5),
        ("Meter,Unite,Step\nPRM1,W,15\ntime,value", "", 0.5),
        ("Roof (10 kWh) of John W Smith\ntime,value", "", 500),
        ("time,value,type", ",Active import (Wh)", 2),
        ("time,price,currency,unit", ",EUR,MWh", 0.5),
        ("time,W,meter_id", ",4711", 0.5),
    ],
)
def test_a_title_or_a_label_may_give_the_unit(read, header, row, expected):
    assert read(hourly(header, [f"500{row}", f"100{row}"], minutes=15))[1][0] == pytest.approx(expected)


def test_of_two_auctions_the_coupled_one_is_read(read):
    times = ["2026-01-13T10:00Z"] * 2 + ["2026-01-13T11:00Z"] * 2
    rows = ["Sequence 2,9", "Sequence 1,50", "Sequence 2,9", "Sequence 1,60"]
    assert read(table("MTU,Sequence,EUR/MWh", times, rows)) == slots("2026-01-13 10:00", 0.05, 0.06)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("kWh", [10_000, 10_001]),
        ("reading_kwh", [10, 11, 13]),
        ("Total (kWh)", [1, 2, 3]),
        ("T2 kWh,T1 kWh", ["500,1000", "500,1001", "500,1003"]),
    ],
)
def test_what_may_be_a_counter_is_never_taken_for_energy_unasked(read, header, values):
    with pytest.raises(InputError, match="set counter = true"):
        read(hourly(f"time,{header}", values), column=header.partition(",")[0])


def test_settings_outrank_the_header(read):
    assert read(hourly("time,kW", [500, 100]), unit="W", scale=-1)[1] == [-0.5, -0.1]
    assert "though the file says kW" in read.notes
    assert unit_in("EUR/kW") is None


@pytest.mark.parametrize(
    ("counts", "kw"),
    [
        ([1000, 1001, 1003, 1003, 1006], [1, 2, 0, 3]),
        ([1000, 1001, "unavailable", 1005, 1006], [1, 2, 2, 1]),
        ([1000, 1001, 0, 1005, 1006], [1, 2, 2, 1]),  # a glitch down
        ([1000, 1001, 1900, 1005, 1006], [1, 2, 2, 1]),  # a glitch up
        ([1000, 1003, 1005, 2, 3, 4, 5, 6], [3, 2, 2, 1, 1, 1, 1]),  # a reset
        ([1000, 1003, 1005, 700, 701, 702, 703, 704], [3, 2, nan, 1, 1, 1, 1]),  # another meter
    ],
)
def test_a_counter_gives_power_and_counts_nothing_twice(read, counts, kw):
    assert read(hourly("time,meter (kWh)", counts), 60, counter=True) == slots("2026-01-13 10:00", *kw)


def test_a_counter_is_known_by_its_rise_or_asked_for(read):
    assert read(hourly("time,Wh", [801_000, 801_500, 803_000]))[1] == [0.5, 1.5]
    assert read(hourly("time,Zählerstand kWh", [0, 2, 3]))[1] == [2, 1]
    rising = hourly("time,kWh", [1, 2, 3, 4, 5, 6])
    with pytest.raises(InputError, match=r"counter = true \(--counter\) or counter = false"):
        read(rising)
    assert read(rising, counter=False)[1] == [1, 2, 3, 4, 5, 6]
    with pytest.raises(InputError, match=r"rise like a meter's count, but have no unit; set unit"):
        read(hourly("last_changed,state", [8735.7, 8736.1, 8736.2]))


def test_a_column_is_chosen_by_name_or_asked_for(read):
    text = hourly("time,Load (kW),PV (W)", ["1,500", "2,0"])
    with pytest.raises(InputError, match=r'"Load \(kW\)", "PV \(W\)"; pick one'):
        read(text)
    assert read(text, column="pv")[1] == [0.5, 0]
    assert read(text, column="load_kw")[1] == [1, 2]
    with pytest.raises(InputError, match=r'no column "Lod kW"; did you mean "Load \(kW\)"'):
        read(text, column="Lod kW")


def test_a_saved_response_is_known_by_its_content(read):
    response = {"unix_seconds": [1768298400, 1768302000], "price": [80.0, -5.0], "unit": "EUR/MWh"}
    assert read(json.dumps(response)) == slots("2026-01-13 10:00", 0.08, -0.005)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("time,kW\n", "header but no rows"),
        ("1.5\n2.5\n3.5\n", "no column of times"),
        ("[1.5, 2.5]", "values with no times"),
        ("time,kW\n10:00,1\n11:00,2", "time of day but no date"),
        (b"PK\x03\x04\x14\x00", "save the sheet as CSV"),
        (CLEAN.replace("1.5", "about 1.5"), 'line 2, column "load_kw": "about 1.5" is not a number'),
        (CLEAN.replace("1.5", "inf"), '"inf" is not a number'),
        (CLEAN.replace("1.5", "-2147483647"), "line 2.*beyond 1e"),
        (CLEAN.replace("1.5", "1,5"), "line 2: has 3 cells.*needs quotes"),
        (CLEAN.replace(",", ";").replace("0.25", "0,25"), "line 3.*decimal mark"),
        (CLEAN.replace("2026-01-13T10:00:00Z", "yesterday"), 'line 2.*"yesterday" is not a time'),
        (CLEAN.replace("2026-01-13T11:00:00Z", ""), "line 3.*the time is missing"),
        (CLEAN.replace("01-13T11", "02-30T11"), 'line 3.*"2026-02-30" is not a date'),
        (CLEAN.replace("2026-01-13T11", "0226-01-13T11"), "line 3.*not in the years"),
        (CLEAN.replace("T11", "T10"), "line 3.*that of line 2, but the value is another"),
        (hourly("time,a,b", ["1,2", "3", "5,6"]), "line 3: has 2 cells where other rows have 3"),
        ("time,kW\n" + "x," * 10_001, "over 10,000 columns"),
    ],
    ids=lambda value: repr(value[-30:]),
)
def test_what_cannot_be_read_is_refused_with_its_place(read, text, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(text)


PIECES = [
    *',;\t\n"-.: #',
    "",
    "\n\n",
    "24:00",
    "1e999",
    "kWh",
    "to",
    "01/02/03",
    "99",
    "2025-10-26 02:30",
    "é",
]


@settings(max_examples=300)
@given(
    st.sampled_from([text for text in SAVED.values() if isinstance(text, str)]),
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 25), st.sampled_from(PIECES)), max_size=3),
)
def test_a_damaged_file_is_read_or_refused_in_one_line(read, text, edits):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    try:
        _, values = read(text, 60, **BERLIN)
    except InputError as error:
        assert "data.csv" in str(error) and "\n" not in str(error)
    else:
        assert not any(abs(value) > 1e9 for value in values)


COUNTS = [12_000 + k + 0.01 * k * k for k in range(40)]
RISES = [1 + 0.01 * (2 * k + 1) for k in range(39)]


def test_a_long_run_of_zeros_in_a_counter_is_no_reset(read):
    values = read(hourly("time,meter (kWh)", [*COUNTS[:10], *[0] * 8, *COUNTS[18:]]), 60)[1]
    assert sum(values) == pytest.approx(sum(RISES)) and max(values) < 2


def test_a_counter_s_jump_to_another_meter_s_count_is_a_gap(read):
    values = read(hourly("time,meter (kWh)", [*COUNTS[:10], *(n + 900 for n in COUNTS[10:])]), 60)[1]
    assert values == pytest.approx([*RISES[:9], float("nan"), *RISES[10:]], nan_ok=True)
    assert "jumps on line 12" in read.notes


def test_a_car_that_charges_once_is_no_jump(read):
    counts = [count / 100 + 22 * (k > 10) for k, count in enumerate(COUNTS)]
    assert max(read(hourly("time,meter (kWh)", counts), 60)[1]) == pytest.approx(22, abs=0.1)


def test_a_title_may_give_the_unit_of_measure(read):
    assert read("UOM,Wh\n" + hourly("time,Consumption,Net", ["500,1", "250,2"]), column="Consumption")[1] == [
        0.5,
        0.25,
    ]


def test_an_account_s_number_is_no_column_of_values(read):
    assert read(hourly("time,Konto,kW", ["40123456,1", "40123456,2", "40123456,3"]))[1] == [1, 2, 3]
