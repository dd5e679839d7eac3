"""Unit commitment: the on/off decisions of one plan. A MILP makes them, and the QPs then hold them fixed."""

from collections.abc import Mapping
from time import monotonic

import numpy as np

from controller.planning.directions import ComplementaryPair
from controller.planning.microgrids import Microgrids
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program, Solution
from controller.planning.qp import QpSolver
from gridmodel.arrays import Floats, Ints

TIME_FRACTION = 0.4  # of `solve_seconds`, for all of one plan's searches
GAP = 5e-4  # of the worth of the energy that is moved
BREAKS = 2.0 ** np.arange(-6, 5)  # in usual kW from the relaxed optimum: where a parabola's chords meet


class Commitment:
    """A re-plan is `quick`: it searches less, and builds on `last_kw` (A, T), the plan before."""

    def __init__(self, problem: Problem, quick: bool = False, last_kw: Floats | None = None) -> None:
        self._quick, self._last_kw = quick, last_kw
        self._problem, self._solver = problem, QpSolver()
        self._deadline = monotonic() + TIME_FRACTION * problem.site.control.solve_seconds
        self._chosen: Floats = np.empty(0)
        self.directions: dict[str, Ints] = {}  # +1 or -1, for the pairs that would otherwise run both ways

    def decide(
        self,
        program: Program,
        pairs: Mapping[str, ComplementaryPair],
        microgrids: Microgrids,
        last_resort: bool,
    ) -> bool:
        """Whether values were found for the binaries.

        As a `last_resort` every asset is idle, which soft limits allow.
        """
        from controller.planning.milp import Milp, cheapest  # HiGHS takes a while to load

        problem, powers = self._problem, microgrids.variables
        if (linear := self._linearised(program)) is None:
            return False
        ways: dict[str, Ints] = {}

        def parted(values: Floats) -> bool:
            """Give binaries to the pairs that run both ways. True if there were any."""
            solution, before = Solution(values, np.empty(0), np.empty(0)), len(ways)
            for name, pair in pairs.items():
                if name not in ways and (pair.overlap(solution) > problem.noise_kw).any():
                    ways[name] = _either_way(linear, pair)
            return len(ways) > before

        while True:
            milp = Milp(linear, problem.usual_cost, self._deadline)
            if milp.relaxation is None:
                return False
            if parted(milp.relaxation.values):
                continue
            moved_kwh = float(np.abs(milp.relaxation.values[powers]).sum(axis=0) @ problem.forecast.hours)
            worth = problem.usual_price * max(moved_kwh, problem.usual_kw)
            # A limit that cannot be met widens the gap, but only at the lightest of the penalty weights.
            lightest = problem.penalty(Penalty.FINAL_SOC)
            worth += lightest * float(milp.relaxation.values[linear.cost >= lightest].clip(0).sum())
            gap = GAP * worth
            best = milp.dived(gap)
            if len(self._chosen) == len(linear.integer):
                best = cheapest(milp.fixed(self._chosen), best)
            if not (best and best.cost <= milp.relaxation.cost + gap) and self._last_kw is not None:
                as_before = _running_as(linear, microgrids, self._last_kw)
                best = cheapest(Milp(as_before, problem.usual_cost, self._deadline).dived(gap), best)
            if best and parted(best.values):
                continue
            best = milp.improved(best, gap, self._quick)
            if best is None or not parted(best.values):
                break
        if best is None:
            self._chosen, self.directions = np.maximum(program.lower[program.integer], program.idle), {}
            return last_resort
        self._chosen = best.values[linear.integer].round()
        self.directions = {name: np.where(best.values[way] > 0.5, 1, -1) for name, way in ways.items()}
        return True

    def impose(self, program: Program) -> None:
        program.fix_binaries(self._chosen[: len(program.integer)])

    def _linearised(self, program: Program) -> Program | None:
        """HiGHS has no MIQP. So each parabola is replaced by chords, shortest near the relaxed optimum."""
        problem, linear, (rows, columns, weights) = (
            self._problem,
            program.fork(),
            program.curvature.triplets(),
        )
        if not weights.any():
            return linear
        if (relaxed := self._solver.solve(program, problem.usual_kw, problem.usual_cost, 1e-6)) is None:
            return None
        at, width, own = relaxed.values, len(program.cost), rows == columns
        linear.cost += np.bincount(rows, weights * at[columns], width)
        linear.cost += np.bincount(columns, weights * at[rows] * ~own, width)
        weight = np.bincount(rows, weights * own, width)
        curved = np.flatnonzero(program.free & (weight * problem.usual_kw > GAP * problem.usual_cost))
        ends = problem.usual_kw * np.append(0.0, BREAKS)
        lengths, slopes = (
            np.append(np.diff(ends)[:-1], np.inf),
            weight[curved, None] * (ends[:-1] + ends[1:]) / 2,
        )
        sums = linear.equal.add(at[curved])
        linear.equal.enter(sums, curved, 1.0)
        for sign, room in (1.0, program.upper - at), (-1.0, at - program.lower):
            chords = linear.variables(
                slopes.shape, 0.0, np.where(ends[:-1] < room[curved, None], lengths, 0), slopes
            )
            linear.equal.enter(sums[:, None], chords, -sign)
        return linear


def _running_as(program: Program, microgrids: Microgrids, last_kw: Floats) -> Program:
    """A copy in which each on/off asset runs when it does in `last_kw`. The last slot is new."""
    held = program.fork()
    for kind, power in microgrids.powers.items():
        group = microgrids.problem.site.assets[kind]
        min_kw = group.column("min_running_kw")
        kw = last_kw[group.rows].clip(-min_kw[:, None], min_kw[:, None])[min_kw > 0, :-1]
        ways = (
            [(power.forward, kw.clip(0)), (power.backward, (-kw).clip(0))]
            if isinstance(power, ComplementaryPair)
            else [(power, kw)]
        )
        for way, own_kw in ways:
            variables = way[min_kw > 0, :-1]
            own_kw = own_kw.clip(program.lower[variables], program.upper[variables])
            held.lower[variables[own_kw >= 0]] = own_kw[own_kw >= 0]
            held.upper[variables[own_kw <= 0]] = own_kw[own_kw <= 0]
    return held


def _either_way(program: Program, pair: ComplementaryPair) -> Ints:
    """1 where the pair may run forward, and 0 where backward."""
    forward_kw, backward_kw = program.upper[pair.forward], program.upper[pair.backward]
    where = ~pair.lossless & (forward_kw > 0) & (backward_kw > 0)
    way = program.binaries(where.shape, where)
    program.lower[way[~where]] = program.upper[way[~where]] = forward_kw[~where] > 0
    rows = program.at_most.add(np.array([np.zeros(where.sum()), backward_kw[where]]))
    program.at_most.enter(rows, np.array([pair.forward[where], pair.backward[where]]), 1.0)
    program.at_most.enter(rows[0], way[where], -forward_kw[where])
    program.at_most.enter(rows[1], way[where], backward_kw[where])
    return way
