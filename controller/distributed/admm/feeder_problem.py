"""The operator's own problem, (32): the exact feeder, from the planner's blocks. It splits by slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.distributed.admm.connections import ENDLESS_KW, Connections
from controller.distributed.admm.edge import Edge
from controller.distributed.admm.messages import Terms
from controller.distributed.admm.proximal import OwnProblem, add_edge, solved
from controller.distributed.admm.views import View
from controller.planning.evaluation import TOLERANCE, Evaluation, Evaluator, unit_of
from controller.planning.feeder_limits import FeederLimits
from controller.planning.loss import add_loss
from controller.planning.meters import Metered, add_meters
from controller.planning.methods.approximation import billed_cost
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program
from controller.planning.qp import QpSolver
from controller.planning.result import PlanningError
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Sigmas, State
from gridmodel.schedule import Schedule

CLEARANCE = 1e-3, 0.05  # of the size: the first and the widest
WIDENING = 1.5
DOUBT_FACTOR = 1.5  # covers a low voltage, at which the same kvar weigh more than at 1 pu
MAX_SOLVES = 3  # in one round, while limits that were not watched turn out broken


@dataclass(frozen=True)
class _MetersProblem(OwnProblem):
    size_kw: float = 1.0

    @cached_property
    def usual_kw(self) -> float:
        return self.size_kw


class FeederProblem:
    """One QP a round around an exact power flow, so the model is exact once the draws stand still.

    It talks from a little inside the limits, so that offers hold them before the parties agree exactly.
    """

    def __init__(
        self, connections: Connections, view: View, terms: Sequence[Terms], size_kw: float, draw_kw: Floats
    ) -> None:
        self._connections, self._view, self._size_kw = connections, view, size_kw
        slots = len(view.forecast.slots)
        self._kvar = np.repeat([[each.kvar] for each in terms], slots, axis=1)
        self._doubt_kvar = np.array([each.kvar_tolerance for each in terms])
        self._doubted = np.repeat(self._doubt_kvar[:, None] > 0, slots, axis=1)
        self._sigma_kw = np.array([[t.sigma_now_kw] + [t.sigma_later_kw] * (slots - 1) for t in terms])
        self._clearance_kw, self._solver = np.full(slots, CLEARANCE[0] * size_kw), QpSolver()
        self._meter_cost: Floats | None = None
        self._given_up = np.zeros(slots, dtype=bool)  # slots in which a limit gives way
        self._lay_limits()
        self.point = self._carried(draw_kw, np.zeros_like(draw_kw), None)

    @property
    def problem(self) -> Problem:
        return self._evaluator.problem

    def choose(self, edges: Mapping[int, Edge], fixed_kw: Floats) -> Floats:
        """(N, T): the draws that suit the feeder best at the edges' prices. Other rows stay at `fixed_kw`."""
        self._limits.watch(self.point)
        for _ in range(MAX_SOLVES):
            self.point = self._carried(self._solve(edges, fixed_kw), self.point.grid_kw, self.point)
            if not self._limits.watch(self.point):
                break
        return self.point.grid_kw

    def doubt_draw(self, row: int, sigma_kw: float) -> None:
        """Keep a margin for a microgrid that has dropped out."""
        self._sigma_kw[row] = np.maximum(self._sigma_kw[row], sigma_kw)
        self._lay_limits()

    def widen_clearance(self, slots: Flags) -> None:
        wider_kw = np.minimum(WIDENING * self._clearance_kw, CLEARANCE[1] * self._size_kw)
        self._clearance_kw = np.where(slots, wider_kw, self._clearance_kw)

    def learn_kvar(self, told: Mapping[int, Mapping[int, float]]) -> None:
        """Take true reactive powers, by row and slot."""
        self._kvar = self._kvar.copy()
        for row, values in told.items():
            self._kvar[row, list(values)] = list(values.values())
            self._doubted[row, list(values)] = False
        self._evaluator = self._make_evaluator()
        self.point = self._carried(self.point.grid_kw, np.zeros_like(self._kvar), self.point)

    def doubted(self, rows: list[int]) -> Flags:
        """(T,): the slots for which one of these microgrids has not told its true reactive power."""
        return np.asarray(self._doubted[rows].any(axis=0))

    @property
    def doubt_kvar(self) -> Floats:
        """(N, T): how far each reactive power may be from the one in `problem`."""
        return np.where(self._doubted, self._doubt_kvar[:, None], 0.0)

    def near_limits(self, point: Evaluation) -> Flags:
        """(T,): the slots in which reactive powers within their doubt could bring a limit within reach."""
        tree, near = self._connections.tree, np.zeros_like(self._given_up)
        moved = np.zeros((len(tree.parent), 1), dtype=complex)
        most = self._clearance_kw.max() + 1j * DOUBT_FACTOR * self._doubt_kvar
        np.add.at(moved[:, 0], self._connections.site.bus_of, most)
        reach = {
            "pu": np.abs(tree.drop(moved.conj()).real),
            "A": np.abs(tree.below(moved)) * tree.amps_per_unit,
        }
        for limit, excess in self._excess(point).items():
            near |= (excess + reach[unit_of(limit)] > 0).any(axis=0)
        return near

    def evaluate(self, draw_kw: Floats, near: Evaluation | None) -> Evaluation | None:
        return self._evaluator.evaluate(
            Schedule.idle(self._evaluator.problem.site, draw_kw.shape[1]).with_kw(battery=draw_kw), near
        )

    def breaks(self, offered: Evaluation) -> Flags:
        """(T,): the slots in which `offered` breaks a limit that does not have to give way."""
        broken, own = np.zeros_like(self._given_up), self._excess(self.point)
        for limit, excess in self._excess(offered).items():
            tolerance = TOLERANCE[unit_of(limit)]
            broken |= ((excess > tolerance) & ~(self._given_up & (own[limit] > -tolerance))).any(axis=0)
        return broken

    def _excess(self, point: Evaluation) -> dict[str, Floats]:
        """(B, T) for each of the feeder's limits, at the buses that a microgrid can move."""
        movable = self._connections.trunk.section_of[:, None] >= 0
        feeder = {limit: rows for limit, rows in point.excess.items() if unit_of(limit) in ("pu", "A")}
        return {limit: np.where(movable, rows, -np.inf) for limit, rows in feeder.items()}

    def _lay_limits(self) -> None:
        self._evaluator = self._make_evaluator()
        self._limits = FeederLimits(self.problem, self._connections.tree, self._connections.trunk)
        self._limits.may_harm = True  # rest is not known here; the first step is checked against it

    def _make_evaluator(self) -> Evaluator:
        connections, forecast = self._connections, self._view.forecast
        shapes = forecast.sigmas.shapes if forecast.sigmas else np.zeros_like(forecast.shapes)
        uncertain = shapes.any() or self._sigma_kw.any()
        sigmas = Sigmas(np.zeros_like(self._kvar), self._sigma_kw, shapes) if uncertain else None
        forecast = replace(forecast, load_kw=self._kvar, renewable_kw=self._kvar, sigmas=sigmas)
        state = replace(State.initial(connections.site), peak_kw=self._view.state.peak_kw)
        problem = _MetersProblem(connections.site, state, forecast, True, self._size_kw)
        return Evaluator(problem, connections.tree, connections.links)

    def _carried(self, draw_kw: Floats, safe_kw: Floats, near: Evaluation | None) -> Evaluation:
        """The power flow of `draw_kw`, or of as much of the way there as the feeder carries."""
        for _ in range(20):
            if point := self.evaluate(draw_kw, near):
                return point
            draw_kw = (draw_kw + safe_kw) / 2
        raise PlanningError(
            "the feeder cannot carry its load: the power flow has no solution; "
            "check that loads are in kW, impedances in ohms and nominal_kv in kV"
        )

    def _solve(self, edges: Mapping[int, Edge], fixed_kw: Floats) -> Floats:
        problem, program, around = self.problem, Program(), self.point
        site, hours = problem.site, problem.forecast.hours
        grid = program.variables(fixed_kw.shape, fixed_kw, fixed_kw)
        for row, edge in edges.items():
            program.lower[grid[row]], program.upper[grid[row]] = -np.inf, np.inf
            add_edge(program, grid[row], edge, hours)
        loss_cost, meter = site.weights.feeder_loss * hours, None
        if site.metered_at_substation:
            loss_cost = loss_cost + (billed_cost(around) if self._meter_cost is None else self._meter_cost)[0]
        loss = add_loss(program, problem, self._connections.trunk, grid, around, loss_cost)
        if site.metered_at_substation:
            meter = add_meters(
                program, problem, self._one_sided(loss.metered(grid, ENDLESS_KW * np.array([-1.0, 1.0])))
            )
        limits = self._limits.add_rows(program, grid, around)
        for limit in limits:
            program.at_most.sides[limit.rows] -= self._clearance_kw[limit.slots]
        if (solution := solved(self._solver, program, problem)) is None:
            raise PlanningError("the QP solver found no solution; check the site for values far out of scale")
        self._meter_cost = meter.marginal_cost(solution) if meter else None
        self._given_up = np.zeros_like(self._given_up)
        for limit in limits:
            price = solution.at_most_duals[limit.rows] / hours[limit.slots]
            self._given_up[limit.slots[price > 0.9 * problem.penalty(Penalty.HARM)]] = True
        return solution.values[grid]

    def _one_sided(self, metered: Metered) -> Metered:
        """Where export pays more than import costs, the bill is concave: take the side that it stands on."""
        forecast, importing = self.problem.forecast, self.point.flows.substation_kw > 0
        concave = forecast.export_price > forecast.import_price
        return replace(
            metered,
            lowest_kw=np.where(concave & importing, 0.0, metered.lowest_kw),
            highest_kw=np.where(concave & ~importing, 0.0, metered.highest_kw),
        )
