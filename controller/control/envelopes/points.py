"""The operating points that ranges are built around: a slot of a plan, or the step in force."""

from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from controller.control.decision import Decision, FallbackLevel
from controller.control.headroom import Headroom, sizes_kw
from controller.control.present import slot_in
from controller.planning.result import Plan
from gridmodel.arrays import Flags, Floats, Phasors
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site
from simulator.fuses import Fuses


@dataclass(frozen=True)
class OperatingPoint:
    """The meters in one slot. Arrays are (N,), or (2, N) for a range. An island draws nothing."""

    start: datetime
    end: datetime
    forecast: Forecast  # of this slot alone
    grid_kw: Floats
    reactive_kvar: Floats  # the inverters'
    load_kvar: Floats  # by each load's power factor
    size_kw: Floats  # room is shared in proportion to this
    limits_kw: Floats  # the meter's own
    band_kw: Floats  # what the fast loop may do with a battery in the present slot; else `grid_kw`
    silent: Flags
    islands: Flags

    @property
    def grid_kva(self) -> Phasors:
        return self.grid_kw + 1j * (self.reactive_kvar + self.load_kvar)


def planned_points(site: Site, state: State, plan: Plan, slots: slice = slice(None)) -> list[OperatingPoint]:
    forecast, grid_kw, kvar = plan.forecast, plan.grid_kw, plan.reactive_kvar
    size_kw, limits = sizes_kw(state, forecast), state.limits_ahead(site, forecast)
    limits_kw = np.array(limits.grid_range_kw(forecast.load_kw - forecast.renewable_kw))
    return [
        _point(
            site, state, forecast.part(slice(t, t + 1)), grid_kw[:, t], kvar[:, t], size_kw, limits_kw[..., t]
        )
        for t in range(len(forecast.hours))[slots]
    ]


def present_point(site: Site, decision: Decision) -> OperatingPoint:
    """The step in force, under the readings that it was checked on."""
    assert decision.verdict and decision.step and decision.headroom and decision.present and decision.forecast
    state, present, grid_kw = decision.state, decision.present, decision.verdict.grid_kw
    net_kw = (present.load_kw - present.renewable_kw)[:, 0]
    limits_kw = np.array(state.limits_now(site).grid_range_kw(net_kw))
    if fuses := Fuses(site).as_read(decision.seen, state):
        scheduled_kw = {group.kind: decision.step[group.kind] for group in site.assets.scheduled}
        fused_kw = fuses.meter_range_kw(scheduled_kw, grid_kw - decision.step.battery_kw, net_kw)
        limits_kw = fused_kw.clip(*limits_kw)
    kvar = decision.step.reactive_kvar + (0.0 if state.own_kvar is None else state.own_kvar)
    point = _point(site, state, present, grid_kw, kvar, sizes_kw(state, decision.forecast), limits_kw)
    return with_bands(point, state, decision.headroom)


def with_bands(point: OperatingPoint, state: State, headroom: Headroom) -> OperatingPoint:
    """A battery at our command may be moved, or move itself, as far as the fast loop's share of the room."""
    return replace(point, band_kw=np.where(state.movable, headroom.caps_kw(point.grid_kw), point.band_kw))


def later_points(site: Site, decision: Decision, count: int) -> list[OperatingPoint]:
    """Up to `count` slots after the present one. There are none unless a plan is being followed."""
    plan = followed_plan(decision)
    if plan is None or (slot := slot_in(site, plan.forecast, decision.seen)) is None:
        return []
    return planned_points(site, decision.state, plan, slice(slot + 1, slot + 1 + count))


def followed_plan(decision: Decision) -> Plan | None:
    return decision.plan if decision.rung in (FallbackLevel.PLAN, FallbackLevel.LAST_PLAN) else None


def _point(
    site: Site,
    state: State,
    slot: Forecast,
    grid_kw: Floats,
    kvar: Floats,
    size_kw: Floats,
    limits_kw: Floats,
) -> OperatingPoint:
    on_grid, start = ~state.islands, slot.slots[0].to_pydatetime()
    return OperatingPoint(
        start=start,
        end=site.time_grid.end(start),
        forecast=slot,
        grid_kw=grid_kw * on_grid,
        reactive_kvar=kvar * on_grid,
        load_kvar=slot.load_kw[:, 0] * [m.kvar_per_kw for m in site.microgrids] * on_grid,
        size_kw=size_kw * (on_grid & state.controllable),
        limits_kw=limits_kw,
        band_kw=np.array([grid_kw * on_grid] * 2),
        silent=~state.controllable & on_grid,
        islands=state.islands,
    )
