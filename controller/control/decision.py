"""What the control step chooses, and the setpoints that carry it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import StrEnum

import numpy as np

from controller.control.headroom import Headroom
from controller.control.policy import Policy
from controller.control.tracking import MODES, Mode
from controller.planning.result import Plan
from gridmodel.arrays import Floats, Ints
from gridmodel.checked import Checked
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.schedule import Step
from simulator.check import Verdict
from simulator.gate import Clearance


class FallbackLevel(StrEnum):
    """Where a step came from: the fallback chain from its top, then the operator's two commands."""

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
class OperatorCommands:
    """What the operator has asked for."""

    paused: bool = False
    overrides: Mapping[str, Override] = field(default_factory=dict)


@dataclass(frozen=True)
class Decision:
    """A rule for the slot that holds `seen.time`, what it gives under those readings, and its inputs."""

    seen: Snapshot
    state: State
    forecast: Forecast | None  # as forecast when the rule was made; None only on RELEASE
    rung: FallbackLevel
    step: Step | None = None  # None only on RELEASE
    verdict: Verdict | None = None  # the plant model's verdict on `step`: always safe
    plan: Plan | None = None  # the last good plan; at a lower level it may begin in an earlier slot
    because: tuple[str, ...] = ()  # why each higher level was passed over
    rejected: int = 0  # steps that the plant model turned down on the way
    solve_seconds: float | None = None  # None where the planner was not asked
    plan_status: str | None = None  # this solve's `Plan.status`, or "failed"
    overridden: frozenset[str] = frozenset()  # the microgrids whose override is part of the step
    policy: Policy | None = None
    headroom: Headroom | None = None
    clearance: Clearance | None = None  # the gate's, for the command that leads to `step`
    modes: Ints | None = None  # (N,)
    prior: Forecast | None = None  # the present slot as forecast, before any voltage corrected it
    present: Forecast | None = None  # the readings and the span that `step` was checked for
    bad_sensors: Mapping[str, str] = field(default_factory=dict)  # voltages that are left out, and why

    @property
    def renewable_limit_kw(self) -> Floats:
        """(N,): infinite with no limit."""
        if self.clearance is None:
            return np.full(len(self.state.controllable), np.inf)
        return self.clearance.command.renewable_limit_kw

    def mode(self, n: int) -> Mode:
        commanded = self.modes is not None and self.state.controllable[n]
        return MODES[self.modes[n]] if self.modes is not None and commanded else Mode.OWN_MODE

    def setpoints(self, serial: str, issued_at: datetime, lease: timedelta) -> dict[str, Checked]:
        return self.clearance.setpoints(serial, issued_at, lease) if self.clearance else {}
