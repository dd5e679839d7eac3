"""Tables with merged cells, or with times spread over several columns, rewritten as plain ones."""

import re
from dataclasses import replace

from gridmodel.errors import InputError
from gridmodel.io.tables.dates import is_clock, is_date
from gridmodel.io.tables.numbers import is_number
from gridmodel.io.tables.sheet import MAX_ROWS, Rows, key
from gridmodel.io.tables.units import is_unit, unit_in

_PARTS = {
    "year": ("year", "jahr", "jaar", "année", "año"),
    "month": ("month", "monat", "maand", "mois", "mes"),
    "day": ("day", "tag", "dag", "jour", "día", "dia"),
    "hour": ("hour", "stunde", "uur", "heure", "hora"),
    "minute": ("minute", "minuut", "minuto"),
}
_HEADER_ROWS = 30
_TOTAL = re.compile(r"total|sum|gesamt")
_BRACKETED = re.compile(r"[(\[][^()\[\]]+[)\]]")
UNFOLDED = "values by time of day"


def reshaped(rows: Rows, notes: list[str]) -> Rows:
    for header, names in enumerate(rows.cells[:_HEADER_ROWS]):
        clocks = [column for column, name in enumerate(names) if is_clock(name)]
        if len(clocks) >= 23 and len(names) - len(clocks) <= 20:
            notes.append("each row is a day, with a column for each time of day")
            return _unfolded(rows, header, clocks)
        keys = [key(name) for name in names[:50]]
        parts = {part: keys.index(word) for part, words in _PARTS.items() for word in words if word in keys}
        if parts.keys() >= {"year", "month", "day"} and not {"time", "date", "timestamp"} & {*keys}:
            return _joined(rows, header, parts)
    head = rows.cells[:_HEADER_ROWS]
    first = next(
        (k for k, row in enumerate(head) if any(map(is_date, row)) and any(map(is_number, row))), None
    )
    if first is None:
        return rows
    when = [*map(is_date, head[first])].index(True)
    return _with_one_header(_with_every_date(rows, first, when), first, when, notes)


def _with_every_date(rows: Rows, first: int, when: int) -> Rows:
    """A date that is merged over its day's rows stands only in the first of them."""

    def undated(row: list[str]) -> bool:
        return len(row) > when + 1 and not row[when].strip() and is_clock(row[when + 1])

    if not any(map(undated, rows.cells[first + 1 : first + 3])):
        return rows
    cells = rows.cells[: first + 1]
    for row in rows.cells[first + 1 :]:
        dated = [*row[:when], *cells[-1][when : when + 1], *row[when + 1 :]] if undated(row) else row
        cells.append(dated)
    return replace(rows, cells=cells)


def _with_one_header(rows: Rows, first: int, when: int, notes: list[str]) -> Rows:
    """A heading that is merged over several columns stands only above the first of them."""
    if first < 2:
        return rows
    width = max(map(len, rows.cells[first - 2 : first + 1]))
    upper, lower = (
        [*map(str.strip, row), *[""] * (width - len(row))] for row in rows.cells[first - 2 : first]
    )
    spread = upper.copy()
    for column in range(when + 2, width):
        spread[column] = upper[column] or spread[column - 1] * bool(lower[column])
    if spread == upper or bool(upper[when]) == bool(lower[when]) or any(map(is_number, upper + lower)):
        return rows
    own = [name for name in lower if name]
    if upper[when] or len(set(own)) < len(own):
        names = [f"{top} {name}".strip() for top, name in zip(spread, lower, strict=True)]
    else:  # the names stand as they are, under what may be a title
        units = [
            found[0] if (found := _BRACKETED.search(top)) and is_unit(found[0]) else "" for top in spread
        ]
        if not any(units) or any(map(unit_in, lower)):
            return rows
        names = [f"{name} {unit}".strip() for name, unit in zip(lower, units, strict=True)]
    notes.append(f"lines {rows.lines[first - 2]} and {rows.lines[first - 1]} are read as one header")
    lines = rows.lines[: first - 2] + rows.lines[first - 1 :]
    return replace(rows, lines=lines, cells=[*rows.cells[: first - 2], names, *rows.cells[first:]])


def _unfolded(rows: Rows, header: int, clocks: list[int]) -> Rows:
    names = rows.cells[header]
    if len(rows.cells) * len(clocks) > MAX_ROWS:
        raise InputError(f"{rows.path}: has over {MAX_ROWS:,} values, which is the limit")
    times = [names[column].strip() for column in clocks]
    if times[-1] in ("0:00", "00:00", "00:00:00"):
        times[-1] = "24:00"
    others = [c for c, name in enumerate(names) if c not in clocks and not _TOTAL.search(key(name))]
    lines = rows.lines[: header + 1]
    cells = [*rows.cells[:header], [*(names[column] for column in others), "time", UNFOLDED]]
    for line, row in zip(rows.lines[header + 1 :], rows.cells[header + 1 :], strict=True):
        if len(row) <= clocks[-1]:
            raise InputError(f"{rows.path}: line {line}: has {len(row)} cells, and the header {len(names)}")
        lines += [line] * len(clocks)
        shared = [row[column] if column < len(row) else "" for column in others]
        cells += [[*shared, time, row[column]] for time, column in zip(times, clocks, strict=True)]
    return replace(rows, lines=lines, cells=cells)


def _joined(rows: Rows, header: int, parts: dict[str, int]) -> Rows:
    """An hour with no minute keeps its own column, as it may count from 1."""
    timed = parts.keys() >= {"hour", "minute"}
    used = [parts[part] for part in list(_PARTS)[: 5 if timed else 3]]
    spelling = "{}-{:0>2}-{:0>2}" + " {:0>2}:{:0>2}" * timed
    cells = rows.cells[:header]
    for k, row in enumerate(rows.cells[header:]):
        fields = [row[column].strip() if column < len(row) else "" for column in used]
        time = "date" if k == 0 else spelling.format(*fields) if fields[0].isdigit() else fields[0]
        cells.append([time, *(cell for column, cell in enumerate(row) if column not in used)])
    return replace(rows, cells=cells)
