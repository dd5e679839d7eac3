"""The impedances between the phases of a radial feeder's buses.

With equal phases, a branch drops z1 times a phase's own current, and (z0 - z1) / 3 times the sum of all
three. The matrix from currents to drops is symmetric, so the adjoint of a sweep is a sweep.
"""

from collections.abc import Iterator

import numpy as np

from controller.planning.network.tree import Tree
from gridmodel.arrays import Ints, Phasors

FEW_BUSES = 60  # laterals this small are swept together
FEW_PORTS = 250  # up to here one matrix product beats the running sums


class Part:
    """Some laterals, which no others affect. A port is one phase of a bus, where something draws."""

    def __init__(self, buses: range, parent: Ints, impedance: Phasors, bus: Ints, phase: Ints) -> None:
        """`impedance` (2, B) is in each sequence. The ports' `bus` and `phase` are sorted by bus."""
        self.buses, self.ports = buses, slice(*np.searchsorted(bus, [buses.start, buses.stop]).tolist())
        own = np.array([0, *buses])
        parents = np.append(-1, (parent[own[1:]] - buses.start + 1).clip(0))
        positive, zero = impedance[:, own]
        self._own, self._mutual = Tree(parents, positive), Tree(parents, (zero - positive) / 3)
        self._bus, self._phase = bus[self.ports] - buses.start + 1, phase[self.ports]
        self._matrix: Phasors | None = None  # (3, buses, ports)
        if len(self._bus) <= FEW_PORTS:
            self._matrix = self.drop(np.eye(len(self._bus), dtype=complex))
            self._among = self._matrix[self._phase, self._bus - 1]

    def drop(self, currents: Phasors) -> Phasors:
        """(3, buses, K): when the ports draw `currents`."""
        if self._matrix is not None:
            return self._matrix @ currents
        return self._swept(self._phase, self._bus, currents)[:, 1:]

    def among(self, currents: Phasors) -> Phasors:
        """The same at the ports alone."""
        if self._matrix is not None:
            return self._among @ currents
        return self.drop(currents)[self._phase, self._bus - 1]

    def seen_from(self, phases: Ints, buses: Ints) -> Phasors:
        """(ports, K): the drop at each of K places, per unit of each port's current."""
        if self._matrix is not None:
            return self._matrix[phases, buses - self.buses.start].T
        unit = np.eye(len(buses), dtype=complex)
        return self._swept(phases, buses - self.buses.start + 1, unit)[self._phase, self._bus]

    def _swept(self, phases: Ints, buses: Ints, currents: Phasors) -> Phasors:
        drawn = np.zeros((3, len(self.buses) + 1, currents.shape[1]), dtype=complex)
        np.add.at(drawn, (phases, buses), currents)
        drop: Phasors = np.array([self._own.drop(each) for each in drawn])
        return drop + self._mutual.drop(drawn.sum(axis=0))


def parts(parent: Ints, impedance: Phasors, bus: Ints, phase: Ints) -> Iterator[Part]:
    start = 1
    for stop in [*np.flatnonzero(parent == 0)[1:].tolist(), len(parent)]:
        if stop - start >= FEW_BUSES or start < stop == len(parent):
            yield Part(range(start, stop), parent, impedance, bus, phase)
            start = stop
