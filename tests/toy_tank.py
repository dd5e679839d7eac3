"""A kind of asset from outside coopgrid: a water tank that cools at a steady rate. One class a layer."""

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.problem import Penalty
from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from simulator.assets.base import AssetModel


class Tank(Asset, kind="tank"):
    channels = (POWER, POWER_SETPOINT, Channel("temperature_c", "°C", "Temperature", lowest=0, highest=100))

    max_kw: float = 3.0
    loss_kw: float = 1.0  # and one kWh is one kelvin
    min_c: float = 50.0
    max_c: float = 60.0

    @property
    def rated_kw(self):
        return 0.0, self.max_kw

    def initial(self):
        return {"temperature_c": self.min_c}


class TankBlock(AssetBlock, kind="tank"):
    limits = {"min_c": ("K", Penalty.RESERVE)}  # noqa: RUF012

    def add(self, program):
        kw, column = super().add(program), self.group.column
        unheated_c = self.outputs(np.zeros(kw.shape))["temperature_c"]
        gain = program.variables(kw.shape, 0.0, (column("max_c")[:, None] - unheated_c).clip(0))
        rows = program.equal.add(np.zeros(kw.shape))
        program.equal.enter(rows, gain, 1.0)
        program.equal.enter(rows[:, 1:], gain[:, :-1], -1.0)
        program.equal.enter(rows, kw, -self.hours)
        penalty = self.hours * self.problem.penalty(Penalty.RESERVE)
        program.limit(gain, -1, column("min_c")[:, None] - unheated_c, True, penalty)
        return kw

    def outputs(self, kw):
        gained = ((kw - self.group.column("loss_kw")[:, None]) * self.hours).cumsum(axis=1)
        return {"kw": kw, "temperature_c": self.values["temperature_c"][:, None] + gained}

    def excess(self, kw):
        return {"min_c": self.group.column("min_c")[:, None] - self.outputs(kw)["temperature_c"]}


class TankModel(AssetModel, kind="tank"):
    def range_kw(self, values, around):
        column, hours = self.group.column, around.hours
        filling_kw = (column("max_c") - values["temperature_c"]) / hours + column("loss_kw")
        return np.array([0 * filling_kw, filling_kw.clip(0, column("max_kw"))])

    def after(self, values, kw, around):
        return {"temperature_c": values["temperature_c"] + (kw - self.group.column("loss_kw")) * around.hours}
