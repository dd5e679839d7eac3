"""The operator shares out the feeder's headroom, so that each microgrid can move its meter on its own.

The shares come from the linear model, and their worst mixes are then checked on the plant model.
"""

from functools import cached_property

import numpy as np

from controller.control.headroom import FeederHeadroom
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.feeder_problem import KVAR_FACTOR
from controller.distributed.admm.validation import MAX_SIZE_KW, MIN_SIZE_KW
from gridmodel.arrays import Floats, Phasors
from gridmodel.mpc import Forecast
from simulator.powerflow import Network, plant_network

MAX_HALVINGS = 12
SIDES = np.array([-1, 1])  # down and up


class Allocator:
    def __init__(self, connections: Connections) -> None:
        self._connections, self._site = connections, connections.site
        self._feeder = FeederHeadroom(connections.site)
        self._three_phase = bool(self._site.feeder and self._site.feeder.settings.phases == 3)

    @cached_property
    def _plant(self) -> Network:
        return plant_network(self._site)

    def room_kw(
        self, forecast: Forecast, draw_kva: Phasors, tolerance_kvar: Floats, size_kw: Floats
    ) -> Floats:
        """(2, N, T): how far each meter may go below and above `draw_kva` (N, T), in proportion to its size.

        Each value is rounded down to a power of two, as the exact one would tell of the others' draws.
        """
        room_kw, margins = np.zeros((2, *draw_kva.shape)), self._connections.network.margins(forecast)
        for t, (kva, tolerance) in enumerate(zip(draw_kva.T, tolerance_kvar.T, strict=False)):
            shapes, margin = forecast.shapes[:, t], {unit: rows[:, t, None] for unit, rows in margins.items()}
            # Less reactive power leaves less room for export, and more leaves less for import.
            ends = [kva + 1j * side * tolerance for side in SIDES]
            if self._three_phase and tolerance.any():  # there it may go either way
                reach = self._connections.network.reach(1j * KVAR_FACTOR * tolerance)
                ends, margin = [kva], {key: rows + margin.get(key, 0.0) for key, rows in reach.items()}
            linear_kw = [self._linear_kw(end, shapes, margin, size_kw) for end in ends[: 1 + tolerance.any()]]
            coarse_kw = 2.0 ** np.floor(np.log2(np.min(linear_kw, axis=0).clip(MIN_SIZE_KW / 2)))
            room_kw[..., t] = self._verified_kw(kva, shapes, coarse_kw, tolerance)
        return room_kw

    def standing_export_kw(self, forecast: Forecast | None = None) -> Floats:
        """(N,): what all may export at once at the feeder's lightest load, on file or in `forecast`.

        The shares are equal, so they rest on nothing from behind a meter. On three phases they leave
        room for the others to import as much.
        """
        idle_kva, shapes = np.zeros(len(self._site.index), dtype=complex), self._lightest_shapes(forecast)
        linear_kw = self._linear_kw(idle_kva, shapes, {}, np.ones(len(idle_kva)))
        verified_kw = self._verified_kw(idle_kva, shapes, linear_kw * [[1], [0]], idle_kva.imag)
        export_kw: Floats = np.floor(100 * verified_kw[0]) / 100
        return export_kw

    def _lightest_shapes(self, forecast: Forecast | None) -> Floats:
        """(S,): each shape where its buses draw least. One not on file may be anything from 0 to 1."""
        site, feeder = self._site, self._site.feeder
        assert feeder
        draws = np.bincount(feeder.shape_of, feeder.p_kw, len(feeder.shapes)) >= 0
        lightest = np.zeros(len(draws))
        for s, shape in enumerate(feeder.shapes):
            values = site.signals.series(shape).to_numpy() if isinstance(shape, str) else np.array([shape])
            live = isinstance(shape, str) and shape in site.sources and site.sources[shape].live
            if live or not len(values):
                values = np.append(values, [0.0, 1.0])
            values = np.append(values, forecast.shapes[s] if forecast else [])
            lightest[s] = np.nanmin(values) if draws[s] else np.nanmax(values)
        return lightest

    def _linear_kw(self, kva: Phasors, shapes: Floats, margins: dict[str, Floats], size_kw: Floats) -> Floats:
        """(2, N). A microgrid with no size has no part in the room."""
        headroom = self._feeder.linearised(kva, shapes[:, None], margins, size_kw.clip(1e-9))
        room_kw: Floats = np.abs(headroom.caps_kw(kva.real) - kva.real).clip(max=MAX_SIZE_KW) * (size_kw > 0)
        return room_kw

    def _verified_kw(self, kva: Phasors, shapes: Floats, room_kw: Floats, tolerance_kvar: Floats) -> Floats:
        """(2, N): `room_kw`, halved until the plant model passes its worst mixes.

        On a balanced feeder each side is first halved on its own. Only a current is then left to harm: a
        neighbour's import lowers the voltage, which raises the current of a branch that exports.
        """
        if self._three_phase:
            for _ in range(MAX_HALVINGS):
                room_kw = room_kw * (room_kw >= MIN_SIZE_KW)
                lowest, highest = kva + SIDES[:, None] * (room_kw + 1j * tolerance_kvar)
                if self._passes(kva, self._plant.corners(lowest, highest, shapes), shapes):
                    return room_kw
                room_kw = room_kw / 2
            return np.zeros_like(room_kw)
        verified_kw = np.zeros_like(room_kw)
        for k, (side, own_kw) in enumerate(zip(SIDES, room_kw, strict=True)):
            for _ in range(MAX_HALVINGS):
                own_kw = own_kw * (own_kw >= MIN_SIZE_KW)
                if self._passes(kva, (kva + side * (own_kw + 1j * tolerance_kvar))[None], shapes):
                    verified_kw[k] = own_kw
                    break
                own_kw = own_kw / 2
        for _ in range(MAX_HALVINGS):
            lowest, highest = kva + SIDES[:, None] * (verified_kw + 1j * tolerance_kvar)
            mixes = self._plant.corners(lowest, highest, shapes)[2:]
            moves_kw = [(mix - kva).real for mix in mixes if not self._passes(kva, mix[None], shapes)]
            if not moves_kw:
                return verified_kw
            verified_kw[(SIDES[:, None, None] * np.array(moves_kw) > 0).any(axis=1)] /= 2
            verified_kw *= verified_kw >= MIN_SIZE_KW
        return np.zeros_like(room_kw)

    def _passes(self, kva: Phasors, corners: Phasors, shapes: Floats) -> bool:
        check, moved = self._connections.plant_model.at_meters, (corners.real != kva.real).any(axis=1)
        return not any(check(kva.real, corner.real, corner.imag, shapes)[0] for corner in corners[moved])
