"""Named values over time, on a site's slots."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import MAX_SPAN_SLOTS, Intervals
from gridmodel.slots import SlotGrid

ESTIMATE_FROM_DAYS = 7


@dataclass(frozen=True)
class _Track:
    first: int  # slot number of values[0]
    values: Floats  # NaN where unknown; the first is known

    def at(self, numbers: Ints) -> Floats:
        index = numbers - self.first
        found = self.values.take(index, mode="clip")
        found[(index < 0) | (index >= len(self.values))] = np.nan
        return found

    def value(self, number: int) -> float:
        return self.values[number - self.first] if 0 <= number - self.first < len(self.values) else np.nan


def _step_seconds(intervals: Intervals, slot_seconds: int) -> int:
    """The divisor of a slot that suits these rows: one that divides them too, or else the nearest."""
    typical = max(round(float(np.median(intervals.ends - intervals.starts))), 1)
    if typical >= slot_seconds:
        return slot_seconds
    shortest = (intervals.ends.max() - intervals.starts.min()) / (MAX_SPAN_SLOTS - 2)
    if (common := math.gcd(typical, slot_seconds)) >= max(60, shortest):
        return common
    divisors = (s for s in range(1, slot_seconds) if slot_seconds % s == 0 and s >= shortest)
    return min([slot_seconds, *divisors], key=lambda seconds: abs(math.log(seconds / typical)))


class Signals:
    """Each signal's mean in each slot. Files fill it at load; feeds add to it while the daemon runs.

    An update swaps a whole track, so a reader in another thread sees it before or after, never half.
    """

    def __init__(self, grid: SlotGrid, zone: ZoneInfo) -> None:
        self._grid, self._zone = grid, zone
        self._tracks: dict[str, _Track] = {}
        self._fine: dict[str, tuple[int, _Track]] = {}  # the seconds of a step, and the mean in each

    def __contains__(self, name: str) -> bool:
        """Whether any value of this signal is known."""
        return name in self._tracks

    def copy(self) -> "Signals":
        result = Signals(self._grid, self._zone)
        result._tracks, result._fine = dict(self._tracks), dict(self._fine)
        return result

    def until(self, ends: Mapping[str, datetime]) -> "Signals":
        """A copy in which each of these signals is unknown from its time on."""
        result = self.copy()
        for name, end in ends.items():
            if track := result._tracks.pop(name, None):
                values = track.values[: max(self._grid.number(end) - track.first, 0)]
                if len(values):
                    result._tracks[name] = _Track(track.first, values)
        return result

    def update(self, name: str, series: "pd.Series[float]", keep_days: int | None = None) -> None:
        """Merge `series` (indexed by slot start; NaN is unknown) over what is known of `name`.

        With `keep_days`, values that much older than the newest in `series` are dropped.
        """
        values = series.to_numpy(dtype=float)
        known = np.isfinite(values)
        if not known.any():
            return
        numbers, values = self._grid.numbers(pd.DatetimeIndex(series.index))[known], values[known]
        first, last = int(numbers.min()), int(numbers.max())
        if old := self._tracks.get(name):
            first, last = min(first, old.first), max(last, old.first + len(old.values) - 1)
        if keep_days is not None:
            first = max(first, int(numbers.max()) - keep_days * self._grid.per_day)
        merged = old.at(np.arange(first, last + 1)) if old else np.full(last - first + 1, np.nan)
        kept = numbers >= first
        merged[numbers[kept] - first] = values[kept]
        lead = int(np.isfinite(merged).argmax())
        self._tracks[name] = _Track(first + lead, merged[lead:])
        self._fine.pop(name, None)

    def keep_fine(self, name: str, intervals: Intervals) -> None:
        """Keep the rows that `name` was last updated from at their own step, if that is under a slot."""
        seconds = _step_seconds(intervals, self._grid.seconds)
        if seconds < self._grid.seconds:
            first, means = intervals.means(seconds, self._grid.offset_seconds)
            if len(means):
                self._fine[name] = seconds, _Track(first, means)

    def step(self, values: Iterable[float | str | None]) -> timedelta:
        """The longest part of a slot within which all of these constants and signals are steady."""
        own = (self._fine[value][0] for value in values if isinstance(value, str) and value in self._fine)
        return timedelta(seconds=math.gcd(self._grid.seconds, *own))

    def in_steps(self, values: list[float | str], slots: pd.DatetimeIndex, step: timedelta) -> Floats:
        """Like `filled`, with a column for each step. A step with no value of its own has its slot's."""
        means, missing = self.filled(values, slots)
        length, seconds = self._grid.seconds, round(step.total_seconds())
        starts = self._grid.numbers(slots)[:, None] * length + np.arange(0, length, seconds)
        rows = np.repeat(means[..., None], starts.shape[1], axis=2)
        for row, value in enumerate(values):
            if isinstance(value, str) and value in self._fine:
                own_seconds, track = self._fine[value]
                fine = track.at(starts.ravel() // own_seconds).reshape(starts.shape)
                np.copyto(rows[row], fine, where=np.isfinite(fine) & ~missing[row, :, None])
        return rows.reshape(len(values), starts.size)

    def series(self, name: str) -> "pd.Series[float]":
        """All that is known of `name`, by slot start in UTC, with NaN in its gaps."""
        track = self._tracks.get(name, _Track(0, np.empty(0)))
        return pd.Series(track.values, self._grid.starts(track.first + np.arange(len(track.values))))

    def known(self, value: float | str, slots: pd.DatetimeIndex) -> Floats:
        """A constant's or a signal's value in each slot, and NaN where it is unknown."""
        return self._known(value, self._grid.numbers(slots))

    def at(self, names: list[str], time: datetime) -> Floats:
        """Each signal's value in the slot that holds `time`, and NaN where it is unknown."""
        number, tracks = self._grid.number(time), (self._tracks.get(name) for name in names)
        return np.array([track.value(number) if track else np.nan for track in tracks])

    def filled(self, values: list[float | str], slots: pd.DatetimeIndex) -> tuple[Floats, Flags]:
        """A row for each constant or signal, with unknown slots estimated, and a mark on those."""
        numbers = self._grid.numbers(slots)
        rows = np.array([self._known(value, numbers) for value in values]).reshape(len(values), len(slots))
        missing = np.isnan(rows)
        alike: dict[tuple[bytes, bytes], list[int]] = {}  # the columns of one file are estimated in one go
        for row in np.flatnonzero(missing.any(axis=1)).tolist():
            basis = self._basis(str(values[row]), int(numbers[missing[row]].max()))
            alike.setdefault((basis.tobytes(), missing[row].tobytes()), []).append(row)
        for (basis_bytes, _), group in alike.items():
            basis, where = np.frombuffer(basis_bytes, dtype=np.int64), missing[group[0]]
            past = np.array([self._known(values[row], basis) for row in group])
            rows[np.ix_(group, where)] = self._estimate(past, basis, numbers[where])
        return rows, missing

    def _known(self, value: float | str, numbers: Ints) -> Floats:
        if not isinstance(value, str):
            return np.full(len(numbers), float(value))
        track = self._tracks.get(value)
        return track.at(numbers) if track else np.full(len(numbers), np.nan)

    def _basis(self, name: str, before: int) -> Ints:
        """The slots of the nearest week of values before slot `before`; with none, of the first week."""
        track = self._tracks.get(name)
        if track is None:
            raise InputError(f"signal {quoted(name)} has no values yet; check its source")
        week = ESTIMATE_FROM_DAYS * self._grid.per_day
        known = track.first + np.flatnonzero(np.isfinite(track.values)).astype(np.int64)
        earlier = known[: np.searchsorted(known, before)]
        return earlier[-week:] if len(earlier) else known[:week]

    def _estimate(self, past: Floats, basis: Ints, numbers: Ints) -> Floats:
        """For each row of `past`, its median at the same local time of day as each of `numbers`."""
        by_time = pd.DataFrame(past.T).groupby(self._minute_of_day(basis)).median()
        usual = by_time.reindex(self._minute_of_day(numbers)).to_numpy(dtype=float).T
        return np.where(np.isnan(usual), np.median(past, axis=1, keepdims=True), usual)

    def _minute_of_day(self, numbers: Ints) -> Ints:
        local = self._grid.starts(numbers).tz_convert(self._zone)
        return np.asarray(local.hour * 60 + local.minute, dtype=np.int64)
