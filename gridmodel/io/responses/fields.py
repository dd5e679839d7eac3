"""Timed values anywhere in a JSON document, found by field paths."""

import re
from collections.abc import Sequence
from zoneinfo import ZoneInfo

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import MAX_ROWS, settled, step_lengths
from gridmodel.io.responses.scalars import moments, number
from gridmodel.settings.sources import Fields

NO_TIMES = "is a list of values with no times, so nobody can tell when each holds; give each value its time"


def select(document: object, path: str | None) -> list[object]:
    """All that `path` leads to. `[]` is every item of a list, `[2]` one, and `*` every list in an object."""
    found = [document]
    for step in re.findall(r"\[\d*\]|[^.\[\]]+", path or ""):
        found = [child for parent in found for child in _children(parent, step, path)]
        if len(found) > MAX_ROWS:
            raise InputError(f"{quoted(path)} leads to more than the limit of {MAX_ROWS:,} values")
    return found


def _children(parent: object, step: str, path: str | None) -> list[object]:
    if step.startswith("["):
        if not isinstance(parent, list):
            raise InputError(f"{quoted(path)}: there is no list at {step}")
        if step != "[]" and int(step[1:-1]) >= len(parent):
            raise InputError(f"{quoted(path)}: there is no item {step} in a list of {len(parent)}")
        return parent if step == "[]" else [parent[int(step[1:-1])]]
    if not isinstance(parent, dict):
        hint = "; put [] after the list's name" if isinstance(parent, list) else ""
        raise InputError(f"{quoted(path)}: there is no object to hold {quoted(step)}{hint}")
    if step == "*":
        return [child for child in parent.values() if isinstance(child, list)]
    if step not in parent:
        raise InputError(
            f"{quoted(path)}: there is no field {quoted(step)}{suggestion(step, [*parent][:50])}"
        )
    return [parent[step]]


def timed_values(pages: Sequence[object], fields: Fields) -> Intervals:
    """The scaled values of all pages, each over its own interval.

    With no `start` or `end`, `value` must lead to an object whose keys are the start times.
    """
    zone = ZoneInfo(fields.timezone) if fields.timezone else None

    def listed(path: str | None) -> list[object]:
        found = [item for page in pages for item in select(page, path)]
        return [item for one in found for item in (one if isinstance(one, list) else [one])]

    def times(path: str | None) -> list[float]:
        found = listed(path) if path else []
        if path and len(found) != len(values):
            raise InputError(f"{quoted(path)} gives {len(found)} times for {len(values)} values")
        return moments(found, quoted(path), zone)

    values = listed(fields.value)
    starts, ends = times(fields.start), times(fields.end)
    if not (fields.start or fields.end):
        tables = [table for page in pages for table in select(page, fields.value) if isinstance(table, dict)]
        if len(tables) != len(values):
            raise InputError(f"{NO_TIMES}, and set start")
        values = [value for table in tables for value in table.values()]
        starts = moments([key for table in tables for key in table], "with no start set, the key", zone)
    if values and not (starts and ends):
        sign = 1 if starts else -1  # with only ends, read time backwards
        lengths = step_lengths([sign * time for time in starts or ends])
        starts, ends = (
            starts or [end - lengths[-end] for end in ends],
            ends or [start + lengths[start] for start in starts],
        )
    scaled = [number(value, quoted(fields.value or "value")) * fields.scale for value in values]
    return settled(zip(starts, ends, scaled, strict=True))
