"""Batteries: the limits that the check holds them to, and simulated ones with the habits of real ones."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.battery import Battery
from gridmodel.messages import Setpoint
from gridmodel.mpc import State
from gridmodel.schedule import Step, inverter_ratings_kva
from gridmodel.site import Site
from simulator.assets.base import ROUNDING_KW, AssetModel, Excess, Setting, Simulation
from simulator.inputs import Surroundings
from simulator.scenario import DeratedBattery, Outage, TrueBattery, TrueDevice
from simulator.sensors import soc_reading

AT_LEVEL = 1e-6  # of SoC: a battery this near a taper's level has reached it
CURVE_STEP = 0.01  # of SoC, in which a charge curve is followed
AT_END = 1e-3  # and this near its end, it reports that it is full or empty


def storing_kw(site: Site, battery_kw: Floats) -> Floats:
    """How fast the stored energy grows at this AC power."""
    cells = site.each_battery
    return battery_kw * np.where(battery_kw > 0, cells.charge_efficiency, 1 / cells.discharge_efficiency)


def kw_to_store(site: Site, gain_kwh: Floats, hours: float) -> Floats:
    """The AC power that changes the stored energy by `gain_kwh` in `hours`."""
    cells = site.each_battery
    return gain_kwh / hours * np.where(gain_kwh > 0, 1 / cells.charge_efficiency, cells.discharge_efficiency)


def max_solar_kw(site: Site, step: Step) -> Floats:
    """(..., N): what `inverter_kw` and `max_kva` leave to solar power, beside this step's batteries."""
    count = len(site.microgrids)
    shared_kw = site.each_battery.inverter_kw[:count] + step["battery"][:count].T
    return np.minimum(shared_kw, np.maximum(inverter_ratings_kva(site) + step.battery_kw.T, 0.0))


class BatteryModel(AssetModel, kind="battery"):
    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        """One that is outside its SoC band may stay, or move back."""
        each, cells, kw, owner = state.each, self.site.each_battery, step["battery"], self.group.owner
        after_kwh = each.stored_kwh + around.hours * storing_kw(self.site, kw)
        excess = self.under_min(kw) | {
            ("max_charge_kw", "kW"): kw - each.max_charge_kw,
            ("max_discharge_kw", "kW"): -kw - each.max_discharge_kw,
            ("min_soc", "kWh"): np.minimum(each.min_kwh(self.site), each.stored_kwh) - after_kwh,
            ("max_soc", "kWh"): after_kwh - np.maximum(cells.max_soc * cells.capacity_kwh, each.stored_kwh),
        }
        if state.islanded is not None:  # one that forms the grid is not commanded, so it has no least power
            forms = state.islanded[owner]
            if cells.min_kw.any():
                excess["min_kw", "kW"] *= ~forms
            reserved, past_kw = forms & (self.site.reserve_kw > 0)[owner], excess["max_discharge_kw", "kW"]
            excess["max_discharge_kw less reserve_kw", "kW"] = past_kw * reserved
            excess["max_discharge_kw", "kW"] = past_kw * ~reserved
        if cells.has_rules:
            made_kw = (around.renewable_kw - step.curtail_kw)[owner]
            excess["inverter_kw", "kW"] = np.abs(made_kw - kw) - cells.inverter_kw
            excess["grid_charge", "kW"] = np.minimum(kw, grid_kw[owner]) * ~cells.grid_charge
            excess["grid_export", "kW"] = np.minimum(-kw, -grid_kw[owner]) * ~cells.grid_export
        return excess

    def simulate(self, setting: Setting) -> Simulation:
        return SimulatedBatteries(self, setting)


class SimulatedBatteries(Simulation):
    order: ClassVar[int] = 1

    def __init__(self, model: AssetModel, setting: Setting) -> None:
        super().__init__(model, setting)
        habits, devices = setting.scenario.battery, setting.scenario.device
        self.each = {
            k: SimulatedBattery(asset, habits.get(name, TrueBattery()), devices.get(name, TrueDevice()))
            for k, (name, asset) in self.members.items()
            if isinstance(asset, Battery)
        }
        self._last_kw = np.zeros(len(self.simulated))  # at the end of the latest span, after any ramp

    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        """A battery that fills on the way runs at its mean power. In backup it balances its island."""
        mean_kw, faults, other_kw = np.zeros(len(self.simulated)), self.setting.faults, other_kw.copy()
        for k, battery in self.each.items():
            (name, asset), n = self.members[k], self.model.group.owner[k]
            battery.derating = math.prod(fault.share for fault in faults.at(name, DeratedBattery))
            battery.solar_kw, lease = around.renewable_kw.item(n), leases.get(name)
            if lease and lease.renewable_limit_kw is not None:
                battery.solar_kw = min(battery.solar_kw, lease.renewable_limit_kw)
            if lease and asset.is_named:
                kw = asset.values(lease).get("kw")
                lease = None if kw is None else replace(lease, battery_kw=kw, battery_released=False)
            if self.model.site.off_grid[n] or (faults and faults.at(name, Outage)):
                mean_kw[k] = self._last_kw[k] = battery.balancing_kw(other_kw.item(n), around.hours)
            else:
                target_kw = battery.target_kw(lease, other_kw.item(n), around.hours)
                mean_kw[k], self._last_kw[k] = battery.ramp_kw(target_kw, seconds, around.hours)
            other_kw[n] += mean_kw[k]
        return mean_kw

    def reach_kw(self, around: Surroundings) -> Floats:
        reach_kw = np.zeros((2, len(self.simulated)))
        for k, battery in self.each.items():
            reach_kw[:, k] = battery.range_kw(around.hours, in_band=True)
        return reach_kw

    def steady_seconds(self, kw: Floats) -> float:
        return min(
            (battery.seconds_to_taper(kw.item(k)) for k, battery in self.each.items()), default=math.inf
        )

    def run(self, kw: Floats, around: Surroundings) -> float:
        hours = around.hours
        return sum(battery.run(kw.item(k), self._last_kw.item(k), hours) for k, battery in self.each.items())

    def report(self, k: int, kw: float, around: Surroundings) -> dict[str, Any]:
        battery, name, faults = self.each[k], self.members[k][0], self.setting.faults
        told = {
            "kw": kw,
            "soc": soc_reading(battery.soc, battery.habits, faults.soc_drift(name, self.setting.now())),
        }
        if battery.habits.reports_limits or any(fault.reported for fault in faults.at(name, DeratedBattery)):
            told["max_discharge_kw"], told["max_charge_kw"] = battery.reported_limits_kw()
        return told


class SimulatedBattery:
    """One battery with its inverter. Powers are on the AC side, and > 0 charges."""

    def __init__(self, rated: Battery, habits: TrueBattery, device: TrueDevice) -> None:
        self.rated, self.habits, self._device = rated, habits, device
        self.stored_kwh = rated.capacity_kwh * rated.initial_soc
        self.derating = 1.0  # the fraction of its ratings that a fault leaves
        self.solar_kw = 0.0  # beside it, in case they share an inverter
        self._power_kw = 0.0  # where a ramp starts

    @property
    def soc(self) -> float:
        return self.stored_kwh / self.rated.capacity_kwh

    def ratings_kw(self) -> tuple[float, float]:
        """The most that it can discharge and charge just now, both >= 0."""
        soc, habits = self.soc, self.habits
        discharging = next((part for level, part in habits.discharge_taper if soc <= level + AT_LEVEL), 1.0)
        charging = next((part for level, part in habits.charge_taper[::-1] if soc >= level - AT_LEVEL), 1.0)
        return (
            self.derating * discharging * self.rated.max_discharge_kw,
            self.derating * charging * self.rated.charge_limit_kw(soc),
        )

    def reported_limits_kw(self) -> tuple[float, float]:
        """Of discharge and of charge."""
        discharge_kw, charge_kw = self.ratings_kw()
        if not self.habits.reports_limits:
            return discharge_kw, charge_kw
        return discharge_kw * (self.soc > AT_END), charge_kw * (self.soc < 1 - AT_END)

    def range_kw(self, hours: float, in_band: bool = False) -> tuple[float, float]:
        """The lowest and highest power that it can hold for `hours`; if `in_band`, within its SoC band."""
        rated, (discharge_kw, charge_kw) = self.rated, self.ratings_kw()
        if rated.inverter_kw:
            discharge_kw = min(discharge_kw, max(rated.inverter_kw - self.solar_kw, 0.0))
            charge_kw = min(charge_kw, rated.inverter_kw + self.solar_kw)
        floor, ceiling = (rated.min_soc, rated.max_soc) if in_band else (0.0, 1.0)
        spare_kwh = max(self.stored_kwh - floor * rated.capacity_kwh, 0.0)
        room_kwh = max(ceiling * rated.capacity_kwh - self.stored_kwh, 0.0)
        return (
            -min(discharge_kw, spare_kwh * rated.discharge_efficiency / hours),
            min(charge_kw, room_kwh / rated.charge_efficiency / hours),
        )

    def balancing_kw(self, other_kw: float, hours: float) -> float:
        """Self-consumption: the power that brings the meter nearest to zero, within the SoC band."""
        return _clip(-other_kw, *self.range_kw(hours, in_band=True))

    def target_kw(self, lease: Setpoint | None, other_kw: float, hours: float) -> float:
        """The power that its controls aim for, when the rest of the microgrid imports `other_kw`."""
        if lease is None or lease.battery_released:
            return self.balancing_kw(other_kw, hours) if self._device.own_mode == "self_consumption" else 0.0
        power_kw = lease.battery_kw
        if self._device.tracks_band:
            band_kw = (None if kw is None else kw - other_kw for kw in (lease.grid_min_kw, lease.grid_max_kw))
            power_kw = _clip(_clip(power_kw, *band_kw), lease.battery_min_kw, lease.battery_max_kw)
        return _clip(power_kw * (abs(power_kw) > self.rated.min_kw - ROUNDING_KW), *self.range_kw(hours))

    def ramp_kw(self, target_kw: float, seconds: float, hours: float) -> tuple[float, float]:
        """Its mean and its last power over `seconds` on the way to a target, as far as `hours` allow."""
        rate = self._device.ramp_kw_per_second
        if rate is None:
            return target_kw, target_kw
        first_kw = _clip(self._power_kw, *self.range_kw(1 / 3600))
        last_kw = _clip(target_kw, first_kw - rate * seconds, first_kw + rate * seconds)
        ramping = abs(last_kw - first_kw) / (rate * seconds) if seconds else 0.0  # the fraction of the time
        return _clip(last_kw + ramping * (first_kw - last_kw) / 2, *self.range_kw(hours)), last_kw

    def seconds_to_taper(self, power_kw: float) -> float:
        """How long this power takes to bring it to the next level at which a rating changes."""
        rate = (self._storing_kw(power_kw) - self.rated.standby_kw) / self.rated.capacity_kwh / 3600
        taper = self.habits.charge_taper if power_kw > 0 else self.habits.discharge_taper
        ahead = [level - self.soc for level, _ in taper if abs(level - self.soc) > AT_LEVEL]
        if self.rated.charge_curve and power_kw > self.rated.charge_limit_kw(self.soc + CURVE_STEP):
            ahead.append(CURVE_STEP)
        return min((gap / rate for gap in ahead if gap * rate > 0), default=math.inf)

    def run(self, mean_kw: float, last_kw: float, hours: float) -> float:
        """Move on by `hours`, and give the mean standby loss in kW."""
        stored_kwh = _clip(self.stored_kwh + hours * self._storing_kw(mean_kw), 0.0, self.rated.capacity_kwh)
        standby_kwh = min(self.rated.standby_kw * hours, stored_kwh)
        self.stored_kwh, self._power_kw = stored_kwh - standby_kwh, last_kw
        return standby_kwh / hours

    def _storing_kw(self, power_kw: float) -> float:
        rated = self.rated
        return power_kw * rated.charge_efficiency if power_kw > 0 else power_kw / rated.discharge_efficiency


def _clip(value: float, lowest: float | None, highest: float | None) -> float:
    """None is no bound. Adding zero turns -0.0 into 0.0."""
    value = value if lowest is None else max(value, lowest)
    return (value if highest is None else min(value, highest)) + 0.0
