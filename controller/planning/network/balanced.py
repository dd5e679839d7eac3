"""The balanced feeder, (12) to (16): backward-forward sweeps and their adjoint, for all slots at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.planning.network.base import MAX_SWEEPS, Network, PowerFlow, largest
from controller.planning.network.tree import Tree
from controller.planning.network.trunk import Trunk
from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.mpc import Forecast
from gridmodel.site import Site


def bus_loads(site: Site, grid_kva: Phasors | Floats, shapes: Floats | None) -> Phasors:
    """(B, T): all that each bus draws, (21) and (22)."""
    feeder = site.feeder
    drawn: Phasors
    if feeder and shapes is not None:
        drawn = feeder.by_bus(
            np.multiply((feeder.p_kw + 1j * feeder.q_kvar)[:, None], shapes[feeder.shape_of])
        )
    else:
        drawn = np.zeros((len(feeder.buses) if feeder else 1, grid_kva.shape[1]), dtype=complex)
    np.add.at(drawn, site.bus_of, grid_kva)
    return drawn


def fixed_loads(site: Site, forecast: Forecast) -> Phasors:
    """The same without the meters' active power."""
    kvar = forecast.load_kw * np.array([[microgrid.kvar_per_kw] for microgrid in site.microgrids])
    return bus_loads(site, 1j * kvar, forecast.shapes)


class BalancedNetwork(Network):
    """A node is a bus. No feeder is a tree of one."""

    def __init__(self, site: Site) -> None:
        kv, parent, ohms, max_amps = 1.0, np.array([-1]), np.zeros(1, dtype=complex), np.full(1, np.inf)
        if feeder := site.feeder:
            kv, parent, max_amps = feeder.settings.nominal_kv, feeder.parent, feeder.max_amps
            ohms = (feeder.r_ohm + 1j * feeder.x_ohm).astype(complex)
        self.tree = Tree(parent, np.divide(ohms, 1000 * kv**2))
        self.amps_per_kva: float = 1 / (3**0.5 * kv)
        self.node_of = site.bus_of
        super().__init__(site, Trunk(self.tree, site.bus_of), max_amps, self.amps_per_kva)

    def solve(self, grid_kva: Phasors, shapes: Floats, near: PowerFlow | None = None) -> "_Flow | None":
        tree, drawn = self.tree, bus_loads(self.site, grid_kva, shapes)
        voltage = near.voltage if isinstance(near, _Flow) else np.full_like(drawn, self.source_pu)
        for _ in range(MAX_SWEEPS):
            voltage, before = self.source_pu - tree.drop((drawn / voltage).conj()), voltage
            if not 1e-8 <= (change := largest(voltage - before)) < 10:
                break
        if not change < 1e-8:
            return None
        current = tree.below((drawn / voltage).conj())
        squared = current.real**2 + current.imag**2
        loss_kw = tree.impedance.real[:, 0] @ squared
        magnitudes = np.abs(voltage), np.sqrt(squared) * self.amps_per_kva
        substation_kw = drawn.real.sum(axis=0) + loss_kw
        return _Flow(self, grid_kva.real.copy(), *magnitudes, loss_kw, substation_kw, drawn, voltage, current)

    def response(self, grid_kva: Phasors | Floats, shapes: Floats | None = None) -> tuple[Floats, Phasors]:
        drawn = bus_loads(self.site, grid_kva, shapes)
        return self.tree.drop(drawn.conj()).real, self.tree.below(drawn) * self.amps_per_kva

    def at_meters(self, values: Floats) -> Floats:
        return values[self.node_of]

    def place(self, quantity: str, node: int) -> str:
        feeder = self.site.feeder
        assert feeder
        return f"branch {feeder.branch_name(node)}" if quantity == "A" else f"bus {feeder.buses[node]}"


@dataclass(frozen=True)
class _Flow(PowerFlow):
    network: BalancedNetwork
    drawn: Phasors  # (B, T) each, in per unit
    voltage: Phasors
    current: Phasors

    def complex_amps(self) -> Phasors:
        return self.voltage * self.current.conj() * (self.network.amps_per_kva / self.voltage_pu)

    @cached_property
    def _marginal_import(self) -> Phasors:
        return self._adjoint(np.full_like(self.voltage, self.network.source_pu), slice(None))

    def import_sensitivity(self) -> Phasors:
        return self._marginal_import[self.network.node_of]

    def voltage_sensitivity(self, nodes: Ints, slots: Ints) -> Phasors:
        seed = np.zeros((len(self.voltage), len(nodes)), dtype=complex)
        seed[nodes, np.arange(len(nodes))] = -np.exp(-1j * np.angle(self.voltage[nodes, slots]))
        return self._adjoint(self.network.tree.drop(seed), slots)[self.network.node_of]

    def current_sensitivity(self, branches: Ints, slots: Ints) -> Phasors:
        network, bus = self.network, np.arange(len(self.voltage))[:, None]
        inside = (bus >= branches) & (bus < network.tree.end[branches])
        along = network.amps_per_kva * np.exp(-1j * np.angle(self.current[branches, slots]))
        return self._adjoint(inside * along, slots)[network.node_of]

    def loss_curvature(self) -> Floats:
        """On a line with one load it is 2 r m^3 / V0^2, with m the marginal import."""
        network, marginal = self.network, self._marginal_import[self.network.foot].real
        return 2 * network.resistance[:, None] * marginal**3 / network.source_pu**2

    def _adjoint(self, weights: Phasors, slots: Ints | slice) -> Phasors:
        """The sensitivity of Re(weights . bus currents), with the currents' response to voltage included."""
        voltage = self.voltage[:, slots]
        feedback = self.drawn[:, slots] / voltage**2
        adjoint, enough = weights, 1e-5 * np.abs(weights).max(initial=0.0)
        for _ in range(MAX_SWEEPS):
            adjoint, before = weights + self.network.tree.drop(feedback * adjoint.conj()), adjoint
            if largest(adjoint - before) <= enough:
                break
        return adjoint / voltage.conj()
