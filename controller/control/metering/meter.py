"""From readings to each slot's means."""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from controller.control.decision import Decision
from controller.control.metering.assets import AssetSums
from controller.control.metering.bill import SlotBill
from controller.control.records import SlotRecord
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Snapshot
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.gate import NEGLIGIBLE_KW

LOAD, RENEWABLE, BATTERY, GRID, SETPOINT, SOC = range(6)
KEYS = ("load_kw", "renewable_kw", "battery_kw", "grid_kw", "", "soc")
MIN_FRACTION = 0.25  # of the time watched: with less, a mean is unmeasured
LONG_HOURS = 1 / 120  # only a simulated clock gives spans this long


@dataclass
class Sums:
    """A slot so far."""

    start: datetime
    forecast_kw: Floats  # (2, N) load and renewables
    kwh: Floats  # (5, N)
    measured_hours: Floats  # (5, N)
    sent_kwh: Floats  # (L,)
    curtailed: Flags  # (N,)
    first: Snapshot
    last: Snapshot
    assets: AssetSums
    hours: float = 0.0
    values: Floats | None = None  # of `last`, if they have been worked out
    kvarh: Floats | None = None  # (N,) of the inverters, once any has reported some

    def means(self) -> Floats:
        """(5, N), with NaN for what went unmeasured."""
        known = self.measured_hours > MIN_FRACTION * self.hours
        return np.where(known, self.kwh / np.where(known, self.measured_hours, 1.0), np.nan)

    def with_import(self, site: Site, seen: Snapshot) -> Snapshot:
        """`seen` with the slot's mean import so far."""
        means = self.means()
        parts_kw = means[LOAD] - np.nan_to_num(means[RENEWABLE]) + np.nan_to_num(means[BATTERY])
        parts_kw += site.assets.at_meters(self.assets.commanded_kw())
        grid_kw = np.where(np.isnan(means[GRID]), parts_kw, means[GRID])
        return replace(seen, slot_grid_kw=tuple(grid_kw.tolist()), slot_hours=self.hours)


class SlotMeter:
    """Weights readings by time.

    Over the span between two readings, load and weather are as the first one showed. The battery and
    links answer the setpoint that was sent after it, so they are as the second one shows.
    """

    def __init__(self, site: Site, bill: SlotBill | None) -> None:
        self._site, self.bill = site, bill

    def begin(self, seen: Snapshot, decision: Decision | None) -> Sums:
        """Start a slot, and note what the decision before it had forecast for it."""
        site, count = self._site, len(self._site.index)
        start, forecast = site.time_grid.floor(seen.time), decision and decision.forecast
        forecast_kw = np.full((2, count), np.nan)
        if forecast and len(forecast.slots) > 1 and forecast.slots[1] == start:
            forecast_kw = np.array([forecast.load_kw[:, 1], forecast.renewable_kw[:, 1]])
        kwh, hours = np.zeros((2, SOC, count))
        sent_kwh, curtailed = np.zeros(len(site.links)), np.zeros(count, bool)
        return Sums(start, forecast_kw, kwh, hours, sent_kwh, curtailed, seen, seen, AssetSums(site))

    def add(self, sums: Sums, seen: Snapshot, decision: Decision | None) -> None:
        """Count the span since the last readings."""
        before, hours = sums.last, (seen.time - sums.last.time).total_seconds() / 3600
        first, then = self._values(before) if sums.values is None else sums.values, self._values(seen)
        sums.last, sums.values = seen, then
        held = np.array([name in before.curtailed for name in self._site.index])
        powers = then[:SOC].copy()
        powers[LOAD], powers[RENEWABLE] = first[LOAD], np.where(held, then[RENEWABLE], first[RENEWABLE])
        if hours > LONG_HOURS:
            powers[BATTERY] = self._battery_kw(first, then, hours, decision)
        if decision and decision.step:
            powers[RENEWABLE] = np.minimum(powers[RENEWABLE], decision.renewable_limit_kw)
            powers[SETPOINT] = np.where(decision.state.controllable, decision.step.battery_kw, np.nan)
            held |= decision.step.curtail_kw > NEGLIGIBLE_KW
        moved_kw = powers[:GRID] - then[:GRID]
        moved_kw[np.isnan(moved_kw)] = 0.0
        powers[GRID] += moved_kw[LOAD] - moved_kw[RENEWABLE] + moved_kw[BATTERY]
        powers[GRID, before.islands(self._site)] = 0.0
        sums.hours += hours
        measured = np.isfinite(powers)
        sums.kwh += hours * np.where(measured, powers, 0.0)
        sums.measured_hours += hours * measured
        if self._site.links:
            sums.sent_kwh += hours * self._sent_kw(seen, decision)
        if any(reading.reactive_kvar for reading in seen.readings.values()):
            kvarh = hours * seen.reactive_kvar(self._site)
            sums.kvarh = kvarh if sums.kvarh is None else sums.kvarh + kvarh
        sums.curtailed |= held
        sums.assets.add(seen, hours)

    def finish(self, sums: Sums, decision: Decision | None) -> SlotRecord:
        """The record of the slot so far. With a bill, it is priced, which raises the month's peak."""
        means = sums.means()
        decision = decision if decision and decision.seen.time >= sums.start else None
        record = SlotRecord(
            start=sums.start,
            hours=sums.hours,
            rung=str(decision.rung) if decision else "",
            import_price=math.nan,
            export_price=math.nan,
            cost=math.nan,
            idle_cost=math.nan,
            lowest_voltage_pu=math.nan,
            highest_voltage_pu=math.nan,
            load_kw=means[LOAD],
            renewable_kw=means[RENEWABLE],
            battery_kw=means[BATTERY],
            grid_kw=means[GRID],
            soc=(self._values(sums.last) if sums.values is None else sums.values)[SOC],
            setpoint_kw=means[SETPOINT],
            forecast_load_kw=sums.forecast_kw[LOAD],
            forecast_renewable_kw=sums.forecast_kw[RENEWABLE],
            curtailed=sums.curtailed,
            assets=sums.assets.channels(),
        )
        if self.bill is None or np.isnan(means[:SETPOINT]).all():
            return record
        kvar = None if sums.kvarh is None else sums.kvarh / sums.hours
        others = Step(self._site.assets.rows, sums.assets.commanded_kw(), sums.sent_kwh / sums.hours, kvar)
        return self.bill.priced(record, others, decision, sums.first, replace(sums.last, time=sums.start))

    def _values(self, seen: Snapshot) -> Floats:
        readings = [seen.readings.get(name) for name in self._site.index]
        return np.array([[getattr(reading, key, None) for reading in readings] for key in KEYS], dtype=float)

    def _battery_kw(self, first: Floats, then: Floats, hours: float, decision: Decision | None) -> Floats:
        """A battery that is filling or emptying reads less than it did, so its SoC must tell."""
        cells, gain = self._site.batteries, then[SOC] - first[SOC]
        factor = np.where(gain > 0, 1 / cells.charge_efficiency, cells.discharge_efficiency)
        counted_kw, read_kw = gain * cells.capacity_kwh * factor / hours, then[BATTERY]
        asked_kw = decision.step.battery_kw if decision and decision.step else read_kw
        between_kw = np.minimum(
            np.maximum(counted_kw, np.minimum(read_kw, asked_kw)), np.maximum(read_kw, asked_kw)
        )
        stopped = (np.abs(then[SOC] - 0.5) > 0.499) & ~(np.abs(read_kw) > NEGLIGIBLE_KW)
        battery_kw: Floats = np.where(np.isnan(gain), read_kw, np.where(stopped, counted_kw, between_kw))
        return battery_kw

    def _sent_kw(self, seen: Snapshot, decision: Decision | None) -> Floats:
        """As either end measures it; else as it was asked for."""
        links = self._site.links
        asked_kw = decision.step.sent_kw if decision and decision.step else np.zeros(len(links))
        measured = {link: kw for reading in seen.readings.values() for link, kw in reading.links.items()}
        return np.array([measured.get(link.name, kw) for link, kw in zip(links, asked_kw, strict=True)])
