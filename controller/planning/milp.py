"""Finding good values for a program's binaries: by rounding its relaxation, and then by branch and bound."""

from time import monotonic

import numpy as np

from controller.planning.highs import LinearModel, Vertex
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats

WHOLE = 1e-6  # a binary this near to 0 or 1 is there
CAREFUL_LPS, MAX_LPS = 60, 300  # in a dive: the first compare both ways, and the rest take what is feasible
MAX_SEARCHED = 600  # binaries; with more, the search is a quick one: only where rounding and the start differ
NODE_WORK, QUICK_NODE_WORK = 200_000, 3_000  # the node limit, times the program's rows


class Milp:
    """Limits on nodes and LPs end the work, so the answer is repeatable unless `deadline` comes first."""

    def __init__(self, program: Program, unit_cost: float, deadline: float) -> None:
        self._model, self._binaries, self._deadline = (
            LinearModel(program, unit_cost),
            program.integer,
            deadline,
        )
        self._lower, self._upper = program.lower[program.integer], program.upper[program.integer]
        self._entries = self._model.matrix[:, program.integer].tocoo()
        self._costly = program.cost[program.integer] != 0
        self.relaxation = self._model.relaxed(self._lower, self._upper)

    def fixed(self, chosen: Floats) -> Vertex | None:
        chosen = chosen.round().clip(self._lower, self._upper)
        return self._model.relaxed(chosen, chosen)

    def dived(self, gap: float) -> Vertex | None:
        """Switch on the binaries that cannot be rounded, as many at once as costs under `gap`."""
        lower, upper, at, batch = self._lower, self._upper, self.relaxation, len(self._lower)
        for count in range(MAX_LPS):
            if at is None:
                return None
            rounded, stuck, reach = self._rounded(at, lower, upper)
            if not stuck.any():
                return self.fixed(rounded)
            hurried = count >= CAREFUL_LPS or monotonic() > self._deadline
            tried = np.flatnonzero(stuck)[np.argsort(-reach[stuck], kind="stable")][:batch]
            raised, lowered = lower.copy(), upper.copy()
            raised[tried], lowered[tried] = 1.0, 0.0
            on = self._model.relaxed(raised, upper)
            if on and (on.cost <= at.cost + gap or hurried):
                lower, at, batch = raised, on, 2 * len(tried)
            elif len(tried) > 1:
                batch = len(tried) // 2
            elif (off := self._model.relaxed(lower, lowered)) and (on is None or off.cost < on.cost):
                upper, at = lowered, off
            else:
                lower, at = raised, on
        return None

    def improved(self, start: Vertex | None, gap: float, quick: bool) -> Vertex | None:
        """`start` if it is within `gap` of the relaxation, and otherwise the best that a search finds."""
        assert self.relaxation
        seconds = self._deadline - monotonic()
        if seconds <= 0 or (start and start.cost <= self.relaxation.cost + gap):
            return start
        lower, upper = self._lower, self._upper
        quick = bool(start) and (quick or len(lower) > MAX_SEARCHED)
        if start and quick:
            rounded, stuck, _ = self._rounded(self.relaxation, lower, upper)
            moved = np.abs(self.relaxation.values[self._binaries] - rounded) > WHOLE
            agreed = ~stuck & (rounded == start.values[self._binaries].round()) & ~(moved & self._costly)
            lower, upper = np.where(agreed, rounded, lower), np.where(agreed, rounded, upper)
        nodes = max((QUICK_NODE_WORK if quick else NODE_WORK) // len(self._model.highest), 1)
        return cheapest(start, self._model.searched(lower, upper, start, gap, nodes, seconds, not quick))

    def _rounded(self, at: Vertex, lower: Floats, upper: Floats) -> tuple[Floats, Flags, Floats]:
        """Each binary at an end that its rows allow, those that reach neither, and how high each can go."""
        model, entries, value = self._model, self._entries, at.values[self._binaries]
        activity = model.matrix @ at.values
        above, below = (model.highest - activity)[entries.row], (activity - model.lowest)[entries.row]
        rise, fall = upper - value, value - lower
        np.minimum.at(rise, entries.col, np.where(entries.data > 0, above, below) / np.abs(entries.data))
        np.minimum.at(fall, entries.col, np.where(entries.data > 0, below, above) / np.abs(entries.data))
        can_rise, can_fall = value + rise.clip(0) > 1 - WHOLE, value - fall.clip(0) < WHOLE
        rounded = np.where(can_rise == can_fall, value.round(), can_rise)
        return rounded, ~can_rise & ~can_fall, value + rise


def cheapest(*found: Vertex | None) -> Vertex | None:
    return min(filter(None, found), key=lambda vertex: vertex.cost, default=None)
