"""The feeder's voltages and limits just now, linearised in its load shapes and the substation's voltage."""

from dataclasses import dataclass

import numpy as np

from controller.planning.network import make_network
from controller.planning.network.base import PowerFlow
from gridmodel.arrays import Floats, Ints, Phasors
from gridmodel.feeder import Feeder
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.site import Site

REACH = 1.2  # on what the microgrids can move, for what the linear model leaves out


@dataclass(frozen=True)
class Linearised:
    """K limits: the nodes' lower voltages, their upper ones, then the rated currents both ways."""

    voltage_pu: Floats  # (N,) at the meters
    voltage_slope: Floats  # (N, S + 1) in each shape, then in the substation's voltage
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
        self._drop_per_kw = np.hstack([per_kw.clip(0), per_kw.clip(max=0)])  # negative across phases
        self._shape_amps = amps[self._rated]
        link_kw = np.tile([link.max_kw for link in site.links], 2)
        self._link_kw = np.bincount(site.link_ends.ravel(), link_kw, len(site.microgrids))
        ends = np.cumsum([0, nodes, nodes, 2 * len(self._rated)])
        self._kinds = [np.arange(ends[k], ends[k + 1]) for k in range(3) if ends[k] < ends[k + 1]]

    def around(self, forecast: Forecast, seen: Snapshot) -> Linearised | None:
        """Under the first slot's shapes and the microgrids' present powers. None with no power flow."""
        site, network, settings = self._site, self.network, self._settings
        load_kw, grid_kw = forecast.load_kw[:, 0], self._grid_kw(forecast, seen)
        grid_kva = grid_kw[:, None] + 1j * load_kw[:, None] * network.kvar_per_kw
        if (flow := network.solve(grid_kva, forecast.shapes[:, :1])) is None:
            return None

        lowest_kw = load_kw - forecast.renewable_kw[:, 0] - site.batteries.max_discharge_kw - self._link_kw
        highest_kw = load_kw + site.batteries.max_charge_kw + self._link_kw
        moves_kw = np.clip([highest_kw, lowest_kw], *site.grid_limits_kw) - grid_kw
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
        excess, slope, reach = (np.concatenate(part) for part in zip(*parts, strict=True))
        sensed = network.at_meters(voltage_pu), network.at_meters(voltage_slope)
        return Linearised(*sensed, excess, slope, reach, self._kinds)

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
