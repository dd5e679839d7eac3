"""The street without coopgrid: self-consumption, cars that charge on arrival, and a local rule for the sun.

Both rules act at once and exactly. Neither takes sun from a battery, as if it shared the solar inverter.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.planning.network import make_network
from controller.planning.network.base import PowerFlow
from controller.studies.self_consumption import self_consumption
from controller.studies.span import Span
from gridmodel.arrays import Floats, Ints
from gridmodel.schedule import Schedule

RAMP_PU = 0.04  # IEEE 1547's default curve falls from the rating to nothing between 1.06 and 1.10 pu
STEEP_RAMP_PU = 0.01  # wastes less sun, but real inverters may hunt on it
SETTLED_KW = 1e-3
MAX_ROUNDS = 2000


class Baselines:
    """Each rule gives the power that is curtailed, (N, steps)."""

    def __init__(self, span: Span) -> None:
        self._truth, self._network = span.truth_by_step, make_network(span.site)
        run = self_consumption(span.on(replace(span.site, feeder=None)))
        self._schedule, self._grid_kw = run.schedule_by_step, run.grid_kw_by_step
        sun_kw = self._truth.renewable_kw
        self._output_kw = (sun_kw - self._schedule.battery_kw.clip(0)).clip(0)
        self.rated_kw = sun_kw.max(axis=1, keepdims=True)
        self._day = np.flatnonzero(sun_kw.any(axis=0))

    def schedule(self, curtail_kw: Floats) -> Schedule:
        return self._schedule.with_kw(renewable=curtail_kw)

    def export_limit(self, limit_kw: float) -> Floats:
        """The same at every meter."""
        return np.asarray((-self._grid_kw - limit_kw).clip(0, self._output_kw))

    def volt_watt(self, knee_pu: float, ramp_pu: float = RAMP_PU) -> Floats:
        """Where each inverter is on its curve, at the voltage that all of them bring about."""
        curtail_kw, steps = np.zeros_like(self._grid_kw), self._day
        damping, last_kw = np.full(curtail_kw.shape[1], 0.5), np.full(curtail_kw.shape[1], np.inf)
        for _ in range(MAX_ROUNDS):
            voltage_pu = self._network.at_meters(self._flow(curtail_kw, steps).voltage_pu)
            allowed_kw = self.rated_kw * (1 - (voltage_pu - knee_pu) / ramp_pu).clip(0, 1)
            gap_kw = (self._output_kw[:, steps] - allowed_kw).clip(0) - curtail_kw[:, steps]
            size_kw = np.abs(gap_kw).max(axis=0)
            damping[steps] *= np.where(size_kw > 0.95 * last_kw[steps], 0.8, 1.0)
            damping, last_kw[steps] = damping.clip(0.02), size_kw
            curtail_kw[:, steps] += damping[steps] * gap_kw
            if not len(steps := steps[size_kw > SETTLED_KW]):
                return curtail_kw
        raise RuntimeError(f"the volt-watt curves with a knee at {knee_pu} pu do not settle")

    def over_pu(self, curtail_kw: Floats) -> Floats:
        """The highest voltage less its limit, in each step with sun."""
        return np.asarray(self._flow(curtail_kw, self._day).excess["v_max_pu"].max(axis=0))

    def _flow(self, curtail_kw: Floats, steps: Ints) -> PowerFlow:
        kvar = self._network.kvar_per_kw * self._truth.load_kw[:, steps]
        grid_kva = self._grid_kw[:, steps] + curtail_kw[:, steps] + 1j * kvar
        flow = self._network.solve(grid_kva, self._truth.shapes[:, steps])
        assert flow
        return flow


def loosest(is_safe: Callable[[float], bool], tight: float, loose: float, resolution: float) -> float:
    """By bisection, as a looser setting raises the voltage."""
    if not is_safe(tight):
        raise RuntimeError(f"even a setting of {tight} is not as safe")
    while loose - tight > resolution:
        middle = (tight + loose) / 2
        tight, loose = (middle, loose) if is_safe(middle) else (tight, middle)
    return tight
