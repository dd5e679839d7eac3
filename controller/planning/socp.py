"""The paper's P-relaxed, in CVXPY. It gives a lower bound, and the optimum wherever it is exact."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from controller.planning.blocks import Microgrids, add_microgrids
from controller.planning.branchflow import BranchFlow
from controller.planning.links import Links
from controller.planning.meters import Metered, Meters, add_meters
from controller.planning.physics import Physics, Replay, Schedule
from controller.planning.powerflow import Tree
from controller.planning.problem import TOKEN, Problem
from controller.planning.program import Program, Solution
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Floats, Ints
from gridmodel.conditions import Outlook, State
from gridmodel.money import costs
from gridmodel.site import Site

EXACT_GAP = 1e-5  # of the power carried


@dataclass(frozen=True)
class _Answer:
    solution: Solution
    invented_kw: Floats  # (T,) loss beyond what the flows cause, on the feeder and the links
    feeder_loss_kw: Floats  # (T,) as claimed


class SocpPlanner:
    def __init__(self, site: Site) -> None:
        self._site, self._tree, self._links = site, Tree(site.feeder), Links(site)
        self.solver_seconds = 0.0  # of the last plan's time, that inside Clarabel

    def plan(self, state: State, outlook: Outlook, previous: Plan | None = None) -> Plan:
        self.solver_seconds = 0.0
        for elastic in False, True:
            relaxation = _Relaxation(
                Physics(Problem(self._site, state, outlook, elastic), self._tree, self._links)
            )
            answer = relaxation.solve()
            self.solver_seconds += relaxation.seconds
            if answer:
                return relaxation.plan(answer)
        raise PlanningError("Clarabel found no solution of the relaxation; try the sequential method")


class _Relaxation:
    """The shared blocks as one vector of variables, with the links' and the feeder's cones around it."""

    microgrids: Microgrids
    meters: Meters

    def __init__(self, physics: Physics) -> None:
        self.physics, self.problem, self.program = physics, physics.problem, Program()
        self.seconds = 0.0
        problem, program = self.problem, self.program
        self.microgrids = add_microgrids(program, problem)
        self.sent, self.lost = self._add_links()
        self.substation = program.variables((1, len(problem.outlook.slots)), -np.inf, np.inf)
        lowest, highest = problem.grid_range_kw
        if problem.site.metered_at_substation:
            load_kw, swing_kw = (
                physics.fixed.real.sum(axis=0),
                np.abs(physics.fixed).sum(axis=0) + (highest - lowest).sum(axis=0),
            )
            loss_kw = (swing_kw + np.abs(problem.net_kw).sum(axis=0)) * bool(
                problem.site.feeder
            )  # a generous bound
            metered = Metered.of(
                self.substation,
                (load_kw + lowest.sum(axis=0))[None],
                (load_kw + highest.sum(axis=0) + loss_kw)[None],
            )
        else:
            metered = Metered.of(self.microgrids.grid, lowest, highest)
        self.meters = add_meters(program, problem, metered)

    def _add_links(self) -> tuple[Ints, Ints]:
        """(2, L, T) each: the flows (2) each way, and their losses in the balance (20)."""
        problem, program, links = self.problem, self.program, self.physics.links
        hours, limit_kw = problem.outlook.hours, problem.state.max_link_kw[:, None]
        shape, token = (2, len(limit_kw), len(hours)), TOKEN * problem.usual_price / 10
        sent = program.variables(shape, 0.0, limit_kw, hours * token)
        lost = program.variables(
            shape, 0.0, links.loss_kw(limit_kw), hours * (problem.site.weights.link_loss + 10 * token)
        )
        senders = self.microgrids.balance[np.array([links.source, links.target])]
        program.equal.enter(senders, sent, 1.0)
        program.equal.enter(senders[::-1], sent, -1.0)
        program.equal.enter(senders[::-1], lost, 1.0)
        return sent, lost

    def solve(self) -> _Answer | None:
        problem, program = self.problem, self.program
        unit_kw, width = problem.usual_kw, len(program.cost)
        scaled = cp.Variable(width, bounds=[program.lower / unit_kw, program.upper / unit_kw])
        x = unit_kw * scaled
        equal = program.equal.matrix(width) @ scaled == program.equal.sides / unit_kw
        constraints = [equal]
        if len(program.at_most.sides):
            constraints.append(program.at_most.matrix(width) @ scaled <= program.at_most.sides / unit_kw)
        loss_factor = np.broadcast_to(self.physics.links.loss_factor, self.sent.shape)
        if self.sent.size:  # (1)
            squares = cp.multiply(loss_factor.ravel() * unit_kw, cp.square(scaled[self.sent.ravel()]))
            constraints.append(squares <= scaled[self.lost.ravel()])
        grid_kw = cp.reshape(x[self.microgrids.grid.ravel()], self.microgrids.grid.shape, order="C")
        feeder = BranchFlow(self.physics, grid_kw) if problem.site.feeder else None
        imported = feeder.substation_kw if feeder else cp.sum(grid_kw, axis=0)
        constraints += [
            (x[self.substation[0]] - imported) / unit_kw == 0,
            *(feeder.constraints if feeder else []),
        ]
        cost = program.cost @ x + (feeder.cost if feeder else 0)
        relaxed = cp.Problem(cp.Minimize(cost / (unit_kw * problem.usual_cost)), constraints)
        try:
            relaxed.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
        self.seconds = relaxed.solver_stats.solve_time
        if relaxed.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        values = (unit_kw * scaled.value).clip(program.lower, program.upper)
        invented_kw = (
            values[self.lost]
            - loss_factor
            * np.diff(values[self.sent], axis=0) ** 2
            * (values[self.sent] >= values[self.sent[::-1]])
        ).sum(axis=(0, 1))
        solution = Solution(values, equal.dual_value * problem.usual_cost, np.empty(0))
        if feeder:
            return _Answer(solution, invented_kw + feeder.invented_kw(), feeder.loss_kw.value)
        return _Answer(solution, invented_kw, np.zeros_like(invented_kw))

    def plan(self, answer: _Answer) -> Plan:
        problem, values, microgrids = self.problem, answer.solution.values, self.microgrids
        sent_kw = values[self.sent[0]] - values[self.sent[1]]
        schedule = Schedule(microgrids.battery.net(answer.solution), values[microgrids.curtail], sent_kw)
        replay = self.physics.replay(schedule)
        if replay is None:
            raise PlanningError("the relaxation is inexact, and the feeder cannot carry its setpoints")
        both_ways_kw = microgrids.battery.overlap(answer.solution).sum(axis=0)
        if self.meters.flow:
            both_ways_kw += self.meters.flow.overlap(answer.solution).sum(axis=0)
        carried_kw = np.abs(replay.flow.drawn).sum(axis=0) + problem.usual_kw
        gap = float((answer.invented_kw.clip(0) / carried_kw).max())
        drift_kwh = np.abs(values[microgrids.energy] - replay.energy_kwh).max()
        exact = gap < EXACT_GAP and max(drift_kwh, both_ways_kw.max() / 10) < 1e-4 * problem.usual_kw
        plan = replay.plan("socp", 1, microgrids.local_price(problem, answer.solution))
        return replace(plan, cone_gap=gap, lower_bound=self._claimed(answer, replay), exact=bool(exact))

    def _claimed(self, answer: _Answer, replay: Replay) -> float:
        """The objective as the relaxation has it."""
        site, outlook, values = self.problem.site, self.problem.outlook, answer.solution.values
        charge, discharge = values[self.microgrids.battery.forward], values[self.microgrids.battery.backward]
        batteries = site.batteries
        flows = replace(
            replay.flows,
            grid_kw=values[self.microgrids.grid],
            battery_kw=-discharge,
            substation_kw=values[self.substation[0]],
            feeder_loss_kw=answer.feeder_loss_kw,
            battery_loss_kw=(1 - batteries.charge_efficiency) @ charge
            + (1 / batteries.discharge_efficiency - 1) @ discharge,
            link_loss_kw=values[self.lost].sum(axis=(0, 1)),
        )
        claimed = costs(site, outlook, flows, self.problem.state.peak_kw).total
        if self.meters.flow:
            spread = site.weights.purchase * outlook.hours * (outlook.export_price - outlook.import_price)
            claimed -= float(self.meters.flow.overlap(answer.solution).sum(axis=0) @ spread)
        return claimed
