"""Ranges tried at their worst mixes on the plant model's AC power flow, and scaled until they hold."""

import numpy as np

from controller.control.envelopes.points import OperatingPoint
from controller.planning.problem import margin_sigmas
from gridmodel.arrays import Floats, Phasors
from gridmodel.site import Site
from simulator.limits import Limits
from simulator.powerflow import plant_network

SHRINKS = (0.85, 0.8, 0.7, 0.5, 0.5, 0.25, 0.25, 0.0)  # for the ends that a failed mix has used
MAX_GROWTH = 2.0
FILLED = 0.95  # of the room that the power flow shows, as a worst mix is found to first order only
SIDES = np.array([[-1], [1]])


class Verifier:
    def __init__(self, site: Site) -> None:
        self._site, self._network, self._limits = site, plant_network(site), Limits(site)
        self._columns = slice(self._limits.at_meters.stop, None)
        self._tolerance = self._limits.tolerance[self._columns]

    def broken(self, point: OperatingPoint) -> str | None:
        """The limit of the feeder that the point itself is furthest past, if any."""
        (excess,) = self._excess(point.grid_kva[None], point.forecast.shapes[:, 0])
        if np.isnan(excess).any():
            return "the power flow has no solution"
        if (excess <= self._tolerance).all():
            return None
        worst = int((excess / self._tolerance).argmax())
        column = self._columns.start + worst
        limit = next(kind for kind in self._limits.kinds if column < kind.columns.stop)
        place = limit.places[column - limit.columns.start]
        return f"{place} is past {limit.key} by {excess[worst]:.4g} {limit.unit}"

    def verified_kw(
        self, point: OperatingPoint, room_kw: Floats, most_kw: Floats, suspects: Floats
    ) -> Floats:
        """(2, N): how far each meter may go below and above a point that breaks no limit.

        `room_kw` comes from a cautious linear model, so it first grows into the room that is left, up to
        `most_kw`. `suspects` (C, N) has the ends, as -1, 0 or +1, that this model takes for the worst.
        They are tried besides the plant model's own choice, which knows of no margin.
        """
        kva, shapes, allowed = point.grid_kva, point.forecast.shapes[:, 0], self._allowed(point)
        ends = np.vstack([SIDES.repeat(len(kva), axis=1), suspects])
        excess = self._excess(np.vstack([kva, kva + ends * np.where(ends > 0, *room_kw[::-1])]), shapes)
        fits = (allowed - excess[0]) / (excess[1:] - excess[0]).clip(1e-12)
        growth = np.nan_to_num(FILLED * fits.min(axis=1)).clip(1.0, MAX_GROWTH)
        room_kw = np.minimum(room_kw * _least_by_end(ends, growth), most_kw)
        for shrink in SHRINKS:
            lowest, highest = kva + SIDES * room_kw
            # A meter with no first-order effect on a current still raises it, by pulling the voltage down.
            suspected = np.where(suspects < 0, lowest, highest)
            mixes = np.vstack([self._network.corners(lowest, highest, shapes), suspected])
            if (holds := (self._excess(mixes, shapes) <= allowed).all(axis=1)).all():
                return room_kw
            room_kw = room_kw * _least_by_end(mixes.real - kva.real, np.where(holds, 1.0, shrink)).clip(max=1)
        return np.zeros_like(room_kw)

    def _allowed(self, point: OperatingPoint) -> Floats:
        """The excess that each place may reach: the margin short of its limit, or what the point has."""
        kva, forecast = point.grid_kva, point.forecast
        shapes, sigmas = forecast.shapes[:, 0], forecast.sigmas
        if not (sigmas and (z := margin_sigmas(self._site, forecast))):
            return self._tolerance
        load_kva = sigmas.load_kw[:, 0] * [1 + 1j * m.kvar_per_kw for m in self._site.microgrids]
        errors_kva = np.vstack([np.diag(load_kva), np.diag(sigmas.renewable_kw[:, 0])]) * point.silent
        errors_kva, errors = (e[e.any(axis=1)] for e in (errors_kva, np.diag(sigmas.shapes[:, 0])))
        excess = self._excess(
            np.vstack([np.tile(kva, (1 + len(errors), 1)), kva + errors_kva]),
            np.vstack([shapes, shapes + errors, np.tile(shapes, (len(errors_kva), 1))]),
        )
        margin = np.nan_to_num(z * np.linalg.norm(excess[1:] - excess[0], axis=0), nan=np.inf)
        allowed: Floats = np.minimum(np.maximum(-margin, excess[0]), 0.0) + self._tolerance
        return allowed

    def _excess(self, grid_kva: Phasors, shapes: Floats) -> Floats:
        excess = self._limits.excess(grid_kva.real, self._network.solve(grid_kva, shapes))
        return excess[:, self._columns].clip(-1e12)  # a branch with no rating has infinite room


def _least_by_end(moves: Floats, factors: Floats) -> Floats:
    """(2, N): for each end of each range, the least of `factors` (C,) among the `moves` (C, N) toward it."""
    least: Floats = np.where(SIDES[..., None] * moves > 0, factors[:, None], np.inf).min(axis=1)
    return least
