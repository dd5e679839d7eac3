"""The tariff's block: purchase cost (19) with separate import and export prices, and the demand charge."""

from dataclasses import dataclass

import numpy as np

from controller.planning.directions import ComplementaryPair
from controller.planning.network.base import PowerFlow
from controller.planning.problem import Problem
from controller.planning.program import Program, Rows, Solution
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.costs import over_slots


@dataclass(frozen=True)
class Metered:
    """Each meter's import, (M, T), as `offset_kw` plus a weighted sum of K variables."""

    variables: Ints  # (K, M, T)
    weights: Floats  # (K, M, T)
    offset_kw: Floats
    lowest_kw: Floats  # what the import can be, given the ratings
    highest_kw: Floats

    @classmethod
    def of(cls, variables: Ints, lowest_kw: Floats, highest_kw: Floats) -> "Metered":
        """Meters that each read one variable."""
        return cls(
            variables[None], np.ones((1, *variables.shape)), np.zeros(variables.shape), lowest_kw, highest_kw
        )

    def rows(self, into: Rows, where: Flags, steps: int = 1) -> Ints:
        """For each place, a row whose left side so far is the import. `steps` places in turn share a sum."""
        rows = into.add(-self.offset_kw[where].reshape(-1, steps).sum(axis=1)).repeat(steps)
        into.enter(rows, self.variables[:, where], self.weights[:, where])
        return rows


@dataclass(frozen=True)
class Meters:
    """`flow` is import or export. It has variables only in the `kinked` places, where the sign matters."""

    flow: ComplementaryPair | None
    kinked: Flags  # (M, T)
    kink_rows: Ints
    peaks: list[tuple[Flags, Ints]]  # the places under each peak, and their rows
    plain_cost: Floats

    def marginal_cost(self, solution: Solution) -> Floats:
        """(M, T): the cost of one more kW at each meter."""
        cost = self.plain_cost.copy()
        cost[self.kinked] += solution.equal_duals[self.kink_rows]
        for peaking, rows in self.peaks:
            cost[peaking] += solution.at_most_duals[rows]
        return cost


def billed_cost(problem: Problem, flow: PowerFlow) -> Floats:
    """(M, T): the tariff's cost of one more kW at each meter, on the side of zero where it stands."""
    site, forecast = problem.site, problem.forecast
    metered_kw = flow.substation_kw[None] if site.metered_at_substation else flow.grid_kw
    price = np.where(metered_kw > 0, forecast.import_price, forecast.export_price)
    return site.weights.purchase * forecast.hours * price


def add_meters(program: Program, problem: Problem, metered: Metered) -> Meters:
    forecast, shape = problem.forecast, metered.offset_kw.shape
    weight = problem.site.weights.purchase * forecast.hours
    buying, selling = weight * forecast.import_price, weight * forecast.export_price
    netted = problem.site.time_grid.steps_in(forecast.slots) if problem.site.tariff.netting == "slot" else 1
    lowest_kw, highest_kw = over_slots(metered.lowest_kw, netted), over_slots(metered.highest_kw, netted)
    kinked = (buying != selling) & (lowest_kw < 0) & (highest_kw > 0)
    plain_cost = np.where(kinked, 0.0, np.where(lowest_kw >= 0, buying, selling))
    program.cost[metered.variables] += metered.weights * plain_cost

    flow, kink_rows = None, np.empty(0, dtype=np.int64)
    if kinked.any():
        # Export above import would pay for doing both at once. Only then do the ranges bound it.
        slack_kw = np.where(selling > buying, 0.0, np.inf)
        bought = program.variables(shape, 0.0, np.where(kinked, slack_kw + highest_kw, 0.0), buying)
        sold = program.variables(shape, 0.0, np.where(kinked, slack_kw - lowest_kw, 0.0), -selling)
        kink_rows = metered.rows(program.equal, kinked, netted)
        program.equal.enter(kink_rows, bought[kinked], -1.0)
        program.equal.enter(kink_rows, sold[kinked], 1.0)
        if (kinked & (selling > buying)).any():
            flow = ComplementaryPair(bought, sold, lossless=~kinked | (selling <= buying), priced=True)
    return Meters(flow, kinked, kink_rows, _add_demand_charges(program, problem, metered), plain_cost)


def _add_demand_charges(program: Program, problem: Problem, metered: Metered) -> list[tuple[Flags, Ints]]:
    """One peak for each charge, meter and month. This month's cannot be under what it has already been."""
    demand, slots, added = problem.site.demand, problem.forecast.slots, []
    steps = problem.site.time_grid.steps_in(slots) if demand else 1  # a peak is that of slot means
    for charge, inside, so_far_kw in demand.periods(slots, problem.state.peak_kw) if demand else ():
        peak = program.variables(so_far_kw.shape, so_far_kw, np.inf, demand.rates[charge])
        peaking = inside & (over_slots(metered.highest_kw, steps) > so_far_kw[:, None])
        rows = metered.rows(program.at_most, peaking, steps)
        program.at_most.enter(rows, peak[np.nonzero(peaking)[0]], -1.0)
        added.append((peaking, rows))
    return added
