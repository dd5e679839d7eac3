"""The part of a schedule's curtailment that is for the feeder, and how else that could be shared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.planning.assets.battery_rules import past_meter_rules_kw
from controller.planning.assets.renewable import clipped_kw, curtailable_kw
from controller.planning.evaluation import TOLERANCE, Evaluation
from controller.planning.network.base import QUANTITIES, UNITS, PowerFlow
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.schedule import Schedule

BINDING = 0.02  # of the usual kW: a limit this close may be why power is curtailed


@dataclass(frozen=True)
class Surplus:
    """The renewable power that the cheapest schedule would send to the feeder, were that not full.

    A cut is curtailment beyond `own_kw`. Batteries, links and scheduled assets stay as they are planned.
    """

    cheapest: Evaluation

    @cached_property
    def own_kw(self) -> Floats:
        """(N, T): curtailed for the home's export limit, its inverters' rating or a price."""
        cheapest, problem = self.cheapest, self.cheapest.problem
        curtail_kw, forecast = cheapest.schedule.curtail_kw, problem.forecast
        forced_kw = np.maximum(
            curtail_kw + cheapest.meter_excess["max_export_kw"],
            clipped_kw(problem, cheapest.schedule["battery"]),
        )
        paid = np.minimum(forecast.import_price, forecast.export_price) >= 0
        return np.where(paid & self._binding, np.minimum(forced_kw, curtail_kw), curtail_kw)

    @cached_property
    def cheapest_cut_kw(self) -> Floats:
        """(N, T)"""
        return self.cheapest.schedule.curtail_kw - self.own_kw

    @cached_property
    def slots(self) -> Ints:
        """Those in which power is curtailed for the feeder."""
        return np.flatnonzero(self.cheapest_cut_kw.max(axis=0) > TOLERANCE["kW"])

    @cached_property
    def max_cut_kw(self) -> Floats:
        """(N, T): it leaves what the batteries are storing, and keeps the meter within its import limits."""
        cheapest = self.cheapest
        unstored_kw = curtailable_kw(cheapest.problem) - self.own_kw - cheapest.schedule.battery_kw.clip(0)
        room_kw = cheapest.problem.grid_limits_kw[1] - cheapest.grid_kw + self.cheapest_cut_kw
        return np.asarray(np.minimum(unstored_kw, room_kw).clip(0))

    @cached_property
    def export_kw(self) -> Floats:
        """(N, T): the part of `max_cut_kw` that the home would not use itself."""
        return (self.cheapest_cut_kw - self.cheapest.grid_kw).clip(0, self.max_cut_kw)

    def schedule(self, cut_kw: Floats) -> Schedule:
        """With these cuts (N, T)."""
        planned = self.cheapest.schedule
        kvar = None if planned.kvar is None else self._kvar(cut_kw, np.arange(cut_kw.shape[1]))
        asset_kw = planned.with_kw(renewable=self.own_kw + cut_kw).asset_kw
        return Schedule(planned.rows, asset_kw, planned.sent_kw, kvar)

    def flow(self, cut_kw: Floats, slots: Ints) -> PowerFlow | None:
        """Under K cases (N, K), each in its own slot. None if the feeder cannot carry them."""
        cheapest, problem = self.cheapest, self.cheapest.problem
        grid_kw = cheapest.grid_kw[:, slots] - self.cheapest_cut_kw[:, slots] + cut_kw
        kvar = problem.fixed_kvar[:, slots] + self._kvar(cut_kw, slots)
        return cheapest.flow.network.solve(grid_kw + 1j * kvar, problem.forecast.shapes[:, slots])

    def excess(self, flow: PowerFlow, slots: Ints) -> dict[str, Floats]:
        """(B, K) by limit: past its margin; or where the cheapest schedule is too, past that schedule."""
        return {limit: excess - self._allowed[limit][:, slots] for limit, excess in flow.excess.items()}

    def holds(self, flow: PowerFlow, slots: Ints) -> Flags:
        """(K,)"""
        within = [by <= TOLERANCE[UNITS[limit]] / 2 for limit, by in self.excess(flow, slots).items()]
        return np.asarray(np.all(within, axis=(0, 1)))

    def keeps_battery_rules(self, cut_kw: Floats, slot: int) -> bool:
        """Under these cuts (N,): a battery that may not export would, if its home were curtailed less."""
        cheapest = self.cheapest
        if not cheapest.problem.site.each_battery.has_rules:
            return True
        grid_kw = cheapest.grid_kw.copy()
        grid_kw[:, slot] += cut_kw - self.cheapest_cut_kw[:, slot]
        past_kw = past_meter_rules_kw(cheapest.problem, cheapest.schedule["battery"], grid_kw)
        return bool((np.abs(past_kw) - np.abs(cheapest.past_rules_kw)).max() < TOLERANCE["kW"] / 2)

    def _kvar(self, cut_kw: Floats, slots: Ints) -> Floats:
        """As planned, except that active power has priority within `max_kva`."""
        planned, problem = self.cheapest.schedule, self.cheapest.problem
        solar_kw = problem.forecast.renewable_kw[:, slots] - self.own_kw[:, slots] - cut_kw
        spare_kvar = np.sqrt((problem.max_kva**2 - (planned.battery_kw[:, slots] - solar_kw) ** 2).clip(0))
        kvar: Floats = planned.reactive_kvar[:, slots].clip(-spare_kvar, spare_kvar)
        return kvar

    @cached_property
    def _margins(self) -> dict[str, Floats | float]:
        flow = self.cheapest.flow
        margins = flow.network.margins(self.cheapest.problem.forecast)
        return {limit: margins.get(QUANTITIES[limit], 0.0) for limit in flow.excess}

    @cached_property
    def _binding(self) -> Flags:
        """(T,)"""
        flow, near_kw = self.cheapest.flow, BINDING * self.cheapest.problem.usual_kw
        movable, binding = flow.network.section_of >= 0, np.zeros(len(flow.loss_kw), dtype=bool)
        for limit, excess in flow.excess.items():
            past_kw = (excess + self._margins[limit])[movable] * flow.network.kw_per[UNITS[limit]]
            binding |= (past_kw > -near_kw).any(axis=0)
        return binding

    @cached_property
    def _allowed(self) -> dict[str, Floats]:
        """(B, T) by limit. The slack in `holds` never makes a limit that is only touched a broken one."""
        allowed = {}
        for limit, excess in self.cheapest.flow.excess.items():
            margin, rounding = self._margins[limit], TOLERANCE[UNITS[limit]]
            past = excess + margin
            allowed[limit] = np.where(past > rounding, past, (past - rounding / 2).clip(0)) - margin
        return allowed
