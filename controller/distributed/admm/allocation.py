"""The operator shares out the feeder's headroom, so that each microgrid can move its meter on its own.

On a radial feeder the worst mixes are all meters at their lowest and all at their highest. The shares come
from the linear model, and those two corners are then checked on the plant model.
"""

from dataclasses import replace

import numpy as np

from controller.control.headroom import FeederHeadroom
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.validation import MAX_SIZE_KW, MIN_SIZE_KW
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State

MAX_HALVINGS = 12
DOWN, UP = -1, 1


class Allocator:
    """A forecast here is the operator's own, in which a microgrid's load stands for its reactive power."""

    def __init__(self, connections: Connections) -> None:
        self._connections, self._site = connections, connections.site
        self._feeder, self._state = FeederHeadroom(connections.site), State.initial(connections.site)

    def room_kw(self, forecast: Forecast, doubt_kvar: Floats, draw_kw: Floats, size_kw: Floats) -> Floats:
        """(2, N, T): how far each meter may go below and above `draw_kw` (N, T), in proportion to its size.

        Each value is rounded down to a power of two, as the exact one would tell of the others' draws.
        """
        room_kw = np.zeros((2, *draw_kw.shape))
        for t, kw in enumerate(draw_kw.T):
            slot, doubt = forecast.part(slice(t, t + 1)), doubt_kvar[:, t : t + 1]
            # Less reactive power leaves less room for export, and more leaves less for import.
            ends = [replace(slot, load_kw=slot.load_kw + side * doubt) for side in (DOWN, UP)]
            linear_kw = np.min([self._linear_kw(end, kw, size_kw) for end in ends[: 1 + doubt.any()]], axis=0)
            coarse_kw = 2.0 ** np.floor(np.log2(linear_kw.clip(MIN_SIZE_KW / 2)))
            for k, side in enumerate((DOWN, UP)):
                room_kw[k, :, t] = self._verified_kw(ends[k], kw, side * coarse_kw[k])
        return room_kw

    def standing_export_kw(self, forecast: Forecast | None = None) -> Floats:
        """(N,): what all may export at once at the feeder's lightest load, on file or in `forecast`.

        The shares are equal, so they rest on nothing from behind a meter.
        """
        site, count = self._site, len(self._site.microgrids)
        nothing = np.zeros((count, 1))
        lightest = Forecast(
            slots=site.time_grid.starts(np.zeros(1, dtype=np.int64)),
            hours=np.full(1, site.time_grid.hours),
            import_price=np.zeros(1),
            export_price=np.zeros(1),
            load_kw=nothing,
            renewable_kw=nothing,
            shapes=self._lightest_shapes(forecast)[:, None],
            estimated=np.ones(1, dtype=bool),
        )
        linear_kw = self._linear_kw(lightest, nothing[:, 0], np.ones(count))[0]
        export_kw: Floats = np.floor(100 * self._verified_kw(lightest, nothing[:, 0], -linear_kw)) / 100
        return export_kw

    def _lightest_shapes(self, forecast: Forecast | None) -> Floats:
        """(S,): each shape where its buses draw least. One not on file may be anything from 0 to 1."""
        site, feeder = self._site, self._site.feeder
        assert feeder
        draws = np.bincount(feeder.shape_of, feeder.p_kw, len(feeder.shapes)) >= 0
        lightest = np.zeros(len(draws))
        for s, shape in enumerate(feeder.shapes):
            values = site.signals.series(shape).to_numpy() if isinstance(shape, str) else np.array([shape])
            if not len(values) or (
                isinstance(shape, str) and shape in site.sources and site.sources[shape].live
            ):
                values = np.append(values, [0.0, 1.0])
            values = np.append(values, forecast.shapes[s] if forecast else [])
            lightest[s] = np.nanmin(values) if draws[s] else np.nanmax(values)
        return lightest

    def _linear_kw(self, slot: Forecast, draw_kw: Floats, size_kw: Floats) -> Floats:
        """(2, N). A microgrid with no size has no part in the room."""
        headroom = self._feeder.linearised(self._state, slot, draw_kw, size_kw.clip(1e-9))
        room_kw: Floats = np.abs(headroom.caps_kw(draw_kw) - draw_kw).clip(max=MAX_SIZE_KW) * (size_kw > 0)
        return room_kw

    def _verified_kw(self, slot: Forecast, draw_kw: Floats, move_kw: Floats) -> Floats:
        """(N,): the sizes of `move_kw`, halved until the plant model passes all of them at once."""
        for _ in range(MAX_HALVINGS):
            move_kw = move_kw * (np.abs(move_kw) >= MIN_SIZE_KW)
            if not move_kw.any() or not self._connections.harm(slot, draw_kw, draw_kw + move_kw):
                return np.abs(move_kw)
            move_kw = move_kw / 2
        return np.zeros_like(move_kw)
