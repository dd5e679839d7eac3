"""What a measured slot cost, and what it would have cost with all assets and links idle."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from controller.control.decision import Decision
from controller.control.metering.peaks import MonthlyPeaks, peak_keys
from controller.control.present import brought_forward, from_readings
from controller.control.records import Peaks, SlotRecord
from gridmodel.arrays import Flags, Floats
from gridmodel.costs import Flows, costs
from gridmodel.errors import InputError
from gridmodel.mpc import AssetState, Forecast, Snapshot, State
from gridmodel.schedule import Schedule, Step
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.islands import load_following


class SlotBill:
    """What no meter shows, such as the feeder's other loads, is taken from the forecast."""

    def __init__(self, site: Site, plant_model: PlantModel, peaks: Peaks) -> None:
        self._site, self._plant_model = site, plant_model
        keys = lru_cache(maxsize=1)(partial(peak_keys, site))
        self.peaks, self._idle_peaks = MonthlyPeaks(keys, peaks), MonthlyPeaks(keys, peaks)

    def set_peak(self, key: tuple[int, str], kw: float) -> None:
        self.peaks.kw[key] = self._idle_peaks.kw[key] = kw

    def take_up(self, peaks: Peaks) -> None:
        self.peaks.raise_to(peaks)
        self._idle_peaks.raise_to(peaks)

    def priced(
        self, record: SlotRecord, others: Step, decision: Decision | None, first: Snapshot, last: Snapshot
    ) -> SlotRecord:
        """The record with its costs and voltages. This raises the month's peak.

        `others` holds the mean powers of the links and the scheduled assets, and the mean reactive power.
        `first` and `last` are the readings at the slot's two ends.
        """
        site = self._site
        if (expected := decision.forecast if decision else from_readings(site, last)) is None:
            return record
        forecast = brought_forward(site, expected, Snapshot(record.start), record.hours).part(slice(1))
        made_kw = _or(record.renewable_kw, forecast.renewable_kw[:, 0])
        available_kw = np.maximum(made_kw, forecast.renewable_kw[:, 0] * record.curtailed)
        load_kw = _or(record.load_kw, forecast.load_kw[:, 0])
        forecast = replace(forecast, load_kw=load_kw[:, None], renewable_kw=available_kw[:, None])
        step = others.with_kw(
            battery=site.shared_among_batteries(np.nan_to_num(record.battery_kw)),
            renewable=available_kw - made_kw,
        )
        state = State.initial(site)
        if gensets := site.assets.get("genset"):  # one that already ran has no start to pay for
            state = replace(state, assets={**state.assets, "genset": AssetState.of(site, gensets, first)})
        done, idle = (self._plant_model.check(state, forecast, s) for s in (step, Step.idle(site)))
        grid_kw = _or(record.grid_kw, done.grid_kw)
        record = replace(
            record,
            grid_kw=np.where(np.isnan(record.load_kw), record.grid_kw, grid_kw),
            lowest_voltage_pu=float(done.voltage_pu.min()),
            highest_voltage_pu=float(done.voltage_pu.max()),
        )
        flows, idle_flows = (_shifted(verdict.flows, grid_kw - done.grid_kw) for verdict in (done, idle))
        idle_flows = _shifted(idle_flows, site.assets.consumed_kw(step.asset_kw) * ~site.off_grid)
        if (islands := first.islands(site) & last.islands(site)).any():
            idle_flows = _as_islands(site, islands, idle_flows, idle.grid_kw, record.hours)
        applies = site.demand.applies(forecast.slots)
        raised_kw, idle_raised_kw = (
            peaks.add_slot(record.start, (applies * self._import_kw(record, own, flows)).ravel())
            for peaks, own in ((self.peaks, flows), (self._idle_peaks, idle_flows))
        )
        try:
            import_price, export_price, _ = site.prices(forecast.slots)
        except InputError:  # a price feed has not answered yet
            return record
        forecast = replace(forecast, import_price=import_price, export_price=export_price)
        return replace(
            record,
            import_price=float(import_price[0]),
            export_price=float(export_price[0]),
            cost=self._cost(forecast, flows, raised_kw),
            idle_cost=self._cost(forecast, idle_flows, idle_raised_kw),
        )

    def _import_kw(self, record: SlotRecord, flows: Flows, done: Flows) -> Floats:
        """(M,): only what was seen counts, for a peak that is set too high would end peak shaving."""
        site = self._site
        metered_kw = flows.metered_kw(site)[:, 0] * min(record.hours / site.time_grid.hours, 1.0)
        if not site.metered_at_substation:
            return np.where(np.isnan(record.grid_kw), 0.0, metered_kw)
        if site.feeder and (signal := site.feeder.settings.substation_kw):
            measured_kw = site.signals.known(signal, site.time_grid.window(record.start, 1))
            if np.isfinite(measured_kw).all():
                return measured_kw + flows.substation_kw - done.substation_kw
        return metered_kw * np.isfinite(record.grid_kw).all()

    def _cost(self, forecast: Forecast, flows: Flows, raised_kw: Floats) -> float:
        demand, bill = self._site.demand, costs(self._site, forecast, flows, np.zeros(self._site.peak_count))
        return bill.total - float(bill.demand.sum() - demand.rates @ demand.by_charge(raised_kw).sum(axis=1))


def _or(measured: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(measured), otherwise, measured)


def _as_islands(site: Site, islands: Flags, idle: Flows, short_kw: Floats, hours: float) -> Flows:
    """With no grid, gensets follow the load, as in the plant's idle bill."""
    nothing = Step.idle(site)
    schedule = Schedule(nothing.rows, nothing.asset_kw[:, None], nothing.sent_kw[:, None])
    priced = islands & np.array([microgrid.can_shed for microgrid in site.microgrids])
    cost, _ = load_following(site, priced, short_kw[:, None], schedule)
    idle = _shifted(idle, -idle.grid_kw[:, 0] * islands)
    return replace(idle, running_cost=idle.running_cost + hours * cost)


def _shifted(flows: Flows, unmetered_kw: Floats) -> Flows:
    """The flows with what the grid meters show beyond the sum of the parts."""
    return replace(
        flows,
        grid_kw=flows.grid_kw + unmetered_kw[:, None],
        substation_kw=flows.substation_kw + unmetered_kw.sum(),
    )
