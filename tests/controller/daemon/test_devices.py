"""The daemon against devices that fall silent, lie, refuse or stray."""

import json
from datetime import timedelta

import aiohttp
import pytest

from adapters.mqtt import Connection
from controller.control import timing
from controller.control.records import SlotRecord
from tests.brokers import record, until
from tests.daemons import bench
from tests.sites import START, battery


def populate(rig):
    rig.devices["sunny"].values = {"load_kw": 1.0, "renewable_kw": 5.0}
    rig.devices["shaded"].values = {"load_kw": 6.0}
    rig.devices["apart"].values |= {"load_kw": 3.0, "soc": 0.1}
    return rig.devices.values()


def reading(rig, **values):
    fields = {
        "time": rig.clock.now().isoformat(),
        "soc": 0.1,
        "load_kw": 3,
        "renewable_kw": 0,
        "battery_kw": 0,
    }
    return json.dumps(fields | values)


async def test_leases_are_renewed_with_new_ids_and_no_new_plan(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values["soc"] = 0.1
        await rig.dispatched()
        await rig.advance(19)
        await rig.dispatched(1)
        first, second = house.setpoints
        assert first.id != second.id
        assert first.battery_kw == second.battery_kw == pytest.approx(2, abs=1e-3)
        assert second.valid_until == START + timedelta(seconds=80)
        assert rig.triggers == ["start"]
        assert not rig.daemon.status().problems


async def test_a_limit_is_held_with_no_new_plan_and_one_that_cannot_be_asks_for_ever_fewer(
    make_site, broker, tmp_path
):
    async with bench(make_site(house={"max_import_kw": 6}), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values["soc"] = 0.1
        await rig.dispatched()
        house.values["load_kw"] = 5.5
        await rig.dispatched(2)
        assert rig.triggers == ["start"]
        assert house.last.battery_kw == pytest.approx(0.5, abs=1e-3)
        for second in range(30):
            house.values["load_kw"] = 13.0 + second  # it outgrows each plan
            await rig.advance(1)
            await rig.settled()
        assert house.last.battery_kw == pytest.approx(-5, abs=1e-3)
        assert 2 < len(rig.triggers) <= 6


async def test_an_alarm_that_no_plan_cures_delays_no_other_microgrid(make_site, broker, tmp_path):
    """`b` has no battery, so only a new plan can bring it help over its link."""
    microgrids = [
        {"name": "a", "load_kw": 1, "max_import_kw": 5},
        {"name": "b", "load_kw": 1, "max_import_kw": 5},
        {"name": "c", "load_kw": 1},
    ]
    link = {"from": "c", "to": "b", "resistance_ohm": 0.1, "voltage_kv": 1, "max_kw": 10}
    async with bench(make_site(microgrid=microgrids, link=[link]), broker, tmp_path) as rig:
        for device in rig.devices.values():
            device.values = {"load_kw": 1.0}
        await rig.dispatched()
        for step in range(12):
            rig.devices["a"].values["load_kw"] = 8.0 + step
            await rig.advance(10)
            await rig.settled()
        rig.devices["b"].values["load_kw"] = 8.0
        await rig.advance(1)
        await rig.settled()
        assert rig.devices["b"].last.links["c-b"] == pytest.approx(3, abs=0.01)


async def test_a_limit_that_the_battery_reports_is_honoured(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values["soc"] = 0.1
        await rig.dispatched()
        house.values["max_charge_kw"] = 0.7
        await rig.dispatched(2)
        assert house.last.battery_kw == pytest.approx(0.7, abs=1e-3)


async def test_a_battery_that_falls_short_is_planned_so_until_the_next_slot(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.follows, house.values = False, house.values | {"soc": 0.1, "battery_kw": 0.8}
        await rig.dispatched()
        for _ in range(4):
            await rig.dispatched(20)
        await until(lambda: house.last.battery_kw == pytest.approx(0.8, abs=1e-3))
        assert "runs at 0.8 kW, not the 2 kW" in rig.events("not_following")[0]
        await rig.settled()
        await rig.dispatched(3600 - 80)
        assert house.last.battery_kw == pytest.approx(2, abs=1e-3)


async def test_a_silent_microgrid_loses_its_link_and_regains_it_on_return(linked_site, broker, tmp_path):
    async with bench(linked_site, broker, tmp_path) as rig:
        sunny, shaded, apart = populate(rig)
        await rig.dispatched()
        assert sunny.last.links == shaded.last.links == {"sunny-shaded": pytest.approx(4, abs=0.01)}
        shaded.silent = True
        await rig.dispatched(100)
        await until(lambda: rig.triggers == ["start", "guard"])
        await rig.settled()
        assert sunny.last.links == {"sunny-shaded": 0}
        assert len(shaded.setpoints) == 1  # its lease has run out
        assert rig.decision.forecast.load_kw[1, 0] == 6
        assert apart.last.battery_kw == pytest.approx(2, abs=1e-3)
        shaded.silent = False
        shaded.report()
        await until(lambda: sunny.last.links["sunny-shaded"] > 3.9)
        assert rig.events("returned")


@pytest.mark.parametrize("answer", [False, None])
async def test_a_link_stops_unless_both_ends_accept(linked_site, broker, tmp_path, answer):
    async with bench(linked_site, broker, tmp_path) as rig:
        sunny, shaded, _ = populate(rig)
        shaded.answer = answer
        await rig.advance()
        await until(lambda: sunny.setpoints and shaded.setpoints)
        await until(lambda: sunny.last.links == shaded.last.links == {"sunny-shaded": 0})
        shaded.answer = True
        await rig.advance(3600)
        await until(lambda: sunny.last.links["sunny-shaded"] > 3.9)


async def test_unusable_values_are_missing_never_zero_and_the_others_carry_on(linked_site, broker, tmp_path):
    async with bench(linked_site, broker, tmp_path) as rig:
        sunny, _, apart = populate(rig)
        apart.silent = True
        for value in ("unavailable", None, float("nan"), -2147483647):
            await apart.publish(reading(rig, soc=value, load_kw=value))
            for garbage in (b"", b"unavailable", b"\xff\xfe", b"[" * 9999, b"null"):
                apart.publish(garbage)
            await rig.dispatched(20)
            seen = rig.decision.seen.readings["apart"]
            assert (seen.soc, seen.load_kw, rig.decision.forecast.load_kw[2, 0]) == (None, None, 3)
            assert not apart.setpoints  # it is left to its own mode; an empty battery would be charged
            assert sunny.last.links["sunny-shaded"] > 3.9
        assert rig.daemon.status().dropped_messages == 20


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"soc": 55}, "likely percent"),
        ({"battery_kw": 2000, "load_kw": 3000}, "likely W sent as kW"),
        ({"battery_kw": -2, "load_kw": 3, "grid_kw": 5}, "sign of battery_kw is likely flipped"),
    ],
)
async def test_a_wrong_sign_or_unit_is_named_and_moves_no_battery(make_site, broker, tmp_path, values, cause):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values |= values
        house.follows = False
        await rig.advance()
        await rig.settled()
        assert any(cause in text for text in rig.events("telemetry"))
        assert not any(setpoint.battery_kw for setpoint in house.setpoints)


async def test_a_device_whose_readings_turn_incredible_is_released_at_once(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        await rig.dispatched()
        house.values["battery_kw"] *= 1000
        await rig.advance(1)
        await until(lambda: house.last.id.startswith("release"))
        assert rig.daemon.status().problems
        await rig.dispatched(1)
        assert (rig.triggers, rig.daemon.status().problems) == (["start", "guard"], ())


async def test_a_retained_reading_of_a_stopped_meter_is_stale(make_site, broker, tmp_path):
    async with Connection(broker.endpoint) as earlier:
        await earlier.ready()
        old = {"time": (START - timedelta(hours=1)).isoformat(), "soc": 0.1, "load_kw": 3, "battery_kw": 0}
        await earlier.publish("coopgrid/v1/home/house/telemetry", json.dumps(old), retain=True)
    async with bench(make_site(), broker, tmp_path) as rig:
        rig.devices["house"].silent = True
        await rig.advance()
        status = rig.daemon.status()
        assert (status.devices["house"].age_seconds, status.decision) == (3600, None)
        assert status.problems == ("no microgrid has fresh, credible telemetry",)


@pytest.mark.parametrize("answer", [False, None])
async def test_it_is_not_ready_while_every_dispatch_fails(make_site, broker, tmp_path, monkeypatch, answer):
    async def statuses():
        async with aiohttp.ClientSession() as http:
            return [(await http.get(f"{rig.url}/{route}")).status for route in ("healthz", "readyz")]

    async with bench(make_site(), broker, tmp_path) as rig:
        await rig.dispatched()
        assert await statuses() == [200, 200]
        with monkeypatch.context() as patch:
            patch.setattr(timing, "ANSWER_SECONDS", 0.2)
            rig.devices["house"].answer = answer
            await rig.dispatched(20)
        assert await statuses() == [200, 503]
        rig.devices["house"].answer = True
        await rig.dispatched(20)
        assert await statuses() == [200, 200]


async def test_after_a_broker_restart_the_next_slot_runs_as_usual(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        await rig.dispatched()
        broker.stop()
        await until(lambda: "no connection" in "".join(rig.daemon.status().problems))
        broker.start()
        statuses = record(rig.connection, "coopgrid/v1/home/status")
        await until(lambda: statuses and not rig.daemon.status().problems)
        await rig.settled()
        await rig.dispatched(3600)
        assert rig.devices["house"].last.issued_at == START + timedelta(hours=1)
        assert statuses[-1].payload == b"online"


async def test_a_slot_is_recorded_with_time_weighted_means_and_its_cost(make_site, broker, tmp_path):
    site = make_site(prices=[0.1] + [0.9] * 60, control={"slot_minutes": 1, "horizon_hours": 1})
    async with bench(site, broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values |= {"soc": 0.1, "load_kw": 3.0}
        await rig.dispatched()
        house.values["load_kw"] = 6.0
        for _ in range(3):
            await rig.dispatched(20)
    slot = rig.told(SlotRecord)[0]
    assert (slot.hours, slot.rung) == (pytest.approx(1 / 60), "plan")
    assert [*slot.load_kw, *slot.battery_kw, *slot.grid_kw] == pytest.approx([5, 2, 7], abs=1e-3)
    assert (slot.cost, slot.idle_cost) == pytest.approx((0.7 / 60, 0.5 / 60), rel=1e-3)


@pytest.mark.slow
async def test_the_same_plan_for_288_slots_is_written_to_a_mapped_device_once(make_site, broker, tmp_path):
    topic = "coopgrid/v1/home/house/telemetry"
    device = {
        "adapter": "mapped",
        "max_age_seconds": 900,
        "reading": [{"field": key, "topic": topic, "path": key} for key in ("soc", "battery_kw", "load_kw")],
        "command": [
            {
                "field": "battery_kw",
                "topic": "set",
                "payload": "{value}",
                "deadband_kw": 0.05,
                "release": "auto",
            }
        ],
    }
    site = make_site(
        house={"battery": battery(capacity_kwh=1000), "device": device},
        tariff={"import_price": -0.1},
        control={"slot_minutes": 5, "horizon_hours": 0.25, "lease_seconds": 900},
    )
    async with bench(site, broker, tmp_path) as rig:
        writes = record(rig.connection, "set")
        await rig.connection.ready()
        rig.devices["house"].values["battery_kw"] = 5.0
        for _ in range(288):
            rig.devices["house"].values["soc"] += 5 / 12 / 1000
            await rig.dispatched(300)
        assert [float(write.payload) for write in writes] == pytest.approx([5], abs=0.01)


async def test_curtailed_output_holds_its_limit_and_teaches_nothing(make_site, broker, tmp_path):
    """10 kW of PV is held at 2 kW, so each slot is marked, and the limit is neither lifted nor lowered."""
    microgrid = {"name": "house", "load_kw": 1, "pv_kw": 10, "max_export_kw": 1}
    control = {"slot_minutes": 1, "horizon_hours": 0.1}
    site = make_site(microgrid=[microgrid], control=control, forecast={"method": "learned", "risk": 0.5})
    async with bench(site, broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values = {"load_kw": 1.0, "renewable_kw": 10.0}
        await rig.dispatched()
        house.values["renewable_kw"] = 2.0
        for _ in range(15):
            await rig.dispatched(20)
        assert [lease.renewable_limit_kw for lease in house.setpoints] == pytest.approx([2] * 16, abs=0.01)
        assert [slot.curtailed[0] for slot in rig.told(SlotRecord)] == [True] * 5
        assert rig.decision.forecast.renewable_kw[0, -1] > 5
