"""When each battery should charge and each meter export, where prices pay for alternating.

That choice is not convex, but one battery has only one state. So dynamic programming over its stored energy
finds it, for one battery after another with all else held. Only the directions are kept: a QP does the rest.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.planning.assets.battery import final_band_kwh, leftover_value
from controller.planning.assets.renewable import curtailable_kw
from controller.planning.evaluation import Evaluation
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from gridmodel.arrays import Floats, Ints
from gridmodel.site import Site

LEVELS_IN_A_SLOT = np.arange(16, 41)  # of stored energy, at full power
MAX_LEVELS = 2000


def one_state_each(site: Site) -> bool:
    """Whether this search suits the site. Any other is left to the MILP."""
    cells = site.each_battery
    curved = any(getattr(battery, "charge_curve", ()) for battery in site.assets["battery"].members)
    several = len(site.assets["battery"].owner) > len(site.microgrids)
    return not (several or curved or cells.has_rules or cells.standby_kw.any() or site.assets.scheduled)


def best_modes(evaluation: Evaluation) -> dict[str, Ints]:
    """+1, -1 or 0 for no preference: (N, T) for "battery" and (M, T) for "meter"."""
    problem, schedule = evaluation.problem, evaluation.schedule
    metered_kw, modes = evaluation.flows.metered_kw(problem.site).copy(), np.zeros_like(schedule.battery_kw)
    peak_kw = problem.site.demand.free_up_to_kw(problem.forecast.slots, metered_kw, problem.state.peak_kw)
    for n in np.flatnonzero(problem.state.movable).tolist():
        meter = 0 if problem.site.metered_at_substation else n
        own_kw = schedule.battery_kw[n] + schedule.curtail_kw[n]
        battery = _Battery(problem, n)
        cost, added_kw = battery.move_costs(
            evaluation.grid_kw[n] - own_kw, metered_kw[meter] - own_kw, peak_kw[:, meter]
        )
        moves = battery.cheapest_moves(cost)
        modes[n] = battery.moves[moves]
        metered_kw[meter] += added_kw[np.arange(len(moves)), moves] - own_kw
    return {"battery": np.sign(modes).astype(np.int64), "meter": np.where(metered_kw > 0, 1, -1)}


class _Battery:
    """One battery on a grid of energy levels that holds its present one. A move is a number of levels."""

    def __init__(self, problem: Problem, n: int) -> None:
        self.problem, self.n = problem, n
        cells, state, hours = problem.site.batteries, problem.state, problem.forecast.hours
        self.kept, self.spent = cells.charge_efficiency[n], 1 / cells.discharge_efficiency[n]
        rise_kwh, fall_kwh = hours.max() * state.rated_kw[:, n] * [self.kept, self.spent]
        stored_kwh, capacity_kwh = state.stored_kwh[n], cells.capacity_kwh[n]
        up_kwh = np.clip(cells.max_soc[n] * capacity_kwh - stored_kwh, 0, rise_kwh * len(hours))
        down_kwh = np.clip(stored_kwh - state.min_kwh(problem.site)[n], 0, fall_kwh * len(hours))
        rise_kwh, fall_kwh = min(rise_kwh, capacity_kwh), min(fall_kwh, capacity_kwh)
        steps_kwh = max(rise_kwh, fall_kwh) / LEVELS_IN_A_SLOT  # the one that best fits the other rating too
        step_kwh = steps_kwh[((min(rise_kwh, fall_kwh) + 1e-9) % steps_kwh).round(6).argmin()]
        self.step_kwh: float = max(step_kwh, (up_kwh + down_kwh) / MAX_LEVELS)
        fall, rise, self.start, above = (
            int(kwh / self.step_kwh + 1e-6) for kwh in (fall_kwh, rise_kwh, down_kwh, up_kwh)
        )
        self.moves: Ints = np.arange(-fall, rise + 1)
        self.levels_kwh: Floats = stored_kwh + self.step_kwh * np.arange(-self.start, above + 1)

    def move_costs(self, grid_kw: Floats, metered_kw: Floats, peak_kw: Floats) -> tuple[Floats, Floats]:
        """(T, moves) each: the cost with the best curtailment, and the import that both add to the given."""
        problem, n = self.problem, self.n
        site, forecast, hours = problem.site, problem.forecast, problem.forecast.hours[:, None]
        stored_kw = self.moves * self.step_kwh / hours
        power_kw = stored_kw / np.where(self.moves > 0, self.kept, self.spent)
        lowest_kw, highest_kw = ((limit[n] - grid_kw)[:, None] for limit in problem.grid_limits_kw)
        # The bill is linear between the grid limits and zero, so the best curtailment is at one of them.
        aims_kw = np.array([lowest_kw, np.clip(-metered_kw[:, None], lowest_kw, highest_kw), highest_kw])
        added_kw = power_kw + (aims_kw - power_kw).clip(0, curtailable_kw(problem)[n, :, None])
        meter_kw = metered_kw[:, None] + added_kw
        price = np.where(meter_kw > 0, forecast.import_price[:, None], forecast.export_price[:, None])
        over_kw = np.maximum(lowest_kw - added_kw, added_kw - highest_kw).clip(0)
        cost = hours * (site.weights.purchase * price * meter_kw + problem.penalty(Penalty.GRID) * over_kw)
        for rate, free_kw in zip(site.demand.rates, peak_kw, strict=True):
            cost += rate * (meter_kw - free_kw[:, None]).clip(0)
        own = site.weights.battery_loss * (power_kw - stored_kw) + TIE_BREAK * problem.usual_price * np.abs(
            power_kw
        )
        own += site.batteries.wear_cost_per_kwh[n] * (-power_kw).clip(0)
        charge_kw, discharge_kw = problem.state.ratings_kw(len(hours))[:, n, :, None]
        rated = np.maximum(power_kw - charge_kw, -power_kw - discharge_kw) < 1e-4 * problem.usual_kw
        best_kw = np.take_along_axis(added_kw, cost.argmin(axis=0)[None], 0)[0]
        return np.where(rated, cost.min(axis=0) + hours * own, np.inf), best_kw

    def cheapest_moves(self, cost: Floats) -> Ints:
        """(T,): an index into `moves` for each slot."""
        problem, n, cells = self.problem, self.n, self.problem.site.batteries
        floor_kwh, ceiling_kwh = (
            soc * cells.capacity_kwh[n]
            for soc in (max(cells.min_soc[n], cells.reserve_soc[n]), cells.max_soc[n])
        )
        hourly = problem.penalty(Penalty.RESERVE) * self._outside_kwh(floor_kwh, ceiling_kwh)
        value = problem.penalty(Penalty.FINAL_SOC) * self._outside_kwh(
            *(kwh[n] for kwh in final_band_kwh(problem))
        )
        value -= leftover_value(problem)[n] * self.levels_kwh
        choices = np.empty((len(cost), len(value)), dtype=np.int64)
        for t in reversed(range(len(cost))):
            ahead = np.pad(
                value + problem.forecast.hours[t] * hourly,
                (-self.moves[0], self.moves[-1]),
                constant_values=np.inf,
            )
            options = sliding_window_view(ahead, len(self.moves)) + cost[t]
            choices[t], value = options.argmin(axis=1), options.min(axis=1)
        level, chosen = self.start, []
        for choice in choices:
            chosen.append(choice[level])
            level += self.moves[choice[level]]
        return np.array(chosen)

    def _outside_kwh(self, low_kwh: float, high_kwh: float) -> Floats:
        """How far each level lies outside a band, forgiving the grid's own coarseness."""
        outside: Floats = (
            np.maximum(low_kwh - self.levels_kwh, self.levels_kwh - high_kwh) - self.step_kwh / 2
        )
        return outside.clip(0)
