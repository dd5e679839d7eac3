"""A microgrid's own problem, (33), from the planner's blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.distributed.admm.edge import Edge
from controller.distributed.admm.proximal import OwnProblem, add_edge
from controller.distributed.admm.views import View
from controller.planning.commitment import Commitment
from controller.planning.directions import Directions
from controller.planning.inverters import add_reactive
from controller.planning.links import Links, add_links
from controller.planning.meters import Metered, add_meters
from controller.planning.methods.mode_selection import one_state_each
from controller.planning.microgrids import add_microgrids
from controller.planning.problem import Penalty
from controller.planning.program import Program, Solution
from controller.planning.qp import QpSolver
from controller.planning.result import PlanningError
from gridmodel.arrays import Floats, Ints
from gridmodel.schedule import Schedule

MAX_SOLVES = 20  # solves for fixing the directions of a battery or a meter


@dataclass(frozen=True)
class Choice:
    schedule: Schedule
    grid_kw: Floats  # (T,) its own
    local_price: Floats  # (N, T)


@dataclass(frozen=True)
class _Solved:
    program: Program
    solution: Solution
    choice: Choice


class MicrogridProblem:
    """Links are linearised afresh in each round, so they are exact once the flows stand still.

    On/off decisions are relaxed until `commit`. Between commitments they are fixed, so the rounds are convex.
    """

    def __init__(self, view: View, warm: bool = False) -> None:
        weights = view.site.weights  # each end answers for half of the weight on a link's loss
        halved = weights.model_copy(update={"link_loss": weights.link_loss / 2})
        self.clearance_kw = 0.0  # plan this far inside the grid limits, to leave room for an offer
        self.reactive: Edge | None = None  # with the operator, who alone can tell what it is worth
        self._site, self._view, self._links = replace(view.site, weights=halved), view, Links(view.site)
        self._solvers = QpSolver(), QpSolver()  # with the links free, and held: each keeps its own pattern
        self._build_base(soft_limits=False)
        self._commitment, self.committed = Commitment(self._problem, quick=warm), False
        self._directions, self._overlapped = Directions(2 * self._problem.noise_kw), False
        self._local_price = np.zeros_like(view.forecast.load_kw)
        self._local_price[0] = weights.purchase * view.forecast.import_price

    @property
    def has_binaries(self) -> bool:
        return bool(self._base.integer.size)

    def commit(self) -> None:
        """Decide on/off afresh in the next solve."""
        self.committed, self._decided = True, False

    def choose(self, grid: Edge | None, links: Sequence[Edge | None]) -> Choice:
        """The best schedule at the edges' present prices and penalties. A link with no edge is closed."""
        highest = max((np.abs(edge.agreed.price).max() for edge in (grid, *links) if edge), default=0.0)
        if not self._problem.soft_limits and highest > self._problem.penalty(Penalty.FINAL_SOC) / 2:
            self._build_base(soft_limits=True)  # a neighbour's limit may outweigh one of these
        found = self._solve(grid, links, held=False)
        relaxed = self.has_binaries and not self.committed
        if found and not (self._overlapped or relaxed) and not self._settled(found):
            found = self._solve(grid, links, held=False)  # the two ways now share a slot; offers fix them
        if found is None and self._directions.retreat():
            found = self._solve(grid, links, held=False)
        if found is None:
            raise PlanningError("the QP solver found no solution; check the site for values far out of scale")
        self._local_price = found.choice.local_price
        return found.choice

    def offer(self, grid: Edge | None, links: Sequence[Edge | None]) -> Choice | None:
        """The same with each link held at the mean of its two ends, and nothing run both ways at once."""
        if not (self.committed and any(links)):
            self.commit()
        for _ in range(MAX_SOLVES):
            found = self._solve(grid, links, held=True)
            if found is None and not self._directions.retreat():
                break
            if found and self._settled(found):
                return found.choice
        return None

    def mean_flows(self, links: Sequence[Edge | None]) -> Floats:
        still = np.zeros(len(self._view.forecast.slots))
        return np.array([edge.mean_kw if edge else still for edge in links]).reshape(-1, len(still))

    def _settled(self, found: _Solved) -> bool:
        search = None if one_state_each(self._site) else partial(self._best_directions, found.program)
        settled = self._directions.settle(found.program, self._pairs, found.solution, search)
        self._overlapped |= not settled
        return settled

    def _best_directions(self, program: Program) -> dict[str, Ints]:
        self._commitment.decide(program, self._pairs, self._blocks, last_resort=False)
        return dict(self._commitment.directions)

    def _build_base(self, soft_limits: bool) -> None:
        state = self._view.state
        own_peak = replace(state, peak_kw=self._site.demand.by_charge(state.peak_kw)[:, 0])
        self._problem = problem = OwnProblem(self._site, own_peak, self._view.forecast, soft_limits)
        self._base, self._decided = Program(), False
        self._blocks = add_microgrids(self._base, problem)
        self._pairs = self._blocks.pairs
        if not self._site.metered_at_substation:
            lowest_kw, highest_kw = self._blocks.range_kw
            metered = Metered.of(self._blocks.grid[:1], lowest_kw[:1], highest_kw[:1])
            if flow := add_meters(self._base, problem, metered).flow:
                self._pairs["meter"] = flow

    def _solve(self, grid: Edge | None, links: Sequence[Edge | None], held: bool) -> _Solved | None:
        # On/off is decided with the links free. Held a few watts short, they would start a genset.
        tied = held and any(links)
        if tied and self.has_binaries and not self._decided and not self._solve(grid, links, held=False):
            return None
        problem, blocks, program = self._problem, self._blocks, self._base.fork()
        hours, around_kw = problem.forecast.hours, self.mean_flows(links)
        sent = add_links(program, problem, self._links, blocks.balance, around_kw, self._local_price).sent
        for variables, edge, kw in zip(sent, links, around_kw, strict=True):
            if edge is None or held:
                program.lower[variables] = program.upper[variables] = kw
            else:
                add_edge(program, variables, edge, hours)
        if grid:
            add_edge(program, blocks.grid[0], grid, hours)
        reactive = None
        if self.reactive:
            max_kvar = problem.max_kvar + np.zeros(blocks.grid.shape)
            reactive = add_reactive(program, problem, max_kvar, blocks.inverters)
            add_edge(program, reactive.kvar[0], self.reactive, hours)
        if self.clearance_kw and not held:
            self._add_clearance(program)
        solution, fresh = None, self.committed and self.has_binaries and not self._decided
        if fresh:
            self._decided = self._commitment.decide(program, self._pairs, blocks, problem.soft_limits)
            self._directions.adopt(self._commitment.directions if self._decided else {})
        if self._decided:
            self._commitment.impose(program)
        if self._decided or not fresh:
            self._directions.impose(program, self._pairs)
            solution = self._solvers[held].solve(program, problem.usual_kw, problem.usual_cost)
        if solution is None:
            if self._decided and not (fresh or tied):
                self._decided = False
                return self._solve(grid, links, held)
            if problem.soft_limits:
                return None
            self._build_base(soft_limits=True)
            return self._solve(grid, links, held)
        values = solution.values
        schedule = blocks.schedule(solution, values[sent], problem.noise_kw, reactive)
        choice = Choice(schedule, values[blocks.grid[0]], blocks.local_price(solution))
        return _Solved(program, solution, choice)

    def _add_clearance(self, program: Program) -> None:
        grid, problem = self._blocks.grid[0], self._problem
        price = problem.forecast.hours * problem.penalty(Penalty.FINAL_SOC) / 4
        for sign, limit_kw in zip((-1, 1), problem.grid_limits_kw, strict=True):
            if (slots := np.isfinite(limit_kw[0])).any() and not problem.state.islands[0]:
                rows = program.at_most.add(sign * limit_kw[0, slots] - self.clearance_kw)
                program.at_most.enter(rows, grid[slots], sign)
                program.at_most.enter(rows, program.variables(rows.shape, 0.0, np.inf, price[slots]), -1.0)
