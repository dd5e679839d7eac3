"""What every parser returns, and the rules on time that they share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from math import isnan

import numpy as np

from gridmodel.errors import InputError
from gridmodel.intervals import Intervals

MAX_BYTES = 8_000_000  # a year of quarter-hourly ENTSO-E prices takes about 5 MB
MAX_ROWS = 200_000

Row = tuple[float, float, float]  # start and end in epoch seconds, and the value, NaN if unknown


@dataclass(frozen=True)
class Column:
    intervals: Intervals
    unit: str  # a price's is "EUR/kWh" or the like; empty where the response names none


@dataclass(frozen=True)
class Response:
    columns: dict[str, Column]
    default: str | None = None  # the column to take when none is asked for
    notes: tuple[str, ...] = ()  # what was assumed or left out, and credits
    utc_offset: int = 0  # seconds, of the clock in which days begin


def settled(rows: Iterable[Row]) -> Intervals:
    """Rows in time order with repeats dropped. Two different values for one moment are refused."""
    kept: list[Row] = []
    for start, end, value in sorted(row for row in rows if not isnan(row[2])):
        if end <= start:
            raise InputError(f"the interval from {shown(start)} ends at {shown(end)}, which is not later")
        if kept and start < kept[-1][1]:
            if value != kept[-1][2]:
                raise InputError(f"there are two values for {shown(start)}: {kept[-1][2]:g} and {value:g}")
            start = kept[-1][1]
        if start < end:
            kept.append((start, end, value))
    return Intervals(*np.array(kept, dtype=float).reshape(-1, 3).T)


def step_lengths(times: Sequence[float]) -> dict[float, float]:
    """How long the value at each time holds: until the next, unless rows are missing between them.

    A step that is longer than both of its neighbours is a gap, so a change of resolution is not one.
    """
    ordered = sorted(set(times))
    steps = [later - earlier for earlier, later in pairwise(ordered)]
    if not steps:
        raise InputError("one time alone does not say how long its value holds; give both start and end")
    counts = Counter(steps)
    longest = max(3600.0, min(counts, key=lambda step: (-counts[step], step)))
    lengths: list[float] = []
    for k, step in enumerate(steps):
        neighbours = steps[max(k - 1, 0) : k] + steps[k + 1 : k + 2]
        gap = step > min(longest, max(neighbours, default=step))
        lengths.append(min(lengths[-1:] or [longest, *neighbours]) if gap else step)
    return dict(zip(ordered, [*lengths, lengths[-1]], strict=True))


def shown(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M UTC")
