"""Whatever a charger sends or answers, nothing raises, and only the checked power is written."""

import asyncio
import json
import logging
import math
import tempfile
from functools import cache
from pathlib import Path

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.adapters.junk import SCALARS
from tests.adapters.ocpp.chargers import central, charger, charger_site
from tests.sites import START

TIMES = st.sampled_from(
    [START.isoformat(), "2026-01-05T00:00:09", "0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z", "x"]
)
NUMBERS = st.sampled_from([1, 1, 1, 0, -1, 2**31, 10**400])
TEXTS = st.sampled_from(
    ["7000", "0", "-1e9", "nan", "1e999", "", "\ud800", "Power", "Current,Power", "99999"]
)
MEASURANDS = st.sampled_from(["Power.Active.Import", "Current.Import", "Energy.Active.Import.Register"])
STATUSES = st.sampled_from(["Available", "Preparing", "Charging", "SuspendedEV", "Finishing", "Faulted"])
KEYS = st.sampled_from(["ChargingScheduleAllowedChargingRateUnit", "ChargeProfileMaxStackLevel"])


def table(**fields):
    """Mostly sound, and at times with one field spoilt."""
    sound = st.fixed_dictionaries(fields)
    spoilt = st.builds(
        lambda whole, key, junk: whole | {key: junk}, sound, st.sampled_from([*fields]), SCALARS
    )
    return st.one_of(sound, sound.map(dict), sound.map(dict.copy), spoilt)


def call(action, **fields):
    return table(**fields).map(lambda payload: json.dumps([2, "1", action, payload]))


VALUES = st.lists(table(value=TEXTS, measurand=MEASURANDS), min_size=1, max_size=2)
ENTRIES = st.lists(table(timestamp=TIMES, sampledValue=VALUES), min_size=1, max_size=2)
FRAMES = st.one_of(
    call("MeterValues", connectorId=st.just(1), transactionId=NUMBERS, meterValue=ENTRIES),
    call("StatusNotification", connectorId=NUMBERS, status=STATUSES, errorCode=st.just("OtherError")),
    call("StartTransaction", connectorId=NUMBERS, idTag=TEXTS, meterStart=NUMBERS, timestamp=TIMES),
    call("StopTransaction", transactionId=NUMBERS, meterStop=NUMBERS, timestamp=TIMES),
    call("BootNotification", chargePointVendor=TEXTS, chargePointModel=TEXTS),
    st.builds(lambda kind, rest: json.dumps([kind, *rest]), st.integers(1, 5), st.lists(SCALARS, max_size=4)),
    st.binary(max_size=8),
)
ANSWERS = st.fixed_dictionaries(
    {
        "GetConfiguration": table(
            configurationKey=st.lists(table(key=KEYS, readonly=st.booleans(), value=TEXTS), max_size=2)
        ),
        "SetChargingProfile": table(status=st.sampled_from(["Accepted", "Accepted", "Rejected"])),
    }
)


@cache
def site():
    with tempfile.TemporaryDirectory() as folder:
        return charger_site(Path(folder), charger(device={"default_kw": 4.2, "remote_start": True}))


async def exchange(frames, answers):
    async with central(site()) as ours, ours.charger(answers=answers) as box:
        for frame in frames:
            await box.socket.send(frame)
            assert "currentTime" in await box.call("Heartbeat", {})
            assert all(math.isfinite(value) and value >= 0 for value in (ours.values() or {}).values())
            await ours.adapter().tend()
            ours.fleet.validation("house")
            assert await ours.send(7.5) is not None
            ours.clock.advance(9)
        assert set(box.limits()) <= {10.8, 7500} and set(box.limits("TxDefaultProfile")) <= {6, 4200}
        for profile in box.profiles():
            schedule = profile["chargingSchedule"]
            assert (schedule["chargingRateUnit"] == "W") == (
                schedule["chargingSchedulePeriod"][0]["limit"] > 99
            )
            assert profile["validTo"] < f"2026-01-05T00:0{1 + 9 * len(frames) // 60}:60Z"


def test_no_frames_raise_or_change_what_is_written(caplog):
    @settings(max_examples=40, phases=[Phase.generate])
    @given(st.lists(FRAMES, min_size=3, max_size=6), ANSWERS)
    def run(frames, answers):
        asyncio.run(exchange(frames, answers))

    run()
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
