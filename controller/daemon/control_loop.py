"""One turn of the running loop: look at the site, plan if that is due, and track the plan in force."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from time import monotonic

from controller.control.backoff import Backoff
from controller.control.decision import Decision, OperatorCommands
from controller.control.lease_book import RENEWALS_PER_LEASE, lease_length
from controller.control.limit_monitor import protections_in
from controller.control.present import brought_forward, hours_left
from controller.control.records import Decided, Dispatched
from controller.daemon.components import Components, Dependencies
from controller.daemon.dispatcher import Dispatcher
from controller.daemon.event_log import EventLog
from controller.daemon.slots import SlotKeeper
from gridmodel.checked import Checked
from gridmodel.mpc import Snapshot
from simulator.gate import BRIDGE

CHANGE_SECONDS = 0.5  # between plans for a microgrid that comes and goes

log = logging.getLogger("controller.daemon")


class ControlLoop:
    """Nothing here blocks: the step runs on a thread, and answers are awaited in tasks."""

    def __init__(
        self,
        components: Components,
        leases: Dispatcher,
        event_log: EventLog,
        dependencies: Dependencies,
        wake: Callable[[], object],
    ) -> None:
        self.components, self.leases, self.slots = components, leases, SlotKeeper(components, event_log)
        self.commands = OperatorCommands()
        self.in_force: Decision | None = None  # `_chosen`, as last checked and with the orders laid over it
        self.plan_is_asked_for = False
        self.deciding_since: float | None = None
        self._event_log, self._dependencies, self._wake = event_log, dependencies, wake
        self._chosen: Decision | None = None
        self._chosen_for: tuple[datetime | None, object] = (None, None)  # a slot and a cast
        self._chosen_at = -CHANGE_SECONDS
        self._first_trigger = "start"
        self._sent_at: datetime | None = None
        self._expires_at = dependencies.clock.now()
        self._untold: Decided | None = None
        self._retries = Backoff()
        self._unsent: Decision | None = None  # it waits for its record
        self._serials = map(f"{secrets.token_hex(4)}-{{}}".format, count(1))
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def may_send(self) -> bool:
        return self._dependencies.election is None or self._dependencies.election.held

    def look(self) -> Snapshot:
        """Freeze the site as it is now, and bring the slots up to it."""
        clock = self._dependencies.clock
        now = clock.now()
        if self.slots.is_new(now):
            self.leases.observer.tracking_monitor.begin_slot()
        self.leases.listen(now)
        seen = self.leases.observer.snapshot(now)
        self.slots.follow(*self._as_metered(seen), clock.step_seconds)
        return self.slots.laid_over(seen)

    def turn(self) -> None:
        seen = self.look()
        if not self.may_send:
            self._sent_at = None  # so that the leases are renewed as soon as they can be
            return
        if unheard := self.leases.end_all_but(seen.readings, seen.time):
            self._spawn(self.leases.release(unheard))
        if not seen.readings:
            self.in_force, self._chosen_for = None, (self.slots.start, None)
            return
        if self.deciding_since is None and (trigger := self._reason_to_plan(seen)):
            self._plan(seen, trigger)
        if self._chosen and ((renewing := self._renewal_is_due(seen)) or self._is_tracking(seen)):
            self._track(seen, renewing)

    def held(self, seen: Snapshot, commands: OperatorCommands, renewing: bool = True) -> Decision:
        """The chosen rule under present readings and these orders, checked for the length of a lease."""
        assert self._chosen
        hours = min(self._lease().total_seconds() / 3600, hours_left(self.components.site, seen))
        leases = self.leases.observer.book.held(seen.time, renewing)
        return self.components.fallback.renew(self._chosen, seen, commands, hours, leases)

    def send(self, decision: Decision, trigger: str, renewing: bool = True) -> None:
        """Put a checked decision in force. Between renewals, only a device that has news is sent any."""
        news, now = self._news(decision, trigger, renewing), self._dependencies.clock.now()
        self._end_overrides(decision)
        self.leases.note_protections(protections_in(self.components.site, decision))
        serial = next(self._serials)
        leases = decision.setpoints(serial, now, self._lease())
        self.in_force, kept = decision, frozenset(leases)
        if renewing or news:
            self._sent_at = now
            self._expires_at = min(
                (c.setpoint.valid_until for c in leases.values()), default=now + self._lease()
            )
        else:
            book = self.leases.observer.book
            running = book.in_force(now)
            leases = {
                name: c for name, c in leases.items() if name in running and book.differs(name, c.setpoint)
            }
            if not leases and running.keys() <= kept:
                return
        self._unsent = decision
        self._spawn(self._dispatch(decision, serial, leases, kept, news))

    async def stop(self, next_trigger: str = "start") -> None:
        """Drop what is under way and what was chosen. Nothing is sent after this, until the next turn."""
        self._chosen = self._untold = self.in_force = self._unsent = self._sent_at = self.deciding_since = (
            None
        )
        self._first_trigger = next_trigger
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def reload(self, components: Components, leases: Dispatcher | None) -> None:
        """Go on with the parts of a reloaded site. Overrides last only if the devices are the same."""
        in_force = self.in_force
        await self.stop("reload")
        self.slots.reload(components, in_force)
        self.components = components
        if leases:
            self.leases, self.commands = leases, OperatorCommands(paused=self.commands.paused)

    def _as_metered(self, seen: Snapshot) -> tuple[Snapshot, Decision | None]:
        """A shadow's step moves nothing, and a standby cannot know who is being curtailed."""
        if self._dependencies.election is None:
            return seen, self.in_force and replace(self.in_force, step=None, verdict=None, clearance=None)
        if self._dependencies.election.has_peer:
            return replace(seen, curtailed=frozenset(seen.readings)), None
        return seen, self.in_force

    def _lease(self) -> timedelta:
        return lease_length(self.components.site, self._dependencies.clock.step_seconds)

    def _cast(self, seen: Snapshot) -> object:
        """Who takes part. A plan holds only for its own cast."""
        return self.leases.observer.available(seen)

    def _reason_to_plan(self, seen: Snapshot) -> str | None:
        slot, cast = self._chosen_for
        if self._chosen is None:
            return self._first_trigger
        if slot != self.slots.start:
            return "slot"
        if self.plan_is_asked_for:
            return "asked"
        if cast != self._cast(seen):
            if monotonic() - self._chosen_at >= CHANGE_SECONDS or self._dependencies.clock.step_seconds:
                return "guard"
            self._wake()
            return None
        if self._chosen.because:
            return "retry" if self._retries.allows(seen.time) else None
        self._retries.calm()
        return None

    def _renewal_is_due(self, seen: Snapshot) -> bool:
        deciding = self.deciding_since is not None
        if self._sent_at is None or self.in_force is None:
            return not deciding and self._chosen_for[1] is not None  # after a silence, a new plan is due
        if self._dependencies.clock.step_seconds and (deciding or seen.time != self._sent_at):
            return not deciding  # a simulated plant takes any setpoint as leave to move on
        if any(override.until <= seen.time for override in self.commands.overrides.values()):
            return True
        if seen.time < self._sent_at:
            return True
        if self.deciding_since is not None:  # the new plan is awaited for as long as the leases allow
            margin = min(self._lease() / 3, BRIDGE / 2)
            is_slow = monotonic() - self.deciding_since > margin.total_seconds()
            return is_slow and self._expires_at - seen.time < margin
        return seen.time - self._sent_at >= self._lease() / RENEWALS_PER_LEASE

    def _is_tracking(self, seen: Snapshot) -> bool:
        """Between renewals, also while the next plan is being made. A stepping clock renews at each step."""
        if self.in_force is None or self._sent_at is None or self._unsent:
            return False
        return (
            not self._dependencies.clock.step_seconds
            or self.in_force.seen.blocked_links != seen.blocked_links
        )

    def _track(self, seen: Snapshot, renewing: bool) -> None:
        assert self._chosen
        tracked = self.held(seen, self.commands, renewing)
        watching = (
            self._dependencies.election
            and self.deciding_since is None
            and self.commands == OperatorCommands()
        )
        if watching and (alarm := self.components.limit_monitor.due(self._chosen, tracked)):
            detail = f": {tracked.because[-1]}" if tracked.rejected else ""
            self._event_log.note("warning", "guard", f"planning early: {alarm}{detail}", fault=alarm)
            self._plan(seen, "guard", tracked.rejected)
            if (
                self._dependencies.clock.step_seconds
            ):  # a simulated plant would move on before the plan is made
                return
        self.send(tracked, "renewal", renewing)

    def _news(self, decision: Decision, trigger: str, renewing: bool) -> Decided | None:
        """What to record: a new plan, an order, a change of rung, or a renewal that was rejected."""
        news, self._untold = self._untold, None
        if news and news.decision.rung == decision.rung:
            return Decided(
                replace(news.decision, rejected=news.decision.rejected + decision.rejected), news.trigger
            )
        same_rung = self.in_force is not None and self.in_force.rung == decision.rung
        if not news and trigger == "renewal" and same_rung and not (decision.rejected and renewing):
            return None
        if decision.forecast and decision.present:
            forecast = brought_forward(
                self.components.site, decision.forecast, decision.seen, decision.present.hours[0]
            )
            decision = replace(decision, forecast=forecast)
        if news is None:
            return Decided(decision, trigger)
        solve = news.decision
        told = replace(decision, solve_seconds=solve.solve_seconds, plan_status=solve.plan_status)
        return Decided(replace(told, rejected=solve.rejected + decision.rejected), news.trigger)

    def _plan(self, seen: Snapshot, trigger: str, rejected: int = 0) -> None:
        self.deciding_since = self._chosen_at = monotonic()
        self._chosen_for = self.slots.start, self._cast(seen)
        self.plan_is_asked_for = False
        if trigger == "retry":
            self._retries.tried()
        self._spawn(self._decide(seen, trigger, rejected))

    async def _decide(self, seen: Snapshot, trigger: str, rejected: int) -> None:
        components, previous = self.components, self._chosen.plan if self._chosen else None
        try:
            try:
                decision = await asyncio.wrap_future(components.decide(seen, previous))
            except Exception as error:
                log.exception("the control step failed")
                decision = components.fallback.without_forecast(
                    seen, previous, f"the control step failed: {error!r}"
                )
        finally:
            self.deciding_since = None
        if (problem := components.forecaster.problem) and decision.plan_status:
            self._event_log.note("warning", "forecast", f"using the last good forecast: {problem}", fault="")
            decision = replace(
                decision, because=(f"the forecast is an old one: {problem}", *decision.because)
            )
        decision = replace(decision, rejected=decision.rejected + rejected)
        self._chosen, self._untold, present = decision, Decided(decision, trigger), self.look()
        self._retries.rest_from(present.time)
        outdated = self._chosen_for != (self.slots.start, self._cast(present))
        if outdated or self.plan_is_asked_for:
            self._wake()
        if self.may_send and present.readings:
            self.send(self.held(present, self.commands), trigger)

    async def _dispatch(
        self,
        decision: Decision,
        serial: str,
        leases: dict[str, Checked],
        kept: frozenset[str],
        news: Decided | None,
    ) -> None:
        """Send `leases`, and release every device that is not among the `kept`."""
        setpoints = {name: checked.setpoint for name, checked in leases.items()}
        try:
            if news:
                await self._event_log.decision(news, serial, setpoints)
        finally:
            if self._unsent is decision:
                self._unsent = None
        if self.in_force is not decision or not self.may_send:  # overtaken while it was being recorded
            return
        if dropped := self.leases.end_all_but(kept, decision.seen.time):
            self._spawn(self.leases.release(dropped))
        acks = await self.leases.send(leases)
        if news:
            self._dependencies.recorder.submit(lambda store: store.add_acks(serial, acks))
        self._event_log.tell(Dispatched(setpoints, acks))

    def _end_overrides(self, decision: Decision) -> None:
        for name, override in self.commands.overrides.items():
            if override.until <= decision.seen.time:
                self._event_log.note("info", "override", f"the override of {name} has run its time", name)
            elif name not in decision.overridden:
                text = f"the override of {name} ends early: {'; '.join(decision.because)}"
                self._event_log.note("warning", "override", text, name)
        kept = {
            name: override
            for name, override in self.commands.overrides.items()
            if name in decision.overridden
        }
        self.commands = replace(self.commands, overrides=kept)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                log.error("a part of the control loop failed", exc_info=error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finish)
