"""The daemon's driver of the state machine: the clock, the threads and the tasks."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine
from dataclasses import replace
from time import monotonic

from controller.control.records import Dispatched, Notice, SlotBegan, SlotRecord
from controller.control.slots import SlotKeeper
from controller.control.state_machine import Dispatch, PlanRequest, Release, StateMachine
from controller.control.timing import timing_for
from controller.daemon.components import Components, Dependencies
from controller.daemon.dispatcher import Dispatcher
from controller.daemon.event_log import EventLog
from controller.state.memory import train
from gridmodel.mpc import Snapshot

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
        self.components, self.leases = components, leases
        self._event_log, self._dependencies, self._wake = event_log, dependencies, wake
        slots, run_id = SlotKeeper(components.site, components.bill, self._report), secrets.token_hex(4)
        self.machine = StateMachine(components.fallback, leases.observer, slots, self._report, run_id)
        self._tasks: set[asyncio.Task[None]] = set()
        components.feeds.on_limit(self._limit_changed)

    @property
    def may_send(self) -> bool:
        return self._dependencies.election is None or self._dependencies.election.held

    def observe(self) -> Snapshot:
        machine, clock, election = self.machine, self._dependencies.clock, self._dependencies.election
        now, machine.timing = clock.now(), timing_for(machine.site.control.lease_seconds, clock.step_seconds)
        validations = self.leases.validations(now, hold=machine.timing.lockstep)
        seen = machine.observe(now, validations, has_peer=bool(election and election.has_peer))
        self.leases.report_changes()
        return seen

    def cycle(self) -> None:
        machine, seen = self.machine, self.observe()
        if not self.may_send:
            machine.suspend()
            return
        actions = machine.cycle(seen, monotonic())
        while not (machine.timing.lockstep and machine.planning) and (action := next(actions, None)):
            self.perform(action)
        if machine.needs_plan(seen):
            self._wake()

    def perform(self, action: Release | PlanRequest | Dispatch | None) -> None:
        match action:
            case Release():
                self._spawn(self.leases.release(action.names))
            case PlanRequest():
                self._spawn(self._plan(action))
            case Dispatch():
                self._spawn(self._dispatch(action))
        self.leases.report_changes()

    async def stop(self, next_trigger: str = "start") -> None:
        """Drop what is under way and what was chosen. Nothing is sent after this, until the next cycle."""
        self.machine.reset(next_trigger)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def reload(self, components: Components, leases: Dispatcher | None) -> None:
        """Go on with the components of a reloaded site, and with new devices if they have changed."""
        in_force = self.machine.in_force
        await self.stop("reload")
        self.machine.slots.reload(components.site, components.bill, in_force)
        self.components, self.leases = components, leases or self.leases
        self.machine.reload(components.fallback, self.leases.observer)
        components.feeds.on_limit(self._limit_changed)

    def _limit_changed(self, signal: str) -> None:
        self.machine.limits_changed()
        self._wake()

    async def _plan(self, request: PlanRequest) -> None:
        components, machine = self.components, self.machine
        try:
            try:
                decision = await asyncio.wrap_future(components.decide(request.seen, request.previous))
            except Exception as error:
                log.exception("the control step failed")
                because = f"the control step failed: {error!r}"
                decision = components.fallback.without_forecast(request.seen, request.previous, because)
            if (problem := components.forecaster.problem) and decision.plan_status:
                self._event_log.note(
                    "warning", "forecast", f"using the last good forecast: {problem}", fault=""
                )
                because = f"the forecast is an old one: {problem}"
                decision = replace(decision, because=(because, *decision.because))
            seen = self.observe()
            self.perform(machine.planned(decision, seen, self.may_send))
        finally:
            machine.planning = None  # also after a failure, so that the next plan can begin
        if machine.needs_plan(seen):
            self._wake()

    async def _dispatch(self, dispatch: Dispatch) -> None:
        serial, setpoints = dispatch.serial, {name: c.setpoint for name, c in dispatch.setpoints.items()}
        try:
            if dispatch.record:
                await self._event_log.decision(dispatch.record, serial, setpoints)
        finally:
            is_current = self.machine.recorded(dispatch)
        if not (is_current and self.may_send):
            return
        if dropped := self.leases.observer.book.end_all_but(dispatch.kept, dispatch.decision.seen.time):
            self.perform(Release(dropped))
        acks = await self.leases.send(dispatch.setpoints, self.machine.timing.answer_seconds)
        if dispatch.record:
            self._dependencies.recorder.submit(lambda store: store.add_acks(serial, acks))
        self._event_log.publish(Dispatched(setpoints, acks))

    def _report(self, item: Notice | SlotBegan | SlotRecord) -> None:
        match item:
            case Notice():
                self._event_log.note(*item)
            case SlotBegan():
                self._event_log.publish(item)
            case SlotRecord():
                train(self.components.forecaster, self.components.site, item)
                self._event_log.slot(item, self.components.bill.peaks.kw)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        def finish(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                log.error("a part of the control loop failed", exc_info=error)

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finish)
