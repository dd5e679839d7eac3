"""Gensets: unit commitment with a least load, idle fuel, a start cost and a least run time."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import TIE_BREAK, Penalty
from controller.planning.program import Program
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.assets.genset import RUNNING_KW

FREE_FUEL_TIE_BREAKS = 20  # even with no cost stated, it comes after the sun and the battery
# Under an uncertain forecast, an early run may prove needless. So in an island an hour's run now counts this
# fraction of its full-load cost more than a much later one, and the excess fades over these hours.
EARLY_RUN, EARLY_RUN_HOURS = 0.15, 12.0
ROUNDING_HOURS = 1e-6


class GensetBlock(AssetBlock, kind="genset"):
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {"min_run_minutes": ("min", Penalty.RESERVE)}

    @cached_property
    def range_kw(self) -> Floats:
        reserve_kw = self.problem.state.genset_reserve_kw(self.problem.site)[self.group.owner]
        max_kw = (self.group.column("max_kw") - reserve_kw) * self.available
        return np.array([-max_kw, 0 * max_kw])[..., None].repeat(len(self.hours), axis=2)

    def add(self, program: Program) -> Ints:
        column, hours = self.group.column, self.hours
        price = column("cost_per_kwh") + FREE_FUEL_TIE_BREAKS * TIE_BREAK * self.problem.usual_price
        kw = program.variables(self.range_kw.shape[1:], self.range_kw[0], 0.0, -price[:, None] * hours)
        self._on: dict[int, Ints] = {}
        for k in np.flatnonzero((column("min_running_kw") > 0) & self.available).tolist():
            self._on[k] = self._commit(program, k, kw[k])
        return kw

    def _commit(self, program: Program, k: int, kw: Ints) -> Ints:
        """(T,): whether one runs."""
        problem, column, hours = self.problem, self.group.column, self.hours
        max_kw = -self.range_kw[0, k]
        output = program.variables(kw.shape, 0.0, max_kw)
        rows = program.equal.add(np.zeros(kw.shape))
        program.equal.enter(rows, np.array([output, kw]), 1.0)
        early = EARLY_RUN * np.exp(-self._begins / EARLY_RUN_HOURS) * self._is_hedged[self.group.owner[k]]
        per_hour = column("cost_per_hour")[k] + early * max_kw * column("full_load_price")[k]
        on = program.on_off(output, column("min_running_kw")[k], per_hour * hours)
        penalty = max_kw * hours * problem.penalty(Penalty.RESERVE)
        program.limit(on, -1, 1.0 * (self._owed_hours[k] > 0), problem.soft_limits, penalty)
        min_hours, start_cost = column("min_run_minutes")[k] / 60, column("start_cost")[k]
        if not start_cost and min_hours <= hours.min():
            return on
        # on[t] - on[t - 1] <= start[t]
        start = program.variables(kw.shape, 0.0, 1.0, start_cost)
        rows = program.at_most.add(1.0 * (np.arange(len(hours)) == 0) * self._was_running[k])
        program.at_most.enter(rows, on, 1.0)
        program.at_most.enter(rows[1:], on[:-1], -1.0)
        program.at_most.enter(rows, start, -1.0)
        if min_hours > hours.min():  # the starts of the last `min_hours` add up to at most on[t]
            since = self._begins[:, None] - self._begins
            slots, starts = np.nonzero((since >= 0) & (since < min_hours - ROUNDING_HOURS))
            rows = program.at_most.add(np.zeros(kw.shape))
            program.at_most.enter(rows[slots], start[starts], 1.0)
            program.at_most.enter(rows, on, -1.0)
        return on

    def couple(self, program: Program, powers: Mapping[str, Ints | ComplementaryPair], grid: Ints) -> None:
        self._form_grid(program, powers)
        if isinstance(battery := powers["battery"], ComplementaryPair) and self._stored_worth.any():
            cells, worth = self.problem.site.each_battery, self._stored_worth
            program.cost[battery.forward] -= np.outer(worth * cells.charge_efficiency, self.hours)
            program.cost[battery.backward] += np.outer(worth / cells.discharge_efficiency, self.hours)

    def _form_grid(self, program: Program, powers: Mapping[str, Ints | ComplementaryPair]) -> None:
        """Where only a genset can form the grid, load is served only while one runs."""
        site, load_kw = self.problem.site, self.problem.forecast.load_kw
        for n in np.flatnonzero(self.problem.state.islands & site.formed_by_genset):
            own = np.flatnonzero((self.group.owner == n) & self.available).tolist()
            if own and all(k in self._on for k in own):
                shed = powers["load"]
                assert not isinstance(shed, ComplementaryPair)
                rows = program.at_most.add(-load_kw[n].clip(0))
                program.at_most.enter(rows, shed[site.assets["load"].owner == n][0], 1.0)
                program.at_most.enter(rows, np.array([self._on[k] for k in own]), -load_kw[n].clip(0))

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        running, ends = kw < -RUNNING_KW, self.hours.cumsum()
        before = -np.nan_to_num(self.values["run_minutes"]) * self._was_running / 60
        began = np.maximum.accumulate(np.where(running, before[:, None], ends), axis=1)
        return {"kw": kw, "running": 1.0 * running, "run_minutes": 60 * (ends - began)}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        return {"min_run_minutes": 60 * self._owed_hours * (kw >= -RUNNING_KW)}

    def cost(self, kw: Floats) -> Floats:
        column, running = self.group.column, kw < -RUNNING_KW
        starts = running & ~np.column_stack([self._was_running, running[:, :-1]])
        per_hour = column("cost_per_kwh") @ -kw + column("cost_per_hour") @ running
        return np.asarray(self.hours * per_hour + column("start_cost") @ starts)

    @cached_property
    def _is_hedged(self) -> Flags:
        """(N,): the islands whose forecast has errors."""
        if not (sigmas := self.problem.forecast.sigmas):
            return np.zeros_like(self.problem.state.islands)
        return np.asarray(self.problem.state.islands & (sigmas.load_kw + sigmas.renewable_kw).any(axis=1))

    @cached_property
    def _stored_worth(self) -> Floats:
        """For each battery of such an island, where no tariff gives one: the worth of a kWh left at the end.

        It lies halfway between a genset's marginal and full-load price. So one that runs anyway fills the
        battery as far as no sun is expected to, and none starts for that alone.
        """
        site, column = self.problem.site, self.group.column
        halfway = (column("cost_per_kwh") + column("full_load_price")) / 2
        price = site.shed_price / 2
        np.minimum.at(price, self.group.owner, halfway * (column("cost_per_hour") > 0))
        price *= self._is_hedged & np.isin(np.arange(len(price)), self.group.owner)
        cells, unpriced = site.each_battery, not self.problem.forecast.import_price.any()
        saved = (price[site.assets["battery"].owner] - cells.wear_cost_per_kwh).clip(0)
        return np.asarray(saved * cells.discharge_efficiency * cells.ends_freely * unpriced)

    @cached_property
    def _begins(self) -> Floats:
        return np.asarray(self.hours.cumsum() - self.hours)

    @cached_property
    def _was_running(self) -> Flags:
        return self.values["running"] > 0.5

    @cached_property
    def _owed_hours(self) -> Floats:
        """(K, T): what is left of the present run's least time, at each slot's start."""
        left = (self.group.column("min_run_minutes") - np.nan_to_num(self.values["run_minutes"])) / 60
        owed: Floats = (left * self._was_running)[:, None] - self._begins
        return owed * (owed > ROUNDING_HOURS)
