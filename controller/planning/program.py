"""A quadratic program, put together from arrays of variables and rows."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from gridmodel.arrays import Flags, Floats, Ints

Values = Floats | float


def _flat(values: Values, shape: tuple[int, ...]) -> Floats:
    full = np.empty(shape)  # several times quicker than np.broadcast_to, and this is called a lot
    full[...] = values
    return full.ravel()


class Entries:
    """A sparse matrix as triplets. Entries at one place add up."""

    def __init__(self) -> None:
        self._parts: tuple[tuple[Ints, Ints, Floats], ...] = ()

    def enter(self, rows: Ints, columns: Ints, values: Values) -> None:
        """`rows` and `values` are broadcast to the shape of `columns`."""
        if columns.size:
            full = np.empty_like(columns)
            full[...] = rows
            self._parts += ((full.ravel(), columns.ravel(), _flat(values, columns.shape)),)

    def triplets(self) -> tuple[Ints, Ints, Floats]:
        if not self._parts:
            return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0)
        rows, columns, values = zip(*self._parts, strict=True)
        return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)


class Rows(Entries):
    """Linear rows with their right-hand sides."""

    def __init__(self) -> None:
        super().__init__()
        self.sides: Floats = np.empty(0)

    def add(self, sides: Floats) -> Ints:
        """New rows, numbered in the shape of `sides`."""
        first = len(self.sides)
        self.sides = np.concatenate([self.sides, sides.ravel()])
        return np.arange(first, len(self.sides)).reshape(sides.shape)

    def matrix(self, width: int) -> "sparse.csr_array[np.float64]":
        rows, columns, values = self.triplets()
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.sides), width))


class Program:
    """Minimise x'Px / 2 + c'x within bounds, with `equal` rows Ax = b and `at_most` rows Gx <= h.

    Variables and rows are in kW or kWh, and costs in the site's currency. Index arrays stand for variables.
    """

    def __init__(self) -> None:
        self.lower: Floats = np.empty(0)
        self.upper: Floats = np.empty(0)
        self.cost: Floats = np.empty(0)
        self.integer: Ints = np.empty(0, dtype=np.int64)  # the variables that must be 0 or 1
        self.idle: Flags = np.empty(0, dtype=bool)  # their values with every asset idle
        self.curvature = Entries()  # the upper triangle of P
        self.equal = Rows()
        self.at_most = Rows()

    @property
    def free(self) -> Flags:
        """The variables with room to move. An interior-point method needs the others taken out."""
        return self.upper - self.lower > 1e-9

    def variables(self, shape: tuple[int, ...], lower: Values, upper: Values, cost: Values = 0.0) -> Ints:
        first = len(self.cost)
        self.lower = np.concatenate([self.lower, _flat(lower, shape)])
        self.upper = np.concatenate([self.upper, _flat(upper, shape)])
        self.cost = np.concatenate([self.cost, _flat(cost, shape)])
        return np.arange(first, len(self.cost)).reshape(shape)

    def binaries(
        self,
        shape: tuple[int, ...],
        allowed: Flags | bool = True,
        cost: Values = 0.0,
        idle: Flags | bool = False,
    ) -> Ints:
        """Variables that are 0 or 1, and 0 where they are not `allowed`."""
        variables = self.variables(shape, 0.0, np.where(allowed, 1.0, 0.0), cost)
        self.integer = np.concatenate([self.integer, variables[self.upper[variables] > 0]])
        self.idle = np.concatenate([self.idle, np.broadcast_to(idle, shape)[self.upper[variables] > 0]])
        return variables

    def on_off(self, size: Ints, min_kw: Values, cost: Values = 0.0) -> Ints:
        """Whether each of these variables, which are >= 0, is on: at least `min_kw`, and otherwise zero."""
        max_kw, min_kw = self.upper[size], np.broadcast_to(min_kw, size.shape)
        can_run = (max_kw > 0) & (max_kw >= min_kw)
        self.upper[size[~can_run]], on = 0.0, self.binaries(size.shape, can_run, cost)
        for sign, bound_kw in (1.0, max_kw), (-1.0, min_kw):
            rows = self.at_most.add(np.zeros(can_run.sum()))
            self.at_most.enter(rows, size[can_run], sign)
            self.at_most.enter(rows, on[can_run], -sign * bound_kw[can_run])
        return on

    def fix_binaries(self, values: Floats) -> None:
        """A row that this leaves with one variable becomes its bound, so that an interior remains."""
        self.lower[self.integer] = self.upper[self.integer] = values
        (rows, columns, weights), height = self.at_most.triplets(), len(self.at_most.sides)
        switched = np.bincount(rows, np.isin(columns, self.integer), height) > 0
        free = self.free[columns] & (weights != 0)
        room = self.at_most.sides - np.bincount(
            rows, weights * np.where(free, 0, self.lower[columns]), height
        )
        left = np.bincount(rows, free, height)
        alone = free & (switched & (left == 1))[rows]
        variables, bounds, caps = columns[alone], room[rows[alone]] / weights[alone], weights[alone] > 0
        np.minimum.at(self.upper, variables[caps], bounds[caps])
        np.maximum.at(self.lower, variables[~caps], bounds[~caps])
        self.at_most.sides = self.at_most.sides + (switched & ((left == 1) | (left == 0) & (room > -1e-9)))

    def pull(self, variables: Ints, weight: Values, towards: Values) -> None:
        """Add weight / 2 x (variable - towards)^2 to the cost."""
        self.curvature.enter(variables, variables, weight)
        self.cost[variables] -= weight * towards

    def limit(self, variables: Ints, sign: int, limit: Floats, soft: Flags | bool, penalty: Values) -> None:
        """Keep sign x variable at most sign x limit: by a bound, or where `soft` by a price on the excess."""
        bounds = self.upper if sign > 0 else self.lower
        tighter = sign * limit < sign * bounds[variables]
        bounds[variables] = np.where(tighter & np.logical_not(soft), limit, bounds[variables])
        priced = tighter & soft
        if priced.any():
            rows = self.at_most.add(np.broadcast_to(sign * limit, priced.shape)[priced])
            excess = self.variables(rows.shape, 0.0, np.inf, np.broadcast_to(penalty, priced.shape)[priced])
            self.at_most.enter(rows, variables[priced], sign)
            self.at_most.enter(rows, excess, -1.0)

    def fork(self) -> Self:
        """A copy to build on, which leaves this one as it is."""
        twin = copy.copy(self)
        for name, part in vars(self).items():
            setattr(twin, name, copy.copy(part))
        return twin


@dataclass(frozen=True)
class Solution:
    """Values of the variables, and what the optimum would gain for each unit more on a row's right side."""

    values: Floats
    equal_duals: Floats
    at_most_duals: Floats
