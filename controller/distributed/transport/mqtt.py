"""A party's MQTT transport: which peers are alive, what they have sent, and its own heartbeats."""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Callable
from functools import partial
from time import monotonic

from adapters.mqtt import Connection, Message
from adapters.payloads import PayloadError
from adapters.protocol import OFFLINE
from controller.distributed.admm.encoding import decode, encode
from controller.distributed.admm.messages import Heartbeat, RoundMessage
from controller.distributed.transport.party import Role
from controller.distributed.transport.topics import PartyTopics

HEARTBEAT_SECONDS = 1.0
MIN_SILENCE_SECONDS = 5.0
KEPT_MESSAGES = 8  # from each peer; one that is pushed out is asked for again

log = logging.getLogger("controller.distributed")


class Transport:
    """It sends only while `may_send`, so a standby stays silent. All calls belong on the event loop."""

    def __init__(self, role: Role, connection: Connection, may_send: Callable[[], bool]) -> None:
        self.name, self.peers = role.name, role.peers
        self.heartbeats: dict[str, Heartbeat] = {}
        self.listeners: list[Callable[[str, RoundMessage | Heartbeat], object]] = []
        self.started = monotonic()
        self._connection, self._may_send, self._topics = connection, may_send, PartyTopics(role.site.name)
        self._silence_seconds = max(role.site.control.solve_seconds / 4, MIN_SILENCE_SECONDS)
        self._heard_at: dict[str, float] = {}
        self._received = {
            peer: deque[tuple[float, RoundMessage]](maxlen=KEPT_MESSAGES) for peer in self.peers
        }
        self._unreadable: set[str] = set()  # peers whose fault has been logged
        self._changed, self._due = asyncio.Event(), asyncio.Event()
        for peer in self.peers:
            connection.subscribe(
                self._topics.between(peer, self.name), partial(self._on_message, peer), qos=0
            )
            connection.subscribe(self._topics.election(peer).status, partial(self._on_status, peer))

    def alive(self, peer: str) -> bool:
        return self.quiet_seconds(peer) < self._silence_seconds

    def quiet_seconds(self, peer: str) -> float:
        return monotonic() - self._heard_at.get(peer, -float("inf"))

    def letters(self, peer: str, within_seconds: float = float("inf")) -> list[RoundMessage]:
        """The peer's recent round messages. This alone may be called from another thread."""
        return [each for at, each in tuple(self._received[peer]) if monotonic() - at < within_seconds]

    def send(self, peer: str, message: RoundMessage | Heartbeat) -> None:
        """At most once: a lost round message is asked for again, and heartbeats repeat."""
        if self._may_send():
            self._connection.publish(self._topics.between(self.name, peer), encode(message), qos=0)

    def announce(self) -> None:
        """Send the heartbeats now, because something in them has changed."""
        self._due.set()

    async def keep_announcing(self, heartbeat: Callable[[str], Heartbeat]) -> None:
        while True:
            self._due.clear()
            for peer in self.peers:
                self.send(peer, heartbeat(peer))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS if self._may_send() else HEARTBEAT_SECONDS / 10):
                    await self._due.wait()

    async def until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Wait for `condition`, which is tried after each message. False if `seconds` pass first."""
        deadline = monotonic() + seconds
        while not condition():
            if (left := deadline - monotonic()) <= 0:
                return False
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(left, HEARTBEAT_SECONDS / 4)):  # a peer may time out
                    await self._changed.wait()
        return True

    def _on_message(self, peer: str, message: Message) -> None:
        if message.retained:
            return
        try:
            received = decode(message.payload)
        except PayloadError as error:
            self._connection.dropped["unreadable"] += 1
            if peer not in self._unreadable:
                log.warning("A message from %s is refused: %s", peer, error)
            self._unreadable.add(peer)
            return
        if not self.alive(peer):
            self._unreadable.discard(peer)
            self.announce()
        self._heard_at[peer] = monotonic()
        if isinstance(received, Heartbeat):
            self.heartbeats[peer] = received
        else:
            self._keep(peer, received)
        for listener in self.listeners:
            listener(peer, received)
        self._notify()

    def _keep(self, peer: str, new: RoundMessage) -> None:
        """A repeated message refreshes its earlier copy, and so pushes no other out."""
        kept = self._received[peer]
        key = new.slot, new.session, new.message.round
        same = [k for k, (_, old) in enumerate(kept) if (old.slot, old.session, old.message.round) == key]
        if same:
            kept[same[0]] = monotonic(), kept[same[0]][1]
        else:
            kept.append((monotonic(), new))

    def _on_status(self, peer: str, message: Message) -> None:
        """An MQTT last will reports a dead peer at once, long before its heartbeats time out."""
        if message.payload == OFFLINE and not message.retained:
            self._heard_at.pop(peer, None)
            self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
