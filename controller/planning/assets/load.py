"""Load shedding. A plan shows it whether a device sheds on command or the equipment's protection will."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.problem import TIE_BREAK, Penalty
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats, Ints


class LoadBlock(AssetBlock, kind="load"):
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {"load_kw": ("kW", Penalty.SHED)}

    @property
    def available(self) -> Flags:
        return self.problem.state.controllable[self.group.owner]

    @cached_property
    def range_kw(self) -> Floats:
        problem = self.problem
        max_kw = problem.state.sheddable_kw(problem.site, problem.forecast, problem.limits.import_kw)
        max_kw = max_kw[self.group.owner]
        return np.array([-max_kw, np.zeros_like(max_kw)]) * self.available[:, None]

    def add(self, program: Program) -> Ints:
        """As a last resort, none is shed until limits are soft, and then it outweighs any need."""
        problem, price = self.problem, self._price
        # It must stay under the weight of the balance itself, which ADMM sets lower.
        penalty = min(problem.penalty(Penalty.SHED), 0.45 * problem.penalty(Penalty.GRID))
        weight = penalty * (1 + price / price.max())
        price = np.where(self._is_last_resort & problem.soft_limits, weight, price)
        # Later is a little cheaper, since the forecast may be wrong and the grid may come back.
        earliness = np.exp(-self.hours.cumsum() / 24)
        cost = price[:, None] * self.hours * (1 + 10 * TIE_BREAK * earliness)
        allowed = ~self._is_last_resort | problem.soft_limits
        return program.variables(cost.shape, self.range_kw[0] * allowed[:, None], 0.0, -cost)

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        return {"kw": kw, "shed_kw": np.maximum(-kw, 0.0)}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        return {"load_kw": -kw * self._is_last_resort[:, None]}

    def cost(self, kw: Floats) -> Floats:
        return self.hours * (self._price @ -kw)

    @cached_property
    def _price(self) -> Floats:
        return self.problem.site.shed_price[self.group.owner]

    @cached_property
    def _is_last_resort(self) -> Flags:
        """(K,): else its price alone decides. In a power cut, the backup reserve is there to be used."""
        site, state = self.problem.site, self.problem.state
        has_needs = not state.assets.keys() <= {"genset", "load"}
        unpriced = np.array([m.shed_cost_per_kwh is None for m in site.microgrids])
        return np.asarray((has_needs | unpriced | ~site.off_grid)[self.group.owner])
