"""One negotiation over the broker: rounds with deadlines, in which a lost message is asked for again."""

import statistics
from collections import deque
from collections.abc import Callable, Mapping
from time import monotonic

from controller.distributed.admm.messages import OPERATOR, Message, RoundMessage, Ruling
from controller.distributed.transport.mqtt import Transport

RETRY_SECONDS = 0.04, 0.5  # the minimum and maximum backoff before asking again
KEPT_ROUNDS = 3  # a neighbour is never further behind
# Fractions of `solve_seconds`. A link is given up sooner, so that its two ends are not late for the operator.
ROUND_DEADLINE, LINK_DEADLINE = 1 / 4, 1 / 8


class Session:
    """Only messages with this slot, number and round are read, so late or repeated ones do no harm."""

    def __init__(self, transport: Transport, slot: int, number: int, seconds: float) -> None:
        self.slot, self.number, self.ends_at = slot, number, monotonic() + seconds
        self.closed = False
        self._transport, self._seconds = transport, seconds
        self._sent: deque[Mapping[str, Message]] = deque(maxlen=KEPT_ROUNDS)
        self._waits = deque[float]([0.0], maxlen=9)

    def tell(self, outbox: Mapping[str, Message]) -> None:
        self._sent.append(outbox)
        for peer, message in outbox.items():
            self._send(peer, message)

    async def exchange(
        self, outbox: Mapping[str, Message], overtaken: Callable[[], object]
    ) -> dict[str, Message]:
        """Send a round, and return what has come back by its deadlines, or by when it is `overtaken`."""
        self.tell(outbox)
        number, began = next(iter(outbox.values())).round, monotonic()
        heard: dict[str, Message] = {}
        # A microgrid's neighbours may be held up by the operator, so their time starts with its message.
        deadline = self.ends_at if OPERATOR in outbox else began + ROUND_DEADLINE * self._seconds

        def awaited() -> list[str]:
            nonlocal deadline
            if final := self._final():
                heard[OPERATOR] = final
                return []
            for peer in outbox.keys() - heard.keys():
                if message := self._from(peer, number):
                    heard[peer] = message
                    if peer == OPERATOR:
                        fraction = LINK_DEADLINE if number > 1 else ROUND_DEADLINE
                        deadline = monotonic() + self._seconds * fraction
            ruling = heard[OPERATOR].ruling if OPERATOR in heard else None
            absent = ruling.absent if ruling else ()
            if self._transport.name in absent or overtaken() or self.closed:
                return []
            return [peer for peer in outbox if peer not in (*heard, *absent) and self._transport.alive(peer)]

        backoff = min(max(2 * statistics.median(self._waits), RETRY_SECONDS[0]), RETRY_SECONDS[1])
        while awaited() and (left := min(deadline, self.ends_at) - monotonic()) > 0:
            if not await self._transport.until(lambda: not awaited(), min(backoff, left)):
                for peer in awaited():
                    self._send(peer, outbox[peer], again=True)
                backoff = min(2 * backoff, RETRY_SECONDS[1])
        self._waits.append(monotonic() - began)
        return heard

    def answer(self, peer: str, request: RoundMessage) -> None:
        """Repeat what a neighbour has missed, even after the end; or tell it that nothing more will come."""
        if not request.again or not self._includes(request) or not self._sent:
            return
        number, sent = request.message.round, [outbox[peer] for outbox in self._sent if peer in outbox]
        if missed := [message for message in sent if message.round == number or message.final]:
            self._send(peer, missed[-1])
        elif self.closed or peer not in self._sent[-1]:
            ruling = Ruling(absent=(peer,)) if self._transport.name == OPERATOR else None
            self._send(peer, Message(round=number, ruling=ruling))

    def _send(self, peer: str, message: Message, again: bool = False) -> None:
        outgoing = RoundMessage(slot=self.slot, session=self.number, message=message, again=again)
        self._transport.send(peer, outgoing)

    def _messages(self, peer: str) -> list[Message]:
        return [each.message for each in self._transport.letters(peer) if self._includes(each)]

    def _includes(self, received: RoundMessage) -> bool:
        return (received.slot, received.session) == (self.slot, self.number)

    def _from(self, peer: str, number: int) -> Message | None:
        return next((message for message in self._messages(peer) if message.round == number), None)

    def _final(self) -> Message | None:
        """The agreement ends a microgrid's part, even while it still waits for a neighbour."""
        messages = self._messages(OPERATOR) if self._transport.name != OPERATOR else ()
        return next((message for message in messages if message.final), None)
