"""One turn of the running loop: look at the site, then plan, renew the leases, or leave them be."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import count
from time import monotonic

from controller.loop.decision import BRIDGE, Decision, Orders, setpoints
from controller.loop.journal import Journal
from controller.loop.leases import Leases
from controller.loop.outlooks import hours_left
from controller.loop.pace import Backoff
from controller.loop.parts import Parts, Wiring
from controller.loop.records import Decided, Dispatched
from controller.loop.slots import SlotKeeper
from gridmodel.conditions import Snapshot, State
from gridmodel.messages import Setpoint

RENEWALS_PER_LEASE = 3
FRESH = timedelta(seconds=2)  # a decision that took longer is checked again before it is sent
CHANGE_SECONDS = 0.5  # between plans for a microgrid that comes and goes

log = logging.getLogger("controller.loop")


class Conductor:
    """Nothing here blocks: the step runs on a thread, and answers are awaited in tasks."""

    def __init__(
        self, parts: Parts, leases: Leases, journal: Journal, wiring: Wiring, wake: Callable[[], object]
    ) -> None:
        self.parts, self.leases, self.slots = parts, leases, SlotKeeper(parts, journal)
        self.orders = Orders()
        self.in_force: Decision | None = None  # `_chosen`, as last checked and with the orders laid over it
        self.plan_is_asked_for = False
        self.deciding_since: float | None = None
        self._journal, self._wiring, self._wake = journal, wiring, wake
        self._chosen: Decision | None = None
        self._chosen_for: tuple[datetime | None, object] = (None, None)  # a slot and a cast
        self._chosen_at = -CHANGE_SECONDS
        self._first_trigger = "start"
        self._sent_at: datetime | None = None
        self._expires_at = wiring.clock.now()
        self._untold: Decided | None = None
        self._alarms, self._retries = Backoff(), Backoff()
        self._serials = map(f"{secrets.token_hex(4)}-{{}}".format, count(1))
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def may_send(self) -> bool:
        return self._wiring.seat is None or self._wiring.seat.held

    def look(self) -> Snapshot:
        """Freeze the site as it is now, and bring the slots up to it."""
        clock = self._wiring.clock
        now = clock.now()
        if self.slots.is_new(now):
            self.leases.trust.begin_slot()
        self.leases.listen(now)
        seen = self.leases.snapshot(now)
        self.slots.follow(*self._as_metered(seen), clock.step_seconds)
        return replace(seen, peak_kw=self.slots.peak_kw)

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
        if self._chosen and self._renewal_is_due(seen):
            held = self.held(seen, self.orders)
            if held.rejected and self.deciding_since is None and self._alarms.allows(seen.time):
                self._journal.note("warning", "guard", f"planning early: {held.because[-1]}", fault="renewal")
                self._plan(seen, "guard", held.rejected)
            else:
                self.send(held, "renewal")

    def held(self, seen: Snapshot, orders: Orders) -> Decision:
        """The chosen step under present readings and these orders, checked for the length of a lease."""
        assert self._chosen
        hours = min(self._lease().total_seconds() / 3600, hours_left(self.parts.site, seen))
        return self.parts.ladder.renew(self._chosen, seen, orders, hours)

    def send(self, decision: Decision, trigger: str) -> None:
        """Put a checked decision in force. A renewal is recorded only if it is rejected or changes rung."""
        news, self._untold = self._untold, None
        rung_before = self.in_force and self.in_force.rung
        if news and (solve := news.decision) is not decision:  # it was checked again before it was sent
            told = solve if solve.rung == decision.rung else decision
            told = replace(told, solve_seconds=solve.solve_seconds, plan_status=solve.plan_status)
            news = Decided(replace(told, rejected=solve.rejected + decision.rejected), news.trigger)
        elif not news and (trigger != "renewal" or decision.rejected or decision.rung != rung_before):
            news = Decided(decision, trigger)
        self._end_overrides(decision)
        serial, now = next(self._serials), self._wiring.clock.now()
        leases = setpoints(self.parts.site, decision, serial, now, self._lease())
        self.in_force, self._sent_at = decision, now
        self._expires_at = min((lease.valid_until for lease in leases.values()), default=now + self._lease())
        self._spawn(self._dispatch(decision, serial, leases, news))

    async def stop(self, next_trigger: str = "start") -> None:
        """Drop what is under way and what was chosen. Nothing is sent after this, until the next turn."""
        self._chosen = self._untold = self.in_force = self._sent_at = self.deciding_since = None
        self._first_trigger = next_trigger
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def refit(self, parts: Parts, leases: Leases | None) -> None:
        """Go on with the parts of a reloaded site. Overrides last only if the devices are the same."""
        in_force = self.in_force
        await self.stop("reload")
        self.slots.refit(parts, in_force)
        self.parts = parts
        if leases:
            self.leases, self.orders = leases, Orders(paused=self.orders.paused)

    def _as_metered(self, seen: Snapshot) -> tuple[Snapshot, Decision | None]:
        """A shadow's step moves nothing, and a standby cannot know who is being curtailed."""
        if self._wiring.seat is None:
            return seen, self.in_force and replace(self.in_force, step=None, verdict=None)
        if self._wiring.seat.has_rival:
            return replace(seen, curtailed=frozenset(seen.readings)), None
        return seen, self.in_force

    def _lease(self) -> timedelta:
        seconds = max(
            self.parts.site.control.lease_seconds, RENEWALS_PER_LEASE * self._wiring.clock.step_seconds
        )
        return timedelta(seconds=seconds)

    def _cast(self, seen: Snapshot) -> object:
        """Who takes part. A plan holds only for its own cast."""
        known = {name: reading.soc is not None for name, reading in seen.readings.items()}
        return known, seen.blocked_links, self.leases.trust.capped

    def _reason_to_plan(self, seen: Snapshot) -> str | None:
        slot, cast = self._chosen_for
        if self._chosen is None:
            return self._first_trigger
        if slot != self.slots.start:
            return "slot"
        if self.plan_is_asked_for:
            return "asked"
        if cast != self._cast(seen):
            if monotonic() - self._chosen_at >= CHANGE_SECONDS or self._wiring.clock.step_seconds:
                return "guard"
            self._wake()
            return None
        obeying = self.in_force if self.orders != Orders() else None
        alarm = self._wiring.seat and self.parts.guard.alarm(obeying or self._chosen, seen)
        if not alarm:
            self._alarms.calm()
        elif self._alarms.allows(seen.time):
            self._journal.note("warning", "guard", f"planning early: {alarm}", fault=alarm)
            return "guard"
        if self._chosen.because:
            return "retry" if self._retries.allows(seen.time) else None
        self._retries.calm()
        return None

    def _renewal_is_due(self, seen: Snapshot) -> bool:
        deciding = self.deciding_since is not None
        if self._sent_at is None or self.in_force is None:
            return not deciding and self._chosen_for[1] is not None  # after a silence, a new plan is due
        if self._wiring.clock.step_seconds and (deciding or seen.time != self._sent_at):
            return not deciding  # a simulated plant takes any setpoint as leave to move on
        if any(override.until <= seen.time for override in self.orders.overrides.values()):
            return True
        if self.in_force.step and self.in_force.step.sent_kw.any():  # a link stops before any plan is ready
            stopped = State.measured(self.parts.site, seen).max_link_kw == 0
            if self.in_force.step.sent_kw[stopped].any():
                return True
        if seen.time < self._sent_at:
            return True
        if self.deciding_since is not None:  # the new plan is awaited for as long as the leases allow
            margin = min(self._lease() / 3, BRIDGE / 2)
            is_slow = monotonic() - self.deciding_since > margin.total_seconds()
            return is_slow and self._expires_at - seen.time < margin
        return seen.time - self._sent_at >= self._lease() / RENEWALS_PER_LEASE

    def _plan(self, seen: Snapshot, trigger: str, rejected: int = 0) -> None:
        self.deciding_since = self._chosen_at = monotonic()
        self._chosen_for = self.slots.start, self._cast(seen)
        self.plan_is_asked_for = False
        (self._retries if trigger == "retry" else self._alarms).tried()
        self._spawn(self._decide(seen, trigger, rejected))

    async def _decide(self, seen: Snapshot, trigger: str, rejected: int) -> None:
        parts, previous = self.parts, self._chosen.plan if self._chosen else None
        try:
            try:
                decision = await asyncio.wrap_future(parts.decide(seen, previous))
            except Exception as error:
                log.exception("the control step failed")
                decision = parts.ladder.without_forecast(
                    seen, previous, f"the control step failed: {error!r}"
                )
        finally:
            self.deciding_since = None
        if (problem := parts.forecaster.problem) and decision.plan_status:
            self._journal.note("warning", "forecast", f"using the last good forecast: {problem}", fault="")
            decision = replace(
                decision, because=(f"the forecast is an old one: {problem}", *decision.because)
            )
        decision = replace(decision, rejected=decision.rejected + rejected)
        self._chosen, self._untold, present = decision, Decided(decision, trigger), self.look()
        self._alarms.rest_from(present.time)
        self._retries.rest_from(present.time)
        outdated = self._chosen_for != (self.slots.start, self._cast(present))
        if outdated or self.plan_is_asked_for:
            self._wake()
        is_fresh = timedelta() <= present.time - seen.time <= FRESH and not outdated
        if self.may_send:
            self.send(
                decision if is_fresh and self.orders == Orders() else self.held(present, self.orders), trigger
            )

    async def _dispatch(
        self, decision: Decision, serial: str, leases: dict[str, Setpoint], news: Decided | None
    ) -> None:
        if news:
            await self._journal.decision(news, serial, leases)
        if self.in_force is not decision or not self.may_send:  # overtaken while it was being recorded
            return
        if dropped := self.leases.end_all_but(leases, decision.seen.time):
            self._spawn(self.leases.release(dropped))
        acks = await self.leases.send(leases)
        if news:
            self._wiring.recorder.submit(lambda store: store.add_acks(serial, acks))
        self._journal.tell(Dispatched(leases, acks))

    def _end_overrides(self, decision: Decision) -> None:
        for name, override in self.orders.overrides.items():
            if override.until <= decision.seen.time:
                self._journal.note("info", "override", f"the override of {name} has run its time", name)
            elif name not in decision.overridden:
                text = f"the override of {name} ends early: {'; '.join(decision.because)}"
                self._journal.note("warning", "override", text, name)
        kept = {
            name: override for name, override in self.orders.overrides.items() if name in decision.overridden
        }
        self.orders = replace(self.orders, overrides=kept)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                log.error("a part of the control loop failed", exc_info=error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finish)
