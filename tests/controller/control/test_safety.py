"""Limits at the meter, and the way back from each protective state. The battery has 10 kWh and 5 kW."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from controller.control.protection import Protection
from controller.studies.closed_loop import closed_loop
from gridmodel import load_site
from simulator.scenario import (
    BiasedSensor,
    DeratedBattery,
    LoadStep,
    Outage,
    StuckSensor,
    UnmeteredGeneration,
    UnmeteredLoad,
)
from tests.loops import FLAT, house_site, loop_for, reversals, run
from tests.sites import case_path, write_site

CHEAP_NOW = FLAT | {"period": [{"start": "00:00", "end": "01:00", "import_price": 0.1}]}
DEVICES = pytest.mark.parametrize("device", [None, {"tracks_band": True}], ids=["plain", "tracking"])


def test_a_solar_limit_is_lifted_in_steps_that_the_feeder_can_take():
    site = load_site(case_path("overvoltage"))
    outcomes = [outcome for _, outcome in closed_loop(site, site.start, 40, "learned")]
    assert sum(outcome.broken_when_idle for outcome in outcomes) > 5
    assert max(outcome.voltage_pu.max() for outcome in outcomes) < 1.0401
    assert outcomes[-1].curtail_kw.max() == 0


def without_load(loop):
    return altered(loop, lambda _: {"load_kw": None})


@DEVICES
@pytest.mark.parametrize("blind", [False, True], ids=["unmetered", "null"])
def test_load_that_only_the_meter_shows_counts_at_once(tmp_path, blind, device):
    site = house_site(tmp_path, max_import_kw=10, tariff=CHEAP_NOW, cells={"initial_soc": 0.1})
    loop = loop_for(site, UnmeteredLoad(kw=8, after_minutes=1), seconds=5, device=device)
    trace = run(without_load(loop) if blind else loop, 3)
    assert trace.battery_kw[:12] == pytest.approx(5, abs=0.01)
    assert trace.grid_kw[12:] == pytest.approx(10, abs=0.01)


def test_an_unmetered_load_is_not_taken_for_a_flipped_battery(tmp_path):
    """With the battery at -2 kW, 4 kW that no sub-meter sees unbalance the sum just as a wrong sign would."""
    loop = loop_for(house_site(tmp_path, load_kw=2), UnmeteredLoad(kw=4, after_minutes=1), seconds=30)
    assert run(loop, 3).battery_kw.tolist() == pytest.approx([-2, -2, -5, -5, -5, -5], abs=0.01)


def test_unmetered_sun_is_stored(tmp_path):
    trace = run(loop_for(house_site(tmp_path), UnmeteredGeneration(kw=3), seconds=30), 3)
    assert (trace.battery_kw[-1], trace.grid_kw[-1]) == pytest.approx((2, 0), abs=0.01)


@pytest.mark.parametrize(
    "fault",
    [
        BiasedSensor(reading="grid_kw", offset=-4),
        BiasedSensor(reading="load_kw", offset=-4),
        BiasedSensor(reading="battery_kw", offset=2.5),
        StuckSensor(reading="grid_kw"),
        StuckSensor(reading="load_kw"),
    ],
    ids=lambda fault: f"{fault.kind} {fault.reading}",
)
def test_no_one_sensor_lets_the_battery_charge_past_the_fuse(tmp_path, fault):
    site = house_site(tmp_path, load_kw=4, max_import_kw=10, tariff=CHEAP_NOW, cells={"initial_soc": 0.1})
    trace = run(loop_for(site, fault, LoadStep(kw=4, after_minutes=1), seconds=10), 4)
    assert trace.grid_kw.max() <= 10.01


def altered(loop, change):
    """`change` gives the fields to replace in each reading."""
    told = loop.plant.telemetry
    loop.plant.telemetry = lambda voltages: {n: replace(r, **change(r)) for n, r in told(voltages).items()}
    return loop


def test_a_stuck_meter_does_not_run_the_battery_away_and_counts_again_once_it_moves(tmp_path):
    stuck = StuckSensor(reading="grid_kw", minutes=2)
    trace = run(loop_for(house_site(tmp_path), stuck, seconds=5), 3)
    assert Protection.METER_STUCK in trace.protections[20]
    assert trace.grid_kw == pytest.approx(0, abs=0.01)
    assert not trace.protections[-1]


def test_a_meter_that_refreshes_slowly_is_neither_stuck_nor_a_cause_of_swings(tmp_path):
    shown = {}

    def slow(reading):
        return {"load_kw": None, "grid_kw": shown.setdefault(reading.time.timestamp() // 30, reading.grid_kw)}

    trace = run(altered(loop_for(house_site(tmp_path, load_kw=14, max_import_kw=11), seconds=2), slow), 3)
    assert trace.grid_kw == pytest.approx(11, abs=0.01)
    assert not any(trace.protections)


@pytest.mark.parametrize("missing", [["battery_kw"], ["battery_kw", "load_kw"]], ids=str)
def test_a_slow_battery_whose_power_is_not_read_does_not_swing(tmp_path, missing):
    loop = loop_for(
        house_site(tmp_path), LoadStep(kw=2, after_minutes=1.5), seconds=2, device={"lag_seconds": 20}
    )
    trace = run(altered(loop, lambda _: dict.fromkeys(missing)), 3)
    assert trace.grid_kw.min() > -0.01
    assert trace.grid_kw[-30:] == pytest.approx(0, abs=0.01)


def test_a_battery_that_is_read_on_its_dc_side_still_brings_the_meter_to_zero(tmp_path):
    loop = loop_for(house_site(tmp_path, load_kw=4), seconds=3)
    trace = run(altered(loop, lambda reading: {"battery_kw": reading.battery_kw / 0.92}), 4)
    assert trace.grid_kw[-10:] == pytest.approx(0, abs=0.03)


def test_an_unmetered_car_is_not_taken_for_a_flipped_meter(tmp_path):
    """It turns 5.5 kW of export into as much import."""
    site = house_site(tmp_path, load_kw=0.5, pv_kw=6, max_import_kw=4.6, cells={"initial_soc": 1})
    trace = run(loop_for(site, UnmeteredLoad(kw=11, after_minutes=1), seconds=30), 3)
    assert trace.grid_kw.max() <= 4.61


def test_a_meter_whose_sign_turns_is_left_out(tmp_path):
    faults = LoadStep(kw=2, after_minutes=1), BiasedSensor(reading="grid_kw", scale=-1, after_minutes=1)
    trace = run(loop_for(house_site(tmp_path), *faults, seconds=30), 4)
    assert trace.grid_kw[-3:] == pytest.approx(0, abs=0.01)


def test_a_load_that_the_meter_denies_spends_no_reserve(tmp_path):
    site = house_site(tmp_path, load_kw=12, max_import_kw=11, cells={"reserve_soc": 0.5})
    assert run(loop_for(site, UnmeteredGeneration(kw=12), seconds=30), 3).battery_kw == pytest.approx(
        0, abs=0.01
    )


@pytest.mark.parametrize("device", [{"lag_seconds": 90}, {"ramp_kw_per_second": 1 / 60}], ids=str)
def test_a_slow_inverter_is_asked_until_it_holds_the_limit(tmp_path, device):
    trace = run(loop_for(house_site(tmp_path, load_kw=14, max_import_kw=11), seconds=10, device=device), 5)
    assert trace.grid_kw[19:] == pytest.approx(11, abs=0.01)


def test_a_link_helps_again_as_soon_as_the_neighbour_can_spare_the_power(tmp_path):
    microgrids = [
        {"name": "a", "load_kw": 13, "max_import_kw": 10},
        {"name": "b", "load_kw": 1, "max_import_kw": 6},
    ]
    link = {"from": "b", "to": "a", "resistance_ohm": 0.1, "voltage_kv": 1, "max_kw": 10}
    site = load_site(write_site(tmp_path, microgrid=microgrids, link=[link]))
    spike = LoadStep(microgrid="b", kw=5, after_minutes=1, minutes=1)
    trace = run(loop_for(site, spike, seconds=10), 4)
    assert (trace.grid_kw[[3, 9, -1]] <= 10).tolist() == [True, False, True]


def test_the_voltage_is_held_against_a_neighbour_that_falls_silent_and_stops_curtailing(tmp_path):
    (tmp_path / "buses.csv").write_text("bus,p_kw,q_kvar\ns,0,0\nend,0,0\n")
    (tmp_path / "branches.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\ns,end,0.5,0.05\n")
    feeder = {
        "buses": "buses.csv",
        "branches": "branches.csv",
        "substation": "s",
        "nominal_kv": 0.4,
        "v_max_pu": 1.04,
    }
    houses = [{"name": name, "bus": "end", "load_kw": 0.5, "pv_kw": 12} for name in "ab"]
    site = load_site(write_site(tmp_path, microgrid=houses, feeder=feeder))
    loop = loop_for(site, seconds=10)
    run(loop, 1)
    loop.control.forecaster.forecast = partial(expecting_little_of_b, loop.control.forecaster.forecast)
    gone = dict.fromkeys(["load_kw", "renewable_kw", "battery_kw", "grid_kw", "voltage_pu"])
    told = loop.plant.telemetry
    loop.plant.telemetry = lambda voltages: told(voltages) | {"b": replace(told(voltages)["b"], **gone)}
    assert run(loop, 2).outcomes[-1].voltage_pu.max() < 1.0415


def expecting_little_of_b(forecaster, seen, slots):
    forecast = forecaster(seen, slots)
    forecast.renewable_kw[1] = 4
    return forecast


@pytest.mark.parametrize("history_days", [0, 3])
def test_an_overload_is_held_with_no_more_than_it_needs_for_as_long_as_energy_lasts(tmp_path, history_days):
    load_kw = np.r_[np.random.default_rng(0).uniform(1, 3, 96 * history_days), np.full(96, 14)]
    cells = {"initial_soc": 0.6, "reserve_soc": 0.2}
    trace = run(
        loop_for(
            house_site(tmp_path, {"load_kw": load_kw}, history_days, cells=cells, max_import_kw=11),
            seconds=60,
        ),
        130,
    )
    assert trace.battery_kw[:117] == pytest.approx(-3, abs=0.01)
    assert not any(trace.protections[:117])
    assert "3 kW past max_import_kw" in trace.protections[-1][Protection.OVERLOAD]


def test_a_measured_overload_comes_before_costlier_ones_that_are_forecast(tmp_path):
    columns = {"load_kw": [15, 11, 13, 13], "price": [0.1, 0.5, 0.5, 0.5]}
    tables = {"tariff": {"import_price": "price"}, "control": {"horizon_hours": 4}}
    site = house_site(tmp_path, columns, 0, 60, 60, {"initial_soc": 0.4}, max_import_kw=11, **tables)
    assert run(loop_for(site, forecast="perfect"), 60).grid_kw == pytest.approx([11], abs=0.01)


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
@pytest.mark.parametrize("soc", [0, 1])
def test_a_battery_that_reports_no_power_when_full_or_empty_cycles_as_usual(tmp_path, soc, forecast):
    tariff = {"import_price": "price", "export_price": "price"}
    columns, cells = {"price": np.tile([0.5, 0.1] if soc else [0.1, 0.5], 16)}, {"initial_soc": soc}
    site = house_site(tmp_path, columns, 0, 120, 120, cells, tariff=tariff)
    trace = run(loop_for(site, forecast=forecast, habits={"reports_limits": True}), 8 * 60)
    assert trace.stored_kwh == pytest.approx([0, 10, 0, 10] if soc else [10, 0, 10, 0], abs=0.01)


def test_a_devices_own_floor_is_kept(tmp_path):
    loop = loop_for(house_site(tmp_path, load_kw=4), seconds=120)
    altered(loop, lambda _: {"min_soc": 0.35})
    assert run(loop, 60).stored_kwh[-1] == pytest.approx(3.5, abs=0.01)


@pytest.mark.parametrize("reported", [False, True])
def test_in_an_outage_it_is_released_at_once_and_resumes_when_the_grid_is_steady(tmp_path, reported):
    site = house_site(tmp_path, tariff=CHEAP_NOW)
    cuts = Outage(after_minutes=1, minutes=2, reported=reported), Outage(after_minutes=3.5, minutes=0.5)
    trace = run(loop_for(site, *cuts, seconds=10), 6)
    assert [lease is not None for lease in trace.leases] == [True] * 6 + [False] * 24 + [True] * 6
    assert all(Protection.OUTAGE in states for states in trace.protections[6:30])
    assert trace.battery_kw[-1] > 1


def test_a_dead_voltage_sensor_is_no_outage(tmp_path):
    loop = loop_for(house_site(tmp_path, load_kw=7), LoadStep(kw=-5, after_minutes=1), seconds=10)
    altered(loop, lambda _: {"voltage_pu": 0.0})
    trace = run(loop, 3)
    assert all(trace.leases)
    assert trace.grid_kw[-6:] == pytest.approx(0, abs=0.01)


def test_a_battery_with_no_soc_is_left_to_its_own_mode_until_it_has_one(tmp_path):
    site, gone = house_site(tmp_path, tariff=CHEAP_NOW), BiasedSensor(reading="soc", scale=100, minutes=2)
    trace = run(loop_for(site, gone, seconds=30, device={"own_mode": "self_consumption"}), 3)
    assert trace.battery_kw[:4] == pytest.approx(-1)
    assert (trace.leases[3], list(trace.protections[3])) == (None, [Protection.NO_SOC])
    assert trace.battery_kw[-1] > 1


def test_without_an_soc_the_export_limit_still_holds(tmp_path):
    site, gone = house_site(tmp_path, pv_kw=6, max_export_kw=2), BiasedSensor(reading="soc", scale=100)
    trace = run(loop_for(site, gone, seconds=30), 2)
    assert trace.grid_kw == pytest.approx(-2, abs=0.01)
    assert all(lease.battery_released for lease in trace.leases)


@pytest.mark.parametrize("tracks_band", [False, True])
@pytest.mark.parametrize(
    "device",
    [
        {"report_seconds": 1, "lag_seconds": 1, "ramp_kw_per_second": 1},
        {"report_seconds": 2, "report_delay_seconds": 2, "lag_seconds": 1, "ramp_kw_per_second": 2},
        {"report_seconds": 10, "report_delay_seconds": 5, "ramp_kw_per_second": 0.5},
        {"report_seconds": 1, "late_seconds": {"grid_kw": 5}, "lag_seconds": 1, "ramp_kw_per_second": 1},
        {"report_seconds": 1, "late_seconds": {"battery_kw": 5}, "ramp_kw_per_second": 3},
        {"report_seconds": 4, "late_seconds": {"grid_kw": 3}, "lag_seconds": 2},
        {"report_seconds": 10, "late_seconds": {"grid_kw": 5}, "lag_seconds": 3, "ramp_kw_per_second": 0.5},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_load_step_settles_without_overshoot_however_late_the_readings(tmp_path, device, tracks_band):
    loop = loop_for(
        house_site(tmp_path),
        LoadStep(kw=3, after_minutes=0.75),
        seconds=1,
        device=device | {"tracks_band": tracks_band},
    )
    trace = run(without_load(loop), 1.75)
    late = device.get("report_delay_seconds", 0) + device.get("late_seconds", {}).get("grid_kw", 0)
    soonest = (
        device["report_seconds"]
        + late
        + device.get("lag_seconds", 0)
        + 3 / device.get("ramp_kw_per_second", 99)
    )
    assert trace.grid_kw[45 + int(soonest) + 1 :] == pytest.approx(0, abs=0.1)
    assert trace.grid_kw.min() > -0.1
    assert reversals(trace.battery_kw) == 0


@DEVICES
def test_the_export_limit_holds_when_the_battery_takes_less_than_it_is_asked(tmp_path, device):
    """Its charge halves at 80%, and it does not say so."""
    site = house_site(tmp_path, pv_kw=9, max_export_kw=0, cells={"initial_soc": 0.79})
    trace = run(loop_for(site, seconds=2, habits={"charge_taper": [[0.8, 0.5]]}, device=device), 3)
    assert trace.battery_kw[[10, -1]] == pytest.approx([5, 2.5], abs=0.01)
    assert (trace.grid_kw < -0.05).sum() <= 3


def test_a_taper_just_under_the_surplus_does_not_leave_the_meter_past_its_export_limit(tmp_path):
    site = house_site(tmp_path, load_kw=0.4, pv_kw=3.01, max_export_kw=0, cells={"initial_soc": 0.85})
    trace = run(loop_for(site, seconds=2, habits={"charge_taper": [[0.8, 0.5]]}), 2)
    assert trace.battery_kw[-1] == pytest.approx(2.5, abs=0.01)
    assert (trace.grid_kw < -0.05).sum() <= 3


def test_a_battery_that_fell_short_once_is_tried_again_within_five_minutes(tmp_path):
    site = house_site(tmp_path, load_kw=14, max_import_kw=11, slot_minutes=60)
    trace = run(loop_for(site, DeratedBattery(share=0, reported=False, minutes=2), seconds=20), 7)
    assert {Protection.FALLS_SHORT, Protection.OVERLOAD} == trace.protections[5].keys()
    assert trace.grid_kw[-1] == pytest.approx(11, abs=0.01)


def test_a_battery_in_its_own_mode_does_not_drain_while_the_sun_is_held_back(tmp_path):
    site, gone = (
        house_site(tmp_path, load_kw=0.4, pv_kw=4, max_export_kw=0),
        BiasedSensor(reading="soc", scale=100),
    )
    site_loop = loop_for(
        site, gone, LoadStep(kw=2, after_minutes=1), seconds=10, device={"own_mode": "self_consumption"}
    )
    site_loop.plant.stored_kwh = np.array([10.0])
    trace = run(site_loop, 3)
    assert (trace.battery_kw[-1], trace.grid_kw[-1]) == pytest.approx((0, 0), abs=0.01)


def test_noise_does_not_free_the_sun_over_a_battery_that_takes_nothing(tmp_path):
    site, noise = house_site(tmp_path, pv_kw=6, max_export_kw=0), np.random.default_rng(0)
    loop = loop_for(site, DeratedBattery(share=0.1, reported=False), seconds=5)
    altered(loop, lambda reading: {"battery_kw": reading.battery_kw + noise.normal(0, 0.08)})
    assert run(loop, 8).grid_kw[6:].min() > -0.4
