"""Shadow, pause, override, reload, and a second controller."""

import json
from datetime import timedelta

import pytest

from controller.control.decision import FallbackLevel
from controller.daemon import election as election
from gridmodel import InputError
from tests.brokers import record, until
from tests.daemons import bench
from tests.sites import START, battery

STATUS = "coopgrid/v1/home/status"


async def test_a_shadow_plans_and_records_but_publishes_nothing(make_site, broker, tmp_path):
    site = make_site(mqtt={"home_assistant": True})
    async with bench(site, broker, tmp_path, shadow=True) as rig:
        traffic = record(rig.connection, "#")
        await rig.connection.ready()
        await rig.dispatched()
        await rig.dispatched(3600)
        status = rig.daemon.status()
        assert (status.role, status.problems, rig.triggers) == ("shadow", (), ["start", "slot"])
        assert status.devices["house"].setpoint.issued_at == START + timedelta(hours=1)
    assert {message.topic.rpartition("/")[2] for message in traffic} == {"telemetry", "mark"}
    assert [path.name for path in tmp_path.glob("*.sqlite")] == ["shadow.sqlite"]


async def test_a_pause_holds_through_slots_and_a_restart_until_resumed(make_site, broker, tmp_path):
    site = make_site()
    async with bench(site, broker, tmp_path) as rig:
        await rig.dispatched()
        rig.daemon.pause()
        await rig.settled()
        await rig.dispatched(3600)
        assert [bool(setpoint.battery_kw) for setpoint in rig.devices["house"].setpoints] == [
            True,
            False,
            False,
        ]
    async with bench(site, broker, tmp_path) as rig:
        await rig.dispatched()
        assert (rig.decision.rung, rig.devices["house"].last.battery_kw) == (FallbackLevel.PAUSE, 0)
        rig.daemon.resume()
        await rig.settled()
        assert rig.decision.rung is FallbackLevel.PLAN
        assert rig.devices["house"].last.battery_kw > 0


async def test_an_override_lasts_its_time_or_until_the_band(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        await rig.dispatched()
        rig.daemon.override("house", -4, 0.5)
        await rig.settled()
        await rig.dispatched(20)
        assert (rig.decision.rung, house.last.battery_kw) == (FallbackLevel.OVERRIDE, -4)
        await rig.dispatched(10)
        assert (rig.decision.rung, rig.daemon.status().commands.overrides) == (FallbackLevel.PLAN, {})
        rig.daemon.override("house", -4, 600)
        await rig.settled()
        house.values["soc"] = 0.005  # 45 s at 4 kW
        await rig.dispatched(20)
        assert house.last.battery_kw >= 0
        assert "ends early" in rig.events("override")[-1]


async def test_an_override_that_the_check_rejects_changes_nothing(make_site, broker, tmp_path):
    async with bench(make_site(house={"max_export_kw": 1}), broker, tmp_path) as rig:
        with pytest.raises(InputError, match="no override is possible now"):
            rig.daemon.override("house", 1, 5)
        await rig.dispatched()
        for arguments, cause in [
            (("house", -4, 5), "max_export_kw by 2 kW"),
            (("house", 3, 5), "allow -5 to 2 kW"),
            (("hose", 1, 5), 'did you mean "house"'),
            (("house", float("nan"), 5), "finite"),
            (("house", 1, 1e6), "1440 minutes"),
        ]:
            with pytest.raises(InputError, match=cause):
                rig.daemon.override(*arguments)
        await rig.settled()
        assert len(rig.devices["house"].setpoints) == 1


async def test_a_reload_takes_new_prices_at_once_and_new_devices_when_they_report(
    make_site, broker, tmp_path
):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        await rig.dispatched()
        await rig.daemon.reload(make_site(prices=(0.9, 0.1, 0.1, 0.1)))
        await until(lambda: house.last.battery_kw < 0)
        assert len(house.setpoints) == 2
        await rig.daemon.reload(make_site(house={"battery": battery(max_charge_kw=0.25)}))
        await rig.daemon.dependencies.connection.ready()
        await rig.dispatched(1)
        assert house.last.battery_kw == pytest.approx(0.25, abs=1e-3)
        with pytest.raises(InputError, match="needs a restart"):
            await rig.daemon.reload(make_site(name="other"))
        with pytest.raises(InputError, match=r"\[ocpp\] needs a restart"):
            await rig.daemon.reload(make_site(ocpp={"listen": "127.0.0.1:9001"}))
        await rig.dispatched(20)


async def test_a_standby_is_mute_until_the_first_leaves_and_then_keeps_its_pause(make_site, broker, tmp_path):
    site = make_site()
    leaving = bench(site, broker, tmp_path / "a")
    first = await leaving.__aenter__()
    async with bench(site, broker, tmp_path / "b", leading=False) as second:
        second.devices["house"].answer = None
        await until(lambda: "standing by" in "".join(second.daemon.status().problems))
        await first.dispatched()
        first.daemon.pause()
        await until(lambda: second.daemon.status().commands.paused)
        with pytest.raises(InputError, match="stands by"):
            second.daemon.resume()
        assert second.triggers == []
        await leaving.__aexit__(None, None, None)
        await until(lambda: second.triggers)
        assert (second.daemon.status().role, second.decision.rung) == ("active", FallbackLevel.PAUSE)


async def test_of_two_that_start_together_one_sends(make_site, broker, tmp_path):
    site = make_site()
    async with (
        bench(site, broker, tmp_path, leading=False) as a,
        bench(site, broker, tmp_path, leading=False) as b,
    ):
        await until(lambda: any(rig.daemon.dependencies.election.has_peer for rig in (a, b)))
        await until(lambda: any(rig.daemon.dependencies.election.held for rig in (a, b)))
        await a.advance()
        await until(lambda: a.devices["house"].setpoints)
        assert sorted(len(rig.triggers) for rig in (a, b)) == [0, 1]


async def test_a_controller_that_is_replaced_sends_nothing_more_not_even_a_release(
    make_site, broker, tmp_path
):
    async with bench(make_site(), broker, tmp_path) as rig:
        statuses = record(rig.connection, STATUS)
        await rig.dispatched()
        rig.connection.publish("coopgrid/v1/home/leader", json.dumps({"id": "other", "term": 99}))
        await until(lambda: rig.daemon.status().role == "standby")
        await rig.advance(3600)
    assert len(rig.devices["house"].setpoints) == 1
    assert {message.payload for message in statuses} == {b"online"}


async def test_a_holder_that_falls_silent_is_replaced(make_site, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(election, "SILENCE_SECONDS", 0.5)
    async with bench(make_site(), broker, tmp_path) as rig:
        rig.connection.publish("coopgrid/v1/home/leader", json.dumps({"id": "frozen", "term": 99}))
        await until(lambda: len(rig.events("role")) == 3)
        assert rig.daemon.status().role == "active"


async def test_a_late_will_or_garbage_does_not_unseat_the_holder(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        statuses = record(rig.connection, STATUS)
        await until(lambda: statuses)
        for garbage in (b"", b"[]", b'{"id": 1, "term": 1e99}', b'{"id": "x", "term": -1}'):
            rig.connection.publish("coopgrid/v1/home/leader", garbage)
        await rig.connection.publish(STATUS, b"offline", retain=True)
        await until(lambda: b"offline" in (told := [m.payload for m in statuses]) and told[-1] == b"online")
        assert rig.events("role") == ["this controller is active"]


async def test_home_assistant_shows_the_plan_and_its_switch_pauses(make_site, broker, tmp_path):
    async with bench(make_site(mqtt={"home_assistant": {"pause_switch": True}}), broker, tmp_path) as rig:
        topics = rig.daemon.dependencies.election._topics
        plans = record(rig.connection, topics.plan("house"))
        rig.devices["house"].values["soc"] = 0.1
        await rig.dispatched()
        await until(lambda: plans and json.loads(plans[-1].payload)["battery_kw"][:1] == [2])
        rig.connection.publish(topics.pause, b"ON")
        await until(lambda: rig.devices["house"].last.battery_kw == 0)
