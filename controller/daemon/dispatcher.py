"""The daemon's side of the devices: it takes their readings, sends their setpoints, and logs what changes."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from datetime import datetime

from adapters.fleet import Fleet
from controller.control.lease_book import Answer
from controller.control.monitoring.observer import Observer
from controller.control.protection import Protection
from controller.daemon.event_log import EventLog
from controller.daemon.status import DeviceStatus
from gridmodel.checked import Checked
from gridmodel.messages import Ack
from gridmodel.plausibility import Validation

# These have events of their own kind.
LOGGED_ELSEWHERE = {
    Protection.NO_TELEMETRY,
    Protection.REFUSED,
    Protection.FALLS_SHORT,
    Protection.NOT_FOLLOWING,
}


class Dispatcher:
    """In a shadow, a lease is noted and not sent."""

    def __init__(
        self, fleet: Fleet, observer: Observer, now: datetime, event_log: EventLog, wake: Callable[[], object]
    ) -> None:
        self.fleet, self.observer, self._event_log, self._wake = fleet, observer, event_log, wake
        observer.observe(now, fleet.validations())
        self._read_at: datetime | None = None
        self._lost: set[str] = set()
        self._logged_validations = observer.validated
        self._logged_protections: set[tuple[str, Protection]] = set()
        fleet.on_message(lambda _: wake())

    def validations(self, now: datetime, hold: bool) -> dict[str, Validation]:
        """The latest readings. With `hold`, a microgrid that has one keeps it until the time changes."""
        before, self._read_at = self._read_at, now
        if not (hold and now == before):
            return self.fleet.validations()
        return {n: v if v.reading else self.fleet.validation(n) for n, v in self.observer.validated.items()}

    async def send(self, setpoints: Mapping[str, Checked], seconds: float) -> dict[str, Ack]:
        """Send, and wait for the answers. A refusal acts at once, not when the last answer is in."""
        number = self.observer.sent({name: checked.setpoint for name, checked in setpoints.items()})
        if self.observer.shadow:
            return {}
        acks = await asyncio.gather(*(self._send(checked, number, seconds) for checked in setpoints.values()))
        return {name: ack for name, ack in zip(setpoints, acks, strict=True) if ack}

    async def release(self, names: Collection[str]) -> None:
        if not self.observer.shadow:
            await self.fleet.release(names)

    def forget(self) -> None:
        """Another controller has the devices now."""
        self.fleet.forget()
        self.observer.book.forget()

    def devices(self, now: datetime) -> dict[str, DeviceStatus]:
        statuses, book = {}, self.observer.book
        leases = book.in_force(now)
        for name, validated in self.observer.validated.items():
            latest = self.fleet.latest(name)
            statuses[name] = DeviceStatus(
                reading=validated.reading and self.observer.memory.laid_into(name, validated.reading),
                age_seconds=(now - latest.time).total_seconds() if latest else None,
                problems=tuple(map(str, validated.problems)),
                setpoint=leases.get(name),
                ack=book.answers[name].ack if name in book.answers else None,
                protections={s: s.sentence(name, why) for s, why in self.observer.protections(name).items()},
            )
        return statuses

    def report_changes(self) -> None:
        """Log each problem of telemetry and each protective state that has begun or ended."""
        observer, note = self.observer, self._event_log.note
        for name, validated in observer.validated.items():
            self._report_telemetry(name, self._logged_validations[name], validated)
        causes = {(n, s): why for n in observer.validated for s, why in observer.protections(n).items()}
        present = {(name, state) for name, state in causes if state not in LOGGED_ELSEWHERE}
        for name, state in sorted(present - self._logged_protections):
            note("warning", "protection", state.sentence(name, causes[name, state]), name, state)
        for name, state in sorted(self._logged_protections - present):
            note("info", "protection", f"{name}: {state} is over", name, f"{state} is over")
        self._logged_validations, self._logged_protections = observer.validated, present

    async def _send(self, checked: Checked, number: int, seconds: float) -> Ack | None:
        name = checked.microgrid
        ack = (await self.fleet.dispatch({name: checked}, seconds))[name]
        before = self.observer.book.answers.get(name)
        if self.observer.answered(name, Answer(number, checked.setpoint, ack)):
            if ack is None:
                self._event_log.note("warning", "unanswered", f"{name} did not answer its setpoint", name, "")
            elif not ack.accepted:
                text = f"{name} refused its setpoint: {ack.reason or 'no reason given'}"
                self._event_log.note("warning", "refused", text, name, fault="")
            if not (ack and ack.accepted) or (before and before.ack is None):
                self._wake()
        return ack

    def _report_telemetry(self, name: str, before: Validation, validated: Validation) -> None:
        known = {(problem.kind, problem.field) for problem in before.problems}
        for problem in validated.problems:
            if (problem.kind, problem.field) not in known and problem.kind not in ("silent", "outage"):
                fault = f"{problem.kind} {problem.field}"
                self._event_log.note("warning", "telemetry", f"{name}: {problem}", name, fault)
        if before.reading and not validated.reading:
            self._lost.add(name)
            text = f"{name} is planned as uncontrolled load, with its links idle"
            self._event_log.note("warning", "silent", text, name, fault="")
        elif validated.reading and not before.reading and name in self._lost:
            self._event_log.note("info", "returned", f"{name} is heard from again", name, fault="")
