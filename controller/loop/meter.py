"""From readings to each slot's means, its cost, and the month's peak."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from controller.loop.decision import Decision
from controller.loop.outlooks import brought_forward, from_readings
from controller.loop.records import SlotRecord
from gridmodel.arrays import Floats
from gridmodel.conditions import Outlook, Snapshot, State, Step
from gridmodel.errors import InputError
from gridmodel.money import Flows, costs
from gridmodel.site import Site
from simulator.check import PlantModel

LOAD, RENEWABLE, BATTERY, GRID, SETPOINT = range(5)
KEYS = ("load_kw", "renewable_kw", "battery_kw", "grid_kw")
LEAST_SHARE = 0.25  # of the time watched: with less, a mean is unmeasured

Peaks = dict[tuple[int, str], float]  # by billing month and meter; "" is the substation


class SlotMeter:
    """Weights readings by time.

    Over the span between two readings, load and weather are as the first one showed. The battery and
    links answer the setpoint that was sent after it, so they are as the second one shows.
    """

    def __init__(self, site: Site, plant_model: PlantModel, peaks: Peaks) -> None:
        self._site, self._plant_model, self.peaks = site, plant_model, peaks
        self._meters = [""] if site.metered_at_substation else list(site.index)
        self._last: Snapshot | None = None
        self._idle_peak_kw: dict[int, Floats] = {}
        self._forecast: Floats = np.full((2, len(site.index)), np.nan)
        self._month = 0
        self._clear()

    @property
    def peak_kw(self) -> tuple[float, ...]:
        return tuple(self.peaks.get((self._month, meter), 0.0) for meter in self._meters)

    def begin(self, start: datetime, decision: Decision | None) -> None:
        """Start a slot, and note what the decision before it had forecast for it."""
        self._start = start
        self._month = int(self._site.billing_months(self._site.grid.window(start, 1))[0])
        self._forecast = np.full_like(self._forecast, np.nan)
        outlook = decision and decision.outlook
        if outlook and len(outlook.slots) > 1 and outlook.slots[1] == start:
            self._forecast = np.array([outlook.load_kw[:, 1], outlook.renewable_kw[:, 1]])

    def take_over(self, other: "SlotMeter") -> bool:
        """Keep the peaks of the meter before a reload, and its slot if that still fits. Say if it does."""
        self.peaks |= {key: max(kw, self.peaks.get(key, 0.0)) for key, kw in other.peaks.items()}
        shapes = [
            (s.grid, s.zone, list(s.index), len(s.links), s.meter_count) for s in (self._site, other._site)
        ]
        if shapes[0] == shapes[1]:
            own = {key: vars(self)[key] for key in ("_site", "_plant_model", "_meters", "peaks")}
            vars(self).update(vars(other) | own)
        return shapes[0] == shapes[1]

    def add(self, seen: Snapshot, decision: Decision | None, longest_seconds: float) -> None:
        """Count the span since the last readings, unless the clock jumped or the machine slept."""
        before, self._last = self._last, seen
        if before is None or not 0 < (seen.time - before.time).total_seconds() <= longest_seconds:
            return
        hours = (seen.time - before.time).total_seconds() / 3600
        first, then = self._powers(before), self._powers(seen)
        powers = np.vstack([then, np.full(len(self._site.index), np.nan)])
        powers[[LOAD, RENEWABLE]] = first[[LOAD, RENEWABLE]]
        for name in before.curtailed:
            powers[RENEWABLE, self._site.index[name]] = then[RENEWABLE, self._site.index[name]]
        if decision and decision.step:
            powers[RENEWABLE] = np.minimum(powers[RENEWABLE], decision.renewable_limit_kw)
            powers[SETPOINT] = np.where(decision.state.controllable, decision.step.battery_kw, np.nan)
            self._curtailed |= decision.step.curtail_kw > 1e-3
        moved_kw = np.nan_to_num(powers[:GRID] - then[:GRID])
        powers[GRID] += moved_kw[LOAD] - moved_kw[RENEWABLE]
        self._hours += hours
        self._kwh += hours * np.nan_to_num(powers)
        self._watched += hours * np.isfinite(powers)
        self._sent_kwh += hours * self._sent_kw(seen, decision)
        self._curtailed |= np.array([name in seen.curtailed for name in self._site.index])

    def finish(self, decision: Decision | None) -> SlotRecord:
        """The record of the slot so far. It also raises the month's peak."""
        site, hours, last = self._site, self._hours, self._last or Snapshot(self._start)
        known = self._watched > LEAST_SHARE * hours
        means = np.where(known, self._kwh / np.where(known, self._watched, 1.0), np.nan)
        decided = decision is not None and decision.seen.time >= self._start
        record = SlotRecord(
            self._start,
            hours,
            str(decision.rung) if decision and decided else "",
            *[math.nan] * 6,
            *means[:SETPOINT],
            np.array([getattr(last.readings.get(name), "soc", None) for name in site.index], dtype=float),
            means[SETPOINT],
            *self._forecast,
            self._curtailed,
        )
        if known[:SETPOINT].any():
            record = self._priced(record, decision if decided else None, replace(last, time=self._start))
        self._clear()
        return record

    def _priced(self, record: SlotRecord, decision: Decision | None, last: Snapshot) -> SlotRecord:
        """What no meter shows, such as the feeder's other loads, is taken from the forecast."""
        site = self._site
        expected = decision.outlook if decision else from_readings(site, last)
        if expected is None:
            return record
        outlook = brought_forward(site, expected, Snapshot(self._start), record.hours).part(slice(1))
        made_kw = np.where(np.isnan(record.renewable_kw), outlook.renewable_kw[:, 0], record.renewable_kw)
        available_kw = np.maximum(made_kw, outlook.renewable_kw[:, 0] * record.curtailed)
        load_kw = np.where(np.isnan(record.load_kw), outlook.load_kw[:, 0], record.load_kw)
        outlook = replace(outlook, load_kw=load_kw[:, None], renewable_kw=available_kw[:, None])
        step = Step(np.nan_to_num(record.battery_kw), available_kw - made_kw, self._sent_kwh / record.hours)
        done, idle = (
            self._plant_model.check(State.initial(site), outlook, s) for s in (step, Step.rest(site))
        )
        grid_kw = np.where(np.isnan(record.grid_kw), done.grid_kw, record.grid_kw)
        record = replace(
            record,
            grid_kw=np.where(np.isnan(record.load_kw), record.grid_kw, grid_kw),
            lowest_voltage_pu=float(done.voltage_pu.min()),
            highest_voltage_pu=float(done.voltage_pu.max()),
        )
        flows, idle_flows = (_shifted(v.flows, grid_kw - done.grid_kw) for v in (done, idle))
        peak_kw = np.array(self.peak_kw)
        idle_peak_kw = self._idle_peak_kw.get(self._month, peak_kw)
        reached_kw = np.maximum(peak_kw, self._slot_import_kw(record, flows))
        self.peaks |= {
            (self._month, meter): float(kw) for meter, kw in zip(self._meters, reached_kw, strict=True)
        }
        idle_reached_kw = np.maximum(idle_peak_kw, self._slot_import_kw(record, idle_flows, flows))
        self._idle_peak_kw = {self._month: idle_reached_kw}
        try:
            import_price, export_price, _ = site.prices(outlook.slots)
        except InputError:  # a price feed has not answered yet
            return record
        outlook = replace(outlook, import_price=import_price, export_price=export_price)
        return replace(
            record,
            import_price=float(import_price[0]),
            export_price=float(export_price[0]),
            cost=self._cost(outlook, flows, reached_kw - peak_kw),
            idle_cost=self._cost(outlook, idle_flows, idle_reached_kw - idle_peak_kw),
        )

    def _cost(self, outlook: Outlook, flows: Flows, raised_kw: Floats) -> float:
        bill = costs(self._site, outlook, flows, np.zeros(len(raised_kw)))
        return float(
            bill.total - bill.demand.sum() + self._site.tariff.demand_charge_per_kw * raised_kw.sum()
        )

    def _slot_import_kw(self, record: SlotRecord, flows: Flows, done: Flows | None = None) -> Floats:
        """(M,): only what was seen counts, for a peak that is set too high would end peak shaving."""
        site = self._site
        metered_kw = flows.metered_kw(site)[:, 0] * min(record.hours / site.grid.hours, 1.0)
        if not site.metered_at_substation:
            return np.where(np.isnan(record.grid_kw), 0.0, metered_kw)
        if site.feeder and (signal := site.feeder.settings.substation_kw):
            measured_kw = site.signals.known(signal, site.grid.window(self._start, 1))
            if np.isfinite(measured_kw).all():
                return measured_kw + flows.substation_kw - (done or flows).substation_kw
        return metered_kw * np.isfinite(record.grid_kw).all()

    def _powers(self, seen: Snapshot) -> Floats:
        readings = [seen.readings.get(name) for name in self._site.index]
        return np.array([[getattr(reading, key, None) for reading in readings] for key in KEYS], dtype=float)

    def _sent_kw(self, seen: Snapshot, decision: Decision | None) -> Floats:
        """As either end measures it; else as it was asked for."""
        sent_kw = decision.step.sent_kw if decision and decision.step else np.zeros_like(self._sent_kwh)
        measured = {link: kw for reading in seen.readings.values() for link, kw in reading.links.items()}
        return np.array(
            [measured.get(link.name, kw) for link, kw in zip(self._site.links, sent_kw, strict=True)]
        )

    def _clear(self) -> None:
        count = len(self._site.index)
        self._hours = 0.0
        self._kwh, self._watched = np.zeros((2, SETPOINT + 1, count))
        self._sent_kwh = np.zeros(len(self._site.links))
        self._curtailed = np.zeros(count, dtype=bool)


def _shifted(flows: Flows, unmetered_kw: Floats) -> Flows:
    """The flows with what the grid meters show beyond the sum of the parts."""
    return replace(
        flows,
        grid_kw=flows.grid_kw + unmetered_kw[:, None],
        substation_kw=flows.substation_kw + unmetered_kw.sum(),
    )
