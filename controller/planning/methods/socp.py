"""The paper's P-relaxed, in CVXPY. It gives a lower bound, and the optimum wherever it is exact."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.planning.assets.battery import BatteryBlock, energy_kwh, storing_kw
from controller.planning.evaluation import Evaluation, Evaluator
from controller.planning.inverters import add_reactive
from controller.planning.meters import Metered, add_meters, billed_cost
from controller.planning.methods.branchflow import BranchFlow
from controller.planning.microgrids import add_microgrids
from controller.planning.network.balanced import BalancedNetwork, bus_loads
from controller.planning.network.base import QUANTITIES, UNITS
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from controller.planning.program import Program, Solution
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Ints
from gridmodel.costs import costs
from gridmodel.errors import InputError
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site

EXACT_GAP = 1e-5  # of the power carried
NEAR = 1e-3  # of the usual kW: a feeder limit this close may be holding the plan back
LOSS_FACTOR = 1.5  # on the loss that a kvar saves, for how that grows as the plan changes


class SocpPlanner:
    def __init__(self, site: Site) -> None:
        if site.feeder and site.feeder.settings.phases == 3:
            raise UnsupportedError(
                "the socp method cannot state a feeder with phases = 3; use the method sequential or admm"
            )
        self._site, self._network = site, BalancedNetwork(site)
        self.solver_seconds = 0.0  # the part of the last plan's time that was spent inside Clarabel

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        self.solver_seconds = 0.0
        problem = Problem(self._site, state, forecast)
        plan = self._solved(problem, None)
        if self._site.feeder and problem.max_kvar.any():
            plain = Evaluator(problem, self._network).evaluate(plan.schedule)
            if plain and _reaches_a_limit(plain):
                return self._solved(problem, plain)
        return plan

    def _solved(self, problem: Problem, plain: Evaluation | None) -> Plan:
        for soft_limits in False, True:
            relaxation = _Relaxation(replace(problem, soft_limits=soft_limits), self._network, plain)
            solution, seconds = relaxation.solve()
            self.solver_seconds += seconds
            if solution:
                return relaxation.plan(solution)
        raise PlanningError("Clarabel found no solution of the relaxation; try the sequential method")


def _reaches_a_limit(evaluation: Evaluation) -> bool:
    problem, network = evaluation.problem, evaluation.flow.network
    margins, near_kw = network.margins(problem.forecast), NEAR * problem.usual_kw
    return any(
        (excess + margins.get(QUANTITIES[limit], 0.0)).max() * network.kw_per[UNITS[limit]] > -near_kw
        for limit, excess in evaluation.flow.excess.items()
    )


class UnsupportedError(PlanningError, InputError):
    """The relaxation cannot state this site. In closed loop, the fallback chain takes over."""


class _Relaxation:
    """The shared blocks as one vector of variables, with the links' and the feeder's cones around it.

    It has reactive power only if it is given the `plain` plan without. What that would save in losses there
    is added to its price, so that it is used for the limits alone.
    """

    def __init__(self, problem: Problem, network: BalancedNetwork, plain: Evaluation | None) -> None:
        self.evaluator, self.problem, self.program = Evaluator(problem, network), problem, Program()
        program = self.program
        self.loads = bus_loads(problem.site, np.multiply(1j, problem.fixed_kvar), problem.forecast.shapes)
        self.microgrids = add_microgrids(program, problem)
        if program.integer.size:
            raise UnsupportedError(
                "the socp method cannot state on/off decisions, which this site needs for a min_kw, a "
                "deferrable load, a genset or a battery's rules; use the method sequential or admm"
            )
        self.sent, self.lost = self._add_links()
        self.substation = program.variables((len(problem.forecast.slots),), -np.inf, np.inf)
        self.meters = add_meters(program, problem, self._metered())
        self.reactive = None
        if plain:
            max_kvar, site = problem.max_kvar + np.zeros(problem.net_kw.shape), problem.site
            self.reactive = add_reactive(program, problem, max_kvar, self.microgrids.inverters)
            loss_cost = site.weights.feeder_loss * problem.forecast.hours
            loss_cost = loss_cost + billed_cost(problem, plain.flow)[0] * site.metered_at_substation
            slope = LOSS_FACTOR * loss_cost * plain.flow.import_sensitivity().imag
            self.reactive.add_cost(program, (-slope).clip(0), slope.clip(0))

        # CVXPY gets only the variables that have room to move, in units of the usual kW.
        free = program.free
        self._free = cp.Variable(
            free.sum(), bounds=[b[free] / problem.usual_kw for b in (program.lower, program.upper)]
        )
        self._placed = sparse.eye_array(len(free), format="csr")[:, free]
        self._fixed = np.where(free, 0.0, program.lower) / problem.usual_kw
        grid_kw = problem.usual_kw * self._scaled(self.microgrids.grid)
        kvar = problem.usual_kw * self._scaled(self.reactive.kvar) if self.reactive else None
        self.feeder = BranchFlow(problem, network, self.loads, grid_kw, kvar) if problem.site.feeder else None
        self._imported_kw = self.feeder.substation_kw if self.feeder else cp.sum(grid_kw, axis=0)

    def _add_links(self) -> tuple[Ints, Ints]:
        """(2, L, T) each: the flows (2) each way, and their losses in the balance (20)."""
        problem, program, links = self.problem, self.program, self.evaluator.links
        hours, limit_kw = problem.forecast.hours, problem.state.max_link_kw[:, None]
        shape, tie_break = (2, len(limit_kw), len(hours)), TIE_BREAK * problem.usual_price
        sent = program.variables(shape, 0.0, limit_kw, hours * tie_break / 10)
        loss_cost = hours * (problem.site.weights.link_loss + tie_break)
        lost = program.variables(shape, 0.0, 2 * links.loss_kw(limit_kw), loss_cost)
        senders = self.microgrids.balance[np.array([links.source, links.target])]
        program.equal.enter(senders, sent, 1.0)
        program.equal.enter(senders[::-1], sent, -1.0)
        program.equal.enter(senders[::-1], lost, 1.0)
        return sent, lost

    def _metered(self) -> Metered:
        site, (lowest, highest) = self.problem.site, self.microgrids.range_kw
        if not site.metered_at_substation:
            return Metered.of(self.microgrids.grid, lowest, highest)
        load_kw = self.loads.real.sum(axis=0)
        carried_kw = np.abs(self.loads).sum(axis=0) + np.maximum(highest, -lowest).sum(axis=0)
        max_kw = load_kw + highest.sum(axis=0) + (carried_kw if site.feeder else 0)  # which bounds the loss
        return Metered.of(self.substation[None], (load_kw + lowest.sum(axis=0))[None], max_kw[None])

    def _scaled(self, variables: Ints) -> Any:
        flat = self._placed[variables.ravel()] @ self._free + self._fixed[variables.ravel()]
        return cp.reshape(flat, variables.shape, order="C")

    def solve(self) -> tuple[Solution | None, float]:
        """The optimum if there is one, and the seconds spent in the solver."""
        problem, program = self.problem, self.program
        unit_kw, width, x = problem.usual_kw, len(program.cost), self._placed @ self._free + self._fixed
        equal = program.equal.matrix(width) @ x == program.equal.sides / unit_kw
        constraints = [equal, self._scaled(self.substation) == self._imported_kw / unit_kw]
        if len(program.at_most.sides):
            constraints.append(program.at_most.matrix(width) @ x <= program.at_most.sides / unit_kw)
        if (lossy := program.upper[self.lost] > 1e-9).any():
            factor = np.broadcast_to(self.evaluator.links.loss_factor * unit_kw, lossy.shape)[lossy]
            caused = cp.multiply(factor, cp.square(self._scaled(self.sent[lossy])))
            constraints.append(caused <= self._scaled(self.lost[lossy]))  # (1), relaxed as in (20)
        cost = program.cost @ x
        curved, other, weights = program.curvature.triplets()
        if len(weights):
            assert np.array_equal(curved, other)
            cost += weights * unit_kw / 2 @ cp.square(self._scaled(curved))
        if self.feeder:
            constraints += self.feeder.constraints
            cost += self.feeder.cost / unit_kw
        unit_cost = problem.usual_cost if not problem.soft_limits else problem.penalty(Penalty.FEEDER) / 100
        relaxed = cp.Problem(cp.Minimize(cost / unit_cost), constraints)
        try:
            relaxed.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None, 0.0
        seconds = relaxed.solver_stats.solve_time
        if relaxed.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None, seconds
        values = (unit_kw * x.value).clip(program.lower, program.upper)
        return Solution(values, equal.dual_value * unit_cost, np.empty(0)), seconds

    def plan(self, solution: Solution) -> Plan:
        """Evaluate the setpoints, and measure how far the relaxation strayed from (1), (7) and (16)."""
        problem, values, microgrids = self.problem, solution.values, self.microgrids
        sent_kw = values[self.sent[0]] - values[self.sent[1]]
        evaluation = self.evaluator.evaluate(microgrids.schedule(solution, sent_kw, reactive=self.reactive))
        if evaluation is None:
            raise PlanningError("the relaxation is inexact, and the feeder cannot carry its setpoints")
        invented_kw = values[self.lost].sum(axis=(0, 1)) - evaluation.flows.link_loss_kw
        if self.feeder:
            invented_kw += self.feeder.invented_kw()
        carried_kva = np.abs(self.loads + bus_loads(problem.site, evaluation.grid_kw, None)).sum(axis=0)
        gap = float((invented_kw.clip(0) / (carried_kva + problem.usual_kw)).max())
        battery = microgrids.blocks["battery"]
        assert isinstance(battery, BatteryBlock)
        burnt_kwh = np.abs(values[battery.energy] - energy_kwh(problem, evaluation.schedule["battery"])).max()
        resold_kw = self.meters.flow.overlap(solution).max() if self.meters.flow else 0.0
        exact = gap < EXACT_GAP and max(burnt_kwh, resold_kw) < 1e-4 * problem.usual_kw
        plan = evaluation.plan("socp", 1, microgrids.local_price(solution))
        return replace(plan, cone_gap=gap, lower_bound=self._claimed(solution, evaluation), exact=bool(exact))

    def _claimed(self, solution: Solution, evaluation: Evaluation) -> float:
        """The objective as the relaxation has it."""
        site, forecast, values = self.problem.site, self.problem.forecast, solution.values
        battery = self.microgrids.pairs["battery"]
        charge, discharge = values[battery.forward], values[battery.backward]
        kept, spent = site.each_battery.charge_efficiency, 1 / site.each_battery.discharge_efficiency
        kw = evaluation.schedule["battery"]
        standby_kw = evaluation.flows.battery_loss_kw - (kw - storing_kw(self.problem, kw)).sum(axis=0)
        flows = replace(
            evaluation.flows,
            grid_kw=values[self.microgrids.grid],
            battery_kw=-discharge,
            substation_kw=values[self.substation],
            feeder_loss_kw=self.feeder.loss_kw.value if self.feeder else evaluation.flows.feeder_loss_kw,
            battery_loss_kw=(1 - kept) @ charge + (spent - 1) @ discharge + standby_kw,
            link_loss_kw=values[self.lost].sum(axis=(0, 1)),
        )
        claimed = costs(site, forecast, flows, self.problem.state.peak_kw).total
        if self.meters.flow:
            spread = site.weights.purchase * forecast.hours * (forecast.export_price - forecast.import_price)
            claimed -= float(self.meters.flow.overlap(solution).sum(axis=0) @ spread)
        return claimed
