"""The agents' planners: each plan is a negotiation. `plan` runs on the daemon's worker thread."""

import asyncio
import logging
import statistics
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from time import monotonic, time_ns
from typing import TypeVar

import numpy as np

from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.messages import OPERATOR, Heartbeat, Message, Party, RoundMessage, Terms
from controller.distributed.admm.microgrid import MicrogridParty
from controller.distributed.admm.operator import CLOSING_ROUNDS, OperatorParty
from controller.distributed.admm.planner import NegotiatedPlan
from controller.distributed.admm.views import View
from controller.distributed.agent.envelope import Envelope
from controller.distributed.transport.mqtt import HEARTBEAT_SECONDS, Transport
from controller.distributed.transport.session import RETRY_SECONDS, Session
from controller.planning.result import Plan, PlanningError
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site

END_BY = 0.7  # of `solve_seconds`; the rest is for a round that meets its deadline
GRACE_SECONDS = 10.0
PAUSE_SECONDS = 0.5  # between negotiations that a microgrid asks for
CALL_SECONDS = 3 * RETRY_SECONDS[1]  # a call that is not repeated for this long is over

log = logging.getLogger("controller.distributed")
T = TypeVar("T")


@dataclass(frozen=True)
class Host:
    """What a negotiator needs of the daemon that it plans for."""

    transport: Transport
    loop: asyncio.AbstractEventLoop
    slot: Callable[[], int]  # the present one's number
    paused: Callable[[], bool]
    replan: Callable[[], object]

    def wait(self, work: Coroutine[None, None, T], seconds: float) -> T:
        """Run `work`, which ends within `seconds`, on the event loop."""
        if self.loop.is_closed():
            work.close()
            raise PlanningError("the agent is stopping")
        try:
            return asyncio.run_coroutine_threadsafe(work, self.loop).result(seconds + GRACE_SECONDS)
        except (TimeoutError, CancelledError):
            raise PlanningError("the event loop did not answer") from None


class MicrogridNegotiator:
    def __init__(self, site: Site, host: Host, on_feeder: bool, envelope: Envelope) -> None:
        self.wants = False  # it waits for the operator's call
        self._site, self._host, self._on_feeder, self._envelope = site, host, on_feeder, envelope
        self._session: Session | None = None
        self._planned_slot: int | None = None
        self._busy, self._woken_for = False, 0

    def hear(self, peer: str, message: RoundMessage | Heartbeat) -> None:
        """A call within a slot wakes the daemon. At a slot's start it wakes by itself."""
        if isinstance(message, RoundMessage) and self._session:
            self._session.answer(peer, message)
        if peer == OPERATOR and not self._busy and self._planned_slot == self._host.slot():
            call = self._call(self._host.slot())
            if call is not None and call != self._woken_for:
                self._woken_for = call
                self._host.replan()

    def close(self) -> None:
        if self._session:
            self._session.closed = True

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        site, host = self._site, self._host
        slot, seconds = site.time_grid.number(forecast.slots[0]), site.control.solve_seconds
        memory = previous.memories.get(host.transport.name) if isinstance(previous, NegotiatedPlan) else None
        view = View(site, _held_idle(state) if host.paused() else state, forecast)
        self._busy, self._planned_slot, last_call_at = True, slot, monotonic() + seconds
        try:
            while True:
                number = host.wait(self._await_call(slot, last_call_at - monotonic()), seconds)
                self._session = Session(host.transport, slot, number, seconds)
                party = MicrogridParty(view, self._on_feeder, memory, None, self._envelope.standing_export_kw)
                self._talk(party, self._session)
                if agreement := party.agreement:
                    break
        finally:
            self._busy = False
            self.close()
        _log_outcome(party, party.round)
        plan = agreement.evaluation.plan("admm", party.round, agreement.local_price)
        congested = np.full(len(site.index), bool(agreement.memory.kvar_slots))
        plan = replace(plan, congested=congested, sees_meter=not site.metered_at_substation)
        if self._on_feeder:
            self._envelope.agree(agreement)
        return NegotiatedPlan(**vars(plan), memories={party.name: agreement.memory})

    def _talk(self, party: MicrogridParty, session: Session) -> None:
        """Ends with an agreement, or with none if the operator calls anew."""
        host, seconds = self._host, self._site.control.solve_seconds

        def is_over() -> bool:
            return self._call(session.slot) is not None or host.slot() != session.slot

        while not party.done:
            heard = host.wait(session.exchange(party.speak(), is_over), seconds)
            if not (OPERATOR in heard and heard[OPERATOR].final):
                if host.slot() != session.slot:
                    raise PlanningError("the slot ended before the parties agreed")
                if OPERATOR not in heard and is_over():
                    return
            party.hear(heard)

    async def _await_call(self, slot: int, seconds: float) -> int:
        transport = self._host.transport

        def is_hopeless() -> bool:
            listened = monotonic() - transport.started > 2 * HEARTBEAT_SECONDS
            return (listened and not transport.alive(OPERATOR)) or self._host.slot() != slot

        if self._call(slot) is None:
            self.wants = True
            transport.announce()
            try:
                await transport.until(lambda: self._call(slot) is not None or is_hopeless(), seconds)
            finally:
                self.wants = False
        if (number := self._call(slot)) is None:
            raise PlanningError(
                "the operator has called no negotiation"
                if transport.alive(OPERATOR)
                else "the operator is silent"
            )
        return number

    def _call(self, slot: int) -> int | None:
        """The number of a negotiation that the operator is opening, and this party has not joined."""
        joined = self._session.number if self._session and self._session.slot == slot else -1
        received = self._host.transport.letters(OPERATOR, CALL_SECONDS)
        calls = (each.session for each in received if each.slot == slot and each.message.round == 1)
        return max((number for number in calls if number > joined), default=None)


class OperatorNegotiator:
    wants = False

    def __init__(self, site: Site, host: Host) -> None:
        self._site, self._host, self._connections = site, host, Connections(site)
        self._allocator = Allocator(self._connections) if site.feeder else None
        self._session: Session | None = None
        self._idle_since = -float("inf")
        self._terms: Mapping[str, Terms] = {}
        self._terms_slot = 0

    def hear(self, peer: str, message: RoundMessage | Heartbeat) -> None:
        """A microgrid that has come late, or must plan again, gets a new negotiation within the slot."""
        session = self._session
        if session and isinstance(message, RoundMessage):
            session.answer(peer, message)
        elif session and isinstance(message, Heartbeat) and message.wants and session.closed:
            waited = monotonic() - self._idle_since > PAUSE_SECONDS
            if waited and message.slot == session.slot == self._host.slot():
                self._idle_since = monotonic()
                self._host.replan()

    def close(self) -> None:
        self._idle_since = monotonic()
        if self._session:
            self._session.closed = True

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        site, host, seconds = self._site, self._host, self._site.control.solve_seconds
        slot, began = site.time_grid.number(forecast.slots[0]), monotonic()
        # It grows over restarts.
        number = max(time_ns() // 10**6, self._session.number + 1 if self._session else 0)
        self._session = session = Session(host.transport, slot, number, seconds)
        view = View(site, state, forecast)
        party = OperatorParty(self._connections, view, self._known(slot), allocator=self._allocator)
        heard_at: list[float] = []
        try:
            said = party.speak()
            while not party.done:
                heard = host.wait(session.exchange(said, lambda: host.slot() != slot), seconds)
                if host.slot() != slot or monotonic() >= session.ends_at:
                    raise PlanningError("time ran out before the parties agreed")
                heard_at.append(monotonic())
                round_seconds = statistics.median(np.diff(heard_at[-6:])) if party.round > 1 else 0.0
                if host.paused():
                    party.hold_at_default()
                elif heard_at[-1] - began + (CLOSING_ROUNDS + 1) * round_seconds > END_BY * seconds:
                    party.hurry()
                party.hear(heard)
                said = party.speak()
            host.wait(_told(session, said), seconds)
        finally:
            self._terms, self._terms_slot = party.terms, slot
            self.close()
        _log_outcome(party, party.round)
        return party.plan()

    def _known(self, slot: int) -> dict[str, Terms]:
        """Each microgrid's last terms, moved on to this slot. Past their end they start over, as days do."""
        return {
            name: terms.model_copy(update={"idle_kw": np.roll(terms.idle_kw, self._terms_slot - slot)})
            for name, terms in self._terms.items()
            if terms.idle_kw is not None
        }


async def _told(session: Session, said: Mapping[str, Message]) -> None:
    session.tell(said)


def _held_idle(state: State) -> State:
    """A paused microgrid still names its draw, so that the operator can plan around it."""
    still = {key: 0 * getattr(state, key) for key in ("max_charge_kw", "max_discharge_kw", "max_link_kw")}
    return replace(state, controllable=np.zeros_like(state.controllable), later_kw=None, **still)


def _log_outcome(party: Party, rounds: int) -> None:
    log.info("negotiated", extra={"rounds": rounds, "without": "; ".join(party.dropped)})
    for peer, reason in party.dropped.items():
        log.warning("%s is left out of this plan: %s", peer, reason, extra={"microgrid": peer})
