"""Solar and wind power under a generation limit. Its row of a step is the power that is curtailed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.messages import Setpoint
from gridmodel.mpc import State
from gridmodel.schedule import Step
from simulator.assets.base import AssetModel, Excess, Setting, Simulation
from simulator.assets.battery import max_solar_kw
from simulator.inputs import Surroundings


class RenewableModel(AssetModel, kind="renewable"):
    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        kw = step.curtail_kw
        curtailable_kw = around.renewable_kw * (state.controllable & self.site.can_curtail)
        if (kw > curtailable_kw).any():  # the inverters clip it with no command
            curtailable_kw = np.maximum(curtailable_kw, around.renewable_kw - max_solar_kw(self.site, step))
        return {("the renewable power that can be curtailed", "kW"): np.maximum(-kw, kw - curtailable_kw)}

    def simulate(self, setting: Setting) -> Simulation:
        return _Sources(self, setting)


class _Sources(Simulation):
    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        curtail_kw, index = np.zeros(len(other_kw)), self.model.site.index
        for name, lease in leases.items():
            if lease.renewable_limit_kw is not None:
                curtail_kw[index[name]] = max(around.renewable_kw[index[name]] - lease.renewable_limit_kw, 0)
        return curtail_kw

    def reach_kw(self, around: Surroundings) -> Floats:
        highest_kw = around.renewable_kw * (self.model.site.can_curtail & self.simulated)
        return np.array([np.zeros_like(highest_kw), highest_kw])

    def report(self, k: int, kw: float, around: Surroundings) -> dict[str, Any]:
        return {"kw": kw - around.renewable_kw.item(k)}
