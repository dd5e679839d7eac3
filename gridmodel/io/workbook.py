"""An .xlsx workbook's sheets as rows of text, for the reader that delimited files go through."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.sheet import (
    MAX_COLUMNS,
    MAX_MEGABYTES,
    MAX_ROWS,
    Rows,
    key,
    listed,
    split_rows,
)
from gridmodel.io.textfile import MEGABYTE

MAX_CELLS = 20_000_000  # with the empty ones to the left of a filled one
_DECIMAL_COMMA = re.compile(r"\s*-?(?:\d+,(?:\d\d?|\d{4,})|0,\d+)\s*")
_OPEN_DATE = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d\d")
_UNSAVED_FORMULA = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_EMPTY_TEXT_FORMULA = re.compile(rb't="str"[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)')


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_sheets(
    data: bytes, path: Path, wanted: str | None, decimal: str | None, notes: list[str]
) -> dict[str, Rows]:
    """The sheet that is `wanted`, or else all that are visible and hold anything."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            unsaved = _check_archive(data, path)
            sheets = _sheets(data, path, wanted, decimal)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each raise their own kinds
        raise InputError(
            f"{path}: is a damaged workbook or zip archive ({type(error).__name__}); "
            "save it again as .xlsx, or save the sheet as CSV"
        ) from None
    fix = "open the workbook in a spreadsheet program and save it"
    if unsaved > 0.5 * max((len(rows.cells) for rows in sheets.values()), default=0):
        raise InputError(f"{path}: {unsaved:,} formulas have no saved result; {fix}")
    if unsaved:
        notes.append(f"{unsaved:,} formulas have no saved result, and count as empty cells; {fix}")
    if not sheets:
        raise InputError(f"{path}: {f'the sheet {quoted(wanted)}' if wanted else 'the workbook'} is empty")
    return sheets


def _check_archive(data: bytes, path: Path) -> int:
    """Refuse what is too large or no workbook, and count the formulas that no program has calculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())  # zipfile never unpacks past these
        if size > MAX_MEGABYTES * MEGABYTE:
            raise InputError(
                f"{path}: unpacks to {size / MEGABYTE:,.0f} MB, over the limit of {MAX_MEGABYTES} MB; "
                "save the sheet as CSV"
            )
        names = archive.namelist()
        if "content.xml" in names or "xl/workbook.bin" in names:
            raise InputError(f"{path}: is an .ods or .xlsb workbook; save it as .xlsx, or the sheet as CSV")
        if not any(name.startswith("xl/") for name in names):
            raise InputError(f"{path}: is a zip archive of {listed(names, 3)}; unpack it first")
        parts = (archive.read(name) for name in names if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name))
        return sum(len(_UNSAVED_FORMULA.findall(x)) - len(_EMPTY_TEXT_FORMULA.findall(x)) for x in parts)


def _sheets(data: bytes, path: Path, wanted: str | None, decimal: str | None) -> dict[str, Rows]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted:
        chosen = [sheet for sheet in book.worksheets if sheet.title == wanted]
        chosen = chosen or [sheet for sheet in book.worksheets if key(sheet.title) == key(wanted)][:1]
        if not chosen:
            fix = suggestion(wanted, book.sheetnames) or f"; it has {listed(book.sheetnames)}"
            raise InputError(f"{path}: has no sheet {quoted(wanted)}{fix}")
    sheets = {}
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs state a wrong size
        place = f"{path}: sheet {quoted(sheet.title)}"
        if (rows := _rows(sheet.iter_rows(values_only=True), place, decimal)).cells:
            sheets[sheet.title] = rows
    return sheets


def _rows(values: Iterable[Sequence[object]], place: str, decimal: str | None) -> Rows:
    filled: dict[int, Sequence[object]] = {}
    count = 0
    for line, row in enumerate(values, 1):
        count += len(row)
        if line > MAX_ROWS or count > MAX_CELLS:
            raise InputError(
                f"{place}: has over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, which is the limit"
            )
        used = [column for column, cell in enumerate(row) if cell is not None and str(cell).strip()]
        if used and used[-1] >= MAX_COLUMNS:
            raise InputError(f"{place}: line {line}: has over {MAX_COLUMNS:,} columns, which is the limit")
        if used and not (used == [0] and str(row[0]).startswith("#")):
            filled[line] = row[: used[-1] + 1]
    texts = [cell for row in filled.values() for cell in row if isinstance(cell, str)]
    if filled and len(texts) == len(filled) == sum(map(len, filled.values())):  # CSV lines in column A
        return split_rows("\n".join(str(filled.get(k, [""])[0]) for k in range(1, max(filled) + 1)), place)
    _refuse_half_converted_dates(filled, place)
    mark = decimal or ("," if any(map(_DECIMAL_COMMA.fullmatch, texts)) else ".")
    width = max(map(len, filled.values()), default=0)
    if width * len(filled) > MAX_CELLS:
        raise InputError(f"{place}: has over {MAX_CELLS:,} cells, which is the limit")
    cells = [[*(_text(cell, mark) for cell in row), *[""] * (width - len(row))] for row in filled.values()]
    return Rows(place, "\t", list(filled), cells)


def _refuse_half_converted_dates(filled: dict[int, Sequence[object]], place: str) -> None:
    """A spreadsheet of another locale turns 03/06 into 6 March, and leaves 13/06 as text."""
    converted: dict[int, set[date]] = {}
    left: dict[int, tuple[int, str]] = {}
    for line, row in filled.items():
        for column, cell in enumerate(row):
            if isinstance(cell, datetime):
                converted.setdefault(column, set()).add(cell.date())
            elif isinstance(cell, str) and column not in left and _OPEN_DATE.match(cell):
                left[column] = line, cell
    for column, (line, text) in left.items():
        days = converted.get(column, set())
        if len({day.month for day in days}) > 2 and max(day.day for day in days) <= 12:
            raise InputError(
                f"{place}: line {line}: {quoted(text)} is text, but dates up to the 12th were converted, "
                "so the spreadsheet has swapped their day and month; use the CSV file as it was downloaded"
            )


def _text(cell: object, mark: str) -> str:
    """A cell as a delimited file would spell it. `mark` is the decimal mark of numbers typed as text."""
    if isinstance(cell, float):
        text = f"{cell:.15g}"
        return (text + "0" * (text[-4:-3] == "." and "e" not in text)).replace(
            ".", mark
        )  # 1.234 is ambiguous
    if isinstance(cell, datetime):
        if cell.year < 1905:  # a time of day of 24:00 is stored as day 1
            return f"{24 + cell.hour}:{cell:%M:%S}"
        return (cell + timedelta(seconds=0.5)).isoformat(" ", "seconds")  # a day's fraction is inexact
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.combine(date.min, time())
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)
