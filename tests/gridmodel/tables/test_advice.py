"""Doing as each message says leads to the right values."""

import re
import tomllib

import pytest

from gridmodel import InputError
from tests.gridmodel.tables.test_meter_files import SMA, block, channel, day, nem12
from tests.gridmodel.tables.test_workbooks import sheet, workbook
from tests.gridmodel.tables.texts import hourly

HOURS = ["2026-01-13T10:00Z", "2026-01-13T11:00Z"]


def labelled(header, *labels):
    rows = [f"{time},{label},{k + 1}" for time in HOURS for k, label in enumerate(labels)]
    return "\n".join([header, *rows])


CASES = {
    "zone and date order": ("time,kW\n01/02/2026 10:00,1\n01/02/2026 11:00,2", [1, 2]),
    "unclear zone": ("time (EST),kW\n2026-01-13 10:00,1\n2026-01-13 11:00,2", [1, 2]),
    "no summer time": ("time,kW\n2026-03-29 01:00,1\n2026-03-29 02:00,2\n2026-03-29 03:00,3", [1, 2, 3]),
    "decimal mark": (f"time\tkW\n{HOURS[0]}\t1,234\n{HOURS[1]}\t2,345", [1.234, 2.345]),
    "thousands mark": (hourly("time,W", ['"1,234"', 987]), [1.234, 0.987]),
    "counter": (hourly("time,kWh", [1, 2, 3, 4, 5]), [1, 1, 1, 1]),
    "counter with no unit": (hourly("time,meter", [9000, 9001, 9003]), [1, 2]),
    "columns with one name": (hourly("time,kW,kW", ["1,5", "2,6"]), [1, 2]),
    "a long name": (hourly(f"time,Load {'of the house ' * 9},PV", ["1,5", "2,6"]), [1, 2]),
    "labels that begin alike": (labelled("time,what,kW", "Phase A", "Phase B", "Total"), [1, 1]),
    "two labels": (labelled("time,meter,way,kW", "a,in", "a,out", "b,in", "b,out"), [1, 1]),
    "a label in two columns": (labelled("time,from_,kind,kW", "a,b", "a,a"), [2, 2]),
    "numbered meters": (labelled("time,meter_id,kW", "7", "8"), [1, 1]),
    "nem12": (nem12(channel("B1"), day(20260113, 9), channel("E1"), day(20260113, 1)), [2] * 48),
    "blocks": (block(10, [1, 2]) + block(10, [5, 5]), [1, 2]),
    "sma": (SMA, [1.2, 2.4]),
    "a summary sheet": (workbook(Days=sheet("kW", 7, 8, 9)[:-1], Data=sheet("kW", 1, 2, 3)), [1, 2, 3]),
    "sheets": (workbook(A=sheet("kW", 1, 2, 3), B=sheet("kW", 4, 5, 6)), [1, 2, 3]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_setting_that_a_message_suggests_works(read, case):
    text, expected = CASES[case]
    settings = {}
    while True:
        try:
            values = read(text, **settings)[1]
            break
        except InputError as error:
            advice = re.search(r'(\w+ = (?:"[^"]*"|true|false)) \(--', str(error))
            assert advice and not tomllib.loads(advice[1]).items() <= settings.items(), error
            settings |= tomllib.loads(advice[1])
    assert settings and values == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        (f"time,kW\n{HOURS[0]},1\n{HOURS[0]},2", "keep one of them"),
        ("time (CET/CEST),kW\n2026-03-29 01:00,1\n2026-03-29 02:00,2", "write UTC+1 in its header"),
    ],
)
def test_no_setting_is_suggested_where_none_would_help(read, text, ending):
    with pytest.raises(InputError, match=re.escape(ending) + "$"):
        read(text)


def test_an_entsoe_export_uses_sequence_2_on_a_day_with_no_other(read):
    rows = ["13T23:00Z,Sequence 1,50", "13T23:00Z,Sequence 2,9", "14T00:00Z,Sequence 2,70"]
    text = "\n".join(["MTU,Sequence,EUR/MWh", *(f"2026-01-{row}" for row in rows)])
    assert read(text)[1] == pytest.approx([0.05, 0.07])
    assert 'sequence 2 stands in on days with no coupled auction: "2026-01-14"' in read.notes
