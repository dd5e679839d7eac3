"""Which of a site's controllers may send. The broker arbitrates, so they need share nothing else.

Claims and heartbeats go to one topic, which all hear in one order. The highest (term, id) is the
leader. A controller claims the next term only when the leader has left or fallen silent, and sends only
while the broker keeps echoing its own heartbeat.
"""

import asyncio
import contextlib
import json
import secrets
from collections.abc import Callable
from time import monotonic

from adapters.mqtt import Connection, Message
from adapters.payloads import PayloadError, read_object
from adapters.protocol import OFFLINE, ONLINE, Topics

BEAT_SECONDS = 2.0
FENCE_SECONDS = 7.0  # with no echo for this long, the leader stops sending
SILENCE_SECONDS = 12.0  # and after this long, another may take over
LISTEN_SECONDS = 0.25  # for what is retained, and for a peer's claim
DOUBT_SECONDS = 0.75  # for a leader to deny that it is offline
LAST_TERM = 2**62


class LeaderElection:
    """Inside `async with`, stands for leader, and keeps the site's `status` while it leads."""

    def __init__(self, connection: Connection, topics: Topics) -> None:
        self.paused = False  # sent in each heartbeat, so that a standby takes over a pause too
        self.taken = False
        self.on_change: Callable[[], object] = lambda: None
        self._connection, self._topics = connection, topics
        self._id, self._term = secrets.token_hex(6), 0
        self._leader: tuple[int, str] = (0, "")
        self._vacant_at = self._silent_at = self._echoed_at = -float("inf")
        self._has_seen_peer = False
        self._presence: Connection | None = None
        self._changed = asyncio.Event()

    @property
    def held(self) -> bool:
        """Whether a setpoint may be sent at this instant."""
        return self.taken and self._connection.connected and monotonic() - self._echoed_at < FENCE_SECONDS

    @property
    def has_peer(self) -> bool:
        return self._has_seen_peer and not self.taken and monotonic() < self._vacant_at

    @property
    def problem(self) -> str:
        if self.has_peer:
            return "standing by: another controller is active"
        return f"waiting for the broker to echo {self._topics.leader}; if this lasts, check its ACL"

    def set_paused(self, paused: bool) -> None:
        changed, self.paused = paused != self.paused, paused
        if changed and self.taken:
            self._beat()

    async def __aenter__(self) -> "LeaderElection":
        self._connection.subscribe(self._topics.leader, self._hear_claim)
        self._connection.subscribe(self._topics.status, self._hear_status)
        self._connection.on_connect(self._reconnected)
        self._task = asyncio.create_task(self._contend())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])
        if self.taken:
            self.taken = False
            self._connection.publish(self._topics.status, OFFLINE, retain=True)
            await asyncio.wait([self._connection.publish(self._topics.leader, b"", retain=True)], timeout=2)

    async def _contend(self) -> None:
        while True:
            await self._connection.ready()
            await asyncio.sleep(LISTEN_SECONDS)
            if monotonic() >= self._vacant_at and self._connection.connected and await self._win():
                await self._hold()

    async def _win(self) -> bool:
        self._term = max(self._term, self._leader[0]) + 1
        self._echoed_at = -float("inf")
        self._beat()
        deadline = monotonic() + BEAT_SECONDS
        while self._leader < (self._term, self._id) and monotonic() < deadline:
            await self._await_change(BEAT_SECONDS)
        await asyncio.sleep(LISTEN_SECONDS)
        return self._leader == (self._term, self._id)

    async def _hold(self) -> None:
        """The will is on a connection of its own, so that a standby, which has none, can die unnoticed."""
        self._term += 1  # outranks a claim for the same vacancy that is still on its way
        async with Connection(self._connection.endpoint, (self._topics.status, OFFLINE)) as presence:
            presence.on_connect(self._announce)
            self._presence, self.taken = presence, True
            self.on_change()
            try:
                while self._leader <= (self._term, self._id):
                    self._beat()
                    await self._await_change(BEAT_SECONDS)
            finally:
                self._presence = None
            self.taken = False
            self.on_change()

    async def _await_change(self, seconds: float) -> None:
        self._changed.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._changed.wait()

    def _beat(self) -> None:
        claim = {"version": 1, "id": self._id, "term": self._term, "paused": self.paused}
        self._connection.publish(self._topics.leader, json.dumps(claim), retain=True)

    def _announce(self) -> None:
        if self._presence and self.taken:
            self._presence.publish(self._topics.status, ONLINE, retain=True)

    def _reconnected(self) -> None:
        """After an outage, a leader gets its full time to come back, and must itself be echoed anew."""
        self._echoed_at = -float("inf")
        if self._has_seen_peer:
            self._vacant_at = self._silent_at = monotonic() + SILENCE_SECONDS
        self._changed.set()

    def _hear_claim(self, message: Message) -> None:
        if not message.payload:
            self._hear_offline(LISTEN_SECONDS)
            return
        try:
            fields = read_object(message.payload)
        except PayloadError:
            return
        term, holder = fields.get("term"), fields.get("id")
        if not (isinstance(term, int) and 0 < term < LAST_TERM and isinstance(holder, str)):
            return
        if holder == self._id:
            self._hear_echo(term, message.retained)
        elif (term, holder) >= self._leader or not (self.taken or message.retained):
            if self.taken and (term, holder) > (self._term, self._id):
                self.taken = False  # at once: not one more setpoint
            self._leader = max(self._leader, (term, holder))
            self._vacant_at = self._silent_at = monotonic() + SILENCE_SECONDS
            self._has_seen_peer |= not message.retained
            if not self.taken and (term, holder) == self._leader:  # an old claim cannot end a stored pause
                self.paused = fields.get("paused") is True or (self.paused and message.retained)
            self._changed.set()
        elif self.taken:
            self._beat()

    def _hear_echo(self, term: int, retained: bool) -> None:
        self._leader = max(self._leader, (term, self._id))
        if retained or self._leader[1] != self._id:
            return
        was_held, self._echoed_at = self.held, monotonic()
        if not self.taken:
            self._changed.set()
        elif not was_held:
            self._has_seen_peer = False
            self.on_change()

    def _hear_status(self, message: Message) -> None:
        if message.payload == ONLINE:
            self._vacant_at = self._silent_at
        elif message.payload == OFFLINE and not (message.retained and self._has_seen_peer):
            self._hear_offline(0.0 if message.retained else DOUBT_SECONDS)

    def _hear_offline(self, doubt_seconds: float) -> None:
        """A dead controller's will can come long after it was replaced, so the leader denies it."""
        if self.taken:
            self._announce()
            self._changed.set()
        else:
            self._vacant_at = min(self._vacant_at, monotonic() + doubt_seconds)
