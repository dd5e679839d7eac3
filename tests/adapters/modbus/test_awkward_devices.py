"""Devices that change under a command, or share an address."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from adapters.devices import crash_notes
from adapters.devices.modbus.link import Unit, Unreachable
from adapters.devices.modbus.models import definition
from adapters.devices.modbus.survey import survey
from adapters.endpoint import Endpoint
from adapters.exclusive import is_claimed, sole_sender
from gridmodel import InputError, load_site
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.sunspec import LENGTHS, lay_out
from tests.adapters.modbus.rigs import MODE, POWER, device, fleet_of, registers, served, simulated, sunspec
from tests.adapters.modbus.test_sunspec import solar_only
from tests.adapters.rigs import house
from tests.brokers import until
from tests.sites import battery, write_site


async def test_a_battery_that_drops_out_for_a_moment_is_read_again(tmp_path):
    async with simulated(house(tmp_path, sunspec(), pv_kw=0.4)) as rig:
        bank, rating = rig.emulator().bank, rig.emulator().at[124] + 2
        before = bank.get(rating)
        bank.set(rating, 0)
        await rig.advance()
        assert rig.fleet.latest("house").soc is None
        bank.set(rating, before)
        assert (await rig.advance()).soc == pytest.approx(0.5, abs=0.01)


async def test_a_command_is_released_though_its_battery_has_since_dropped_out(tmp_path):
    async with simulated(house(tmp_path, sunspec(), pv_kw=0.4)) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at
        assert (await rig.send(3)).accepted
        bank.set(at[124] + 2, 0)
        for model_id in (0, 103):  # as in a restart, after which the models are found again
            bank.set(at[103], model_id)
            rig.fleet._members["house"].device._retry_at = 0
            await rig.advance()
        assert await rig.fleet.release() == {"house": True}
        assert [bank.get(at[124] + offset) for offset in (5, 15, 17)] == [0, 0, 0]


@pytest.mark.parametrize(("model_id", "switch", "factor"), [(124, 5, 25), (123, 9, 23)])
async def test_a_command_is_switched_off_though_its_value_cannot_be_written(
    tmp_path, model_id, switch, factor
):
    async with simulated(house(tmp_path, sunspec(), pv_kw=5)) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at[model_id]
        assert (await rig.send(2, renewable_limit_kw=3)).accepted
        bank.set(at + factor, None, "int16")
        await rig.fleet.release()
        assert bank.get(at + switch) == 0


async def test_our_own_limit_is_lifted_though_the_device_has_lost_its_timer(tmp_path):
    """It then looks like an owner's lasting limit."""
    async with simulated(house(tmp_path, sunspec(), pv_kw=5, battery=None)) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at[123]
        for limit_kw in (2, 1):
            assert (await rig.send(0, renewable_limit_kw=limit_kw)).accepted
            bank.set(at + 7, 0)
            rig.fleet._members["house"].device._moved = True
            assert (await rig.advance()).renewable_kw == limit_kw
        await rig.fleet.release()
        assert (await rig.advance()).renewable_kw == 5


async def test_a_value_is_never_taken_from_a_model_that_was_not_read_again(tmp_path, monkeypatch):
    monkeypatch.setitem(LENGTHS, 213, 124)
    bank = Bank()
    at = lay_out(bank, 40000, [103, 113, 203, 213], "Both kinds")
    bank.set_scaled({at[103] + 14: 3000}, at[103] + 15)
    bank.set(at[203] + 22, None, "int16")
    site = house(tmp_path, table := sunspec(can_curtail=False), pv_kw=3, battery=None)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        for watts in (3000, 500):
            bank.set(at[113] + 22, watts, "float32")
            bank.set(at[213] + definition(213)["W"].offset, watts, "float32")
            await rig.advance()
            told = rig.fleet.latest("house")
            assert (told.renewable_kw, told.grid_kw) == (watts / 1000, watts / 1000)
            bank.set(at[103] + 14, None, "int16")


async def test_solar_power_that_is_not_implemented_is_zero_only_if_the_site_file_says_so(tmp_path):
    for keys, solar_kw in (({}, None), ({"invalid_means_zero": True}, 0)):
        site = house(tmp_path, table := sunspec(**keys), pv_kw=3, battery=None)
        async with served(solar_only()[0], table["port"]), fleet_of(site) as rig:
            await rig.advance()
            assert rig.fleet.latest("house").renewable_kw == solar_kw


async def test_a_meter_that_falls_silent_is_asked_once_and_then_leaves_the_connection_free(
    tmp_path, monkeypatch
):
    asked, read = [], Unit.read

    async def silent_meter(unit, address, count):
        if unit.unit_id != 200:
            return await read(unit, address, count)
        asked.append(address)
        raise Unreachable("unit 200 is silent")

    async with simulated(house(tmp_path, sunspec(meter={"unit_id": 200}))) as rig:
        monkeypatch.setattr(Unit, "read", silent_meter)
        for pause_seconds in (0, 60, 60):
            monkeypatch.setattr("adapters.devices.modbus.polled.RETRY_SECONDS", pause_seconds)
            await rig.advance()
            assert (rig.fleet.latest("house").battery_kw, rig.fleet.latest("house").grid_kw) == (-1, None)
        assert asked[1:] == [40000]


@pytest.mark.parametrize("kind", ["sunspec", "huawei"])
async def test_a_slow_device_gets_the_whole_command_unless_it_is_released_meanwhile(
    tmp_path, monkeypatch, kind
):
    monkeypatch.setattr("adapters.devices.modbus.link.REDIAL_SECONDS", 0)
    async with simulated(house(tmp_path, device(kind))) as rig:

        async def send_without_waiting(battery_kw):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(rig.send(battery_kw), 0.03)

        rig.emulator().bank.receive = lambda: asyncio.sleep(0.02)
        await send_without_waiting(2)
        await until(lambda: rig.true_after(0.01).battery_kw == 2)
        await send_without_waiting(3)
        assert await rig.fleet.release() == {"house": True}
        await asyncio.sleep(0.2)
        assert rig.true_after(1).battery_kw == -1


def test_only_controllers_in_one_election_share_a_device(tmp_path):
    site = house(tmp_path, table := sunspec(host="localhost"))
    broker = Endpoint("127.0.0.1", 1)
    with contextlib.ExitStack() as standby:
        with sole_sender(site, broker=broker):
            standby.enter_context(sole_sender(site, broker=Endpoint("localhost", 1)))
        assert is_claimed(site)
        assert is_claimed(house(tmp_path / "respelt", table | {"host": "LocalHost"}))
        for rival in ((site, None, Endpoint("127.0.0.1", 2)), (replace(site, name="copy"), None, broker)):
            with pytest.raises(InputError, match="another coopgrid"), sole_sender(*rival):
                pass
    assert not is_claimed(site)


def test_a_reloaded_sites_new_devices_are_claimed_all_or_none(tmp_path):
    tables = {name: sunspec() for name in ("old", "free", "taken")}
    old, free, taken = (house(tmp_path / name, table) for name, table in tables.items())
    both = house(tmp_path, tables["free"], battery=battery(device=tables["taken"]))
    with sole_sender(old, broker=Endpoint("127.0.0.1", 1)) as claim:
        with sole_sender(taken), pytest.raises(InputError, match="commands house/battery"):
            claim(both)
        assert not is_claimed(free)
        for _ in range(10):
            claim(both)
        assert all(map(is_claimed, (old, free, taken)))
    assert not any(map(is_claimed, (old, free, taken)))


def test_two_devices_of_a_site_cannot_command_the_same_registers(tmp_path):
    def notes(*tables):
        microgrids = [
            {"name": name, "load_kw": 1, "battery": battery(), "device": table}
            for name, table in zip(("house", "barn"), tables, strict=True)
        ]
        return crash_notes(load_site(write_site(tmp_path, microgrid=microgrids)))

    for table in (sunspec(), device("huawei"), registers()):
        with pytest.raises(InputError, match=r"barn.*also commanded for house"):
            notes(table, table)
        notes(table, table | {"unit_id": 2})
    notes(table, table | {"command": [POWER | {"address": 20}, MODE | {"address": 22}]})


async def test_feeding_a_watchdog_never_displaces_a_new_command(tmp_path):
    async with simulated(house(tmp_path, device("sma", timeout_seconds=10))) as rig:
        await rig.send(2)
        adapter = rig.fleet._members["house"].device
        newer = replace(adapter._in_force, battery_kw=-3)
        rig.clock.advance(5)
        await asyncio.gather(adapter.apply(newer), adapter.tend())
        assert rig.true_after(1).battery_kw == -3


async def test_model_124_is_used_where_704_has_no_setpoint_in_watts():
    bank = Bank()
    at = lay_out(bank, 40000, [704, 124], "Percent only")
    for address in (
        *(at[704] + k for k in (22, 23, 31, 32, 55)),
        *(at[124] + k for k in (5, 12, 13, 15, 18, 25)),
    ):
        bank.set(address, 0)
    bank.set(at[124] + 2, 5000)
    async with served(bank, port := sunspec()["port"]):
        for wset, model_id in ((0, 704), (None, 124)):
            bank.set(at[704] + 24, wset, "int32")
            assert (await survey("127.0.0.1", port, 1))["controls"]["battery"]["model"] == model_id
