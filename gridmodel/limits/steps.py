"""One limit over time, at its exact times. Times are in epoch seconds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.intervals import Intervals


@dataclass(frozen=True, eq=False)
class Steps:
    """`kw[k]` holds from `starts[k]` until the next start. The first start is minus infinity.

    A step that is not `trusted` is stale: its `kw` counts only where it is under the stale value.
    A gap is such a step, with an infinite `kw`.
    """

    starts: Floats
    kw: Floats
    trusted: Flags

    @classmethod
    def unknown(cls) -> Self:
        return cls(np.array([-np.inf]), np.array([np.inf]), np.array([False]))

    @classmethod
    def held(cls, kw: float, start: float, end: float, trusted: bool = True) -> Self:
        return cls._merged(
            np.array([-np.inf, start, end]), np.array([np.inf, kw, np.inf]), np.array([False, trusted, False])
        )

    @classmethod
    def of(cls, intervals: Intervals) -> Self:
        """Where two intervals overlap, the lower counts."""
        known = ~np.isnan(intervals.values) & (intervals.ends > intervals.starts)
        starts, ends = intervals.starts[known], intervals.ends[known]
        edges = np.unique(np.concatenate([[-np.inf], starts, ends]))
        first = np.searchsorted(edges, starts)
        pieces = np.searchsorted(edges, ends) - first
        row = np.repeat(np.arange(len(first)), pieces)
        step = first[row] + np.arange(len(row)) - (pieces.cumsum() - pieces)[row]
        kw, trusted = np.full(len(edges), np.inf), np.zeros(len(edges), dtype=bool)
        np.minimum.at(kw, step, intervals.values[known][row])
        trusted[step] = True
        return cls._merged(edges, kw, trusted)

    @property
    def end(self) -> float:
        """From this time on nothing is known."""
        return float(self.starts[-1])

    def index(self, time: float) -> int:
        return int(self.starts.searchsorted(time, "right")) - 1

    def kw_at(self, time: float) -> float:
        """As stated, whether trusted or not."""
        return float(self.kw[self.index(time)])

    def lowest(self, starts: Floats, ends: Floats, stale_kw: float) -> tuple[Floats, Flags]:
        """The lowest limit in each span, and whether any of the span is stale."""
        first = self.starts.searchsorted(starts, "right") - 1
        after = np.maximum(self.starts.searchsorted(ends), first + 1)
        own = slice(first.min(), after.max())
        stale = np.append(~self.trusted[own], False)  # `reduceat` takes no index past the last item
        kw = np.append(self.kw[own], np.inf)
        kw[stale] = np.minimum(kw[stale], stale_kw)
        spans = np.column_stack([first, after]).ravel() - own.start
        return np.minimum.reduceat(kw, spans)[::2], np.logical_or.reduceat(stale, spans)[::2]

    def overlaid(self, other: "Steps", start: float, end: float = np.inf) -> Self:
        """These steps, with `other` in their place from `start` until `end`."""
        edges = np.unique(np.concatenate([self.starts, other.starts, [start, end]]))
        edges = edges[edges < np.inf]
        ours, theirs = (steps.starts.searchsorted(edges, "right") - 1 for steps in (self, other))
        inside = (start <= edges) & (edges < end)
        return self._merged(
            edges,
            np.where(inside, other.kw[theirs], self.kw[ours]),
            np.where(inside, other.trusted[theirs], self.trusted[ours]),
        )

    def doubted(self, start: float) -> Self:
        """From `start` on, they can only lower the stale value."""
        return self.overlaid(Steps(self.starts, self.kw, np.zeros_like(self.trusted)), start)

    def condensed(self, edges: Floats) -> Self:
        """With the lowest value between each two `edges`, and nothing before the first."""
        kw, stale = self.lowest(edges[:-1], edges[1:], np.inf)
        past = Steps.of(Intervals(edges[:-1], edges[1:], np.where(stale, np.nan, kw)))
        return self.overlaid(past, -np.inf, edges[-1])

    def same_from(self, other: "Steps", start: float) -> bool:
        ours, theirs = (Steps.unknown().overlaid(steps, start) for steps in (self, other))
        return all(map(np.array_equal, vars(ours).values(), vars(theirs).values()))

    @classmethod
    def _merged(cls, starts: Floats, kw: Floats, trusted: Flags) -> Self:
        differs = np.append(True, (kw[1:] != kw[:-1]) | (trusted[1:] != trusted[:-1]))
        return cls(starts[differs], kw[differs], trusted[differs])
