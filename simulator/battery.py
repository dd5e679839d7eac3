"""One simulated battery and its inverter: what it is asked for, what it can do, and what it then holds."""

import math

from gridmodel.messages import Setpoint
from gridmodel.settings.equipment import Battery
from simulator.scenario import TrueBattery, TrueDevice

AT_LEVEL = 1e-6  # of SoC: a battery this near a taper's level has reached it
AT_END = 1e-3  # and this near its end, it reports that it is full or empty


class SimulatedBattery:
    """Powers are on the AC side, and > 0 charges."""

    def __init__(self, rated: Battery, habits: TrueBattery, device: TrueDevice) -> None:
        self.rated, self.habits, self._device = rated, habits, device
        self.stored_kwh = rated.capacity_kwh * rated.initial_soc
        self.derating = 1.0  # the fraction of its ratings that a fault leaves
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
            self.derating * charging * self.rated.max_charge_kw,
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
        return _clip(power_kw, *self.range_kw(hours))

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
        rate = (self._storing_kw(power_kw) - self.habits.standby_kw) / self.rated.capacity_kwh / 3600
        taper = self.habits.charge_taper if power_kw > 0 else self.habits.discharge_taper
        ahead = [level - self.soc for level, _ in taper if abs(level - self.soc) > AT_LEVEL]
        return min((gap / rate for gap in ahead if gap * rate > 0), default=math.inf)

    def run(self, mean_kw: float, last_kw: float, hours: float) -> float:
        """Move on by `hours`, and give the mean standby loss in kW."""
        stored_kwh = _clip(self.stored_kwh + hours * self._storing_kw(mean_kw), 0.0, self.rated.capacity_kwh)
        standby_kwh = min(self.habits.standby_kw * hours, stored_kwh)
        self.stored_kwh, self._power_kw = stored_kwh - standby_kwh, last_kw
        return standby_kwh / hours

    def _storing_kw(self, power_kw: float) -> float:
        rated = self.rated
        return power_kw * rated.charge_efficiency if power_kw > 0 else power_kw / rated.discharge_efficiency


def _clip(value: float, lowest: float | None, highest: float | None) -> float:
    """None is no bound. Adding zero turns -0.0 into 0.0."""
    value = value if lowest is None else max(value, lowest)
    return (value if highest is None else min(value, highest)) + 0.0
