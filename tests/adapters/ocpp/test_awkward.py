"""Chargers with a wrong clock, a coarse or missing meter, a second connector or loose messages."""

import asyncio
import contextlib
from datetime import datetime, timedelta

import pytest

from gridmodel import Setpoint
from tests.adapters.ocpp.chargers import central, charger, charger_site
from tests.brokers import until
from tests.sites import START

POWER = "Power.Active.Import"


@pytest.fixture
async def ours(tmp_path):
    async with central(charger_site(tmp_path, charger(device={"default_kw": 6.9}))) as running:
        yield running


def lease_ends(box):
    return datetime.fromisoformat(box.profiles()[-1]["validTo"])


def status(name, connector=1, **more):
    return "StatusNotification", {"connectorId": connector, "errorCode": "NoError", "status": name} | more


async def problems(ours):
    await ours.adapter().tend()
    return "; ".join(map(str, ours.fleet.validation("house").problems))


async def test_a_pause_that_queued_samples_cut_short_is_sent_again(ours):
    """They look like a slow clock, and a pause that has expired leaves the car at its default."""
    async with ours.charger() as box:
        for ago in 310, 305, 300:
            await box.meter(7, ago=ago)
        await ours.send(0)
        await box.meter(7)
        await until(lambda: lease_ends(box) == START + timedelta(seconds=60))


@pytest.mark.parametrize("behind", [timedelta(hours=1), timedelta(days=20 * 365)])
@pytest.mark.parametrize("by_meter", [False, True])
async def test_a_lease_ends_in_time_by_a_slow_clock_which_is_named(ours, behind, by_meter):
    async with ours.charger(charging=False) as box:
        await box.call(*status("SuspendedEVSE", timestamp=(START - behind).isoformat()))
        if by_meter:
            await box.meter(0, ago=behind.total_seconds())
        await ours.send(11)
        assert lease_ends(box) == START - behind + timedelta(seconds=60)
        assert not by_meter or "behind; set" in await problems(ours)


async def test_a_fast_clock_is_named_and_sent_the_time(ours):
    async with ours.charger() as box:
        await box.status("SuspendedEVSE")
        await box.meter(0, ago=-3600)
        assert "3600 s ahead" in await problems(ours)
        await until(lambda: {"requestedMessage": "Heartbeat"} in box.sent("TriggerMessage"))


async def test_a_charger_that_draws_while_suspended_is_not_read_as_zero_for_its_slow_clock(ours):
    async with ours.charger() as box:
        await box.status("SuspendedEVSE")
        ours.clock.advance(40)
        await box.meter(7, ago=3600)
        assert ours.adapter().reading().time == START  # stale, so the site's meter counts it as load


async def test_a_charger_with_no_meter_values_is_named(ours):
    async with ours.charger() as box:
        ours.clock.advance(40)
        await box.call("Heartbeat", {})
        assert ours.values() is None
        assert "gives no power" in await problems(ours)


@pytest.mark.parametrize("decimals", [3, 2, 1])
@pytest.mark.parametrize("kw", [4.2, 7.5, 11])
async def test_a_coarse_register_gives_neither_zero_nor_a_false_excess(ours, decimals, kw):
    read = []
    async with ours.charger() as box:
        for k in range(1, 45):
            ours.clock.advance(5)
            await box.meter([{"value": f"{100 + kw * k / 720:.{decimals}f}", "unit": "kWh"}])
            assert (await ours.send(kw)).accepted
            if ours.values() and ours.adapter().reading().time == ours.clock.now():
                read.append(ours.values()["kw"])
    assert read and read == pytest.approx([kw] * len(read), rel=0.2 if decimals == 3 else 0.35)


async def test_a_register_still_shows_a_charger_that_ignores_its_limit(ours):
    async with ours.charger() as box:
        for k in range(1, 14):
            ours.clock.advance(5)
            await box.meter([{"value": f"{100 + 11 * k / 720:.2f}", "unit": "kWh"}])
            ack = await ours.send(5)
        assert not ack.accepted


async def test_phases_in_entries_of_their_own_are_summed(ours):
    entries = [
        {"timestamp": START.isoformat(), "sampledValue": [{"measurand": POWER, "value": "2300", "phase": p}]}
        for p in ("L1", "L2", "L3")
    ]
    async with ours.charger() as box:
        await box.call("MeterValues", {"connectorId": 1, "meterValue": entries})
        assert ours.values()["kw"] == pytest.approx(6.9)


async def test_a_fault_in_an_unused_field_loses_no_boot_status_or_power(ours):
    async with ours.charger() as box:
        boot = {"chargePointVendor": "test", "chargePointModel": "a name of more than twenty letters"}
        assert "currentTime" in await box.call("BootNotification", boot)
        assert await box.call(*status("Charging", info="a" * 60)) == {}
        heat = {"measurand": "Temperature", "unit": "C", "value": 31}
        await box.meter([heat, {"measurand": POWER, "value": "6900"}])
        assert ours.values()["kw"] == pytest.approx(6.9)


async def test_a_second_connector_keeps_its_limits_and_is_named_when_in_use(ours):
    keys = {"ChargeProfileMaxStackLevel": "1", "NumberOfConnectors": "2"}
    told = {"configurationKey": [{"key": k, "readonly": True, "value": v} for k, v in keys.items()]}
    async with ours.charger(answers={"GetConfiguration": told}) as box:
        await ours.send(6)
        await until(lambda: box.sent("ClearChargingProfile"))
        assert [call.get("connectorId") for call in box.sent("ClearChargingProfile")] == [1]
        await box.call(*status("Charging", connector=2))
        assert "connector 2" in await problems(ours)
        await box.call(*status("Available", connector=2))
        assert "connector 2" not in await problems(ours)


async def test_an_installers_profile_with_a_low_id_is_not_replaced_or_cleared(ours):
    async with ours.charger() as box:
        await ours.send(6)
        ids = [call["csChargingProfiles"]["chargingProfileId"] for call in box.sent("SetChargingProfile")]
        assert len(set(ids)) == 2 and min(ids) > 100


async def test_a_charger_that_gave_no_power_is_not_offered_for_a_start_as_soon_as_it_is_stopped(ours):
    async with ours.charger() as box:
        ours.clock.advance(10)
        await box.status("SuspendedEVSE")
        assert ours.values() is None and "gives no power" in await problems(ours)
        ours.clock.advance(300)
        await box.status("Charging")
        await box.meter(7)
        ours.clock.advance(10)
        await box.status("SuspendedEVSE")
        assert ours.values()["kw"] == 0


async def test_a_charger_that_cannot_be_read_is_still_given_its_default(ours):
    async with ours.charger() as box:
        lease = {"id": "1", "issued_at": START, "valid_until": START + timedelta(seconds=60)}
        await ours.fleet._send("house", Setpoint(battery_kw=0, grid_kw=0, **lease), 1)
        await box.has_limits([10], "TxDefaultProfile")


async def test_a_connector_that_the_charger_lacks_is_named(tmp_path):
    told = {"configurationKey": [{"key": "NumberOfConnectors", "readonly": True, "value": "1"}]}
    async with (
        central(charger_site(tmp_path, charger(device={"connector": 2}))) as ours,
        ours.charger(answers={"GetConfiguration": told}) as box,
    ):
        await until(lambda: box.sent("TriggerMessage"))
        await ours.adapter().tend()
        assert "connector 1 is in use" in ours.adapter()._port.faults["car"]
        await box.status("Available")
        await ours.adapter().tend()
        assert "has 1 connector(s)" in ours.adapter()._port.faults["car"]


async def test_an_unlimited_connector_is_named_until_the_last_one_is_free(ours):
    async with ours.charger() as box:
        for name, connector in ("Charging", 2), ("Charging", 3), ("Available", 3):
            await box.call(*status(name, connector))
        assert "connector 2 is in use" in await problems(ours)


async def test_an_unlimited_connector_that_was_charging_before_we_started_is_named(tmp_path):
    told = {"configurationKey": [{"key": "NumberOfConnectors", "readonly": True, "value": "2"}]}
    async with (
        central(charger_site(tmp_path)) as ours,
        ours.charger(answers={"GetConfiguration": told}) as box,
    ):
        asked = {"requestedMessage": "StatusNotification", "connectorId": 2}
        await until(lambda: asked in box.sent("TriggerMessage"), 3)
        await box.call(*status("Charging", connector=2))
        assert "connector 2 is in use" in await problems(ours)


def two_cars(folder):
    return charger_site(folder, charger(), charger("van", {"charge_point_id": "CAR", "connector": 2}))


async def test_a_reload_that_adds_a_connector_leaves_each_its_own_transaction_and_lease(tmp_path):
    both = two_cars(tmp_path)
    first = charger_site(tmp_path, ocpp={"listen": both.ocpp.listen})
    async with contextlib.AsyncExitStack() as retired:
        old = await retired.enter_async_context(central(first))
        before = await retired.enter_async_context(old.charger())
        assert (await old.send(6)).accepted
        async with central(both) as ours:
            await retired.aclose()
            async with ours.charger(charging=False) as box:
                await box.meter(6, transactionId=before.transaction)
                start = {"connectorId": 2, "idTag": "a", "meterStart": 0, "timestamp": START.isoformat()}
                second = (await box.call("StartTransaction", start))["transactionId"]
                assert (await ours.send(6.9)).accepted and (await ours.send(0, "van")).accepted
                await box.stop(second)
                assert (await ours.send(8.3)).accepted
                leases = [(p["transactionId"], p["chargingProfileId"]) for p in box.profiles()]
                assert leases == [(before.transaction, 202), (second, 204), (before.transaction, 202)]
                assert second != before.transaction and ours.values()["kw"] == 6


async def test_a_lease_that_was_replaced_while_another_connector_was_asked_is_not_sent(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.ocpp.link.ANSWER_SECONDS", 0.5)
    async with central(two_cars(tmp_path)) as ours, ours.charger() as box:
        await ours.send(6.9)
        await box.meter(6.9)
        await asyncio.sleep(0.3)  # for its first triggers
        box.answers["ClearChargingProfile"] = None
        stuck = asyncio.create_task(ours.adapter("van").release())
        await until(lambda: box.sent("ClearChargingProfile"))
        replaced = asyncio.create_task(ours.send(11))
        await asyncio.sleep(0.05)
        box.answers.pop("ClearChargingProfile")
        assert (await ours.send(0)).accepted
        await asyncio.gather(stuck, replaced)
        assert box.limits() == [10, 0]
