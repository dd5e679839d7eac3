"""What a measured slot cost, what it would have cost at rest, and the months' peaks."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from controller.control.decision import Decision
from controller.control.metering.peaks import peak_keys
from controller.control.present import brought_forward, from_readings
from controller.control.records import Peaks, SlotRecord
from gridmodel.arrays import Floats
from gridmodel.costs import Flows, costs
from gridmodel.errors import InputError
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.check import PlantModel


class SlotBill:
    """What no meter shows, such as the feeder's other loads, is taken from the forecast."""

    def __init__(self, site: Site, plant_model: PlantModel, peaks: Peaks) -> None:
        self._site, self._plant_model, self.peaks = site, plant_model, peaks
        self._idle_peaks = dict(peaks)

    def peak_kw(self, time: datetime) -> tuple[float, ...]:
        """(M,): the highest slot import so far in the month that holds `time`."""
        return tuple(self.peaks.get(key, 0.0) for key in self._keys(time))

    def set_peak(self, key: tuple[int, str], kw: float) -> None:
        self.peaks[key] = self._idle_peaks[key] = kw

    def take_up(self, peaks: Peaks) -> None:
        for own in (self.peaks, self._idle_peaks):
            own |= {key: max(kw, own.get(key, 0.0)) for key, kw in peaks.items()}

    def priced(
        self, record: SlotRecord, sent_kw: Floats, decision: Decision | None, last: Snapshot
    ) -> SlotRecord:
        """The record with its costs and voltages. This raises the month's peak."""
        site = self._site
        if (expected := decision.forecast if decision else from_readings(site, last)) is None:
            return record
        forecast = brought_forward(site, expected, Snapshot(record.start), record.hours).part(slice(1))
        made_kw = _or(record.renewable_kw, forecast.renewable_kw[:, 0])
        available_kw = np.maximum(made_kw, forecast.renewable_kw[:, 0] * record.curtailed)
        load_kw = _or(record.load_kw, forecast.load_kw[:, 0])
        forecast = replace(forecast, load_kw=load_kw[:, None], renewable_kw=available_kw[:, None])
        steps = (
            Step.idle(site).with_kw(
                sent_kw, battery=np.nan_to_num(record.battery_kw), renewable=available_kw - made_kw
            ),
            Step.idle(site),
        )
        done, idle = (self._plant_model.check(State.initial(site), forecast, step) for step in steps)
        grid_kw = _or(record.grid_kw, done.grid_kw)
        record = replace(
            record,
            grid_kw=np.where(np.isnan(record.load_kw), record.grid_kw, grid_kw),
            lowest_voltage_pu=float(done.voltage_pu.min()),
            highest_voltage_pu=float(done.voltage_pu.max()),
        )
        flows, idle_flows = (_shifted(verdict.flows, grid_kw - done.grid_kw) for verdict in (done, idle))
        raised_kw = self._raise(self.peaks, record, self._import_kw(record, flows, flows))
        idle_raised_kw = self._raise(self._idle_peaks, record, self._import_kw(record, idle_flows, flows))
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

    def _keys(self, time: datetime) -> list[tuple[int, str]]:
        return list(peak_keys(self._site, time).values())

    def _raise(self, peaks: Peaks, record: SlotRecord, import_kw: Floats) -> float:
        """Raise each meter's peak to its import, and return the sum of the rises."""
        raised_kw = 0.0
        for key, kw in zip(self._keys(record.start), import_kw.tolist(), strict=True):
            if kw > peaks.get(key, 0.0):
                raised_kw += kw - peaks.get(key, 0.0)
                peaks[key] = kw
        return raised_kw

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

    def _cost(self, forecast: Forecast, flows: Flows, raised_kw: float) -> float:
        bill = costs(self._site, forecast, flows, np.zeros(self._site.meter_count))
        return bill.total - float(bill.demand.sum()) + self._site.tariff.demand_charge_per_kw * raised_kw


def _or(measured: Floats, otherwise: Floats) -> Floats:
    return np.where(np.isnan(measured), otherwise, measured)


def _shifted(flows: Flows, unmetered_kw: Floats) -> Flows:
    """The flows with what the grid meters show beyond the sum of the parts."""
    return replace(
        flows,
        grid_kw=flows.grid_kw + unmetered_kw[:, None],
        substation_kw=flows.substation_kw + unmetered_kw.sum(),
    )
