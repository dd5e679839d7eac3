"""How long each row holds, in a table that gives no ends: telling a longer step from missing rows."""

import numpy as np

from gridmodel.arrays import Floats

LONGEST_UNEVEN_SECONDS = 6 * 3600  # a longer silence in an uneven log is an outage


def held_seconds(notes: list[str], times: Floats, on_change: bool) -> Floats:
    """`times` rise, and are at least two. In a log written `on_change`, silence means no change."""
    apart = np.diff(times)
    usual = float(np.sort(apart)[(len(apart) - 1) // 2])
    steps = np.where(np.abs(apart - usual) <= 0.1 * usual, usual, apart)  # a logger's jitter is no new step
    edges = np.flatnonzero(np.diff(steps, prepend=np.nan, append=np.nan) != 0)
    runs = np.diff(edges)
    least = np.full(len(runs), 3)
    least[[0, -1]] = 2
    lengths, counts = np.unique(steps, return_counts=True)
    settled = np.repeat(runs >= least, runs) | (steps == lengths[counts.argmax()])
    even = settled.mean() >= 0.5
    if on_change:
        notes.append("each value holds until the next row")
        return np.append(apart, steps[-1] if even and settled[-1] else usual)
    if not even:
        notes.append("the steps are uneven, so each value holds until the next row")
        return np.append(np.where(apart > max(LONGEST_UNEVEN_SECONDS, 10 * usual), usual, apart), usual)
    marks = np.flatnonzero(settled)
    place = np.arange(len(steps))
    before = steps[marks[np.maximum(np.searchsorted(marks, place, "right") - 1, 0)]]
    after = steps[marks[np.minimum(np.searchsorted(marks, place), len(marks) - 1)]]
    if len(kinds := np.unique(steps[settled])) > 1:
        notes.append(
            f"the step changes within the file, from {kinds[0] / 60:g} to {kinds[-1] / 60:g} minutes"
        )
    return np.append(np.where(apart <= 1.5 * np.maximum(before, after), apart, before), before[-1])
