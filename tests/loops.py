"""The daemon's control against the plant with no broker, for tests that judge by the meter."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from controller.studies.closed_loop import ClosedLoop
from gridmodel import load_site
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.sites import START, battery, write_site

FLAT = {"import_price": 0.35, "export_price": 0.05}


def house_site(folder, columns=None, history_days=0, step_minutes=15, slot_minutes=15, cells=None, **changes):
    """One house from `START`. `columns` begin `history_days` earlier, and a key of theirs names itself."""
    tables = {key: changes.pop(key) for key in ("tariff", "forecast", "control") if key in changes}
    microgrid = {"name": "house", "load_kw": 1, "battery": battery(**cells or {})} | changes
    microgrid |= {key: key for key in ("load_kw", "pv_kw") if key in (columns or {})}
    tables = {"tariff": FLAT, "microgrid": [microgrid]} | tables
    tables["control"] = {"slot_minutes": slot_minutes, "horizon_hours": 24} | tables.get("control", {})
    if columns:
        tables["series"] = {"file": "series.csv", "start": START}
        first, step = START - timedelta(days=history_days), timedelta(minutes=step_minutes)
        rows = enumerate(zip(*columns.values(), strict=True))
        lines = [",".join([(first + k * step).isoformat(), *(f"{v:.4f}" for v in row)]) for k, row in rows]
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "series.csv").write_text("\n".join([",".join(["time", *columns]), *lines]) + "\n")
    return load_site(write_site(folder, **tables))


def loop_for(site, *faults, forecast="learned", seconds=None, start=START, habits=None, device=None):
    """`habits` and `device` are the scenario's tables for every battery and every device."""
    scenario = Scenario(
        format=1,
        fault=faults,
        battery={m.name: habits for m in site.microgrids if habits and m.battery},
        device=dict.fromkeys(site.index, device) if device else {},
    )
    return ClosedLoop(site, Plant(site, start, scenario), forecast, seconds)


@dataclass
class Trace:
    """The first microgrid in each step, as the plant saw it."""

    outcomes: list
    protections: list
    leases: list

    def _mean(self, of):
        return np.array([of(o)[0] @ o.hours / o.hours.sum() for o in self.outcomes])

    @property
    def grid_kw(self):
        return self._mean(lambda o: o.flows.grid_kw)

    @property
    def battery_kw(self):
        return self._mean(lambda o: o.flows.battery_kw)

    @property
    def stored_kwh(self):
        return np.array([o.stored_kwh[0, -1] for o in self.outcomes])

    @property
    def whole(self):
        return Outcome.joined(self.outcomes)

    @property
    def bought_kwh(self):
        return self.whole.flows.grid_kw[0].clip(0) @ self.whole.hours

    @property
    def sold_kwh(self):
        return -self.whole.flows.grid_kw[0].clip(max=0) @ self.whole.hours


def run(loop, minutes):
    end, name = loop.plant.time + timedelta(minutes=minutes), loop.plant.simulated[0]
    trace = Trace([], [], [])
    while loop.plant.time < end:
        trace.outcomes.append(loop.step())
        trace.protections.append(loop.protections(name))
        trace.leases.append(loop.observer.book.leases.get(name))
    return trace


def sun(days, per_day=96, peak_kw=4.0):
    """A clear sky from 6:00 to 18:00."""
    hour = (np.arange(days * per_day) % per_day + 0.5) * 24 / per_day
    return peak_kw * np.sin(np.pi * (hour - 6) / 12).clip(0)


def reversals(battery_kw, least_kw=0.01):
    signs = np.sign(battery_kw[np.abs(battery_kw) > least_kw])
    return int((np.diff(signs) != 0).sum())
