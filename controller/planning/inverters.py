"""The inverters behind each meter: their reactive power, and the rating that it shares with active power."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.planning.assets.renewable import clipped_kw, curtailable_kw
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import Problem
from controller.planning.program import Program, Solution
from gridmodel.arrays import Flags, Floats, Ints

# Of the usual price, per kvarh at first and twice that at the rating, so that ties are shared out.
# It is above every other tie-break, and no part of the objective.
KVAR_TIE_BREAK = 1e-3
SIDES = 6  # of the polygon inside max_kva, between no reactive power and max_kvar: it gives up under 1%


@dataclass(frozen=True)
class Reactive:
    """Variables, (N, T) each. They are fixed at zero where they are not `free`."""

    kvar: Ints
    size: Ints  # at least |kvar|, and its cost holds it there
    free: Flags

    def values(self, solution: Solution, noise_kvar: float) -> Floats:
        kvar = solution.values[self.kvar]
        return np.where(np.abs(kvar) < noise_kvar, 0.0, kvar)

    def add_cost(self, program: Program, absorbing: Floats, supplying: Floats) -> None:
        """For one kvar each way, (N, T) each."""
        program.cost[self.size] += (absorbing + supplying) / 2
        program.cost[self.kvar] += (absorbing - supplying) / 2


def add_active_power(
    program: Program, problem: Problem, powers: Mapping[str, Ints | ComplementaryPair]
) -> Ints | None:
    """(N, T): battery - solar + curtailed, within `max_kva`. It is zero where there is no such rating."""
    site, solar_kw = problem.site, problem.forecast.renewable_kw
    if not (rated := np.isfinite(problem.max_kva[:, 0])).any():
        return None
    battery, curtail, owner = powers["battery"], powers["renewable"], site.assets["battery"].owner
    assert isinstance(battery, ComplementaryPair) and not isinstance(curtail, ComplementaryPair)
    max_kva = np.where(rated[:, None], problem.max_kva, 0.0) + np.zeros(solar_kw.shape)
    active = program.variables(solar_kw.shape, -max_kva, max_kva)
    rows = np.zeros_like(active)
    rows[rated] = program.equal.add(solar_kw[rated])
    program.equal.enter(rows[rated], active[rated], -1.0)
    program.equal.enter(rows[rated], curtail[rated], 1.0)
    for way, sign in (battery.forward, 1.0), (battery.backward, -1.0):
        program.equal.enter(rows[owner][rated[owner]], way[rated[owner]], sign)

    # With no means to curtail, solar power is lost only while the inverters are at their rating.
    excess_kw, alone = clipped_kw(problem), np.isinf(site.each_battery.inverter_kw[: len(active), None])
    if (clips := alone & (excess_kw > 0) & (curtailable_kw(problem) == 0)).any():
        takes_all = program.binaries(active[clips].shape)
        rows = program.at_most.add(np.array([excess_kw[clips], -max_kva[clips]]))
        program.at_most.enter(rows, np.array([curtail[clips], active[clips]]), 1.0)
        program.at_most.enter(rows[0], takes_all, excess_kw[clips])
        program.at_most.enter(rows[1], takes_all, -2 * max_kva[clips])
    return active


def add_reactive(program: Program, problem: Problem, max_kvar: Floats, active: Ints | None) -> Reactive:
    """Within `max_kvar` (N, T); and with the `active` power, within `max_kva`."""
    free, cost = max_kvar > 0, KVAR_TIE_BREAK * problem.usual_price * problem.forecast.hours
    kvar = program.variables(free.shape, np.where(free, -np.inf, 0.0), np.where(free, np.inf, 0.0))
    size = program.variables(free.shape, 0.0, max_kvar, cost)
    program.pull(size[free], (cost / max_kvar.clip(1e-9))[free], 0.0)
    for sign in 1.0, -1.0:
        rows = program.at_most.add(np.zeros(free.sum()))
        program.at_most.enter(rows, kvar[free], sign)
        program.at_most.enter(rows, size[free], -1.0)
    if active is not None:
        n, t = np.nonzero(free & np.isfinite(problem.max_kva))
        max_kva = problem.max_kva[n, 0]
        side = np.arcsin(np.minimum(max_kvar[n, t] / max_kva, 1.0)) / SIDES  # a corner is on the axis
        normals = (np.arange(SIDES)[:, None] + 0.5) * side
        for sign in 1.0, -1.0:
            rows = program.at_most.add(np.tile(max_kva * np.cos(side / 2), (SIDES, 1)))
            program.at_most.enter(rows, np.tile(active[n, t], (SIDES, 1)), sign * np.cos(normals))
            program.at_most.enter(rows, np.tile(size[n, t], (SIDES, 1)), np.sin(normals))
    return Reactive(kvar, size, free)
