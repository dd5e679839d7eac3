"""Voltage (17), current and unbalance limits, linearised only where a search has come near them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.planning.evaluation import TOLERANCE
from controller.planning.inverters import Reactive
from controller.planning.network.base import QUANTITIES, UNITS, Network, PowerFlow
from controller.planning.problem import Penalty, Problem
from controller.planning.program import Program, Solution, Values
from gridmodel.arrays import Flags, Floats, Ints, Phasors

BLOCK = 128  # gradients taken at once, which bounds the memory of their sweeps
NEAR = 0.5  # of the usual kW: a limit this close is watched before it is broken
# Reactive power turns a current, along the circle of its limit. Tangents at these angles show that curve.
TURNS = np.concatenate([[0.0], *(side * 0.004 * 3.0 ** np.arange(6) for side in (1, -1))])


@dataclass(frozen=True)
class LimitRows:
    """One kind of limit at K watched places, with F rows each, in the kW that would move it as far."""

    limit: str
    nodes: Ints
    slots: Ints
    rows: Ints  # (F, K)
    excess: Floats  # (F, K) in the limit's own unit
    gradient: Phasors  # (F, N, K) per kW + j per kvar


class FeederLimits:
    """A section of the trunk answers for the nodes that hang from it, by the worst of them in each slot."""

    def __init__(self, problem: Problem, network: Network) -> None:
        self._problem, self._network, self._kw_per = problem, network, network.kw_per
        self._margin = network.margins(problem.forecast)
        self.may_harm = False  # the last resort: rows linearised far from idle can exclude idle
        self._when_idle: dict[str, Floats] = {}
        self._watched: dict[str, Flags] = {}
        self._order = np.argsort(network.section_of, kind="stable")
        self._starts = np.searchsorted(
            network.section_of[self._order], np.arange(network.section_of.max() + 1)
        )

    def relax(self, idle: list[PowerFlow]) -> None:
        """Make the limits soft constraints, which may be exceeded as far as in any of the `idle` flows."""
        self.may_harm |= not idle
        for flow in idle:
            for limit, excess in self._excess(flow).items():
                self._when_idle[limit] = np.maximum(excess, self._when_idle.get(limit, 0.0))

    def watch(self, point: PowerFlow) -> bool:
        """Watch the places that are at or near a limit. True if one of them was broken unwatched."""
        missed, section = False, self._network.section_of
        for limit, plain in self._excess(point).items():
            unit = UNITS[limit]
            near = -NEAR * self._problem.usual_kw / self._kw_per[unit]
            measures = [plain]
            measures += [plain + self._margin[QUANTITIES[limit]]] if self._margin else []
            measures += [plain - self._when_idle[limit]] if self._when_idle else []
            for excess in measures:
                if excess.max() > near:
                    worst = self._worst(excess)[section]
                    chosen = (excess >= worst) & (excess > near) & (section >= 0)[:, None]
                    chosen = self._network.to_watch(limit, excess, chosen)
                    watched = self._watched.setdefault(limit, np.zeros_like(chosen))
                    covered = self._worst(np.where(watched, excess, 0.0).clip(0))[section]
                    missed |= bool((excess[chosen] > covered[chosen] + TOLERANCE[unit] / 2).any())
                    watched |= chosen
        return missed

    @property
    def watched_slots(self) -> Flags:
        """(T,)"""
        slots = np.zeros(len(self._problem.forecast.hours), dtype=bool)
        for watched in self._watched.values():
            slots |= watched.any(axis=0)
        return slots

    def add_rows(
        self, program: Program, grid: Ints, around: PowerFlow, reactive: Reactive | None, around_kvar: Floats
    ) -> list[LimitRows]:
        """`around_kvar` (N, T) is the reactive power at our command that `around` was solved with."""
        problem, network, added = self._problem, self._network, []
        for limit, watched in self._watched.items():
            unit, (nodes, slots) = UNITS[limit], np.nonzero(watched)
            blocks = (slice(k, k + BLOCK) for k in range(0, max(len(nodes), 1), BLOCK))
            parts = zip(*(around.tangents(limit, nodes[b], slots[b]) for b in blocks), strict=True)
            (now, gradient), kw_per = (np.concatenate(part, axis=-1) for part in parts), self._kw_per[unit]
            if reactive and limit == "max_amps":
                now = now + around.amps[nodes, slots] * (np.cos(TURNS)[:, None] - 1)
                gradient = gradient * np.exp(1j * TURNS)[:, None, None]
            room = _effect(gradient, around.grid_kw[:, slots], around_kvar[:, slots]) - now
            margin = self._margin[QUANTITIES[limit]][nodes, slots] if self._margin else 0.0
            rows = program.at_most.add(kw_per * (room - margin))
            n, k = np.nonzero(network.lateral_of[:, None] == network.lateral[nodes])
            for own, slope in zip(rows, gradient, strict=True):
                program.at_most.enter(own[k], grid[n, slots[k]], kw_per * slope.real[n, k])
                if reactive:
                    program.at_most.enter(own[k], reactive.kvar[n, slots[k]], kw_per * slope.imag[n, k])

            for width, price in self._tiers(limit, nodes, slots):
                excess = program.variables(
                    nodes.shape, 0.0, kw_per * width, price * problem.forecast.hours[slots]
                )
                program.at_most.enter(rows, np.broadcast_to(excess, rows.shape), -1.0)
            added.append(LimitRows(limit, nodes, slots, rows, now, gradient))
        return added

    def _tiers(self, limit: str, nodes: Ints, slots: Ints) -> Iterator[tuple[Values, Values]]:
        """The widths and prices of the steps in which an excess over a limit's margin is penalised."""
        problem, unit = self._problem, UNITS[limit]
        guarded = self._guarded(limit)[nodes, slots]
        if self._margin:
            margin = self._margin[QUANTITIES[limit]][nodes, slots]
            if guarded.any():
                yield margin * guarded / 2, problem.penalty(Penalty.MARGIN_NOW)
            yield np.where(guarded, margin / 2, margin), problem.feeder_margin_price[slots]
        if self._when_idle:
            when_idle = self._when_idle[limit][nodes, slots]
            yield when_idle + (when_idle > 0) * TOLERANCE[unit], self._limit_price(guarded)
        if self.may_harm:
            yield np.inf, problem.penalty(Penalty.HARM)

    def _guarded(self, limit: str) -> Flags:
        """(B, T): no likely violation is accepted in the present slot to soften one that is only forecast."""
        guarded = np.zeros((len(self._order), len(self._problem.forecast.hours)), dtype=bool)
        if self._margin and any(rows[:, 1:].any() for rows in self._when_idle.values()):
            guarded[:, 0] = self._margin[QUANTITIES[limit]][:, 0] > 0
        return guarded

    def _limit_price(self, guarded: Flags) -> Floats:
        return np.where(guarded, *map(self._problem.penalty, (Penalty.FEEDER_NOW, Penalty.FEEDER)))

    def error_cost(
        self, added: list[LimitRows], solution: Solution, step_kw: Floats, step_kvar: Floats, after: PowerFlow
    ) -> float:
        """What the rows' error is worth. Infinite if `after` exceeds a limit by more than they predicted."""
        worth = 0.0
        for rows in added:
            place, unit = (rows.nodes, rows.slots), UNITS[rows.limit]
            moved = _effect(rows.gradient, step_kw[:, rows.slots], step_kvar[:, rows.slots])
            predicted, found = (rows.excess + moved).max(axis=0), after.excess[rows.limit][place]
            if (found > predicted.clip(0) + TOLERANCE[unit]).any():
                return np.inf
            error = (np.abs(found - predicted) - TOLERANCE[unit] / 2).clip(0)
            worth += self._kw_per[unit] * float(solution.at_most_duals[rows.rows].sum(axis=0) @ error)
        return worth

    def prices(self, added: list[LimitRows], solution: Solution) -> dict[str, Floats]:
        """(N, T) for "pu" and for "A": what one more kWh at a microgrid costs through those limits."""
        hours = self._problem.forecast.hours
        prices = {unit: np.zeros_like(self._problem.net_kw) for unit in self._kw_per}
        for rows in added:
            unit = UNITS[rows.limit]
            cost = np.einsum(
                "fk,fnk->nk", self._kw_per[unit] * solution.at_most_duals[rows.rows], rows.gradient.real
            )
            np.add.at(prices[unit].T, rows.slots, (cost / hours[rows.slots]).T)
        return prices

    def penalty(self, point: PowerFlow) -> float:
        """The price of the limits and margins that `point` exceeds."""
        problem, total = self._problem, 0.0
        for limit, excess in self._excess(point).items():
            unit = UNITS[limit]
            beyond, guarded = excess - TOLERANCE[unit], self._guarded(limit)
            harm = beyond - self._when_idle.get(limit, 0.0)
            cost = self._worst(self._limit_price(guarded) * beyond).clip(0)
            cost += problem.penalty(Penalty.HARM) * self._worst(harm).clip(0)
            if self._margin:
                margin = self._margin[QUANTITIES[limit]]
                inner = guarded * (beyond + margin / 2).clip(0, margin / 2)
                cost += problem.penalty(Penalty.MARGIN_NOW) * self._worst(inner)
                cost += problem.feeder_margin_price * self._worst(excess + margin).clip(0)
            total += self._kw_per[unit] * float(cost.sum(axis=0) @ problem.forecast.hours)
        return total

    def _excess(self, point: PowerFlow) -> dict[str, Floats]:
        """(B, T) for each of the feeder's limits; none if no microgrid can move them."""
        return point.excess if len(self._starts) else {}

    def _worst(self, excess: Floats) -> Floats:
        """(J, T): the greatest excess in each section."""
        worst: Floats = np.maximum.reduceat(excess[self._order], self._starts)
        return worst


def _effect(gradient: Phasors, kw: Floats, kvar: Floats) -> Floats:
    """(F, K)"""
    effect: Floats = np.einsum("fnk,nk->fk", gradient.real, kw)
    return effect + np.einsum("fnk,nk->fk", gradient.imag, kvar) if kvar.any() else effect
