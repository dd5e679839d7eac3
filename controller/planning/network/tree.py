"""Sums along a radial feeder. In depth-first order a subtree is a range, so each is a running sum."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridmodel.arrays import Ints, Phasors

Number = TypeVar("Number", bound=np.number[Any])
SMALL_TREE = 80  # buses; up to here one matrix product beats the running sums


class Tree:
    def __init__(self, parents: Ints, impedance: Phasors) -> None:
        self.parent, self.impedance = parents, impedance[:, None]  # (B,) and (B, 1)
        count, parent = len(self.parent), self.parent.tolist()
        end = list(range(1, count + 1))
        for k in range(count - 1, 0, -1):
            end[parent[k]] = max(end[parent[k]], end[k])
        self.end: Ints = np.array(end)  # bus k's subtree is k up to end[k]
        self._by_end = np.argsort(self.end, kind="stable")
        self._ended = np.searchsorted(self.end[self._by_end], np.arange(count), side="right")
        self._shared: Phasors | None = None  # the impedance of the path that two buses share
        if count <= SMALL_TREE:
            self._shared = self.drop(np.eye(count, dtype=complex))

    def below(self, values: NDArray[Number]) -> NDArray[Number]:
        """For each bus, the sum over its subtree."""
        running = _running(values)
        total: NDArray[Number] = np.subtract(running[self.end], running[:-1])
        return total

    def above(self, values: NDArray[Number]) -> NDArray[Number]:
        """For each bus, the sum over its path to the substation: earlier buses, less finished subtrees."""
        total: NDArray[Number] = values.cumsum(axis=0) - _running(values[self._by_end])[self._ended]
        return total

    def drop(self, currents: Phasors) -> Phasors:
        """The voltage drop at each bus when the buses draw `currents`."""
        if self._shared is not None:
            return self._shared @ currents
        return self.above(self.impedance * self.below(currents))


def _running(values: NDArray[Number]) -> NDArray[Number]:
    running = np.zeros((len(values) + 1, *values.shape[1:]), dtype=values.dtype)
    values.cumsum(axis=0, out=running[1:])
    return running
