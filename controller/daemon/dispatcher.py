"""The daemon's side of the devices: what they tell, what they were sent, and how they answered."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import datetime

from adapters.clock import Clock
from adapters.fleet import Fleet
from controller.control.monitoring.observer import Observer
from controller.control.protection import Protection
from controller.daemon.event_log import EventLog
from controller.daemon.status import DeviceStatus
from gridmodel.checked import Checked
from gridmodel.messages import Ack, Setpoint
from gridmodel.plausibility import Validation
from gridmodel.site import Site

# These have events of their own kind.
TOLD_ELSEWHERE = {
    Protection.NO_TELEMETRY,
    Protection.REFUSED,
    Protection.FALLS_SHORT,
    Protection.NOT_FOLLOWING,
}
ANSWER_SECONDS = 3.0
SIMULATED_ANSWER_SECONDS = 15.0  # no real link runs meanwhile, and a busy machine must not change the result


class Dispatcher:
    """In a shadow, a lease is noted and not sent."""

    def __init__(
        self,
        site: Site,
        fleet: Fleet,
        clock: Clock,
        event_log: EventLog,
        shadow: bool,
        wake: Callable[[], object],
    ) -> None:
        self.fleet, self.observer = fleet, Observer(site, shadow)
        self._clock, self._event_log, self._shadow, self._wake = clock, event_log, shadow, wake
        self.observer.observe(clock.now(), fleet.validations())
        self._validated_at: datetime | None = None
        self._sent = self.observer.book.leases
        self._answers: dict[str, tuple[int, Setpoint, Ack | None]] = {}
        self._round = 0
        self._lost: set[str] = set()
        self._found: dict[str, dict[Protection, str]] = {}  # by the check
        self._told: set[tuple[str, Protection]] = set()
        fleet.on_message(self._heard)

    def listen(self, now: datetime) -> None:
        """Judge the latest readings. A stepping clock's come before its tick, so they wait for it."""
        before = self.observer.validated
        if self._clock.step_seconds and now == self._validated_at and all(j.reading for j in before.values()):
            return
        self._validated_at = now
        for name, text in self.observer.observe(now, self.fleet.validations()):
            self._event_log.note("warning", "not_following", f"{name}: {text}", name, fault="")
        for name, validated in self.observer.validated.items():
            self._tell_changes(name, before[name], validated)
        self._tell_protections()

    def note_protections(self, found: Iterable[tuple[str, Protection, str]]) -> None:
        """Take the protective states that the check has just found, in place of its last ones."""
        self._found = {}
        for name, state, cause in found:
            self._found.setdefault(name, {})[state] = cause
        self._tell_protections()

    async def send(self, setpoints: Mapping[str, Checked]) -> dict[str, Ack]:
        """Send, and wait for the answers. A refusal acts at once, not when the last answer is in."""
        self.observer.sent({name: checked.setpoint for name, checked in setpoints.items()})
        if self._shadow:
            return {}
        self._round += 1
        acks = await asyncio.gather(*(self._send(checked, self._round) for checked in setpoints.values()))
        return {name: ack for name, ack in zip(setpoints, acks, strict=True) if ack}

    def end_all_but(self, kept: Collection[str], now: datetime) -> list[str]:
        """Give up the other microgrids' leases, and name those that still run, to be released."""
        ended = self.observer.book.end_all_but(kept)
        for name in ended:
            self._answers.pop(name, None)
        return [name for name, lease in ended.items() if now < lease.valid_until and not self._shadow]

    async def release(self, names: Collection[str]) -> None:
        await self.fleet.release(names)

    def forget(self) -> None:
        """Another controller has the devices now."""
        self.fleet.forget()
        self._sent.clear()
        self._answers.clear()

    def any_applied(self, now: datetime) -> bool:
        """Whether some device runs on a lease that it accepted."""
        return any(
            ack and ack.accepted and now <= lease.valid_until for _, lease, ack in self._answers.values()
        )

    def devices(self, now: datetime) -> dict[str, DeviceStatus]:
        statuses = {}
        for name, validated in self.observer.validated.items():
            latest, lease, answer = self.fleet.latest(name), self._sent.get(name), self._answers.get(name)
            statuses[name] = DeviceStatus(
                reading=validated.reading,
                age_seconds=(now - latest.time).total_seconds() if latest else None,
                problems=tuple(map(str, validated.problems)),
                setpoint=lease if lease and now < lease.valid_until else None,
                ack=answer[2] if answer else None,
                protections={
                    state: state.sentence(name, cause) for state, cause in self._protections(name).items()
                },
            )
        return statuses

    def _protections(self, name: str) -> dict[Protection, str]:
        found = self._found.get(name, {}) if self.observer.validated[name].reading else {}
        return self.observer.protections(name) | found

    def _tell_protections(self) -> None:
        causes = {
            (name, s): cause
            for name in self.observer.validated
            for s, cause in self._protections(name).items()
        }
        present = {(name, state) for name, state in causes if state not in TOLD_ELSEWHERE}
        for name, state in sorted(present - self._told):
            self._event_log.note(
                "warning", "protection", state.sentence(name, causes[name, state]), name, state
            )
        for name, state in sorted(self._told - present):
            self._event_log.note("info", "protection", f"{name}: {state} is over", name, f"{state} is over")
        self._told = present

    async def _send(self, checked: Checked, round_: int) -> Ack | None:
        name, lease = checked.microgrid, checked.setpoint
        seconds = SIMULATED_ANSWER_SECONDS if self._clock.step_seconds else ANSWER_SECONDS
        ack = (await self.fleet.dispatch({name: checked}, seconds))[name]
        if name in self._sent and round_ > self._answers.get(name, (0,))[0]:  # not overtaken by a later one
            before = self._answers.get(name)
            self._answers[name] = round_, lease, ack
            self.observer.tracking_monitor.hear(name, ack)
            if ack is None:
                self._event_log.note("warning", "unanswered", f"{name} did not answer its setpoint", name, "")
            elif not ack.accepted:
                text = f"{name} refused its setpoint: {ack.reason or 'no reason given'}"
                self._event_log.note("warning", "refused", text, name, fault="")
            if not (ack and ack.accepted) or (before and before[2] is None):
                self._wake()
        return ack

    def _heard(self, name: str) -> None:
        if self.observer.validated[name].reading is None or not self._clock.step_seconds:
            self._wake()

    def _tell_changes(self, name: str, before: Validation, validated: Validation) -> None:
        known = {(problem.kind, problem.field) for problem in before.problems}
        for problem in validated.problems:
            if (problem.kind, problem.field) not in known and problem.kind not in ("silent", "outage"):
                fault = f"{problem.kind} {problem.field}"
                self._event_log.note("warning", "telemetry", f"{name}: {problem}", name, fault)
        if before.reading and not validated.reading:
            self._lost.add(name)
            text = f"{name} is planned as uncontrolled load, with its links at rest"
            self._event_log.note("warning", "silent", text, name, fault="")
        elif validated.reading and not before.reading and name in self._lost:
            self._event_log.note("info", "returned", f"{name} is heard from again", name, fault="")
