"""One TCP connection to a Modbus host, shared by all of this process's devices on it."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from time import monotonic
from typing import TYPE_CHECKING, ClassVar, TypeVar

from adapters.devices.modbus.arbiter import Arbiter

if TYPE_CHECKING:
    from pymodbus.client import AsyncModbusTcpClient
    from pymodbus.pdu import ModbusPDU

REPLY_SECONDS = 3.0
REDIAL_SECONDS = 0.5
_T = TypeVar("_T")
MAX_READ = 125  # registers
MAX_REPLY_BYTES = 1040  # between two requests: four of the longest frames
EXCEPTIONS = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure"}
NOT_REACHED = {
    5: "is busy",
    6: "is busy",
    10: "is not behind this gateway",
    11: "does not answer its gateway",
}

log = logging.getLogger(__name__)


class ModbusError(Exception):
    pass


class Unreachable(ModbusError):
    """No usable answer came. A write may or may not have been taken."""


class Refused(ModbusError):
    """The device answered, and cannot or will not do what was asked."""


def require_extra() -> None:
    if not (find_spec("pymodbus") and find_spec("sunspec2")):
        raise ImportError(
            'Modbus needs pymodbus and pysunspec2; in coopgrid\'s folder, run pip install ".[modbus]"'
        )
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # it would dump frames at each failure


def place(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


async def _cancellable(work: Awaitable[_T]) -> _T:
    """pymodbus uses wait_for, which in Python 3.11 drops a cancel that comes together with the reply."""
    task = asyncio.current_task()
    assert task
    before, result = task.cancelling(), await work
    if task.cancelling() > before:
        raise asyncio.CancelledError
    return result


class _Link:
    """Many inverters take only one client, and one request at a time."""

    shared: ClassVar[dict[tuple[object, str, int], "_Link"]] = {}

    def __init__(self, host: str, port: int) -> None:
        self.host, self.port, self.users = host, port, 0
        self.arbiter = Arbiter()
        self._client: AsyncModbusTcpClient | None = None
        self._redial_at, self._received, self._last_number = 0.0, 0, 0

    async def exchange(self, ask: "Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]") -> "ModbusPDU":
        try:
            client = await _cancellable(self._connected())
            self._received = 0
            async with self.arbiter.awaiting_reply():
                return await _cancellable(ask(client))
        except Unreachable:
            self.hang_up()
            raise
        except asyncio.CancelledError:
            self.hang_up()  # so that a late reply is never taken for that of the next request
            raise
        except TimeoutError:
            self.hang_up()
            raise Unreachable("had not answered when another unit there was to be commanded") from None
        except Exception:  # pymodbus raises several kinds for a frame that it cannot use
            self.hang_up()
            raise Unreachable(f"gave no valid answer within {REPLY_SECONDS:g} s") from None

    def hang_up(self) -> None:
        if self._client:
            self._last_number = self._client.ctx.next_tid or self._last_number
            self._client.close()
        self._client = None

    async def _connected(self) -> "AsyncModbusTcpClient":
        from pymodbus.client import AsyncModbusTcpClient

        if not (self._client and self._client.connected):
            self.hang_up()
            await asyncio.sleep(max(self._redial_at - monotonic(), 0))
            self._redial_at, self._received = monotonic() + REDIAL_SECONDS, 0
            # No retries: an old command must never arrive late.
            self._client = client = AsyncModbusTcpClient(
                self.host,
                port=self.port,
                timeout=REPLY_SECONDS,
                retries=0,
                reconnect_delay=0,
            )
            vars(client.ctx)["data_received"] = partial(self._receive, client.ctx.data_received)
            if not await client.connect():
                raise Unreachable("takes no connection; is Modbus TCP on, and no other client connected?")
            client.ctx.next_tid = self._last_number  # a gateway may send a late reply on the new connection
        assert self._client
        return self._client

    def _receive(self, take: Callable[[bytes], None], data: bytes) -> None:
        """A flood ends the connection. So does a broken frame, for which pymodbus raises into the loop."""
        self._received += len(data)
        try:
            if self._received <= MAX_REPLY_BYTES:
                return take(data)
        except Exception:
            log.debug("A broken frame from %s", place(self.host, self.port), exc_info=True)
        return self.hang_up()


@dataclass
class Unit:
    """One unit id on a host. It dials at its first request, and sends nothing once it is closed."""

    host: str
    port: int
    unit_id: int
    route: Callable[[str, int], tuple[str, int] | None] = lambda host, port: (host, port)
    _key: tuple[object, str, int] | None = None
    _closed: bool = False

    def __str__(self) -> str:
        return f"{place(self.host, self.port)} unit {self.unit_id}"

    @property
    def backoff_seconds(self) -> float:
        """For how long to leave it alone after a silence, for the sake of its host's other units."""
        return _Link.shared[self._key].arbiter.backoff_seconds(self.unit_id) if self._key else 0.0

    async def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        if address + count > 0x10000:
            raise Refused(f"{self} has no register {address + count - 1}")
        words: list[int] = []
        while (left := min(count - len(words), MAX_READ)) > 0:
            words += await self._read(address + len(words), left, table)
        return list(words)

    async def write(self, address: int, words: Sequence[int]) -> None:
        values, unit = list(words), self.unit_id

        async def ask(client: "AsyncModbusTcpClient") -> "ModbusPDU":
            reply = await (
                client.write_register(address, values[0], device_id=unit)
                if len(values) == 1
                else client.write_registers(address, values, device_id=unit)
            )
            if not reply.isError() and reply.address != address:
                raise Unreachable(f"answered a write at register {address} with one at {reply.address}")
            return reply

        await self._ask(f"{values} at register {address}", ask)

    def close(self) -> None:
        key, self._key, self._closed = self._key, None, True
        if key:
            link = _Link.shared[key]
            link.users -= 1
            if not link.users:
                _Link.shared.pop(key).hang_up()

    async def _read(self, address: int, count: int, table: str) -> list[int]:
        async def ask(client: "AsyncModbusTcpClient") -> "ModbusPDU":
            read = client.read_input_registers if table == "input" else client.read_holding_registers
            reply = await read(address, count=count, device_id=self.unit_id)
            if not reply.isError() and len(reply.registers) != count:
                raise Unreachable(f"answered a read of {count} registers with {len(reply.registers)}")
            return reply

        return list((await self._ask(f"a read of register {address}", ask)).registers)

    async def _ask(
        self, what: str, ask: "Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]"
    ) -> "ModbusPDU":
        try:
            async with (link := self._link()).arbiter.turn(self.unit_id):
                self._link()  # it may have been closed while it waited
                reply = await self._exchange(link, ask)
        except Unreachable as error:
            raise Unreachable(f"{self} {error}") from None
        if not reply.isError():
            return reply
        code = reply.exception_code
        raise Refused(f"{self} refused {what}: {EXCEPTIONS.get(code, f'exception {code}')}")

    async def _exchange(
        self, link: _Link, ask: "Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]]"
    ) -> "ModbusPDU":
        try:
            reply = await link.exchange(ask)
            if reply.isError() and reply.exception_code in NOT_REACHED:
                raise Unreachable(NOT_REACHED[reply.exception_code])
        except Unreachable:
            link.arbiter.note_reply(self.unit_id, is_answered=False)
            raise
        link.arbiter.note_reply(self.unit_id, is_answered=True)
        return reply

    def _link(self) -> _Link:
        if self._closed:
            raise Unreachable("is no longer this controller's")
        if self._key is None:
            if (address := self.route(self.host, self.port)) is None:
                raise Unreachable("is a real device, which a simulation never reaches")
            self._key = asyncio.get_running_loop(), *address
            _Link.shared.setdefault(self._key, _Link(*address)).users += 1
        return _Link.shared[self._key]
