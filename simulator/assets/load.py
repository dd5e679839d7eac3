"""Load that is shed on command, or that an island's equipment cannot serve."""

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.schedule import Step
from simulator.assets.base import AssetModel, Excess, Values
from simulator.inputs import Surroundings


class LoadModel(AssetModel, kind="load"):
    def range_kw(self, values: Values, around: Surroundings) -> Floats:
        load_kw = around.load_kw[self.group.owner].clip(0)
        return np.array([-load_kw, np.zeros_like(load_kw)])

    def cost(self, values: Values, kw: Floats, around: Surroundings) -> float:
        return float(around.hours * self.site.shed_price[self.group.owner] @ -kw)

    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        """A step may foresee a shortfall where no device sheds. None is then asked to."""
        kw, lowest_kw = step["load"], self.range_kw({}, around)[0]
        return {("the load that can be shed", "kW"): np.maximum(kw, lowest_kw - kw)}
