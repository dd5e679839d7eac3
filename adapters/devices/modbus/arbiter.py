"""Which unit may use a host's one connection next, so that a slow or silent unit holds up no other."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic

PROMPT_SECONDS = 0.5  # a reply that takes longer is slow
RUN_SECONDS = 3.0  # for which a prompt unit's requests may follow each other while others wait
ALIKE_SECONDS = 0.05  # by which a reply may exceed twice the quickest, and be as quick
FADE = 0.995  # of a unit's longest wait, at each request
BACKOFF_SECONDS = (0.0, 5.0, 10.0, 20.0, 30.0)  # after each silence in a row

_is_command = ContextVar("is_command", default=False)


@contextlib.contextmanager
def commanding() -> Iterator[None]:
    """The task's requests, reads too, are those of a command or a release."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


@dataclass
class _Record:
    reply_seconds: float = 0.0  # of its last reply
    silences: int = 0  # since then
    longest_seconds: float = 0.0  # that it has lately been waited for

    @property
    def is_prompt(self) -> bool:
        return not self.silences and self.reply_seconds <= PROMPT_SECONDS

    @property
    def overdue_seconds(self) -> float:
        return 0.0 if self.silences else PROMPT_SECONDS + 2 * self.longest_seconds

    def waited(self, seconds: float) -> None:
        self.longest_seconds = max(seconds, FADE * self.longest_seconds)


@dataclass(eq=False)
class _Request:
    record: _Record
    is_command: bool = field(default_factory=_is_command.get)
    task: object = field(default_factory=asyncio.current_task)
    may_go: asyncio.Event = field(default_factory=asyncio.Event)


class Arbiter:
    """One request at a time, in the order of arrival, with three exceptions.

    A prompt unit's command goes first, and a much quicker one's before that. A prompt unit's poll is not
    split up by another's. And a request that is overdue is given up for the command of another unit that
    answers.
    """

    def __init__(self) -> None:
        self._records: dict[int, _Record] = defaultdict(_Record)
        self._waiting: list[_Request] = []
        self._current: _Request | None = None
        self._sent: tuple[float, asyncio.Timeout] | None = None
        self._run_of: object = None
        self._run_began = 0.0

    def backoff_seconds(self, unit_id: int) -> float:
        """For how long to leave a unit alone. Where no other answers, asking again costs nothing."""
        silences = self._records[unit_id].silences
        if not silences or all(record.silences for record in self._records.values()):
            return 0.0
        return BACKOFF_SECONDS[min(silences, len(BACKOFF_SECONDS)) - 1]

    def note_reply(self, unit_id: int, is_answered: bool) -> None:
        record = self._records[unit_id]
        record.silences = 0 if is_answered else record.silences + 1

    @contextlib.asynccontextmanager
    async def turn(self, unit_id: int) -> AsyncIterator[None]:
        loop, request = asyncio.get_running_loop(), _Request(self._records[unit_id])
        self._waiting.append(request)
        self._set_deadline()
        loop.call_soon(self._choose)
        try:
            await request.may_go.wait()
            yield
        finally:
            if self._current is request:
                self._current = None
                loop.call_soon(self._choose)  # by when this task has made its next request, if it has one
            else:
                self._waiting.remove(request)

    @contextlib.asynccontextmanager
    async def awaiting_reply(self) -> AsyncIterator[None]:
        """Raises `TimeoutError` if the reply is given up."""
        loop, record = asyncio.get_running_loop(), self._current.record if self._current else _Record()
        began = loop.time()
        try:
            async with asyncio.timeout(None) as deadline:
                self._sent = began, deadline
                self._set_deadline()
                yield
        except TimeoutError:  # it may be slow, so it gets longer the next time
            record.waited(loop.time() - began)
            raise
        except Exception:  # no wait would have helped
            record.longest_seconds = record.reply_seconds
            raise
        finally:
            self._sent = None
        record.reply_seconds = loop.time() - began
        record.waited(record.reply_seconds)

    def _set_deadline(self) -> None:
        if not (self._current and self._sent) or self._sent[1].when() is not None:
            return
        own, (began, deadline) = self._current.record, self._sent
        if any(r.is_command and r.record is not own and not r.record.silences for r in self._waiting):
            deadline.reschedule(began + own.overdue_seconds)

    def _choose(self) -> None:
        if self._current:
            return
        run_of = self._run_of if monotonic() - self._run_began < RUN_SECONDS else None
        urgent = [request for request in self._waiting if request.is_command and request.record.is_prompt]
        quick_seconds = 2 * min((r.record.reply_seconds for r in urgent), default=0.0) + ALIKE_SECONDS

        def rank(request: _Request) -> tuple[bool, bool]:
            goes_first = request in urgent and request.record.reply_seconds <= quick_seconds
            return goes_first, request.record.is_prompt and request.task is run_of

        self._current = chosen = max(self._waiting, key=rank, default=None)
        if chosen is None or chosen.task is not run_of:
            self._run_of, self._run_began = chosen and chosen.task, monotonic()
        if chosen:
            self._waiting.remove(chosen)
            chosen.may_go.set()
