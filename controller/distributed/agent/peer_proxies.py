"""An agent's fleet: its own devices, and the other parties as the daemon sees them.

A peer's proxy has a reading while its agent is alive, and accepts a setpoint once that agent holds the same
link flow. So the daemon's own rules on silence and on links apply between owners too.
"""

import asyncio
from collections.abc import Iterable, Mapping
from datetime import timedelta

from adapters.clock import Clock
from adapters.fleet import ANSWER_SECONDS, Fleet
from adapters.mqtt import Connection
from controller.distributed.admm.messages import OPERATOR, Heartbeat, RoundMessage
from controller.distributed.transport.mqtt import Transport
from gridmodel.checked import Checked
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.plausibility import Problem, Validation
from gridmodel.site import Site

SAME_KW = 1e-3


class AgentFleet(Fleet):
    def __init__(self, site: Site, connection: Connection, clock: Clock, transport: Transport) -> None:
        self._own = None if transport.name == OPERATOR else transport.name
        super().__init__(site, connection, clock, [self._own] if self._own else [])
        self._transport, self._names = transport, list(site.index)
        self._link_to = {k.target if k.source == self._own else k.source: k.name for k in site.links}
        self._held: Setpoint | None = None  # the last that its own devices accepted
        self._answer: asyncio.Future[dict[str, Ack | None]] | None = None

    def heartbeat(self, peer: str, slot: int) -> Heartbeat:
        held = self._held
        if held is None or self._clock.now() >= held.valid_until:
            return Heartbeat(slot=slot)
        if peer == OPERATOR:
            return Heartbeat(slot=slot, grid_kw=held.grid_kw, kvar=held.reactive_kvar)
        return Heartbeat(slot=slot, sent_kw=held.links.get(self._link_to[peer]))

    def hear(self, peer: str, message: RoundMessage | Heartbeat) -> None:
        if peer != OPERATOR and isinstance(message, Heartbeat):
            self._heard(peer)

    def latest(self, name: str) -> Telemetry | None:
        if name == self._own:
            return super().latest(name)
        if not self._transport.alive(name):
            return None
        heartbeat = self._transport.heartbeats.get(name)
        draw_kw = heartbeat.grid_kw if heartbeat and self._own is None else None
        heard_at = self._clock.now() - timedelta(seconds=self._transport.quiet_seconds(name))
        kvar = heartbeat.kvar if heartbeat and self._own is None else None
        return Telemetry(time=heard_at, load_kw=draw_kw, grid_kw=draw_kw, reactive_kvar=kvar)

    def validation(self, name: str) -> Validation:
        """With its own devices silent an agent has nothing to plan, so its peers' readings are not valid."""
        if name == self._own:
            return super().validation(name)
        if self._own and self.validation(self._own).reading is None:
            return Validation(None)
        reading = self.latest(name)
        return Validation(reading, () if reading else (Problem("silent", "", "its agent is not heard from"),))

    def validations(self) -> dict[str, Validation]:
        return {name: self.validation(name) for name in self._names}

    async def dispatch(
        self, setpoints: Mapping[str, Checked], seconds: float = ANSWER_SECONDS
    ) -> dict[str, Ack | None]:
        acks: dict[str, Ack | None] = {}
        if self._own and self._own in setpoints:
            own = setpoints[self._own]
            answer = self._answer = asyncio.ensure_future(super().dispatch({self._own: own}, seconds))
            acks = dict(await answer)
            if answer is self._answer and (ack := acks[self._own]):
                self._hold(own.setpoint if ack.accepted else None)
        for name, checked in setpoints.items():
            if name != self._own:
                acks[name] = await self._confirmed(name, checked.setpoint, seconds)
        return acks

    async def release(self, names: Iterable[str] | None = None) -> dict[str, bool]:
        own = None if names is None else [name for name in names if name == self._own]
        if own is None or own:
            self._hold(None)
        return await super().release(own)

    def _hold(self, setpoint: Setpoint | None) -> None:
        self._held = setpoint
        self._transport.announce()

    async def _confirmed(self, name: str, setpoint: Setpoint, seconds: float) -> Ack | None:
        """A link runs only while the devices at both of its ends have accepted the same flow."""
        if self._own is None:
            return Ack(id=setpoint.id, accepted=True)
        own = (await asyncio.shield(self._answer))[self._own] if self._answer else None
        if not (own and own.accepted):
            return None
        sent_kw, transport = setpoint.links[self._link_to[name]], self._transport

        def is_held() -> bool:
            theirs = heartbeat.sent_kw if (heartbeat := transport.heartbeats.get(name)) else None
            return not sent_kw or (theirs is not None and abs(theirs - sent_kw) <= SAME_KW)

        if await transport.until(is_held, seconds):
            return Ack(id=setpoint.id, accepted=True)
        reason = f"its end of the link does not hold {sent_kw:.4g} kW"
        return Ack(id=setpoint.id, accepted=False, reason=reason) if transport.alive(name) else None
