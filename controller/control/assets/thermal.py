"""A thermal store follows the plan inside its band, and is a thermostat with no plan."""

from dataclasses import replace

import numpy as np

from controller.control.assets.base import AssetControl
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State
from simulator.assets.thermal import ThermalModel
from simulator.inputs import Surroundings


class ThermalControl(AssetControl, kind="thermal"):
    model: ThermalModel

    def default_kw(self, state: State, present: Forecast) -> Floats:
        """It aims a whole slot ahead, so that a sensor's last digit does not switch it on and off."""
        around = replace(Surroundings.of(present), hours=self.site.time_grid.hours)
        kw = self.model.kw_to_reach(self.model.thermostat_c, state.assets[self.kind].values, around)
        return self.planned_kw(kw, self.range_kw(state, present), state, present)

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        own = state.assets[self.kind]
        needed_kw = self.model.kw_to_reach(self.model.min_c, own.values, Surroundings.of(present))
        return np.where(own.available, np.maximum(kw, needed_kw).clip(*range_kw), 0.0)

    def flexible_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        return np.array([np.minimum(self.planned_kw(0 * kw, range_kw, state, present), kw), kw])
