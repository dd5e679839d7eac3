"""Reactive power and readings by phase, on each MQTT adapter."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from adapters.clock import WallClock
from adapters.devices import unconnected_device
from adapters.fleet import Fleet
from adapters.payloads import PayloadError
from adapters.protocol import Topics, decode_setpoint, decode_telemetry, encode
from gridmodel import InputError, Setpoint, Telemetry
from tests.adapters.rigs import checked, house, payloads, rig
from tests.adapters.test_asset_devices import GX, told
from tests.adapters.test_emulated_devices import plant_on_the_wall_clock
from tests.adapters.test_mapped_devices import POWER, READINGS, mapped
from tests.adapters.test_victron import gx, notices
from tests.brokers import until
from tests.sites import START

ASKED = Setpoint(id="1", issued_at=START, valid_until=START + timedelta(minutes=1), battery_kw=1, grid_kw=2)
KVAR = {"field": "reactive_kvar", "topic": "var", "scale": 1000, "sign": -1, "release": "auto"}
SOLAR = mapped(
    KVAR, readings=[{"field": "renewable_kw", "topic": "w"}, {"field": "reactive_kvar", "topic": "q"}]
)


def by_phase(field, phases="abc", **keys):
    return [{"field": field, "phase": p, "topic": "em", "path": f"{p}.{field}"} | keys for p in phases]


def test_a_setpoint_names_reactive_power_only_when_it_has_one():
    assert "reactive_kvar" not in json.loads(encode(ASKED))
    assert decode_setpoint(encode(replace(ASKED, reactive_kvar=-1.5))).reactive_kvar == -1.5
    with pytest.raises(PayloadError, match="reactive_kvar"):
        decode_setpoint(json.dumps(json.loads(encode(ASKED)) | {"reactive_kvar": "much"}).encode())


def test_readings_by_phase_are_whole_or_missing():
    sent = Telemetry(time=START, reactive_kvar=0.5, phase_kw=(1, -2, 0), phase_pu=(1, 1.1, 0.9))
    assert decode_telemetry(encode(sent)) == sent
    for broken in [1, 2], [1, None, 3], [1, 2, "NaN"], 6, "123", {"a": 1, "b": 2, "c": 3}, [[1], 2, 3]:
        payload = json.dumps({"time": START.isoformat(), "phase_amps": broken}).encode()
        assert decode_telemetry(payload).phase_amps is None


async def test_a_mapped_meter_reports_each_phase_and_their_sum(tmp_path, broker):
    meter = mapped(readings=by_phase("phase_kw", scale=0.001) + by_phase("phase_amps"))
    phases = {"a": (2300, 10), "b": (-460, -2), "c": (0, 0)}
    status = {p: {"phase_kw": watts, "phase_amps": amps} for p, (watts, amps) in phases.items()}
    async with rig(house(tmp_path, meter, battery=None), broker) as r:
        await r.say({"em": json.dumps(status)})
        assert (r.reading.phase_kw, r.reading.phase_amps) == (pytest.approx((2.3, -0.46, 0)), (10, 2, 0))
        assert (r.reading.grid_kw, r.problems) == (pytest.approx(1.84), "")
        await r.say({"em": json.dumps(status | {"c": {"phase_kw": 0, "phase_amps": "unavailable"}})})
        assert (r.reading.phase_amps, r.reading.grid_kw) == (None, pytest.approx(1.84))


async def test_reactive_power_goes_to_one_device_and_is_read_from_it(tmp_path, broker):
    site = house(tmp_path, {"adapter": "native"}, pv_kw=3, max_kvar=2, renewable={"device": SOLAR})
    topics = Topics(site.name)
    async with rig(site, broker) as r:
        writes, native = await r.record("var"), await r.record(topics.setpoint("house"))
        own = told(r, soc=0.5, load_kw=1, battery_kw=0, reactive_kvar=9)
        await r.say({topics.telemetry("house"): own, "w": "3", "q": "1.2"})
        assert r.reading.reactive_kvar == 1.2
        assert (await r.send(0, battery_released=True, reactive_kvar=1.5)).accepted
        await r.fleet.dispatch({"house": r.setpoint(1)}, 0.05)
        await r.heard()
        assert payloads(writes) == ["-1500", "auto"]
        assert ["reactive_kvar" in json.loads(sent) for sent in payloads(native)] == [False]


async def test_a_gx_reports_its_phases(tmp_path, broker):
    async with gx(house(tmp_path, GX | {"portal_id": "gx1"}), broker) as (r, _):
        assert (r.reading.phase_kw, r.reading.phase_amps) == ((0.35, -0.05, 0), None)
        await r.say(notices({"Ac/Grid/L1/Current": 1.6, "Ac/Grid/L2/Current": -0.4}))
        assert r.reading.phase_amps == (1.6, 0.4, 0)
        assert "reactive" in (await r.send(1, reactive_kvar=1)).reason
        await r.say(notices({"Ac/Grid/L2/Power": None}))
        assert r.reading.phase_kw is None


@pytest.mark.parametrize(
    "meter",
    [{}, GX, mapped(POWER, readings=[*READINGS[:2], *by_phase("phase_kw"), *by_phase("phase_amps")])],
    ids=["native", "victron", "mapped"],
)
async def test_the_emulated_plant_absorbs_what_is_asked_and_shows_its_phases(tmp_path, broker, meter):
    keys = {
        "pv_kw": 1,
        "load_kw": 4,
        "max_kvar": 2,
        "max_amps": 25,
        "phase": "b",
        "renewable": {"device": SOLAR},
    }
    site = house(tmp_path, meter, **keys)
    async with (
        plant_on_the_wall_clock(site, broker) as (plant, connection),
        Fleet(site, connection, WallClock()) as fleet,
    ):
        await until(lambda: not fleet.validation("house").problems)
        lease = {"issued_at": (now := datetime.now(UTC)), "valid_until": now + timedelta(seconds=30)}
        asked = replace(ASKED, battery_kw=0, grid_kw=3, reactive_kvar=1.5, **lease)
        assert (await fleet.dispatch({"house": checked(asked)}))["house"].accepted
        await until(lambda: plant.telemetry()["house"].reactive_kvar == pytest.approx(1.5))
        await until(lambda: fleet.latest("house").reactive_kvar == pytest.approx(1.5))
        await until(lambda: fleet.latest("house").phase_kw == pytest.approx((0, 3, 0), abs=0.05))
        assert fleet.validation("house").reading.phase_amps[1] >= 3000 / 230 - 0.1


@pytest.mark.parametrize(
    ("device", "keys", "cause"),
    [
        ({}, {"max_kvar": 4, "max_kva": 3}, "max_kvar 4 is above max_kva 3"),
        ({}, {"max_kvar": 1, "battery": None}, "max_kvar needs an inverter"),
        ({}, {"max_kva": 1, "battery": None}, "max_kva needs an inverter"),
        ({}, {"max_kvar": 1, "off_grid": True}, "no feeder for max_kvar"),
        ({"can_set_reactive": False}, {"max_kvar": 1}, "set can_set_reactive = true"),
        (GX, {"max_kvar": 1}, '"victron" device does not'),
        (mapped(POWER), {"max_kvar": 1}, 'add a command with field = "reactive_kvar"'),
        ({}, {"pv_kw": 1, "renewable": {"device": SOLAR}}, "needs max_kvar on the microgrid"),
        (mapped(readings=[*READINGS, {"field": "phase_kw", "topic": "em"}]), {}, "a reading for each phase"),
        (mapped(readings=[*READINGS, *by_phase("grid_kw")]), {}, "phase is only for"),
        (mapped(readings=[*READINGS, *by_phase("phase_kw", "ab")]), {}, 'no reading with phase = "c"'),
    ],
)
def test_keys_that_cannot_work_are_refused(tmp_path, device, keys, cause):
    def load():
        site = house(tmp_path, device, **keys)
        unconnected_device(site, "house/renewable" if "renewable" in keys else "house")

    with pytest.raises(InputError, match=cause):
        load()
