"""`perfect` and `noisy`: the site's own signals, read ahead, as in section 5.3 of the paper."""

import zlib
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.persistence import Persistence
from forecasting.rows import RowForecast, Rows
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, SlotMeans, Snapshot, asset_inputs
from gridmodel.site import Site


class Foresight:
    """What the site file does not state, such as a load with no `load_kw`, persists from telemetry."""

    def __init__(self, site: Site, noisy: bool) -> None:
        self._site, self._rows = site, Rows(site, headroom=1.0)  # what is available is known
        rows = self._rows
        self._terms = [term for terms in rows.terms for term in terms]
        self._owners = np.repeat(np.arange(len(rows)), [len(terms) for terms in rows.terms])
        self._unstated = np.array([not terms for terms in rows.terms])
        self._persistence = Persistence(site) if self._unstated.any() else None

        self._sigma_kw = np.zeros((len(rows), 1))
        self._sigma_fraction = np.full((len(rows), 1), site.forecast.load_sigma if noisy else 0.0)
        self._sigma_fraction[rows.renewables] = 0.0
        if noisy:
            self._sigma_kw[rows.renewables, 0] = [m.forecast_sigma_kw for m in site.microgrids]
        self._capacity = np.full((len(rows), 1), np.inf)
        self._capacity[rows.renewables, 0] = [
            sum(map(self._highest, terms)) for terms in rows.terms[rows.renewables]
        ]
        # Seeds go by name, so that a microgrid's noise is the same in a site that holds it alone.
        names = [f"{kind} {m.name}" for kind in ("load", "renewable") for m in site.microgrids]
        names += [f"shape {terms[0]}" for terms in rows.terms[rows.shapes]]
        self._seeds = [zlib.crc32(name.encode()) for name in names]

    def learn(self, means: SlotMeans) -> None:
        if self._persistence:
            self._persistence.learn(means)

    def forecast(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        values, missing = self._site.signals.filled(self._terms, slots)
        expected = np.zeros((len(self._rows), len(slots)))
        np.add.at(expected, self._owners, values)
        sigma = self._sigma_kw + self._sigma_fraction * np.abs(expected)
        if self._site.time_grid.numbers(slots)[0] == self._site.time_grid.number(seen.time):
            sigma[: self._rows.shapes.start, 0] = 0.0  # microgrids know their present slot
        noised = expected + sigma * self._noise(seen, sigma)
        expected = np.clip(noised, np.minimum(expected, 0.0), np.maximum(expected, self._capacity))
        if self._persistence:
            persisted = self._persistence.by_row(seen, slots)
            expected[self._unstated] = persisted.expected[self._unstated]
            sigma[self._unstated] = persisted.sigma[self._unstated]
        estimated = np.asarray(missing.any(axis=0))
        forecast = self._rows.forecast(seen, slots, RowForecast(expected, sigma), estimated=estimated)
        return replace(forecast, inputs=asset_inputs(self._site, slots))

    def _noise(self, seen: Snapshot, sigma: Floats) -> Floats:
        """Standard normal draws that depend on the seed, the present slot and the row alone."""
        noise = np.zeros_like(sigma)
        now = self._site.time_grid.number(seen.time) % 2**32
        for row in np.flatnonzero(sigma.any(axis=1)):
            generator = np.random.default_rng([self._site.forecast.seed, now, self._seeds[row]])
            noise[row] = generator.standard_normal(sigma.shape[1])
        return noise

    def _highest(self, term: float | str) -> float:
        if not isinstance(term, str):
            return term
        return float(self._site.signals.series(term).max()) if term in self._site.signals else np.inf
