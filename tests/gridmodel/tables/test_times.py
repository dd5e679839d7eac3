"""Times in their many spellings, zones and clock changes."""

from datetime import UTC, datetime
from math import nan

import pandas as pd
import pytest

from gridmodel import InputError
from tests.gridmodel.tables.texts import BERLIN, hourly, slots, table


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("time", "%Y-%m-%d %H:%M"),
        ("time", "%Y/%m/%d %H:%M:%S"),
        ("time", "%d.%m.%Y %H:%M"),
        ("time", "%d.%m.%y %H.%M"),
        ("time", "%d/%m/%Y %H:%M"),
        ("time", "%m/%d/%Y %I:%M %p"),
        ("time", "%d-%b-%Y %H:%M"),
        ("time", '"%a, %d %b %Y %H:%M:%S +0100"'),
        ("time", '"%B %d, %Y %H:%M"'),
        ("time", "%Y%m%d%H%M"),
        ("time", "%Y%m%dT%H%M%S"),
        ("time", "%Y-%m-%d %H:%M CET"),
        ("date,time", "%d.%m.%Y,%H:%M"),
        ("time,date", "%H:%M,%Y-%m-%d"),
        ("date,time", "%Y%m%d,%H:%M"),
        ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S"),
        ("date,hour", "%Y-%m-%d,%H"),
        ("data,ora", "%Y%m%d,%H"),
        ("time", "%d.%m.%Y klo %H.%M"),
        ("time", "%d/%m/%Y - %H:%M"),
        ("time", "%H:%M %d/%m/%Y"),
        ("time", "%Y年%m月%d日 %H:%M"),
        ("time", "%Y. %m. %d. %H:%M"),
        ("time", "%Y%m%d:%H%M"),
        ("time", "%a %b %d %H:%M:%S %Y"),
        ("time", "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)"),
        ("time", "%Y-%m-%dT%H:%M+01:00[Europe/Berlin]"),
        ("_start,_stop,_time", "2026-01-01T00:00Z,2026-02-01T00:00Z,%Y-%m-%dT%H:%M+01:00"),
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,0"),
        ("Jahr,Monat,Tag,Stunde", "%Y,%m,%d,%H"),
    ],
)
def test_dates_are_read_in_many_spellings(read, header, spelling):
    times = [datetime(2026, 1, 13, hour, tzinfo=UTC).strftime(spelling) for hour in (11, 12, 13)]
    assert read(table(f"{header},kW", times, [1, 3, 2]), **BERLIN) == slots("2026-01-13 10:00", 1, 3, 2)


@pytest.mark.parametrize(
    "times",
    [(1768298400, 1768302000), (1768298400000, 1768302000000), (46035.458333, 46035.5)],
    ids=["Unix seconds", "milliseconds", "spreadsheet days"],
)
def test_times_may_be_counts(read, times):
    assert read(table("time,kW", times, [1, 3]), **BERLIN) == slots("2026-01-13 10:00", 1, 3)


def test_day_or_month_first_is_asked_for_unless_the_days_show_it(read):
    one_day = table("time UTC,kW", ["01/02/2026 22:00", "01/02/2026 23:00"], [1, 2])
    with pytest.raises(
        InputError, match=r'line 2.*"01/02/2026" may have the day or the month first.*date_order'
    ):
        read(one_day)
    assert read(one_day, date_order="mdy")[0] == "2026-01-02 22:00"
    assert read(one_day + "\n02/02/2026 00:00,3") == slots("2026-02-01 22:00", 1, 2, 3)
    assert "days follow each other" in read.notes


def test_the_zone_comes_from_the_cell_then_the_header_then_the_setting(read):
    times = ["2026-07-01 12:00", "2026-07-01 13:00"]
    with pytest.raises(InputError, match=r"no offset from UTC.*--timezone"):
        read(table("time,kW", times, [1, 2]))
    firsts = {
        "time": "10:00",
        "Date/time UTC": "12:00",
        "HourUTC": "12:00",
        "time (UTC+1)": "11:00",
        "time (EET/EEST)": "09:00",
        "time (America/New_York)": "16:00",
        "Time zone: UTC\ntime": "12:00",
    }
    for header, first in firsts.items():
        assert read(table(f"{header},kW", times, [1, 2]), **BERLIN)[0] == f"2026-07-01 {first}"
    assert read(table("time UTC,kW", [time + "-03:00" for time in times], [1, 2]))[0] == "2026-07-01 15:00"


def test_a_column_may_give_the_zone_and_an_abbreviation_may_not(read):
    times = ["2026-07-01 12:00", "2026-07-01 13:00"]
    for zone, first in {"UTC": "12:00", "+03:00": "09:00", "Europe/London": "11:00"}.items():
        text = table("time,timezone,kW", times, [f"{zone},1", f"{zone},2"])
        assert read(text, **BERLIN)[0] == f"2026-07-01 {first}"
    with pytest.raises(InputError, match=r'"EST" does not settle the zone'):
        read(table("time (EST),kW", times, [1, 2]))


AUTUMN = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 1, 3, 2, 4, 5]])
def test_the_repeated_hour_is_told_apart_by_the_order_of_rows(read, order):
    text = table("time,kW", [f"2025-10-26 {AUTUMN[k]}" for k in order], order)
    assert read(text, **BERLIN) == slots("2025-10-25 23:30", 0, 1, 2, 3, 4, 5)


def test_the_repeated_hour_in_shuffled_rows_is_refused(read):
    times = [f"2025-10-26 0{hour}:00" for hour in (4, 2, 0, 3, 2, 1)]
    with pytest.raises(InputError, match="comes twice in Europe/Berlin"):
        read(table("time,kW", times, range(6)), **BERLIN)


def test_the_skipped_hour_may_be_absent_or_empty_but_not_filled(read):
    times = [f"2025-03-30 0{hour}:00" for hour in (1, 2, 3, 4)]
    assert read(table("time,kW", times, [1, "", 3, 4]), **BERLIN) == slots("2025-03-30 00:00", 1, 3, 4)
    with pytest.raises(InputError, match=r"line 3.*does not exist in Europe/Berlin.*UTC\+1"):
        read(table("time,kW", times, [1, 2, 3, 4]), **BERLIN)
    assert read(table("time,kW", times, [1, 2, 3, 4]), timezone="UTC+1") == slots(
        "2025-03-30 00:00", 1, 2, 3, 4
    )


@pytest.mark.parametrize(
    "clocks",
    [
        ["01:00", "02:00", "02:00", "03:00", "04:00"],  # the clock just after each interval
        ["01:00", "02:00", "03:00", "03:00", "04:00"],  # and just before its end
    ],
)
def test_times_may_mark_the_end_of_their_interval_across_a_clock_change(read, clocks):
    text = table("Interval ending,kWh", [f"2025-10-26 {clock}" for clock in clocks], [5, 1, 4, 2, 3])
    assert read(text, **BERLIN) == slots("2025-10-25 22:00", 5, 1, 4, 2, 3)


def test_a_day_that_runs_to_24_00_marks_ends(read):
    text = table(
        "date,time,Wh", ["13.01.2026,23:30", "13.01.2026,24:00", "14.01.2026,00:30"], [500, 250, 400]
    )
    assert read(text, timezone="UTC") == slots("2026-01-13 23:00", 1, 0.5, 0.8)
    assert read(hourly("time,kW", [1, 2]), stamp="end") == slots("2026-01-13 09:00", 1, 2)


def test_a_file_from_a_quarter_past_to_midnight_marks_ends_unless_a_program_wrote_it(read):
    times = pd.date_range("2026-01-13 00:15", periods=96, freq="15min", tz="UTC")
    assert read(table("time UTC,kW", times.tz_localize(None), [1] * 96))[0] == "2026-01-13 00:00"
    assert read(table("time,kW", times, [1] * 96))[0] == "2026-01-13 00:15"


@pytest.mark.parametrize(
    ("header", "day", "count", "first"),
    [
        ("Fecha,Hora", "2026-03-29", 23, "2026-03-28 23:00"),
        ("Fecha,Hora", "2026-10-25", 25, "2026-10-24 22:00"),
        ("Settlement Date,Settlement Period", "2026-10-25", 50, "2026-10-24 22:00"),
    ],
)
def test_numbered_periods_count_from_local_midnight(read, header, day, count, first):
    text = table(f"{header},kW", [f"{day},{k + 1}" for k in range(count)], range(count))
    assert read(text, **BERLIN) == slots(first, *range(count))


def test_periods_of_unknown_length_are_refused(read):
    with pytest.raises(InputError, match="count from 1 through one whole day"):
        read(table("date,period,kW", ["2026-01-13,1", "2026-01-13,2"], [1, 2]), **BERLIN)


def test_a_row_may_hold_a_whole_day(read):
    header = "date," + ",".join(f"{hour % 24:02}:00" for hour in range(1, 25)) + ",Total,Unit"
    rows = [",".join(map(str, [500, 250] * 12)) + ",9000,Wh"] * 2
    text = table(header, ["2026-01-13", "2026-01-14"], rows)
    assert read(text, **BERLIN) == slots("2026-01-12 23:00", *[0.5, 0.25] * 24)


def test_a_market_export_with_ranges_reads_with_no_setting(read):
    hours = [(1, 2), (2, 3), (2, 3), (3, 4)]
    times = [f"29.10.2023 0{start}:00 - 29.10.2023 0{end}:00" for start, end in hours]
    header = "MTU (CET/CEST),Day-ahead Price [EUR/MWh],Currency,Intraday Price (EUR/MWh)"
    text = table(header, times, [f"{price},EUR," for price in (50, -10, "n/e", 70)])
    assert read(text) == slots("2023-10-28 23:00", 0.05, -0.01, nan, 0.07)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("date,time", ["2026-01-13,23:30 - 23:45", "2026-01-13,23:45 - 00:00"]),
        ("date,from,to", ["2026-01-13,23:30,23:45", "2026-01-13,23:45,24:00"]),
        ("start,end", ["2026-01-13 23:30,2026-01-13 23:44:59", "2026-01-13 23:45,2026-01-13 23:59:59"]),
        ("date,from,to", ["2026-01-13,23:30,23:44", "2026-01-13,23:45,23:59"]),
    ],
)
def test_an_interval_may_state_its_end(read, header, times):
    assert read(table(f"{header},kWh", times, [2, 1]), timezone="UTC") == slots("2026-01-13 23:30", 8, 4)


@pytest.mark.parametrize(
    "name", ["Europe/London", "Australia/Lord_Howe", "America/Santiago", "America/Havana"]
)
def test_a_year_of_local_times_comes_back_as_even_slots(read, name):
    """The last three zones move their clocks by half an hour, or at midnight."""
    times = pd.date_range("2025-03-01", "2025-11-10", freq="30min", tz="UTC")
    local = times.tz_convert(name).tz_localize(None).astype(str)
    assert read(table("time,kW", local, range(len(times))), timezone=name) == (
        "2025-03-01 00:00",
        [*range(len(times))],
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_day_s_last_interval_may_end_at_00_00_of_that_same_date(read, order):
    rows = [f"{13 + k // 24}.01.2026;{(k + 1) % 24:02}:00;{k}" for k in range(48)]
    assert read("\n".join(["Datum;Zeit;kW", *rows[::order]]), **BERLIN) == slots(
        "2026-01-12 23:00", *range(48)
    )


@pytest.mark.parametrize(("name", "first"), [("Start", "2026-01-13 01:00"), ("End", "2026-01-13 00:00")])
def test_a_bare_date_gives_way_to_the_whole_time_beside_it(read, name, first):
    rows = [f"2026-01-{13 + k // 24},2026-01-{13 + k // 24} {k % 24:02}:00,{k - 1}" for k in range(1, 31)]
    assert read("\n".join([f"Date,{name},kW", *rows]), timezone="UTC") == slots(first, *range(30))
