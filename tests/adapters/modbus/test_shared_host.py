"""Units behind one gateway, which takes one connection. No test counts on a timeout running out."""

import asyncio
import contextlib

import pytest

from adapters.devices.modbus.arbiter import commanding
from adapters.devices.modbus.link import Unit, Unreachable
from gridmodel import load_site
from simulator.emulators.modbus.bank import Bank, Silent
from simulator.emulators.modbus.server import Server
from tests.adapters.modbus.rigs import simulated, sunspec
from tests.brokers import until
from tests.programs import free_port
from tests.sites import battery, write_site


@pytest.fixture(autouse=True)
def quick_redial(monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.link.REDIAL_SECONDS", 0)
    monkeypatch.setattr("adapters.devices.modbus.polled.RETRY_SECONDS", 0)


@contextlib.asynccontextmanager
async def gateway(folder):
    """The barn has fallen silent. Gives the rig, the barn's adapter and the requests that it was sent."""
    table, asked = sunspec(poll_seconds=600, max_age_seconds=1200), []
    microgrids = [
        {"name": name, "load_kw": 1, "battery": battery(), "device": table | {"unit_id": k}}
        for k, name in enumerate(("house", "barn"), 1)
    ]

    async def ignore():
        asked.append(None)
        raise Silent

    async with simulated(load_site(write_site(folder, microgrid=microgrids))) as rig:
        assert (await rig.send(1, name="barn")).accepted
        bank = rig.emulator(1).bank
        answer, bank.receive = bank.receive, ignore
        rig.recover = lambda: setattr(bank, "receive", answer)
        yield rig, rig.fleet._members["barn"].device, asked
        rig.fleet.forget()


@pytest.mark.parametrize("hanging", ["poll", "command"])
async def test_a_lease_is_renewed_while_another_unit_hangs(tmp_path, monkeypatch, hanging):
    monkeypatch.setattr("adapters.devices.modbus.link.REPLY_SECONDS", 600)
    monkeypatch.setattr("adapters.devices.modbus.arbiter.PROMPT_SECONDS", 0.1)
    async with gateway(tmp_path) as (rig, barn, asked):
        for battery_kw in (2, -3):  # as it falls silent, and when it is known to be
            asked.clear()
            stuck = asyncio.create_task(
                barn.poll(rig.clock.now()) if hanging == "poll" else rig.send(2, name="barn")
            )
            await until(lambda: asked)
            assert (await rig.send(battery_kw)).accepted
            assert rig.true_after(0.1).battery_kw == battery_kw
            await stuck


async def test_a_silent_unit_is_left_alone_for_a_while_and_then_comes_back(tmp_path, monkeypatch):
    async with gateway(tmp_path) as (rig, barn, asked):
        monkeypatch.setattr("adapters.devices.modbus.arbiter.BACKOFF_SECONDS", (0, 600))
        for _ in range(2):
            stuck, before = asyncio.create_task(barn.poll(rig.clock.now())), len(asked)
            await until(lambda: len(asked) > before)  # noqa: B023
            await rig.send(2)
            await stuck
        stuck = asyncio.create_task(barn.release())
        await until(lambda: len(asked) == 3)
        await rig.send(2)
        assert not await stuck
        for _ in range(5):
            assert (await rig.advance()).battery_kw == 2 and not await barn.release()
        assert len(asked) == 3
        rig.recover()
        barn._retry_at = 0
        await rig.advance()
        assert await barn.release() and rig.service.plant.lease("barn").battery_released


@pytest.mark.parametrize("is_command", [False, True])
async def test_a_slow_unit_costs_another_one_reply_and_not_one_for_each_request(monkeypatch, is_command):
    monkeypatch.setattr("adapters.devices.modbus.arbiter.PROMPT_SECONDS", 0.15)
    order, banks, port = [], {1: Bank(), 2: Bank()}, free_port()
    for k, bank in banks.items():
        bank.set(0, k)
        bank.receive = lambda k=k: (order.append(k), asyncio.sleep(0.2 * (k == 2)))[1]

    async def ask(unit, times):
        with commanding() if is_command else contextlib.nullcontext():
            assert [await unit.read(0, 1) for _ in range(times)] == [[unit.unit_id]] * times

    server = Server("127.0.0.1", port, banks)
    assert await server.listen()
    prompt, slow = Unit("127.0.0.1", port, 1), Unit("127.0.0.1", port, 2)
    with contextlib.closing(server), contextlib.closing(prompt), contextlib.closing(slow):
        await ask(slow, 1)
        await asyncio.gather(ask(slow, 3), ask(prompt, 6))
        assert len(server.active_connections) == 1
    assert order[-2:] == [2, 2]


async def test_a_unit_that_is_slow_only_to_write_is_soon_waited_for(monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.arbiter.PROMPT_SECONDS", 0.1)
    banks, port, writing = {1: Bank(), 2: Bank()}, free_port(), asyncio.Event()
    for bank in banks.values():
        bank.setting(0, 0)

    async def command(unit):
        with commanding():
            return await unit.write(0, [1])

    server = Server("127.0.0.1", port, banks)
    assert await server.listen()
    prompt, uneven = Unit("127.0.0.1", port, 1), Unit("127.0.0.1", port, 2)
    with contextlib.closing(server), contextlib.closing(prompt), contextlib.closing(uneven):
        for _ in range(2):
            banks[2].receive = banks[1].receive
            await uneven.read(0, 1)
            writing.clear()
            banks[2].receive = lambda: (writing.set(), asyncio.sleep(0.2))[1]
            slow = asyncio.create_task(command(uneven))
            await writing.wait()
            outcomes = await asyncio.gather(slow, command(prompt), return_exceptions=True)
    assert outcomes == [None, None]


@contextlib.asynccontextmanager
async def two_units():
    banks, port = {1: Bank(), 2: Bank()}, free_port()
    for bank in banks.values():
        bank.setting(0, 0)
    server = Server("127.0.0.1", port, banks)
    assert await server.listen()
    first, second = Unit("127.0.0.1", port, 1), Unit("127.0.0.1", port, 2)
    with contextlib.closing(server), contextlib.closing(first), contextlib.closing(second):
        yield banks, first, second


async def command(unit, writes=1):
    with commanding():
        for _ in range(writes):
            await unit.write(0, [1])


async def test_a_unit_that_drops_some_requests_earns_no_longer_wait(monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.arbiter.PROMPT_SECONDS", 0.05)
    monkeypatch.setattr("adapters.devices.modbus.link.REPLY_SECONDS", 1)
    asked = asyncio.Event()

    async def ignore():
        asked.set()
        raise Silent

    async with two_units() as (banks, sound, fitful):
        banks[2].receive = ignore
        with pytest.raises(Unreachable, match="no valid answer"):
            await fitful.read(0, 1)
        banks[2].receive = banks[1].receive
        await fitful.read(0, 1)
        banks[2].receive = ignore
        asked.clear()
        stuck = asyncio.create_task(fitful.read(0, 1))
        await asked.wait()
        await command(sound)
        with pytest.raises(Unreachable, match="another unit there was to be commanded"):
            await stuck


async def test_a_quick_units_command_does_not_wait_for_all_of_a_sluggish_ones():
    order = []
    async with two_units() as (banks, quick, sluggish):
        for k, bank in banks.items():
            bank.receive = lambda k=k: (order.append(k), asyncio.sleep(0.3 * (k == 2)))[1]
        await asyncio.gather(command(sluggish, 3), command(quick, 3))
    assert order[-1] == 2


@contextlib.asynccontextmanager
async def scripted(answer):
    """`answer` gives the bytes to send for each request, on whichever connection."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readexactly(6)
                writer.write(answer(head + await reader.readexactly(head[5])))

    async with await asyncio.start_server(serve, "127.0.0.1", port := free_port()):
        with contextlib.closing(unit := Unit("127.0.0.1", port, 1)):
            yield unit


async def test_a_late_reply_that_a_gateway_sends_on_the_next_connection_is_not_taken():
    replies = []

    def answer(request):
        """Each register holds its own address."""
        replies.append(request[:4] + b"\0\5\1\3\2" + request[8:10])
        return b"".join(replies) if len(replies) > 1 else b""

    async with scripted(answer) as unit:
        given_up = asyncio.create_task(unit.read(7, 1))
        await until(lambda: replies)
        given_up.cancel()
        assert await unit.read(9, 1) == [9]


@pytest.mark.parametrize("words", [[1], [1, 2]])
async def test_the_reply_to_another_write_does_not_confirm_this_one(words):
    """As from a gateway that passes a late reply on under the number of the present request."""
    async with scripted(
        lambda request: request[:4] + b"\0\6" + request[6:8] + b"\0\7" + request[10:12]
    ) as unit:
        await unit.write(7, words)
        with pytest.raises(Unreachable, match="register 9 with one at 7"):
            await unit.write(9, words)
