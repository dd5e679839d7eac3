"""Voltage (17) and current limits, linearised only where a search has come near them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.planning.evaluation import TOLERANCE, Evaluation, Evaluator, unit_of
from controller.planning.network.margins import feeder_margins
from controller.planning.network.powerflow import Tree
from controller.planning.network.trunk import Trunk
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program, Solution, Values
from gridmodel.arrays import Flags, Floats, Ints

BLOCK = 128  # gradients taken at once, which bounds the memory of their sweeps
NEAR = 0.5  # of the usual kW: a limit this close is watched before it is broken


@dataclass(frozen=True)
class LimitRows:
    """One kind of limit at K watched places. Rows are in the kW that would move it as far."""

    limit: str
    buses: Ints
    slots: Ints
    rows: Ints
    gradient: Floats  # (N, K) of the excess, in the limit's own unit


class FeederLimits:
    """A section of the trunk answers for the buses that hang from it, by the worst of them in each slot."""

    def __init__(self, problem: Problem, tree: Tree, trunk: Trunk) -> None:
        self._problem, self._trunk = problem, trunk
        self._kw_per = {"pu": 1 / max(trunk.pu_per_kw, 1e-9), "A": 1 / tree.amps_per_unit}
        margins = feeder_margins(problem, tree)
        self._margin = dict(zip(("pu", "A"), margins, strict=True)) if margins else {}
        self.may_harm = False  # the last resort: linearised far from rest, the rows can shut rest out
        self._when_idle: dict[str, Floats] = {}
        self._watched: dict[str, Flags] = {}
        self._order = np.argsort(trunk.section_of, kind="stable")
        self._starts = np.searchsorted(trunk.section_of[self._order], np.arange(len(trunk.foot)))

    def relax(self, evaluator: Evaluator) -> None:
        """From now on a limit may be exceeded at a price, as far as it is with the microgrids at rest."""
        resting = [
            self._excess(evaluation)
            for evaluation in (evaluator.idle(), evaluator.idle(curtailing=True))
            if evaluation
        ]
        if resting:
            self._when_idle = {
                limit: np.maximum(rows, resting[-1][limit]).clip(0) for limit, rows in resting[0].items()
            }
        else:
            self.may_harm = True

    def watch(self, point: Evaluation) -> bool:
        """Watch the places that are at or near a limit. True if one of them was broken unwatched."""
        surprised, section = False, self._trunk.section_of
        for limit, plain in self._excess(point).items():
            unit = unit_of(limit)
            near = -NEAR * self._problem.usual_kw / self._kw_per[unit]
            measures = [plain]
            measures += [plain + self._margin[unit]] if self._margin else []
            measures += [plain - self._when_idle[limit]] if self._when_idle else []
            for excess in measures:
                if excess.max() > near:
                    worst = self._worst(excess)[section]
                    chosen = (excess >= worst) & (excess > near) & (section >= 0)[:, None]
                    watched = self._watched.setdefault(limit, np.zeros_like(chosen))
                    covered = self._worst(np.where(watched, excess, 0.0).clip(0))[section]
                    surprised |= bool((excess[chosen] > covered[chosen] + TOLERANCE[unit] / 2).any())
                    watched |= chosen
        return surprised

    def add_rows(self, program: Program, grid: Ints, around: Evaluation) -> list[LimitRows]:
        problem, lateral, added = self._problem, self._trunk.lateral, []
        for limit, watched in self._watched.items():
            unit, (buses, slots) = unit_of(limit), np.nonzero(watched)
            flow, kw_per = around.flow, self._kw_per[unit]
            gradient_of = flow.current_gradient if unit == "A" else flow.voltage_gradient
            blocks = (slice(k, k + BLOCK) for k in range(0, max(len(buses), 1), BLOCK))
            gradient = np.hstack([gradient_of(buses[b], slots[b])[problem.site.bus_of] for b in blocks])
            gradient *= flow.tree.amps_per_unit if unit == "A" else 1 if limit == "v_max_pu" else -1
            room = (gradient * around.grid_kw[:, slots]).sum(axis=0) - around.excess[limit][buses, slots]
            margin = self._margin[unit][buses, slots] if self._margin else 0.0
            rows = program.at_most.add(kw_per * (room - margin))
            n, k = np.nonzero(lateral[problem.site.bus_of, None] == lateral[buses])
            program.at_most.enter(rows[k], grid[n, slots[k]], kw_per * gradient[n, k])

            for width, price in self._tiers(limit, buses, slots):
                excess = program.variables(
                    rows.shape, 0.0, kw_per * width, price * problem.forecast.hours[slots]
                )
                program.at_most.enter(rows, excess, -1.0)
            added.append(LimitRows(limit, buses, slots, rows, gradient))
        return added

    def _tiers(self, limit: str, buses: Ints, slots: Ints) -> Iterator[tuple[Values, Values]]:
        """The widths and prices of the steps in which an excess over a limit's margin is bought."""
        problem, unit = self._problem, unit_of(limit)
        guarded = np.zeros(len(buses), dtype=bool)
        if self._margin:
            margin = self._margin[unit][buses, slots]
            if any(rows[:, 1:].any() for rows in self._when_idle.values()):
                # No likely violation is accepted now, to soften one that is only forecast.
                guarded = (slots == 0) & (margin > 0)
                yield margin * guarded / 2, problem.penalty(Penalty.MARGIN_NOW)
            yield np.where(guarded, margin / 2, margin), problem.feeder_margin_price[slots]
        if self._when_idle:
            when_idle = self._when_idle[limit][buses, slots]
            price = np.where(guarded, problem.penalty(Penalty.FEEDER_NOW), problem.penalty(Penalty.FEEDER))
            yield when_idle + (when_idle > 0) * TOLERANCE[unit], price
        if self.may_harm:
            yield np.inf, problem.penalty(Penalty.HARM)

    def error_cost(
        self,
        added: list[LimitRows],
        solution: Solution,
        grid_kw: Floats,
        before: Evaluation,
        after: Evaluation,
    ) -> float:
        """What the rows' error is worth. Infinite if `after` exceeds a limit by more than they foresaw."""
        worth = 0.0
        for rows in added:
            place, unit = (rows.buses, rows.slots), unit_of(rows.limit)
            moved = (rows.gradient * (grid_kw - before.grid_kw)[:, rows.slots]).sum(axis=0)
            foreseen, found = before.excess[rows.limit][place] + moved, after.excess[rows.limit][place]
            if (found > foreseen.clip(0) + TOLERANCE[unit]).any():
                return np.inf
            error = (np.abs(found - foreseen) - TOLERANCE[unit] / 2).clip(0)
            worth += self._kw_per[unit] * float(solution.at_most_duals[rows.rows] @ error)
        return worth

    def prices(self, added: list[LimitRows], solution: Solution) -> dict[str, Floats]:
        """(N, T) for "pu" and for "A": what one more kWh at a microgrid costs through those limits."""
        hours = self._problem.forecast.hours
        prices = {unit: np.zeros_like(self._problem.net_kw) for unit in self._kw_per}
        for rows in added:
            unit = unit_of(rows.limit)
            cost = self._kw_per[unit] * solution.at_most_duals[rows.rows] * rows.gradient
            np.add.at(prices[unit].T, rows.slots, (cost / hours[rows.slots]).T)
        return prices

    def penalty(self, point: Evaluation) -> float:
        """The price of the limits and margins that `point` exceeds."""
        problem, total = self._problem, 0.0
        for limit, excess in self._excess(point).items():
            unit = unit_of(limit)
            beyond, harm = (
                excess - TOLERANCE[unit],
                excess - TOLERANCE[unit] - self._when_idle.get(limit, 0.0),
            )
            cost = problem.penalty(Penalty.FEEDER) * self._worst(beyond).clip(0)
            cost += problem.penalty(Penalty.HARM) * self._worst(harm).clip(0)
            if self._margin:
                cost += problem.feeder_margin_price * self._worst(excess + self._margin[unit]).clip(0)
            total += self._kw_per[unit] * float(cost.sum(axis=0) @ problem.forecast.hours)
        return total

    def _excess(self, point: Evaluation) -> dict[str, Floats]:
        """(B, T) for each of the feeder's limits; none if no microgrid can move them."""
        if not len(self._starts):
            return {}
        return {limit: rows for limit, rows in point.excess.items() if unit_of(limit) in self._kw_per}

    def _worst(self, excess: Floats) -> Floats:
        """(J, T): the greatest excess in each section."""
        worst: Floats = np.maximum.reduceat(excess[self._order], self._starts)
        return worst
