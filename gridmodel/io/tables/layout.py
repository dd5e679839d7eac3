"""Finding the table in a series file: its header, and which columns hold times, numbers and labels."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from gridmodel.errors import InputError, quoted
from gridmodel.io.tables.dates import counted_time, is_clock, is_date
from gridmodel.io.tables.numbers import is_missing, is_number
from gridmodel.io.tables.sheet import SAMPLE_ROWS, Rows, Sheet, key, tidy
from gridmodel.io.tables.units import is_unit

Kind: TypeAlias = Literal["date", "clock", "number", "label", "empty"]

TIME_NAME = re.compile(r"time|date|datum|zeit|tijd|unix|epoch|(^|_)(ts|t|start|end|from|to|period)(_|$)")
_TIME_UNIT = re.compile(
    r"[(\[]?(utc|gmt|ces?t|local|iso ?8601|[dmyhjs]{1,4}([-/.: T][dmyhjs]{1,4})+)[)\]]?", re.I
)
_CHANNEL_TYPES = {"counter", "analog", "status"}  # SMA's row between the names and the units
_DURATION = re.compile(r"\s*([1-9]\d{0,3}) ?min(?:ute)?s?\s*", re.I)
_SUMMARY = re.compile(r"(grand_)?(total|sum|gesamt|mean|average|avg|min|max|somme)[a-z]{0,4}(_|$)")


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    kinds: list[Kind]
    titles: list[str]  # the rows above the header
    has_header: bool
    channel_types: list[str] = field(default_factory=list)  # per column, in an SMA file
    picked: str = ""  # the `rows` setting that left these rows

    def columns(self, kind: Kind) -> list[int]:
        return [column for column, own in enumerate(self.kinds) if own == kind]

    def stated_minutes(self, column: int) -> list[int]:
        """Each row's interval, where a column to the right gives it as "15min"; 0 where that is empty."""
        for other in range(column + 1, len(self.kinds)):
            if self.kinds[other] == "number":
                break
            if self.kinds[other] == "label":
                cells = self.sheet.columns[other]
                found = {cell: _DURATION.fullmatch(cell) for cell in set(cells)}
                if any(found.values()) and all(match or is_missing(cell) for cell, match in found.items()):
                    return [int(match[1]) if (match := found[cell]) else 0 for cell in cells]
        return []


def find_layout(rows: Rows, notes: list[str]) -> Layout:
    """The bulk of the rows shows what data looks like; the header is the row of words above the first."""
    sample = rows.cells[:SAMPLE_ROWS]
    bulk = [row for row in sample[-7:] if any(map(is_date, row)) and any(map(is_number, row))]
    last = [key(cell) for cell in rows.cells[-1] if _kind(cell) == "label"]
    if (
        not bulk
        and len(rows.cells) < 30
        and len(last) == len(rows.cells[-1]) > 2
        and any(map(TIME_NAME.search, last))
    ):
        raise InputError(f"{rows.path}: has a header but no rows of data")
    bulk = bulk or sample[len(sample) // 2 :][-7:]
    width = max(map(len, bulk))
    kinds = [_commonest([_cell(row, column) for row in bulk]) for column in range(width)]
    named = _counted_times(sample, bulk, kinds)
    if "date" not in kinds:
        raise _no_times(rows, kinds)
    when = kinds.index("date")
    numbers = [column for column, kind in enumerate(kinds) if kind == "number"]

    def dated(row: list[str]) -> bool:
        return bool(counted_time(_cell(row, when))) if when in named else is_date(_cell(row, when))

    def wordy(row: list[str]) -> bool:
        return not dated(row) and not any(is_number(_cell(row, column)) for column in numbers)

    filled = (
        k for k, row in enumerate(sample) if dated(row) and any(is_number(_cell(row, c)) for c in numbers)
    )
    first = next(filled, next(k for k, row in enumerate(sample) if dated(row)))
    header, units = _header(sample[:first], [wordy(row) for row in sample[:first]], when)
    if header is None and first and not dated(sample[first - 1]):
        header = first - 1  # its columns are named by numbers
    if header is not None and not any(_cell(sample[header], column).strip() for column in range(1, width)):
        start, header = header + 1, None  # a title, over a table with no header
    else:
        start = 0 if header is None else header + 1 + bool(units)
    end = len(rows.cells)
    while end > start + 1 and not dated(rows.cells[end - 1]) and _is_footer(rows.cells[end - 1]):
        end -= 1
        notes.append(f"line {rows.lines[end]} is a footer, and is left out")
    titles = [" ".join(row).strip() for row in sample[: start if header is None else header]]
    if titles:
        notes.append(f"the table begins on line {rows.lines[len(titles)]}, under a title")
    names = [f"column {column + 1}" for column in range(width)] if header is None else sample[header]
    if _is_channel_types(names):
        names = [name.strip() or "-" for name in names]  # the column of times has no type, and may be last
    _refuse_short_rows(rows, slice(start, end), min(max(numbers, default=0) + 1, len(names)), when)
    sheet = Sheet.of(rows, names, units, slice(start, end), notes)
    kinds = [kinds[column] if column < width else "empty" for column in range(len(sheet.names))]
    for column, cells in enumerate(sheet.columns):
        if kinds[column] == "empty":
            kinds[column] = _commonest([cell for cell in dict.fromkeys(cells) if not is_missing(cell)][:9])
    layout = Layout(sheet, kinds, titles, header is not None)
    if header and units and _is_channel_types(names):
        above = [tidy(_cell(sample[header - 1], column)) for column in range(len(sheet.names))]
        named_sheet = replace(sheet, names=[name or "time" * (c == when) for c, name in enumerate(above)])
        layout = replace(layout, sheet=named_sheet, channel_types=sheet.keys)
    return _with_distinct_names(layout)


def _is_channel_types(row: list[str]) -> bool:
    words = [key(cell) for cell in row]
    return "" in words and 2 * sum(word in _CHANNEL_TYPES for word in words) > sum(map(bool, words))


def _with_distinct_names(layout: Layout) -> Layout:
    """Columns of numbers that share a name get their interval after it, or else their position."""
    names = list(layout.sheet.names)
    alike: dict[str, list[int]] = {}
    for column, kind in enumerate(layout.kinds):
        if kind in ("number", "empty") and names[column]:
            alike.setdefault(names[column], []).append(column)
    for name, columns in alike.items():
        minutes = [max(layout.stated_minutes(c), default=0) for c in columns] if len(columns) > 1 else []
        for k, own in enumerate(minutes):
            if all(minutes) and len(set(minutes)) == len(minutes):
                names[columns[k]] = name if own == min(minutes) else f"{name} ({own}min)"
            else:
                names[columns[k]] = f"{name} #{k + 1}"
    return replace(layout, sheet=replace(layout.sheet, names=names))


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _kind(cell: str) -> Kind:
    if cell.replace(".", "", 1).isdecimal() or is_number(cell):
        return "number"
    return (
        "empty" if is_missing(cell) else "date" if is_date(cell) else "clock" if is_clock(cell) else "label"
    )


def _commonest(cells: list[str]) -> Kind:
    counts = Counter(map(_kind, cells))
    kinds: list[Kind] = ["date", "clock", "number", "label"]
    return max(kinds, key=lambda kind: counts[kind]) if set(counts) - {"empty"} else "empty"


def _counted_times(sample: list[list[str]], bulk: list[list[str]], kinds: list[Kind]) -> set[int]:
    """Mark as dates the columns of bare numbers that are times: by their name, or by eight digits or more."""
    if "date" in kinds:
        return set()
    fitting = [
        column
        for column, kind in enumerate(kinds)
        if kind == "number" and 2 * sum(bool(counted_time(_cell(row, column))) for row in bulk) > len(bulk)
    ]
    named = [c for c in fitting if any(TIME_NAME.search(key(_cell(row, c))) for row in sample[:20])]
    long = [c for c in fitting if re.match(r"\s*\d{8}", _cell(bulk[0], c))]
    for column in named or long[:1]:
        kinds[column] = "date"
    return set(named or long[:1])


def _no_times(rows: Rows, kinds: list[Kind]) -> InputError:
    for k, row in enumerate(rows.cells[:20]):
        for column, name in enumerate(row):
            if TIME_NAME.search(key(name)) and len(row) > 1:
                if k + 1 == len(rows.cells):
                    return InputError(f"{rows.path}: has a header but no rows of data")
                what = "has a time of day but no date" if "clock" in kinds else "is not a time"
                return InputError(
                    f"{rows.path}: line {rows.lines[k + 1]}, column {quoted(name.strip())}: "
                    f"{quoted(_cell(rows.cells[k + 1], column))} {what}; write it like 2026-01-31 14:30"
                )
    return InputError(
        f"{rows.path}: has no column of times, so its values cannot be placed; add one like "
        "2026-01-31 14:30, set off by a comma, a semicolon or a tab"
    )


def _header(above: list[list[str]], wordy: list[bool], when: int) -> tuple[int | None, list[str]]:
    """The header's row among those above the data, and the row of units under it."""
    if not any(wordy):
        return None, []
    last = max(k for k, words in enumerate(wordy) if words)
    row = above[last]
    if last > 1 and _is_channel_types(above[last - 1]):
        return last - 1, row
    if last and sum(bool(cell.strip()) for cell in above[last - 1]) > 1 and wordy[last - 1]:
        units = all(is_unit(cell) or _TIME_UNIT.fullmatch(cell.strip()) for cell in row)
        if units or (is_missing(_cell(row, when)) and TIME_NAME.search(key(_cell(above[last - 1], when)))):
            return last - 1, row
    if last + 1 < len(above) and TIME_NAME.search(key(_cell(above[last + 1], when))):
        return last + 1, []  # a title, over a header that names its columns by numbers
    return last, []


def _is_footer(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    words = [cell for cell in cells if not is_number(cell)]
    return bool(words) and (
        bool(_SUMMARY.match(key(words[0]))) or (len(cells) == 1 and words[0][0].isalpha())
    )


def _refuse_short_rows(rows: Rows, body: slice, width: int, when: int) -> None:
    """In a row that lacks cells, the others may have slipped into the wrong columns."""
    for line, row in zip(rows.lines[body], rows.cells[body], strict=True):
        if when + 1 < len(row) < width:
            raise InputError(f"{rows.path}: line {line}: has {len(row)} cells where other rows have {width}")
