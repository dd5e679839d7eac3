"""A poor network between the agents and a real broker, on loopback."""

import asyncio
import contextlib
import random
from dataclasses import replace

PUBLISH_AT_MAX_ONCE = 0x30


class Relay:
    """Passes all on, but for the messages between parties: `fate(topic, payload)` lists each copy of one that
    arrives, as (seconds of delay, payload). Use it with `async with`, and connect to `url` or `endpoint`.
    """

    def __init__(self, broker, fate=None):
        self.fate = fate or (lambda topic, payload: [(0, payload)])
        self.sent, self.lost = [], 0  # (topic, payload) as the parties sent them
        self._broker, self._writers = broker, []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.endpoint = replace(self._broker.endpoint, port=self._server.sockets[0].getsockname()[1])
        self.url = f"mqtt://127.0.0.1:{self.endpoint.port}"
        return self

    async def __aexit__(self, *_):
        self.cut()

    def cut(self):
        """Break every connection for good, as when a machine loses power."""
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _serve(self, reader, writer):
        answers, onward = await asyncio.open_connection("127.0.0.1", self._broker.port)
        self._writers += [writer, onward]
        back = asyncio.create_task(_copy(answers, writer))
        with contextlib.suppress(OSError, asyncio.IncompleteReadError):
            while True:
                self._pass_on(*await _packet(reader), onward)
        onward.close()
        await back

    def _pass_on(self, kind, body, onward):
        end = 2 + int.from_bytes(body[:2]) if kind == PUBLISH_AT_MAX_ONCE else 0
        if b"/to/" not in body[:end]:
            onward.write(_framed(kind, body))
            return
        self.sent.append((body[2:end].decode(), body[end:]))
        copies = self.fate(*self.sent[-1])
        self.lost += not copies
        for seconds, payload in copies:
            packet = _framed(kind, body[:end] + payload)
            if seconds:
                asyncio.get_running_loop().call_later(seconds, _write_if_open, onward, packet)
            else:
                onward.write(packet)


def unreliable(seed, lost=0.0, repeated=0.0, late_seconds=0.0):
    """A fate: these shares of messages are lost, or come again up to `late_seconds` later, out of order."""
    dice = random.Random(seed)

    def fate(topic, payload):
        first = [] if dice.random() < lost else [(0, payload)]
        return first + ([(dice.uniform(0, late_seconds), payload)] if dice.random() < repeated else [])

    return fate


def _write_if_open(writer, packet):
    if not writer.is_closing():
        writer.write(packet)


async def _copy(reader, writer):
    with contextlib.suppress(OSError):
        while data := await reader.read(65536):
            _write_if_open(writer, data)
    writer.close()


async def _packet(reader):
    kind, length = (await reader.readexactly(1))[0], 0
    for shift in range(0, 28, 7):
        byte = (await reader.readexactly(1))[0]
        length |= (byte & 127) << shift
        if byte < 128:
            break
    return kind, await reader.readexactly(length)


def _framed(kind, body):
    head, length = [kind], len(body)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length]) + body
