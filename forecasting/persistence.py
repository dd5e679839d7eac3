"""`persistence`: each slot as it was a day earlier, or else the last reading."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.censoring import imputed
from forecasting.generation import Drivers
from forecasting.history import History
from forecasting.inputs import forecast_inputs
from forecasting.rows import RowForecast, Rows
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, SlotMeans, Snapshot
from gridmodel.site import Site

DAYS = 3
PRIOR_ERROR = 0.3  # of the value, until two days can be compared


class Persistence:
    def __init__(self, site: Site) -> None:
        self._site, self._rows = site, Rows(site)
        self._history = History(site, self._rows, DAYS)

    def learn(self, means: SlotMeans) -> None:
        self._history.learn(means)

    def forecast(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        forecast = self._rows.forecast(seen, slots, self.by_row(seen, slots), self._history.reading_sigma())
        return replace(forecast, inputs=forecast_inputs(self._site, seen.time, slots))

    def by_row(self, seen: Snapshot, slots: pd.DatetimeIndex) -> RowForecast:
        history, now = self._history, self._site.time_grid.number(seen.time)
        history.note(seen)
        past = self._past(now)
        newest = past[np.arange(len(past)), -1 - np.isfinite(past[:, ::-1]).argmax(axis=1)]
        day = np.where(np.isnan(history.latest), newest, history.latest)[:, None]
        days = past.reshape(len(past), DAYS, history.per_day)
        for k in range(DAYS):
            day = np.where(np.isnan(days[:, k]), day, days[:, k])
        expected = day[:, (self._site.time_grid.numbers(slots) - now) % history.per_day]

        squares = np.diff(days, axis=1).reshape(len(past), -1) ** 2
        compared = np.isfinite(squares).sum(axis=1, keepdims=True)
        observed = np.sqrt(np.nansum(squares, axis=1, keepdims=True) / np.maximum(compared, 1))
        sigma = np.where(compared >= history.per_day / 2, observed, PRIOR_ERROR * np.abs(expected))
        return RowForecast(expected, sigma)

    def _past(self, now: int) -> Floats:
        """(R, DAYS x P): the slots before `now`, with what was likely available in the curtailed ones."""
        site, count = self._site, DAYS * self._history.per_day
        past, bounds = self._history.recent(now, count), self._history.recent_bounds(now, count)
        for row in np.flatnonzero(np.isfinite(bounds).any(axis=1)):
            drivers = Drivers.of(site, site.microgrids[row - self._rows.renewables.start])
            driving, _ = drivers.at(site.time_grid.starts(np.arange(now - count, now)), fill=False)
            output = np.fmax(past[row], bounds[row]).reshape(DAYS, -1)
            curtailed = np.isfinite(bounds[row]).reshape(DAYS, -1)
            past[row] = imputed(output, curtailed, driving.reshape(2, DAYS, -1)).ravel()
        return past
