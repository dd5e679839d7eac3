"""The operator's own problem, (32): the exact feeder, from the planner's blocks. It splits by slot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.distributed.admm.connections import Connections
from controller.distributed.admm.edge import Edge
from controller.distributed.admm.messages import Terms
from controller.distributed.admm.proximal import OwnProblem, add_edge
from controller.distributed.admm.views import View
from controller.planning.evaluation import TOLERANCE
from controller.planning.feeder_limits import FeederLimits
from controller.planning.inverters import add_reactive
from controller.planning.loss import add_loss, add_reactive_loss
from controller.planning.meters import Metered, add_meters, billed_cost
from controller.planning.network.base import QUANTITIES, UNITS, PowerFlow
from controller.planning.problem import Penalty
from controller.planning.program import Program
from controller.planning.qp import QpSolver
from controller.planning.result import PlanningError
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Sigmas, State

CLEARANCE = 1e-3, 0.05  # of the size: the first and the widest
WIDENING = 1.5
KVAR_FACTOR = 1.5  # covers a low voltage, at which the same kvar weigh more than at 1 pu
MAX_SOLVES = 3  # in one round, while limits that were not watched turn out broken


@dataclass(frozen=True)
class _MetersProblem(OwnProblem):
    size_kw: float = 1.0

    @cached_property
    def usual_kw(self) -> float:
        return self.size_kw


class FeederProblem:
    """One QP a round around an exact power flow, so the model is exact once the draws stand still.

    It plans a little inside the limits, so that offers hold them before the parties agree exactly.
    """

    def __init__(
        self, connections: Connections, view: View, terms: Sequence[Terms], size_kw: float, draw_kw: Floats
    ) -> None:
        self._network, self._view, self._size_kw = connections.network, view, size_kw
        slots = len(view.forecast.slots)
        self.kvar = np.repeat([[each.kvar] for each in terms], slots, axis=1)
        self._tolerance_kvar = np.array([each.kvar_tolerance for each in terms])
        self._kvar_unknown = np.repeat(self._tolerance_kvar[:, None] > 0, slots, axis=1)
        self._sigma_kw = np.array([[t.sigma_now_kw] + [t.sigma_later_kw] * (slots - 1) for t in terms])
        self._clearance_kw, self._solver = np.full(slots, CLEARANCE[0] * size_kw), QpSolver()
        self._meter_cost: Floats | None = None
        self._relaxed = np.zeros(slots, dtype=bool)  # slots in which a limit is relaxed
        self._build_limits()
        self._max_kvar = connections.max_kw[:, None]
        self._move_to(draw_kw, np.zeros_like(draw_kw), np.zeros_like(draw_kw), None)

    def choose(
        self, edges: Mapping[int, Edge], reactive: Mapping[int, Edge], fixed_kw: Floats
    ) -> tuple[Floats, Floats]:
        """(N, T) each: the draws and the inverters' kvar that suit the feeder best at the edges' prices.

        Other rows stay at `fixed_kw`, with none.
        """
        self._limits.watch(self.point)
        for _ in range(MAX_SOLVES):
            self._move_to(*self._solve(edges, reactive, fixed_kw), self.point.grid_kw, self.point)
            if not self._limits.watch(self.point):
                break
        return self.point.grid_kw, self._commanded_kvar

    def add_margin(self, row: int, sigma_kw: float) -> None:
        """Keep a margin for a microgrid that has dropped out."""
        self._sigma_kw[row] = np.maximum(self._sigma_kw[row], sigma_kw)
        self._build_limits()

    def widen_clearance(self, slots: Flags) -> None:
        wider_kw = np.minimum(WIDENING * self._clearance_kw, CLEARANCE[1] * self._size_kw)
        self._clearance_kw = np.where(slots, wider_kw, self._clearance_kw)

    def learn_kvar(self, told: Mapping[int, Mapping[int, float]]) -> None:
        """Take true reactive powers, by row and slot."""
        for row, values in told.items():
            self.kvar[row, list(values)] = list(values.values())
            self._kvar_unknown[row, list(values)] = False
        self._move_to(self.point.grid_kw, self._commanded_kvar, np.zeros_like(self.kvar), self.point)

    def kvar_unknown(self, rows: list[int]) -> Flags:
        """(T,): the slots for which one of these microgrids has not told its true reactive power."""
        return np.asarray(self._kvar_unknown[rows].any(axis=0))

    @property
    def tolerance_kvar(self) -> Floats:
        """(N, T): how far each reactive power may be from `kvar`."""
        return np.where(self._kvar_unknown, self._tolerance_kvar[:, None], 0.0)

    def near_limits(self, point: PowerFlow) -> Flags:
        """(T,): the slots in which reactive powers within their tolerance could reach a limit."""
        moved_kva = self._clearance_kw.max() + 1j * KVAR_FACTOR * self._tolerance_kvar
        reach = self._network.reach(moved_kva)
        near = np.zeros_like(self._relaxed)
        for limit, excess in self._excess(point).items():
            near |= (excess + reach[QUANTITIES[limit]] > 0).any(axis=0)
        return near

    def evaluate(self, draw_kw: Floats, commanded_kvar: Floats, near: PowerFlow | None) -> PowerFlow | None:
        return self._network.solve(
            draw_kw + 1j * (self.kvar + commanded_kvar), self._view.forecast.shapes, near
        )

    def breaks(self, offered: PowerFlow) -> Flags:
        """(T,): the slots in which `offered` breaks a limit that need not be relaxed."""
        broken, own = np.zeros_like(self._relaxed), self._excess(self.point)
        for limit, excess in self._excess(offered).items():
            tolerance = TOLERANCE[UNITS[limit]]
            broken |= ((excess > tolerance) & ~(self._relaxed & (own[limit] > -tolerance))).any(axis=0)
        return broken

    def _excess(self, point: PowerFlow) -> dict[str, Floats]:
        """(B, T) for each of the feeder's limits, at the buses that a microgrid can move."""
        movable = self._network.section_of[:, None] >= 0
        return {limit: np.where(movable, rows, -np.inf) for limit, rows in point.excess.items()}

    def _build_limits(self) -> None:
        site, forecast = self._network.site, self._view.forecast
        shapes = forecast.sigmas.shapes if forecast.sigmas else np.zeros_like(forecast.shapes)
        uncertain = shapes.any() or self._sigma_kw.any()
        # An error in a meter's draw has no reactive part, like one in renewable power.
        sigmas = Sigmas(np.zeros_like(self._sigma_kw), self._sigma_kw, shapes) if uncertain else None
        state = replace(State.initial(site), peak_kw=self._view.state.peak_kw)
        self.problem = _MetersProblem(site, state, replace(forecast, sigmas=sigmas), True, self._size_kw)
        self._limits = FeederLimits(self.problem, self._network)
        self._limits.may_harm = True  # the idle draws are not known here; the first step is checked instead

    def _move_to(self, draw_kw: Floats, kvar: Floats, safe_kw: Floats, near: PowerFlow | None) -> None:
        """Take these powers as the operating point, or as much of the way there as the feeder carries."""
        for _ in range(20):
            if point := self.evaluate(draw_kw, kvar, near):
                self.point: PowerFlow = point
                self._commanded_kvar: Floats = kvar
                return
            draw_kw, kvar = (draw_kw + safe_kw) / 2, kvar / 2
        raise PlanningError(
            "the feeder cannot carry its load: the power flow has no solution; "
            "check that loads are in kW, impedances in ohms and nominal_kv in kV"
        )

    def _solve(
        self, edges: Mapping[int, Edge], reactive_edges: Mapping[int, Edge], fixed_kw: Floats
    ) -> tuple[Floats, Floats]:
        problem, program, around = self.problem, Program(), self.point
        site, hours = problem.site, problem.forecast.hours
        grid = program.variables(fixed_kw.shape, fixed_kw, fixed_kw)
        for row, edge in edges.items():
            program.lower[grid[row]], program.upper[grid[row]] = -np.inf, np.inf
            add_edge(program, grid[row], edge, hours)
        loss_cost, meter = site.weights.feeder_loss * hours, None
        if site.metered_at_substation:
            loss_cost += (billed_cost(problem, around) if self._meter_cost is None else self._meter_cost)[0]
        loss = add_loss(program, problem, grid, around, loss_cost)
        if site.metered_at_substation:
            meter = add_meters(program, problem, self._one_sided(loss.metered(grid)))
        reactive = None
        if reactive_edges:  # the ratings are the microgrids' own concern
            offered = np.isin(np.arange(len(grid)), list(reactive_edges))[:, None] + np.zeros(grid.shape)
            reactive = add_reactive(program, problem, self._max_kvar * offered, None)
            add_reactive_loss(program, reactive, loss, loss_cost, self._commanded_kvar)
            for row, edge in reactive_edges.items():
                add_edge(program, reactive.kvar[row], edge, hours)
        limits = self._limits.add_rows(program, grid, around, reactive, self._commanded_kvar)
        for limit in limits:
            program.at_most.sides[limit.rows] -= self._clearance_kw[limit.slots]
        if (solution := self._solver.solve(program, problem.usual_kw, problem.usual_cost)) is None:
            raise PlanningError("the QP solver found no solution; check the site for values far out of scale")
        self._meter_cost = meter.marginal_cost(solution) if meter else None
        self._relaxed = np.zeros_like(self._relaxed)
        for limit in limits:
            price = solution.at_most_duals[limit.rows].sum(axis=0) / hours[limit.slots]
            self._relaxed[limit.slots[price > 0.9 * problem.penalty(Penalty.HARM)]] = True
        kvar = reactive.values(solution, problem.noise_kw) if reactive else np.zeros(grid.shape)
        return solution.values[grid], kvar

    def _one_sided(self, metered: Metered) -> Metered:
        """Where export pays more than import costs, the bill is concave: take the side that it stands on."""
        forecast, importing = self.problem.forecast, self.point.substation_kw > 0
        concave = forecast.export_price > forecast.import_price
        return replace(
            metered,
            lowest_kw=np.where(concave & importing, 0.0, metered.lowest_kw),
            highest_kw=np.where(concave & ~importing, 0.0, metered.highest_kw),
        )
