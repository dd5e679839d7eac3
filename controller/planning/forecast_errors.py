"""The forecast's errors at each billing meter, as the economics need them.

An error has a slow part, such as a cloudy day, and a fast one, such as a kettle. Only the slow part adds up
to much energy. It is a first-order autoregression, and the fast part is independent from slot to slot.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from statistics import NormalDist
from typing import Self

import numpy as np

from controller.planning.result import Plan
from gridmodel.arrays import Floats
from gridmodel.site import Site

NORMAL = NormalDist()
SLOW_HOURS = 4.0  # the slow part's correlation time
SLOW_LOAD, SLOW_RENEWABLE = 0.15, 0.7  # its fraction of each variance


@dataclass(frozen=True)
class NetLoad:
    """What each meter would show with idle batteries and nothing curtailed. (M, T) each."""

    load_kw: Floats  # with the planned link flows, and the rest of a feeder that shares the meter
    renewable_kw: Floats
    load_sigma_kw: Floats
    renewable_sigma_kw: Floats

    @classmethod
    def of(cls, site: Site, plan: Plan) -> Self:
        forecast, sigmas = plan.forecast, plan.forecast.sigmas
        renewable_kw = site.by_meter(forecast.renewable_kw)
        load_kw = (
            plan.flows.metered_kw(site) - site.by_meter(plan.battery_kw + plan.curtail_kw) + renewable_kw
        )
        if sigmas is None:
            return cls(load_kw, renewable_kw, 0 * load_kw, 0 * load_kw)
        variance = site.by_meter(sigmas.load_kw**2)
        if site.feeder and site.metered_at_substation:
            variance = variance + site.feeder.shape_kw**2 @ sigmas.shapes**2
        # Neighbours have their own habits, but the same weather.
        return cls(load_kw, renewable_kw, np.sqrt(variance), site.by_meter(sigmas.renewable_kw))

    @property
    def mean_kw(self) -> Floats:
        return self.load_kw - self.renewable_kw

    @property
    def sigma_kw(self) -> Floats:
        return np.hypot(self.load_sigma_kw, self.renewable_sigma_kw)

    def drawn_kw(self, slow: Floats, fast: Floats, axes: tuple[int, ...]) -> Floats:
        """The net load under standard normal errors, which broadcast against these arrays along `axes`."""
        load_kw, renewable_kw = self.load_kw, self.renewable_kw
        variances = self.load_sigma_kw**2, self.renewable_sigma_kw**2
        for draws, load, renewable in (
            (slow, SLOW_LOAD * variances[0], SLOW_RENEWABLE * variances[1]),
            (fast, (1 - SLOW_LOAD) * variances[0], (1 - SLOW_RENEWABLE) * variances[1]),
        ):
            per_variance = draws / np.maximum(np.sqrt(load + renewable), 1e-9)
            load_kw, renewable_kw = load_kw + load * per_variance, renewable_kw - renewable * per_variance
        return _not_negative(load_kw, self.load_kw, axes) - _not_negative(
            renewable_kw, self.renewable_kw, axes
        )

    def scenarios_kw(self, slot_hours: float) -> Floats:
        """(M, K, T): runs of net load. They are the same at every call, so a decision can be replayed."""
        slow, fast = _error_paths(self.load_kw.shape[1], slot_hours)
        return NetLoad(*(rows[:, None] for rows in vars(self).values())).drawn_kw(slow, fast, (1,))


def _not_negative(drawn_kw: Floats, mean_kw: Floats, axes: tuple[int, ...]) -> Floats:
    """The draws cut off at zero and scaled back to their mean, unless that is itself below zero."""
    cut_kw = np.maximum(drawn_kw, 0.0)
    return np.where(
        mean_kw >= 0, cut_kw * mean_kw / np.maximum(cut_kw.mean(axes, keepdims=True), 1e-9), drawn_kw
    )


@cache
def normal_nodes(count: int) -> Floats:
    """Equally likely values with mean 0 and variance 1: the means of a normal distribution's slices."""
    nodes: Floats = -np.diff([0.0, *(NORMAL.pdf(NORMAL.inv_cdf(k / count)) for k in range(1, count)), 0.0])
    return nodes / float(nodes.std())


@cache
def slow_transitions(count: int, hours: float) -> Floats:
    """The chance that the slow error goes from each of `count` such slices to each other within `hours`."""
    kept, points = np.exp(-hours / SLOW_HOURS), 40
    edges = [-np.inf, *(NORMAL.inv_cdf(k / count) for k in range(1, count)), np.inf]
    starts = (NORMAL.inv_cdf((k + 0.5) / (count * points)) for k in range(count * points))
    under = [list(map(NormalDist(kept * start, np.sqrt(1 - kept**2)).cdf, edges)) for start in starts]
    chances: Floats = np.diff(under, axis=1).reshape(count, points, count).mean(axis=1)
    return chances


@lru_cache(4)
def _error_paths(slots: int, slot_hours: float, pairs: int = 16) -> Floats:
    """(2, K, T): the slow and the fast error. Each path has its mirror image, so that their mean is zero."""
    paths = np.random.default_rng(0).standard_normal((slots, 2, pairs))
    kept = np.exp(-slot_hours / SLOW_HOURS)
    for t in range(1, slots):
        paths[t, 0] = kept * paths[t - 1, 0] + np.sqrt(1 - kept**2) * paths[t, 0]
    return np.transpose(np.concatenate([paths, -paths], axis=2), (1, 2, 0))
