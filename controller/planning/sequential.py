"""The default method: small QPs over the microgrids alone, each built around an exact power flow."""

from dataclasses import dataclass, replace

import numpy as np

from controller.planning.blocks import Microgrids, add_microgrids, leftover_value
from controller.planning.directions import Directions, Either
from controller.planning.links import LinkModel, Links, add_links
from controller.planning.meters import Metered, Meters, add_meters
from controller.planning.network import FeederLimits, LimitRows, LossModel, add_loss
from controller.planning.physics import TOLERANCE, Physics, Replay, Schedule, unit_of
from controller.planning.powerflow import Tree
from controller.planning.problem import Problem, Rank
from controller.planning.program import Program, Solution
from controller.planning.qp import QpSolver
from controller.planning.result import Plan, PlanningError
from controller.planning.start import starting_point
from controller.planning.trunk import Trunk
from gridmodel.arrays import Floats
from gridmodel.conditions import Outlook, State
from gridmodel.site import Site

MOST_QPS = 60
ENOUGH = 2e-6  # stop when another QP would gain less than this share of the worth of the energy moved
ROUGH, EXACT = 1e-3, 1e-8  # the solver's accuracy
NOISE = 1e-5  # of the usual kW: a setpoint under this is zero
RANKS = {
    "final_soc": Rank.FINAL_SOC,
    "reserve_soc": Rank.RESERVE,
    "min_soc": Rank.SOC_BAND,
    "max_soc": Rank.SOC_BAND,
    "max_export_kw": Rank.GRID,
    "max_import_kw": Rank.GRID,
}
PATIENCE = 50  # solver iterations before limits held as constraints are taken to be out of reach


class SequentialPlanner:
    def __init__(self, site: Site) -> None:
        self._site, self._tree, self._links = site, Tree(site.feeder), Links(site)
        self._trunk = Trunk(self._tree, site.bus_of)
        self._solver = QpSolver()

    def plan(self, state: State, outlook: Outlook, previous: Plan | None = None) -> Plan:
        physics = Physics(Problem(self._site, state, outlook), self._tree, self._links)
        return _Search(physics, self._trunk, self._solver, previous).run()


@dataclass(frozen=True)
class _Model:
    """One QP, with the blocks that are needed to read its answer."""

    program: Program
    microgrids: Microgrids
    links: LinkModel
    loss: LossModel
    meters: Meters
    limits: list[LimitRows]

    @property
    def pairs(self) -> dict[str, Either]:
        return {"battery": self.microgrids.battery} | (
            {"meter": self.meters.flow} if self.meters.flow else {}
        )


class _Search:
    """One run from a starting schedule to the plan."""

    def __init__(self, physics: Physics, trunk: Trunk, solver: QpSolver, previous: Plan | None) -> None:
        self.physics, self.trunk, self.solver = physics, trunk, solver
        self.problem = physics.problem
        self.limits = FeederLimits(self.problem, physics.tree, trunk)
        self.directions = Directions(tolerance_kw=2e-5 * self.problem.usual_kw)
        self.damping: Floats = np.zeros(len(self.problem.outlook.slots))
        self.point, self.local_price = starting_point(physics, previous)
        self.meter_cost = self._billed(self.point)
        self.limits.watch(self.point)
        self._lay_base(elastic=bool(previous and previous.relaxed))

    def _lay_base(self, elastic: bool) -> None:
        if elastic:
            self.problem = replace(self.problem, elastic=True)
        self.base = Program()
        self.microgrids = add_microgrids(self.base, self.problem)

    def run(self) -> Plan:
        tried: list[tuple[Replay, Floats]] = []
        last_step: Floats | None = None
        for count in range(1, MOST_QPS + 1):
            # From rest, the first QP only finds where to linearise the links, so it need not be exact.
            rough = count == 1 and self.local_price is None and bool(self.problem.state.max_link_kw.any())
            model, solution = self._solve(ROUGH if rough else EXACT)
            before, (after, whole) = self.point, self._step(model, solution)
            self.point, self.meter_cost = after, model.meters.marginal_cost(solution)
            self.local_price = model.microgrids.local_price(self.problem, solution)
            surprised = self.limits.watch(after)
            if not rough and self.directions.settle(model.program, model.pairs, solution) and whole:
                if not surprised and self._proves_enough(model, solution, before):
                    return after.plan("sequential", count, self.local_price)
                tried.append((after, self.local_price))
            step = np.vstack(
                [after.grid_kw - before.grid_kw, after.schedule.sent_kw - before.schedule.sent_kw]
            )
            if last_step is not None:
                self._damp(step, last_step)
            last_step = step
        if not tried:
            raise PlanningError(f"no schedule that the feeder can carry was found in {MOST_QPS} QPs")
        point, local_price = min(tried, key=lambda found: self._merit(found[0]))
        return point.plan("sequential", MOST_QPS, local_price)

    def _solve(self, accuracy: float) -> tuple[_Model, Solution]:
        """Limits are constraints for as long as that has a solution, and have a price from then on."""
        model, problem = self._model(), self.problem
        patience = 200 if problem.elastic else PATIENCE
        for attempt in (accuracy, accuracy * 1e2, accuracy * 1e4) if problem.elastic else (accuracy,):
            if solution := self.solver.solve(
                model.program, problem.usual_kw, problem.usual_cost, attempt, patience
            ):
                return model, solution
        if problem.elastic:
            raise PlanningError("the QP solver found no solution; check the site for values far out of scale")
        self._lay_base(elastic=True)
        return self._solve(accuracy)

    def _model(self) -> _Model:
        problem, point, grid = self.problem, self.point, self.microgrids.grid
        program, hours = self.base.fork(), problem.outlook.hours
        loss = add_loss(program, problem, self.trunk, grid, point, self._loss_cost())
        at_substation = problem.site.metered_at_substation
        metered = loss.metered(problem, grid) if at_substation else Metered.of(grid, *problem.grid_range_kw)
        meters = add_meters(program, problem, metered)
        price = self._smooth_cost(loss, point) / hours if self.local_price is None else self.local_price
        links = add_links(
            program,
            problem,
            self.physics.links,
            self.microgrids.balance,
            point.schedule.sent_kw,
            price,
            self.damping,
        )
        if self.damping.any():
            program.pull(grid, hours * self.damping, point.grid_kw)
        model = _Model(
            program,
            self.microgrids,
            links,
            loss,
            meters,
            self.limits.add_rows(program, problem.elastic, grid, point),
        )
        self.directions.impose(program, model.pairs)
        return model

    def _billed(self, point: Replay) -> Floats:
        """(M, T): the tariff's cost of one more kW at each meter, on the side of zero where it stands."""
        site, outlook = self.problem.site, self.problem.outlook
        price = np.where(point.flows.metered_kw(site) > 0, outlook.import_price, outlook.export_price)
        return site.weights.purchase * outlook.hours * price

    def _loss_cost(self) -> Floats:
        site = self.problem.site
        weighted = site.weights.feeder_loss * self.problem.outlook.hours
        return weighted + self.meter_cost[0] if site.metered_at_substation else weighted

    def _smooth_cost(self, loss: LossModel, point: Replay) -> Floats:
        """(N, T): the cost of one more kW at each microgrid, were no limit binding."""
        site, hours = self.problem.site, self.problem.outlook.hours
        billed = self._billed(point) * (loss.gradient if site.metered_at_substation else 1.0)
        moved_kw = self.trunk.carries @ (point.grid_kw - loss.around.grid_kw)
        return (
            billed
            + site.weights.feeder_loss * hours * (loss.gradient - 1)
            + self.trunk.carries.T @ (loss.weights * moved_kw)
        )

    def _step(self, model: _Model, solution: Solution) -> tuple[Replay, bool]:
        """Replay the QP's schedule, or as much of the way to it as the feeder carries; and if that was all."""
        values, start = solution.values, self.point.schedule
        goal = (
            model.microgrids.battery.net(solution),
            values[model.microgrids.curtail],
            values[model.links.sent],
        )
        schedule = Schedule(*(np.where(np.abs(kw) < NOISE * self.problem.usual_kw, 0.0, kw) for kw in goal))
        for halvings in range(20):
            if point := self.physics.replay(schedule, self.point):
                return point, halvings == 0
            schedule = Schedule(
                *((a + b) / 2 for a, b in zip(vars(start).values(), vars(schedule).values(), strict=True))
            )
        return self.point, False

    def _proves_enough(self, model: _Model, solution: Solution, before: Replay) -> bool:
        """Whether the QP was so true to the physics over its step that another would gain nothing.

        If the curvature was off by a share e on a step worth Q, a second step gains about e^2 Q.
        An error in a quantity that a limit holds counts in full, at that limit's price.
        """
        problem, after, loss = self.problem, self.point, model.loss
        hours, foreseen_kw = problem.outlook.hours, solution.values[model.microgrids.grid]
        broken, gain = self.limits.misjudged(model.limits, solution, foreseen_kw, before, after)
        lowest, highest = (limit[:, None] for limit in problem.site.grid_limits_kw)
        room_kw = (
            np.maximum(highest, foreseen_kw) - after.grid_kw,
            after.grid_kw - np.minimum(lowest, foreseen_kw),
        )
        if broken or np.min(room_kw) < -TOLERANCE["kW"] / 2:
            return False

        error_kw, cost = after.grid_kw - foreseen_kw, solution.equal_duals[model.microgrids.balance]
        gain += float(
            (
                np.abs(cost - self._smooth_cost(loss, after))
                * (np.abs(error_kw) - TOLERANCE["kW"] / 4).clip(0)
            ).sum()
        )
        moved_kw, resent_kw = after.grid_kw - before.grid_kw, after.schedule.sent_kw - before.schedule.sent_kw
        bent_kw = (
            after.flows.substation_kw - before.flows.substation_kw - (loss.gradient * moved_kw).sum(axis=0)
        )
        damped = hours * self.damping * (moved_kw**2).sum(axis=0)
        for modelled, true in (
            (
                ((loss.weights * (self.trunk.carries @ moved_kw) ** 2).sum(axis=0) + damped) / 2,
                self._loss_cost() * bent_kw,
            ),
            ((model.links.weight * resent_kw**2).sum(axis=0) / 2, (cost * error_kw).sum(axis=0)),
        ):
            error = np.abs(true - modelled)
            gain += float((error**2 / np.maximum(np.maximum(error, np.abs(modelled)), 1e-300)).sum())
        moved_kwh = sum(float(np.abs(kw).sum(axis=0) @ hours) for kw in vars(after.schedule).values())
        return gain <= ENOUGH * problem.usual_price * max(moved_kwh, problem.usual_kw)

    def _damp(self, step: Floats, last_step: Floats) -> None:
        """Hold back the slots whose step has turned round without shrinking."""
        swung = -(step * last_step).sum(axis=0) > 0.3 * (last_step**2).sum(axis=0) + TOLERANCE["kW"] ** 2
        least = 1e-4 * self.problem.usual_price / self.problem.usual_kw
        self.damping = np.where(swung, np.maximum(8 * self.damping, least), self.damping / 2)

    def _merit(self, point: Replay) -> float:
        """The objective with the price of what gives way: the way to rank a search that did not settle."""
        problem = self.problem
        merit = (
            point.costs.total
            - float(leftover_value(problem) @ point.energy_kwh[:, -1])
            + self.limits.penalty(point)
        )
        for limit, rank in RANKS.items():
            excess = (point.excess[limit] - TOLERANCE[unit_of(limit)]).clip(0).sum(axis=0)
            merit += problem.penalty(rank) * float(
                excess.sum() if rank is Rank.FINAL_SOC else excess @ problem.outlook.hours
            )
        return merit
