"""Solar and wind power. Telemetry gives only their sum, and the two are told apart by what drives them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.anomaly import Band, Carryover, anomalies_of
from forecasting.censoring import imputed, mean_above
from forecasting.days import Days, ratio, smoothed
from forecasting.history import is_forecast
from forecasting.sun import clear_sky
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.settings.equipment import Microgrid
from gridmodel.site import Site

HALF_LIFE_DAYS = 10
SKY_HOURS = 3  # the time constant at which the last uncurtailed reading's clearness fades
PRIOR_ERROR = 0.3  # of the output, until a forecast has been compared with measurements


@dataclass(frozen=True)
class Drivers:
    """What a microgrid's sun and wind power each follow: a forecast in kW, or a curve with no scale."""

    site: Site
    signals: tuple[str | None, str | None]  # the signals that forecast sun and wind
    present: tuple[bool, bool]

    @classmethod
    def of(cls, site: Site, microgrid: Microgrid) -> "Drivers":
        terms = microgrid.pv_kw, microgrid.wind_kw
        sun, wind = (str(t) if t and is_forecast(site, t) and str(t) in site.signals else None for t in terms)
        unstated = not any(terms)
        return cls(site, (sun, wind), (unstated or bool(terms[0]), unstated or bool(terms[1])))

    def at(self, slots: pd.DatetimeIndex, fill: bool) -> tuple[Floats, Flags]:
        """(2, T), and a mark where a forecast has run out: estimated there with `fill`, and else NaN."""
        site, missing = self.site, np.zeros(len(slots), dtype=bool)
        drivers = np.outer(self.present, np.ones(len(slots)))
        if self.present[0] and not self.signals[0] and site.location:
            middles = slots.values.astype("datetime64[s]").astype(float) + site.time_grid.seconds / 2
            drivers[0] = clear_sky(site.location, middles)
        for k, name in enumerate(self.signals):
            if name:
                values = site.signals.known(name, slots)
                missing |= np.isnan(values)
                drivers[k] = site.signals.filled([name], slots)[0][0] if fill else values
        return np.maximum(drivers, 0.0), missing


class GenerationModel:
    """Output = a gain for each time of day x sun + one gain x wind, fitted to what the site produced.

    The gains take up size, orientation, shade and dirt. Ticks are slot numbers: the sun keeps no summer time.
    """

    def __init__(self, drivers: Drivers, samples: tuple[Ints, Floats], bounds: tuple[Ints, Floats]) -> None:
        """Each of `samples` and `bounds` is slots and their output: uncurtailed, and curtailed."""
        self.drivers = drivers
        self._per_day = drivers.site.time_grid.per_day
        stated = np.array([float(name is not None) for name in drivers.signals])
        self._gains = np.repeat(stated[:, None], self._per_day, axis=1)  # (2, P)
        self._size_gains = PRIOR_ERROR * self._gains
        self._highest, self._min_size, self._calm_error = 0.0, 0.0, np.zeros((2, 1))
        anomalies = np.empty(0)
        only_bound = ~np.isin(bounds[0], samples[0])
        numbers = np.concatenate([samples[0], bounds[0][only_bound]])
        values = np.concatenate([samples[1], bounds[1][only_bound]])
        if len(numbers):
            days = Days.of(numbers, values, self._per_day)
            slots = drivers.site.time_grid.starts(days.ticks.ravel())
            driving = drivers.at(slots, fill=False)[0].reshape(2, *days.values.shape)
            curtailed = np.isin(days.ticks, bounds[0][only_bound])
            anomalies = self._fit(imputed(days.values, curtailed, driving), curtailed, driving)
        self._carryover = Carryover(anomalies, self._per_day)

    def band(
        self, slots: pd.DatetimeIndex, recent: Floats, bounds: Floats, ahead: Ints
    ) -> tuple[Band, Flags]:
        """`slots` are those of the consecutive `recent` values, then those that lie `ahead` of the last.

        A recent slot that was curtailed has its output in `bounds` instead.
        """
        drivers, missing = self.drivers.at(slots, fill=True)
        time_of_day = self.drivers.site.time_grid.numbers(slots) % self._per_day
        usual = (self._gains[:, time_of_day] * drivers).sum(axis=0)
        size = self._floored((self._size_gains[:, time_of_day] * (drivers + self._calm_error)).sum(axis=0))
        past = len(recent)
        if np.isfinite(bounds).any():
            recent = self._with_bounds(recent, bounds, usual[:past], size[:past])
        band = self._carryover.band(usual, size, recent, ahead)
        highest = np.maximum(1.1 * usual[past:], np.fmax.reduce(recent, initial=self._highest))
        return band.within(0.0, highest), missing[past:]

    def _with_bounds(self, recent: Floats, bounds: Floats, usual: Floats, size: Floats) -> Floats:
        """`recent`, with each curtailed slot at its mean given its bound and the last uncurtailed slot."""
        anomalies, ticks = anomalies_of(recent, usual, size), np.arange(len(recent))
        last = np.maximum.accumulate(np.where(np.isfinite(anomalies), ticks, 0))
        fading = np.exp((last - ticks) * 24 / self._per_day / SKY_HOURS)
        likely = mean_above(bounds, usual + size * fading * np.nan_to_num(anomalies[last]), size)
        highest = np.maximum(bounds, np.maximum(usual, np.fmax.reduce(recent, initial=self._highest)))
        return np.where(np.isnan(recent), np.minimum(likely, highest), recent)

    def _fit(self, output: Floats, curtailed: Flags, drivers: Floats) -> Floats:
        """Fit the gains to (D, P) output and (2, D, P) drivers, and return the anomalies that are left."""
        known = np.isfinite(output) & np.isfinite(drivers).all(axis=0)
        weights = np.where(known, np.exp2(-np.arange(len(output))[::-1, None] / HALF_LIFE_DAYS), 0.0)
        filled, drivers = np.where(known, output, 0.0), np.where(known, drivers, 0.0)
        self._gains = _gains(filled, drivers, weights, self._gains[:, 0])
        usual = (self._gains[:, None] * drivers).sum(axis=0)

        self._calm_error[1] = 0.3 * drivers[1].max() * bool(self.drivers.signals[1])  # a calm may not come
        drivers = drivers + self._calm_error[..., None]
        prior_weight = 1 / (1 + weights[~curtailed].sum() / self._per_day) ** 2
        # An imputed value is a mean, which would make the errors look smaller than they are.
        sizes = _gains(np.abs(filled - usual), drivers, weights * ~curtailed, self._size_gains[:, 0])
        self._size_gains = (1 - prior_weight) * sizes + (prior_weight + 0.01) * PRIOR_ERROR * self._gains
        size = (self._size_gains[:, None] * drivers).sum(axis=0)
        self._highest, self._min_size = float(filled.max()), 0.05 * float(size.max())
        return anomalies_of(np.where(known, output, np.nan), usual, self._floored(size)).ravel()

    def _floored(self, size: Floats) -> Floats:
        """A floor by day, so that the first watts of dawn do not move the forecast for noon."""
        return np.where(size > 0, np.maximum(size, self._min_size), 0.0)


def _gains(output: Floats, drivers: Floats, weights: Floats, stated: Floats) -> Floats:
    """(2, P) gains, none below zero: one for each driver by least squares, then the sun's by time of day."""
    sun, wind = drivers
    flat = drivers.reshape(2, -1)
    weighted = flat * weights.ravel()
    # While data is scarce, a forecast in kW keeps near its `stated` gain, as if it had been right for two
    # hours at full power. Without one, a little light at dawn gives no huge gain, and daylight output is sun.
    varies = bool(((sun != 1) & (weights > 0)).any() and sun.any())
    unscaled = np.array([0.002, 0.05]) * varies + 1e-6
    ridge = np.where(stated > 0, output.shape[1] / 12 * flat.max(axis=1) ** 2 + 1e-6, unscaled)
    normal, moments = weighted @ flat.T + np.diag(ridge), weighted @ output.ravel() + ridge * stated
    if np.array_equal(sun, wind):  # nothing tells them apart, so the time of day explains it all
        gains = np.array([moments[0] / normal[0, 0], 0.0])
    elif (gains := np.linalg.solve(normal, moments)).min() < 0:
        gains = np.maximum(moments / normal.diagonal(), 0.0) * (np.arange(2) == gains.argmax())

    shrinkage = 0.02 * varies * np.median(weights.sum(axis=0)) * sun.max()  # towards the one gain, at low sun
    produced = smoothed((weights * (output - gains[1] * wind)).sum(axis=0), hours=0.75)
    driven = smoothed((weights * sun).sum(axis=0), hours=0.75)
    by_time = ratio(produced + shrinkage * gains[0], driven + shrinkage, gains[0])
    return np.array([np.maximum(by_time, 0.0), np.full(len(by_time), gains[1])])
