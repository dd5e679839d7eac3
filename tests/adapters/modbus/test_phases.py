"""A meter's readings by phase."""

import pytest

from adapters.devices.modbus.models import definition
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.sunspec import LENGTHS, lay_out
from tests.adapters.modbus.rigs import (
    READINGS,
    device,
    fleet_of,
    registers,
    served,
    simulated,
    sunspec,
    weak_feeder,
)
from tests.adapters.rigs import house

POINTS = {"W": 2300, "WphA": 4600, "WphB": -2300, "WphC": 0, "AphA": 20, "AphB": -10, "AphC": 0}
POINTS |= {"PhVphA": 253, "PhVphB": 230, "PhVphC": 207}
ONE_PHASE = {"W": -2300, "A": -10, "PhV": 253}


async def told_by(folder, model_id, points, sign=1, **microgrid):
    bank = Bank()
    at = lay_out(bank, 40000, [model_id], "Meter")[model_id]
    for name, point in list(definition(model_id).items())[2:]:
        if point.kind in ("int16", "float32"):
            bank.set(at + point.offset, 0 if name.endswith("_SF") else points.get(name), point.kind)
    site = house(folder, table := sunspec(meter={"sign": sign}), battery=None, **microgrid)
    async with served(bank, table["port"]), fleet_of(site) as rig:
        await rig.advance()
        return rig.fleet.latest("house")


@pytest.fixture(autouse=True)
def all_meters(monkeypatch):
    for k in range(1, 5):
        monkeypatch.setitem(LENGTHS, 200 + k, 105)
        monkeypatch.setitem(LENGTHS, 210 + k, 124)


@pytest.mark.parametrize(("model_id", "sign"), [(203, 1), (204, -1), (213, -1), (214, 1)])
async def test_a_three_phase_meter_gives_signed_powers_and_unsigned_currents(tmp_path, model_id, sign):
    told = await told_by(tmp_path, model_id, POINTS, sign, max_amps=25)
    assert (told.phase_kw, told.phase_amps) == ((sign * 4.6, sign * -2.3, 0), (20, 10, 0))
    assert told.phase_pu == pytest.approx((1.1, 1, 0.9))


@pytest.mark.parametrize("model_id", [201, 211])
async def test_a_one_phase_meter_is_on_its_microgrids_phase(tmp_path, model_id):
    told = await told_by(tmp_path, model_id, ONE_PHASE, max_amps=25, phase="b")
    assert (told.phase_kw, told.phase_amps, told.phase_pu) == ((0, -2.3, 0), (0, 10, 0), None)
    assert told.voltage_pu == pytest.approx(1.1)


async def test_a_missing_phase_is_zero_only_where_the_meter_has_none(tmp_path):
    two = {name: value for name, value in POINTS.items() if name[-1] != "C"}
    for model_id, amps in ((202, (20, 10, 0)), (212, (20, 10, 0)), (203, None)):
        told = await told_by(tmp_path, model_id, two, max_amps=25)
        assert (told.grid_kw, told.phase_amps, told.phase_pu) == (2.3, amps, None)


async def test_volts_are_never_divided_by_a_wrong_guess(tmp_path):
    points = POINTS | {f"PhVph{phase}": 120 for phase in "ABC"}
    stated = {"max_amps": 25, "phase_voltage_v": 120}
    for keys, pu in (({}, None), ({"max_amps": 25}, None), (stated, (1, 1, 1))):
        assert (await told_by(tmp_path, 203, points, **keys)).phase_pu == pu


def by_hand():
    fields = [("phase_kw", 0.001), ("phase_amps", 0.01), ("phase_pu", 0.0001)]
    each = [{"field": field, "scale": scale, "phase": phase} for field, scale in fields for phase in "abc"]
    return registers(
        reading=READINGS + [e | {"address": 30 + k, "type": "int16"} for k, e in enumerate(each)]
    )


@pytest.mark.parametrize("phase", [None, "c"])
@pytest.mark.parametrize("kind", ["sunspec", "sma", "solaredge", "huawei", "by hand"])
async def test_the_plants_phases_arrive_as_they_are(tmp_path, kind, phase):
    table, where = by_hand() if kind == "by hand" else device(kind), {"phase": phase} if phase else {}
    async with simulated(house(tmp_path, table, weak_feeder(tmp_path), max_amps=25, bus="1", **where)) as rig:
        for battery_kw in (3, -4):
            await rig.send(battery_kw)
            told, true = await rig.advance(), rig.true_after(0)
            assert not rig.problems and sum(told.phase_kw) == pytest.approx(battery_kw + 1, abs=0.01)
            assert told.phase_kw + told.phase_amps == pytest.approx(true.phase_kw + true.phase_amps, abs=0.01)
            assert (told.phase_pu or [told.voltage_pu])[-1] == pytest.approx(true.phase_pu[2], abs=0.001)


async def test_a_profile_spends_no_request_on_phases_that_nothing_needs(tmp_path):
    async with simulated(house(tmp_path, device("huawei"))) as rig:
        del rig.emulator().bank.words[37132]
        await rig.fleet._members["house"].device.poll(rig.clock.now())
        assert not rig.problems and rig.fleet.latest("house").phase_kw is None


async def test_a_one_phase_meter_that_fills_its_unused_points_with_zero_is_read_by_its_totals(tmp_path):
    zeros = {f"{name}ph{phase}": 0 for name in ONE_PHASE for phase in "ABC"}
    told = await told_by(tmp_path, 201, ONE_PHASE | zeros, max_amps=25, phase="a", phase_voltage_v=230)
    assert (told.phase_amps, told.voltage_pu) == ((10, 0, 0), pytest.approx(1.1))
