"""A site's uncertain quantities as the R rows of one array: N loads, N renewables, then S shapes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Forecast, Sigmas, Snapshot
from gridmodel.site import Site

HEADROOM = 1.1  # a curtailed generator could give at least this many times its reading


@dataclass(frozen=True)
class RowForecast:
    """Expected values and the standard deviations of their errors, (R, T) each. NaN: nothing to go on."""

    expected: Floats
    sigma: Floats


class Rows:
    """Where each row comes from in the site file and in telemetry, and where it goes in a forecast."""

    def __init__(self, site: Site, headroom: float = HEADROOM) -> None:
        self._site, self._headroom = site, headroom
        count = len(site.microgrids)
        self.loads, self.renewables = slice(0, count), slice(count, 2 * count)
        self.shapes = slice(2 * count, None)
        stated = [
            *((m.load_kw,) for m in site.microgrids),
            *((m.pv_kw, m.wind_kw) for m in site.microgrids),
            *((shape,) for shape in (site.feeder.shapes if site.feeder else ())),
        ]
        # The constants and signals that add up to each row: none where only telemetry knows it.
        self.terms = [tuple(term for term in terms if term is not None) for terms in stated]
        self._guess = RowForecast(np.ones((len(self), 1)), np.full((len(self), 1), 0.3))
        for n, microgrid in enumerate(site.microgrids):
            size_kw = microgrid.fixed_import_kw or site.batteries.max_discharge_kw[n] or 2.0
            self._guess.expected[[n, count + n], 0] = size_kw / 2, 0.0
            self._guess.sigma[[n, count + n], 0] = size_kw / 4, 0.0
        self._guessed = np.ones((len(self), 1), dtype=bool)
        for row, terms in enumerate(self.terms):
            if not self.has_signal(row) and (terms or row >= count):  # a constant, or no generator
                self._guess.expected[row], self._guess.sigma[row] = sum(map(float, terms)), 0.0
                self._guessed[row] = False

    def has_signal(self, row: int) -> bool:
        return any(isinstance(term, str) for term in self.terms[row])

    def is_renewable(self, row: int) -> bool:
        return bool(self.renewables.start <= row < self.renewables.stop)

    def __len__(self) -> int:
        return len(self.terms)

    def readings(self, seen: Snapshot) -> tuple[Floats, Floats]:
        """What is measured, and a lower bound for curtailed renewables; (R,) with NaN for none."""
        measured, at_least = np.full((2, len(self)), np.nan)
        for n, microgrid in enumerate(self._site.microgrids):
            if reading := seen.readings.get(microgrid.name):
                if reading.load_kw is not None:
                    measured[n] = reading.load_kw
                if reading.renewable_kw is not None:
                    target = at_least if microgrid.name in seen.curtailed else measured
                    target[self.renewables.start + n] = max(reading.renewable_kw, 0.0)
        # Without headroom, a forecast at the limit would lift the limit, only to set it again a slot later.
        return measured, at_least * self._headroom

    def completed(self, forecast: RowForecast) -> RowForecast:
        """A copy with the site file's constant, or else a guess from ratings, in place of each NaN."""
        unknown = np.isnan(forecast.expected)
        return RowForecast(
            np.where(unknown, self._guess.expected, forecast.expected),
            np.where(unknown, self._guess.sigma, forecast.sigma),
        )

    def guessed(self, expected: Floats) -> Flags:
        """(T,): the slots in which `completed` has to guess."""
        return np.asarray((np.isnan(expected) & self._guessed).any(axis=0))

    def forecast(
        self,
        seen: Snapshot,
        slots: pd.DatetimeIndex,
        forecast: RowForecast,
        reading_sigma: Floats | float = 0.0,
        estimated: Flags | bool = False,
    ) -> Forecast:
        """A forecast with prices, the present readings in slot 0, and a marked guess where it has NaN."""
        grid = self._site.time_grid
        complete = self.completed(forecast)
        expected, sigma = complete.expected, complete.sigma
        hours = np.full(len(slots), grid.hours)
        if grid.numbers(slots)[0] == grid.number(seen.time):
            hours[0] = (grid.end(seen.time) - seen.time).total_seconds() / 3600
            measured, at_least = self.readings(seen)
            unread = np.isnan(measured)
            expected[:, 0] = np.where(unread, np.fmax(expected[:, 0], at_least), measured)
            sigma[:, 0] = np.where(unread, sigma[:, 0], reading_sigma)
        import_price, export_price, price_estimated = self._site.prices(slots, seen.time)
        return Forecast(
            slots=slots,
            hours=hours,
            import_price=import_price,
            export_price=export_price,
            load_kw=expected[self.loads],
            renewable_kw=np.maximum(expected[self.renewables], 0.0),
            shapes=expected[self.shapes],
            estimated=price_estimated | self.guessed(forecast.expected) | estimated,
            sigmas=Sigmas(sigma[self.loads], sigma[self.renewables], sigma[self.shapes]),
            limits_kw=self._site.limits.in_slots(slots, grid.hours, seen.time),
        )
