"""What the loop saves where the forecast's mean misleads. The battery has 10 kWh and 5 kW."""

import numpy as np
import pytest

from controller.studies.optimum import optimum
from controller.studies.runs import controlled
from controller.studies.span import Span
from gridmodel import load_site
from simulator.scenario import LoadStep
from tests.loops import FLAT, house_site, loop_for, reversals, run, sun
from tests.sites import START, battery, write_site

LOSSY = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
DEMAND = {"import_price": 0.13, "export_price": 0.04, "demand_charge_per_kw": 20}
NIGHT_RATE = FLAT | {"period": [{"start": "00:00", "end": "03:00", "import_price": 0.1}]}
DEVICES = pytest.mark.parametrize("device", [None, {"tracks_band": True}], ids=["plain", "tracking"])


def noisy(mean_kw, count, seed=0):
    return mean_kw * np.random.default_rng(seed).uniform(0.6, 1.4, count)


@DEVICES
@pytest.mark.parametrize("first_minute", [0, 5])
def test_a_hob_that_cycles_within_the_slot_is_neither_bought_nor_sold(tmp_path, first_minute, device):
    load_kw = 3.0 * ((np.arange(120) - first_minute) % 15 < 5)
    site = house_site(tmp_path, {"load_kw": load_kw}, step_minutes=1, cells={"initial_soc": 0.9})
    trace = run(loop_for(site, device=device), 60)
    assert (trace.bought_kwh, trace.sold_kwh) == pytest.approx((0, 0), abs=1e-3)
    assert trace.stored_kwh[-1] == pytest.approx(8, abs=1e-3)


@DEVICES
def test_with_no_export_a_load_step_frees_the_sun_that_was_held_back(tmp_path, device):
    site = house_site(tmp_path, load_kw=0.5, pv_kw=6, max_export_kw=0, cells={"initial_soc": 1})
    trace = run(loop_for(site, LoadStep(kw=3, after_minutes=2), seconds=5, device=device), 4)
    assert trace.grid_kw[1:24] == pytest.approx(0, abs=0.03)
    assert trace.grid_kw[26:] == pytest.approx(0, abs=0.03)
    assert trace.stored_kwh[-1] == pytest.approx(10, abs=0.01)


def test_with_no_export_a_battery_with_room_still_gets_all_of_the_sun(tmp_path):
    """It starts full and curtailed, and a load then takes some of its charge."""
    site = house_site(tmp_path, load_kw=0.5, pv_kw=3, max_export_kw=0, cells={"initial_soc": 1})
    trace = run(loop_for(site, LoadStep(kw=7, after_minutes=1, minutes=8), seconds=10), 14)
    assert trace.battery_kw[-12:] == pytest.approx(2.5, abs=0.05)
    assert trace.sold_kwh < 0.02


def test_a_surplus_is_stored_before_any_is_sold_though_the_afternoon_promises_more(tmp_path):
    pv_kw = sun(5, 48)
    pv_kw[-24:] *= 0.1
    columns = {"load_kw": np.full(240, 0.4), "pv_kw": pv_kw}
    site = house_site(tmp_path, columns, 4, 30, 30, LOSSY | {"initial_soc": 0.3})
    trace = run(loop_for(site), 13 * 60)
    assert trace.stored_kwh[trace.grid_kw < -0.01].min() == pytest.approx(10, abs=0.01)


def test_room_is_kept_for_a_noon_that_the_export_limit_would_curtail(tmp_path):
    columns = {"load_kw": np.full(240, 0.4), "pv_kw": sun(5, 48, 6)}
    site = house_site(tmp_path, columns, 4, 30, 30, LOSSY | {"initial_soc": 0.3}, max_export_kw=3.5)
    trace = run(loop_for(site), 18 * 60)
    # Filling at the first chance would leave 8 kWh to curtail.
    assert trace.whole.curtail_kw[0] @ trace.whole.hours < 2
    assert trace.stored_kwh.max() > 9


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
@pytest.mark.parametrize("cells", [{}, LOSSY])
def test_under_a_flat_tariff_a_charged_battery_serves_the_night(tmp_path, forecast, cells):
    site = house_site(tmp_path, {"load_kw": noisy(0.6, 240)}, 3, 30, 30, cells | {"initial_soc": 0.8})
    assert run(loop_for(site, forecast=forecast), 6 * 60).bought_kwh == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
def test_the_last_kwh_is_given_at_a_useful_power(tmp_path, forecast):
    site = house_site(tmp_path, {"load_kw": np.full(480, 0.5)}, 3, cells=LOSSY | {"initial_soc": 0.1})
    battery_kw = run(loop_for(site, forecast=forecast), 180).battery_kw
    assert battery_kw[:7] == pytest.approx(-0.5, abs=0.005)
    assert battery_kw[8:] == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
@pytest.mark.parametrize("reported", [False, True])
def test_a_battery_that_tapers_is_full_when_the_cheap_hours_end(tmp_path, forecast, reported):
    site = house_site(
        tmp_path, {"load_kw": noisy(1.5, 480)}, 3, cells={"initial_soc": 0.1}, tariff=NIGHT_RATE
    )
    habits = {"charge_taper": [[0.8, 0.5], [0.9, 0.25]], "reports_limits": reported}
    trace = run(loop_for(site, forecast=forecast, habits=habits, seconds=300), 180)
    assert trace.stored_kwh[-1] == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize("key", ["reserve_soc", "min_soc"])
def test_a_reading_that_jumps_across_the_floor_turns_the_battery_at_most_once(tmp_path, key):
    site = house_site(tmp_path, slot_minutes=30, cells={"initial_soc": 0.25, key: 0.2}, load_kw=0.6)
    trace = run(loop_for(site, habits={"soc_jump": [0.21, 0.19]}, seconds=300), 12 * 60)
    assert trace.battery_kw[0] < -0.5
    assert reversals(trace.battery_kw) <= 1


def business(tmp_path, load_kw, history_days, step_minutes, **changes):
    cells = LOSSY | {"capacity_kwh": 200, "max_charge_kw": 100, "max_discharge_kw": 100, "initial_soc": 0.5}
    tables = {"tariff": DEMAND} | changes
    return house_site(tmp_path, {"load_kw": load_kw}, history_days, step_minutes, cells=cells, **tables)


@DEVICES
def test_the_slots_mean_is_held_when_the_load_rises_after_its_first_reading(tmp_path, device):
    """Each slot opens at 100 kW and goes on at 160, a mean of 140. The battery wants to fill."""
    site = business(tmp_path, np.tile([100, 160, 160], 96 * 3), 2, 5)
    means_kw = run(loop_for(site, device=device), 4 * 60).grid_kw.reshape(-1, 3).mean(axis=1)
    assert means_kw.max() <= 140
    assert means_kw[1:].max() <= means_kw[0] + 4


def test_under_a_demand_charge_and_a_flat_price_it_is_ready_for_a_peak_that_no_forecast_shows(tmp_path):
    day_kw = np.where((np.arange(24) >= 9) & (np.arange(24) < 12), 170, 90)
    load_kw = np.tile(day_kw, 10) + np.random.default_rng(0).normal(0, 3, 240)
    load_kw[8 * 24 + 21] = 210
    trace = run(loop_for(business(tmp_path, load_kw, 8, 60, slot_minutes=60)), 24 * 60)
    assert trace.stored_kwh[20] > 140
    assert trace.grid_kw.max() < 125


@pytest.mark.parametrize("history_days", [0, 10])
def test_a_forecast_that_is_far_too_high_does_not_make_charging_set_the_peak(tmp_path, history_days):
    """The load was 250 kW by day, or is not known. Now it is 100 at most, and charging could add 100."""
    hour = np.arange(24)
    past_kw = np.tile(np.where((hour >= 9) & (hour < 18), 250, 60), history_days)
    load_kw = np.r_[past_kw, np.tile(np.where((hour >= 9) & (hour < 18), 100, 60), 2)]
    trace = run(loop_for(business(tmp_path, load_kw, history_days, 60, slot_minutes=60)), 24 * 60)
    assert trace.grid_kw.max() < 102  # Ten days of 250 kW make a last kWh of topping up look free.


def test_a_negative_price_tomorrow_does_not_sell_what_the_night_may_need(tmp_path):
    tariff = FLAT | {"period": [{"start": "13:00", "end": "15:00", "import_price": -0.02}]}
    site = house_site(
        tmp_path, {"load_kw": noisy(0.4, 144)}, 4, 60, 60, LOSSY | {"initial_soc": 1}, tariff=tariff
    )
    trace = run(loop_for(site), 13 * 60)
    assert trace.grid_kw[:8] == pytest.approx(0, abs=0.01)
    assert trace.stored_kwh[-1] < 1


def test_with_no_export_weak_sun_leaves_the_rest_of_the_load_to_the_battery(tmp_path):
    site = house_site(tmp_path, load_kw=0.3, pv_kw=0.2, max_export_kw=0, cells={"initial_soc": 1})
    assert run(loop_for(site, seconds=10), 2).grid_kw == pytest.approx(0, abs=0.01)


def test_a_day_under_what_the_month_will_force_is_not_shaved(tmp_path):
    """Every third day forces 200 kW, so shaving today's 150 would only wear the battery."""
    hour = np.arange(24)
    days = [np.where((hour >= 9) & (hour < 13), 250 if day % 3 == 1 else 150, 80) for day in range(17)]
    trace = run(loop_for(business(tmp_path, np.concatenate(days), 15, 60, slot_minutes=60)), 18 * 60)
    assert trace.battery_kw.min() == pytest.approx(0, abs=0.01)


def test_with_perfect_forecasts_the_loop_costs_what_the_optimum_does(tmp_path):
    rng = np.random.default_rng(1)
    columns = {"load_kw": noisy(1.5, 24), "pv_kw": sun(1, 24, 7), "price": rng.uniform(0.1, 0.5, 24)}
    tariff = {"import_price": "price", "export_price": 0.08, "demand_charge_per_kw": 0.5}
    site = house_site(tmp_path, columns, 0, 60, 60, LOSSY, tariff=tariff, max_export_kw=2, max_import_kw=4)
    span = Span(site, START, 24)
    assert controlled(span, "perfect").cost == pytest.approx(optimum(span).run.cost, abs=2e-3)


def test_under_a_negative_price_a_surplus_that_nobody_foresaw_is_not_sold(tmp_path):
    tariff = {"import_price": 0.2, "export_price": -0.1}
    site = house_site(tmp_path, load_kw=4, pv_kw=4, cells={"initial_soc": 1}, tariff=tariff)
    trace = run(loop_for(site, LoadStep(kw=-3, after_minutes=2), seconds=30), 6)
    assert (trace.sold_kwh, trace.bought_kwh) == pytest.approx((0, 0), abs=1e-3)


@DEVICES
def test_batteries_behind_one_meter_hold_it_together_and_never_against_each_other(tmp_path, device):
    """`sunny` has 2 kW to spare and `shaded` lacks 1, until 4 kW more come on there."""
    microgrids = [
        {"name": "sunny", "load_kw": 1, "pv_kw": 3, "battery": battery(**LOSSY)},
        {"name": "shaded", "load_kw": 1, "battery": battery(**LOSSY)},
    ]
    tariff, control = FLAT | {"metered_at": "substation"}, {"slot_minutes": 15, "horizon_hours": 2}
    site = load_site(write_site(tmp_path, microgrid=microgrids, tariff=tariff, control=control))
    step = LoadStep(microgrid="shaded", kw=4, after_minutes=5)
    flows = run(loop_for(site, step, seconds=60, device=device), 12).whole.flows
    assert flows.substation_kw == pytest.approx(0, abs=1e-3)
    assert flows.battery_kw.sum(axis=0)[[0, -1]] == pytest.approx([1, -3], abs=1e-3)
    assert flows.battery_kw.prod(axis=0).min() >= 0


def test_a_cheap_night_is_bought_for_a_sun_that_may_fail(tmp_path):
    """On the mean the sun covers all, so a plan on the mean buys nothing. But it fails every other day."""
    clouds = np.random.default_rng(3).permutation([0.0, 2.0] * 7).repeat(24)
    columns = {
        "load_kw": np.tile(sun(1, 24, 1.2), 15),
        "pv_kw": sun(15, 24, 1.3) * np.r_[clouds, np.zeros(24)],
    }
    site = house_site(tmp_path, columns, 14, 60, 60, {"initial_soc": 0}, tariff=NIGHT_RATE)
    loop = loop_for(site)
    trace = run(loop, 3 * 60)
    assert (loop.chosen.forecast.load_kw - loop.chosen.forecast.renewable_kw).max() < 0.01
    assert 2 < trace.stored_kwh[-1] < 9.5
