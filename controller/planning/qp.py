"""Solving a `Program`: with PIQP, and where that stalls with Clarabel, which is slower and surer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from controller.planning.program import Program, Solution
from gridmodel.arrays import Flags, Floats, Ints

Triplets = tuple[Ints, Ints, Floats]
MAX_ITERATIONS = 50  # of PIQP


class _Pattern:
    """Where each triplet lands in a compressed matrix over the free variables."""

    def __init__(self, triplets: Triplets, row_of: Ints, column_of: Ints) -> None:
        self._rows, self._columns, _ = triplets
        height, width = int(row_of.max(initial=-1)) + 1, int(column_of.max(initial=-1)) + 1
        rows, columns = row_of[self._rows], column_of[self._columns]
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        places, self._place = np.unique((columns * height + rows)[self._kept], return_inverse=True)
        starts = np.searchsorted(places, np.arange(width + 1) * height).astype(np.int32)
        indices = (places % max(height, 1)).astype(np.int32)
        self._matrix = sparse.csc_matrix((np.zeros(len(places)), indices, starts), shape=(height, width))

    def fits(self, triplets: Triplets, height: int) -> bool:
        return (
            self._matrix.shape[0] == height
            and np.array_equal(self._rows, triplets[0])
            and np.array_equal(self._columns, triplets[1])
        )

    def filled(self, values: Floats) -> "sparse.csc_matrix[np.float64]":
        self._matrix.data[:] = np.bincount(self._place, values[self._kept], len(self._matrix.data))
        return self._matrix


@dataclass(frozen=True)
class _Setup:
    free: Flags
    patterns: tuple[_Pattern, ...]
    solver: Any


def _times(triplets: Triplets, x: Floats, height: int) -> Floats:
    rows, columns, values = triplets
    return np.bincount(rows, values * x[columns], height).astype(float, copy=False)


class QpSolver:
    """Keeps PIQP's ordering and symbolic factorisation for as long as programs keep their pattern.

    Every number is passed anew each time, so an answer never depends on earlier programs.
    """

    def __init__(self) -> None:
        self._setup: _Setup | None = None

    def solve(
        self, program: Program, unit_kw: float, unit_cost: float, accuracy: float = 1e-8
    ) -> Solution | None:
        """The optimum, or None if there is none.

        `unit_kw` is a usual size of a variable, and `unit_cost` a usual cost for one kW of it.
        """
        if (program.lower > program.upper + 1e-9).any():
            return None
        solution, stalled = self._attempt(program, unit_kw, unit_cost, accuracy)
        return _by_clarabel(program, unit_kw, unit_cost) if stalled else solution

    def _attempt(
        self, program: Program, unit_kw: float, unit_cost: float, accuracy: float
    ) -> tuple[Solution | None, bool]:
        """The optimum if it is found, and whether the solver stalled without proving that there is none."""
        free = program.free
        x = np.where(free, 0.0, program.lower)
        matrices = program.curvature.triplets(), program.equal.triplets(), program.at_most.triplets()
        curvature, equal, at_most = matrices
        heights = len(program.equal.sides), len(program.at_most.sides)
        mirrored = curvature[1], curvature[0], curvature[2]
        cost = program.cost + _times(curvature, x, len(x)) + _times(mirrored, x, len(x))
        b = program.equal.sides - _times(equal, x, heights[0])
        h = program.at_most.sides - _times(at_most, x, heights[1])
        if not free.any():
            holds = (np.abs(b) < 1e-6).all() and (h > -1e-6).all()
            return Solution(x, np.zeros_like(b), np.zeros_like(h)) if holds else None, False

        last, self._setup = self._setup, None  # kept again only once it has solved
        setup = _set_up(last, free, heights, matrices)
        settings = setup.solver.settings
        settings.eps_abs, settings.eps_duality_gap_abs = accuracy, accuracy * np.sqrt(len(x))
        (setup.solver.update if setup is last else setup.solver.setup)(
            P=setup.patterns[0].filled(curvature[2] * (unit_kw / unit_cost)),
            c=cost[free] / unit_cost,
            A=setup.patterns[1].filled(equal[2]),
            b=b / unit_kw,
            G=setup.patterns[2].filled(at_most[2]),
            h_l=np.full(len(h), -np.inf),
            h_u=h / unit_kw,
            x_l=program.lower[free] / unit_kw,
            x_u=program.upper[free] / unit_kw,
        )
        if (status := setup.solver.solve()) != piqp.PIQP_SOLVED:
            # With high prices it can call a program infeasible whose rows it has all but met.
            return None, status != piqp.PIQP_PRIMAL_INFEASIBLE or setup.solver.result.info.primal_res < 0.01
        self._setup, result = setup, setup.solver.result
        x[free] = result.x * unit_kw
        values = x.clip(program.lower, program.upper)
        return Solution(values, result.y * unit_cost, result.z_u * unit_cost), False


def _set_up(
    last: _Setup | None, free: Flags, heights: tuple[int, int], matrices: tuple[Triplets, ...]
) -> _Setup:
    """`last` if it fits; else a new solver, with those of its patterns that still do."""
    kept: list[_Pattern | None] = [None] * len(matrices)
    if last and np.array_equal(last.free, free):
        kept = [
            old if old.fits(new, height) else None
            for old, new, height in zip(last.patterns, matrices, (free.sum(), *heights), strict=True)
        ]
        if all(kept):
            return last
    column_of = np.where(free, np.cumsum(free) - 1, -1)
    rows_of = (column_of, *(np.arange(height) for height in heights))
    patterns = [
        old or _Pattern(new, rows, column_of) for old, new, rows in zip(kept, matrices, rows_of, strict=True)
    ]
    solver = piqp.SparseSolver()
    solver.settings.max_iter = MAX_ITERATIONS
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-10
    solver.settings.reg_lower_limit = 1e-13  # with the default, the high prices of limits stall it
    solver.settings.preconditioner_iter = 0  # the caller's units scale it better, and at no cost
    return _Setup(free, tuple(patterns), solver)


def _by_clarabel(program: Program, unit_kw: float, unit_cost: float) -> Solution | None:
    import clarabel

    width, (rows, columns, values) = len(program.cost), program.curvature.triplets()
    unit_cost = max(unit_cost, float(np.abs(program.cost).max()) / 1e4)
    fixed = ~program.free
    capped, floored = np.isfinite(program.upper) & ~fixed, np.isfinite(program.lower) & ~fixed
    eye = sparse.eye_array(width, format="csr")
    lefts = [
        program.equal.matrix(width),
        eye[fixed],
        program.at_most.matrix(width),
        eye[capped],
        -eye[floored],
    ]
    rights = [
        program.equal.sides,
        program.lower[fixed],
        program.at_most.sides,
        program.upper[capped],
        -program.lower[floored],
    ]
    ends = np.cumsum([len(side) for side in rights])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, 1e-10, 1e-9
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((values * (unit_kw / unit_cost), (rows, columns)), shape=(width, width)),
        program.cost / unit_cost,
        sparse.csc_matrix(sparse.vstack(lefts)),
        np.concatenate(rights) / unit_kw,
        [clarabel.ZeroConeT(ends[1]), clarabel.NonnegativeConeT(ends[-1] - ends[1])],
        settings,
    ).solve()
    if str(found.status) != "Solved" and not (str(found.status) == "AlmostSolved" and found.r_prim < 1e-7):
        return None
    x, duals = np.array(found.x) * unit_kw, np.array(found.z) * unit_cost
    return Solution(x.clip(program.lower, program.upper), duals[: ends[0]], duals[ends[1] : ends[2]])
