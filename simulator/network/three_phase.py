"""The plant's three-phase feeder, by power-grid-model's asymmetric power flow."""

import numpy as np
from power_grid_model import ComponentType, DatasetType, initialize_array
from scipy import sparse

from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import Feeder, phase_shares
from gridmodel.site import Site
from simulator.network.base import FeederState, Network
from simulator.network.corners import past_band, past_circle
from simulator.network.engine import SHORT_PU, STIFF_SOURCE_VA, build_model, node_voltages

FORWARD = np.exp(2j * np.pi / 3 * np.arange(3))  # takes the positive sequence out of three phasors


class ThreePhaseNetwork(Network):
    """The solver gets a node at each load and each fork between loads, and one line for each run between.

    All branches of a run carry one current, which gives the voltages of the buses along it.
    """

    def __init__(self, site: Site, feeder: Feeder) -> None:
        self._feeder, settings, parent = feeder, feeder.settings, feeder.parent.tolist()
        self._volts = 1000 * settings.nominal_kv / np.sqrt(3)
        self._bus_of, self._shares = site.bus_of, phase_shares(m.phase for m in site.microgrids).T
        self._loads = np.flatnonzero((feeder.p_kw != 0) | (feeder.q_kvar != 0))
        drawing = np.concatenate([site.bus_of, feeder.load_bus[self._loads]])

        ways = np.zeros(
            len(parent), dtype=np.int64
        )  # by which a current leaves each bus; a load counts twice
        ways[[0, *drawing]] = 2
        run_end = np.arange(len(parent))
        for bus in range(len(parent) - 1, 0, -1):
            if ways[bus]:
                ways[parent[bus]] += 1
                run_end[parent[bus]] = run_end[bus] if ways[parent[bus]] == 1 else parent[bus]
        ends = np.flatnonzero(ways > 1)  # run j ends at the bus ends[j]; run 0 is the substation
        self._live = ways > 0
        self._run, self._from = np.searchsorted(ends, run_end) * self._live, np.zeros_like(ways)
        self._ohm = np.array([feeder.r_ohm + 1j * feeder.x_ohm, feeder.zero_sequence_ohm]).T
        self._into = np.zeros_like(self._ohm)  # (B, 2) from the start of the run, in each sequence
        for bus, above in enumerate(parent[1:], 1):
            forks = ways[above] > 1
            self._from[bus] = self._run[above] if forks else self._from[above]
            self._into[bus] = self._ohm[bus] * self._live[bus] + (0 if forks else self._into[above])
            if not self._live[bus]:  # a dead end has the voltage of the bus that it hangs from
                self._run[bus] = self._run[above]
        self._past = np.arange(1, len(ends) + 1)  # depth first, the runs from j up to here lie beyond run j
        for run in range(len(ends) - 1, 0, -1):
            above = self._from[ends[run]]
            self._past[above] = max(self._past[above], self._past[run])
        self._max_amps = np.full(len(ends), np.inf)
        np.minimum.at(self._max_amps, self._run[self._live], feeder.max_amps[self._live])

        shares = np.vstack([self._shares, feeder.load_shares.T[self._loads]])
        source, phase = np.nonzero(shares)
        self._placed = sparse.csr_array(
            (shares[source, phase], (3 * self._run[drawing[source]] + phase, source)),
            shape=(3 * len(ends), len(drawing)),
        )
        self._build(self._from[ends], self._into[ends])

    def _build(self, start: Ints, ohm: Phasors) -> None:
        """The ends of a run with no impedance share one node, because a line needs some."""
        settings = self._feeder.settings
        least = SHORT_PU * settings.nominal_kv**2
        is_line = np.abs(ohm).max(axis=1) > least
        self._node_of = np.cumsum(is_line)
        for run in np.flatnonzero(~is_line)[1:]:
            self._node_of[run] = self._node_of[start[run]]
        positive, zero = np.where(np.abs(ohm) > least, ohm, least)[is_line].T
        no_shunt = dict.fromkeys(("c1", "tan1", "c0", "tan0"), 0)
        self._model = build_model(
            {
                ComponentType.node: {"u_rated": np.full(is_line.sum() + 1, 1000 * settings.nominal_kv)},
                ComponentType.line: {
                    "from_node": self._node_of[start[is_line]],
                    "to_node": self._node_of[is_line],
                    "from_status": 1,
                    "to_status": 1,
                    "r1": positive.real,
                    "x1": positive.imag,
                    "r0": zero.real,
                    "x0": zero.imag,
                    **no_shunt,
                },
                ComponentType.asym_load: {"node": self._node_of, "status": 1, "type": 0},  # constant power
                ComponentType.source: {
                    "node": np.zeros(1),
                    "status": 1,
                    "u_ref": settings.substation_pu,
                    "sk": STIFF_SOURCE_VA,
                },
            }
        )

    def _runs(self, grid_kva: Phasors, shapes: Floats) -> tuple[Phasors, Phasors, Floats]:
        """Each run's voltage at its end in pu and its amperes, (K, J, 3), and the kW drawn in all, (K,)."""
        feeder, count = self._feeder, len(grid_kva)
        own = (feeder.p_kw + 1j * feeder.q_kvar)[self._loads] * shapes[..., feeder.shape_of[self._loads]]
        each_kva = np.hstack([grid_kva, np.broadcast_to(own, (count, len(self._loads)))])
        drawn_va = 1000 * (self._placed @ each_kva.T).T.reshape(count, -1, 3)
        loads = initialize_array(DatasetType.update, ComponentType.asym_load, drawn_va.shape[:2])
        loads["p_specified"], loads["q_specified"] = drawn_va.real, drawn_va.imag
        size, angle = (
            v[:, self._node_of] for v in node_voltages(self._model, ComponentType.asym_load, loads)
        )
        turn = np.exp(1j * angle)
        drawn_amps = drawn_va.conj() * turn * (1 / (self._volts * size))
        running = drawn_amps.cumsum(axis=1)
        return size * turn, running[:, self._past - 1] - running + drawn_amps, each_kva.real.sum(axis=1)

    def solve(self, grid_kva: Phasors, shapes: Floats) -> FeederState:
        at_ends, run_amps, drawn_kw = self._runs(grid_kva, shapes)
        amps, zero_amps = run_amps[:, self._run], run_amps.mean(axis=2)[:, self._run]
        positive, zero = self._into.T / self._volts
        voltage = (
            at_ends[:, self._from] - positive[:, None] * amps - ((zero - positive) * zero_amps)[..., None]
        )
        phase_pu, phase_amps = np.abs(voltage), np.abs(run_amps)[:, self._run] * self._live[:, None]
        r1, r0 = self._ohm.real.T * self._live
        loss_kw = (np.einsum("kbp,b->k", phase_amps**2, r1) + 3 * np.abs(zero_amps) ** 2 @ (r0 - r1)) / 1000
        loss_kw[np.isnan(loss_kw)] = 0.0
        settings, by_phase = self._feeder.settings, phase_pu.transpose(2, 0, 1).copy()
        low, high = by_phase.min(axis=0), by_phase.max(axis=0)
        return FeederState(
            voltage_pu=np.where(low - settings.v_min_pu < settings.v_max_pu - high, low, high),
            amps=phase_amps.transpose(2, 0, 1).copy().max(axis=0),
            loss_kw=loss_kw,
            substation_kw=drawn_kw + loss_kw,
            meter_pu=(phase_pu[:, self._bus_of] * self._shares).sum(axis=2),
            phase_pu=phase_pu,
            phase_amps=phase_amps,
            unbalance_pu=np.abs(voltage @ FORWARD.conj()) / np.abs(voltage @ FORWARD),
        )

    def corners(self, lowest_kva: Phasors, highest_kva: Phasors, shapes: Floats) -> Phasors:
        """A draw on one phase can raise another's voltage, so each limit has a worst mix of its own."""
        plain = super().corners(lowest_kva, highest_kva, shapes)
        centre, half = plain.mean(axis=0), (highest_kva - lowest_kva) / 2
        moves = np.vstack([np.diag(half.real)[half.real != 0], 1j * np.diag(half.imag)[half.imag != 0]])
        if len(moves) < 2:
            return plain
        voltage, amps, _ = self._runs(np.vstack([centre, centre + moves]), shapes)
        if (failed := np.isnan(voltage[:, 0, 0])).any():  # a mix with no solution is the worst of all
            return np.vstack([plain, np.vstack([centre, centre + moves])[failed][:1]])
        settings = self._feeder.settings
        volts, amps = (values[:, 1:].reshape(len(values), -1) for values in (voltage, amps))
        ends = [
            past_band(volts[0], volts[1:] - volts[0], settings.v_min_pu, settings.v_max_pu),
            past_circle(amps[0], amps[1:] - amps[0], self._max_amps[1:].repeat(3)),
        ]
        if settings.max_unbalance_pu:
            unbalance = (voltage @ FORWARD.conj()) / (voltage @ FORWARD)
            ends.append(past_circle(unbalance[0], unbalance[1:] - unbalance[0], settings.max_unbalance_pu))
        mixed = np.array([*{row.tobytes(): row for row in np.vstack(ends) if row.min() < row.max()}.values()])
        mixes = centre + mixed.reshape(-1, len(moves)) @ moves
        return np.vstack([plain, mixes[self._worst(mixes, shapes)]]) if len(mixes) else plain

    def _worst(self, mixes: Phasors, shapes: Floats) -> Ints:
        """The rows that take some place furthest past a limit. One with no solution is the worst."""
        state, settings = self.solve(mixes, shapes), self._feeder.settings
        assert not (state.phase_pu is None or state.phase_amps is None or state.unbalance_pu is None)
        excess = (
            settings.v_min_pu - state.phase_pu,
            state.phase_pu - settings.v_max_pu,
            state.phase_amps - self._feeder.max_amps[:, None],
            state.unbalance_pu - (settings.max_unbalance_pu or np.inf),
        )
        return np.unique(np.concatenate([e[:, ~(e <= 0).all(axis=0)].argmax(axis=0) for e in excess]))
