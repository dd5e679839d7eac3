"""The SunSpec adapter, on the plant's devices and on pysunspec2's client and register image."""

import asyncio
import json
import tomllib
from importlib.resources import files

import pytest
from sunspec2.device import Device
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from adapters.devices.modbus.survey import survey
from gridmodel import InputError
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.sunspec import lay_out
from tests.adapters.modbus.rigs import fleet_of, served, simulated, sunspec
from tests.adapters.rigs import house
from tests.sites import battery, coopgrid


async def their_view(table):
    def scan():
        client = SunSpecModbusClientDeviceTCP(
            slave_id=1, ipaddr="127.0.0.1", ipport=table["port"], timeout=10
        )
        client.scan()
        client.close()
        return {key: models[0] for key, models in client.models.items()}

    return await asyncio.to_thread(scan)


def values(model, *names):
    return [model.points[name].cvalue for name in names]


def solar_only():
    """Like a real SMA at night: model 124 is listed with no battery, and the limit has no timer."""
    bank = Bank()
    at = lay_out(bank, 40000, [103, 121, 123, 124, 203], "Solar")
    bank.set(at[103] + 14, None, "int16")
    bank.set(at[103] + 15, 1)
    bank.set_scaled({at[121] + 2: 3680}, at[121] + 22)
    bank.set_scaled({at[203] + 18: 500}, at[203] + 22)
    for address in (at[123] + 5, at[123] + 9, at[124] + 5, at[123] + 23, at[124] + 25):
        bank.setting(address, 0)
    return bank, at


async def test_pysunspec2_reads_back_a_hybrids_rates_limit_and_timers(tmp_path):
    async with simulated(house(tmp_path, table := sunspec(), pv_kw=5)) as rig:
        assert (await rig.send(2, renewable_limit_kw=3)).accepted
        reading, models = await rig.advance(), await their_view(table)
        assert (reading.battery_kw, reading.renewable_kw, reading.grid_kw, reading.load_kw) == (2, 3, 0, 1)
        assert values(models[124], "StorCtl_Mod", "InWRte", "OutWRte", "InOutWRte_RvrtTms") == [
            3,
            40,
            -40,
            60,
        ]
        assert values(models[123], "WMaxLim_Ena", "WMaxLimPct", "WMaxLimPct_RvrtTms") == [1, 10, 60]
        assert values(models[103], "W") + values(models[203], "W") == [1000, 0]
        assert models[160].module[2].DCW.cvalue == 2000
        await rig.fleet.release()
        models = await their_view(table)
        assert values(models[124], "StorCtl_Mod", "InWRte", "InOutWRte_RvrtTms", "ChaGriSet") == [
            0,
            100,
            0,
            0,
        ]
        assert values(models[123], "WMaxLim_Ena", "WMaxLimPct_RvrtTms") == [0, 0]


async def test_pysunspec2_reads_back_a_storage_inverters_setpoint_which_then_ends_by_itself(tmp_path):
    async with simulated(house(tmp_path, table := sunspec())) as rig:
        assert (await rig.send(-2.5009, seconds=45)).accepted
        reading, models = await rig.advance(), await their_view(table)
        points = "WSetEna", "WSetMod", "WSet", "WSetEnaRvrt", "WSetRvrtTms", "WSetRvrtRem"
        assert values(models[704], *points) == [1, 1, 2500, 0, 45, 44]
        assert (reading.battery_kw, reading.soc) == (-2.5, pytest.approx(models[713].SoC.cvalue / 100))
        assert [rig.true_after(seconds).battery_kw for seconds in (43.9, 0.1)] == [-2.5, -1]


async def test_the_register_image_of_pysunspec2_is_read_as_it_reads_it():
    document = json.loads((files("sunspec2") / "tests/test_data/device_1547.json").read_text())
    theirs, bank = Device(), Bank()
    theirs._set_dict(document)
    packed = b"SunS" + theirs.get_mb() + b"\xff\xff\0\0"
    bank.words.update((40000 + k // 2, int.from_bytes(packed[k : k + 2])) for k in range(0, len(packed), 2))
    async with served(bank, port := sunspec()["port"]):
        found = await survey("127.0.0.1", port, 1)
    assert [*found["models"], 0xFFFF] == [model["ID"] for model in document["models"]]
    assert found["manufacturer"] == theirs.models[1][0].Mn.value
    assert 1000 * found["values"]["inverter_kw"] == pytest.approx(theirs.models[701][0].W.cvalue)
    assert 1000 * found["values"]["rating_kw"] == pytest.approx(theirs.models[702][0].WMax.cvalue)
    assert bank.writes == 0


async def test_assets_own_devices_and_a_meter_on_another_unit_make_one_microgrid(tmp_path):
    """The solar inverter's limit lapses while it still reads as on, so each renewal must switch it on."""
    storage = sunspec()
    meter = sunspec(meter={"port": storage["port"], "unit_id": 200, "sign": -1})
    site = house(tmp_path, meter, battery=battery(device=storage), pv_kw=4, renewable={"device": sunspec()})
    async with simulated(site) as rig:
        for _ in range(2):
            assert (await rig.send(0.5, renewable_limit_kw=2)).accepted
            await asyncio.gather(*rig.fleet._sending)
            reading = await rig.advance()
            assert (reading.battery_kw, reading.renewable_kw, reading.grid_kw) == (0.5, 2, -0.5)
            assert rig.true_after(59).renewable_kw == 4
            rig.clock.advance(59)
            await rig.advance(0)


async def test_each_of_several_batteries_has_its_own_device(tmp_path):
    batteries = [battery(name=name, device=sunspec()) for name in ("east", "west")]
    async with simulated(house(tmp_path, sunspec(), battery=batteries)) as rig:
        assert (await rig.send(1, assets={"east": {"kw": 2}, "west": {"kw": -1}})).accepted
        reading = await rig.advance()
        assert [reading.assets[name]["kw"] for name in ("east", "west")] == [2, -1]
        assert (reading.grid_kw, reading.load_kw) == (2, 1)


async def test_a_listed_but_empty_storage_model_is_refused_as_a_battery(tmp_path):
    """Its limit is on, and may be its owner's."""
    bank, at = solar_only()
    bank.set(at[123] + 9, 1)
    async with served(bank, (table := sunspec())["port"]), fleet_of(house(tmp_path, table, pv_kw=3)) as rig:
        await rig.advance()
        told, ack = rig.fleet.latest("house"), await rig.send(1)
        assert (told.grid_kw, told.renewable_kw, told.soc, told.battery_kw) == (0.5, None, None, None)
        assert not ack.accepted and "no battery: model 124 is listed, but empty" in ack.reason
        assert ack.reason in rig.problems
    assert bank.writes == 0


async def test_a_limit_with_no_timer_is_named_and_is_lifted_by_the_controller(tmp_path):
    bank, at = solar_only()
    site = house(tmp_path, table := sunspec(), pv_kw=3, battery=None)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert "solar limit stays, as it has no reversion timer" in rig.fleet.crash_notes("house")[0]
        assert (await rig.send(0, renewable_limit_kw=1.85)).accepted
        assert (bank.get(at[123] + 5), bank.get(at[123] + 9)) == (50, 1)
    assert (bank.get(at[123] + 5), bank.get(at[123] + 9)) == (100, 0)


async def test_a_solar_limit_goes_to_model_704_with_its_timer_and_is_lifted_again(tmp_path):
    """Model 123 is there too, with no timer. As found, 704 would revert to a limit that stays on."""
    bank = Bank()
    at = lay_out(bank, 40000, [701, 702, 704, 123, 203], "Both limits")
    bank.set_scaled({at[702] + 2: 8000}, at[702] + 45)
    for offset, value in ((14, 0), (15, 1000), (17, 1), (18, 0), (19, 0), (54, -1)):
        bank.setting(at[704] + offset, value, "int16")
    for offset in (5, 9, 23):
        bank.setting(at[123] + offset, 0)
    points = "WMaxLimPctEna", "WMaxLimPct", "WMaxLimPctEnaRvrt", "WMaxLimPctRvrtTms"
    site = house(tmp_path, table := sunspec(), pv_kw=8, battery=None)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert (await rig.send(0, seconds=45, renewable_limit_kw=3.007)).accepted
        assert values((await their_view(table))[704], *points) == [1, 37.5, 0, 45]
        assert not rig.fleet.crash_notes("house") and bank.get(at[123] + 9) == 0
        assert (await rig.send(0)).accepted
        assert values((await their_view(table))[704], *points) == [0, 100, 1, 0]


async def test_the_owners_lasting_limit_is_neither_replaced_nor_lifted(tmp_path):
    bank, at = solar_only()
    for offset, value in ((5, 70), (7, 0), (9, 1)):
        bank.setting(at[123] + offset, value)
    site = house(tmp_path, table := sunspec(), pv_kw=3, battery=None)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert "set can_curtail = false" in (await rig.send(0, renewable_limit_kw=3)).reason
        assert await rig.fleet.release(["house"]) == {"house": True}
    assert bank.writes == 0


async def test_a_device_that_drops_its_timer_is_sent_no_power(tmp_path):
    async with simulated(house(tmp_path, sunspec())) as rig:
        bank, timer = rig.emulator().bank, rig.emulator().at[704] + 31
        take = bank.on_write
        bank.on_write = lambda span: (bank.set(timer, 0, "uint32"), take(span))
        assert "did not keep WSetRvrtTms" in (await rig.send(3)).reason
        assert (await rig.advance()).battery_kw == -1


async def test_nothing_is_written_to_where_a_model_was_before_the_map_moved(tmp_path):
    async with simulated(house(tmp_path, sunspec())) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at
        bank.set(at[704], 705)
        assert (await rig.send(3), bank.writes) == (None, 0)
        bank.set(at[704], 704)
        assert (await rig.send(3)).accepted


async def test_a_silent_meter_costs_only_its_own_reading(tmp_path):
    async with simulated(house(tmp_path, sunspec(meter={"unit_id": 200}))) as rig:
        rig.emulator()._meter_bank.words.clear()
        await rig.advance()
        told = rig.fleet.latest("house")
        assert (told.battery_kw, told.grid_kw, told.load_kw) == (-1, None, None)
        assert "unit 200" in rig.problems


async def test_discover_writes_nothing_and_prints_lines_that_work(tmp_path):
    async with simulated(house(tmp_path, table := sunspec(), pv_kw=5)) as rig:
        done = await asyncio.to_thread(coopgrid, "discover", "127.0.0.1", "--port", table["port"])
        assert (done.returncode, rig.emulator().bank.writes) == (0, 0)
        assert "Battery command: model 124, with a reversion timer" in done.stdout
        lines = tomllib.loads(done.stdout)["microgrid"]
        assert lines["battery"] == {"capacity_kwh": 10, "max_charge_kw": 5, "max_discharge_kw": 5}
        async with fleet_of(house(tmp_path / "new", pv_kw=5, **lines)) as new:
            assert (await new.advance()).renewable_kw == 5


async def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.link.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'house.*pip install "\.\[modbus\]"'):
        async with fleet_of(house(tmp_path, sunspec())):
            pass
