"""Works out the operating envelopes beside the control loop, and keeps them published."""

import asyncio
import contextlib
import json
import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from time import monotonic
from typing import NamedTuple, TypeVar

import numpy as np

from adapters.protocol import Topics
from controller.control.decision import Decision
from controller.control.envelopes.allocation import AgreedEnvelopes, Envelope, EnvelopeSource, FeederEnvelopes
from controller.control.envelopes.document import Issue
from controller.control.envelopes.points import followed_plan, later_points, present_point
from controller.control.headroom import AgreedLimits
from controller.control.records import Dispatched, Event, News
from controller.daemon.components import Dependencies
from controller.daemon.control_loop import ControlLoop
from controller.daemon.timed_forecaster import in_thread
from gridmodel.site import Site
from simulator.limits import TOLERANCE

LATER_SLOTS = 23
BUDGET_SECONDS = 2.0  # for one issue's later slots; those left over are added by the next
LOOK_SECONDS = 1.0
FOLLOW_SECONDS = 1.0  # between two issues for a step that has left its range, or for slots left over
T = TypeVar("T")

log = logging.getLogger("controller.daemon")


class EnvelopeIssuer:
    """An issue is a lease, like a setpoint. Only the active controller publishes it; a shadow only shows it.

    The work runs on a thread, a slot at a time. It rests for as long as it has run, and gives way to a plan.
    """

    def __init__(self, control_loop: ControlLoop, dependencies: Dependencies) -> None:
        self._control_loop, self._machine = control_loop, control_loop.machine
        self._dependencies, self._awake = dependencies, asyncio.Event()
        self._issue: Issue | None = None
        self._issued_for: _Basis | None = None
        self._is_partial = False
        self._issued_at = 0.0  # the uptime
        self._later: dict[datetime, Envelope] = {}
        self._later_for: _Basis | None = None
        self._names: list[str] = []
        self._source: EnvelopeSource | None = None

    def issue(self, now: datetime) -> Issue | None:
        """The one in force. None on a site with no feeder, on a standby, and once it has run out."""
        issue = self._issue
        is_own = issue and issue.site is self._machine.site and self._control_loop.may_send
        return issue if issue and is_own and now < issue.valid_until else None

    def hear(self, news: News) -> None:
        if isinstance(news, Event) or (self._names and isinstance(news, Dispatched)):
            self._awake.set()

    async def run(self) -> None:
        try:
            while True:
                self._adopt(site := self._machine.site)
                while site is self._machine.site:
                    self._awake.clear()
                    if self._names:
                        await self._keep_up(site)
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(LOOK_SECONDS if self._names else None):
                            await self._awake.wait()
        finally:
            if self._issue:
                self._withdraw(self._issue.site, "the controller has stopped")

    def _adopt(self, site: Site) -> None:
        """The operator's agent publishes none: its ranges go to the other agents, who publish their own."""
        before, self._source, self._names = self._names, None, []
        if not self._dependencies.is_agent:
            self._names = list(site.index) if site.feeder else []
        elif isinstance(agreed := self._dependencies.make_plant_model(site), AgreedLimits):
            self._source, self._names = AgreedEnvelopes(agreed), [site.microgrids[0].name]
        for name in set(before) - set(self._names):
            self._publish(site, name, "")
        self._issue = self._issued_for = self._later_for = None
        if before and self._names:
            self._withdraw(site, "the site was reloaded, and has no step in force yet")

    async def _keep_up(self, site: Site) -> None:
        decision, now = self._machine.in_force, self._dependencies.clock.now()
        if not (self._control_loop.may_send and now.timestamp()):
            self._issue = None
            return
        decision = decision and self._under_present_limits(site, decision, now)
        basis = _basis(site, decision) if decision and decision.step else None
        if not self._is_due(basis, decision, now):
            return
        self._issued_for = basis
        if decision is None or basis is None:
            self._withdraw(site, "no step is in force")
            return
        try:
            issue = self._drafted(site, await self._envelopes(site, decision), decision.rung.value, None)
            issue = _ending_at_a_fall(issue, decision.state.limits_now(site).falls_at)
            payloads = await _aside(partial(_payloads, issue, self._names))
        except Exception as error:
            log.exception("the operating envelopes could not be worked out")
            self._withdraw(site, f"they could not be worked out: {type(error).__name__}")
        else:
            if self._machine.in_force and site is self._machine.site:
                self._put(issue, payloads)

    def _under_present_limits(self, site: Site, decision: Decision, now: datetime) -> Decision:
        """A limit may have changed since the last reading. What released devices draw is as it was read."""
        if not site.limits.varies:
            return decision
        state, timing = decision.state, self._machine.timing
        limits = site.limits.for_lease(now, timing.lead, timing.lease)
        limits = replace(limits, uncommanded_kw=state.limits_now(site).uncommanded_kw)
        return replace(decision, state=replace(state, limits=limits))

    def _is_due(self, basis: "_Basis | None", decision: Decision | None, now: datetime) -> bool:
        issue, lease, lead = self._issue, self._machine.timing.lease, self._machine.timing.lead
        if issue is None:
            return True
        age = now - issue.issued_at
        if now < issue.issued_at or age >= lease / 2:
            return True
        if issue.valid_until < min(issue.issued_at + lease, now + lead):  # it ends early, at a fall
            return True
        may_follow = monotonic() - self._issued_at >= FOLLOW_SECONDS
        if may_follow and _has_left(decision, issue):
            return True
        if self._machine.planning and basis:  # a limit that changes starts a plan, and cannot wait for it
            return bool(self._issued_for and basis.limits != self._issued_for.limits)
        is_partial = self._is_partial and bool(issue.envelopes)
        return basis != self._issued_for or age >= lease / 3 or (may_follow and is_partial)

    async def _envelopes(self, site: Site, decision: Decision) -> tuple[Envelope, ...]:
        source = self._source = self._source or await _aside(partial(FeederEnvelopes, site))
        if (basis := _basis(site, decision)) != self._later_for:
            self._later, self._later_for = {}, basis
        envelopes = [await _aside(lambda: source.envelope(present_point(site, decision)))]
        deadline = monotonic() + BUDGET_SECONDS
        for point in (points := await _aside(partial(later_points, site, decision, LATER_SLOTS))):
            if point.start not in self._later:
                if monotonic() > deadline or self._machine.planning or site is not self._machine.site:
                    break
                self._later[point.start] = await _aside(partial(source.envelope, point))
            envelopes.append(self._later[point.start])
        self._is_partial = len(envelopes) <= len(points)
        return tuple(envelopes)

    def _drafted(
        self, site: Site, envelopes: tuple[Envelope, ...], rung: str | None, reason: str | None
    ) -> Issue:
        now = self._dependencies.clock.now()
        return Issue(
            site, secrets.token_hex(6), now, now + self._machine.timing.lease, rung, reason, envelopes
        )

    def _withdraw(self, site: Site, reason: str) -> None:
        issue = self._drafted(site, (), None, reason)
        self._put(issue, _payloads(issue, self._names))

    def _put(self, issue: Issue, payloads: dict[str, str]) -> None:
        self._issue, self._issued_at = issue, monotonic()
        for name, payload in payloads.items():
            self._publish(issue.site, name, payload)

    def _publish(self, site: Site, name: str, payload: str) -> None:
        if (election := self._dependencies.election) and election.held:
            self._dependencies.connection.publish(Topics(site.name).envelope(name), payload, retain=True)


@dataclass(frozen=True, eq=False)
class _Same:
    """Equal to another that holds the very same object."""

    held: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held


class _Basis(NamedTuple):
    """All that outdates an issue at once when it changes."""

    limits: bytes
    others: tuple[object, ...]


def _basis(site: Site, decision: Decision) -> _Basis:
    state, slot = decision.state, site.time_grid.number(decision.seen.time)
    devices = state.controllable.tobytes(), state.islands.tobytes()
    plan = _Same(followed_plan(decision))
    return _Basis(state.limits_now(site).kw.tobytes(), (plan, decision.rung, slot, *devices))


def _has_left(decision: Decision | None, issue: Issue) -> bool:
    """The others' ranges count on each meter keeping to its own."""
    if not (issue.envelopes and decision and decision.verdict):
        return False
    grid_kw = decision.verdict.grid_kw
    return bool((np.abs(grid_kw - grid_kw.clip(*issue.envelopes[0].range_kw)) > TOLERANCE["kW"]).any())


def _ending_at_a_fall(issue: Issue, falls_at: tuple[float, ...]) -> Issue:
    """If the controller dies, no device is left with a range that passes a limit which was known to fall."""
    end = min([issue.valid_until.timestamp(), *falls_at])
    return replace(issue, valid_until=datetime.fromtimestamp(end, UTC)) if falls_at else issue


def _payloads(issue: Issue, names: list[str]) -> dict[str, str]:
    return {name: json.dumps(issue.message(name), separators=(",", ":")) for name in names}


async def _aside(work: Callable[[], T]) -> T:
    began = monotonic()
    result = await asyncio.wrap_future(in_thread(work))
    await asyncio.sleep(min(monotonic() - began, LOOK_SECONDS))
    return result
