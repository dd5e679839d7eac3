"""Cells as numbers, with decimal commas, thousands marks and units typed beside them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.errors import quoted
from gridmodel.io.tables.sheet import Sheet
from gridmodel.io.tables.units import is_unit

_MISSING = re.compile(
    r"|[-\u2013\u2014?]+|n\.?/?[ae]\.?|<na>|nan|null|none|nil|missing|unavailable|unknown|#[a-z/0]+[!?]?",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])?(?P<money>[€$£¥])? ?(?P<late>-)?"
    r"(?P<digits>\d(?:[\d.,' ]{0,40}\d)?[.,]?|[.,]\d+)(?P<power>[eE][+-]?\d{1,3})?"
    r"(?P<trail>-)? ?(?P<unit>[^\d\s()][^()]{0,15})?(?(open)\))"
)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # reads either way
_SHAPES = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+)(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell.strip()))


def is_number(cell: str) -> bool:
    parts = _parts(cell)
    return parts is not None and any(shape.fullmatch(parts["digits"]) for shape in _SHAPES.values())


def decimal_mark(sheet: Sheet, columns: Iterable[int], fix: str) -> str:
    """The mark that these columns prove, or that the separator implies. `fix` settles it otherwise.

    It may hold the fields {likely} and {other}, for the two marks.
    """
    doubt: tuple[int, int, str] | None = None
    for column in columns:
        for row, cell in enumerate(sheet.columns[column]):
            if ("." in cell or "," in cell) and (parts := _parts(cell)):
                digits = parts["digits"]
                fitting = [mark for mark, shape in _SHAPES.items() if shape.fullmatch(digits)]
                if parts["power"] or (len(fitting) == 1 and not _THOUSANDS.fullmatch(digits)):
                    return fitting[0] if len(fitting) == 1 else digits[-4]
                if len(fitting) == 2 and doubt is None and _THOUSANDS.fullmatch(digits):
                    doubt = (row, column, digits[-4])
    if doubt is None:
        return "."
    row, column, mark = doubt
    hundreds = any(re.fullmatch(r"-?\d{3}", cell.strip()) for cell in sheet.columns[column])  # 987 by 1,234
    if (sheet.separator, mark) == (",", ".") or ((sheet.separator, mark) == (";", ",") and not hundreds):
        return mark
    cell = quoted(sheet.columns[column][row].strip())
    likely, other = ".," if (mark == ".") != hundreds else ",."
    fix = fix.format(likely=likely, other=other)
    raise sheet.error(f"{cell} may have a decimal mark or a thousands mark; {fix}", row, column)


def read_numbers(sheet: Sheet, column: int, mark: str) -> tuple[Floats, list[str]]:
    """A column's values, NaN where a cell is missing, and each cell's own unit if any cell has one."""
    cells = sheet.columns[column]
    if mark == "." and (plain := _plain(cells)) is not None:
        return plain, []
    read: dict[str, tuple[float, str]] = {}
    for row, cell in enumerate(cells):
        if cell not in read:
            try:
                read[cell] = read_number(cell, mark)
            except ValueError as error:
                raise sheet.error(f"{quoted(cell.strip())} {error}", row, column) from None
    units = [read[cell][1] for cell in cells] if any(unit for _, unit in read.values()) else []
    return np.array([read[cell][0] for cell in cells]), units


def _plain(cells: Sequence[str]) -> Floats | None:
    """The quick way, for a column of nothing but numbers as programs write them."""
    try:
        values = np.array(list(map(float, cells)))
    except ValueError:
        return None
    return None if np.isinf(values).any() or "_" in "".join(cells) else values


def _parts(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = (
            unicodedata.normalize("NFKC", cell)
            .replace("\u2212", "-")
            .replace("\u2013", "-")
            .replace("\u2019", "'")
        )
    parts = _NUMBER.fullmatch(cell.strip())
    return parts if parts and (not parts["unit"] or is_unit(parts["unit"])) else None


def read_number(cell: str, mark: str) -> tuple[float, str]:
    """A cell's value and its own unit. A `ValueError` is worded to follow the cell."""
    if is_missing(cell):
        return np.nan, ""
    parts = _parts(cell)
    if parts is None or not any(shape.fullmatch(parts["digits"]) for shape in _SHAPES.values()):
        raise ValueError("is not a number")
    if not _SHAPES[mark].fullmatch(parts["digits"]):
        raise ValueError(f"is not a number with the decimal mark {quoted(mark)}, as the file's others are")
    value = float(re.sub(rf"[^\d{mark}]", "", parts["digits"]).replace(",", ".") + (parts["power"] or ""))
    minuses = [parts["open"], parts["sign"] == "-", parts["late"], parts["trail"]]
    if np.isinf(value) or sum(map(bool, minuses)) > 1:
        raise ValueError("is not a number")
    return -value if any(minuses) else value, parts["unit"] or ""
