"""The control loop as a state machine, which the daemon and the backtest both drive.

It does no I/O and reads no clock. Each public method is an event.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum, auto
from itertools import count

from controller.control.backoff import Backoff
from controller.control.decision import Decision, OperatorCommands
from controller.control.fallback import FallbackChain
from controller.control.limit_monitor import LimitMonitor, protections_in
from controller.control.monitoring.observer import Observer
from controller.control.present import brought_forward, hours_left
from controller.control.records import Decided, Notice, Report
from controller.control.slots import SlotKeeper
from controller.control.timing import timing_for
from controller.planning.result import Plan
from gridmodel.checked import Checked
from gridmodel.limits.values import Limits
from gridmodel.mpc import Snapshot
from gridmodel.plausibility import Validation
from gridmodel.site import Site
from simulator.gate import BRIDGE


class LoopState(Enum):
    """What is being sent. A plan can be under way in any of these."""

    STARTING = auto()  # nothing: there is no rule yet
    RECORDING = auto()  # setpoints that have passed the gate wait for their record
    TRACKING = auto()  # the rule runs on each reading, and leases are renewed
    STANDBY = auto()  # nothing: this controller may not send
    NO_TELEMETRY = auto()  # nothing: no microgrid has a valid reading, so the rule is void


@dataclass(frozen=True)
class PlanRequest:
    """Run the control step, and answer with `planned`."""

    seen: Snapshot
    previous: Plan | None
    trigger: str
    rejected: int  # steps that the plant model turned down, if that was the cause


@dataclass(frozen=True)
class Dispatch:
    """Store the `record`, and answer with `recorded`. Then send the setpoints, if that still gives leave."""

    decision: Decision
    serial: str
    setpoints: Mapping[str, Checked]
    kept: frozenset[str]  # every other microgrid is to be released
    record: Decided | None


@dataclass(frozen=True)
class Release:
    """Hand these microgrids back to their own mode."""

    names: list[str]


class StateMachine:
    """Times are the site's, but `uptime` is in seconds on a clock that never steps back."""

    def __init__(
        self, fallback: FallbackChain, observer: Observer, slots: SlotKeeper, report: Report, run_id: str
    ) -> None:
        self.fallback, self.observer, self.slots, self._report = fallback, observer, slots, report
        self.commands = OperatorCommands()
        self.plan_is_asked_for = False
        self.timing = timing_for(self.site.control.lease_seconds, 0.0)
        self._limit_monitor, self._retries = LimitMonitor(self.site), Backoff()
        self._limits_changed, self._limit_plans = False, Backoff()
        self._renewed_under: Limits | None = None
        self._serials = (f"{run_id}-{number}" for number in count(1))
        self._planned_for: tuple[datetime | None, object] = (None, None)  # a slot and its available devices
        self.planned_at = 0.0  # the uptime when the last plan was begun
        self.reset("start")

    @property
    def site(self) -> Site:
        return self.slots.site

    def reset(self, trigger: str) -> None:
        """Drop the rule and any plan under way. The next plan is recorded with this trigger."""
        self.state, self._first_trigger = LoopState.STARTING, trigger
        self.planning: PlanRequest | None = None
        self.chosen: Decision | None = None  # by the last plan
        self.in_force: Decision | None = None  # `chosen` as last checked, under the operator's commands
        self._unrecorded: Decided | None = None

    def reload(self, fallback: FallbackChain, observer: Observer) -> None:
        """Go on with the site that `slots` now meters. Overrides last only if the devices are the same."""
        if observer is not self.observer:
            self.commands = OperatorCommands(paused=self.commands.paused)
        self.fallback, self.observer, self._limit_monitor = fallback, observer, LimitMonitor(self.site)

    def observe(
        self, now: datetime, validations: Mapping[str, Validation], has_peer: bool = False
    ) -> Snapshot:
        """Take in the readings, meter the slot up to `now`, and freeze the site as it is."""
        observer, in_force = self.observer, self.in_force
        if self.slots.is_new(now):
            observer.tracking_monitor.begin_slot()
            self._limit_plans.reset()
        meters = self.site.limits
        limits = observer.tracking_monitor.limits = meters.for_lease(now, self.timing.lead, self.timing.lease)
        for name, text in observer.observe(now, validations):
            self._report(Notice("warning", "not_following", f"{name}: {text}", name, fault=""))
        seen = observer.memory.revised(observer.snapshot(now))
        if meters.dims:
            limits = replace(limits, uncommanded_kw=observer.uncommanded_kw(seen))
        seen = metered = replace(seen, limits=limits) if meters.varies or meters.dims else seen
        if observer.shadow:  # its step moves nothing
            in_force = in_force and replace(in_force, step=None, verdict=None, clearance=None)
        elif has_peer:  # a standby cannot know who is being curtailed
            metered, in_force = replace(seen, curtailed=frozenset(seen.readings)), None
        self.slots.follow(metered, in_force, self.timing)
        return self.slots.with_demand(seen)

    def cycle(self, seen: Snapshot, uptime: float) -> Iterator[Release | PlanRequest | Dispatch]:
        """What to do now, in order. A driver whose plant waits for the plan stops at a `PlanRequest`."""
        if unheard := self.observer.book.end_all_but(seen.readings, seen.time):
            yield Release(unheard)
        if not seen.readings:
            self._lose_telemetry()
            return
        if trigger := self._reason_to_plan(seen, uptime):
            yield self._request(seen, trigger, uptime)
        renewing = self._renewal_is_due(seen, uptime)
        if not (renewing or self._has_new_readings(seen)):
            return
        tracked = self.track(seen, self.commands, renewing)
        if alarm := self._alarm(tracked):
            detail = f": {tracked.because[-1]}" if tracked.rejected else ""
            self._report(Notice("warning", "guard", f"planning early: {alarm}{detail}", fault=alarm))
            yield self._request(seen, "guard", uptime, tracked.rejected)
        if dispatch := self._put_in_force(tracked, "renewal", renewing):
            yield dispatch

    def suspend(self) -> None:
        """In place of a cycle, while this controller may not send."""
        if self.state in (LoopState.RECORDING, LoopState.TRACKING):
            self.state = LoopState.STANDBY

    def planned(self, decision: Decision, seen: Snapshot, may_send: bool = True) -> Dispatch | None:
        """The control step has answered. Its rule is checked again on `seen`, the readings of this moment."""
        request, self.planning = self.planning, None
        assert request
        self.chosen, rejected = decision, decision.rejected + request.rejected
        self._unrecorded = Decided(replace(decision, rejected=rejected), request.trigger)
        self._retries.pause_from(seen.time)
        if not seen.readings:
            self._lose_telemetry()
        elif not may_send:
            self.state = LoopState.STANDBY
        else:
            return self._put_in_force(self.track(seen, self.commands), request.trigger)
        return None

    def limits_changed(self) -> None:
        """A feed has changed a limit, be it only for a later slot."""
        self._limits_changed = True

    def commanded(self, seen: Snapshot) -> Dispatch | None:
        """The operator's `commands` have changed while a rule is in force."""
        return self._put_in_force(self.track(seen, self.commands), "operator")

    def recorded(self, dispatch: Dispatch) -> bool:
        """The wait for the record is over. False if a later decision has overtaken this one."""
        is_current = self.in_force is dispatch.decision
        if is_current and self.state is LoopState.RECORDING:
            self.state = LoopState.TRACKING
        return is_current

    def track(self, seen: Snapshot, commands: OperatorCommands, renewing: bool = True) -> Decision:
        """The chosen rule under these readings and commands, checked for a lease. It changes no state."""
        assert self.chosen
        hours = min(self.timing.lease.total_seconds() / 3600, hours_left(self.site, seen))
        book, policy = self.observer.book, self.chosen.policy
        held = book.held(seen.time, renewing)
        tracked = self.fallback.renew(self.chosen, seen, commands, hours, held)
        if not (policy and tracked.step and tracked.policy is policy):
            return tracked
        if (step := book.steadied(policy.step, tracked.step, seen.time, renewing)) is None:
            return tracked
        # The rule runs again from what the devices hold, so that limits move them and the gate checks them.
        chosen = replace(self.chosen, policy=replace(policy, step=step))
        steadied = self.fallback.renew(chosen, seen, commands, hours, held)
        return steadied if (steadied.rung, steadied.rejected) == (tracked.rung, tracked.rejected) else tracked

    def needs_plan(self, seen: Snapshot) -> bool:
        """Whether the plan is outdated and no other is under way. It changes no state."""
        is_outdated = self.plan_is_asked_for or self._planned_for != self._plan_key(seen)
        return is_outdated and bool(seen.readings) and not self.planning

    def _lose_telemetry(self) -> None:
        self.state, self.in_force, self._planned_for = LoopState.NO_TELEMETRY, None, (self.slots.start, None)

    def _plan_key(self, seen: Snapshot) -> tuple[datetime | None, object]:
        return self.slots.start, self.observer.available(seen)

    def _reason_to_plan(self, seen: Snapshot, uptime: float) -> str | None:
        if self.planning:
            return None
        if self.chosen is None:
            return self._first_trigger
        if self._planned_for[0] != self.slots.start:
            return "slot"
        if self.plan_is_asked_for:
            return "asked"
        if self._planned_for != self._plan_key(seen):
            return "guard" if uptime - self.planned_at >= self.timing.debounce_seconds else None
        if (
            self._limits_changed or _differ(seen.limits, self.chosen.seen.limits)
        ) and self._limit_plans.allows(seen.time):
            self._limit_plans.tried()
            self._limit_plans.pause_from(seen.time)
            return "guard"
        if self.chosen.because:  # it is a fallback, or rests on an old forecast
            return "retry" if self._retries.allows(seen.time) else None
        self._retries.reset()
        return None

    def _request(self, seen: Snapshot, trigger: str, uptime: float, rejected: int = 0) -> PlanRequest:
        self._planned_for, self.planned_at, self.plan_is_asked_for = self._plan_key(seen), uptime, False
        self._limits_changed = False
        if trigger == "retry":
            self._retries.tried()
        self.planning = PlanRequest(seen, self.chosen.plan if self.chosen else None, trigger, rejected)
        return self.planning

    def _renewal_is_due(self, seen: Snapshot, uptime: float) -> bool:
        if self.state not in (LoopState.RECORDING, LoopState.TRACKING):
            return self.state is LoopState.STANDBY and not self.planning
        book, now = self.observer.book, seen.time
        if now < book.renewed_at or any(each.until <= now for each in self.commands.overrides.values()):
            return True
        limits, before = seen.limits, self._renewed_under
        if _differ(limits, before) or (limits and before and limits.falls_at != before.falls_at):
            return True
        if self.planning:  # the new plan is awaited for as long as the leases allow
            margin = min(self.timing.lease / 3, BRIDGE / 2)
            return uptime - self.planned_at > margin.total_seconds() and book.expires_at - now < margin
        return now - book.renewed_at >= self.timing.renewal

    def _has_new_readings(self, seen: Snapshot) -> bool:
        if self.state is not LoopState.TRACKING or self.in_force is None:
            return False
        last = self.in_force.seen
        return (seen.time, seen.blocked_links, seen.readings) != (
            last.time,
            last.blocked_links,
            last.readings,
        )

    def _alarm(self, tracked: Decision) -> str | None:
        """A new plan cannot help where the rule is not what moves the batteries."""
        assert self.chosen
        if self.planning or self.observer.shadow or self.commands.paused or self.commands.overrides:
            return None
        return self._limit_monitor.due(self.chosen, tracked)

    def _put_in_force(self, decision: Decision, trigger: str, renewing: bool = True) -> Dispatch | None:
        """Between renewals, only a device whose setpoint has changed is sent one."""
        record, now, book = self._record(decision, trigger, renewing), decision.seen.time, self.observer.book
        if self.commands.overrides:
            self._end_overrides(decision)
        self.observer.checked(protections_in(self.site, decision))
        serial = next(self._serials)
        setpoints = decision.setpoints(serial, now, self.timing.lease)
        self.in_force, kept = decision, frozenset(setpoints)
        if renewing or record:
            self._renewed_under = decision.seen.limits
            book.renewing([checked.setpoint for checked in setpoints.values()], now, self.timing.lease)
        else:
            running = book.in_force(now)
            setpoints = {n: c for n, c in setpoints.items() if n in running and book.differs(n, c.setpoint)}
            if not setpoints and running.keys() <= kept:
                return None
        self.state = LoopState.RECORDING
        return Dispatch(decision, serial, setpoints, kept, record)

    def _record(self, decision: Decision, trigger: str, renewing: bool) -> Decided | None:
        """What is recorded: a new plan, a command, a change of fallback level, or a rejected renewal."""
        new, self._unrecorded = self._unrecorded, None
        rejected = decision.rejected + (new.decision.rejected if new else 0)
        if new and new.decision.rung == decision.rung:
            return Decided(replace(new.decision, rejected=rejected), new.trigger)
        same_level = self.in_force is not None and self.in_force.rung == decision.rung
        if not new and trigger == "renewal" and same_level and not (rejected and renewing):
            return None
        if decision.forecast and decision.present:
            forecast = brought_forward(self.site, decision.forecast, decision.seen, decision.present.hours[0])
            decision = replace(decision, forecast=forecast)
        if new is None:
            return Decided(decision, trigger)
        seconds, status = new.decision.solve_seconds, new.decision.plan_status
        decision = replace(decision, solve_seconds=seconds, plan_status=status, rejected=rejected)
        return Decided(decision, new.trigger)

    def _end_overrides(self, decision: Decision) -> None:
        for name, override in self.commands.overrides.items():
            if override.until <= decision.seen.time:
                self._report(Notice("info", "override", f"the override of {name} has run its time", name))
            elif name not in decision.overridden:
                text = f"the override of {name} ends early: {'; '.join(decision.because)}"
                self._report(Notice("warning", "override", text, name))
        kept = {name: each for name, each in self.commands.overrides.items() if name in decision.overridden}
        self.commands = OperatorCommands(self.commands.paused, kept)


def _differ(limits: Limits | None, others: Limits | None) -> bool:
    return bool(limits and others and limits.kw.tolist() != others.kw.tolist())
