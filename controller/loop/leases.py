"""The daemon's side of the devices: what they tell, what they were sent, and how they answered."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from datetime import datetime

import numpy as np

from adapters.clock import Clock
from adapters.fleet import Fleet
from controller.loop.guard import held_at_limit
from controller.loop.journal import Journal
from controller.loop.records import DeviceStatus
from controller.loop.trust import Trust
from gridmodel.conditions import Snapshot
from gridmodel.credibility import Judgement
from gridmodel.messages import Ack, Setpoint
from gridmodel.site import Site

ANSWER_SECONDS = 3.0
SIMULATED_ANSWER_SECONDS = 15.0  # no real link runs meanwhile, and a busy machine must not change the result


class Leases:
    """In a shadow, a lease is noted and not sent."""

    def __init__(
        self,
        site: Site,
        fleet: Fleet,
        clock: Clock,
        journal: Journal,
        shadow: bool,
        wake: Callable[[], object],
    ) -> None:
        self.fleet, self.trust = fleet, Trust(site)
        self._site, self._clock, self._journal, self._shadow, self._wake = site, clock, journal, shadow, wake
        self._judged: dict[str, Judgement] = fleet.judgements()
        self._judged_at: datetime | None = None
        self._sent: dict[str, Setpoint] = {}
        self._answers: dict[str, tuple[int, Setpoint, Ack | None]] = {}
        self._round = 0
        self._lost: set[str] = set()
        fleet.on_message(self._heard)

    def listen(self, now: datetime) -> None:
        """Judge the latest readings. A stepping clock's come before its tick, so they wait for it."""
        before = self._judged
        if self._clock.step_seconds and now == self._judged_at and all(j.reading for j in before.values()):
            return
        self._judged_at = now
        self._judged = {
            name: self.trust.without_stuck_soc(name, judged, None if self._shadow else self._sent.get(name))
            for name, judged in self.fleet.judgements().items()
        }
        for name, judged in self._judged.items():
            self._tell_changes(name, before[name], judged)
            if judged.reading and (lease := self._sent.get(name)) and not self._shadow:
                for text in self.trust.observe(name, judged.reading, lease):
                    self._journal.note("warning", "not_following", f"{name}: {text}", name, fault="")

    def snapshot(self, now: datetime) -> Snapshot:
        readings = {name: judged.reading for name, judged in self._judged.items() if judged.reading}
        limits_kw = np.full(len(self._site.index), np.inf)
        for name, lease in self._sent.items():
            if lease.renewable_limit_kw is not None and now < lease.valid_until and not self._shadow:
                limits_kw[self._site.index[name]] = lease.renewable_limit_kw
        curtailed = held_at_limit(self._site, readings, limits_kw)
        return Snapshot(now, self.trust.amended(readings), curtailed, self.trust.blocked_links)

    async def send(self, setpoints: Mapping[str, Setpoint]) -> dict[str, Ack]:
        """Send, and wait for the answers. A refusal acts at once, not when the last answer is in."""
        self._sent |= setpoints
        if self._shadow:
            return {}
        self._round += 1
        acks = await asyncio.gather(
            *(self._send(name, lease, self._round) for name, lease in setpoints.items())
        )
        return {name: ack for name, ack in zip(setpoints, acks, strict=True) if ack}

    def end_all_but(self, kept: Collection[str], now: datetime) -> list[str]:
        """Give up the other microgrids' leases, and name those that still run, to be released."""
        ended = {name: self._sent.pop(name) for name in self._sent.keys() - kept}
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
        for name, judged in self._judged.items():
            latest, lease, answer = self.fleet.latest(name), self._sent.get(name), self._answers.get(name)
            statuses[name] = DeviceStatus(
                reading=judged.reading,
                age_seconds=(now - latest.time).total_seconds() if latest else None,
                problems=tuple(map(str, judged.problems)),
                setpoint=lease if lease and now < lease.valid_until else None,
                ack=answer[2] if answer else None,
            )
        return statuses

    async def _send(self, name: str, lease: Setpoint, round_: int) -> Ack | None:
        seconds = SIMULATED_ANSWER_SECONDS if self._clock.step_seconds else ANSWER_SECONDS
        ack = (await self.fleet.dispatch({name: lease}, seconds))[name]
        if name in self._sent and round_ > self._answers.get(name, (0,))[0]:  # not overtaken by a later one
            before = self._answers.get(name)
            self._answers[name] = round_, lease, ack
            self.trust.hear(name, ack)
            if ack is None:
                self._journal.note("warning", "unanswered", f"{name} did not answer its setpoint", name, "")
            elif not ack.accepted:
                text = f"{name} refused its setpoint: {ack.reason or 'no reason given'}"
                self._journal.note("warning", "refused", text, name, fault="")
            if not (ack and ack.accepted) or (before and before[2] is None):
                self._wake()
        return ack

    def _heard(self, name: str) -> None:
        if self._judged[name].reading is None:
            self._wake()

    def _tell_changes(self, name: str, before: Judgement, judged: Judgement) -> None:
        known = {(problem.kind, problem.field) for problem in before.problems}
        for problem in judged.problems:
            if (problem.kind, problem.field) not in known and problem.kind != "silent":
                fault = f"{problem.kind} {problem.field}"
                self._journal.note("warning", "telemetry", f"{name}: {problem}", name, fault)
        if before.reading and not judged.reading:
            self._lost.add(name)
            text = f"{name} is planned as uncontrolled load, with its links at rest"
            self._journal.note("warning", "silent", text, name, fault="")
        elif judged.reading and not before.reading and name in self._lost:
            self._journal.note("info", "returned", f"{name} is heard from again", name, fault="")
