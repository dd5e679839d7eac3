"""Solar and wind power. The decision is how much of the forecast to curtail."""

from functools import cached_property

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.problem import TIE_BREAK, Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints


def curtailable_kw(problem: Problem) -> Floats:
    """(N, T)"""
    commanded = problem.state.controllable & problem.site.can_curtail
    return np.maximum(problem.forecast.renewable_kw, 0) * commanded[:, None]


def clipped_kw(problem: Problem, battery_kw: Floats | None = None) -> Floats:
    """(N, T): the solar power past `inverter_kw` or `max_kva`, beside these batteries (K, T) or idle ones."""
    site, solar_kw = problem.site, problem.forecast.renewable_kw
    shared_kw, total_kw = site.each_battery.inverter_kw[: len(solar_kw), None], problem.max_kva
    if battery_kw is not None:
        shared_kw = shared_kw + battery_kw[: len(solar_kw)]
        total_kw = np.maximum(total_kw + site.batteries_at_meters(battery_kw), 0.0)
    return np.maximum(solar_kw - np.minimum(shared_kw, total_kw), 0.0)


class RenewableBlock(AssetBlock, kind="renewable"):
    @cached_property
    def range_kw(self) -> Floats:
        highest_kw = np.maximum(curtailable_kw(self.problem), clipped_kw(self.problem))
        return np.array([np.zeros_like(highest_kw), highest_kw])

    def add(self, program: Program) -> Ints:
        problem, highest_kw = self.problem, self.range_kw[1]
        # A sliver of room in the hours with no output keeps the program's pattern the same from slot to slot.
        sliver_kw = 1e-2 * problem.noise_kw * highest_kw.any(axis=1, keepdims=True)
        cost = TIE_BREAK * problem.usual_price * self.hours / 2
        return program.variables(highest_kw.shape, 0.0, np.maximum(highest_kw, sliver_kw), cost)

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        return {"kw": kw - self.problem.forecast.renewable_kw, "curtail_kw": kw}
