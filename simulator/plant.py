"""The simulated site: devices that hold leases, and the physics that follows from them. No I/O."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from gridmodel.arrays import Floats, Phasors
from gridmodel.assets.base import Asset
from gridmodel.feeder import PHASES
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.schedule import Schedule, Step
from gridmodel.site import Site
from simulator.accounts import Accounts, Operation, connected
from simulator.assets.base import Setting, Simulation
from simulator.assets.battery import SimulatedBatteries
from simulator.equipment import Equipment, OperatingPoint
from simulator.faults import Faults
from simulator.fuses import Fuses
from simulator.inputs import Inputs, Surroundings
from simulator.leases import Leases
from simulator.limits import TOLERANCE
from simulator.outcome import Outcome
from simulator.phases import phase_readings, reads_phases
from simulator.physics import Physics
from simulator.powerflow import FeederState
from simulator.scenario import Outage, Scenario, require_known
from simulator.sensors import Reporter
from simulator.violations import Violation

INSTANT_HOURS = 1e-6


class Plant:
    """Every microgrid but the `real` ones. With no lease a device is in its own mode: by default, idle."""

    def __init__(
        self, site: Site, start: datetime, scenario: Scenario | None = None, real: Collection[str] = ()
    ) -> None:
        for name in real:
            require_known("--real", "microgrid", name, site.index)
        self.site = scenario.truth(site) if scenario else site
        self.scenario = scenario = scenario or Scenario(format=1)
        self.time = start
        self.simulated = tuple(name for name in site.index if name not in real)
        self.faults = Faults(scenario.fault, start)
        self._inputs, self._physics = Inputs(self.site, start), Physics(self.site)
        self.step = self._inputs.step  # of the data: loads and generation are steady within one
        self._equipment = Equipment(
            self._physics, Setting(scenario, self.faults, self.simulated, lambda: self.time)
        )
        batteries = self._equipment.assets["battery"]
        assert isinstance(batteries, SimulatedBatteries)
        self._batteries = batteries.each
        self._assets: dict[str, list[tuple[Simulation, int, Asset]]] = {name: [] for name in self.simulated}
        for simulation in self._equipment.assets.values():
            for k, (name, asset) in simulation.members.items():
                self._assets[name].append((simulation, k, asset))
        self._accounts = Accounts(self._physics)
        devices = {name: device for name, device in scenario.device.items() if name in self.simulated}
        self._leases = Leases(site, devices)
        self._tracking = {name for name, device in devices.items() if device.tracks_band}
        self._reporters = {name: Reporter(d, start) for name, d in devices.items() if Reporter.is_needed(d)}
        self._links = {
            name: {k.name: site.links.index(k) for k in site.links_of(name)} for name in site.index
        }
        self._phased = {name for name in self.simulated if reads_phases(site, site.index[name])}
        self._phased -= {name for name, device in devices.items() if not device.reads_phases}
        self._fuses = Fuses(self.site)
        self._load_shares = self._fuses.meter_shares.copy()
        for name, device in devices.items():
            if device.load_by_phase and not site.microgrids[site.index[name]].phase:
                self._load_shares[:, site.index[name]] = np.divide(
                    device.load_by_phase, sum(device.load_by_phase)
                )
        uneven = {n for _, _, n, _ in self._fuses.phased} | {
            site.index[n] for n, d in devices.items() if d.load_by_phase
        }
        self._uneven = sorted(
            uneven.intersection(self._fuses.rows)
        )  # elsewhere the total stands for each phase
        self._fused = any(microgrid.max_amps for microgrid in site.microgrids)  # amperes need the voltage
        self._measured: dict[str, tuple[datetime, Telemetry]] = {}  # with the time when it goes stale

    @property
    def stored_kwh(self) -> Floats:
        """(K,): the true energy in each battery. That of a real microgrid stays at its initial value."""
        stored_kwh = self.site.each_battery.capacity_kwh * self.site.each_battery.initial_soc
        for k, battery in self._batteries.items():
            stored_kwh[k] = battery.stored_kwh
        return stored_kwh

    @stored_kwh.setter
    def stored_kwh(self, stored_kwh: Floats) -> None:
        for k, battery in self._batteries.items():
            battery.stored_kwh = float(stored_kwh[k])

    @property
    def peak_kw(self) -> tuple[float, ...]:
        """This month's highest slot import at each meter, kept where there is a demand charge."""
        return tuple(self._accounts.bill.peak_kw.tolist())

    def apply(self, name: str, setpoint: Setpoint) -> Ack:
        """Give a microgrid a lease. A power that its equipment cannot reach saturates."""
        return self._leases.offer(name, setpoint, self.time)

    def release(self, name: str) -> None:
        """End a microgrid's lease now."""
        self._leases.end(name, self.time)

    def lease(self, name: str) -> Setpoint | None:
        return self._leases.held.get(name)

    def measure(self, name: str, reading: Telemetry) -> None:
        """Take a real microgrid's power into the power flow, for the length of a lease."""
        self._measured[name] = self.time + timedelta(seconds=self.site.control.lease_seconds), reading

    def telemetry(self, voltages: bool = True) -> dict[str, Telemetry]:
        """Each simulated microgrid's latest report. Voltages cost a power flow."""
        readings = self._readings(self.simulated, voltages)
        for name, reporter in self._reporters.items():
            readings[name] = reporter.report(readings[name])
        return readings

    def advance(self, until: datetime) -> Outcome:
        """Run on to a later time."""
        if until <= self.time:
            raise ValueError(f"the plant is at {self.time}, and cannot advance to {until}")
        sampled = [moment for reporter in self._reporters.values() for moment in reporter.moments(until)]
        pieces = []
        while self.time < until:
            if self._reporters:
                for name, reading in self._readings(self._reporters, voltages=True).items():
                    self._reporters[name].record(reading)
            end = min(until, self._inputs.step_end(self.time), *(t for t in sampled if t > self.time))
            if self.site.limits.varies:
                end = min(end, self.site.limits.next_change(self.time) or end)
            pieces.append(self._run_steadily(self.faults.steady_until(self._leases.steady_until(end))))
            self.time = now = pieces[-1].end
            self.faults.move_to(now)
            self._leases.move_to(now)
            self._measured = {name: held for name, held in self._measured.items() if held[0] > now}
        return Outcome.joined(pieces)

    def _operating_point(self, seconds: float) -> OperatingPoint:
        stated = self._inputs.at(self.time, seconds / 3600 or INSTANT_HOURS)
        measured = {name: reading for name, (_, reading) in self._measured.items()}
        pv_kw = self._inputs.pv_kw(self.time)
        return self._equipment.operating_point(stated, pv_kw, self._leases.acting, measured, seconds)

    def _run_steadily(self, end: datetime) -> Outcome:
        """One piece: until `end`, or until an asset's limits change with its state."""
        assets, seconds = self._equipment.assets.items(), (end - self.time).total_seconds()
        point = self._operating_point(seconds)
        if (sooner := max(min(s.steady_seconds(point.step[kind]) for kind, s in assets), 0.001)) < seconds:
            end = self.time + timedelta(seconds=sooner)
            point = self._operating_point(sooner)
        around, step, reach = point.around, point.step, self._equipment.reach(point)
        cost = sum(s.model.cost(s.values, step[kind], around) for kind, s in assets)
        standby_kw = sum(simulation.run(step[kind], around) for kind, simulation in assets)
        operation = Operation(
            start=self.time,
            end=end,
            around=Surroundings(
                around.hours, around.load_kw[None], around.renewable_kw[None], around.shapes[None]
            ),
            schedule=Schedule(**vars(step)).map(lambda values: values[:, None]),
            grid_kw=point.grid_kw[None],
            stored_kwh=self.stored_kwh[None],
            reach=lambda _: reach,
            running_cost=np.array([cost]),
            standby_kw=standby_kw,
            on_grid=point.on_grid,
            unserved_kw=point.unserved_kw,
        )
        outcome = self._accounts.outcome(operation, self._inputs.prices(self.time))
        if self._uneven and (overloads := tuple(self._phase_overloads(point, reach[0], outcome))):
            return replace(outcome, violations=outcome.violations + overloads)
        return outcome

    def _phase_kva(self, around: Surroundings, step: Step, grid_kw: Floats) -> Phasors:
        """(3, N): what each meter draws in each phase."""
        fuses, load_kva = self._fuses, around.load_kw * (1 + 1j * self._physics.kvar_per_kw)
        assets_kw = fuses.by_phase_kw({kind: step[kind] for kind in fuses.shares}, grid_kw - around.load_kw)
        return np.asarray(
            assets_kw + self._load_shares * load_kva + 1j * fuses.meter_shares * step.reactive_kvar
        )

    def _phase_overloads(self, point: OperatingPoint, lowest: Step, outcome: Outcome) -> Iterator[Violation]:
        """One is preventable if idling, or the least draw that the assets allow, holds all three phases."""
        site, around = self.site, point.around
        cases = [(point.step, point.grid_kw)]
        cases += [(step, self._physics.grid_kw(around, step)) for step in (Step.idle(site), lowest)]
        kva = np.abs([self._phase_kva(around, *case) for case in cases])
        for n in self._uneven:
            if point.on_grid is not None and not point.on_grid[n]:
                continue
            bus, microgrid = site.bus_of[n] if site.feeder else 0, site.microgrids[n]
            pu = outcome.voltage_pu[bus, 0] if outcome.phase_pu is None else outcome.phase_pu[bus, :, 0]
            over_amps = 1000 * kva[:, :, n] / (site.phase_voltage_v[n] * pu) - (microgrid.max_amps or np.inf)
            worst, allowed = over_amps.max(axis=1), 1000 * TOLERANCE["kW"] / site.phase_voltage_v[n]
            if worst[0] > allowed:
                where = f"{microgrid.name} phase {PHASES[over_amps[0].argmax()]}"
                yield Violation("max_amps", where, float(worst[0]), "A", bool(worst[1:].min() <= allowed))

    def _readings(self, names: Collection[str], voltages: bool) -> dict[str, Telemetry]:
        """What these microgrids' sensors read now."""
        point, feeder = self._operating_point(0.0), None
        if self.site.feeder and (voltages or self._fused):
            around = connected(point.around, point.on_grid)
            feeder = self._physics.feeder(around, point.grid_kw[None], point.step.reactive_kvar)
        return {name: self._reading(name, point, feeder, voltages) for name in names}

    def _reading(
        self, name: str, point: OperatingPoint, feeder: FeederState | None, voltages: bool
    ) -> Telemetry:
        n, faults, around, step = self.site.index[name], self.faults, point.around, point.step
        fields: dict[str, Any] = {"battery_kw": 0.0, "renewable_kw": 0.0}
        for simulation, k, asset in self._assets[name]:
            asset.enter(simulation.report(k, step[asset.kind].item(k), around), False, fields)
        outages, off_grid = faults.at(name, Outage), bool(self.site.off_grid[n])
        voltage_pu = feeder.meter_pu.item(0, n) if voltages and feeder and feeder.solved(0) else None
        if self._physics.max_kvar[n]:
            fields["reactive_kvar"] = step.reactive_kvar.item(n)
        if name in self._phased and not off_grid:
            by_phase = phase_readings(
                self.site, n, self._phase_kva(around, step, point.grid_kw)[:, n], feeder
            )
            fields |= dict.fromkeys(by_phase, (0.0, 0.0, 0.0)) if outages else by_phase
        truth = Telemetry(
            time=self.time,
            load_kw=around.load_kw.item(n) - point.unmetered_kw.get(n, 0.0),
            grid_kw=point.grid_kw.item(n),
            voltage_pu=0.0 if outages else None if off_grid else voltage_pu,
            links={link: step.sent_kw.item(k) for link, k in self._links[name].items()},
            on_grid=False if off_grid else not outages if faults.reports_outages(name) else None,
            tracks_band=name in self._tracking,
            **fields,
        )
        return faults.sensed(name, truth) if faults else truth
