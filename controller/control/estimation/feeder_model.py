"""The feeder's voltages and limits just now, linearised in its load shapes and the substation's voltage."""

from dataclasses import dataclass, replace

import numpy as np

from controller.planning.network import make_network
from controller.planning.network.base import PowerFlow
from controller.planning.network.three_phase import ThreePhaseNetwork
from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import PHASES, Feeder
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.site import Site

REACH = 1.2  # on what the microgrids can move, for what the linear model leaves out
NUDGE = 1e-3  # of a shape, for the slope of the unbalance


@dataclass(frozen=True)
class Reading:
    """One voltage sensor. With no `phase` it reads its meter's own phase, or the mean of its three."""

    name: str
    phase: int | None
    pu: float


@dataclass(frozen=True)
class Linearised:
    """K limits: the nodes' lower voltages, their upper ones, the rated currents both ways, the unbalance."""

    voltage_pu: Floats  # (M,) at the sensors
    voltage_slope: Floats  # (M, S + 1) in each shape, then in the substation's voltage
    phase_drop_pu: Floats  # (M, 3) when the feeder's loads on one phase double; (M, 0) if it is balanced
    excess: Floats  # (K,) in the limit's own unit; negative while it holds
    slope: Floats  # (K, S + 1)
    reach: Floats  # (K,) how much the microgrids could add to the excess
    kinds: list[Ints]  # the limits of each kind


class FeederModel:
    def __init__(self, site: Site, feeder: Feeder) -> None:
        self._site, self._settings, self.network = site, feeder.settings, make_network(site)
        each_shape = np.eye(len(feeder.shapes))
        self._drop_pu, amps = self.network.response(np.zeros((len(site.index), len(each_shape))), each_shape)
        self.heavier: Floats = np.sign(self._drop_pu.sum(axis=0))  # (S,) -1 for a shape of generators
        self._rated, nodes = np.flatnonzero(np.isfinite(self.network.max_amps)), len(amps)
        per_kw = self.network.response(np.eye(len(site.index)))[0]
        self._per_kw = per_kw
        self._phase_drops_pu = [
            make_network(
                replace(site, feeder=replace(feeder, load_shares=feeder.load_shares * alone[:, None]))
            ).response(np.zeros((len(site.index), len(each_shape))), each_shape)[0]
            for alone in (np.eye(3) if feeder.settings.phases == 3 and feeder.p_kw.any() else ())
        ]
        self._drop_per_kw = np.hstack([per_kw.clip(0), per_kw.clip(max=0)])  # negative across phases
        self._shape_amps = amps[self._rated]
        link_kw = np.tile([link.max_kw for link in site.links], 2)
        self._link_kw = np.bincount(site.link_ends.ravel(), link_kw, len(site.microgrids))
        ends = np.cumsum(
            [0, nodes, nodes, 2 * len(self._rated), nodes * bool(self._settings.max_unbalance_pu)]
        )
        self._kinds = [np.arange(ends[k], ends[k + 1]) for k in range(4) if ends[k] < ends[k + 1]]

    def readings(self, seen: Snapshot) -> list[Reading]:
        """A three-phase meter's mean hides a sag on one phase, so its phases are used where it gives them."""
        found = []
        for name, told in sorted(seen.readings.items()):
            own = self._site.microgrids[self._site.index[name]].phase
            if told.phase_pu and not own and self._settings.phases == 3:
                found += [Reading(name, phase, pu) for phase, pu in enumerate(told.phase_pu)]
            elif told.voltage_pu is not None:
                found.append(Reading(name, None, told.voltage_pu))
            elif told.phase_pu:
                pu = told.phase_pu[PHASES.index(own)] if own else sum(told.phase_pu) / 3
                found.append(Reading(name, None, pu))
        return [reading for reading in found if reading.pu and np.isfinite(reading.pu)]

    def drop_per_kw(self, readings: list[Reading]) -> Floats:
        """(M, N): at each sensor, as each meter draws more."""
        return self._at(readings, self._per_kw)

    def _at(self, readings: list[Reading], values: Floats) -> Floats:
        """(M, ...): what the sensors read of (B, ...)."""
        network, meters = self.network, np.array([self._site.index[reading.name] for reading in readings])
        sensed: Floats = network.at_meters(values)[meters]
        if isinstance(network, ThreePhaseNetwork):
            phases = np.array([-1 if reading.phase is None else reading.phase for reading in readings])
            buses, single = np.searchsorted(network.kept.bus, self._site.bus_of[meters]), phases >= 0
            sensed[single] = values[network.node(phases[single], buses[single])]
        return sensed

    def around(self, forecast: Forecast, seen: Snapshot, readings: list[Reading]) -> Linearised | None:
        """Under the first slot's shapes and the microgrids' present powers. None with no power flow."""
        site, network, settings = self._site, self.network, self._settings
        load_kw, grid_kw = forecast.load_kw[:, 0], self._grid_kw(forecast, seen)
        kvar = load_kw[:, None] * network.kvar_per_kw + seen.reactive_kvar(site)[:, None]
        grid_kva, shapes = grid_kw[:, None] + 1j * kvar, forecast.shapes[:, :1]
        if (flow := network.solve(grid_kva, shapes)) is None:
            return None

        lowest_kw = load_kw - forecast.renewable_kw[:, 0] - site.batteries.max_discharge_kw - self._link_kw
        highest_kw = load_kw + site.batteries.max_charge_kw + self._link_kw
        limits = seen.limits or site.limits.at(seen.time)
        moves_kw = np.clip([highest_kw, lowest_kw], -limits.export_kw, limits.import_kw) - grid_kw
        # All importing their most, and all exporting it.
        moves_kw = REACH * np.clip(moves_kw.T, [0, -np.inf], [np.inf, 0])
        amps = network.response(moves_kw)[1]
        drop_pu = self._drop_per_kw @ np.vstack([moves_kw, moves_kw[:, ::-1]])

        voltage_pu = flow.voltage_pu[:, 0]
        # Constant-power loads draw more as the voltage falls. This gain is exact for a single line.
        gain = 1 / np.maximum(2 * voltage_pu - network.source_pu, 0.5)[:, None]
        voltage_slope = gain * np.column_stack([-self._drop_pu, voltage_pu])
        swing_pu = gain * np.abs(drop_pu)
        parts = [
            (settings.v_min_pu - voltage_pu, -voltage_slope, swing_pu[:, 0]),
            (voltage_pu - settings.v_max_pu, voltage_slope, swing_pu[:, 1]),
        ]
        if len(self._rated):
            parts += [self._currents(flow, move) for move in amps.T]
        if settings.max_unbalance_pu:
            parts.append(self._unbalance(flow, grid_kva, shapes, np.abs(moves_kw).max(axis=1)))
        excess, slope, reach = (np.concatenate(part) for part in zip(*parts, strict=True))
        by_phase = gain * np.hstack([gain[:, :0], *(drop @ shapes for drop in self._phase_drops_pu)])
        sensed = [self._at(readings, values) for values in (voltage_pu, voltage_slope, by_phase)]
        return Linearised(sensed[0], sensed[1], sensed[2], excess, slope, reach, self._kinds)

    def _unbalance(
        self, flow: PowerFlow, grid_kva: Phasors, shapes: Floats, moves_kw: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Its excess, slope and reach at each node. It falls with the square of the substation's voltage."""
        network, count, excess = self.network, len(shapes), flow.excess["max_unbalance_pu"]
        nudged = network.solve(grid_kva.repeat(count, axis=1), shapes + NUDGE * np.eye(count), flow) or flow
        by_shape = np.broadcast_to(nudged.excess["max_unbalance_pu"] - excess, (len(excess), count)) / NUDGE
        by_source = -2 * (excess + (self._settings.max_unbalance_pu or 0.0)) / network.source_pu
        return (
            excess[:, 0],
            np.hstack([by_shape, by_source]),
            network.reach(moves_kw.astype(complex))["unbalance"][:, 0],
        )

    def _currents(self, flow: PowerFlow, moved_amps: Phasors) -> tuple[Floats, Floats, Floats]:
        """The excess, slope and reach of each rated branch, along the power that it carries after a move."""
        rated = self._rated
        voltage_pu, now = flow.voltage_pu[rated, 0], flow.complex_amps()[rated, 0]
        then = now + moved_amps[rated] / voltage_pu
        along = np.exp(-1j * np.angle(then))
        amps = (along * now).real
        slope = np.column_stack([(along[:, None] * self._shape_amps).real, -amps]) / voltage_pu[:, None]
        return amps - self.network.max_amps[rated], slope, np.maximum(np.abs(then) - amps, 0.0)

    def _grid_kw(self, forecast: Forecast, seen: Snapshot) -> Floats:
        """(N,): what each meter shows, or else the sum of its parts."""
        site = self._site
        grid_kw: Floats = forecast.load_kw[:, 0] - forecast.renewable_kw[:, 0]
        for name, reading in seen.readings.items():
            n = site.index[name]
            if reading.grid_kw is not None:
                grid_kw[n] = reading.grid_kw
                continue
            if reading.renewable_kw is not None:
                grid_kw[n] = forecast.load_kw[n, 0] - reading.renewable_kw
            grid_kw[n] += reading.battery_kw or 0.0
            for link in site.links_of(name):
                grid_kw[n] += reading.links.get(link.name, 0.0) * (1 if link.source == name else -1)
        return grid_kw
