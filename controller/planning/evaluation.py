"""What a schedule of setpoints really does, and which limits it breaks."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from controller.planning.assets.base import AssetBlock, asset_blocks
from controller.planning.assets.battery import storing_kw
from controller.planning.links import Links
from controller.planning.network.powerflow import PowerFlow, Tree, power_flow
from controller.planning.problem import Problem
from controller.planning.result import Plan, Relaxed
from gridmodel.arrays import Floats, Phasors
from gridmodel.costs import Costs, Flows, costs
from gridmodel.mpc import Forecast
from gridmodel.schedule import Schedule
from gridmodel.site import Site

TOLERANCE = {"kW": 2e-3, "pu": 2e-6, "A": 2e-3}  # an excess under this is rounding


def tolerance(unit: str) -> float:
    return TOLERANCE.get(unit, TOLERANCE["kW"])


def fixed_loads(site: Site, forecast: Forecast) -> Phasors:
    """(B, T): all that the buses draw but the microgrids' active power, (21) and (22)."""
    if site.feeder is None:
        return np.zeros((1, len(forecast.slots)), dtype=complex)
    p_kw, q_kvar = site.feeder.loads(forecast.shapes)
    ratios = np.array([microgrid.kvar_per_kw for microgrid in site.microgrids])
    np.add.at(q_kvar, site.bus_of, ratios[:, None] * forecast.load_kw)
    return p_kw + 1j * q_kvar


class Evaluator:
    """The exact model of one problem."""

    def __init__(self, problem: Problem, tree: Tree, links: Links) -> None:
        self.problem, self.tree, self.links = problem, tree, links
        self.fixed, self.blocks = fixed_loads(problem.site, problem.forecast), asset_blocks(problem)

    def idle(self, curtailing: bool = False) -> "Evaluation | None":
        """Assets and links idle; if `curtailing`, with as much curtailed as the export limits need."""
        problem = self.problem
        over_kw = (problem.site.grid_limits_kw[0][:, None] - problem.net_kw).clip(
            *self.blocks["renewable"].range_kw
        )
        return self.evaluate(
            Schedule.idle(problem.site, over_kw.shape[1]).with_kw(renewable=over_kw * curtailing)
        )

    def evaluate(self, schedule: Schedule, near: "Evaluation | None" = None) -> "Evaluation | None":
        """None if the feeder cannot carry the schedule. An evaluation `near` this one shortens the work."""
        problem = self.problem
        grid_kw = problem.net_kw + problem.site.assets.at_meters(schedule.asset_kw)
        grid_kw += self.links.taken_kw(schedule.sent_kw, len(grid_kw))
        drawn = self.fixed.copy()
        np.add.at(drawn.real, problem.site.bus_of, grid_kw)
        flow = power_flow(self.tree, drawn, near.flow.voltage if near else None)
        return Evaluation(problem, self.blocks, self.links, schedule, grid_kw, flow) if flow else None


@dataclass(frozen=True)
class Evaluation:
    problem: Problem
    blocks: Mapping[str, AssetBlock]
    links: Links
    schedule: Schedule
    grid_kw: Floats
    flow: PowerFlow

    @cached_property
    def voltage_pu(self) -> Floats:
        return np.abs(self.flow.voltage)

    @cached_property
    def amps(self) -> Floats:
        return np.abs(self.flow.current) * self.flow.tree.amps_per_unit

    @cached_property
    def flows(self) -> Flows:
        loss_kw, battery_kw = self.flow.loss_kw, self.schedule.battery_kw
        return Flows(
            grid_kw=self.grid_kw,
            battery_kw=battery_kw,
            substation_kw=self.flow.drawn.real.sum(axis=0) + loss_kw,
            feeder_loss_kw=loss_kw,
            battery_loss_kw=(battery_kw - storing_kw(self.problem, battery_kw)).sum(axis=0),
            link_loss_kw=self.links.loss_kw(self.schedule.sent_kw).sum(axis=0),
        )

    @cached_property
    def costs(self) -> Costs:
        return costs(self.problem.site, self.problem.forecast, self.flows, self.problem.state.peak_kw)

    @cached_property
    def asset_excess(self) -> list[tuple[AssetBlock, str, Floats]]:
        """Each kind's limits, with how far each asset (K, T) is past them."""
        blocks = self.blocks.values()
        return [(b, limit, by) for b in blocks for limit, by in b.excess(self.schedule[b.kind]).items()]

    @cached_property
    def excess(self) -> dict[str, Floats]:
        """For each limit of the meters and the feeder, how far it is exceeded; negative within it."""
        site = self.problem.site
        excess = {
            "max_export_kw": site.grid_limits_kw[0][:, None] - self.grid_kw,
            "max_import_kw": self.grid_kw - site.grid_limits_kw[1][:, None],
        }
        if site.feeder:
            excess["v_min_pu"] = site.feeder.settings.v_min_pu - self.voltage_pu
            excess["v_max_pu"] = self.voltage_pu - site.feeder.settings.v_max_pu
            excess["v_min_pu"][0] = excess["v_max_pu"][0] = -np.inf  # (17) leaves the substation out
            if np.isfinite(site.feeder.max_amps).any():
                excess["max_amps"] = self.amps - site.feeder.max_amps[:, None]
        return excess

    def broken(self) -> Iterator[Relaxed]:
        """Each asset's and meter's broken limits at their worst, and the feeder's at its worst place."""
        site = self.problem.site

        def past(limit: str, unit: str, excess: Floats, place: Callable[[int], str]) -> Iterator[Relaxed]:
            worst = excess.max(axis=1)
            rows = np.flatnonzero(worst > tolerance(unit)).tolist()
            for row in [int(worst.argmax())] if rows and unit in ("pu", "A") else rows:
                yield Relaxed(limit, place(row), int(excess[row].argmax()), float(worst[row]), unit)

        for block, limit, excess in self.asset_excess:
            yield from past(limit, block.limits[limit][0], excess, partial(site.asset_place, block.group))
        places: dict[str, Callable[[int], str]] = {"kW": lambda n: site.microgrids[n].name}
        if feeder := site.feeder:
            places |= {
                "pu": lambda k: f"bus {feeder.buses[k]}",
                "A": lambda k: f"branch {feeder.branch_name(k)}",
            }
        for limit, excess in self.excess.items():
            yield from past(limit, unit_of(limit), excess, places[unit_of(limit)])

    def plan(self, method: str, iterations: int, local_price: Floats) -> Plan:
        site = self.problem.site
        voltage_pu = self.voltage_pu[1:] if site.feeder else self.voltage_pu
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


def unit_of(limit: str) -> str:
    return {"kw": "kW", "pu": "pu", "amps": "A"}[limit.rsplit("_", 1)[1]]
