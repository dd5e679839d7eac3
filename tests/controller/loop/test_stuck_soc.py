"""An SoC reading that stands still while its battery runs. The battery has 10 kWh, and charges at 2 kW."""

from datetime import timedelta

import pytest

from controller.loop.trust import Trust
from gridmodel import Setpoint, Telemetry
from gridmodel.credibility import Judgement
from tests.daemons import bench
from tests.sites import START


def first_doubt(site, minutes, soc, battery_kw, asked_kw):
    """The first of these minutes at which the SoC is not believed. The rest are functions of the minute."""
    trust = Trust(site)
    for minute in minutes:
        time = START + timedelta(minutes=minute)
        reading = Telemetry(time=time, soc=soc(minute), load_kw=1, battery_kw=battery_kw(minute))
        lease = Setpoint(id="1", issued_at=time, valid_until=time, battery_kw=asked_kw(minute), grid_kw=0)
        if trust.without_stuck_soc("house", Judgement(reading), lease).reading.soc is None:
            return minute
    return None


def always(value):
    return lambda _: value


@pytest.mark.parametrize("kw", [-1.9, 1.9])
def test_it_is_doubted_once_a_tenth_of_the_capacity_has_passed(make_site, kw):
    assert first_doubt(make_site(), range(99), always(0.5), always(kw), always(kw)) == 32  # 1 kWh / 1.9 kW


def test_however_fast_the_battery_it_takes_five_minutes(make_site):
    minutes = [n / 2 + 0.01 * (n > 0) for n in range(20)]
    assert first_doubt(make_site(), minutes, always(0.5), always(60), always(60)) == 5.01


def to_and_fro(minute):
    return 2 if minute // 20 % 2 else -2


@pytest.mark.parametrize(
    ("minutes", "soc", "battery_kw", "asked_kw"),
    [
        pytest.param(range(200), lambda m: 0.9 - m // 15 * 0.05, always(-2), always(-2), id="steps of 5%"),
        pytest.param(range(3000), always(1), always(0.06), always(0.06), id="full, on standby power"),
        pytest.param(range(200), always(0.5), always(2), always(0), id="the power meter is stuck"),
        pytest.param(range(200), always(0.5), always(0), always(2), id="it does not follow"),
        pytest.param(range(200), always(0.5), to_and_fro, to_and_fro, id="no net energy"),
        pytest.param([0, 60], always(0.5), lambda m: m / 30, always(2), id="it starts after a long step"),
    ],
)
def test_an_honest_reading_is_believed(make_site, minutes, soc, battery_kw, asked_kw):
    assert first_doubt(make_site(), minutes, soc, battery_kw, asked_kw) is None


async def test_the_battery_rests_visibly_until_the_reading_moves(make_site, broker, tmp_path):
    async with bench(make_site(), broker, tmp_path) as rig:
        house = rig.devices["house"]
        house.values |= {"soc": 0.1, "battery_kw": 2.0}
        await rig.dispatched()
        await rig.dispatched(1700)
        assert house.last.battery_kw == pytest.approx(2, abs=1e-3)
        for seconds in (200, 600):
            await rig.dispatched(seconds)
            assert house.last.battery_kw == 0
            assert "likely stuck" in rig.daemon.status().devices["house"].problems[0]
        (told,) = rig.events("telemetry")
        assert "soc has stood at 0.1 while the battery took 1.06 kWh" in told
        house.values["soc"] = 0.21
        await rig.dispatched(3600 - 2500)
        assert house.last.battery_kw == pytest.approx(2, abs=1e-3)
        assert not rig.daemon.status().devices["house"].problems
