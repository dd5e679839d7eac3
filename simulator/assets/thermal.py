"""A thermal store's physics. Its own thermostat cuts the heat at `max_c`, and runs it with no command."""

from collections.abc import Mapping

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.groups import Group
from gridmodel.assets.thermal import MIN_COP
from gridmodel.messages import Setpoint
from gridmodel.site import Site
from simulator.assets.base import AssetModel, Setting, Simulation, Values
from simulator.inputs import Surroundings


class ThermalModel(AssetModel, kind="thermal"):
    def __init__(self, site: Site, group: Group) -> None:
        super().__init__(site, group)
        self._capacity, self._loss = group.column("kwh_per_kelvin"), group.column("loss_kw_per_kelvin")
        self._max_kw, self._max_c = group.column("max_kw"), group.column("max_c")
        self.min_c, self.thermostat_c = group.column("min_c"), group.column("thermostat_c")

    def range_kw(self, values: Values, around: Surroundings) -> Floats:
        return np.array([0 * self._max_kw, self.kw_to_reach(self._max_c, values, around)])

    def after(self, values: Values, kw: Floats, around: Surroundings) -> Values:
        net_kw = _cop(around) * kw - self._leaving_kw(values, around)
        return {"temperature_c": values["temperature_c"] + net_kw * self._kelvin_per_kw(around.hours)}

    def kw_to_reach(self, aim_c: Floats, values: Values, around: Surroundings) -> Floats:
        """(K,): the power, within its rating, that brings it nearest to `aim_c` in `around.hours`."""
        net_kw = (aim_c - values["temperature_c"]) / self._kelvin_per_kw(around.hours)
        kw: Floats = ((net_kw + self._leaving_kw(values, around)) / _cop(around)).clip(0, self._max_kw)
        return kw

    def simulate(self, setting: Setting) -> Simulation:
        return SimulatedStores(self, setting)

    def _leaving_kw(self, values: Values, around: Surroundings) -> Floats:
        above_k = values["temperature_c"] - around.inputs["thermal.ambient_c"]
        return self._loss * above_k + around.inputs["thermal.draw_kw"]

    def _kelvin_per_kw(self, hours: float) -> Floats:
        """The rise for each kW of net heat at the start. It levels off, as the loss grows with it."""
        loss = self._loss.clip(1e-12)
        kelvin: Floats = -np.expm1(-loss * hours / self._capacity) / loss
        return kelvin


def _cop(around: Surroundings) -> Floats:
    return np.maximum(around.inputs["thermal.cop"], MIN_COP)


class SimulatedStores(Simulation):
    model: ThermalModel

    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        kw = super().power_kw(leases, around, other_kw, seconds)
        for k, (name, asset) in self.members.items():
            if name not in leases or "kw" not in asset.values(leases[name]):
                kw[k] = self.model.kw_to_reach(self.model.thermostat_c, self.values, around)[k]
        return kw
