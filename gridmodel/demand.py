"""Demand charges: each is a price on a meter's highest slot import of the month, within its window."""

from collections.abc import Iterator
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.holidays import Holidays
from gridmodel.prices import window_masks
from gridmodel.settings.tariff import Tariff
from gridmodel.slots import SlotGrid


class DemandCharges:
    """C charges. Peaks are flat, (C x M,): all meters under the first charge, then under the next.

    A tariff with none has one at no price, so that the month's peak is known when a charge is added.
    """

    def __init__(self, tariff: Tariff, grid: SlotGrid, zone: ZoneInfo, holidays: Holidays) -> None:
        self._windows, self._grid, self._zone, self._holidays = tariff.demand, grid, zone, holidays
        self._all_day = int(bool(tariff.demand_charge_per_kw) or not tariff.demand)
        self.names = ("",) * self._all_day + tuple(window.label for window in tariff.demand)
        rates = [tariff.demand_charge_per_kw] * self._all_day + [w.price_per_kw for w in tariff.demand]
        self.rates: Floats = np.array(rates)  # (C,) per kW
        self.per_kw = float(self.rates.sum())  # the most that one kW can cost
        self._last: tuple[bytes, Flags] = b"", np.empty((0, 0), dtype=bool)

    def __bool__(self) -> bool:
        return self.per_kw > 0

    def __len__(self) -> int:
        return len(self.rates)

    def by_charge(self, peak_kw: Floats | tuple[float, ...]) -> Floats:
        """(C, M)"""
        return np.reshape(peak_kw, (len(self), -1))

    def months(self, slots: pd.DatetimeIndex) -> Ints:
        """A number for each slot's month in local time. Every charge starts afresh when it changes."""
        local = slots.tz_convert(self._zone)
        return np.asarray(local.year * 12 + local.month, dtype=np.int64)

    def applies(self, slots: pd.DatetimeIndex) -> Flags:
        """(C, T): where each charge counts. A slot is in a window that holds at least half of it."""
        if not self._windows:
            return np.ones((1, len(slots)), dtype=bool)
        numbers, (key, inside) = self._grid.numbers(slots), self._last
        if key != numbers.tobytes():
            starts = self._grid.window(self._grid.start(int(numbers[0])), int(numbers[-1] - numbers[0]) + 1)
            masks = window_masks(self._windows, starts, self._grid.minutes, self._zone, self._holidays)
            rows = [np.ones(len(starts), dtype=bool)] * self._all_day + [m.mean(axis=1) >= 0.5 for m in masks]
            inside = np.array(rows)[:, numbers - numbers[0]]
            self._last = numbers.tobytes(), inside
        return inside

    def periods(self, slots: pd.DatetimeIndex, peak_kw: Floats) -> Iterator[tuple[int, Flags, Floats]]:
        """Each charge in each month: its number, the slots that count, and the peaks so far (M,)."""
        months, so_far_kw = self.months(slots), self.by_charge(peak_kw)
        for charge, inside in enumerate(self.applies(slots)):
            for month in np.unique(months[inside]):
                yield charge, inside & (months == month), so_far_kw[charge] * (month == months[0])

    def cost(self, slots: pd.DatetimeIndex, metered_kw: Floats, peak_kw: Floats) -> Floats:
        """(T,): what slot means (M, T) add to the bill, each in the slot that raises a peak."""
        cost = np.zeros(len(slots))
        for charge, inside, before_kw in self.periods(slots, peak_kw) if self else ():
            peaks_kw = np.maximum.accumulate(np.column_stack([before_kw, metered_kw[:, inside]]), axis=1)
            cost[inside] += self.rates[charge] * np.diff(peaks_kw, axis=1).sum(axis=0)
        return cost

    def free_up_to_kw(self, slots: pd.DatetimeIndex, metered_kw: Floats, peak_kw: Floats) -> Floats:
        """(C, M, T): the peak that each slot is under, if the meters run so. Infinite outside a window."""
        caps_kw = np.full((len(self), *metered_kw.shape), np.inf)
        for charge, inside, before_kw in self.periods(slots, peak_kw) if self else ():
            caps_kw[charge][:, inside] = np.maximum(metered_kw[:, inside].max(axis=1), before_kw)[:, None]
        return caps_kw
