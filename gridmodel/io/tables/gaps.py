"""Stretches of time that a file leaves without a value."""

from datetime import UTC, datetime, tzinfo
from pathlib import Path

import numpy as np

from gridmodel.arrays import Ints
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.tables.sheet import setting


def settle_gaps(
    intervals: Intervals,
    rule: str,
    zone: tzinfo | None,
    path: Path | str,
    column: str,
    lines: Ints | None = None,
) -> tuple[Intervals, list[str]]:
    """Refuse, fill or note the gaps in `intervals`, which are in order. A column may end before its file."""
    known = np.flatnonzero(np.isfinite(intervals.values))
    if not len(known):
        raise InputError(f"{path}: column {quoted(column)} has no values")
    starts, ends, values = intervals.starts[known], intervals.ends[known], intervals.values[known]
    since = np.append(intervals.starts[0], ends[:-1])
    gaps = np.flatnonzero(starts > since + 1)
    last = intervals.ends[-1]
    if not len(gaps) and ends[-1] == last:
        return intervals, []

    def shown(seconds: float) -> str:
        return datetime.fromtimestamp(seconds, zone or UTC).isoformat(timespec="minutes")

    notes = []
    if len(gaps):
        first = gaps[0]
        span = f"from {shown(since[first])} to {shown(starts[first])}"
        if rule == "refuse":
            row = known[first - 1] + 1 if first else 0
            line = "" if lines is None else f"line {lines[row]}, "
            more = f", and {len(gaps) - 1} more" if len(gaps) > 1 else ""
            raise InputError(
                f"{path}: {line}column {quoted(column)}: a gap, with values missing {span}{more}; fill it "
                f'in, or set {setting("gaps", "unknown")} to have it estimated, or "hold" or "zero"'
            )
        what = {"unknown": "left unknown", "hold": "held at the value before", "zero": "taken as zero"}[rule]
        count = "a gap is" if len(gaps) == 1 else f"{len(gaps)} gaps are"
        notes.append(f"{count} {what}{', the first' * (len(gaps) > 1)} {span}")
    if rule == "hold":
        return Intervals(starts, np.append(starts[1:], last), values), notes
    if rule == "zero":
        filling = np.append(since[gaps], ends[-1]), np.append(starts[gaps], last), np.zeros(len(gaps) + 1)
        return Intervals(*map(np.concatenate, zip((starts, ends, values), filling, strict=True))), notes
    if ends[-1] < last:
        notes.append(f"the values end at {shown(ends[-1])}, before the file does")
    return intervals, notes
