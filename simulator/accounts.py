"""From what the equipment did to an outcome: the power flow, the limits that were broken, and the bill."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.costs import Costs, Flows, energy_cost, weighted_costs
from gridmodel.limits.values import Bounds
from gridmodel.schedule import Schedule, Step
from gridmodel.site import Site
from simulator.assets.battery import storing_kw
from simulator.inputs import Surroundings
from simulator.islands import load_following
from simulator.limits import TOLERANCE, Limits, band_excess_kwh
from simulator.outcome import Outcome
from simulator.physics import Physics
from simulator.violations import Hindsight, Violation


@dataclass(frozen=True)
class Operation:
    """What the equipment did in T steady pieces of equal length within a slot. Arrays have T rows."""

    start: datetime
    end: datetime
    around: Surroundings  # `hours` is one piece's
    schedule: Schedule
    grid_kw: Floats  # (T, N)
    stored_kwh: Floats  # (T, K) at each piece's end
    reach: Callable[[int], tuple[Step, Step]]  # the lowest and highest step that a piece allowed
    running_cost: Floats  # (T,)
    standby_kw: float = 0.0  # of all batteries
    on_grid: Flags | None = None  # (N,); None: all are
    unserved_kw: Mapping[int, float] = field(default_factory=dict)  # by row, where no `load` asset shows it


class Bill:
    """Prices pieces in order. A demand charge is on a slot's mean, so it falls at the slot's end."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.peak_kw = np.zeros(site.peak_count)  # this month's highest slot import
        self._slot_kwh, self._slot_hours = np.zeros((site.meter_count, 1)), 0.0  # so far in this slot
        self._nets = site.tariff.netting == "slot"

    def charge(self, flows: Flows, hours: float, prices: tuple[float, float], end: datetime) -> Costs:
        """The cost of pieces of `hours` each, which lie in one slot and run until `end`."""
        site = self._site
        kwh, demand = hours * flows.metered_kw(site), np.zeros(len(flows.substation_kw))
        if not self._nets and not site.demand:
            return weighted_costs(site, hours, flows, energy_cost(kwh, *prices), demand)
        so_far_kwh = np.concatenate([self._slot_kwh, kwh], axis=1).cumsum(axis=1)
        paid = np.diff(energy_cost(so_far_kwh, *prices)) if self._nets else energy_cost(kwh, *prices)
        self._slot_kwh, self._slot_hours = so_far_kwh[:, -1:], self._slot_hours + hours * len(demand)
        if end == site.time_grid.floor(end):
            demand[-1] = self._close_slot(end)
        return weighted_costs(site, hours, flows, paid, demand)

    def _close_slot(self, end: datetime) -> float:
        """The slot's demand charge."""
        site, mean_kw = self._site, self._slot_kwh[:, 0] / self._slot_hours
        self._slot_kwh, self._slot_hours = np.zeros_like(self._slot_kwh), 0.0
        if not site.demand:
            return 0.0
        mean_kw = (
            site.demand.applies(site.time_grid.window(end - site.time_grid.length, 1)) * mean_kw
        ).ravel()
        raised_kw = site.demand.by_charge(np.maximum(mean_kw - self.peak_kw, 0.0))
        same_month = (end - site.time_grid.length).astimezone(site.zone).month == end.astimezone(
            site.zone
        ).month
        self.peak_kw = np.maximum(self.peak_kw, mean_kw) * same_month
        return float(site.demand.rates @ raised_kw.sum(axis=1))


class Accounts:
    """Takes a run's operations in order. Each is worked out twice: as it happened, and with all idle."""

    def __init__(self, physics: Physics) -> None:
        self._site, self._physics, self._limits = physics.site, physics, Limits(physics.site)
        self._hindsight = Hindsight(physics, self._limits)
        self.bill, self._idle_bill = Bill(self._site), Bill(self._site)
        cells = self._site.each_battery
        self._lowest_kwh = cells.capacity_kwh * cells.min_soc - TOLERANCE["kWh"]
        self._highest_kwh = cells.capacity_kwh * cells.max_soc + TOLERANCE["kWh"]

    def outcome(self, operation: Operation, prices: tuple[float, float]) -> Outcome:
        physics, around, step = self._physics, operation.around, operation.schedule
        on_grid = ~self._site.off_grid if operation.on_grid is None else operation.on_grid
        count, hours, seen = len(operation.grid_kw), around.hours, connected(around, on_grid)
        grid_kw = np.concatenate([operation.grid_kw * on_grid, physics.idle_kw(seen)])
        island_cost, idle_island_cost, shed_kw = self._as_islands(operation, ~on_grid)
        kvar = step.reactive_kvar.T * on_grid
        cases = _twice(seen) if count > 1 or self._site.feeder else seen
        feeder = physics.feeder(cases, grid_kw, 0.0 if step.kvar is None else np.vstack([kvar, 0 * kvar]))
        bounds = self._bounds(operation, seen)
        excess = self._limits.excess(grid_kw, feeder, bounds)
        held = np.all(excess <= self._limits.tolerance, axis=1).tolist()
        violations = self._band_violations(operation)
        for k in range(count):
            if not held[k]:
                piece = seen.piece(k)
                slot = self._site.time_grid.number(operation.start)
                own = (bounds[0][k], bounds[1][k], bounds[2][k]) if bounds else self._limits.lowest
                reach = operation.reach(k)
                violations += self._hindsight.violations(slot, piece, excess[k::count], own, *reach)
        nothing = np.zeros(count)
        lost_kw = (step["battery"].T - storing_kw(self._site, step["battery"].T)).sum(
            axis=1
        ) + operation.standby_kw
        flows = Flows(
            grid_kw=grid_kw[:count].T,
            battery_kw=step["battery"],
            running_cost=operation.running_cost + island_cost,
            substation_kw=feeder.substation_kw[:count],
            feeder_loss_kw=feeder.loss_kw[:count],
            battery_loss_kw=lost_kw,
            link_loss_kw=physics.link_draw_kw(step.sent_kw.T).sum(axis=(0, 2))
            if self._site.links
            else nothing,
        )
        # Cars and heaters need their energy anyway, so the idle bill has it too, as it was drawn.
        needed_kw = self._site.assets.consumed_kw(step.asset_kw) * on_grid[:, None]
        idle_flows = Flows(
            grid_kw=grid_kw[count:].T + needed_kw,
            battery_kw=np.zeros(flows.battery_kw.shape),
            substation_kw=feeder.substation_kw[count:] + needed_kw.sum(axis=0),
            feeder_loss_kw=feeder.loss_kw[count:],
            battery_loss_kw=nothing,
            link_loss_kw=nothing,
            running_cost=idle_island_cost,
        )
        return Outcome(
            start=operation.start,
            end=operation.end,
            hours=nothing + hours,
            flows=flows,
            costs=self.bill.charge(flows, hours, prices, operation.end),
            idle_costs=self._idle_bill.charge(idle_flows, hours, prices, operation.end),
            load_kw=around.load_kw.T,
            renewable_kw=around.renewable_kw.T - step.curtail_kw,
            asset_kw=step.asset_kw,
            curtail_kw=step.curtail_kw,
            shed_kw=shed_kw,
            sent_kw=step.sent_kw,
            stored_kwh=self._site.batteries_at_meters(operation.stored_kwh.T),
            voltage_pu=feeder.voltage_pu[:count].T,
            amps=feeder.amps[:count].T,
            reactive_kvar=kvar.T,
            phase_pu=None if feeder.phase_pu is None else feeder.phase_pu[:count].transpose(1, 2, 0),
            violations=tuple(violations),
            broken_when_idle=not all(held[count:]),
        )

    def _bounds(self, operation: Operation, seen: Surroundings) -> Bounds | None:
        """(2T, N) each, as it happened and idle. None where the site file's numbers say it all."""
        limits = self._site.limits
        if not (limits.varies or limits.dims):
            return None
        kw = limits.judged(operation.start, operation.end, len(operation.grid_kw)).kw
        net_kw = np.vstack([seen.idle_kw + operation.schedule.curtail_kw.T, self._physics.idle_kw(seen)])
        return replace(limits.lowest, kw=np.tile(kw, (1, 2, 1))).bounds_kw(net_kw)

    def _as_islands(self, operation: Operation, islands: Flags) -> tuple[Floats, Floats, Floats]:
        """The cost (T,) of what a schedule leaves short, the same with all idle, and the load shed (N, T)."""
        site, step, hours = self._site, operation.schedule, operation.around.hours
        shed_kw = np.zeros(operation.grid_kw.T.shape)
        for n, kw in operation.unserved_kw.items():
            shed_kw[n] = kw
        if "load" not in site.assets:
            return np.zeros(len(operation.grid_kw)), np.zeros(len(operation.grid_kw)), shed_kw
        islands = islands & np.array([microgrid.can_shed for microgrid in site.microgrids])
        cost, unserved_kw = load_following(site, islands, operation.grid_kw.T, step)
        idle_kw = self._physics.idle_kw(operation.around).T
        idle_cost, _ = load_following(site, islands, idle_kw, step.map(np.zeros_like))
        shed_kw += unserved_kw - step.rows.at_meters("load", step["load"])
        return hours * cost, hours * idle_cost, shed_kw.round(9)  # so that rounding never reads as load shed

    def _band_violations(self, operation: Operation) -> list[Violation]:
        """Batteries that are out of their band and still driven away from it."""
        site, stored_kwh = self._site, operation.stored_kwh
        if not ((stored_kwh < self._lowest_kwh) | (stored_kwh > self._highest_kwh)).any():
            return []
        outside = band_excess_kwh(site, (self._lowest_kwh + self._highest_kwh) / 2, stored_kwh)
        moved_kwh = operation.around.hours * operation.schedule["battery"].T
        leaving = {"min_soc": moved_kwh < -1e-6, "max_soc": moved_kwh > 1e-6}
        worst = {key: (kwh * leaving[key]).max(axis=0) for key, kwh in outside.items()}
        return [
            Violation(
                key, site.asset_place(site.assets["battery"], int(n)), float(kwh[n]), "kWh", preventable=True
            )
            for key, kwh in worst.items()
            for n in np.flatnonzero(kwh > TOLERANCE["kWh"])
        ]


def connected(around: Surroundings, on_grid: Flags | None) -> Surroundings:
    """The load and generation that the grid sees."""
    if on_grid is None or on_grid.all():
        return around
    return Surroundings(around.hours, around.load_kw * on_grid, around.renewable_kw * on_grid, around.shapes)


def _twice(around: Surroundings) -> Surroundings:
    load_kw, renewable_kw, shapes = (
        np.vstack([v, v]) for v in (around.load_kw, around.renewable_kw, around.shapes)
    )
    return Surroundings(around.hours, load_kw, renewable_kw, shapes)
