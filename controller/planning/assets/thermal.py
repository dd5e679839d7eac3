"""Thermal stores, with one temperature each. Power and inputs are steady in a slot, so its step is exact."""

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import exprel

from controller.planning.assets.base import AssetBlock
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints
from gridmodel.assets.groups import Group
from gridmodel.assets.thermal import MIN_COP

SLACK_HOURS = 1e-5  # of full power: an interior-point solver needs room beside a trajectory that is forced


class ThermalBlock(AssetBlock, kind="thermal"):
    """The state is the heat above `min_c`, in kWh: heat' = kept x heat + gain x kw + drift."""

    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {
        "min_c": ("K", Penalty.RESERVE),
        "max_c": ("K", Penalty.RESERVE),
        "final_c": ("K", Penalty.FINAL_SOC),
    }

    def __init__(self, problem: Problem, group: Group) -> None:
        super().__init__(problem, group)
        self._capacity, loss, self._min_c, self._max_c = (
            group.column(key)[:, None] for key in ("kwh_per_kelvin", "loss_kw_per_kelvin", "min_c", "max_c")
        )
        inputs, decay = problem.forecast.inputs, loss / self._capacity * self.hours
        hours, self._cop = self.hours * exprel(-decay), inputs["thermal.cop"].clip(MIN_COP)
        self._kept, self._gain = np.exp(-decay), hours * self._cop
        self._drift = hours * (loss * (inputs["thermal.ambient_c"] - self._min_c) - inputs["thermal.draw_kw"])
        self._opening_kwh = (self._capacity * (self.values["temperature_c"][:, None] - self._min_c))[:, 0]
        self._final_c = group.column("final_c")  # NaN with none
        self._full_kwh = self._capacity * (self._max_c - self._min_c)

    def add(self, program: Program) -> Ints:
        """Where the band is out of reach, it is widened to the nearest temperature that is not."""
        problem, highest_kw, on = self.problem, self.range_kw[1], self.available[:, None]
        coldest_kwh, hottest_kwh = self._held_at(0 * self._full_kwh), self._held_at(self._full_kwh)
        slack_kwh, too_hot = SLACK_HOURS * highest_kw, coldest_kwh > self._full_kwh
        tie_break = TIE_BREAK * problem.usual_price * self.hours
        kw = program.variables(highest_kw.shape, 0.0, highest_kw * ~too_hot, tie_break)
        ceiling_kwh = np.where(too_hot, coldest_kwh + slack_kwh, self._full_kwh)
        heat = program.variables(kw.shape, -np.inf, np.where(on, ceiling_kwh, np.inf))
        floor_kwh = np.where(on, np.minimum(hottest_kwh - slack_kwh, 0.0), -np.inf)
        program.limit(heat, -1, floor_kwh, problem.soft_limits, self.hours * problem.penalty(Penalty.RESERVE))
        final_kwh = np.minimum(
            self._capacity * (self._final_c[:, None] - self._min_c), hottest_kwh - slack_kwh
        )
        final_kwh = np.where(on & ~np.isnan(final_kwh), final_kwh, -np.inf)[:, -1]
        program.limit(heat[:, -1], -1, final_kwh, problem.soft_limits, problem.penalty(Penalty.FINAL_SOC))
        program.cost[heat[:, -1]] -= self._leftover_value

        sides = self._drift.copy()
        sides[:, 0] += self._kept[:, 0] * self._opening_kwh
        rows = program.equal.add(sides)
        program.equal.enter(rows, heat, 1.0)
        program.equal.enter(rows[:, 1:], heat[:, :-1], -self._kept[:, 1:])
        program.equal.enter(rows, kw, -self._gain)
        return kw

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        return {"kw": kw, "temperature_c": self._min_c + self._heat_kwh(kw) / self._capacity}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        temperature_c = self.outputs(kw)["temperature_c"]
        short_k = np.zeros(kw.shape)
        short_k[:, -1] = np.nan_to_num(self._final_c - temperature_c[:, -1])
        return {
            "min_c": self._min_c - temperature_c,
            "max_c": temperature_c - self._max_c,
            "final_c": short_k,
        }

    def end_value(self, kw: Floats) -> float:
        return float(self._leftover_value @ self._heat_kwh(kw)[:, -1])

    @cached_property
    def _leftover_value(self) -> Floats:
        """(K,): in closed loop, a kWh of heat is worth what it costs in the horizon's cheaper half."""
        problem = self.problem
        prices = np.sort(problem.site.weights.purchase * problem.forecast.import_price / self._cop)
        value: Floats = prices[:, : (len(self.hours) + 1) // 2].mean(axis=1).clip(0)
        return value * problem.state.assets[self.kind].live * np.isnan(self._final_c)

    def _heat_kwh(self, kw: Floats) -> Floats:
        heat_kwh: Floats = self._gain * kw + self._drift
        last_kwh = self._opening_kwh
        for t in range(len(self.hours)):
            last_kwh = heat_kwh[:, t] = heat_kwh[:, t] + self._kept[:, t] * last_kwh
        return heat_kwh

    def _held_at(self, aim_kwh: Floats) -> Floats:
        """The heat under a thermostat that is set to `aim_kwh` (K, 1)."""
        heat_kwh, last_kwh, most_kwh = self._drift.copy(), self._opening_kwh, self._gain * self.range_kw[1]
        for t in range(len(self.hours)):
            unheated_kwh = self._kept[:, t] * last_kwh + self._drift[:, t]
            last_kwh = np.minimum(np.maximum(aim_kwh[:, 0], unheated_kwh), unheated_kwh + most_kwh[:, t])
            heat_kwh[:, t] = last_kwh
        return heat_kwh
