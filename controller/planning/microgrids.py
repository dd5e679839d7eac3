"""The microgrids' part of the model, as blocks that every method adds to its program."""

from dataclasses import dataclass

import numpy as np

from controller.planning.directions import ComplementaryPair
from controller.planning.problem import LATE_TIE_BREAKS, MARGIN_PENALTY, TIE_BREAK, Penalty, Problem
from controller.planning.program import Program, Solution, Values
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.storage import room_kwh


@dataclass(frozen=True)
class Microgrids:
    """Variables and rows, (N, T) each. Links enter `balance` with the power that they take from an end."""

    battery: ComplementaryPair  # charge or discharge, (7)
    energy: Ints
    curtail: Ints
    grid: Ints
    balance: Ints

    def local_price(self, problem: Problem, solution: Solution) -> Floats:
        """What one more kWh of load would cost at each microgrid."""
        return solution.equal_duals[self.balance] / problem.forecast.hours


def add_microgrids(program: Program, problem: Problem) -> Microgrids:
    """Storage, curtailment, the power balance (20) as an equality, and the grid limits (23)."""
    battery, energy = _add_storage(program, problem)
    _limit_energy(program, problem, energy)
    shape, tie_break = problem.net_kw.shape, TIE_BREAK * problem.usual_price * problem.forecast.hours
    # A sliver of room in the hours with no output keeps the program's pattern the same from slot to slot.
    sliver_kw = 1e-2 * problem.noise_kw * problem.curtailable_kw.any(axis=1, keepdims=True)
    curtail = program.variables(shape, 0.0, np.maximum(problem.curtailable_kw, sliver_kw), tie_break / 2)
    grid = program.variables(shape, -np.inf, np.inf)
    balance = program.equal.add(-problem.net_kw)
    for variables, sign in (battery.forward, 1.0), (battery.backward, -1.0), (curtail, 1.0), (grid, -1.0):
        program.equal.enter(balance, variables, sign)
    _limit_grid(program, problem, grid)
    return Microgrids(battery, energy, curtail, grid, balance)


def _add_storage(program: Program, problem: Problem) -> tuple[ComplementaryPair, Ints]:
    """(4) to (6), (8) and the conversion loss (9). The band is widened to hold the measured SoC."""
    batteries, state, hours = problem.site.batteries, problem.state, problem.forecast.hours
    shape, weight = problem.net_kw.shape, problem.site.weights.battery_loss
    kept, spent = batteries.charge_efficiency[:, None], 1 / batteries.discharge_efficiency[:, None]
    lateness = 1 - np.exp((hours[0] - hours.cumsum()) / 12)
    tie_break = TIE_BREAK * problem.usual_price * (1 + LATE_TIE_BREAKS * lateness)
    charge_cost = weight * (1 - kept) + tie_break
    discharge_cost = weight * (spent - 1) + batteries.wear_cost_per_kwh[:, None] + tie_break
    charge = program.variables(shape, 0.0, problem.ratings_kw[0], hours * charge_cost)
    discharge = program.variables(shape, 0.0, problem.ratings_kw[1], hours * discharge_cost)

    movable = state.movable
    lowest = np.minimum(state.stored_kwh, np.where(movable, state.min_kwh(problem.site), np.inf))
    highest = np.maximum(
        state.stored_kwh, np.where(movable, batteries.max_soc * batteries.capacity_kwh, -np.inf)
    )
    energy = program.variables(shape, lowest[:, None], highest[:, None])
    program.cost[energy[:, -1]] -= leftover_value(problem)

    opening = np.zeros(shape)
    opening[:, 0] = state.stored_kwh
    rows = program.equal.add(opening[movable])
    program.equal.enter(rows, energy[movable], 1.0)
    program.equal.enter(rows[:, 1:], energy[movable, :-1], -1.0)
    program.equal.enter(rows, charge[movable], -hours * kept[movable])
    program.equal.enter(rows, discharge[movable], hours * spent[movable])
    return ComplementaryPair(charge, discharge, lossless=np.broadcast_to(kept == spent, shape)), energy


def leftover_value(problem: Problem, price: float | None = None, links_fixed: bool = False) -> Floats:
    """(N,): the worth of a kWh still stored at the horizon's end, for a battery with no `final_soc`.

    It is what that kWh would save at `price`: by default the mean of the horizon's cheaper half, so that
    the battery serves every costlier slot. A little less lets it serve the load under a flat price. But it
    does not empty itself at that same price into the grid or a link, nor where a peak may need it.
    """
    site, prices = problem.site, np.sort(problem.forecast.import_price)
    price = site.weights.purchase * float(prices[: (len(prices) + 1) // 2].mean() if price is None else price)
    delivered = site.batteries.discharge_efficiency
    saved = delivered * (price - site.batteries.wear_cost_per_kwh) - site.weights.battery_loss * (
        1 - delivered
    )
    if not site.tariff.demand_charge_per_kw:
        gap = site.weights.purchase * (problem.forecast.import_price - problem.forecast.export_price).min()
        alone = links_fixed | ~np.isin(np.arange(len(saved)), site.link_ends)
        saved -= alone * np.clip(gap / 2, 0.0, (LATE_TIE_BREAKS + 3) * TIE_BREAK * problem.usual_price)
    open_ended = [m.battery is not None and m.battery.final_soc is None for m in site.microgrids]
    return np.where(open_ended, np.maximum(saved, 0.0), 0.0)


def final_band_kwh(problem: Problem) -> tuple[Floats, Floats]:
    """(N,) each: the bounds of (10)."""
    bands = [
        m.battery.final_soc if m.battery and m.battery.final_soc else (0, 1) for m in problem.site.microgrids
    ]
    lowest, highest = np.array(bands, dtype=float).reshape(-1, 2).T * problem.site.batteries.capacity_kwh
    return lowest, highest


def _limit_energy(program: Program, problem: Problem, energy: Ints) -> None:
    """The return to the SoC band, the backup reserve, and the final SoC (10)."""
    batteries, state, hours = problem.site.batteries, problem.state, problem.forecast.hours
    stored, capacity = state.stored_kwh, batteries.capacity_kwh
    can_gain = problem.ratings_kw[0] @ hours * batteries.charge_efficiency
    can_lose = problem.ratings_kw[1] @ hours / batteries.discharge_efficiency
    movable = state.movable
    for sign, soc, rank in (
        (-1, batteries.min_soc, Penalty.SOC_BAND),
        (1, batteries.max_soc, Penalty.SOC_BAND),
        (-1, batteries.reserve_soc, Penalty.RESERVE),
    ):
        outside = sign * stored > sign * soc * capacity
        binds = movable & (outside | (rank is Penalty.RESERVE) & (soc > batteries.min_soc))
        if binds.any():
            limit, soft = (soc * capacity)[binds, None], (outside[binds, None] | problem.soft_limits)
            _limit(program, energy[binds], sign, limit, soft, hours * problem.penalty(rank))
    lowest, highest = final_band_kwh(problem)
    for sign, limit, out_of_reach in (
        (-1, lowest, stored + can_gain <= lowest),
        (1, highest, stored - can_lose >= highest),
    ):
        soft = (out_of_reach | problem.soft_limits)[movable]
        _limit(program, energy[movable, -1], sign, limit[movable], soft, problem.penalty(Penalty.FINAL_SOC))


def _limit_grid(program: Program, problem: Problem, grid: Ints) -> None:
    """A grid limit gives way only as far as it must with the battery and links at rest."""
    hours = problem.forecast.hours
    unaided_kw = problem.net_kw + problem.curtailable_kw, problem.net_kw
    for sign, limits, reach, unaided in zip(
        (-1, 1), problem.site.grid_limits_kw, problem.grid_range_kw, unaided_kw, strict=True
    ):
        none = sign * np.inf
        limit = np.where(problem.state.controllable, limits, none)[:, None]
        room = sign * (limit - reach)
        binding = np.where(room < 0, limit, none)
        if problem.soft_limits:
            _limit(
                program, grid, sign, np.where(sign * unaided > sign * binding, unaided, binding), False, 0.0
            )
        _limit(program, grid, sign, binding, problem.soft_limits, hours * problem.penalty(Penalty.GRID))
        if problem.margin_sigmas:
            margin_kw = _grid_margin_kw(problem, sign, limit)
            guarded = np.where((room < margin_kw) & (margin_kw > 0), limit - sign * margin_kw, none)
            _limit(program, grid, sign, guarded, True, hours * MARGIN_PENALTY * problem.usual_price)


def _grid_margin_kw(problem: Problem, sign: int, limit_kw: Floats) -> Floats:
    """Never over half the limit, or a site that may not export would buy power all day to be sure.

    None is kept where the fast loop holds the limit itself: by curtailing, or with the battery in this slot.
    """
    sigmas = problem.forecast.sigmas
    assert sigmas is not None
    sigma_kw = np.hypot(sigmas.load_kw, sigmas.renewable_kw)
    if sign < 0:
        sigma_kw[problem.curtailable_kw > 0] = 0.0
    else:
        sigma_kw[room_kwh(problem.site, problem.state)[0] * problem.state.max_discharge_kw > 0, 0] = 0.0
    margin_kw: Floats = np.minimum(problem.margin_sigmas * sigma_kw, np.abs(limit_kw) / 2)
    return margin_kw


def _limit(
    program: Program, variables: Ints, sign: int, limit: Floats, soft: Flags | bool, penalty: Values
) -> None:
    """Keep sign x variable at most sign x limit: by a bound, or where `soft` by a price on the excess."""
    bounds = program.upper if sign > 0 else program.lower
    tighter = sign * limit < sign * bounds[variables]
    bounds[variables] = np.where(tighter & np.logical_not(soft), limit, bounds[variables])
    priced = tighter & soft
    if priced.any():
        rows = program.at_most.add(np.broadcast_to(sign * limit, priced.shape)[priced])
        excess = program.variables(rows.shape, 0.0, np.inf, np.broadcast_to(penalty, priced.shape)[priced])
        program.at_most.enter(rows, variables[priced], sign)
        program.at_most.enter(rows, excess, -1.0)
