"""The `modbus` adapter and its profiles. Outcomes are read at the plant."""

import pytest

from adapters.devices import crash_notes
from controller.cli.commands.check import check
from gridmodel import InputError
from tests.adapters.modbus.rigs import MODE, POWER, PROFILES, READINGS, TIMER, device, registers, simulated
from tests.adapters.rigs import house
from tests.sites import battery


def record_writes(rig):
    bank, writes = rig.emulator().bank, []
    take = bank.on_write
    bank.on_write = lambda span: (writes.append((span[0], bank.words[span[0]])), take(span))
    return writes


@pytest.mark.parametrize("kind", [*PROFILES, "registers", "sunspec"])
async def test_a_device_follows_each_direction_and_is_free_when_its_lease_ends(tmp_path, kind):
    keys = {"timeout_seconds": 60} if kind == "sma" else {}
    async with simulated(house(tmp_path, device(kind, **keys), pv_kw=0.4)) as rig:
        for battery_kw in (2, -3, 0, 4):
            assert (await rig.send(battery_kw)).accepted
            reading = await rig.advance()
            told = reading.battery_kw, reading.renewable_kw, reading.grid_kw, reading.load_kw, reading.soc
            assert told == pytest.approx((battery_kw, 0.4, battery_kw + 0.6, 1, 0.5), abs=0.002)
        await rig.fleet.release()
        assert (await rig.advance()).battery_kw == pytest.approx(-0.6)
        for _ in range(4):  # renewals of an unchanged power must restart the timer
            assert (await rig.send(2)).accepted
            assert (await rig.advance(40)).battery_kw == 2
        assert [rig.true_after(seconds).battery_kw for seconds in (19, 1)] == pytest.approx([2, -0.6])


@pytest.mark.parametrize("kind", PROFILES)
async def test_a_profile_serves_as_the_batterys_own_device(tmp_path, kind):
    meter = {**registers(), "reading": READINGS[2:3], "command": []}
    async with simulated(house(tmp_path, meter, battery=battery(device=device(kind)))) as rig:
        assert (await rig.send(2)).accepted
        reading = await rig.advance()
        assert (reading.battery_kw, reading.grid_kw, reading.load_kw) == (2, 3, 1)


async def test_writes_keep_their_order_and_only_the_timer_is_repeated_until_a_value_is_lost(tmp_path):
    async with simulated(house(tmp_path, registers())) as rig:
        writes = record_writes(rig)
        for battery_kw in (2, 2.005):
            await rig.send(battery_kw)
        rig.emulator().bank.set(12, 0)
        await rig.send(2)
        await rig.fleet.release()
        assert [address for address, _ in writes] == [13, 10, 12, 13, 13, 12, 12]


async def test_a_sungrow_stops_before_it_turns_round(tmp_path):
    """Else it would charge for a moment at the power that was checked for discharging."""
    async with simulated(house(tmp_path, device("sungrow"))) as rig:
        await rig.send(1)
        writes = record_writes(rig)
        await rig.send(-4)
        assert writes == [(13050, 0xCC), (13051, 4000), (13050, 0xBB), (13079, 60)]


async def test_a_solaredge_needs_remote_control_and_gets_its_limits_back(tmp_path):
    async with simulated(house(tmp_path, device("solaredge"))) as rig:
        bank = rig.emulator().bank
        for battery_kw in (1, -2):
            await rig.send(battery_kw)
        assert [bank.get(address, "float32") for address in (0xE00E, 0xE010)] == [1000, 2000]
        await rig.fleet.release()
        assert [bank.get(address, "float32") for address in (0xE00E, 0xE010)] == [5000, 5000]
        bank.set(0xE004, 1)
        writes = record_writes(rig)
        assert "remote control" in (await rig.send(1)).reason
        assert not writes


async def test_a_refused_or_unfitting_value_frees_the_battery_and_is_never_wrapped(tmp_path):
    tables = device("huawei"), registers(TIMER, POWER | {"type": "int16", "scale": 10000}, MODE)
    for table, cause in zip(tables, ("illegal value", "does not fit"), strict=True):
        async with simulated(house(tmp_path, table)) as rig:
            assert (await rig.send(3)).accepted
            assert cause in (await rig.send(6)).reason
            assert (await rig.advance()).battery_kw == -1


async def test_a_watchdog_shorter_than_the_lease_is_fed_until_the_lease_ends(tmp_path):
    async with simulated(house(tmp_path, device("sma", timeout_seconds=10))) as rig:
        await rig.send(2)
        powers = []
        for _ in range(18):
            powers.append((await rig.advance(4)).battery_kw)
            await rig.fleet._members["house"].device.tend()
        assert powers[:14] == [2] * 14 and powers[-1] == -1


async def test_a_solar_limit_is_commanded_apart_from_the_battery(tmp_path):
    limit = {"field": "renewable_limit_kw", "address": 20, "scale": 1000, "max_kw": 3.5}
    async with simulated(house(tmp_path, registers(TIMER, POWER, MODE, limit), pv_kw=4)) as rig:
        await rig.send(0, battery_released=True, renewable_limit_kw=2)
        reading = await rig.advance()
        assert (reading.renewable_kw, reading.battery_kw) == (2, 1)
        await rig.send(0)
        assert (await rig.advance()).renewable_kw == 3.5


@pytest.mark.parametrize(
    ("table", "note"),
    [
        (registers(), None),
        (device("huawei"), None),
        (device("sungrow"), None),
        (registers(POWER, MODE), "the battery stays in force."),
        (device("sma"), "for up to 1800 s"),
        (device("solaredge"), "limits may outlast the timer"),
        (device("sunspec"), "check --live"),
    ],
)
def test_check_says_with_no_network_what_outlasts_the_lease(tmp_path, capsys, table, note):
    check(house(tmp_path, table).path)
    notes = capsys.readouterr().out.partition("After a crash:")[2]
    assert note in notes if note else not notes


def test_a_timer_in_minutes_outlasts_a_shorter_lease(tmp_path):
    site = house(tmp_path, device("huawei"), {"control": {"lease_seconds": 30}})
    assert "for up to 60 s" in crash_notes(site)[0]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (registers(TIMER, POWER), "has release"),
        (registers(POWER | {"type": "uint32"}, MODE), "goes under zero"),
        (registers(POWER, MODE | {"value": 70000}), "register 12: 70000 does not fit"),
        (registers(POWER, MODE, timeout_seconds=30), "needs renews"),
        (registers(POWER, MODE | {"value": {"charge": 1, "discharge": 2}}), "charge_kw and discharge_kw"),
        (registers(MODE), "carries a power"),
        (registers(host="127.0.0.1:502"), "not one host name"),
        (registers(reading=READINGS[1:]), "readings for soc"),
        (registers(profile="sungrwo"), "sungrow"),
        (registers(poll_seconds=15), "twice poll_seconds"),
    ],
)
def test_a_bad_mapping_is_refused_with_its_cause(tmp_path, table, cause):
    with pytest.raises(InputError, match=f"house.*{cause}"):
        crash_notes(house(tmp_path, table))
