"""What a schedule of setpoints really does, and which limits it breaks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.planning.links import Links
from controller.planning.microgrids import final_band_kwh
from controller.planning.network.powerflow import PowerFlow, Tree, power_flow
from controller.planning.problem import Problem
from controller.planning.result import Plan, Relaxed
from gridmodel.arrays import Floats, Phasors
from gridmodel.costs import Costs, Flows, costs
from gridmodel.mpc import Forecast
from gridmodel.site import Site

TOLERANCE = {"kW": 2e-3, "kWh": 2e-3, "pu": 2e-6, "A": 2e-3}  # an excess under this is rounding


@dataclass(frozen=True)
class Schedule:
    battery_kw: Floats  # (N, T)
    curtail_kw: Floats  # (N, T)
    sent_kw: Floats  # (L, T)

    def halfway_to(self, other: "Schedule") -> "Schedule":
        return Schedule(*((kw + getattr(other, name)) / 2 for name, kw in vars(self).items()))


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
        self.fixed = fixed_loads(problem.site, problem.forecast)

    def idle(self, curtailing: bool = False) -> "Evaluation | None":
        """Batteries and links at rest; if `curtailing`, with as much curtailed as the export limits need."""
        problem = self.problem
        over_kw = (problem.site.grid_limits_kw[0][:, None] - problem.net_kw).clip(0, problem.curtailable_kw)
        still = np.zeros((len(problem.site.links), len(problem.forecast.slots)))
        return self.evaluate(Schedule(np.zeros_like(over_kw), over_kw * curtailing, still))

    def evaluate(self, schedule: Schedule, near: "Evaluation | None" = None) -> "Evaluation | None":
        """None if the feeder cannot carry the schedule. A evaluation `near` this one shortens the work."""
        problem = self.problem
        grid_kw = problem.net_kw + schedule.battery_kw + schedule.curtail_kw
        grid_kw += self.links.taken_kw(schedule.sent_kw, len(grid_kw))
        drawn = self.fixed.copy()
        np.add.at(drawn.real, problem.site.bus_of, grid_kw)
        flow = power_flow(self.tree, drawn, near.flow.voltage if near else None)
        return Evaluation(problem, self.links, schedule, grid_kw, flow) if flow else None


@dataclass(frozen=True)
class Evaluation:
    problem: Problem
    links: Links
    schedule: Schedule
    grid_kw: Floats
    flow: PowerFlow

    @cached_property
    def stored_kw(self) -> Floats:
        """(N, T): the rate at which stored energy rises, (4)."""
        batteries, power = self.problem.site.batteries, self.schedule.battery_kw
        return power * np.where(
            power > 0, batteries.charge_efficiency[:, None], 1 / batteries.discharge_efficiency[:, None]
        )

    @cached_property
    def energy_kwh(self) -> Floats:
        gained: Floats = (self.stored_kw * self.problem.forecast.hours).cumsum(axis=1)
        return self.problem.state.stored_kwh[:, None] + gained

    @cached_property
    def voltage_pu(self) -> Floats:
        return np.abs(self.flow.voltage)

    @cached_property
    def amps(self) -> Floats:
        return np.abs(self.flow.current) * self.flow.tree.amps_per_unit

    @cached_property
    def flows(self) -> Flows:
        loss_kw = self.flow.loss_kw
        return Flows(
            grid_kw=self.grid_kw,
            battery_kw=self.schedule.battery_kw,
            substation_kw=self.flow.drawn.real.sum(axis=0) + loss_kw,
            feeder_loss_kw=loss_kw,
            battery_loss_kw=(self.schedule.battery_kw - self.stored_kw).sum(axis=0),
            link_loss_kw=self.links.loss_kw(self.schedule.sent_kw).sum(axis=0),
        )

    @cached_property
    def costs(self) -> Costs:
        return costs(self.problem.site, self.problem.forecast, self.flows, self.problem.state.peak_kw)

    @cached_property
    def excess(self) -> dict[str, Floats]:
        """For each limit, by microgrid or bus and by slot, how far it is exceeded; negative within it."""
        site, state, energy = self.problem.site, self.problem.state, self.energy_kwh
        batteries = site.batteries
        # A battery that cannot be commanded is not the plan's to answer for.
        exempt = np.where(state.movable, 0.0, np.inf)[:, None]
        capacity = batteries.capacity_kwh[:, None]
        lowest, highest = final_band_kwh(self.problem)
        final = np.full(energy.shape, -np.inf)
        final[:, -1] = np.maximum(lowest - energy[:, -1], energy[:, -1] - highest)
        reserve = np.where(batteries.reserve_soc > batteries.min_soc, batteries.reserve_soc, -1.0)
        excess = {
            "final_soc": final - exempt,
            "reserve_soc": reserve[:, None] * capacity - energy - exempt,
            "min_soc": batteries.min_soc[:, None] * capacity - energy - exempt,
            "max_soc": energy - batteries.max_soc[:, None] * capacity - exempt,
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

    def broken(self) -> tuple[Relaxed, ...]:
        """Each microgrid's broken limits at their worst, and the feeder's at its worst bus or branch."""
        site, found = self.problem.site, []
        for limit, excess in self.excess.items():
            unit = unit_of(limit)
            worst = excess.max(axis=1)
            rows = np.flatnonzero(worst > TOLERANCE[unit])
            for row in [int(worst.argmax())] if len(rows) and unit in ("pu", "A") else rows.tolist():
                if site.feeder and unit in ("pu", "A"):
                    where = (
                        f"bus {site.feeder.buses[row]}"
                        if unit == "pu"
                        else f"branch {site.feeder.branch_name(row)}"
                    )
                else:
                    where = site.microgrids[row].name
                found.append(Relaxed(limit, where, int(excess[row].argmax()), float(worst[row]), unit))
        return tuple(found)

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
            battery_kw=self.schedule.battery_kw,
            curtail_kw=self.schedule.curtail_kw,
            sent_kw=self.schedule.sent_kw,
            energy_kwh=self.energy_kwh,
            flows=self.flows,
            costs=self.costs,
            lowest_voltage_pu=voltage_pu.min(axis=0),
            highest_voltage_pu=voltage_pu.max(axis=0),
            relaxed=self.broken(),
            local_price=local_price,
        )


def unit_of(limit: str) -> str:
    return {"soc": "kWh", "kw": "kW", "pu": "pu", "amps": "A"}[limit.rsplit("_", 1)[1]]
