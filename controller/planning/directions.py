"""Powers that run one way or the other, never both: a battery (7), and a meter that pays more for export.

A convex program can only offer both ways at once. Where it takes both, the direction is fixed here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.planning.program import Program, Solution
from gridmodel.arrays import Flags, Floats, Ints

MAX_ROUNDS = 6


@dataclass(frozen=True)
class ComplementaryPair:
    """Two variables for each row and slot. Where `lossless`, using both gains nothing and they net out.

    A battery's direction is fixed by closing the other way. A meter is `priced`: both ways get the price of
    its direction, which never understates the bill and leaves every schedule open.
    """

    forward: Ints
    backward: Ints
    lossless: Flags
    priced: bool = False

    def net(self, solution: Solution) -> Floats:
        return solution.values[self.forward] - solution.values[self.backward]

    def overlap(self, solution: Solution) -> Floats:
        both = np.minimum(solution.values[self.forward], solution.values[self.backward])
        return np.where(self.lossless, 0.0, both)


class Directions:
    """The directions fixed so far in one search: +1 forward, -1 backward, 0 open.

    Pairs go by name, because their variables differ from one program to the next.
    """

    def __init__(self, tolerance_kw: float) -> None:
        self._tolerance_kw, self._rounds, self._searching = tolerance_kw, 0, True
        self._fixed: dict[str, Ints] = {}

    def impose(self, program: Program, pairs: dict[str, ComplementaryPair]) -> None:
        for name, pair in pairs.items():
            if (fixed := self._fixed.get(name)) is None:
                continue
            for sign, way, other in (1, pair.forward, pair.backward), (-1, pair.backward, pair.forward):
                where = (fixed == sign) & ~pair.lossless
                if pair.priced:
                    program.cost[other[where]] = -program.cost[way[where]]
                else:
                    program.upper[other[where]] = 0.0
            _add_convex_hull(program, pair)

    def adopt(self, fixed: dict[str, Ints]) -> None:
        """Start again from the directions that a MILP chose."""
        self._fixed, self._rounds, self._searching = dict(fixed), 2, False

    def retreat(self) -> bool:
        """From now on only follow the way that a solution leans. True if that takes a choice back."""
        taken_back = self._searching and any(fixed.any() for fixed in self._fixed.values())
        self._searching = False
        if taken_back:
            self._fixed, self._rounds = {name: 0 * fixed for name, fixed in self._fixed.items()}, 2
        return taken_back

    def settle(
        self,
        program: Program,
        pairs: dict[str, ComplementaryPair],
        solution: Solution,
        search: Callable[[], dict[str, Ints]] | None = None,
    ) -> bool:
        """Whether `solution` keeps to one direction everywhere. If not, the next program is held tighter.

        Rounding does well enough for batteries that share a smooth cost. Elsewhere `search` is asked.
        """
        violated = {name: self._violated(name, pair, solution) for name, pair in pairs.items()}
        if not any(where.any() for where in violated.values()):
            return True
        self._rounds += 1
        for name, pair in pairs.items():
            self._fixed.setdefault(name, np.zeros(pair.forward.shape, dtype=np.int64))
        if self._rounds == 1:  # first see what `_add_convex_hull` alone achieves
            return False
        kinked = any(pair.priced for pair in pairs.values()) or not program.curvature.triplets()[2].any()
        if self._rounds == 2 and self._searching and search and kinked:
            self._fixed = search()
            return False
        for name, pair in pairs.items():
            fixed, leaning = self._fixed[name], np.where(pair.net(solution) > 0, 1, -1)
            undecided = violated[name] & (fixed == 0)
            fixed[violated[name]] = leaning[violated[name]]
            if self._searching:
                fixed[undecided] = _sum_up_rounding(program, pair, solution, undecided)[undecided]
            if self._rounds >= MAX_ROUNDS:  # it keeps moving to other slots
                fixed[fixed == 0] = leaning[fixed == 0]
        return False

    def _violated(self, name: str, pair: ComplementaryPair, solution: Solution) -> Flags:
        """Where both ways are used, or a meter runs against the direction that it is priced for."""
        fixed = self._fixed.get(name, 0)
        against = (fixed * pair.net(solution) < -self._tolerance_kw) & ~pair.lossless
        both = (pair.overlap(solution) > self._tolerance_kw) & (fixed == 0)
        violated: Flags = both | against & (self._rounds < 2 * MAX_ROUNDS)
        return violated


def _open(program: Program, pair: ComplementaryPair) -> Flags:
    return ~pair.lossless & (program.upper[pair.forward] > 0) & (program.upper[pair.backward] > 0)


def _add_convex_hull(program: Program, pair: ComplementaryPair) -> None:
    """The convex hull of either-or: the two ways' fractions of their ratings add up to at most one."""
    where = _open(program, pair)
    forward, backward = pair.forward[where], pair.backward[where]
    size = np.minimum(program.upper[forward], program.upper[backward])
    rows = program.at_most.add(size)
    program.at_most.enter(rows, forward, size / program.upper[forward])
    program.at_most.enter(rows, backward, size / program.upper[backward])


def _sum_up_rounding(program: Program, pair: ComplementaryPair, solution: Solution, violated: Flags) -> Ints:
    """Round each row's fractions to whole slots, carrying the remainder on, so that the totals are kept."""
    chosen = np.zeros(violated.shape, dtype=np.int64)
    remainder = np.zeros(len(violated))
    for row, slot in np.argwhere(violated):
        ways = [pair.forward[row, slot], pair.backward[row, slot]]
        forward, backward = solution.values[ways] / program.upper[ways]
        remainder[row] += forward - backward
        chosen[row, slot] = 1 if remainder[row] > 0 else -1
        remainder[row] -= chosen[row, slot] * (forward + backward)
    return chosen
