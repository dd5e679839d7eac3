"""Limits that were broken, and whether the microgrids could have held them."""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.limits.values import Bounds
from gridmodel.schedule import Step
from simulator.inputs import Surroundings
from simulator.limits import TOLERANCE, Limit, Limits
from simulator.physics import Physics

ROUNDS = 30
NUDGE_KW = 0.01
CONVEX = ("v_min_pu", "max_amps", "max_import_kw")  # in the step, so a tangent cuts off no solution


@dataclass(frozen=True)
class Violation:
    """A limit that was broken, at its worst place."""

    limit: str  # its key in the site file, or power_flow when that has no solution
    where: str
    amount: float
    unit: str
    preventable: bool  # some step from the same stored energy would have held it


class Hindsight:
    """Searches for a step that holds a limit, by linear programmes over the plant's own physics."""

    def __init__(self, physics: Physics, limits: Limits) -> None:
        self._physics, self._limits = physics, limits
        self._bounds = limits.lowest  # of the piece that is being judged
        self._searched: tuple[int, bytes] | None = None  # the slot and the ratings that `_found` holds for
        self._found: dict[str, list[tuple[Floats, bool]]] = {}  # idle excess, and if it could be held

    def violations(
        self, slot: int, around: Surroundings, excess: Floats, bounds: Bounds, lowest: Step, highest: Step
    ) -> list[Violation]:
        """`excess` has a row for what happened and one for idling. Steps lie from `lowest` to `highest`."""
        (happened, when_idle), self._bounds = excess, bounds
        ratings = np.concatenate([lowest.asset_kw, highest.battery_kw, highest.sent_kw]).round(2).tobytes()
        ratings += np.concatenate(bounds[:2]).tobytes()
        if self._searched != (slot, ratings):
            self._searched, self._found = (slot, ratings), {}
        found = []
        if np.isnan(happened).any():
            found.append(Violation("power_flow", "feeder", 0.0, "pu", not np.isnan(when_idle).any()))
        for limit in self._limits.kinds:
            past = happened[limit.columns] > TOLERANCE[limit.unit]
            if past.any():
                at = int(happened[limit.columns].argmax())
                preventable = bool((when_idle[limit.columns][past] <= 0).any()) or self._could_hold(
                    around, limit, when_idle, lowest, highest
                )
                amount = float(happened[limit.columns][at])
                found.append(Violation(limit.key, limit.places[at], amount, limit.unit, preventable))
        return found

    def _could_hold(
        self, around: Surroundings, limit: Limit, when_idle: Floats, lowest: Step, highest: Step
    ) -> bool:
        """A search is slow, so it is left out where bounds or an earlier one in this slot give the answer."""
        site, excess = self._physics.site, when_idle[limit.columns]
        if not site.feeder and not site.links:
            importing = limit.key != "max_export_kw"
            relief_kw = site.assets.at_meters(-lowest.asset_kw if importing else highest.asset_kw)
            return bool((excess - relief_kw <= TOLERANCE["kW"]).all())
        worst, earlier = excess.max(), self._found.setdefault(limit.key, [])
        for known, held in earlier:
            if known.argmax() == excess.argmax() and (worst <= known.max() if held else worst >= known.max()):
                return held
        earlier.append((excess, self._search(around, limit, when_idle, _vector(lowest), _vector(highest))))
        return earlier[-1][1]

    def _search(
        self, around: Surroundings, limit: Limit, when_idle: Floats, low: Floats, high: Floats
    ) -> bool:
        """Whether some step holds `limit` at every place, and leaves no other further out than idling."""
        from scipy.optimize import linprog  # slow to import, and most runs break no limit

        target = np.zeros(len(when_idle), dtype=bool)
        target[limit.columns] = True
        allowed, tolerance = np.where(target, 0.0, when_idle.clip(min=0)), self._limits.tolerance
        step = np.zeros(len(low)).clip(low, high)
        cuts = np.empty((0, len(low) + 2))  # earlier tangents, or link losses make the search circle
        for _ in range(ROUNDS):
            excess, slopes = self._linearised(around, step)
            if np.isnan(excess).any():
                return False
            if (excess <= allowed + tolerance).all():
                return True
            near = excess + np.maximum(slopes * (low - step), slopes * (high - step)).sum(axis=1) > allowed
            rows = slopes[near] / tolerance[near, None]
            room = (allowed - excess)[near] / tolerance[near] + rows @ step
            tangents = np.column_stack([rows, -1.0 * target[near], room])
            bounding = np.vstack([cuts, tangents])
            cuts = np.vstack([cuts, tangents[target[near] & (limit.key in CONVEX)]])
            best = linprog(  # the least worst excess, in tolerances, down to a little room
                np.append(np.zeros(len(step)), 1.0),
                A_ub=bounding[:, :-1],
                b_ub=bounding[:, -1],
                bounds=[*zip(low, high, strict=True), (-10.0, None)],
            )
            if best.x is None or best.x[-1] > 1:
                return False
            step = best.x[:-1]
        return True  # unsettled: the doubt counts against the controller

    def _linearised(self, around: Surroundings, step: Floats) -> tuple[Floats, Floats]:
        """Each place's excess under a step, and its slope along each of the step's entries."""
        physics, count, assets = self._physics, len(around.load_kw), self._physics.site.assets
        asset_kw, sent_kw, kvar = np.split(step, np.cumsum([len(assets.owner), len(physics.site.links)]))
        nudges = np.vstack([np.zeros(count + len(kvar)), NUDGE_KW * np.eye(count + len(kvar))])
        grid_kw = physics.grid_kw(around, Step(assets.rows, asset_kw, sent_kw)) + nudges[:, :count]
        feeder = physics.feeder(around, grid_kw, kvar + nudges[:, count:] if len(kvar) else 0.0)
        excess = self._limits.excess(grid_kw, feeder, self._bounds)
        finite = np.maximum(excess, -1e12)  # a place with no limit has infinite room
        by_meter = (finite[1:] - finite[0]).T / NUDGE_KW
        by_end = (physics.link_draw_kw(sent_kw + NUDGE_KW) - physics.link_draw_kw(sent_kw)) / NUDGE_KW
        by_link = (by_meter[:, physics.site.link_ends] * by_end).sum(axis=1)
        return np.where(np.isnan(finite).any(axis=0), np.nan, finite[0]), np.hstack(
            [by_meter[:, assets.owner], by_link, by_meter[:, count:]]
        )


def _vector(step: Step) -> Floats:
    return np.concatenate([step.asset_kw, step.sent_kw, () if step.kvar is None else step.kvar])
