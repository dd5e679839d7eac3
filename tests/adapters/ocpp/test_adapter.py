"""What a charger is sent, and what is believed of it."""

import json
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adapters.ocpp.link import schema_error
from adapters.ocpp.profiles import Lease, lease_profile
from gridmodel.settings.ocpp import OcppDevice
from tests.adapters.ocpp.chargers import central, charger, charger_site
from tests.brokers import until
from tests.sites import START

DEFAULT = "TxDefaultProfile"


def value(measurand, text, **more):
    return {"measurand": measurand, "value": text} | more


def watts(text, **more):
    return value("Power.Active.Import", text, **more)


@pytest.fixture
async def ours(tmp_path):
    async with central(charger_site(tmp_path, charger(device={"default_kw": 4.2}))) as running:
        yield running


async def test_an_expiring_profile_is_laid_over_the_default_and_a_release_clears_only_it(ours):
    async with ours.charger() as box:
        await until(lambda: box.sent("TriggerMessage"))
        assert not box.sent("SetChargingProfile")  # it has only been listened to
        for kw in 7.5, 4.1:
            assert (await ours.send(kw, seconds=60.9)).accepted
        assert (box.limits(DEFAULT), box.limits()) == ([6], [10.8, 0])
        assert box.sent("SetChargingProfile")[0]["csChargingProfiles"] == box.profiles(DEFAULT)[0]
        lease, schedule = box.profiles()[0], box.profiles()[0]["chargingSchedule"]
        ends = datetime.fromisoformat(schedule["startSchedule"]) + timedelta(seconds=schedule["duration"])
        assert ends == datetime.fromisoformat(lease["validTo"]) == START + timedelta(seconds=60)
        assert lease["transactionId"] == box.transaction
        assert await ours.adapter().release()
        assert box.sent("ClearChargingProfile") == [{"id": lease["chargingProfileId"]}]


@given(st.floats(0, 400), st.sampled_from("AW"), st.integers(1, 3), st.floats(100, 300), st.floats(0, 3600))
def test_a_limit_passes_the_schema_and_is_never_above_what_was_checked(kw, unit, phases, volts, seconds):
    device = OcppDevice(adapter="ocpp", charge_point_id="a", phases=phases, phase_voltage_v=volts)
    lease = Lease(kw, START + timedelta(seconds=seconds))
    call = lease_profile(device, lease, unit, "Absolute", 1, START)
    assert not schema_error(2, "SetChargingProfile", call)
    profile, amp_kw = call["csChargingProfiles"], phases * volts / 1000
    sent_kw = (
        profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] * {"A": amp_kw, "W": 1e-3}[unit]
    )
    assert kw - 0.1 * amp_kw - 1e-9 < sent_kw <= kw + 1e-9 if kw >= 6 * amp_kw else sent_kw == 0
    assert datetime.fromisoformat(profile["validTo"]) <= lease.until


async def test_an_earlier_systems_default_is_cleared_only_after_ours_is_in_place(ours):
    told = {"configurationKey": [{"key": "ChargeProfileMaxStackLevel", "readonly": True, "value": "99"}]}
    async with ours.charger(answers={"GetConfiguration": told}) as box:
        await ours.send(5)
        await until(lambda: len(box.sent("ClearChargingProfile")) == 21)
        assert box.sent("ClearChargingProfile")[-1] == {"chargingProfilePurpose": DEFAULT, "stackLevel": 99}
        actions = [action for action, _ in box.calls]
        assert actions.index("SetChargingProfile") < actions.index("ClearChargingProfile")


@pytest.mark.parametrize(("purpose", "cause"), [(DEFAULT, "no default profile"), ("TxProfile", "rejected")])
async def test_a_rejected_profile_is_a_refusal(ours, purpose, cause):
    def answer(call):
        is_rejected = call["csChargingProfiles"]["chargingProfilePurpose"] == purpose
        return {"status": "Rejected" if is_rejected else "Accepted"}

    async with ours.charger(answers={"SetChargingProfile": answer}) as box:
        ack = await ours.send(6)
        assert not ack.accepted and cause in ack.reason
        assert bool(box.profiles()) == (purpose != DEFAULT)


async def test_the_meter_outranks_accepted_once_the_car_has_had_time(ours):
    async with ours.charger() as box:
        await ours.send(5)
        for seconds, kw, accepted in (15, 11, True), (10, 11, False), (5, 5.4, True):
            ours.clock.advance(seconds)
            await box.meter(kw)
            ack = await ours.send(5)
            assert (ack.accepted, ours.values()["kw"]) == (accepted, kw)
            assert accepted or "accepted a limit of 5.0 kW, but its meter shows 11.0" in ack.reason


async def test_a_car_that_lags_behind_a_falling_limit_is_not_blamed(ours):
    async with ours.charger() as box:
        for kw in range(11, 4, -1):
            await box.meter(min(kw + 2, 11))
            assert (await ours.send(kw)).accepted
            ours.clock.advance(8)


async def test_a_lease_is_cut_short_by_as_much_as_the_chargers_clock_is_behind(ours):
    async with ours.charger() as box:
        ours.clock.advance(100)
        await box.meter(5, ago=20)
        await ours.send(6)
        assert datetime.fromisoformat(box.profiles()[0]["validTo"]) == START + timedelta(seconds=140)


@pytest.mark.parametrize(
    ("values", "kw"),
    [
        ([watts("6900")], 6.9),
        ([watts("2.3", unit="kW", phase=phase) for phase in ("L1", "L2-N", "L3", "N")], 6.9),
        ([watts("2300", phase="L1"), watts("6900")], 6.9),
        ([value("Current.Import", "10", phase=phase) for phase in ("L1", "L2", "N")], 4.6),
        ([watts("-20")], 0),
        ([watts("2300", phase="L1"), watts("", phase="L2")], None),
        ([watts("nan")], None),
        ([watts("-5000")], None),
        ([watts("5", unit="kWh")], None),
        ([watts("5", format="SignedData")], None),
    ],
)
async def test_power_is_read_in_each_form_and_one_that_is_unreadable_is_not_zero(ours, values, kw):
    async with ours.charger() as box:
        await box.meter(1.5)
        ours.clock.advance(10)
        await box.meter(values)
        expected = (1.5, START) if kw is None else (pytest.approx(kw), ours.clock.now())
        assert (ours.values()["kw"], ours.adapter().reading().time) == expected


async def test_a_charger_with_only_a_register_gives_its_mean_power_and_is_asked_once_for_more(ours):
    async with ours.charger() as box:
        for watt_hours in 1000, 1020, 1040:
            ours.clock.advance(10)
            await box.meter([{"value": str(watt_hours)}])
        assert ours.values() == pytest.approx({"kw": 7.2, "plugged_in": 1, "delivered_kwh": 1.04})
        await ours.send(6)
        assert [call["key"] for call in box.sent("ChangeConfiguration")] == ["MeterValuesSampledData"]


async def test_values_that_were_queued_offline_do_not_pass_for_new_ones(ours):
    async with ours.charger() as box:
        ours.clock.advance(600)
        await box.meter(9, ago=300)
        assert ours.adapter().reading().time == START + timedelta(seconds=300)
        await box.meter(2)
        await box.meter(9, ago=200, transactionId=77)
        await ours.send(6)
        assert ours.values()["kw"] == 2 and box.profiles()[0]["transactionId"] == box.transaction


async def test_an_idle_charger_reads_zero_only_while_it_is_heard_and_its_meter_agrees(ours):
    async with ours.charger() as box:
        await box.status("SuspendedEVSE")
        ours.clock.advance(100)
        await box.call("Heartbeat", {})
        assert (ours.values()["kw"], ours.adapter().reading().time) == (0, ours.clock.now())
        await box.meter(7)
        await box.status("SuspendedEVSE")
        assert ours.values()["kw"] == 7
        await box.status("Available")
    heard_at = ours.clock.now()
    await until(lambda: ours.fleet.unreachable("house/car"))
    ours.clock.advance(100)
    assert ours.adapter().reading().time == heard_at
    assert await ours.send(6) is None


async def test_a_new_connection_replaces_the_old_and_is_sent_the_lease_again(ours):
    async with ours.charger() as old:
        await ours.send(6.9)
        async with ours.charger(charging=False) as new:
            await new.status("Charging")
            await new.has_limits([10])
            assert new.profiles()[0]["transactionId"] == old.transaction
            await until(lambda: old.socket.close_code)


async def test_a_transaction_outlasts_a_restart_of_the_central_system(tmp_path):
    site = charger_site(tmp_path)
    async with central(site) as first, first.charger() as box:
        transaction = box.transaction
    async with central(site) as second, second.charger(charging=False) as box:
        await box.meter(7, transactionId=transaction)
        assert second.values() == {"kw": 7, "plugged_in": 1}
        assert (await second.send(6)).accepted and box.profiles()[0]["transactionId"] == transaction
        assert await box.start() == transaction  # sent again, as if the answer had been lost
        assert await box.stop(transaction, transactionData=[{}]) == {"idTagInfo": {"status": "Accepted"}}
        following = await box.start(500)
        await box.stop(transaction)
        await until(lambda: box.profiles()[-1].get("transactionId") == following != transaction)


async def test_a_stay_and_its_lease_outlast_a_restart_of_the_charger(ours):
    async with ours.charger() as box:
        await ours.send(6.9)
        await box.call("BootNotification", {"chargePointVendor": "test", "chargePointModel": "test"})
        await box.stop(box.transaction, reason="PowerLoss")
        for status in "Unavailable", "Finishing", "Preparing":
            await box.status(status)
            assert ours.values()["plugged_in"] == 1
        await box.has_limits([6, 6], DEFAULT)
        following = await box.start(500)
        await until(lambda: box.profiles()[-1].get("transactionId") == following)


async def test_a_car_that_waits_for_its_drivers_card_is_not_started_or_planned_for(ours):
    async with ours.charger(charging=False) as box:
        await box.status("Available")
        await box.status("Preparing")
        assert (await ours.send(6)).accepted
        assert ours.values()["plugged_in"] == 0
        assert not box.sent("RemoteStartTransaction") and not box.profiles()


async def test_a_release_that_cannot_be_sent_is_owed_until_the_lease_has_ended(ours):
    async with ours.charger():
        await ours.send(6)
    await until(lambda: ours.fleet.unreachable("house/car"))
    assert not await ours.adapter().release()
    ours.clock.advance(60)
    assert await ours.adapter().release()


async def test_a_bad_frame_is_answered_with_an_error_and_shown(ours):
    async with ours.charger() as box:
        assert await box.call("../v201/schemas/Reset", {}) == "NotImplemented"
        for frame in "[" * 20_000, json.dumps([2, "1", "Heartbeat", 5]), b"\xff", "[2," + "9" * 5000 + "]":
            await box.socket.send(frame)
        assert await box.meter([]) == "FormationViolation"
        await ours.adapter().tend()
        assert "MeterValues" in "".join(map(str, ours.fleet.validation("house").problems))
        assert (await ours.send(6)).accepted
