"""Incoming messages: matched to their subscribers, within limits on size and rate."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from paho.mqtt.client import topic_matches_sub

LARGEST_PAYLOAD = 256 * 1024
MAX_PER_SECOND = 1000  # on one topic
MAX_HELD = 100  # topics over the rate whose newest message is kept

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Message:
    """A message from the broker. `retained` marks one that was stored there, and may be very old."""

    topic: str
    payload: bytes
    retained: bool = False


Handler = Callable[[Message], object]


class Router:
    """Hands each message straight to its handlers, so no queue can grow or put one topic behind another.

    Past `MAX_PER_SECOND` on a topic only the newest message is kept, and delivered when the second ends.
    """

    def __init__(self, dropped: Counter[str]) -> None:
        self._dropped = dropped
        self._exact: dict[str, list[Handler]] = {}
        self._wild: dict[str, list[Handler]] = {}
        self._counts: Counter[str] = Counter()
        self._held: dict[str, Message] = {}
        self._failure_logged = False

    def add(self, pattern: str, handler: Handler) -> None:
        self._table(pattern).setdefault(pattern, []).append(handler)

    def remove(self, pattern: str, handler: Handler) -> bool:
        """Forget one handler, and say whether it was the pattern's last."""
        table = self._table(pattern)
        if handler in table.get(pattern, ()):
            table[pattern].remove(handler)
        if table.get(pattern):
            return False
        table.pop(pattern, None)
        return True

    def take(self, message: Message) -> None:
        if not self._counts:
            asyncio.get_running_loop().call_later(1, self._end_second)
        self._counts[message.topic] += 1
        if len(message.payload) > LARGEST_PAYLOAD:
            self._dropped["too_large"] += 1
        elif self._counts[message.topic] <= MAX_PER_SECOND:
            self._deliver(message)
        elif message.topic in self._held:
            self._held[message.topic] = message
            self._dropped["too_fast"] += 1
        elif len(self._held) < MAX_HELD:
            self._held[message.topic] = message
        else:
            self._dropped["too_fast"] += 1

    def _table(self, pattern: str) -> dict[str, list[Handler]]:
        return self._wild if "+" in pattern or "#" in pattern else self._exact

    def _end_second(self) -> None:
        held, self._held, self._counts, self._failure_logged = self._held, {}, Counter(), False
        for message in held.values():
            self._deliver(message)

    def _deliver(self, message: Message) -> None:
        handlers = list(self._exact.get(message.topic, ()))
        for pattern, more in self._wild.items():
            if topic_matches_sub(pattern, message.topic):
                handlers += more
        for handler in handlers:
            try:
                handler(message)
            except Exception:  # one faulty subscriber must not cut the others off
                self._dropped["handler_failed"] += 1
                if not self._failure_logged:
                    self._failure_logged = True
                    log.exception("A message on %r could not be handled", message.topic[:200])
