"""Reactive power over Modbus. Outcomes are read at the plant, and registers by pysunspec2."""

import asyncio
import random
import re
import tomllib

import pytest

from adapters.devices import crash_notes
from adapters.devices.modbus.survey import survey
from controller.cli.commands.discover import discover
from gridmodel import InputError
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.sunspec import lay_out
from tests.adapters.modbus.rigs import (
    MODE,
    POWER,
    TIMER,
    fleet_of,
    reactive_house,
    registers,
    served,
    simulated,
    sunspec,
    with_reactive,
)
from tests.adapters.modbus.test_bad_devices import ODD_WORDS
from tests.adapters.modbus.test_sunspec import solar_only, their_view, values
from tests.adapters.rigs import house
from tests.sites import battery

KINDS = ["storage", "hybrid", "solar", "registers"]


@pytest.mark.parametrize("kind", KINDS)
async def test_it_follows_each_way_and_is_in_its_own_mode_after_a_release_or_a_crash(tmp_path, kind):
    async with simulated(reactive_house(tmp_path, kind), own_kvar=0.4) as rig:
        for kvar in (2, -1.5, 0, None, 1):
            assert (await rig.send(0, reactive_kvar=kvar)).accepted
            told, true = await rig.advance(), rig.true_after(0)
            assert [told.reactive_kvar, true.reactive_kvar] == pytest.approx(
                [0.4 if kvar is None else kvar] * 2, abs=0.001
            )
        await rig.fleet.release()
        assert (await rig.advance()).reactive_kvar == 0.4
        for _ in range(2):  # a renewal must restart the timer
            assert (await rig.send(0, reactive_kvar=-3)).accepted
            await rig.advance(40)
        assert [rig.true_after(seconds).reactive_kvar for seconds in (19, 1)] == [-3, 0.4]


@pytest.mark.parametrize(
    ("kind", "model", "held", "freed", "meter"),
    [
        (
            "storage",
            704,
            {"VarSetEna": 1, "VarSetMod": 4, "VarSet": -1500, "VarSetRvrtTms": 45, "VarSetEnaRvrt": 0},
            [0, 1, -1500, 0, 1],
            (701, "Var"),
        ),
        (
            "hybrid",
            123,
            {"VArPct_Ena": 1, "VArPct_Mod": 2, "VArMaxPct": -50, "VArPct_RvrtTms": 45},
            [0, 2, -50, 0],
            (103, "VAr"),
        ),
        (
            "solar",
            123,
            {"VArPct_Ena": 1, "VArPct_Mod": 1, "VArWMaxPct": -37.5, "VArPct_RvrtTms": 45},
            [0, 0, -37.5, 0],
            (113, "VAr"),
        ),
    ],
)
async def test_pysunspec2_reads_absorbing_as_under_zero(tmp_path, kind, model, held, freed, meter):
    site = reactive_house(tmp_path, kind)
    table = {"port": site.microgrids[0].device.port}
    async with simulated(site) as rig:
        assert (await rig.send(0, seconds=45, reactive_kvar=1.5)).accepted
        await rig.advance()
        models = await their_view(table)
        assert values(models[model], *held) == list(held.values())
        assert values(models[meter[0]], meter[1]) == [-1500]
        await rig.fleet.release()
        assert values((await their_view(table))[model], *held) == freed


@pytest.mark.parametrize(("base", "mode", "percent"), [({2: 8000}, 0, -25), ({8: 5000, 9: 4000}, 1, -50)])
async def test_model_704_in_percent_refers_to_the_rating_that_its_mode_names(tmp_path, base, mode, percent):
    bank = Bank()
    at = lay_out(bank, 40000, [701, 702, 704, 203], "Percent only")
    for offset, value in (base | {45: 0, 48: 0}).items():
        bank.set(at[702] + offset, value)
    for offset, value in ((35, 0), (36, 2), (42, 0), (45, 0), (46, 0), (58, -1)):
        bank.setting(at[704] + offset, value, "int16")
    site = house(tmp_path, table := sunspec(can_curtail=False), pv_kw=3, battery=None, max_kvar=4)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert (await rig.send(0, reactive_kvar=2)).accepted
        assert values((await their_view(table))[704], "VarSetMod", "VarSetPct") == [mode, percent]
        assert "beyond the inverter's rating" in (await rig.send(0, reactive_kvar=9)).reason
        assert bank.get(at[704] + 35) == 0


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({(123, 15): -0x8000}, "takes no reactive power"),
        ({(123, 19): -1}, "has no reversion timer"),  # like a real SMA Sunny Boy
        ({(123, 22): 1}, "a lasting reactive power"),
        ({(123, 14): 1}, "a fixed power factor"),
        ({(121, 8): 3000, (121, 11): -1500, (121, 27): 0}, "rated for 1.5 kvar"),
    ],
)
async def test_a_device_that_cannot_be_counted_on_says_so_before_any_command(tmp_path, changes, cause):
    bank, at = solar_only()
    for (model, offset), value in ({(123, k): 0 for k in (15, 19, 21, 22, 25)} | changes).items():
        bank.setting(at[model] + offset, value, "int16")
    site = house(tmp_path, table := sunspec(), pv_kw=3, battery=None, max_kvar=2)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert cause in rig.problems and cause in (await rig.send(0, reactive_kvar=1)).reason
        assert await rig.fleet.release(["house"]) == {"house": True}
    assert bank.writes == 0


async def test_a_device_that_drops_its_timer_is_sent_no_reactive_power(tmp_path):
    async with simulated(reactive_house(tmp_path, "hybrid")) as rig:
        bank, timer = rig.emulator().bank, rig.emulator().at[123] + 19
        take = bank.on_write
        bank.on_write = lambda span: (bank.set(timer, 0), take(span))
        assert "did not keep VArPct_RvrtTms" in (await rig.send(0, reactive_kvar=2)).reason
        assert (await rig.advance()).reactive_kvar == 0


@pytest.mark.parametrize("battery_can", [True, False])
async def test_of_two_inverters_one_takes_it_all(tmp_path, battery_can):
    storage = battery(device=sunspec(can_set_reactive=battery_can))
    site = house(tmp_path, sunspec(), battery=storage, pv_kw=4, renewable={"device": sunspec()}, max_kvar=3)
    async with simulated(site) as rig:
        assert (await rig.send(1, reactive_kvar=2)).accepted
        await asyncio.gather(*rig.fleet._sending)
        assert (await rig.advance()).reactive_kvar == 2
        held = {tuple(e.at)[1]: e._held().get("reactive_kvar") for _, e in rig.service._emulators}
        assert held == {203: None, 701: None, 113: None} | {701 if battery_can else 113: 2}


@pytest.mark.parametrize("kind", KINDS)
async def test_on_any_register_image_no_more_than_was_checked_is_written_and_never_untimed(
    tmp_path, monkeypatch, kind
):
    """The units of the command stay true, so that the plant can tell what each write means."""
    monkeypatch.setattr("adapters.devices.modbus.polled.RETRY_SECONDS", 0)
    dice, accepted = random.Random(kind), 0
    async with simulated(reactive_house(tmp_path, kind)) as rig:
        emulator, adapter = rig.emulator(), rig.fleet._members["house"].device
        bank, at = emulator.bank, getattr(emulator, "at", {})
        bases = {121: (2, 8, 11, 22, 27), 123: (21, 25), 704: (57,)}
        units = {at[model] + offset for model in bases if model in at for offset in bases[model]}
        whole = {k: word for k, word in bank.words.items() if k not in bank.writable | units}
        used = [k for k, word in whole.items() if word not in (0xFFFF, 0x8000)]
        for _ in range(25):
            bank.words.update(whole)
            for address in dice.sample(used, dice.choice([1, 2, 3])):
                bank.words[address] = dice.choice([*ODD_WORDS, dice.randrange(0x10000)])
            await adapter.poll(rig.clock.now())
            ack = await rig.send(0, battery_released=True, reactive_kvar=(kvar := dice.uniform(-3, 3)))
            if (asked := emulator._held().get("reactive_kvar")) is not None:
                assert any(timer.ends_at for timer in emulator._timers)
            if ack and ack.accepted:
                accepted += 1
                assert asked * kvar >= 0 and abs(kvar) - 0.012 <= abs(asked) <= abs(kvar)
        assert not rig.fleet._members["house"].failure
    assert accepted > 10


@pytest.mark.parametrize("kind", KINDS[:3])
async def test_discover_suggests_the_ratings(tmp_path, capsys, kind):
    async with simulated(site := reactive_house(tmp_path, kind)) as rig:
        await asyncio.to_thread(discover, "127.0.0.1", port := site.microgrids[0].device.port)
        assert rig.emulator().bank.writes == 0
        assert (await survey("127.0.0.1", port, 1))["controls"]["reactive_power"]["timer"]
    printed = capsys.readouterr().out
    assert re.search(r"Reactive power command: model \d+, with a reversion timer", printed)
    suggested = re.findall(r"^# (max_kvar? = .*)", printed, re.MULTILINE)
    assert tomllib.loads("\n".join(suggested)) == {"max_kvar": 3, "max_kva": 10}


def test_check_names_a_mapped_reactive_power_that_is_untimed_unsigned_or_absent(tmp_path):
    def notes(table):
        return crash_notes(house(tmp_path, table, max_kvar=3))

    *_, power, mode = (table := with_reactive())["command"]
    assert not notes(table)
    assert "reactive_kvar stays in force" in notes(table | {"command": [TIMER, POWER, MODE, power, mode]})[0]
    with pytest.raises(InputError, match="reactive_kvar goes under zero"):
        notes(table | {"command": [TIMER, POWER, MODE, power | {"type": "uint16", "sign": 1}, mode]})
    with pytest.raises(InputError, match="max_kvar needs a device"):
        notes(registers())


async def test_a_percentage_refers_to_the_rating_as_it_is_set_now(tmp_path):
    async with simulated(reactive_house(tmp_path, "hybrid")) as rig:
        bank, at = rig.emulator().bank, rig.emulator().at
        bank.set_scaled({at[121] + 8: 6000, at[121] + 11: -6000}, at[121] + 27)
        assert (await rig.send(0, reactive_kvar=1.5)).accepted
        assert rig.true_after(1).reactive_kvar == pytest.approx(1.5)


async def test_a_power_factor_that_is_fixed_later_is_named_and_withdraws_the_reactive_power(
    tmp_path, monkeypatch
):
    """No plan counts on a reactive power that is not reported, so the battery's setpoints are taken."""
    monkeypatch.setattr("adapters.devices.modbus.sunspec.LOOK_AGAIN_SECONDS", 0)
    async with simulated(reactive_house(tmp_path, "hybrid")) as rig:
        bank, fixed = rig.emulator().bank, rig.emulator().at[123] + 14
        assert (await rig.send(1, reactive_kvar=1)).accepted
        bank.set(fixed, 1)
        assert not (await rig.send(1, reactive_kvar=1)).accepted
        assert (await rig.advance()).reactive_kvar is None and "a fixed power factor" in rig.problems
        assert (await rig.send(1)).accepted and rig.true_after(1).battery_kw == 1
        bank.set(fixed, 0)
        await rig.advance()
        assert (await rig.advance()).reactive_kvar == 0 and not rig.problems


async def test_a_limit_that_a_sleeping_inverter_did_not_show_is_found_when_it_wakes(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.devices.modbus.sunspec.LOOK_AGAIN_SECONDS", 0)
    bank, at = solar_only()
    bank.set(at[121] + 2, None)
    site = house(tmp_path, table := sunspec(invalid_means_zero=True), pv_kw=3, battery=None)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        assert "no power limit" in rig.problems
        bank.set_scaled({at[121] + 2: 4000}, at[121] + 22)
        await rig.advance()
        assert (await rig.send(0, renewable_limit_kw=1)).accepted and bank.get(at[123] + 5) == 25
