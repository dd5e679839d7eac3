"""What the control step chooses, and the setpoints that carry it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

import numpy as np

from controller.planning.result import Plan
from gridmodel.arrays import Floats
from gridmodel.conditions import Outlook, Snapshot, State, Step
from gridmodel.messages import Setpoint
from gridmodel.site import Site
from simulator.check import Verdict

NEGLIGIBLE_KW = 1e-3
BRIDGE = timedelta(seconds=5)  # a lease outlasts its slot by this much, so that the next arrives in time


class Rung(StrEnum):
    """Where a step came from: the fallback ladder from its top, then the operator's two orders."""

    PLAN = "plan"
    LAST_PLAN = "last_plan"
    RULE = "rule"
    RELEASE = "release"  # nothing is safe to send, so the leases run out
    PAUSE = "pause"
    OVERRIDE = "override"


@dataclass(frozen=True)
class Override:
    """One battery held at a power until a time."""

    battery_kw: float
    until: datetime


@dataclass(frozen=True)
class Orders:
    """What the operator has asked for."""

    paused: bool = False
    overrides: Mapping[str, Override] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """A step for the rest of the slot that holds `seen.time`, with all that it was chosen from."""

    seen: Snapshot
    state: State
    outlook: Outlook | None  # None only on RELEASE
    rung: Rung
    step: Step | None = None  # None only on RELEASE
    verdict: Verdict | None = None  # the plant model's word on `step`: always safe
    plan: Plan | None = None  # the last good plan; on a lower rung it may begin in an earlier slot
    because: tuple[str, ...] = ()  # why each higher rung was passed over
    rejected: int = 0  # steps that the plant model turned down on the way
    solve_seconds: float | None = None  # None where the planner was not asked
    plan_status: str | None = None  # this solve's `Plan.status`, or "failed"
    kept_limit_kw: Floats | None = None  # (N,) limits that stand though the step curtails nothing
    overridden: frozenset[str] = frozenset()  # the microgrids whose override is part of the step

    @property
    def renewable_limit_kw(self) -> Floats:
        """(N,): the output at which each microgrid is held; infinite with no limit."""
        if self.step is None or self.outlook is None:
            return np.full(len(self.state.stored_kwh), np.inf)
        limits_kw = limit_kw(self.outlook.renewable_kw[:, 0], self.step.curtail_kw)
        return limits_kw if self.kept_limit_kw is None else np.minimum(limits_kw, self.kept_limit_kw)


def limit_kw(available_kw: Floats, curtail_kw: Floats) -> Floats:
    return np.where(curtail_kw > NEGLIGIBLE_KW, np.maximum(available_kw - curtail_kw, 0.0), np.inf)


def setpoints(
    site: Site, decision: Decision, serial: str, issued_at: datetime, lease: timedelta
) -> dict[str, Setpoint]:
    """A lease for each microgrid that was heard from. Each id is `serial`, a dash and the row."""
    step, verdict = decision.step, decision.verdict
    if step is None or verdict is None:
        return {}
    links: list[dict[str, float]] = [{} for _ in site.microgrids]
    for link, ends, sent_kw in zip(site.links, site.link_ends.T, step.sent_kw, strict=True):
        for end in ends:
            links[end][link.name] = _tidy(sent_kw)
    limits_kw = decision.renewable_limit_kw
    shortest = site.grid.end(issued_at) + BRIDGE - issued_at
    in_band = np.minimum(_hours_in_band(site, decision.state, step, verdict.stored_kwh), 48.0)
    elapsed = issued_at - decision.seen.time
    return {
        microgrid.name: Setpoint(
            id=f"{serial}-{n}",
            issued_at=issued_at,
            valid_until=issued_at + min(lease, max(shortest, timedelta(hours=in_band[n]) - elapsed)),
            battery_kw=_tidy(step.battery_kw[n]),
            grid_kw=_tidy(verdict.grid_kw[n]),
            renewable_limit_kw=_tidy(limits_kw[n]) if np.isfinite(limits_kw[n]) else None,
            links=links[n],
        )
        for n, microgrid in enumerate(site.microgrids)
        if microgrid.name in decision.seen.readings
    }


def room_kwh(site: Site, state: State, aim_kwh: Floats | float = np.inf) -> tuple[Floats, Floats]:
    """The AC energy that each battery can give and take before it leaves its band, (N,) each.

    The backup reserve is part of the band, except as far as a checked step aims below it.
    """
    batteries = site.batteries
    reserve_kwh = np.minimum(batteries.reserve_soc * batteries.capacity_kwh, aim_kwh)
    floor_kwh = np.maximum(batteries.min_soc * batteries.capacity_kwh, reserve_kwh)
    ceiling_kwh = batteries.max_soc * batteries.capacity_kwh
    return (
        np.maximum(state.stored_kwh - floor_kwh, 0.0) * batteries.discharge_efficiency,
        np.maximum(ceiling_kwh - state.stored_kwh, 0.0) / batteries.charge_efficiency,
    )


def _hours_in_band(site: Site, state: State, step: Step, aim_kwh: Floats) -> Floats:
    """A lease that crosses the slot's end stops at the band, in case no renewal ever comes."""
    give_kwh, take_kwh = room_kwh(site, state, aim_kwh)
    power_kw = np.abs(step.battery_kw)
    hours = np.where(step.battery_kw > 0, take_kwh, give_kwh) / np.maximum(power_kw, NEGLIGIBLE_KW)
    return np.where(power_kw > NEGLIGIBLE_KW, hours, np.inf)


def _tidy(power_kw: float) -> float:
    """Cut to the milliwatt toward zero, so that rounding never passes a rating."""
    return int(round(float(power_kw) * 1e6, 3)) / 1e6
