"""One SQP subproblem: the whole problem as a QP around an operating point, and a measure of its error."""

from dataclasses import dataclass

import numpy as np

from controller.planning.directions import ComplementaryPair
from controller.planning.evaluation import TOLERANCE, Evaluation
from controller.planning.feeder_limits import FeederLimits
from controller.planning.inverters import add_reactive
from controller.planning.links import add_links
from controller.planning.loss import add_loss, add_reactive_loss
from controller.planning.meters import Metered, add_meters, billed_cost
from controller.planning.microgrids import Microgrids
from controller.planning.problem import Problem
from controller.planning.program import Program, Solution
from gridmodel.arrays import Floats
from gridmodel.schedule import Schedule


@dataclass(frozen=True)
class Point:
    """An operating point, with the prices that scale the curvature there. None: not known yet."""

    evaluation: Evaluation
    local_price: Floats | None = None  # (N, T)
    meter_cost: Floats | None = None  # (M, T) for one kW over the slot


@dataclass(frozen=True)
class Base:
    """The part of the QP that no operating point changes."""

    problem: Problem
    program: Program
    microgrids: Microgrids


class Approximation:
    """`damping` (T,) is a price on the square of the step, per kWh and kW."""

    def __init__(self, base: Base, limits: FeederLimits, point: Point, damping: Floats) -> None:
        problem, grid, around = base.problem, base.microgrids.grid, point.evaluation
        site, hours = problem.site, problem.forecast.hours
        self.problem, self.microgrids, self.around = problem, base.microgrids, around
        self._carries, self._limits, self._damping = around.flow.network.carries, limits, hours * damping
        self.program = program = base.program.fork()

        self._loss_cost = site.weights.feeder_loss * hours
        if site.metered_at_substation:
            meter_cost = billed_cost(problem, around.flow) if point.meter_cost is None else point.meter_cost
            self._loss_cost += meter_cost[0]
        self._loss = add_loss(program, problem, grid, around.flow, self._loss_cost)
        if site.metered_at_substation:
            self._meters = add_meters(program, problem, self._loss.metered(grid, base.microgrids.range_kw))
        else:
            self._meters = add_meters(program, problem, Metered.of(grid, *base.microgrids.range_kw))
        price = self._free_cost(around) / hours if point.local_price is None else point.local_price
        self._links = add_links(
            program, problem, around.links, base.microgrids.balance, around.schedule.sent_kw, price, damping
        )
        if damping.any():
            program.pull(grid, self._damping, around.grid_kw)
        self._reactive, kvar = None, around.schedule.reactive_kvar
        if (max_kvar := problem.max_kvar * limits.watched_slots).any():  # none with no limit in reach
            self._reactive = reactive = add_reactive(program, problem, max_kvar, base.microgrids.inverters)
            add_reactive_loss(program, reactive, self._loss, self._loss_cost, kvar)
            if damping.any():
                program.pull(reactive.kvar, self._damping, kvar)
        self._rows = limits.add_rows(program, grid, around.flow, self._reactive, kvar)

    @property
    def pairs(self) -> dict[str, ComplementaryPair]:
        meter = {"meter": self._meters.flow} if self._meters.flow else {}
        return self.microgrids.pairs | meter

    def schedule(self, solution: Solution) -> Schedule:
        sent_kw, noise_kw = solution.values[self._links.sent], self.problem.noise_kw
        return self.microgrids.schedule(
            solution, np.where(np.abs(sent_kw) < noise_kw, 0.0, sent_kw), noise_kw, self._reactive
        )

    def point(self, solution: Solution, evaluation: Evaluation) -> Point:
        return Point(evaluation, self.microgrids.local_price(solution), self._meters.marginal_cost(solution))

    def limit_prices(self, solution: Solution) -> dict[str, Floats]:
        """The parts of the nodal price, (N, T), that are owed to voltage and to current limits."""
        return self._limits.prices(self._rows, solution)

    def remaining_gain(self, solution: Solution, after: Evaluation) -> float:
        """About what another QP would gain, from how far the physics strayed from this one over its step.

        If the curvature was off by a fraction e on a step worth Q, a second step gains about e^2 Q. An error
        in a quantity that a limit holds counts in full, at that limit's price. A broken limit is infinite.
        """
        before, predicted_kw = self.around, solution.values[self.microgrids.grid]
        lowest, highest = self.problem.grid_limits_kw
        allowed_kw = after.grid_kw.clip(np.minimum(lowest, predicted_kw), np.maximum(highest, predicted_kw))
        if np.abs(after.grid_kw - allowed_kw).max() > TOLERANCE["kW"] / 2:
            return np.inf
        step = predicted_kw - before.grid_kw, after.schedule.reactive_kvar - before.schedule.reactive_kvar
        gain = self._limits.error_cost(self._rows, solution, *step, after.flow)

        error_kw, cost = after.grid_kw - predicted_kw, solution.equal_duals[self.microgrids.balance]
        rounded = 1 + np.bincount(self.problem.site.assets.owner)[:, None]  # each asset's noise was dropped
        error_kw[np.abs(error_kw) < rounded * self.problem.noise_kw] = 0.0
        held = np.abs(cost - self._free_cost(after))
        gain += float((held * np.abs(error_kw)).sum())

        moved_kw = after.grid_kw - before.grid_kw
        second_order_kw = after.flow.substation_kw - before.flow.substation_kw
        second_order_kw -= (self._loss.gradient * moved_kw).sum(0)
        if self.problem.site.metered_at_substation:
            gain += self._meter_error_cost(
                solution, after, second_order_kw + (self._loss.gradient * error_kw).sum(0)
            )
        feeder = (self._loss.weights * (self._carries @ moved_kw) ** 2).sum(0)
        feeder += self._damping * (moved_kw**2 + step[1] ** 2).sum(0)
        links = (self._links.weight * (after.schedule.sent_kw - before.schedule.sent_kw) ** 2).sum(0)
        for modelled, true in (
            (feeder / 2, self._loss_cost * second_order_kw),
            (links / 2, (cost * error_kw).sum(0)),
        ):
            error = np.abs(true - modelled)
            gain += float((error**2 / np.maximum(error, np.abs(modelled)).clip(1e-100)).sum())
        return gain

    def _meter_error_cost(self, solution: Solution, after: Evaluation, error_kw: Floats) -> float:
        """The worth of an error in the substation's import, where that is held at zero or at a peak."""
        held = np.abs(self._meters.marginal_cost(solution) - billed_cost(self.problem, after.flow))[0]
        problem, true_kw = self.problem, after.flows.substation_kw[None]
        true, foreseen = (
            problem.site.demand.cost(problem.forecast.slots, kw, problem.state.peak_kw).sum()
            for kw in (true_kw, true_kw - error_kw)
        )
        return float(held @ np.abs(error_kw) + max(true - foreseen, 0.0))

    def _free_cost(self, evaluation: Evaluation) -> Floats:
        """(N, T): the cost of one more kW at each microgrid, were no limit binding."""
        site, loss, carries = self.problem.site, self._loss, self._carries
        billed = billed_cost(self.problem, evaluation.flow)
        billed = billed * loss.gradient if site.metered_at_substation else billed
        weighted = site.weights.feeder_loss * self.problem.forecast.hours * (loss.gradient - 1)
        curved: Floats = carries.T @ (loss.weights * (carries @ (evaluation.grid_kw - self.around.grid_kw)))
        return billed + weighted + curved
