"""The power that each microgrid's equipment draws, given its lease, the weather and the faults in force."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.mpc import Step
from simulator.battery import SimulatedBattery
from simulator.faults import Faults
from simulator.physics import Physics, Surroundings
from simulator.scenario import (
    CloudFront,
    DeratedBattery,
    LoadStep,
    Outage,
    Scenario,
    TrueBattery,
    TrueDevice,
    UnmeteredGeneration,
    UnmeteredLoad,
)


@dataclass(frozen=True)
class OperatingPoint:
    """Every microgrid's mean powers over a steady span."""

    around: Surroundings  # the load that is served, less any unmetered generation
    step: Step
    grid_kw: Floats  # (N,)
    last_battery_kw: Floats  # (N,) at the span's end, which differs from the mean on a ramp
    unmetered_kw: Mapping[int, float] = field(default_factory=dict)  # by row: the part of the load
    on_grid: Flags | None = None  # (N,); None: all are


class Equipment:
    """The simulated microgrids' batteries, renewables and links. A real microgrid counts as it reads."""

    def __init__(
        self, physics: Physics, scenario: Scenario, simulated: Collection[str], faults: Faults
    ) -> None:
        self._physics, self._faults, site = physics, faults, physics.site
        self._site, self._rows = site, {name: site.index[name] for name in simulated}
        self.batteries = {
            m.name: SimulatedBattery(
                m.battery,
                scenario.battery.get(m.name, TrueBattery()),
                scenario.device.get(m.name, TrueDevice()),
            )
            for m in site.microgrids
            if m.battery and m.name in simulated
        }
        self._can_curtail = site.can_curtail & [name in simulated for name in site.index]

    def operating_point(
        self,
        stated: Surroundings,
        pv_kw: Floats,
        leases: Mapping[str, Setpoint],
        measured: Mapping[str, Telemetry],
        seconds: float,
    ) -> OperatingPoint:
        """Over `seconds`; with 0, at this instant. A battery that fills on the way runs at its mean power."""
        index, hours = self._site.index, stated.hours
        islands = [name for name in self._rows if self._faults.at(name, Outage)] if self._faults else []
        around, unmetered_kw = self._surroundings(stated, pv_kw, measured, islands)
        battery_kw, last_kw, curtail_kw = np.zeros(len(index)), np.zeros(len(index)), np.zeros(len(index))
        for name, lease in leases.items():
            if lease.renewable_limit_kw is not None:
                curtail_kw[index[name]] = max(around.renewable_kw[index[name]] - lease.renewable_limit_kw, 0)
        step = Step(battery_kw, curtail_kw, self._sent_kw(leases, measured))
        other_kw = self._physics.grid_kw(around, step) if self._site.links else around.idle_kw + curtail_kw
        for name, battery in self.batteries.items():
            n = index[name]
            battery.derating = math.prod(fault.share for fault in self._faults.at(name, DeratedBattery))
            target_kw = battery.target_kw(leases.get(name), other_kw.item(n), hours)
            battery_kw[n], last_kw[n] = battery.ramp_kw(target_kw, seconds, hours)
        grid_kw = other_kw + battery_kw
        for name, reading in measured.items():
            n = index[name]
            battery_kw[n] = reading.battery_kw or 0.0
            grid_kw[n] = other_kw[n] + battery_kw[n] if reading.grid_kw is None else reading.grid_kw
        on_grid = np.array([name not in islands for name in index]) if islands else None
        point = OperatingPoint(around, step, grid_kw, last_kw, unmetered_kw, on_grid)
        for name in islands:
            self._back_up(name, point, unmetered_kw)
        return point

    def reach(self, point: OperatingPoint, range_kw: Mapping[str, tuple[float, float]]) -> tuple[Step, Step]:
        """The lowest and highest step that commands could have given, with batteries in `range_kw`."""
        lowest_kw, highest_kw = np.array([range_kw.get(name, (0.0, 0.0)) for name in self._site.index]).T
        on_grid, link_kw = True if point.on_grid is None else point.on_grid, np.array(self._link_ratings_kw())
        return (
            Step(lowest_kw * on_grid, np.zeros_like(lowest_kw), -link_kw),
            Step(highest_kw * on_grid, point.around.renewable_kw * self._can_curtail * on_grid, link_kw),
        )

    def _surroundings(
        self, stated: Surroundings, pv_kw: Floats, measured: Mapping[str, Telemetry], islands: Collection[str]
    ) -> tuple[Surroundings, dict[int, float]]:
        """With the faults and the real microgrids' readings; and each microgrid's unmetered net load."""
        faults, unmetered_kw = self._faults, dict[int, float]()
        if not faults and not measured:
            return stated, unmetered_kw
        load_kw, renewable_kw = stated.load_kw.copy(), stated.renewable_kw.copy()
        for name, n in self._rows.items():
            sunshine = math.prod(fault.share for fault in faults.at(name, CloudFront))
            renewable_kw[n] = max(renewable_kw[n] - (1 - sunshine) * pv_kw[n], 0.0)
            if steps := faults.at(name, LoadStep):
                load_kw[n] = max(load_kw[n] + sum(fault.kw for fault in steps), 0.0)
            unmetered_kw[n] = sum(fault.kw for fault in faults.at(name, UnmeteredLoad))
            if name not in islands:  # such an inverter trips when the grid fails
                unmetered_kw[n] -= sum(fault.kw for fault in faults.at(name, UnmeteredGeneration))
            load_kw[n] += unmetered_kw[n]
        for name, reading in measured.items():
            for measured_kw, row in ((reading.load_kw, load_kw), (reading.renewable_kw, renewable_kw)):
                if measured_kw is not None:
                    row[self._site.index[name]] = measured_kw
        return Surroundings(stated.hours, load_kw, renewable_kw, stated.shapes), unmetered_kw

    def _link_ratings_kw(self) -> list[float]:
        """A link is dead when it has tripped, or an end is in backup."""
        faults = self._faults
        dead = {name for name in self._rows if faults.at(name, Outage)} if faults else set()
        return [
            0.0 if faults.tripped(link.name) or link.source in dead or link.target in dead else link.max_kw
            for link in self._site.links
        ]

    def _sent_kw(self, leases: Mapping[str, Setpoint], measured: Mapping[str, Telemetry]) -> Floats:
        """A link carries the smaller of its ends' flows, and nothing if they disagree on its direction."""
        if not self._site.links:
            return np.zeros(0)
        held = {name: lease.links for name, lease in leases.items()}
        held |= {name: reading.links for name, reading in measured.items()}
        agreed_kw = [
            sorted([0.0, *(held.get(end, {}).get(link.name, 0.0) for end in (link.source, link.target))])[1]
            for link in self._site.links
        ]
        rated_kw = np.array(self._link_ratings_kw())
        sent_kw: Floats = np.minimum(np.maximum(agreed_kw, -rated_kw), rated_kw) + 0.0
        return sent_kw

    def _back_up(self, name: str, point: OperatingPoint, unmetered_kw: dict[int, float]) -> None:
        """An island ignores its lease. What the battery cannot balance is curtailed, or shed."""
        n, around, battery = self._rows[name], point.around, self.batteries.get(name)
        net_kw = around.idle_kw.item(n)
        battery_kw = battery.balancing_kw(net_kw, around.hours) if battery else 0.0
        point.step.battery_kw[n] = point.last_battery_kw[n] = battery_kw
        point.step.curtail_kw[n], point.grid_kw[n] = max(-net_kw - battery_kw, 0.0), 0.0
        if (shed_kw := net_kw + battery_kw) > 0:
            unmetered_kw[n] *= 1 - shed_kw / around.load_kw.item(n)
            around.load_kw[n] -= shed_kw
