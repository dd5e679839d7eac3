"""Single readings turned into slot means."""

from collections import defaultdict

import numpy as np

from gridmodel.intervals import Intervals
from gridmodel.slots import SlotGrid


class RunningMeans:
    """Each reading holds until the next, for at most `hold_seconds`. Memory does not grow with their rate."""

    def __init__(self, grid: SlotGrid, hold_seconds: float) -> None:
        self._grid, self._hold_seconds = grid, hold_seconds
        self.latest_time = float("-inf")
        self._latest_value = np.nan
        self._settled: dict[float, tuple[float, float]] = {}  # slot start: value x seconds, and seconds

    def add(self, time: float, value: float) -> Intervals:
        """The means, from the slot that holds `time` on, if no other reading comes. NaN ends the hold."""
        sums = self._with_latest(until=time)
        self._settled = {start: sums[start] for start in sums if start <= time < start + self._grid.seconds}
        self.latest_time, self._latest_value = time, value
        sums = self._with_latest(until=np.inf)
        starts = np.array([*sums], dtype=float)
        means = np.array([total / seconds for total, seconds in sums.values()], dtype=float)
        return Intervals(starts, starts + self._grid.seconds, means)

    def _with_latest(self, until: float) -> dict[float, tuple[float, float]]:
        sums = defaultdict(lambda: (0.0, 0.0), self._settled)
        time, until = self.latest_time, min(until, self.latest_time + self._hold_seconds)
        while time < until and not np.isnan(self._latest_value):
            start = (time - self._grid.offset_seconds) // self._grid.seconds * self._grid.seconds
            start += self._grid.offset_seconds
            end = min(until, start + self._grid.seconds)
            total, seconds = sums[start]
            sums[start] = (total + self._latest_value * (end - time), seconds + (end - time))
            time = end
        return sums
