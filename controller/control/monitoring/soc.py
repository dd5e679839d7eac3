"""A battery's SoC reading, weighed against the energy that has gone in and out."""

import math
from dataclasses import replace
from datetime import datetime, timedelta

from controller.control.protection import Protection
from gridmodel.assets.battery import Battery
from gridmodel.messages import Setpoint, Telemetry

STUCK_FRACTION = 0.1  # of capacity: more than a coarse reading or a flat voltage curve hides
STUCK_HOURS = 5 / 60
FLICKER_SOC = 0.002
STANDBY_FRACTION = 0.03  # of the rating: so little may go to the inverter, and never reach the cells
COUNTED_CYCLE = 2.0  # capacities of throughput, after which a count alone is no longer to be trusted
PROBE_AFTER = timedelta(hours=1)
DRIFT_SOC, DRIFT_PER_THROUGHPUT = 0.1, 0.15  # the gap that rounding, and wrong efficiencies, can explain
DRIFT_MEMORY_HOURS = 24.0
FULL_SOC = 0.995
OUTSIDE_SOC, RECOVERED_SOC = 0.003, 0.05


class SocMonitor:
    def __init__(self, battery: Battery, longest_gap: timedelta) -> None:
        self._battery, self._longest_gap = battery, longest_gap
        self.at_floor = self.at_ceiling = False  # it left its band, and has not come back far enough to cycle
        self.protections: dict[Protection, str] = {}
        self._last: Telemetry | None = None
        self._stood_at = math.nan  # the SoC that has been read since it last moved
        self._gain = self._throughput = 0.0  # since then, as fractions of capacity
        self._sure_gain = self._hours = 0.0  # the part of that which no wrong meter explains, and its time
        self._is_stuck = False
        self._probe_at: datetime | None = None
        self._gap = self._slack = 0.0  # the count less the reading, and how much of that is to be expected

    def corrected(self, reading: Telemetry, lease: Setpoint | None) -> Telemetry:
        """The reading with the SoC and the limits to go by."""
        last, self._last = self._last, reading
        if reading.soc is None:
            self._last, self.protections = None, {Protection.NO_SOC: "it reports no usable state of charge"}
            return reading
        self.protections = {}
        if last and last.soc is not None and timedelta() <= reading.time - last.time <= self._longest_gap:
            self._count(last, reading, lease, reading.soc - last.soc)
        if max(reading.soc, self._stood_at) >= FULL_SOC:  # a BMS sets itself right there, often by a jump
            self._gap = 0.0
        if not abs(reading.soc - self._stood_at) <= FLICKER_SOC:
            if self._is_stuck:
                self._gap = 0.0
            self._stood_at, self._is_stuck, self._probe_at = reading.soc, False, None
            self._gain = self._throughput = self._sure_gain = self._hours = 0.0
        self._is_stuck |= abs(self._sure_gain) > STUCK_FRACTION and self._hours >= STUCK_HOURS
        if self._is_stuck:
            return self._by_count(reading)
        if abs(self._gap) <= DRIFT_SOC + self._slack:
            self._latch(reading, reading.soc, reading.soc)
            return reading
        return self._with_drift(reading, reading.soc)

    def _count(self, before: Telemetry, after: Telemetry, lease: Setpoint | None, moved_soc: float) -> None:
        """Only power on which two readings and the lease agree counts, so a bad meter accuses no SoC."""
        battery, hours = self._battery, (after.time - before.time) / timedelta(hours=1)
        rating_kw = max(battery.max_charge_kw, battery.max_discharge_kw)
        powers_kw = [before.battery_kw or 0.0, after.battery_kw or 0.0]
        if lease and not (lease.battery_released or after.tracks_band):
            powers_kw.append(lease.battery_kw)
        sure_kw = max(min(powers_kw), 0.0) + min(max(powers_kw), 0.0)

        def gain(ac_kw: float) -> float:
            stored_kw = min(ac_kw * battery.charge_efficiency, ac_kw / battery.discharge_efficiency)
            return stored_kw * hours / battery.capacity_kwh

        if abs(sure_kw) > STANDBY_FRACTION * rating_kw:
            self._sure_gain, self._hours = self._sure_gain + gain(sure_kw), self._hours + hours
        self._gain += gain(powers_kw[1])
        self._throughput += abs(gain(powers_kw[1]))
        # The true power lay somewhere among those that were read and asked for.
        counted = min(max(moved_soc, gain(min(powers_kw))), gain(max(powers_kw)))
        kept = math.exp(-hours / DRIFT_MEMORY_HOURS)
        standby = battery.standby_kw * hours / battery.capacity_kwh * bool(after.soc)
        self._gap = kept * self._gap + counted - standby - moved_soc
        self._slack = kept * self._slack + DRIFT_PER_THROUGHPUT * abs(counted)

    def _by_count(self, reading: Telemetry) -> Telemetry:
        """Going on by the count is the probe that lets a reading come unstuck."""
        stood = f"soc has stood at {self._stood_at:g} while the battery ran"
        if self._probe_at is None and self._throughput > COUNTED_CYCLE:
            self._probe_at = reading.time + PROBE_AFTER
        if self._probe_at and timedelta() < self._probe_at - reading.time <= PROBE_AFTER:
            self.protections[Protection.SOC_LOST] = f"{stood} for a whole cycle"
        else:
            if self._probe_at:
                self._probe_at, self._throughput = None, COUNTED_CYCLE - 2 * STUCK_FRACTION
            self.protections[Protection.SOC_STUCK] = stood
        self._gain = min(max(self._gain, -self._stood_at), 1 - self._stood_at)
        self.at_floor = self.at_ceiling = False
        return replace(reading, soc=self._stood_at + self._gain)

    def _with_drift(self, reading: Telemetry, soc: float) -> Telemetry:
        """Nobody can tell which is right, so the battery stops at the band by either."""
        battery, counted = self._battery, soc + self._gap
        self._latch(reading, min(soc, counted) - 2 * OUTSIDE_SOC, max(soc, counted) + 2 * OUTSIDE_SOC)
        self.protections[Protection.SOC_DRIFT] = (
            f"soc is {soc:.2f}, but the counted energy makes it {counted:.2f}; check capacity_kwh and the BMS"
        )
        if counted <= battery.min_soc:
            return replace(reading, max_discharge_kw=0.0)
        return replace(reading, max_charge_kw=0.0) if counted >= battery.max_soc else reading

    def _latch(self, reading: Telemetry, lowest: float, highest: float) -> None:
        """Hysteresis, for a reading that jumps across the band's edge would turn the battery at each slot."""
        battery = self._battery
        floor = max(battery.min_soc, battery.reserve_soc, reading.min_soc or 0.0)
        recovered = min(RECOVERED_SOC, (battery.max_soc - floor) / 2)
        self.at_floor = lowest < (floor + recovered if self.at_floor else floor - OUTSIDE_SOC)
        ceiling = battery.max_soc - recovered if self.at_ceiling else battery.max_soc + OUTSIDE_SOC
        self.at_ceiling = highest > ceiling
