"""The paper's P-relaxed, in CVXPY. It gives a lower bound, and the optimum wherever it is exact."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.planning.blocks import Microgrids, add_microgrids
from controller.planning.links import Links
from controller.planning.margins import feeder_margins
from controller.planning.meters import Metered, Meters, add_meters
from controller.planning.physics import Physics, Replay, Schedule
from controller.planning.powerflow import Tree
from controller.planning.problem import MARGIN_RANK, TOKEN, Problem, Rank
from controller.planning.program import Program, Solution
from controller.planning.result import Plan, PlanningError
from controller.planning.trunk import Trunk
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
        feeder = _BranchFlow(self.physics, grid_kw) if problem.site.feeder else None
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
            raise PlanningError(
                "the relaxation is inexact, and the feeder cannot carry its setpoints; use the sequential method"
            )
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


class _BranchFlow:
    """The relaxed branch flow model, (13) to (18) and (24), in per unit. Rows are branches."""

    def __init__(self, physics: Physics, grid_kw: Any) -> None:
        problem, tree = physics.problem, physics.tree
        feeder, hours = problem.site.feeder, problem.outlook.hours
        assert feeder is not None
        count, at = len(tree.parent), problem.site.bus_of
        placed = sparse.csr_array((np.ones(len(at)), (at, np.arange(len(at)))), shape=(count, len(at)))
        children = sparse.csr_array(
            (np.ones(count - 1), (tree.parent[1:], np.arange(count - 1))), shape=(count, count - 1)
        )
        # Each branch gets the power base of what it usually carries, which keeps its cone well scaled.
        usual_kw = np.abs(physics.fixed).mean(axis=1) + placed @ (
            np.abs(problem.net_kw).mean(axis=1) + problem.usual_kw
        )
        base = tree.below(usual_kw)[1:, None].clip(1e-3 * problem.usual_kw)
        r, x = tree.impedance.real[1:] * base, tree.impedance.imag[1:] * base
        p, q, current2, v2 = (cp.Variable((count - 1, len(hours))) for _ in range(4))
        upstream = children[1:].T @ v2 + tree.source_pu**2 * (tree.parent[1:, None] == 0)
        onward = sparse.csr_array(children[1:].multiply(base.T).multiply(1 / base))
        drawn_kw = physics.fixed.real + placed @ grid_kw
        flat = [cp.vec(rows, order="C") for rows in (current2 + upstream, 2 * p, 2 * q, current2 - upstream)]
        self.constraints = [
            cp.multiply(1 / base, drawn_kw[1:]) == p - cp.multiply(r, current2) - onward @ p,  # (13)
            physics.fixed.imag[1:] / base == q - cp.multiply(x, current2) - onward @ q,  # (14)
            v2
            == upstream
            + cp.multiply(r**2 + x**2, current2)
            - 2 * (cp.multiply(r, p) + cp.multiply(x, q)),  # (15)
            cp.SOC(flat[0], cp.vstack(flat[1:])),  # (24)
        ]
        self.substation_kw = drawn_kw[0] + (base[:, 0] * (tree.parent[1:] == 0)) @ p  # (18)
        self.loss_kw = (r * base)[:, 0] @ current2
        self.cost = problem.site.weights.feeder_loss * hours @ self.loss_kw
        self._cone = np.hypot(r, x) * base, p, q, current2, upstream

        self._problem = problem
        margin_pu, margin_amps = (
            rows[1:] for rows in feeder_margins(problem, tree) or np.zeros((2, count, 1))
        )
        limits, kw_per_v2 = feeder.settings, 0.5 / max(Trunk(tree, at).pu_per_kw, 1e-9)
        self._limit(-v2, -(limits.v_min_pu**2), -((limits.v_min_pu + margin_pu) ** 2), kw_per_v2)  # (17)
        self._limit(v2, limits.v_max_pu**2, (limits.v_max_pu - margin_pu) ** 2, kw_per_v2)
        if len(rated := np.flatnonzero(np.isfinite(feeder.max_amps[1:]))):
            amps = base[rated] * tree.amps_per_unit
            rating = feeder.max_amps[1:][rated, None] / amps
            self._limit(
                current2[rated],
                rating**2,
                (rating - margin_amps[rated] / amps).clip(0) ** 2,
                base[rated] / rating / 2,
            )

    def _limit(
        self, values: Any, limit: Floats | float, guarded: Floats, kw_per_unit: Floats | float
    ) -> None:
        problem = self._problem
        weight = np.ones(values.shape) * kw_per_unit * problem.outlook.hours
        if problem.elastic:
            self.cost += problem.penalty(Rank.FEEDER) * cp.sum(cp.multiply(weight, cp.pos(values - limit)))
        else:
            self.constraints.append(values <= limit)
        if problem.margin_sigmas:
            self.cost += (
                MARGIN_RANK
                * problem.usual_price
                * cp.sum(cp.max(cp.multiply(weight, cp.pos(values - guarded)), axis=0))
            )

    def invented_kw(self) -> Floats:
        """(T,): the apparent loss that comes from slack in (24)."""
        kva_per_unit, p, q, current2, upstream = self._cone
        invented: Floats = kva_per_unit[:, 0] @ (current2.value - (p.value**2 + q.value**2) / upstream.value)
        return invented
