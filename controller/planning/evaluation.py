"""What a schedule of setpoints really does: the assets' part here, and the feeder's from the network."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from controller.planning.assets.base import AssetBlock, asset_blocks
from controller.planning.assets.battery import loss_kw
from controller.planning.assets.battery_rules import past_meter_rules_kw
from controller.planning.assets.renewable import clipped_kw
from controller.planning.links import Links
from controller.planning.network.base import QUANTITIES, UNITS, Network, PowerFlow
from controller.planning.problem import Problem
from controller.planning.result import Plan, Relaxed
from gridmodel.arrays import Floats
from gridmodel.costs import Costs, Flows, costs
from gridmodel.schedule import Schedule

TOLERANCE = {"kW": 2e-3, "pu": 2e-6, "A": 2e-3}  # an excess under this is rounding


def tolerance(unit: str) -> float:
    return TOLERANCE.get(unit, TOLERANCE["kW"])


class Evaluator:
    """The exact model of one problem."""

    def __init__(self, problem: Problem, network: Network) -> None:
        self.problem, self.network, self.links = problem, network, Links(problem.site)
        self.blocks = asset_blocks(problem)

    def idle(self) -> "Evaluation | None":
        return self.evaluate(Schedule.idle(self.problem.site, len(self.problem.forecast.hours)))

    def idle_flows(self) -> list[PowerFlow]:
        """The feeder with assets and links idle; and, if export limits need it, with that much curtailed."""
        problem = self.problem
        over_kw, lost_kw = problem.grid_limits_kw[0] - problem.net_kw, clipped_kw(problem)
        curtail_kw = over_kw.clip(lost_kw, self.blocks["renewable"].range_kw[1])
        cases_kw = problem.net_kw + np.array(
            [lost_kw, curtail_kw] if (curtail_kw > lost_kw).any() else [lost_kw]
        )
        return [flow for grid_kw in cases_kw if (flow := self._flow(grid_kw))]

    def evaluate(self, schedule: Schedule, near: "Evaluation | None" = None) -> "Evaluation | None":
        """None if the feeder cannot carry the schedule. An evaluation `near` this one shortens the work."""
        if self.problem.clips:
            lost_kw = clipped_kw(self.problem, schedule["battery"])
            schedule = schedule.with_kw(renewable=np.maximum(schedule.curtail_kw, lost_kw))
        grid_kw = self.problem.net_kw + self.problem.site.assets.at_meters(schedule.asset_kw)
        grid_kw += self.links.taken_kw(schedule.sent_kw, len(grid_kw))
        flow = self._flow(grid_kw, schedule.kvar, near.flow if near else None)
        return self.with_flow(schedule, flow) if flow else None

    def with_flow(self, schedule: Schedule, flow: PowerFlow) -> "Evaluation":
        return Evaluation(self.problem, self.blocks, self.links, schedule, flow)

    def _flow(
        self, grid_kw: Floats, kvar: Floats | None = None, near: PowerFlow | None = None
    ) -> PowerFlow | None:
        problem = self.problem
        kvar = problem.fixed_kvar if kvar is None else problem.fixed_kvar + kvar
        return self.network.solve(grid_kw + 1j * kvar, problem.forecast.shapes, near)


@dataclass(frozen=True)
class Evaluation:
    problem: Problem
    blocks: Mapping[str, AssetBlock]
    links: Links
    schedule: Schedule
    flow: PowerFlow

    @property
    def grid_kw(self) -> Floats:
        return self.flow.grid_kw

    @cached_property
    def flows(self) -> Flows:
        battery_kw, hours = self.schedule["battery"], self.problem.forecast.hours
        return Flows(
            grid_kw=self.grid_kw,
            battery_kw=battery_kw,
            substation_kw=self.flow.substation_kw,
            feeder_loss_kw=self.flow.loss_kw,
            battery_loss_kw=loss_kw(self.problem, battery_kw),
            link_loss_kw=self.links.loss_kw(self.schedule.sent_kw).sum(axis=0),
            running_cost=sum((b.cost(self.schedule[kind]) for kind, b in self.blocks.items()), 0 * hours),
        )

    @cached_property
    def costs(self) -> Costs:
        return costs(self.problem.site, self.problem.forecast, self.flows, self.problem.state.peak_kw)

    @cached_property
    def asset_excess(self) -> list[tuple[AssetBlock, str, Floats]]:
        """How far each asset (K, T) is past each of its limits. One that is not commanded is exempt."""
        blocks = self.blocks.values()
        found = [(b, limit, by) for b in blocks for limit, by in b.excess(self.schedule[b.kind]).items()]
        return [(b, limit, np.where(b.available[:, None], by, -np.inf)) for b, limit, by in found]

    @cached_property
    def past_rules_kw(self) -> Floats:
        """(K, T): what the batteries charge from the grid, or export, though they may not."""
        return past_meter_rules_kw(self.problem, self.schedule["battery"], self.grid_kw)

    @cached_property
    def meter_excess(self) -> dict[str, Floats]:
        """(N, T) for each grid limit: how far it is exceeded; negative within it."""
        lowest_kw, highest_kw, dimmed_kw = self.problem.limits.bounds_kw(self.problem.net_kw)
        excess = {"max_export_kw": lowest_kw - self.grid_kw, "max_import_kw": self.grid_kw - highest_kw}
        if self.problem.site.limits.dims:
            excess["max_controllable_kw"] = self.grid_kw - dimmed_kw
        return excess

    def broken(self) -> Iterator[Relaxed]:
        """Each asset's and meter's broken limits at their worst, and the feeder's at its worst place."""
        site = self.problem.site

        def past(limit: str, unit: str, excess: Floats, place: Callable[[int], str]) -> Iterator[Relaxed]:
            if not (excess > tolerance(unit)).any():
                return
            worst = excess.max(axis=1)
            rows = [worst.argmax()] if unit in ("pu", "A") else np.flatnonzero(worst > tolerance(unit))
            for row in map(int, rows):
                yield Relaxed(limit, place(row), int(excess[row].argmax()), float(worst[row]), unit)

        for block, limit, excess in self.asset_excess:
            yield from past(limit, block.limits[limit][0], excess, partial(site.asset_place, block.group))
        for limit, excess in self.meter_excess.items():
            yield from past(limit, "kW", excess, lambda n: site.microgrids[n].name)
        for limit, excess in self.flow.excess.items():
            yield from past(limit, UNITS[limit], excess, partial(self.flow.network.place, QUANTITIES[limit]))

    def plan(self, method: str, iterations: int, local_price: Floats) -> Plan:
        site = self.problem.site
        voltage_pu = self.flow.voltage_pu[1:] if site.feeder else self.flow.voltage_pu
        return Plan(
            method=method,
            iterations=iterations,
            microgrids=tuple(site.index),
            links=tuple(link.name for link in site.links),
            zone=site.zone,
            forecast=self.problem.forecast,
            schedule=self.schedule,
            outputs={kind: block.outputs(self.schedule[kind]) for kind, block in self.blocks.items()},
            assets=tuple((n, a.name, kind, k) for kind, group in site.assets.items() for k, n, a in group),
            flows=self.flows,
            costs=self.costs,
            lowest_voltage_pu=voltage_pu.min(axis=0),
            highest_voltage_pu=voltage_pu.max(axis=0),
            relaxed=tuple(self.broken()),
            local_price=local_price,
        )
