"""The three-phase feeder: sweeps with mutual coupling and their adjoint, for all slots at once.

Powers are drawn between a phase and the neutral, and a three-phase meter draws a third on each. Per unit is
on 1 kVA in one phase. After the substation come the nodes of phase a, then of b, then of c.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from controller.planning.network.base import MAX_SWEEPS, Network, PowerFlow, largest
from controller.planning.network.coupling import Part, parts
from controller.planning.network.reduction import reduced
from controller.planning.network.tree import Tree
from controller.planning.network.trunk import Trunk
from gridmodel.arrays import Flags, Floats, Ints, Phasors
from gridmodel.feeder import PHASES, Feeder, phase_shares
from gridmodel.site import Site

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))  # each phase's voltage at no load
SIDES = 24  # unbalance is kept in a polygon inside its limit's circle, which gives up under 1% of the limit


class ThreePhaseNetwork(Network):
    def __init__(self, site: Site, feeder: Feeder) -> None:
        kv, meters = feeder.settings.nominal_kv, len(site.microgrids)
        loads = np.flatnonzero((feeder.p_kw != 0) | (feeder.q_kvar != 0))
        drawing = np.concatenate([site.bus_of, feeder.load_bus[loads]])
        self.feeder, self.kept = feeder, reduced(feeder, drawing)
        parent, self.impedance = self.kept.parent, self.kept.ohm * (3 / (1000 * kv**2))
        self.count, self.amps_per_kva = len(parent) - 1, 3**0.5 / kv  # the buses without the substation
        self.phase_of = np.append(0, np.arange(3).repeat(self.count))
        self.bus_of = np.append(0, np.tile(np.arange(1, self.count + 1), 3))

        shares = np.hstack([phase_shares(m.phase for m in site.microgrids), feeder.load_shares[:, loads]]).T
        source, phase = np.nonzero(shares)
        bus, share = np.searchsorted(self.kept.bus, drawing)[source], shares[source, phase]
        ports, port = np.unique(3 * bus + phase, return_inverse=True)
        self.port_node = self.node(ports % 3, ports // 3)
        placed = sparse.csr_array((share, (port, source)), shape=(len(ports), len(drawing)))
        by_shape = sparse.csr_array(
            ((feeder.p_kw + 1j * feeder.q_kvar)[loads], (np.arange(len(loads)), feeder.shape_of[loads])),
            shape=(len(loads), len(feeder.shapes)),
        )
        self._meters, self._shapes = placed[:, :meters], placed[:, meters:] @ by_shape
        self.to_meters = sparse.csr_array(self._meters.T)
        self.port_rotation = ROTATION[ports % 3, None]
        self.parts = list(parts(parent, self.impedance, ports // 3, ports % 3))

        # As a tree the phases are three copies of the feeder. One-phase power also returns by the neutral.
        metered = source < meters
        single = np.bincount(bus[metered & (share == 1)], minlength=len(parent))
        returns = Tree(parent, self.impedance[0]).below(single) > 0
        own = self.impedance[0] + returns * (self.impedance[1] - self.impedance[0]) / 3
        parents = np.append(-1, self.node(self.phase_of[1:], parent[self.bus_of[1:]]))
        self.tree = Tree(parents, own[self.bus_of])
        spread = np.eye(meters)[source[metered]] * share[metered, None]
        trunk = Trunk(self.tree, self.port_node[port[metered]], spread)
        super().__init__(site, trunk, feeder.max_amps[self.kept.weakest][self.bus_of], self.amps_per_kva)
        self.lateral, self.lateral_of = self.bus_of[self.lateral], self.bus_of[self.lateral_of]
        self._fill_sections()

    def _fill_sections(self) -> None:
        """A phase with no meter of its own still moves with the others, so it gets a section of its own."""
        bare = (self.section_of < 0) & np.isin(self.lateral, self.lateral_of[self.lateral_of > 0])
        extra = np.unique(3 * self.lateral[bare] + self.phase_of[bare], return_inverse=True)[1]
        self.section_of = self.section_of.copy()
        self.section_of[bare] = len(self.foot) + extra

    def node(self, phase: Ints | int, bus: Ints) -> Ints:
        return np.where(bus > 0, phase * self.count + bus, 0)

    def solve(self, grid_kva: Phasors, shapes: Floats, near: PowerFlow | None = None) -> "PhaseFlow | None":
        drawn, source = self._drawn(grid_kva, shapes), self.source_pu * self.port_rotation
        start = near.port_voltage if isinstance(near, PhaseFlow) else source
        at_ports = np.where(self.port_node[:, None] > 0, start, source) + np.zeros_like(drawn)
        for part in self.parts:
            own, voltage = drawn[part.ports], at_ports[part.ports]
            for _ in range(MAX_SWEEPS):
                voltage, before = source[part.ports] - part.among((own / voltage).conj()), voltage
                if not 1e-9 <= (change := largest(voltage - before)) < 10:
                    break
            if not change < 1e-9:
                return None
            at_ports[part.ports] = voltage
        currents = (drawn / at_ports).conj()
        voltage = self.source_pu * ROTATION[self.phase_of, None] - self._drop(currents)
        current, substation_kw = self._carried(currents), (source.conj() * currents).real.sum(axis=0)
        return PhaseFlow(
            self,
            grid_kw=grid_kva.real.copy(),
            voltage_pu=np.abs(voltage),
            amps=np.abs(current) * self.amps_per_kva,
            loss_kw=substation_kw - drawn.real.sum(axis=0),
            substation_kw=substation_kw,
            drawn=drawn,
            port_voltage=at_ports,
            voltage=voltage,
            current=current,
        )

    def response(self, grid_kva: Phasors | Floats, shapes: Floats | None = None) -> tuple[Floats, Phasors]:
        drawn = self._drawn(grid_kva, shapes)
        drop = self._drop(drawn.conj() * self.port_rotation) / ROTATION[self.phase_of, None]
        return drop.real, self._carried(drawn) * self.amps_per_kva

    def swings(self, grid_kva: Phasors, shapes: Floats | None = None) -> dict[str, Floats]:
        swings = super().swings(grid_kva, shapes)
        if self.feeder.settings.max_unbalance_pu:
            drop = self._drop(self._drawn(grid_kva, shapes).conj() * self.port_rotation)
            swings["unbalance"] = np.abs(self.sequences(drop)[1])[self.bus_of]
        return swings

    def reach(self, kva: Phasors) -> dict[str, Floats]:
        moves = np.concatenate([kva.real, kva.imag])[:, None]
        return {quantity: swing @ moves for quantity, swing in self._unit_swings.items()}

    @cached_property
    def _unit_swings(self) -> dict[str, Floats]:
        unit = np.eye(len(self.kvar_per_kw))
        return self.swings(np.hstack([unit, 1j * unit]))

    def to_watch(self, limit: str, excess: Floats, worst: Flags) -> Flags:
        """A row holds every meter of its lateral, so only the peaks along the feeder get one."""
        if limit == "max_amps":
            return worst
        parent = self.tree.parent[1:]
        rises = excess[1:] > excess[parent]
        peak = np.vstack([np.zeros_like(rises[:1]), rises | (parent == 0)[:, None]])
        node, slot = np.nonzero(rises)
        peak[parent[node], slot] = False
        if limit == "max_unbalance_pu":
            peak[self.phase_of > 0] = False  # a bus's three nodes have one unbalance
        return peak & worst

    def at_meters(self, values: Floats) -> Floats:
        return np.asarray(self.to_meters @ values[self.port_node])

    def place(self, quantity: str, node: int) -> str:
        bus, phase = self.bus_of[node], f" phase {PHASES[self.phase_of[node]]}"
        if quantity == "A":
            return f"branch {self.feeder.branch_name(self.kept.weakest[bus])}{phase}"
        return f"bus {self.feeder.buses[self.kept.bus[bus]]}" + phase * (quantity == "pu")

    def sequences(self, values: Phasors) -> Phasors:
        """(2, buses, K): the positive and negative sequence of phasors (B, K); zero at the substation."""
        by_phase = values[1:].reshape(3, self.count, values.shape[1])
        both = np.tensordot(np.array([ROTATION.conj(), ROTATION]) / 3, by_phase, 1)
        return np.pad(both, ((0, 0), (1, 0), (0, 0)))

    def _drawn(self, grid_kva: Phasors | Floats, shapes: Floats | None) -> Phasors:
        drawn = np.asarray(self._meters @ grid_kva, dtype=complex)
        return drawn if shapes is None else drawn + np.asarray(self._shapes @ shapes)

    def _drop(self, currents: Phasors) -> Phasors:
        """(B, K): when the ports draw `currents`."""
        drop = np.zeros((len(self.bus_of), currents.shape[1]), dtype=complex)
        by_phase = drop[1:].reshape(3, self.count, currents.shape[1])
        for part in self.parts:
            by_phase[:, part.buses.start - 1 : part.buses.stop - 1] = part.drop(currents[part.ports])
        return drop

    def _carried(self, values: Phasors) -> Phasors:
        """(B, K): the sum over the ports beyond each branch."""
        drawn = np.zeros((len(self.bus_of), values.shape[1]), dtype=complex)
        drawn[self.port_node] = values
        return self.tree.below(drawn)


@dataclass(frozen=True)
class PhaseFlow(PowerFlow):
    network: ThreePhaseNetwork
    drawn: Phasors  # (ports, T) in per unit, like the next three
    port_voltage: Phasors
    voltage: Phasors  # (B, T)
    current: Phasors

    @cached_property
    def unbalance(self) -> Phasors:
        """(B, T): the negative sequence over the positive, the same at each phase of a bus."""
        positive, negative = self.network.sequences(self.voltage)
        positive[0] = 1.0
        ratio: Phasors = (negative / positive)[self.network.bus_of]
        return ratio

    def _own_excess(self) -> dict[str, Floats]:
        if not (limit_pu := self.network.feeder.settings.max_unbalance_pu):
            return {}
        off_side = np.angle(self.unbalance) % (2 * np.pi / SIDES) - np.pi / SIDES
        in_polygon_pu = np.abs(self.unbalance) * np.cos(off_side) / np.cos(np.pi / SIDES)
        return {"max_unbalance_pu": in_polygon_pu - limit_pu}

    def tangents(self, limit: str, nodes: Ints, slots: Ints) -> tuple[Floats, Phasors]:
        if limit != "max_unbalance_pu":
            return super().tangents(limit, nodes, slots)
        normals = np.exp(-2j * np.pi * (np.arange(SIDES)[:, None] + 0.5) / SIDES) / np.cos(np.pi / SIDES)
        real, imaginary = (self.unbalance_sensitivity(nodes, slots, along) for along in (1, -1j))
        excess = (normals * self.unbalance[nodes, slots]).real
        gradient = normals.real[..., None] * real - normals.imag[..., None] * imaginary
        return excess - self.network.feeder.settings.max_unbalance_pu, gradient

    def complex_amps(self) -> Phasors:
        return self.voltage * self.current.conj() * (self.network.amps_per_kva / self.voltage_pu)

    @cached_property
    def _marginal_import(self) -> Phasors:
        """(ports, T)."""
        network, slots = self.network, np.arange(len(self.loss_kw))
        weights = np.broadcast_to(network.source_pu * network.port_rotation.conj(), self.drawn.shape)
        marginal = np.ones_like(self.drawn)
        for part in network.parts:
            marginal[part.ports] = self._adjoint(part, weights[part.ports], slots)
        return marginal

    def import_sensitivity(self) -> Phasors:
        return np.asarray(self.network.to_meters @ self._marginal_import)

    def voltage_sensitivity(self, nodes: Ints, slots: Ints) -> Phasors:
        phase, bus = self.network.phase_of[nodes], self.network.bus_of[nodes]
        along = -np.exp(-1j * np.angle(self.voltage[nodes, slots]))
        return self._sensitivity(nodes, slots, lambda part, k: part.seen_from(phase[k], bus[k]) * along[k])

    def current_sensitivity(self, branches: Ints, slots: Ints) -> Phasors:
        network = self.network
        along = network.amps_per_kva * np.exp(-1j * np.angle(self.current[branches, slots]))

        def weights(part: Part, k: Ints) -> Phasors:
            node = network.port_node[part.ports, None]
            return np.where((node >= branches[k]) & (node < network.tree.end[branches[k]]), along[k], 0)

        return self._sensitivity(branches, slots, weights)

    def unbalance_sensitivity(self, nodes: Ints, slots: Ints, along: complex) -> Phasors:
        """(N, K): of the real part of `along` x `unbalance`."""
        network, bus, turns = self.network, self.network.bus_of[nodes], ROTATION[:, None]
        positive = sum(self.voltage[network.node(p, bus), slots] / ROTATION[p] for p in range(3))
        per_volt = along * (turns - self.unbalance[nodes, slots] * turns.conj()) / np.where(bus, positive, 1)

        def weights(part: Part, k: Ints) -> Phasors:
            return np.asarray(-sum(part.seen_from(p + 0 * k, bus[k]) * per_volt[p, k] for p in range(3)))

        return self._sensitivity(nodes, slots, weights)

    def loss_curvature(self) -> Floats:
        """It leaves out that the phases' currents partly cancel in the neutral."""
        network = self.network
        curvature: Floats = 2 * network.resistance[:, None] / self.voltage_pu[network.foot] ** 2
        return curvature

    def _sensitivity(self, nodes: Ints, slots: Ints, weights: Callable[[Part, Ints], Phasors]) -> Phasors:
        """(N, K): of Re(weights . port currents). `weights` gives those of the places that are in a part."""
        network, bus = self.network, self.network.bus_of[nodes]
        at_ports = np.zeros((len(self.drawn), len(nodes)), dtype=complex)
        for part in network.parts:
            if len(k := np.flatnonzero((bus >= part.buses.start) & (bus < part.buses.stop))):
                at_ports[part.ports, k] = self._adjoint(part, weights(part, k), slots[k])
        return np.asarray(network.to_meters @ at_ports)

    def _adjoint(self, part: Part, weights: Phasors, slots: Ints) -> Phasors:
        """At a part's ports, with the currents' response to voltage included."""
        voltage = self.port_voltage[part.ports][:, slots]
        feedback = self.drawn[part.ports][:, slots] / voltage**2
        adjoint, enough = weights, 1e-5 * np.abs(weights).max(initial=0.0)
        for _ in range(MAX_SWEEPS):
            adjoint, before = weights + part.among(feedback * adjoint.conj()), adjoint
            if largest(adjoint - before) <= enough:
                break
        return adjoint / voltage.conj()
