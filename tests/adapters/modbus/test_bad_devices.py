"""Devices that are slow, silent or wrong."""

import asyncio
import contextlib
import math
import random
from datetime import timedelta

import pytest

from adapters.devices.modbus.link import _Link
from controller.control.monitoring.net_load import NetLoadFilter
from gridmodel import Telemetry, load_site
from tests.adapters.modbus.rigs import PROFILES, device, fleet_of, simulated, sunspec
from tests.adapters.rigs import house
from tests.brokers import until
from tests.programs import free_port
from tests.sites import START, battery, write_site

ODD_WORDS = [0, 1, 2, 10, 11, 0x7FC0, 0x7F80, 0x7FFF, 0x8000, 0xFFF5, 0xFFFE, 0xFFFF]


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.link.REDIAL_SECONDS", 0)
    monkeypatch.setattr("adapters.devices.modbus.polled.RETRY_SECONDS", 0)


@contextlib.asynccontextmanager
async def raw_device(port, answer):
    """`answer` makes the bytes for each request. Gives the requests."""
    requests, writers = [], []

    async def serve(reader, writer):
        writers.append(writer)
        with contextlib.suppress(OSError):
            while request := await reader.read(300):
                requests.append(request)
                writer.write(answer(request))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", port):
        yield requests
        for writer in writers:
            writer.close()


@pytest.mark.parametrize(
    "fault", [{"kind": "dropout"}, {"kind": "delay", "seconds": 9}], ids=["silent", "slow"]
)
async def test_a_device_that_does_not_answer_holds_up_no_other(tmp_path, fault):
    microgrids = [
        {"name": name, "load_kw": 1, "battery": battery(), "device": sunspec()} for name in ("house", "barn")
    ]
    site = load_site(write_site(tmp_path, microgrid=microgrids))
    async with simulated(site, fault | {"microgrid": "barn", "after_minutes": 0.05}) as rig:
        rig.clock.advance(5)
        rig.service.step_to(rig.clock.now())
        stuck = asyncio.create_task(rig.send(2, name="barn"))
        assert (await rig.send(2)).accepted
        assert not stuck.done() and rig.true_after(1).battery_kw == 2
        rig.fleet.forget()
        stuck.cancel()


async def test_a_flood_ends_the_connection(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.link.REPLY_SECONDS", 60)
    table, cut_off = device("huawei"), []

    async def flood(reader, writer):
        with contextlib.suppress(OSError):
            while True:
                writer.write(b"\x12\x34\0\0\0\5\1\3\2\0\1" * 100)
                await writer.drain()
                await asyncio.sleep(0)
        cut_off.append(writer.close())

    async with (
        await asyncio.start_server(flood, "127.0.0.1", table["port"]),
        fleet_of(house(tmp_path, table)) as rig,
    ):
        await until(lambda: cut_off)
        assert rig.fleet.latest("house") is None


@pytest.mark.parametrize("kind", ["sunspec", "huawei"])
async def test_broken_frames_raise_nothing_and_lead_to_no_write(tmp_path, monkeypatch, caplog, kind):
    monkeypatch.setattr("adapters.devices.modbus.link.REPLY_SECONDS", 0.02)
    dice, table = random.Random(1), device(kind)

    def answer(request):
        body = bytes([1, dice.choice([3, 3, 3, 0x83, 16, 43])]) + dice.randbytes(
            dice.choice([0, 1, 2, 6, 200])
        )
        length = dice.choice([len(body)] * 4 + [0, 0xFFFF])
        return request[:4] + length.to_bytes(2) + body

    async with raw_device(table["port"], answer) as requests, fleet_of(house(tmp_path, table)) as rig:
        for _ in range(25):
            assert await rig.advance() is None or rig.problems
        assert len(requests) >= 25 and {request[7] for request in requests} == {3}
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def asked_kw(emulator):
    """What the registers now ask of the battery, by the plant's own reading of them."""
    return emulator._held()["battery_kw"]


@pytest.mark.parametrize("kind", ["hybrid", "storage", *PROFILES, "registers"])
async def test_on_any_register_image_nothing_raises_and_no_more_than_was_checked_is_written(tmp_path, kind):
    """The plant's settings stay true, so that it can tell what each write means. All else may be anything."""
    table = device("sunspec" if kind in ("hybrid", "storage") else kind)
    dice, accepted = random.Random(kind), 0
    async with simulated(house(tmp_path, table, pv_kw=None if kind == "storage" else 2)) as rig:
        emulator, adapter = rig.emulator(), rig.fleet._members["house"].device
        bank, at = emulator.bank, getattr(emulator, "at", {})
        units = {at[m] + offset for m, offset in ((124, 2), (124, 18), (124, 25), (704, 55)) if m in at}
        whole = {k: word for k, word in bank.words.items() if k not in bank.writable | units}
        used = [k for k, word in whole.items() if word not in (0xFFFF, 0x8000)]
        for _ in range(40):
            bank.words.update(whole)
            for address in dice.sample(used, dice.choice([1, 2, 3, len(used) // 8 + 1])):
                bank.words[address] = dice.choice([*ODD_WORDS, dice.randrange(0x10000)])
            await adapter.poll(rig.clock.now())
            assert all(math.isfinite(v) for v in vars(adapter.reading()).values() if isinstance(v, float))
            ack = await rig.send(kw := dice.uniform(-2, 2))
            if ack and ack.accepted:
                accepted += 1
                assert asked_kw(emulator) * kw >= 0 and abs(kw) - 0.012 <= abs(asked_kw(emulator)) <= abs(kw)
        assert not rig.fleet._members["house"].failure
    assert accepted > 10


@pytest.mark.parametrize(
    ("exponent", "words"), [(-10, None), (-3, 1_234_500), (2, 12), (11, None), (-0x8000, None)]
)
async def test_any_scale_factor_gives_the_checked_power_or_none(tmp_path, exponent, words):
    async with simulated(house(tmp_path, sunspec())) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at[704]
        bank.set(at + 55, exponent, "int16")
        assert (await rig.send(-1.2345)).accepted == bool(words)
        assert (bank.get(at + 24, "int32"), bank.get(at + 22)) == (words or 0, bool(words))


def test_a_load_worked_out_from_the_meter_cannot_vouch_for_it(tmp_path):
    site = load_site(
        write_site(tmp_path, microgrid=[{"name": "house", "battery": battery(), "device": sunspec()}])
    )
    watch = NetLoadFilter(site, "house")
    for seconds, battery_kw in ((0, 0.0), (10, 2.0), (80, 2.0)):
        time, frozen = START + timedelta(seconds=seconds), {"grid_kw": 3.0, "renewable_kw": 0.0, "soc": 0.5}
        reading = Telemetry(time=time, battery_kw=battery_kw, load_kw=3.0 - battery_kw, **frozen)
        believed = watch.corrected(reading, None, False)
    assert (believed.grid_kw, believed.load_kw) == (None, None)


async def test_a_cancel_that_comes_with_the_reply_still_ends_the_command():
    link, reply = _Link("127.0.0.1", free_port()), asyncio.Future()

    async def ask(_):
        asyncio.get_running_loop().call_soon(lambda: (reply.set_result("done"), command.cancel()))
        return await asyncio.wait_for(reply, 5)

    async with raw_device(link.port, bytes):
        command = asyncio.create_task(link.exchange(ask))
        await asyncio.wait([command])
        link.hang_up()
    assert command.cancelled()
