import io
import zipfile
from datetime import date, datetime, time, timedelta

import pytest
from openpyxl import Workbook

from gridmodel import InputError
from tests.gridmodel.tables.texts import BERLIN, slots

TIMES = [datetime.fromisoformat("2026-01-13 11:00") + k * timedelta(minutes=15) for k in range(3)]
COVER = [["Meter report"], ["Made on", date(2026, 2, 1)], ["Customer", 4711]]


def workbook(**sheets):
    book, file = Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def sheet(name, *values):
    return [["Load profile"], [], ["Time", name], *zip(TIMES, values, strict=True)]


def test_the_sheet_of_data_is_found_behind_a_cover_and_under_a_title(read):
    data = workbook(Cover=COVER, Data=[*sheet("Energy (kWh)", 1.234, 250, 0.5), ["Total", "=SUM(B4:B6)"]])
    assert read(data, **BERLIN) == slots("2026-01-13 10:00", 4.936, 1000, 2)
    assert '"Cover"' in read.notes


def test_of_several_sheets_one_is_picked_by_its_name_or_by_a_column(read):
    data = workbook(House=sheet("kW", 1, 2, 3), Barn=sheet("kW", 4, 5, 6), Sun=sheet("PV (W)", 0, 500, 0))
    assert read(data, sheet="barn", **BERLIN)[1] == read(data, column="Barn", **BERLIN)[1] == [4, 5, 6]
    assert read(data, column="pv", **BERLIN)[1] == [0, 0.5, 0]
    with pytest.raises(InputError, match='no sheet "Bran"; did you mean "Barn"'):
        read(data, sheet="Bran")


def test_date_and_time_cells_stand_apart_and_the_day_may_end_at_24(read):
    clocks = [time(23, 29, 59, 999_000), time(23, 45), timedelta(days=1)]
    rows = [["Date", "Time", "kW"], *([date(2026, 1, 13), clock, k] for k, clock in enumerate(clocks))]
    assert read(workbook(Data=rows), **BERLIN) == slots("2026-01-13 22:15", 0, 1, 2)


@pytest.mark.parametrize("settings", [{}, {"decimal": ","}])
def test_numbers_typed_as_text_do_not_change_the_real_ones(read, settings):
    assert read(workbook(Data=sheet("kW", 1.234, "2,5", 3)), **BERLIN | settings)[1] == [1.234, 2.5, 3]


def test_lines_of_csv_in_the_first_column_are_split(read):
    rows = [["time;kW"], ["2026-01-13 11:00;1,5"], ["2026-01-13 12:00;2"]]
    assert read(workbook(Data=rows), **BERLIN) == slots("2026-01-13 10:00", 1.5, 2)


@pytest.mark.parametrize(
    ("upper", "lower", "column"),
    [
        (["Time", "Import", None, "Export", None], [None, "kW", "kWh", "kW", "kWh"], "Export kWh"),
        (["Time", "kW", None, "Energy (kWh)", None], [None, "In", "Out", "In", "Out"], "Energy (kWh) Out"),
        ([None, "Import", None, "Export", None], ["Time", "EUR", "kWh", "EUR", "kWh"], "Export kWh"),
        ([None, "Energy (kWh)", None, None, None], ["Time", "L1", "L2", "L3", "Export"], "Export"),
    ],
)
def test_a_merged_heading_names_each_column_under_it(read, upper, lower, column):
    rows = [upper, lower, *([when, 7, 8, 9, k] for k, when in enumerate(TIMES))]
    assert read(workbook(Data=rows), column=column, **BERLIN)[1] == [0, 4, 8]


def test_a_date_may_be_merged_over_the_rows_of_its_day(read):
    rows = [[None if k % 24 else date(2026, 1, 13 + k // 24), time(k % 24), k] for k in range(48)]
    assert read(workbook(Data=[["Date", "Time", "kW"], *rows]), **BERLIN) == slots(
        "2026-01-12 23:00", *range(48)
    )


def test_sheets_that_continue_each_other_are_one_series(read):
    later = [["Time", "kW"], *([when + timedelta(minutes=45), 4] for when in TIMES)]
    data = workbook(Second=later, First=sheet("kW", 1, 2, 3))
    assert read(data, **BERLIN) == slots("2026-01-13 10:00", 1, 2, 3, 4, 4, 4)
    assert read(data, sheet="First", **BERLIN)[1] == [1, 2, 3]


def archive(name, megabytes):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z, z.open(name, "w") as member:
        for _ in range(megabytes):
            member.write(bytes(1_000_000))
    return file.getvalue()


REFUSED = {
    'sheet "Data": line 5, column "kW": "oops" is not a number': lambda: workbook(
        Data=sheet("kW", 1, "oops", 3)
    ),
    "swapped their day and month": lambda: workbook(
        Data=[["Day", "kW"], *([date(2026, k, 6) if k <= 12 else f"{k}/06/2026", 1] for k in range(1, 20))]
    ),
    "3 formulas have no saved result": lambda: workbook(Data=sheet("kW", "=1", "=2", "=3")),
    "unpacks to 101 MB, over the limit of 100 MB": lambda: archive("xl/sharedStrings.xml", 101),
    'zip archive of "usage.csv"; unpack it': lambda: archive("usage.csv", 0),
    "damaged workbook": lambda: workbook(Data=COVER)[:-50],
    "over 10,000 columns": lambda: workbook(Data=[{"XFD": 1}]),
    "the workbook is empty": lambda: workbook(Data=[]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_workbook_that_cannot_be_read_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=f"data.csv: .*{cause}"):
        read(REFUSED[cause](), **BERLIN)
