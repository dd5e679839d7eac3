"""An SoC reading that stands still or drifts while its battery runs. The battery has 10 kWh and 5 kW."""

from datetime import timedelta

import pytest

from controller.control.monitoring.soc import SocMonitor
from controller.control.protection import Protection
from gridmodel import Setpoint, Telemetry
from gridmodel.assets.battery import Battery
from simulator.scenario import SocDrift, StuckSensor
from tests.loops import FLAT, house_site, loop_for, run, sun
from tests.sites import START, battery


def first_doubt(minutes, soc, battery_kw, asked_kw):
    """The first of these minutes at which the SoC is not believed. The rest are functions of the minute."""
    monitor = SocMonitor(Battery(**battery()), timedelta(hours=2))
    for minute in minutes:
        time = START + timedelta(minutes=minute)
        reading = Telemetry(time=time, soc=soc(minute), load_kw=1, battery_kw=battery_kw(minute))
        lease = Setpoint(id="1", issued_at=time, valid_until=time, battery_kw=asked_kw(minute), grid_kw=0)
        monitor.corrected(reading, lease)
        if Protection.SOC_STUCK in monitor.protections:
            return minute
    return None


def always(value):
    return lambda _: value


@pytest.mark.parametrize("kw", [-1.9, 1.9])
def test_it_is_doubted_once_a_tenth_of_the_capacity_has_passed(kw):
    assert first_doubt(range(99), always(0.5), always(kw), always(kw)) == 32  # 1 kWh / 1.9 kW


def test_however_fast_the_battery_it_takes_five_minutes():
    minutes = [n / 2 + 0.01 * (n > 0) for n in range(20)]
    assert first_doubt(minutes, always(0.5), always(60), always(60)) == 5.01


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
def test_an_honest_reading_is_valid(minutes, soc, battery_kw, asked_kw):
    assert first_doubt(minutes, soc, battery_kw, asked_kw) is None


def test_a_reading_that_sits_at_full_over_the_top_does_not_stop_the_battery(tmp_path):
    site = house_site(tmp_path, load_kw=2, cells={"initial_soc": 1})
    trace = run(loop_for(site, habits={"soc_full_above": 0.88}, seconds=60), 60)
    assert trace.bought_kwh == pytest.approx(0, abs=0.01)
    assert Protection.SOC_STUCK in trace.protections[33]
    assert not trace.protections[-1]


def test_on_a_reading_that_stays_stuck_the_count_keeps_the_band(tmp_path):
    site = house_site(tmp_path, load_kw=2, slot_minutes=60, cells={"initial_soc": 0.6, "min_soc": 0.2})
    trace = run(loop_for(site, StuckSensor(reading="soc"), seconds=120), 180)
    assert trace.stored_kwh[-1] == pytest.approx(2, abs=0.1)


def test_after_a_cycle_on_the_count_it_is_released_and_probed_each_hour(tmp_path):
    tariff = {"import_price": "price", "export_price": "price"}
    site = house_site(
        tmp_path, {"price": [0.1, 0.5] * 20}, 0, 60, 60, tariff=tariff, control={"horizon_hours": 4}
    )
    trace = run(loop_for(site, StuckSensor(reading="soc"), seconds=300), 8 * 60)
    lost = [Protection.SOC_LOST in states for states in trace.protections]
    first = lost.index(True)
    assert trace.leases[first : first + 12] == [None] * 12
    assert trace.leases[first + 12] is not None


def test_a_drifting_reading_is_named_and_does_not_drain_the_battery(tmp_path):
    """By its reading alone, the battery would run until it is flat."""
    site = house_site(tmp_path, slot_minutes=60, cells={"initial_soc": 0.7, "min_soc": 0.2})
    trace = run(loop_for(site, SocDrift(per_hour=0.05), seconds=600), 9 * 60)
    assert Protection.SOC_DRIFT in trace.protections[-1]
    assert 1.5 < trace.stored_kwh[-1] < 2.1


def test_ordinary_losses_and_rounding_are_no_drift(tmp_path):
    columns = {"pv_kw": sun(4, 24)}
    site = house_site(tmp_path, columns, 0, 60, 60, tariff=FLAT, control={"horizon_hours": 4})
    habits = {
        "standby_kw": 0.03,
        "soc_resolution": 0.05,
        "charge_efficiency": 0.92,
        "discharge_efficiency": 0.92,
    }
    trace = run(loop_for(site, habits=habits, seconds=900), 72 * 60)
    assert trace.stored_kwh.max() > 9
    assert not any(Protection.SOC_DRIFT in states for states in trace.protections)
