"""The daemon: the control loop kept running, with its status and the operator's controls."""

import asyncio
import contextlib
import logging
import math
from dataclasses import replace
from datetime import datetime, timedelta
from time import monotonic
from typing import Self

from adapters.clock import FollowedClock, WallClock
from controller.control.decision import Orders, Override, Rung
from controller.control.metering.peaks import peak_key, peaks_document
from controller.control.protection import RELEASING
from controller.control.records import Event, Listener, SlotRecord
from controller.daemon.components import Parts, Wiring, parts_for
from controller.daemon.control_loop import Conductor
from controller.daemon.dispatcher import Leases
from controller.daemon.event_log import MOST_EVENTS, Journal
from controller.daemon.solver import START_SECONDS
from controller.daemon.status import Status
from controller.daemon.ticks import slot_ticks
from controller.daemon.timed_forecaster import in_thread
from controller.state.pause import Pause, read_pause
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

TURN_SECONDS = 1.0
GATHER_SECONDS = 0.15  # after one microgrid's news, for that of the others
STALL_SECONDS = 30.0
LONGEST_OVERRIDE_MINUTES = 1440
READ_SECONDS = 5.0  # for the stored pause, and again for the stored events

log = logging.getLogger("controller.daemon")


class Daemon:
    """Enter it, then await `run`. Leaving releases the devices. All calls belong on the event loop."""

    def __init__(self, site: Site, wiring: Wiring) -> None:
        self.site, self.wiring = site, wiring
        self._journal = Journal(site, wiring.clock, wiring.recorder)
        self._awake = asyncio.Event()
        self._gathering: asyncio.TimerHandle | None = None
        self._turning = asyncio.Lock()  # a reload swaps the parts between two turns
        self._parts, self._devices = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()
        self._turned_at = monotonic()
        self._seated = False
        self._pause_cause = ""  # why it paused itself
        self._how_to_resume = "`coopgrid resume`"

    async def __aenter__(self) -> Self:
        wiring, pause = self.wiring, await self._stored_pause()
        async with contextlib.AsyncExitStack() as undo:
            undo.push_async_exit(self._parts)
            undo.push_async_exit(self._devices)
            leases = await self._open_devices(self.site, self._devices)
            parts = await self._open_parts(self.site, self._parts)
            undo.pop_all()
        self._conductor = Conductor(parts, leases, self._journal, wiring, self._wake_soon)
        self._journal.describe(self.site, parts.history)
        if stored := await wiring.recorder.ask(lambda s: (s.events(MOST_EVENTS), s.decision()), READ_SECONDS):
            events, last = stored
            self._journal.events.extend(events)
            self._conductor.slots.last_run = last.time if last else None
        self._pause_cause = pause.cause
        self._order(Orders(paused=pause.paused))
        if wiring.seat:
            wiring.seat.on_change = self._awake.set
        if isinstance(wiring.clock, FollowedClock):
            wiring.clock.on_tick(self._awake.set)
        return self

    async def __aexit__(self, *_: object) -> None:
        conductor = self._conductor
        in_force = conductor.in_force
        await conductor.stop()
        if self.wiring.seat and not self.wiring.seat.taken:
            conductor.leases.forget()
        await self._devices.aclose()
        conductor.slots.close(in_force)
        await self._parts.aclose()

    async def run(self) -> None:
        """Turn until cancelled: on each tick and piece of news, and once a second, for a clock may step."""
        while True:
            self._awake.clear()
            async with self._turning:
                try:
                    await self._turn()
                    self._turned_at = monotonic()
                except Exception:  # the next turn may fare better; if none does, `alive` tells the watchdog
                    log.exception("a turn of the control loop failed")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(TURN_SECONDS, self.site.control.lease_seconds / 10)):
                    await self._awake.wait()

    def wake(self) -> None:
        """Take a turn now."""
        self._awake.set()

    def replan(self) -> None:
        """Plan again as soon as may be, also within a slot."""
        self._conductor.plan_is_asked_for = True
        self.wake()

    async def reload(self, site: Site) -> None:
        """Go over to a new version of the site. On `InputError` the old one stays in force."""
        old, conductor = self.site, self._conductor
        if (site.name, site.mqtt) != (old.name, old.mqtt):
            raise InputError(f"{site.path}: a change of name or [mqtt] needs a restart")
        async with contextlib.AsyncExitStack() as spare:
            parts_stack = await spare.enter_async_context(contextlib.AsyncExitStack())
            devices_stack = await spare.enter_async_context(contextlib.AsyncExitStack())
            parts = await self._open_parts(site, parts_stack)
            same_devices = (site.microgrids, site.links) == (old.microgrids, old.links)
            leases = None if same_devices else await self._open_devices(site, devices_stack)
            async with self._turning:
                await conductor.refit(parts, leases)
                self.site = site
                self._journal.describe(site, parts.history)
                self._parts, retired = parts_stack.pop_all(), self._parts
                await retired.aclose()
                if leases:
                    await self._devices.aclose()
                    self._devices = devices_stack.pop_all()
        self._journal.note("info", "reload", f"{site.path} is reloaded")
        self.wake()

    def listen(self, listener: Listener) -> None:
        self._journal.listeners.append(listener)

    def note(self, kind: str, text: str) -> None:
        """Show the operator an error that arose outside the loop."""
        self._journal.note("error", kind, text)

    def history(self) -> tuple[SlotRecord, ...]:
        return tuple(self._journal.history)

    def events(self) -> tuple[Event, ...]:
        return tuple(self._journal.events)

    @property
    def alive(self) -> bool:
        since = self._conductor.deciding_since
        longest = START_SECONDS + 2 * self.site.control.solve_seconds + STALL_SECONDS
        return monotonic() - self._turned_at < STALL_SECONDS and not (since and monotonic() - since > longest)

    def status(self) -> Status:
        wiring, conductor, now = self.wiring, self._conductor, self.wiring.clock.now()
        status = Status(
            time=now,
            role="shadow" if wiring.seat is None else "active" if wiring.seat.taken else "standby",
            alive=self.alive,
            connected=wiring.connection.connected,
            storage_error=wiring.recorder.error,
            storage_failures=wiring.recorder.failures,
            dropped_messages=wiring.connection.dropped.total() - wiring.connection.dropped["not_sent"],
            orders=conductor.orders,
            decision=conductor.in_force,
            devices=conductor.leases.devices(now),
            feeds=conductor.parts.feeds.status(),
            cost=self._journal.cost,
            idle_cost=self._journal.idle_cost,
        )
        problems = tuple(filter(None, (self._why_not_ready(status), self._pause_problem())))
        return replace(status, problems=problems)

    def pause(self) -> None:
        """Hold batteries and links at rest until `resume`, across restarts too. It ends all overrides."""
        self._obey(Orders(paused=True), "pause", "paused by the operator")
        if self._pause_cause:  # the operator has confirmed it
            self._pause_cause = ""
            self._store_pause(True)

    def resume(self) -> None:
        """End the pause and all overrides."""
        self._obey(Orders(), "resume", "resumed by the operator")

    @property
    def paused_itself(self) -> bool:
        """Whether it is paused because it cannot know if an operator had asked for that."""
        return bool(self._pause_cause)

    def tell_how_to_resume(self, how: str) -> None:
        """Only the server knows which command reaches this daemon, and with which token."""
        self._how_to_resume = how
        if self._pause_cause:
            self._journal.note("error", "pause", self._pause_problem())

    def override(self, microgrid: str, battery_kw: float, minutes: float) -> None:
        """Hold one battery at a power, for as long as the check allows it."""
        site, conductor = self.site, self._conductor
        if microgrid not in site.index:
            raise InputError(f"no microgrid is named {quoted(microgrid)}{suggestion(microgrid, site.index)}")
        if site.microgrids[site.index[microgrid]].battery is None:
            raise InputError(f"microgrid {quoted(microgrid)} has no battery to override")
        if not (math.isfinite(battery_kw) and 0 < minutes <= LONGEST_OVERRIDE_MINUTES):
            raise InputError(
                f"an override needs a finite power, and over 0 to {LONGEST_OVERRIDE_MINUTES} minutes"
            )
        if conductor.in_force is None or not conductor.may_send:
            raise InputError(f"no override is possible now: {self._why_not_ready(self.status())}")
        seen = conductor.look()
        override = Override(battery_kw, seen.time + timedelta(minutes=minutes))
        orders = replace(conductor.orders, overrides={**conductor.orders.overrides, microgrid: override})
        if microgrid not in (trial := conductor.held(seen, orders)).overridden:
            raise InputError(f"the override is refused: {trial.because[-1]}")
        self._obey(orders, "override", f"{microgrid} is held at {battery_kw:g} kW for {minutes:g} minutes")

    def peaks(self) -> dict[str, object]:
        """This month's peak at each meter."""
        return peaks_document(self.site, self._peak_time(), self._conductor.parts.meter.bill.peaks)

    def set_peak(self, meter: str | None, kw: float) -> None:
        """Replace this month's peak at a meter, and plan on it. A standby keeps its own, so it obeys too."""
        key = peak_key(self.site, self._peak_time(), meter, kw)
        self._conductor.slots.set_peak(key, kw)
        self.wiring.recorder.submit(lambda store: store.set_peak(*key, kw))
        self._journal.note("info", "peak", f"the operator set the month's peak to {kw:g} kW", key[1] or None)
        self.replan()

    def _peak_time(self) -> datetime:
        if not (now := self.wiring.clock.now()).timestamp():
            raise InputError("the month is unknown until the simulated plant has published its clock")
        return now

    def _obey(self, orders: Orders, kind: str, text: str) -> None:
        conductor, seat = self._conductor, self.wiring.seat
        if seat and seat.has_rival:
            raise InputError("this controller stands by; give the order to the active one")
        self._order(orders)
        self._journal.note("info", kind, text)
        if conductor.in_force and conductor.may_send:
            conductor.send(conductor.held(conductor.look(), orders), "operator")

    def _order(self, orders: Orders) -> None:
        if not orders.paused:
            self._pause_cause = ""
        if orders.paused != self._conductor.orders.paused:
            self._store_pause(orders.paused)
        if self.wiring.seat:
            self.wiring.seat.tell(orders.paused)
        self._conductor.orders = orders

    def _store_pause(self, paused: bool) -> None:
        self.wiring.recorder.keep_pause(Pause(paused, self._pause_cause))

    async def _stored_pause(self) -> Pause:
        path = self.wiring.recorder.path
        try:
            async with asyncio.timeout(READ_SECONDS):
                return await asyncio.wrap_future(in_thread(lambda: read_pause(path)))
        except TimeoutError:
            return Pause.unknown(path, f"it was not read within {READ_SECONDS:g} s")

    def _pause_problem(self) -> str:
        return self._pause_cause and f"paused until {self._how_to_resume}, because {self._pause_cause}"

    async def _turn(self) -> None:
        seat, clock, conductor = self.wiring.seat, self.wiring.clock, self._conductor
        if isinstance(clock, FollowedClock) and not clock.now().timestamp():
            return
        if self._journal.watch_disk():
            self._store_pause(conductor.orders.paused)
        if seat and seat.taken and not self._seated:
            self._seated = True
            self._order(Orders(paused=seat.paused))
            self._journal.note("info", "role", "this controller is active" + ", and paused" * seat.paused)
        elif seat and not seat.taken and self._seated:
            self._seated = False
            conductor.leases.forget()
            await conductor.stop()
            self._journal.note("warning", "role", "another controller has taken over; standing by")
        elif seat and seat.has_rival and conductor.orders != Orders(paused=seat.paused):
            self._order(Orders(paused=seat.paused))
        conductor.turn()

    def _why_not_ready(self, status: Status) -> str | None:
        connection, seat = self.wiring.connection, self.wiring.seat
        if not status.alive:
            return "the control loop makes no progress"
        if not status.connected:
            return f"no connection to the broker at {connection.endpoint}: {connection.problem or 'trying'}"
        if seat and not seat.held:
            return seat.problem
        if not any(device.reading for device in status.devices.values()):
            return "no microgrid has fresh, credible telemetry"
        if status.decision is None:
            return "the first plan is not made yet"
        if status.decision.rung is Rung.RELEASE:
            return f"nothing is safe to send: {'; '.join(status.decision.because)}"
        if seat and not self._conductor.leases.any_applied(status.time):
            if released := [
                text for d in status.devices.values() for s, text in d.protections.items() if s in RELEASING
            ]:
                return released[0]
            return "no device has accepted its last setpoint"
        return None

    def _wake_soon(self) -> None:
        if self._gathering is None or self._gathering.when() <= asyncio.get_running_loop().time():
            self._gathering = asyncio.get_running_loop().call_later(GATHER_SECONDS, self.wake)

    async def _open_parts(self, site: Site, stack: contextlib.AsyncExitStack) -> Parts:
        parts = await stack.enter_async_context(parts_for(site, self.wiring))
        if isinstance(self.wiring.clock, WallClock):
            stack.enter_context(slot_ticks(site.grid, self.wake))
        return parts

    async def _open_devices(self, site: Site, stack: contextlib.AsyncExitStack) -> Leases:
        wiring = self.wiring
        fleet = await stack.enter_async_context(wiring.make_fleet(site, wiring.connection, wiring.clock))
        return Leases(site, fleet, wiring.clock, self._journal, wiring.seat is None, self._wake_soon)
