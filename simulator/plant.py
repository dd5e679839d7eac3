"""The simulated site: devices that hold leases, and the physics that follows from them. No I/O."""

import math
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.conditions import Outlook, Step
from gridmodel.errors import quoted
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site
from simulator.faults import Faults
from simulator.limits import TOLERANCE, Limits, band_excess_kwh
from simulator.outcome import Bill, Outcome
from simulator.physics import Physics, Surroundings
from simulator.prevention import Hindsight, Violation
from simulator.scenario import CloudFront, DeratedBattery, Scenario, require_known

READ_AHEAD_SLOTS = 256  # of the series, at once
INSTANT_HOURS = 1e-6


class Plant:
    """Every microgrid but the `real` ones. With no lease a microgrid rests, and curtails nothing."""

    def __init__(
        self, site: Site, start: datetime, scenario: Scenario | None = None, real: Collection[str] = ()
    ) -> None:
        for name in real:
            require_known("--real", "microgrid", name, site.index)
        self.site = scenario.truth(site) if scenario else site
        self.time = start
        self.simulated = tuple(name for name in site.index if name not in real)
        self.faults = Faults(scenario.fault if scenario else (), start)
        self.stored_kwh = self.site.batteries.capacity_kwh * self.site.batteries.initial_soc
        self._physics, self._limits = Physics(self.site), Limits(self.site)
        self._hindsight = Hindsight(self._physics, self._limits)
        self._bill, self._idle_bill = Bill(self.site), Bill(self.site)
        self._is_simulated = np.array([name not in real for name in site.index])
        self._links = {
            name: {k.name: site.links.index(k) for k in site.links_of(name)} for name in site.index
        }
        self._rated_link_kw = np.array([link.max_kw for link in self.site.links], dtype=float)
        self._leases: dict[str, Setpoint] = {}
        self._measured: dict[str, tuple[datetime, Telemetry]] = {}  # with the time when it goes stale
        self._read_ahead()

    @property
    def peak_kw(self) -> tuple[float, ...]:
        """This month's highest slot import at each meter, kept where there is a demand charge."""
        return tuple(self._bill.peak_kw.tolist())

    def apply(self, name: str, setpoint: Setpoint) -> Ack:
        """Give a microgrid a lease. A power that its equipment cannot reach saturates."""
        reason = self._objection(name, setpoint)
        if not reason:
            self._leases[name] = setpoint
        return Ack(id=setpoint.id, accepted=not reason, reason=reason)

    def release(self, name: str) -> None:
        """End a microgrid's lease now."""
        self._leases.pop(name, None)

    def lease(self, name: str) -> Setpoint | None:
        return self._leases.get(name)

    def measure(self, name: str, reading: Telemetry) -> None:
        """Take a real microgrid's power into the power flow, for the length of a lease."""
        self._measured[name] = self.time + timedelta(seconds=self.site.control.lease_seconds), reading

    def telemetry(self, voltages: bool = True) -> dict[str, Telemetry]:
        """What each simulated microgrid's sensors read now. Voltages cost a power flow."""
        around = self._surroundings(INSTANT_HOURS)
        step = self._step(around)
        grid_kw = self._grid_kw(around, step)
        voltage_pu = np.full(len(grid_kw), np.nan)
        if voltages and self.site.feeder:
            voltage_pu = self._physics.feeder(around, grid_kw[None]).voltage_pu[0, self.site.bus_of]
        charge_kw, discharge_kw = self._battery_ratings_kw()
        readings = {}
        for name in self.simulated:
            n = self.site.index[name]
            battery = self.site.microgrids[n].battery
            reports = any(fault.reported for fault in self.faults.at(name, DeratedBattery))
            truth = Telemetry(
                time=self.time,
                soc=float(self.stored_kwh[n] / battery.capacity_kwh) if battery else None,
                load_kw=float(around.load_kw[n]),
                renewable_kw=float(around.renewable_kw[n] - step.curtail_kw[n]),
                battery_kw=float(step.battery_kw[n]),
                grid_kw=float(grid_kw[n]),
                voltage_pu=None if math.isnan(voltage_pu[n]) else float(voltage_pu[n]),
                links={link: float(step.sent_kw[k]) for link, k in self._links[name].items()},
                max_charge_kw=float(charge_kw[n]) if reports else None,
                max_discharge_kw=float(discharge_kw[n]) if reports else None,
            )
            readings[name] = self.faults.sensed(name, truth) if self.faults else truth
        return readings

    def advance(self, until: datetime) -> Outcome:
        """Run on to a later time."""
        if until <= self.time:
            raise ValueError(f"the plant is at {self.time}, and cannot advance to {until}")
        pieces = []
        while self.time < until:
            expiries = (lease.valid_until for lease in self._leases.values())
            end = self.faults.steady_until(min(until, self.site.grid.end(self.time), *expiries))
            pieces.append(self._run_steadily(end))
            self.time = end
            self.faults.move_to(end)
            self._leases = {name: lease for name, lease in self._leases.items() if lease.valid_until > end}
            self._measured = {name: held for name, held in self._measured.items() if held[0] > end}
            if self._slot == READ_AHEAD_SLOTS:
                self._read_ahead()
        return Outcome.joined(pieces)

    def _objection(self, name: str, setpoint: Setpoint) -> str:
        limit_kw, held = setpoint.renewable_limit_kw or 0.0, self._leases.get(name)
        if setpoint.valid_until <= self.time:
            return "expired"
        if held and setpoint.issued_at < held.issued_at:
            return "older than the setpoint in force"
        if not all(map(math.isfinite, [setpoint.battery_kw, limit_kw, *setpoint.links.values()])):
            return "a power is not finite"
        if limit_kw < 0:
            return "renewable_limit_kw is negative"
        strangers = setpoint.links.keys() - self._links[name].keys()
        return f"no link {quoted(min(strangers))} ends here" if strangers else ""

    def _read_ahead(self) -> None:
        slots = self.site.grid.window(self.time, READ_AHEAD_SLOTS)
        self._first_slot = self.site.grid.number(self.time)
        self._series = Outlook.recorded(self.site, slots)
        self._pv_kw, _ = self.site.signals.filled([m.pv_kw or 0.0 for m in self.site.microgrids], slots)

    @property
    def _slot(self) -> int:
        return self.site.grid.number(self.time) - self._first_slot

    def _surroundings(self, hours: float) -> Surroundings:
        stated = Surroundings.of(self._series, self._slot)
        load_kw, renewable_kw = stated.load_kw.copy(), stated.renewable_kw.copy()
        for name in self.simulated if self.faults else ():
            n, sunshine = self.site.index[name], math.prod(f.share for f in self.faults.at(name, CloudFront))
            renewable_kw[n] = max(renewable_kw[n] - (1 - sunshine) * self._pv_kw[n, self._slot], 0.0)
        for name, (_, reading) in self._measured.items():
            for measured_kw, row in ((reading.load_kw, load_kw), (reading.renewable_kw, renewable_kw)):
                if measured_kw is not None:
                    row[self.site.index[name]] = measured_kw
        return Surroundings(hours, load_kw, renewable_kw, stated.shapes)

    def _battery_ratings_kw(self) -> tuple[Floats, Floats]:
        share = self._is_simulated.astype(float)
        for name in self.simulated if self.faults else ():
            share[self.site.index[name]] = math.prod(f.share for f in self.faults.at(name, DeratedBattery))
        return share * self.site.batteries.max_charge_kw, share * self.site.batteries.max_discharge_kw

    def _reach(self, around: Surroundings, floor_kwh: Floats, ceiling_kwh: Floats) -> tuple[Step, Step]:
        """The lowest and highest step that the equipment can hold, with stored energy in these bounds."""
        charge_kw, discharge_kw = self._battery_ratings_kw()
        gains_kwh = np.array([floor_kwh, ceiling_kwh]) - self.stored_kwh
        emptying_kw, filling_kw = self._physics.battery_kw_to_store(gains_kwh, around.hours)
        link_kw = self._rated_link_kw
        if self.faults:
            link_kw = link_kw * [not self.faults.tripped(link.name) for link in self.site.links]
        return (
            Step(np.maximum(-discharge_kw, np.minimum(emptying_kw, 0)), np.zeros_like(charge_kw), -link_kw),
            Step(
                np.minimum(charge_kw, np.maximum(filling_kw, 0)),
                around.renewable_kw * (self._is_simulated & self.site.can_curtail),
                link_kw,
            ),
        )

    def _step(self, around: Surroundings) -> Step:
        """What the devices make of their leases. A link carries what both of its ends agree to."""
        site = self.site
        asked_kw, limit_kw = np.zeros(len(site.index)), np.full(len(site.index), np.inf)
        for name, lease in self._leases.items():
            asked_kw[site.index[name]] = lease.battery_kw
            if lease.renewable_limit_kw is not None:
                limit_kw[site.index[name]] = lease.renewable_limit_kw
        held = {name: lease.links for name, lease in self._leases.items()}
        held |= {name: reading.links for name, (_, reading) in self._measured.items()}
        agreed_kw = [
            sorted([0.0, *(held.get(end, {}).get(link.name, 0.0) for end in (link.source, link.target))])[1]
            for link in site.links
        ]  # the median with zero: the smaller flow, or none if the ends disagree on its direction
        capacity_kwh = site.batteries.capacity_kwh
        lowest, highest = self._reach(around, np.zeros_like(capacity_kwh), capacity_kwh)
        battery_kw = np.minimum(np.maximum(asked_kw, lowest.battery_kw), highest.battery_kw) + 0.0
        for name, (_, reading) in self._measured.items():
            battery_kw[site.index[name]] = reading.battery_kw or 0.0
        sent_kw = np.minimum(np.maximum(agreed_kw, lowest.sent_kw), highest.sent_kw) + 0.0
        return Step(battery_kw, np.maximum(around.renewable_kw - limit_kw, 0.0), sent_kw)

    def _grid_kw(self, around: Surroundings, step: Step) -> Floats:
        grid_kw = self._physics.grid_kw(around, step)
        for name, (_, reading) in self._measured.items():
            if reading.grid_kw is not None:
                grid_kw[self.site.index[name]] = reading.grid_kw
        return grid_kw

    def _run_steadily(self, end: datetime) -> Outcome:
        """A battery that fills or empties on the way runs at the mean power that gets it there."""
        physics, cells = self._physics, self.site.batteries
        around = self._surroundings((end - self.time).total_seconds() / 3600)
        step = self._step(around)
        grid_kw = np.array([self._grid_kw(around, step), around.rest_kw])
        feeder = physics.feeder(around, grid_kw)
        gain_kwh = around.hours * physics.storing_kw(step.battery_kw) * self._is_simulated
        stored_kwh = np.minimum(np.maximum(self.stored_kwh + gain_kwh, 0.0), cells.capacity_kwh)
        excess = self._limits.excess(grid_kw, feeder)
        broken, broken_at_rest = (not held.all() for held in excess <= self._limits.tolerance)
        violations = self._band_violations(stored_kwh)
        if broken:
            reach = self._reach(
                around, cells.min_soc * cells.capacity_kwh, cells.max_soc * cells.capacity_kwh
            )
            violations += self._hindsight.violations(around, excess, *reach)
        self.stored_kwh = stored_kwh
        prices = replace(self._series.part(slice(self._slot, self._slot + 1)), hours=np.array([around.hours]))
        flows, idle_flows = (
            physics.flows(s, grid_kw, feeder, k) for k, s in enumerate([step, Step.rest(self.site)])
        )
        ends_slot = end == self.site.grid.end(self.time)
        return Outcome(
            start=self.time,
            end=end,
            hours=prices.hours,
            flows=flows,
            costs=self._bill.charge(prices, flows, ends_slot),
            idle_costs=self._idle_bill.charge(prices, idle_flows, ends_slot),
            load_kw=around.load_kw[:, None],
            renewable_kw=(around.renewable_kw - step.curtail_kw)[:, None],
            curtail_kw=step.curtail_kw[:, None],
            sent_kw=step.sent_kw[:, None],
            stored_kwh=stored_kwh[:, None],
            voltage_pu=feeder.voltage_pu[0, :, None],
            amps=feeder.amps[0, :, None],
            violations=tuple(violations),
            broken_at_rest=broken_at_rest,
        )

    def _band_violations(self, stored_kwh: Floats) -> list[Violation]:
        """Batteries that are out of their band and still moving away from it."""
        cells = self.site.batteries
        outside = band_excess_kwh(
            self.site, cells.capacity_kwh * (cells.min_soc + cells.max_soc) / 2, stored_kwh
        )
        leaving = {
            "min_soc": stored_kwh < self.stored_kwh - 1e-6,
            "max_soc": stored_kwh > self.stored_kwh + 1e-6,
        }
        return [
            Violation(key, self.site.microgrids[n].name, float(kwh[n]), "kWh", preventable=True)
            for key, kwh in outside.items()
            for n in np.flatnonzero((kwh > TOLERANCE["kWh"]) & leaving[key])
        ]
