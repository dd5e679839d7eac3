"""Gensets: what the check allows them, what they burn, and how long they have run."""

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.genset import RUNNING_KW
from gridmodel.mpc import State
from gridmodel.schedule import Step
from simulator.assets.base import AssetModel, Excess, Values
from simulator.inputs import Surroundings


class GensetModel(AssetModel, kind="genset"):
    def after(self, values: Values, kw: Floats, around: Surroundings) -> Values:
        running = 1.0 * (kw < -RUNNING_KW)
        return {"running": running, "run_minutes": running * (values["run_minutes"] + 60 * around.hours)}

    def cost(self, values: Values, kw: Floats, around: Surroundings) -> float:
        column, running = self.group.column, kw < -RUNNING_KW
        fuel = around.hours * (column("cost_per_hour") * running - column("cost_per_kwh") * kw)
        return float(fuel.sum() + column("start_cost") @ (running & ~(values["running"] > 0.5)))

    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        excess = super().excess(state, around, step, grid_kw)
        if (reserve_kw := state.genset_reserve_kw(self.site)[self.group.owner]).any():
            past_kw = -step["genset"] - (self.group.column("max_kw") - reserve_kw)
            excess["max_kw less reserve_kw", "kW"] = np.where(reserve_kw > 0, past_kw, 0.0)
        return excess
