"""The feeder as the optimiser sees it: the cost of its loss to second order, and its limits to first."""

from dataclasses import dataclass

import numpy as np

from controller.planning.margins import feeder_margins
from controller.planning.meters import Metered
from controller.planning.physics import TOLERANCE, Replay, unit_of
from controller.planning.powerflow import Tree
from controller.planning.problem import MARGIN_RANK, Problem, Rank
from controller.planning.program import Program, Solution
from controller.planning.trunk import Trunk
from gridmodel.arrays import Flags, Floats, Ints

NEAR_KW = 0.5  # of the usual kW: a limit this close is watched before it is broken


@dataclass(frozen=True)
class LossModel:
    """The substation's import and the cost of the feeder's loss, around one operating point."""

    around: Replay
    gradient: Floats  # (N, T) substation import for each kW at a microgrid
    weights: Floats  # (J, T) curvature of the cost in each section's flow

    def metered(self, problem: Problem, grid: Ints) -> Metered:
        """The substation's meter."""
        offset_kw = self.around.flows.substation_kw - (self.gradient * self.around.grid_kw).sum(axis=0)
        lowest, highest = (offset_kw + (self.gradient * kw).sum(axis=0) for kw in problem.grid_range_kw)
        return Metered(grid[:, None], self.gradient[:, None], offset_kw[None], lowest[None], highest[None])


def add_loss(
    program: Program, problem: Problem, trunk: Trunk, grid: Ints, around: Replay, loss_cost: Floats
) -> LossModel:
    """`loss_cost` (T,) is what a kW of loss costs in all, with its purchase at the substation."""
    marginal = around.flow.import_gradient()
    gradient = marginal[problem.site.bus_of]
    program.cost[grid] += problem.site.weights.feeder_loss * problem.outlook.hours * (gradient - 1)
    # On a line with one load the second derivative of the loss is 2 r m^3 / V0^2, with m the marginal import.
    curvature = 2 * trunk.resistance[:, None] * marginal[trunk.foot] ** 3 / around.flow.tree.source_pu**2
    weights = np.maximum(loss_cost, 0.0) * np.maximum(curvature, 0.0)
    trunk.add_curvature(program, grid, weights, around.grid_kw)
    return LossModel(around, gradient, weights)


@dataclass(frozen=True)
class LimitRows:
    """One kind of limit at K watched places, linearised."""

    limit: str
    buses: Ints
    slots: Ints
    rows: Ints
    gradient: Floats  # (N, K) of the excess, in the limit's own unit


class FeederLimits:
    """Voltage (17) and current limits. They get rows only where a search has come near them.

    A section of the trunk answers for the buses that hang from it, by the worst of them in each slot.
    """

    def __init__(self, problem: Problem, tree: Tree, trunk: Trunk) -> None:
        self._problem, self._trunk = problem, trunk
        self._kw_per = {"pu": 1 / max(trunk.pu_per_kw, 1e-9), "A": 1 / tree.amps_per_unit}
        margins = feeder_margins(problem, tree)
        self._margin = dict(zip(("pu", "A"), margins, strict=True)) if margins else {}
        self._watched: dict[str, Flags] = {}
        self._order = np.argsort(trunk.section_of, kind="stable")
        self._starts = np.searchsorted(trunk.section_of[self._order], np.arange(len(trunk.foot)))

    def _excess(self, point: Replay) -> dict[str, Floats]:
        if not len(self._starts):
            return {}
        excess = {limit: rows for limit, rows in point.excess.items() if unit_of(limit) in self._kw_per}
        if "max_amps" in excess:  # no microgrid's power passes a branch off the trunk
            excess["max_amps"] = np.where(self._trunk.on_trunk[:, None], excess["max_amps"], -np.inf)
        return excess

    def _worst(self, excess: Floats) -> Floats:
        """(J, T): the greatest excess in each section."""
        worst: Floats = np.maximum.reduceat(excess[self._order], self._starts)
        return worst

    def watch(self, point: Replay) -> bool:
        """Watch the places that are at or near a limit. True if one of them was broken unwatched."""
        surprised = False
        for limit, plain in self._excess(point).items():
            unit = unit_of(limit)
            near = -NEAR_KW * self._problem.usual_kw / self._kw_per[unit]
            for excess in (plain + self._margin[unit], plain) if self._margin else (plain,):
                if excess.max() > near:
                    section = self._trunk.section_of
                    worst = (
                        (excess >= self._worst(excess)[section]) & (excess > near) & (section >= 0)[:, None]
                    )
                    watched = self._watched.setdefault(limit, np.zeros_like(worst))
                    surprised |= bool((excess[worst & ~watched] > TOLERANCE[unit]).any())
                    watched |= worst
        return surprised

    def add_rows(self, program: Program, elastic: bool, grid: Ints, around: Replay) -> list[LimitRows]:
        problem, added = self._problem, []
        for limit, watched in self._watched.items():
            unit, (buses, slots) = unit_of(limit), np.nonzero(watched)
            if unit == "A":
                gradient = around.flow.current_gradient(buses, slots) * around.flow.tree.amps_per_unit
            else:
                gradient = around.flow.voltage_gradient(buses, slots) * (1 if limit == "v_max_pu" else -1)
            gradient, kw_per = gradient[problem.site.bus_of], self._kw_per[unit]
            margin = self._margin[unit][buses, slots] if self._margin else np.zeros(len(buses))
            offset = (gradient * around.grid_kw[:, slots]).sum(axis=0) - around.excess[limit][buses, slots]
            rows = program.at_most.add(kw_per * (offset - margin))
            lateral = self._trunk.lateral
            n, k = np.nonzero(lateral[problem.site.bus_of, None] == lateral[buses])
            program.at_most.enter(rows[k], grid[n, slots[k]], kw_per * gradient[n, k])

            hours = problem.outlook.hours
            if self._margin:
                price = MARGIN_RANK * problem.usual_price * hours[slots]
                program.at_most.enter(rows, program.variables(rows.shape, 0.0, kw_per * margin, price), -1.0)
            if elastic:
                places, place = np.unique(
                    self._trunk.section_of[buses] * len(hours) + slots, return_inverse=True
                )
                price = problem.penalty(Rank.FEEDER) * hours[places % len(hours)]
                program.at_most.enter(rows, program.variables(places.shape, 0.0, np.inf, price)[place], -1.0)
            added.append(LimitRows(limit, buses, slots, rows, gradient))
        return added

    def penalty(self, point: Replay) -> float:
        """The price of the limits and margins that `point` exceeds."""
        problem, total = self._problem, 0.0
        for limit, excess in self._excess(point).items():
            unit = unit_of(limit)
            cost = problem.penalty(Rank.FEEDER) * self._worst(excess - TOLERANCE[unit]).clip(0)
            if self._margin:
                cost += MARGIN_RANK * problem.usual_price * self._worst(excess + self._margin[unit]).clip(0)
            total += self._kw_per[unit] * float(cost.sum(axis=0) @ problem.outlook.hours)
        return total

    def misjudged(
        self, added: list[LimitRows], solution: Solution, grid_kw: Floats, before: Replay, after: Replay
    ) -> tuple[bool, float]:
        """Whether `after` exceeds a limit by more than the rows foresaw, and what their error is worth."""
        broken, worth = False, 0.0
        for rows in added:
            place, unit = (rows.buses, rows.slots), unit_of(rows.limit)
            moved = (rows.gradient * (grid_kw - before.grid_kw)[:, rows.slots]).sum(axis=0)
            foreseen, found = before.excess[rows.limit][place] + moved, after.excess[rows.limit][place]
            broken |= bool((found > foreseen.clip(0) + TOLERANCE[unit]).any())
            error = (np.abs(found - foreseen) - TOLERANCE[unit] / 2).clip(0)
            worth += self._kw_per[unit] * float(solution.at_most_duals[rows.rows] @ error)
        return broken, worth
