"""The default method, SQP: small QPs over the microgrids alone, each built around an exact power flow."""

from dataclasses import replace
from functools import partial

import numpy as np

from controller.planning.commitment import Commitment
from controller.planning.directions import Directions
from controller.planning.evaluation import TOLERANCE, Evaluation, Evaluator, tolerance
from controller.planning.feeder_limits import FeederLimits
from controller.planning.methods.approximation import Approximation, Base
from controller.planning.methods.mode_selection import best_modes, one_state_each
from controller.planning.methods.start import starting_point
from controller.planning.microgrids import add_microgrids
from controller.planning.network import make_network
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from controller.planning.program import Program, Solution
from controller.planning.qp import QpSolver
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Floats, Ints
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule
from gridmodel.site import Site

MAX_QPS = 60
MAX_REVIEWS = 4  # of on/off decisions that still have a solution
MIN_GAIN = 2e-6  # stop when another QP would gain less than this fraction of the worth of the energy moved
ROUGH, EXACT = 1e-3, 1e-8  # the solver's accuracy


class SequentialPlanner:
    def __init__(self, site: Site) -> None:
        self._site, self._network, self._solver = site, make_network(site), QpSolver()

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        evaluator = Evaluator(Problem(self._site, state, forecast), self._network)
        return _Search(evaluator, self._solver, previous).run()


class _Search:
    """One run from a starting schedule to the plan."""

    def __init__(self, evaluator: Evaluator, solver: QpSolver, previous: Plan | None) -> None:
        problem = evaluator.problem
        self.evaluator, self.solver = evaluator, solver
        self.limits = FeederLimits(problem, evaluator.network)
        self.directions = Directions(tolerance_kw=2 * problem.noise_kw)
        self.damping: Floats = np.zeros(len(problem.forecast.slots))
        self.last_step: Floats | None = None
        self.point = starting_point(evaluator, previous)
        last_kw = None if self.point.local_price is None else self.point.evaluation.schedule.asset_kw
        self.commitment, self.decided, self.reviews = (
            Commitment(problem, last_kw is not None, last_kw),
            False,
            0,
        )
        self.base = self._build_base(soft_limits=bool(previous and previous.relaxed))

    def _build_base(self, soft_limits: bool) -> Base:
        problem, program = self.evaluator.problem, Program()
        if soft_limits:
            problem = replace(problem, soft_limits=True)
            self.limits.relax(self.evaluator.idle_flows())
        self.limits.watch(self.point.evaluation.flow)
        blocks = None if soft_limits else self.evaluator.blocks
        return Base(problem, program, add_microgrids(program, problem, blocks))

    def run(self) -> Plan:
        best: tuple[float, Plan] | None = None
        # From idle, the first QP only finds where to linearise the links, so it need not be exact.
        rough = self.point.local_price is None and bool(self.base.problem.state.max_link_kw.any())
        for count in range(1, MAX_QPS + 1):
            qp, solution = self._solve(ROUGH if rough else EXACT)
            after, whole = self._step(qp.schedule(solution))
            self.point = qp.point(solution, after)
            missed = self.limits.watch(after.flow)
            search = partial(self._directions, qp, after)
            if after.problem.site.each_battery.has_rules:  # a link's true loss can tip the meter over zero
                whole &= bool(np.abs(after.past_rules_kw).max() < TOLERANCE["kW"] / 4)
            if self._reviews(missed or rough):
                self.decided = False
            elif not rough and self.directions.settle(qp.program, qp.pairs, solution, search) and whole:
                if not missed and qp.remaining_gain(solution, after) <= self._min_gain(after):
                    return self._plan(qp, solution, count)
                merit = self._merit(after)
                if best is None or merit < best[0]:
                    best = merit, self._plan(qp, solution, count)
            self._damp(qp.around, after)
            rough = False
        if best is None:
            raise PlanningError(f"no schedule that the feeder can carry was found in {MAX_QPS} QPs")
        return replace(best[1], iterations=MAX_QPS)

    def _solve(self, accuracy: float) -> tuple[Approximation, Solution]:
        """Limits are hard constraints for as long as that has a solution, and soft ones from then on."""
        problem = self.base.problem
        qp = Approximation(self.base, self.limits, self.point, self.damping)
        fresh = bool(qp.program.integer.size) and not self.decided
        if fresh and not self._decide(qp):
            self._relax()
            return self._solve(accuracy)
        if self.decided:
            self.commitment.impose(qp.program)
        self.directions.impose(qp.program, qp.pairs)
        if solution := self.solver.solve(qp.program, problem.usual_kw, problem.usual_cost, accuracy):
            return qp, solution
        if fresh or not self.decided:
            self._relax()
        self.decided = False
        return self._solve(accuracy)

    def _decide(self, qp: Approximation) -> bool:
        self.decided = self.commitment.decide(qp.program, qp.pairs, qp.microgrids, qp.problem.soft_limits)
        self.directions.adopt(self.commitment.directions if self.decided else {})
        return self.decided

    def _directions(self, qp: Approximation, evaluation: Evaluation) -> dict[str, Ints]:
        if one_state_each(qp.problem.site):
            return best_modes(evaluation)
        self.commitment.decide(qp.program, qp.pairs, qp.microgrids, last_resort=False)
        return dict(self.commitment.directions)

    def _reviews(self, changed: bool) -> bool:
        """Whether to decide on/off again, because the next QP has other rows or prices."""
        self.reviews += self.decided and changed
        return self.decided and changed and self.reviews <= MAX_REVIEWS

    def _relax(self) -> None:
        if self.directions.retreat():
            return
        if not self.base.problem.soft_limits:
            self.base = self._build_base(soft_limits=True)
        elif not self.limits.may_harm:
            self.limits.may_harm = True
        else:
            raise PlanningError("the QP solver found no solution; check the site for values far out of scale")

    def _step(self, schedule: Schedule) -> tuple[Evaluation, bool]:
        """Evaluate `schedule`, or as much of the step as the feeder carries; and whether that was all."""
        before = self.point.evaluation
        for halvings in range(20):
            if after := self.evaluator.evaluate(schedule, before):
                return after, halvings == 0
            schedule = schedule.map(lambda kw, last_kw: (kw + last_kw) / 2, before.schedule)
        return before, False

    def _damp(self, before: Evaluation, after: Evaluation) -> None:
        """Hold back the slots whose step has turned round without shrinking."""
        moved = after.schedule.map(np.subtract, before.schedule)
        step = np.vstack([after.grid_kw - before.grid_kw, moved.sent_kw, moved.reactive_kvar])
        if (last := self.last_step) is not None:
            problem = self.base.problem
            swung = -(step * last).sum(axis=0) > 0.3 * (last**2).sum(axis=0) + (1e-4 * problem.usual_kw) ** 2
            least = 1e-4 * problem.usual_price / problem.usual_kw
            self.damping = np.where(swung, np.maximum(8 * self.damping, least), self.damping / 2)
        self.last_step = step

    def _min_gain(self, evaluation: Evaluation) -> float:
        problem = self.base.problem
        powers_kw = np.concatenate([evaluation.schedule.asset_kw, evaluation.schedule.sent_kw])
        moved_kwh = float(np.abs(powers_kw).sum(axis=0) @ problem.forecast.hours)
        # Where feeder limits are relaxed, the gain is at their high price, and so is the measure of it.
        broken = self.limits.penalty(evaluation.flow) / 20 if problem.soft_limits else 0.0
        return MIN_GAIN * (problem.usual_price * max(moved_kwh, problem.usual_kw) + broken)

    def _merit(self, evaluation: Evaluation) -> float:
        """The objective plus the penalties of the soft constraints. It picks a step if none converges."""
        problem = self.base.problem
        hours, blocks = problem.forecast.hours, evaluation.blocks.values()
        merit = evaluation.costs.total - sum(b.end_value(evaluation.schedule[b.kind]) for b in blocks)
        broken = [(*block.limits[limit], excess) for block, limit, excess in evaluation.asset_excess]
        broken += [("kW", Penalty.GRID, excess) for excess in evaluation.meter_excess.values()]
        for unit, weight, excess in broken:
            past = (excess - tolerance(unit)).clip(0).sum(axis=0)
            merit += problem.penalty(weight) * float(
                past.sum() if weight is Penalty.FINAL_SOC else past @ hours
            )
        return merit + self.limits.penalty(evaluation.flow)

    def _plan(self, qp: Approximation, solution: Solution, count: int) -> Plan:
        plan = self.point.evaluation.plan("sequential", count, qp.microgrids.local_price(solution))
        prices = qp.limit_prices(solution)
        congested = np.abs(prices["pu"] + prices["A"]).max(axis=1) > 10 * TIE_BREAK * qp.problem.usual_price
        return replace(plan, voltage_price=prices["pu"], current_price=prices["A"], congested=congested)
