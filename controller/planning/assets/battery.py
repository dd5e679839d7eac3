"""Batteries: equations (4) to (10)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.assets.battery_rules import add_charge_curve
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.assets.battery import Battery
from gridmodel.assets.groups import Group

LATE_TIE_BREAKS = 5  # more for a battery that acts much later, so that among equal prices it acts early


class BatteryBlock(AssetBlock, kind="battery"):
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {
        "final_soc": ("kWh", Penalty.FINAL_SOC),
        "reserve_soc": ("kWh", Penalty.RESERVE),
        "min_soc": ("kWh", Penalty.SOC_BAND),
        "max_soc": ("kWh", Penalty.SOC_BAND),
    }

    def __init__(self, problem: Problem, group: Group) -> None:
        super().__init__(_by_battery(problem), group)
        self._final_band_kwh = final_band_kwh(self.problem)

    @property
    def available(self) -> Flags:
        return self.problem.state.movable

    @cached_property
    def range_kw(self) -> Floats:
        charge_kw, discharge_kw = self.problem.state.ratings_kw(len(self.hours))
        for k, battery in self._curved:
            soc = self.problem.state.stored_kwh[k] / battery.capacity_kwh
            charge_kw[k, 0] = min(charge_kw[k, 0], battery.charge_limit_kw(soc))
        return np.array([-discharge_kw, charge_kw])

    @cached_property
    def _reserve_soc(self) -> Floats:
        """A power cut is what it is kept for. With a genset, it is still kept to bridge a start."""
        site, state = self.problem.site, self.problem.state
        is_used = state.islands & ~site.off_grid
        if gensets := state.assets.get("genset"):
            is_used[site.assets["genset"].owner[gensets.available]] = False
        return np.where(is_used[self.group.owner], -1.0, site.each_battery.reserve_soc)

    @property
    def _curved(self) -> list[tuple[int, Battery]]:
        return [(k, b) for k, _, b in self.group if isinstance(b, Battery) and b.charge_curve]

    def add(self, program: Program) -> ComplementaryPair:
        """(4) to (6), (8) and the conversion loss (9). The band is widened to hold the measured SoC."""
        problem, hours, (lowest_kw, highest_kw) = self.problem, self.hours, self.range_kw
        batteries, state = problem.site.each_battery, problem.state
        shape, weight = lowest_kw.shape, problem.site.weights.battery_loss
        kept, spent = batteries.charge_efficiency[:, None], 1 / batteries.discharge_efficiency[:, None]
        lateness = 1 - np.exp((hours[0] - hours.cumsum()) / 12)
        tie_break = TIE_BREAK * problem.usual_price * (1 + LATE_TIE_BREAKS * lateness)
        charge_cost = weight * (1 - kept) + tie_break
        discharge_cost = weight * (spent - 1) + batteries.wear_cost_per_kwh[:, None] + tie_break
        charge = program.variables(shape, 0.0, highest_kw, hours * charge_cost)
        discharge = program.variables(shape, 0.0, -lowest_kw, hours * discharge_cost)

        movable = state.movable
        lowest = np.minimum(state.stored_kwh, np.where(movable, state.min_kwh(problem.site), np.inf))
        highest = np.maximum(
            state.stored_kwh, np.where(movable, batteries.max_soc * batteries.capacity_kwh, -np.inf)
        )
        self.energy = energy = program.variables(shape, lowest[:, None], highest[:, None])
        program.cost[energy[:, -1]] -= leftover_value(problem)

        opening = -batteries.standby_kw[:, None] * hours
        opening[:, 0] += state.stored_kwh
        rows = program.equal.add(opening[movable])
        program.equal.enter(rows, energy[movable], 1.0)
        program.equal.enter(rows[:, 1:], energy[movable, :-1], -1.0)
        program.equal.enter(rows, charge[movable], -hours * kept[movable])
        program.equal.enter(rows, discharge[movable], hours * spent[movable])
        if (drained := movable & (batteries.standby_kw > 0)).any():
            self._allow_for_standby(program, drained, rows[drained[movable]])
        self._limit_energy(program, energy)
        for k, battery in self._curved:
            if movable[k]:
                idle_kwh = np.append(state.stored_kwh[k], energy_kwh(problem, np.zeros(shape))[k])
                add_charge_curve(program, battery, charge[k], energy[k], idle_kwh)
        # One that forms an island's grid is not commanded, so it has no least power.
        if (switched := (batteries.min_kw > 0) & ~state.islands[self.group.owner]).any():
            on = program.on_off(
                np.array([charge[switched], discharge[switched]]), batteries.min_kw[switched, None]
            )
            program.at_most.enter(program.at_most.add(np.ones(on.shape[1:])), on, 1.0)
        settled = (kept == spent) | switched[:, None]
        return ComplementaryPair(charge, discharge, lossless=np.broadcast_to(settled, shape))

    def _allow_for_standby(self, program: Program, drained: Flags, rows: Ints) -> None:
        """The floor is held by charging where it can be. Else standby takes it lower, down to empty."""
        problem, hours, energy = self.problem, self.hours, self.energy[drained]
        standby_kwh = problem.site.each_battery.standby_kw[drained, None] * hours
        floor_kwh, penalty = program.lower[energy], problem.penalty(Penalty.SOC_BAND)
        sunk_kwh = floor_kwh - standby_kwh.cumsum(axis=1)
        program.lower[energy] = sunk_kwh.clip(0)
        program.limit(energy, -1, floor_kwh, True, hours * penalty)
        program.upper[energy[:, 0]] = (program.upper[energy] - standby_kwh)[:, 0].clip(
            0
        )  # as the check counts
        # The loss stops when it is empty. This price keeps the plan from claiming that any sooner.
        price = penalty * (1 + 3 * hours[::-1].cumsum()[::-1])
        spared = program.variables(energy.shape, 0.0, (-sunk_kwh).clip(0, standby_kwh), price)
        program.equal.enter(rows, spared, -1.0)

    def _limit_energy(self, program: Program, energy: Ints) -> None:
        """The return to the SoC band, the backup reserve, and the final SoC (10)."""
        problem, hours = self.problem, self.hours
        batteries, state = problem.site.each_battery, problem.state
        stored, capacity = state.stored_kwh, batteries.capacity_kwh
        can_gain = self.range_kw[1] @ hours * batteries.charge_efficiency
        can_lose = -self.range_kw[0] @ hours / batteries.discharge_efficiency
        movable = state.movable
        for sign, soc, weight in (
            (-1, batteries.min_soc, Penalty.SOC_BAND),
            (1, batteries.max_soc, Penalty.SOC_BAND),
            (-1, self._reserve_soc, Penalty.RESERVE),
        ):
            outside = sign * stored > sign * soc * capacity
            binds = movable & (outside | (weight is Penalty.RESERVE) & (soc > batteries.min_soc))
            if binds.any():
                limit, soft = (soc * capacity)[binds, None], (outside[binds, None] | problem.soft_limits)
                soft |= batteries.standby_kw[binds, None] > 0
                program.limit(energy[binds], sign, limit, soft, hours * problem.penalty(weight))
        lowest, highest = self._final_band_kwh
        for sign, limit, out_of_reach in (
            (-1, lowest, stored + can_gain <= lowest),
            (1, highest, stored - can_lose >= highest),
        ):
            soft = (out_of_reach | problem.soft_limits)[movable]
            program.limit(energy[movable, -1], sign, limit[movable], soft, problem.penalty(Penalty.FINAL_SOC))

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        stored_kwh = energy_kwh(self.problem, kw)
        capacity_kwh = self.problem.site.each_battery.capacity_kwh.clip(1e-9)[:, None]
        return {"kw": kw, "energy_kwh": stored_kwh, "soc": stored_kwh / capacity_kwh}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        problem, energy = self.problem, energy_kwh(self.problem, kw)
        batteries, (lowest, highest) = problem.site.each_battery, self._final_band_kwh
        capacity = batteries.capacity_kwh[:, None]
        final = np.full(energy.shape, -np.inf)
        final[:, -1] = np.maximum(lowest - energy[:, -1], energy[:, -1] - highest)
        reserve = np.where(self._reserve_soc > batteries.min_soc, self._reserve_soc, -1.0)
        return {
            "final_soc": final,
            "reserve_soc": reserve[:, None] * capacity - energy,
            "min_soc": batteries.min_soc[:, None] * capacity - energy,
            "max_soc": energy - batteries.max_soc[:, None] * capacity,
        }

    def end_value(self, kw: Floats) -> float:
        return float(leftover_value(self.problem) @ energy_kwh(self.problem, kw)[:, -1])


def _by_battery(problem: Problem) -> Problem:
    return replace(problem, state=problem.state.each) if problem.state.by_battery else problem


def storing_kw(problem: Problem, kw: Floats) -> Floats:
    """The rate at which stored energy rises, (4)."""
    cells = problem.site.each_battery
    return kw * np.where(kw > 0, cells.charge_efficiency[:, None], 1 / cells.discharge_efficiency[:, None])


def energy_kwh(problem: Problem, kw: Floats) -> Floats:
    """(K, T) at each slot's end. The standby loss stops when the battery is empty."""
    hours, standby_kw = problem.forecast.hours, problem.site.each_battery.standby_kw[:, None]
    gained = ((storing_kw(problem, kw) - standby_kw) * hours).cumsum(axis=1)
    stored_kwh: Floats = problem.state.each.stored_kwh[:, None] + gained
    if standby_kw.any():
        stored_kwh += np.maximum.accumulate(-stored_kwh, axis=1).clip(0, standby_kw * hours.cumsum())
    return stored_kwh


def loss_kw(problem: Problem, kw: Floats) -> Floats:
    """(T,): of all batteries, in conversion and on standby."""
    if not problem.site.each_battery.standby_kw.any():
        return np.asarray((kw - storing_kw(problem, kw)).sum(axis=0))
    gained_kwh = np.diff(energy_kwh(problem, kw), prepend=problem.state.each.stored_kwh[:, None])
    return np.asarray((kw - gained_kwh / problem.forecast.hours).sum(axis=0))


def leftover_value(problem: Problem, price: float | None = None, links_fixed: bool = False) -> Floats:
    """For each row of the state: the worth of a kWh still stored at the horizon's end, with no `final_soc`.

    It is what that kWh would save at `price`: by default the mean of the horizon's cheaper half, so that
    the battery serves every costlier slot. A little less lets it serve the load under a flat price. But it
    does not empty itself at that same price into the grid or a link, nor where a peak may need it.
    """
    site, prices = problem.site, np.sort(problem.forecast.import_price)
    price = site.weights.purchase * float(prices[: (len(prices) + 1) // 2].mean() if price is None else price)
    cells = problem.state.cells(site)
    delivered = cells.discharge_efficiency
    saved = delivered * (price - cells.wear_cost_per_kwh) - site.weights.battery_loss * (1 - delivered)
    if not site.demand:
        gap = site.weights.purchase * (problem.forecast.import_price - problem.forecast.export_price).min()
        alone = links_fixed | ~np.isin(site.assets["battery"].owner[: len(saved)], site.link_ends)
        saved -= alone * np.clip(gap / 2, 0.0, (LATE_TIE_BREAKS + 3) * TIE_BREAK * problem.usual_price)
    return np.where(cells.ends_freely, np.maximum(saved, 0.0), 0.0)


def final_band_kwh(problem: Problem) -> tuple[Floats, Floats]:
    """For each row of the state: the bounds of (10)."""
    cells = problem.state.cells(problem.site)
    lowest, highest = cells.final_soc * cells.capacity_kwh
    return lowest, highest
