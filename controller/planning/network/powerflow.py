"""Exact AC power flow on a radial feeder, (12) to (16), and its derivatives, for all slots at once.

Per unit is on 1 kVA and the nominal voltage, so powers stay in kW.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import Feeder

Number = TypeVar("Number", bound=np.number[Any])
MAX_SWEEPS = 300
SMALL_TREE = 80  # buses; up to here one matrix product beats the running sums


class Tree:
    """Sums along a feeder. In depth-first order a subtree is a range, so each is a running sum."""

    def __init__(self, feeder: Feeder | None) -> None:
        """No feeder is a tree of one bus."""
        self.parent: Ints = feeder.parent if feeder else np.array([-1])
        self.source_pu = feeder.settings.substation_pu if feeder else 1.0
        kv = feeder.settings.nominal_kv if feeder else 1.0
        ohms = feeder.r_ohm + 1j * feeder.x_ohm if feeder else np.zeros(1, dtype=complex)
        self.impedance: Phasors = ohms[:, None] / (1000 * kv**2)  # (B, 1)
        self.amps_per_unit: float = 1 / (3**0.5 * kv)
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


@dataclass(frozen=True)
class PowerFlow:
    """A solved feeder. Arrays are (B, T)."""

    tree: Tree
    drawn: Phasors  # kW + j kvar at each bus
    voltage: Phasors
    current: Phasors  # in the branch that feeds each bus

    @property
    def loss_kw(self) -> Floats:
        loss: Floats = self.tree.impedance.real[:, 0] @ (self.current.real**2 + self.current.imag**2)
        return loss

    def import_gradient(self) -> Floats:
        """(B, T): the substation's import per kW more at a bus."""
        return self._adjoint(np.full_like(self.voltage, self.tree.source_pu), slice(None))

    def voltage_gradient(self, buses: Ints, slots: Ints) -> Floats:
        """(B, K): the voltage magnitude of K buses, each in its own slot, per kW more at a bus."""
        voltage = self.voltage[buses, slots]
        seed = np.zeros((len(self.voltage), len(buses)), dtype=complex)
        seed[buses, np.arange(len(buses))] = -voltage.conj() / np.abs(voltage)
        return self._adjoint(self.tree.drop(seed), slots)

    def current_gradient(self, branches: Ints, slots: Ints) -> Floats:
        """(B, K): the same for the current magnitude of K branches, in per unit."""
        bus = np.arange(len(self.voltage))[:, None]
        inside = (bus >= branches) & (bus < self.tree.end[branches])
        return self._adjoint(inside * np.exp(-1j * np.angle(self.current[branches, slots])), slots)

    def _adjoint(self, weights: Phasors, slots: Ints | slice) -> Floats:
        """The gradient of Re(weights . bus currents), with the currents' answer to the voltages included."""
        voltage = self.voltage[:, slots]
        feedback = self.drawn[:, slots] / voltage**2
        adjoint, enough = weights, 1e-5 * np.abs(weights).max(initial=0.0)
        for _ in range(MAX_SWEEPS):
            adjoint, before = weights + self.tree.drop(feedback * adjoint.conj()), adjoint
            if _largest(adjoint - before) <= enough:
                break
        gradient: Floats = (adjoint / voltage.conj()).real
        return gradient


def _largest(values: Phasors) -> float:
    return float(np.abs(np.ascontiguousarray(values).view(float)).max(initial=0.0))


def power_flow(tree: Tree, drawn: Phasors, start: Phasors | None = None) -> PowerFlow | None:
    """Backward and forward sweeps from the voltages `start`. None if the feeder cannot carry `drawn`."""
    voltage = np.full_like(drawn, tree.source_pu) if start is None else start
    for _ in range(MAX_SWEEPS):
        voltage, before = tree.source_pu - tree.drop((drawn / voltage).conj()), voltage
        change = _largest(voltage - before)
        if change < 1e-8:
            return PowerFlow(tree, drawn, voltage, tree.below((drawn / voltage).conj()))
        if not change < 10:
            break
    return None
