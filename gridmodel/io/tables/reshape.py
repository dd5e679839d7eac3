"""Tables whose times are spread over several columns, rewritten with one time in each row."""

import re
from dataclasses import replace

from gridmodel.errors import InputError
from gridmodel.io.tables.dates import is_clock
from gridmodel.io.tables.sheet import MAX_ROWS, Rows, key

_PARTS = {
    "year": ("year", "jahr", "jaar", "année", "año"),
    "month": ("month", "monat", "maand", "mois", "mes"),
    "day": ("day", "tag", "dag", "jour", "día", "dia"),
    "hour": ("hour", "stunde", "uur", "heure", "hora"),
    "minute": ("minute", "minuut", "minuto"),
}
_HEADER_ROWS = 30
_TOTAL = re.compile(r"total|sum|gesamt")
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
    return rows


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
