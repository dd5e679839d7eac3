"""Values that each hold over an interval of time, and their means on a grid of slots."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.slots import SlotGrid

MAX_SPAN_SLOTS = 2_000_000  # 19 years of five-minute slots
MIN_COVER = 0.5  # a slot is known when values cover this fraction of it


@dataclass(frozen=True, eq=False)
class Intervals:
    """`values[k]` holds from `starts[k]` until `ends[k]`, in seconds since the epoch. NaN is unknown.

    They may be uneven and in any order. Where two overlap, both count.
    """

    starts: Floats
    ends: Floats
    values: Floats

    @classmethod
    def of(cls, rows: Iterable[tuple[datetime, datetime, float]]) -> Self:
        """From (start, end, value) rows, whose times carry an offset."""
        table = np.array([(start.timestamp(), end.timestamp(), value) for start, end, value in rows], float)
        return cls(*table.reshape(-1, 3).T)

    def on_slots(self, grid: SlotGrid) -> "pd.Series[float]":
        """The time-weighted mean in each slot, by its start in UTC, with NaN in slots that are unknown."""
        first, means = self.means(grid.seconds, grid.offset_seconds)
        return pd.Series(means, grid.starts(first + np.arange(len(means))))

    def means(self, seconds: int, offset_seconds: int) -> tuple[int, Floats]:
        """The number of the first known slot of this length, and the means from there on."""
        known = np.isfinite(self.values) & (self.ends > self.starts)
        if not known.any():
            return 0, np.empty(0)
        starts, ends = ((times[known] - offset_seconds) / seconds for times in (self.starts, self.ends))
        first, after = np.floor(starts), np.ceil(ends)
        if max(after.max() - first.min(), (after - first - 2).sum()) > MAX_SPAN_SLOTS:
            raise InputError(
                f"the times span more than {MAX_SPAN_SLOTS:,} slots of {seconds / 60:g} minutes; "
                "look for a mistyped year"
            )
        pieces = (after - first).astype(np.int64)  # each interval is cut at the slot boundaries
        row = np.repeat(np.arange(len(pieces)), pieces)
        slot = first[row] + np.arange(len(row)) - (pieces.cumsum() - pieces)[row]
        fraction = np.minimum(ends[row], slot + 1) - np.maximum(starts[row], slot)
        index = (slot - first.min()).astype(np.int64)
        cover = np.bincount(index, fraction)
        means = np.bincount(index, fraction / cover[index] * self.values[known][row])
        covered = cover >= MIN_COVER - 1e-6
        kept = np.flatnonzero(covered)
        if not len(kept):
            return 0, np.empty(0)
        return int(first.min() + kept[0]), np.where(covered, means, np.nan)[kept[0] : kept[-1] + 1]
