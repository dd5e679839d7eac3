"""The daemon: the control loop kept running, with its status and the operator's controls."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from time import monotonic
from typing import Self

from adapters.devices import needs_broker
from adapters.endpoint import NO_BROKER
from adapters.exclusive import identities
from controller.control.decision import FallbackLevel, OperatorCommands, Override
from controller.control.metering.peaks import peak_key, peaks_document
from controller.control.monitoring.observer import Observer
from controller.control.protection import RELEASING
from controller.control.records import Event, Listener, SlotRecord
from controller.daemon.asset_settings import Setting
from controller.daemon.components import Components, Dependencies, components_for
from controller.daemon.control_loop import ControlLoop
from controller.daemon.dispatcher import Dispatcher
from controller.daemon.envelope_issuer import EnvelopeIssuer
from controller.daemon.event_log import MAX_EVENTS, EventLog
from controller.daemon.memory_keeper import MemoryKeeper
from controller.daemon.solver import START_SECONDS
from controller.daemon.status import Status
from controller.daemon.ticks import slot_ticks
from controller.daemon.timed_forecaster import in_thread
from controller.state.pause import Pause, read_pause
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

CYCLE_SECONDS = 1.0
GATHER_SECONDS = 0.15  # after one microgrid's message, for those of the others
STALL_SECONDS = 30.0
LONGEST_OVERRIDE_MINUTES = 1440
READ_SECONDS = 5.0  # for the stored pause, and again for the stored events

log = logging.getLogger("controller.daemon")


class Daemon:
    """Enter it, then await `run`. Leaving releases the devices. All calls belong on the event loop."""

    def __init__(self, site: Site, dependencies: Dependencies) -> None:
        self.site, self.dependencies = site, dependencies
        self._event_log = EventLog(site, dependencies.clock, dependencies.recorder)
        self._keeper = MemoryKeeper(dependencies)
        self._awake = asyncio.Event()
        self._gathering: asyncio.TimerHandle | None = None
        self._turning = asyncio.Lock()  # a reload swaps the components between two cycles
        self._components, self._devices = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()
        self._turned_at = monotonic()
        self._leading = False
        self._pause_cause = ""  # why it paused itself
        self._how_to_resume = "`coopgrid resume`"

    async def __aenter__(self) -> Self:
        dependencies, pause = self.dependencies, await self._stored_pause()
        await self._keeper.load()
        async with contextlib.AsyncExitStack() as undo:
            undo.push_async_exit(self._components)
            undo.push_async_exit(self._devices)
            leases = await self._open_devices(self.site, self._devices)
            components = await self._open_components(self.site, self._components)
            undo.pop_all()
        self._control_loop = ControlLoop(components, leases, self._event_log, dependencies, self._wake_soon)
        self._machine = self._control_loop.machine
        self.envelopes = EnvelopeIssuer(self._control_loop, dependencies)
        self.listen(self.envelopes.hear)
        self._keeper.follow(self.site, leases.observer.memory)
        self._event_log.describe(self.site, components.history)
        if stored := await dependencies.recorder.ask(
            lambda s: (s.events(MAX_EVENTS), s.decision()), READ_SECONDS
        ):
            events, last = stored
            self._event_log.events.extend(events)
            self._machine.slots.last_run = last.time if last else None
        self._pause_cause = pause.cause
        self._set_commands(OperatorCommands(paused=pause.paused))
        if dependencies.election:
            dependencies.election.on_change = self._awake.set
        dependencies.clock.on_tick(self._awake.set)
        return self

    async def __aexit__(self, *_: object) -> None:
        control_loop, in_force = self._control_loop, self._machine.in_force
        await control_loop.stop()
        self._keeper.keep(closing=True)
        self._keeper.close()
        if self.dependencies.election and not self.dependencies.election.taken:
            control_loop.leases.forget()
        await self._devices.aclose()
        self._machine.slots.close(in_force)
        await self._components.aclose()

    async def run(self) -> None:
        """Cycle until cancelled: on each tick and message, and once a second, for a clock may step."""
        while True:
            self._awake.clear()
            async with self._turning:
                try:
                    await self._cycle()
                    self._turned_at = monotonic()
                except Exception:  # the next cycle may fare better; if none does, `alive` tells the watchdog
                    log.exception("a cycle of the control loop failed")
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(CYCLE_SECONDS, self.site.control.lease_seconds / 10)):
                    await self._awake.wait()

    def wake(self) -> None:
        """Run a cycle now."""
        self._awake.set()

    def replan(self) -> None:
        """Plan again as soon as may be, also within a slot."""
        self._machine.plan_is_asked_for = True
        self.wake()

    async def reload(self, site: Site) -> None:
        """Go over to a new version of the site. On `InputError` the old one stays in force."""
        old, control_loop = self.site, self._control_loop
        if (site.name, site.mqtt) != (old.name, old.mqtt):
            raise InputError(f"{site.path}: a change of name or [mqtt] needs a restart")
        if site.ocpp != old.ocpp:
            raise InputError(f"{site.path}: a change of [ocpp] needs a restart")
        is_alone = self.dependencies.connection.endpoint == NO_BROKER
        if is_alone and (needs_broker(site) or identities(site).keys() - identities(old).keys()):
            raise InputError(f"{site.path}: with no broker, a new device or an MQTT source needs a restart")
        async with contextlib.AsyncExitStack() as spare:
            components_stack = await spare.enter_async_context(contextlib.AsyncExitStack())
            devices_stack = await spare.enter_async_context(contextlib.AsyncExitStack())
            components = await self._open_components(site, components_stack)
            same_devices = (site.microgrids, site.links) == (old.microgrids, old.links)
            leases = None if same_devices else await self._open_devices(site, devices_stack)
            async with self._turning:
                await control_loop.reload(components, leases)
                self.site = site
                self._keeper.follow(site, control_loop.leases.observer.memory)
                self._event_log.describe(site, components.history)
                self._components, retired = components_stack.pop_all(), self._components
                await retired.aclose()
                if leases:
                    await self._devices.aclose()
                    self._devices = devices_stack.pop_all()
        self._event_log.note("info", "reload", f"{site.path} is reloaded")
        self.wake()

    def listen(self, listener: Listener) -> None:
        self._event_log.listeners.append(listener)

    def note(self, kind: str, text: str) -> None:
        """Show the operator an error that arose outside the loop."""
        self._event_log.note("error", kind, text)

    def warn(self, kind: str, text: str, microgrid: str, fault: str) -> None:
        self._event_log.note("warning", kind, text, microgrid, fault)

    def history(self) -> tuple[SlotRecord, ...]:
        return tuple(self._event_log.history)

    def events(self) -> tuple[Event, ...]:
        return tuple(self._event_log.events)

    @property
    def alive(self) -> bool:
        longest = START_SECONDS + 2 * self.site.control.solve_seconds + STALL_SECONDS
        is_stuck = self._machine.planning and monotonic() - self._machine.planned_at > longest
        return monotonic() - self._turned_at < STALL_SECONDS and not is_stuck

    def status(self) -> Status:
        dependencies, control_loop, now = self.dependencies, self._control_loop, self.dependencies.clock.now()
        election, dropped = dependencies.election, dependencies.connection.dropped
        status = Status(
            time=now,
            role="shadow" if election is None else "active" if election.taken else "standby",
            alive=self.alive,
            connected=dependencies.connection.connected,
            storage_error=dependencies.recorder.error,
            storage_failures=dependencies.recorder.failures,
            dropped_messages=dropped.total() - dropped["not_sent"],
            commands=self._machine.commands,
            decision=self._machine.in_force,
            devices=control_loop.leases.devices(now),
            feeds=control_loop.components.feeds.status(),
            cost=self._event_log.cost,
            idle_cost=self._event_log.idle_cost,
            envelopes=self.envelopes.issue(now),
        )
        problems = tuple(filter(None, (self._why_not_ready(status), self._pause_problem())))
        return replace(status, problems=problems)

    def pause(self) -> None:
        """Hold batteries and links idle until `resume`, across restarts too. It ends all overrides."""
        self._command(OperatorCommands(paused=True), "pause", "paused by the operator")
        if self._pause_cause:  # the operator has confirmed it
            self._pause_cause = ""
            self._store_pause(True)

    def resume(self) -> None:
        """End the pause and all overrides."""
        self._command(OperatorCommands(), "resume", "resumed by the operator")

    @property
    def paused_itself(self) -> bool:
        """Whether it is paused because it cannot know if an operator had asked for that."""
        return bool(self._pause_cause)

    def tell_how_to_resume(self, how: str) -> None:
        """Only the server knows which command reaches this daemon, and with which token."""
        self._how_to_resume = how
        if self._pause_cause:
            self._event_log.note("error", "pause", self._pause_problem())

    def override(self, microgrid: str, battery_kw: float, minutes: float) -> None:
        """Hold one battery at a power, for as long as the check allows it."""
        site, control_loop = self.site, self._control_loop
        if microgrid not in site.index:
            raise InputError(f"no microgrid is named {quoted(microgrid)}{suggestion(microgrid, site.index)}")
        if site.microgrids[site.index[microgrid]].battery is None:
            raise InputError(f"microgrid {quoted(microgrid)} has no battery to override")
        if not (math.isfinite(battery_kw) and 0 < minutes <= LONGEST_OVERRIDE_MINUTES):
            raise InputError(
                f"an override needs a finite power, and over 0 to {LONGEST_OVERRIDE_MINUTES} minutes"
            )
        if self._machine.in_force is None or not control_loop.may_send:
            raise InputError(f"no override is possible now: {self._why_not_ready(self.status())}")
        seen = control_loop.observe()
        override = Override(battery_kw, seen.time + timedelta(minutes=minutes))
        commands = replace(
            self._machine.commands, overrides={**self._machine.commands.overrides, microgrid: override}
        )
        if microgrid not in (trial := self._machine.track(seen, commands)).overridden:
            raise InputError(f"the override is refused: {trial.because[-1]}")
        self._command(
            commands, "override", f"{microgrid} is held at {battery_kw:g} kW for {minutes:g} minutes"
        )

    def set_channels(self, microgrid: str, asset: str, values: Mapping[str, object]) -> None:
        """Set an asset's settable channels, all or none, and plan on them. None clears one."""
        election, now = self.dependencies.election, self.dependencies.clock.now()
        if election and not election.taken:
            raise InputError(f"nothing can be set on this controller now: {election.problem}")
        setting = Setting.checked(self.site, microgrid, asset, values, now)
        self._keeper.begin_cycle(now)
        if setting.write(self._machine.observer.memory):
            self._keeper.ask()
            self._event_log.note("info", "setting", setting.text(self.site.zone), microgrid)
            self.replan()

    def peaks(self) -> dict[str, object]:
        """This month's peak at each meter."""
        return peaks_document(self.site, self._peak_time(), self._control_loop.components.bill.peaks.kw)

    def set_peak(self, meter: str | None, kw: float) -> None:
        """Replace this month's peak at a meter, and plan on it. A standby keeps its own, so it obeys too."""
        key = peak_key(self.site, self._peak_time(), meter, kw)
        self._control_loop.components.bill.set_peak(key, kw)
        self.dependencies.recorder.submit(lambda store: store.set_peak(*key, kw))
        self._event_log.note(
            "info", "peak", f"the operator set the month's peak to {kw:g} kW", key[1] or None
        )
        self.replan()

    def _peak_time(self) -> datetime:
        if not (now := self.dependencies.clock.now()).timestamp():
            raise InputError("the month is unknown until the simulated plant has published its clock")
        return now

    def _command(self, commands: OperatorCommands, kind: str, text: str) -> None:
        control_loop, election = self._control_loop, self.dependencies.election
        if election and election.has_peer:
            raise InputError("this controller stands by; send the command to the active one")
        self._set_commands(commands)
        self._event_log.note("info", kind, text)
        if self._machine.in_force and control_loop.may_send:
            control_loop.perform(self._machine.commanded(control_loop.observe()))

    def _set_commands(self, commands: OperatorCommands) -> None:
        if not commands.paused:
            self._pause_cause = ""
        if commands.paused != self._machine.commands.paused:
            self._store_pause(commands.paused)
        if self.dependencies.election:
            self.dependencies.election.set_paused(commands.paused)
        self._machine.commands = commands

    def _store_pause(self, paused: bool) -> None:
        self.dependencies.recorder.keep_pause(Pause(paused, self._pause_cause))

    async def _stored_pause(self) -> Pause:
        path = self.dependencies.recorder.path
        try:
            async with asyncio.timeout(READ_SECONDS):
                return await asyncio.wrap_future(in_thread(lambda: read_pause(path)))
        except TimeoutError:
            return Pause.unknown(path, f"it was not read within {READ_SECONDS:g} s")

    def _pause_problem(self) -> str:
        return self._pause_cause and f"paused until {self._how_to_resume}, because {self._pause_cause}"

    async def _cycle(self) -> None:
        election, control_loop = self.dependencies.election, self._control_loop
        if not self.dependencies.clock.now().timestamp():  # a followed clock has not ticked yet
            return
        self._keeper.begin_cycle(self.dependencies.clock.now())
        if disk_is_back := self._event_log.watch_disk():
            self._store_pause(self._machine.commands.paused)
        if election and election.taken and not self._leading:
            self._leading = True
            self._set_commands(OperatorCommands(paused=election.paused))
            self._event_log.note(
                "info", "role", "this controller is active" + ", and paused" * election.paused
            )
        elif election and not election.taken and self._leading:
            self._leading = False
            control_loop.leases.forget()
            await control_loop.stop()
            self._event_log.note("warning", "role", "another controller has taken over; standing by")
        elif election and election.has_peer and self._machine.commands != OperatorCommands(election.paused):
            self._set_commands(OperatorCommands(paused=election.paused))
        control_loop.cycle()
        self._keeper.keep(disk_is_back)

    def _why_not_ready(self, status: Status) -> str | None:
        connection, election = self.dependencies.connection, self.dependencies.election
        if not status.alive:
            return "the control loop makes no progress"
        if not status.connected:
            return f"no connection to the broker at {connection.endpoint}: {connection.problem or 'trying'}"
        if election and not election.held:
            return election.problem
        if not any(device.reading for device in status.devices.values()):
            return "no microgrid has fresh, credible telemetry"
        if status.decision is None:
            return "the first plan is not made yet"
        if status.decision.rung is FallbackLevel.RELEASE:
            return f"nothing is safe to send: {'; '.join(status.decision.because)}"
        if election and not self._control_loop.leases.observer.book.any_accepted(status.time):
            if released := [
                text for d in status.devices.values() for s, text in d.protections.items() if s in RELEASING
            ]:
                return released[0]
            return "no device has accepted its last setpoint"
        return None

    def _wake_soon(self) -> None:
        if self._gathering is None or self._gathering.when() <= asyncio.get_running_loop().time():
            self._gathering = asyncio.get_running_loop().call_later(GATHER_SECONDS, self.wake)

    async def _open_components(self, site: Site, stack: contextlib.AsyncExitStack) -> Components:
        components = await stack.enter_async_context(components_for(site, self.dependencies))
        stack.enter_context(slot_ticks(site.time_grid, self.wake))
        return components

    async def _open_devices(self, site: Site, stack: contextlib.AsyncExitStack) -> Dispatcher:
        dependencies = self.dependencies
        fleet = await stack.enter_async_context(
            dependencies.make_fleet(site, dependencies.connection, dependencies.clock)
        )
        observer = Observer(site, shadow=dependencies.election is None)
        return Dispatcher(fleet, observer, dependencies.clock.now(), self._event_log, self._wake_soon)
