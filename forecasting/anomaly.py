"""How a deviation from the usual profile persists, and the forecast's error at each lead time.

An anomaly is (measured - usual) / the mean size of that difference, so that nights and peaks compare.
"""

from dataclasses import dataclass

import numpy as np

from forecasting.days import ratio
from gridmodel.arrays import Floats, Ints

LEAD_HOURS = (0, 1, 2, 4, 8, 16, 24, 48)
MAX_LEAD_HOURS = 120  # at this lead an anomaly predicts nothing
SPAN_HOURS = (0, 4, 24)  # the newest anomaly, and two means that end with it, predict the later ones
MAX_ANOMALY = 8.0
PRIOR_BAND = np.array([-1.6, 0.0, 1.6, 0.0, 1.25])  # a normal error whose mean size is one


@dataclass(frozen=True)
class Band:
    """A forecast as a distribution, (T,) each."""

    p10: Floats
    p50: Floats
    p90: Floats
    mean: Floats
    sigma: Floats

    def within(self, lowest: float, highest: Floats | float) -> "Band":
        levels = (
            np.minimum(np.maximum(v, lowest), highest) for v in (self.p10, self.p50, self.p90, self.mean)
        )
        p10, p50, p90, mean = levels
        return Band(p10, p50, p90, mean, self.sigma)


class Carryover:
    """A regression for each of K leads, fitted on every tick of the past and interpolated between leads."""

    def __init__(self, anomalies: Floats, per_day: int) -> None:
        """`anomalies` are of consecutive ticks, with NaN where there is none."""
        self._spans = np.maximum(np.array(SPAN_HOURS) * per_day // 24, 1)
        leads = np.unique(np.maximum(np.array([*LEAD_HOURS, MAX_LEAD_HOURS]) * per_day // 24, 1))
        anomalies = np.clip(anomalies, -MAX_ANOMALY, MAX_ANOMALY)
        origins = np.flatnonzero(np.isfinite(anomalies))[:: max(per_day // 48, 1) | 1]
        recent = self._recent(anomalies, origins)  # (n, 3)
        later = np.append(anomalies, np.nan).take(origins + leads[:, None], mode="clip")  # (K, n)
        paired = np.isfinite(later)
        later = np.where(paired, later, 0.0)

        prior = np.exp(-leads[:, None] * 24 / per_day / np.array([1.5, 6, 24])) * np.array([0.7, 0.2, 0.1])
        products = (recent[:, :, None] * recent[:, None, :]).reshape(-1, 9)
        # Samples at a long lead overlap, and tell far less than their number suggests.
        ridge = 20 * np.maximum(2 * leads * 24 / per_day, 1)[:, None]
        gains = prior
        for _ in range(2):  # least absolute error, by reweighting
            weights = paired / (np.abs(later - gains @ recent.T) + 0.5)
            normal = (weights @ products).reshape(-1, 3, 3) + ridge[..., None] * np.eye(3)
            moments = (weights * later) @ recent + ridge * prior
            gains = np.linalg.solve(normal, moments[..., None])[..., 0]
        gains[-1] = 0.0

        days = np.isfinite(anomalies).sum() / per_day
        bands = [
            _band(errors[known], days) for errors, known in zip(later - gains @ recent.T, paired, strict=True)
        ]
        rows = [*gains.T, *np.transpose(bands), prior.sum(axis=1)]
        self._by_lead = np.array([np.interp(np.arange(leads[-1] + 1), leads, row) for row in rows])

    def band(self, usual: Floats, size: Floats, recent: Floats, ahead: Ints) -> Band:
        """The forecast `ahead` ticks after the last of the consecutive `recent` values.

        `usual` and `size` run over the recent ticks, then the coming ones.
        """
        past = len(recent)
        anomalies = anomalies_of(recent, usual[:past], size[:past])
        known = np.flatnonzero(np.isfinite(anomalies))
        table, means, excess = self._by_lead[:, -1:], np.zeros(3), 0.0
        if len(known):
            last = known[-1]
            table = self._by_lead.take(ahead + (past - 1 - last), axis=1, mode="clip")
            means = self._recent(np.minimum(np.maximum(anomalies, -MAX_ANOMALY), MAX_ANOMALY), known[-1:])[0]
            # A jump past the clipping bound persists in its own unit, not in proportion to later errors.
            excess = (anomalies[last] - means[0]) * size[last]
        carried = excess * table[8] * (size[past:] > 0)
        p10, p50, p90, mean = usual[past:] + carried + size[past:] * (means @ table[:3] + table[3:7])
        return Band(p10, p50, p90, mean, size[past:] * table[7])

    def _recent(self, anomalies: Floats, origins: Ints) -> Floats:
        """(n, 3): the mean anomaly over each span that ends at each origin."""
        known = np.isfinite(anomalies)
        running = np.zeros((2, len(anomalies) + 1))
        running[0, 1:], running[1, 1:] = np.where(known, anomalies, 0.0), known
        running = running.cumsum(axis=1)
        ends = origins[:, None] + 1
        sums, counts = running[:, ends] - running[:, np.maximum(ends - self._spans, 0)]
        means: Floats = sums / counts
        return means


def anomalies_of(values: Floats, usual: Floats, size: Floats) -> Floats:
    return ratio(values - usual, size, np.nan)


def _band(errors: Floats, days: float) -> Floats:
    """p10, p50, p90, mean and standard deviation of past errors, shrunk to the prior while they are few."""
    count = len(errors)
    if not count:
        return PRIOR_BAND
    quantiles = np.sort(errors)[[count // 10, count // 2, count * 9 // 10]]
    mean = errors.sum() / count
    observed = np.array([*quantiles, mean, np.sqrt(max(errors @ errors / count - mean**2, 0.0))])
    # These are in-sample errors. New days do worse, the more so the fewer there were.
    centre = np.array([observed[1], observed[1], observed[1], mean, 0.0])
    observed = centre + (observed - centre) * (1.05 + 1 / (1 + days))
    weight = min(count / (count + 24), days / (days + 0.5))
    band: Floats = weight * observed + (1 - weight) * PRIOR_BAND
    return band
