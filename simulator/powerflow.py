"""The plant's feeder in its balanced form, which power-grid-model solves, and the choice of a form."""

import numpy as np
from power_grid_model import ComponentType, DatasetType, initialize_array

from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import Feeder
from gridmodel.site import Site
from simulator.network.base import FeederState, Network
from simulator.network.engine import SHORT_PU, STIFF_SOURCE_VA, Components, build_model, node_voltages
from simulator.network.three_phase import ThreePhaseNetwork

__all__ = ["FeederState", "Network", "plant_network"]

SAG = 0.8  # of `v_min_pu`: no voltage is lower in a mix that matters


def plant_network(site: Site) -> Network:
    if site.feeder and site.feeder.settings.phases == 3:
        return ThreePhaseNetwork(site, site.feeder)
    return _Balanced(site.feeder, site.bus_of) if site.feeder else _Busbar()


class _Busbar(Network):
    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        ones = np.ones((len(grid_kva), 1))
        return FeederState(ones, 0 * ones, 0 * ones[:, 0], grid_kva.real.sum(axis=1), np.ones(grid_kva.shape))


class _Balanced(Network):
    """Buses joined by a closed switch share one node, because a line needs an impedance."""

    def __init__(self, feeder: Feeder, bus_of: Ints) -> None:
        self.feeder, self._bus_of = feeder, bus_of
        count, settings = len(feeder.buses), feeder.settings
        is_line = np.hypot(feeder.r_ohm, feeder.x_ohm) > SHORT_PU * settings.nominal_kv**2
        self._node_of = np.cumsum(is_line)
        for bus in np.flatnonzero(~is_line)[1:]:
            self._node_of[bus] = self._node_of[feeder.parent[bus]]
        self._subtree_end = np.arange(count)  # depth first, a bus's subtree is the run from it to here
        for bus in range(count - 1, 0, -1):
            above = feeder.parent[bus]
            self._subtree_end[above] = max(self._subtree_end[above], self._subtree_end[bus])
        components: Components = {
            ComponentType.node: {"u_rated": np.full(is_line.sum() + 1, 1000 * settings.nominal_kv)},
            ComponentType.line: {
                "from_node": self._node_of[feeder.parent[is_line]],
                "to_node": self._node_of[is_line],
                "r1": feeder.r_ohm[is_line],
                "x1": feeder.x_ohm[is_line],
                "from_status": 1,
                "to_status": 1,
                "c1": 0,
                "tan1": 0,
            },
            ComponentType.sym_load: {"node": self._node_of, "status": 1, "type": 0},  # constant power
            ComponentType.source: {
                "node": np.zeros(1),
                "status": 1,
                "u_ref": settings.substation_pu,
                "sk": STIFF_SOURCE_VA,
            },
        }
        self._model = build_model(components)
        self._rated = 1 + np.flatnonzero(np.isfinite(feeder.max_amps[1:]))

    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        p_kw, q_kvar = self.feeder.loads(np.atleast_2d(shapes).T)
        drawn_kva = np.broadcast_to((p_kw + 1j * q_kvar).T, (len(grid_kva), len(p_kw))).copy()
        np.add.at(drawn_kva.T, self._bus_of, grid_kva.T)
        loads = initialize_array(DatasetType.update, ComponentType.sym_load, drawn_kva.shape)
        loads["p_specified"], loads["q_specified"] = 1000 * drawn_kva.real, 1000 * drawn_kva.imag
        by_node = node_voltages(self._model, ComponentType.sym_load, loads)
        voltage_pu, angle = (values[:, self._node_of] for values in by_node)
        # A branch carries the sum of the currents drawn beyond it, which also holds for a closed switch.
        line_kv = voltage_pu * self.feeder.settings.nominal_kv
        drawn_amps = drawn_kva * np.exp(-1j * angle) * (1 / (np.sqrt(3) * line_kv))
        running = drawn_amps.cumsum(axis=1)
        amps = np.abs(running[:, self._subtree_end] - running + drawn_amps)
        loss_kw = 3 * amps**2 @ self.feeder.r_ohm / 1000
        loss_kw[np.isnan(loss_kw)] = 0.0
        substation_kw = drawn_kva.real.sum(axis=1) + loss_kw
        return FeederState(voltage_pu, amps, loss_kw, substation_kw, voltage_pu[:, self._bus_of])

    def corners(self, lowest_kva: Phasors, highest_kva: Phasors, shapes: Floats) -> Phasors:
        """A branch carries most with the meters beyond it at one of their four joint ends in kW and kvar,
        and all others at their highest, since the same power takes more current at a lower voltage.
        """
        plain = super().corners(lowest_kva, highest_kva, shapes)
        if not len(near := self._near_rating(plain, shapes)):
            return plain
        beyond = np.unique(
            (near[:, None] <= self._bus_of) & (self._bus_of <= self._subtree_end[near, None]), axis=0
        )
        ends = lowest_kva, lowest_kva.real + 1j * highest_kva.imag, highest_kva.real + 1j * lowest_kva.imag
        mixes = np.unique(np.vstack([np.where(beyond, end, highest_kva) for end in ends]), axis=0)
        mixes = mixes[(mixes != lowest_kva).any(axis=1) & (mixes != highest_kva).any(axis=1)]
        if not len(mixes):
            return plain
        over_amps = self.solve(mixes, shapes).amps[:, near] - self.feeder.max_amps[near]
        worst = over_amps[:, ~(over_amps <= 0).all(axis=0)].argmax(axis=0)  # no solution is the worst
        return np.vstack([plain, mixes[np.unique(worst)]])

    def _near_rating(self, ends_kva: Phasors, shapes: Floats) -> Ints:
        """The branches that could pass `max_amps` if all the currents beyond them were in phase."""
        feeder, rated = self.feeder, self._rated
        if not len(rated):
            return rated
        most_kva = np.hypot(*feeder.loads(shapes[:, None]))[:, 0]
        np.add.at(most_kva, self._bus_of, np.hypot(*np.abs([ends_kva.real, ends_kva.imag]).max(axis=1)))
        running = most_kva.cumsum()
        lowest_kv = SAG * feeder.settings.v_min_pu * feeder.settings.nominal_kv
        rated_kva = np.sqrt(3) * lowest_kv * feeder.max_amps[rated]
        near: Ints = rated[running[self._subtree_end[rated]] - running[rated - 1] > rated_kva]
        return near
