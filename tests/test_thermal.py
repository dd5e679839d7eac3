"""Thermal stores, from the site file to the meter and the temperature."""

import math
from datetime import timedelta

import numpy as np
import pytest

import controller
from gridmodel import InputError, load_site
from simulator.plant import Plant
from tests.loops import loop_for, run
from tests.sites import START, write_site
from tests.test_new_kind import Failing

# One kWh is one kelvin, and one is drawn each hour.
TANK = {"name": "tank", "max_kw": 3, "kwh_per_kelvin": 1, "loss_kw_per_kelvin": 0, "draw_kw": 1}
TANK |= {"min_c": 50, "max_c": 60, "initial_c": 50}
PRICES = [0.1, 0.5, 0.6, 0.2, 0.5]
both_methods = pytest.mark.parametrize("method", ["sequential", "admm"])


def tank_site(folder, columns=None, house=None, tables=None, **changes):
    house = {"name": "house", "load_kw": 1, "thermal": [TANK | changes]} | (house or {})
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}} | (tables or {})
    return load_site(write_site(folder, {"price": PRICES} | (columns or {}), microgrid=[house], **tables))


def planned(site, method):
    plan = controller.plan(site, method=method).to_dict()
    return plan, plan["microgrids"]["house"]["assets"]["tank"]


def temperatures(loop, minutes):
    """At the end of each step, and the meter in each."""
    end, celsius, grid_kw = loop.plant.time + timedelta(minutes=minutes), [], []
    while loop.plant.time < end:
        grid_kw.append(run(loop, 0.01).grid_kw[0])
        celsius.append(loop.plant.telemetry()["house"].assets["tank"]["temperature_c"])
    return np.array(celsius), np.array(grid_kw)


@both_methods
@pytest.mark.parametrize(
    ("changes", "kw", "celsius"),
    [
        ({}, [3, 0, 0, 2, 0], [52, 51, 50, 51, 50]),
        ({"cop": 2}, [2.5, 0, 0, 0, 0], [54, 53, 52, 51, 50]),
        ({"max_c": 51}, [2, 1, 0, 2, 0], [51, 51, 50, 51, 50]),
        ({"max_c": 52, "kwh_per_kelvin": 0.5}, [2, 1, 0, 2, 0], [52, 52, 50, 52, 50]),
        ({"initial_c": 54}, [1, 0, 0, 0, 0], [54, 53, 52, 51, 50]),
        ({"final_c": 51}, [3, 0, 0, 3, 0], [52, 51, 50, 52, 51]),
        ({"draw_kw": "shower"}, [3, 1, 0, 0, 0], [53, 54, 50, 50, 50]),
        ({"cop": "pump"}, [1, 0.4, 0, 0, 0], [50, 53, 52, 51, 50]),
    ],
)
def test_it_heats_when_heat_is_cheap(tmp_path, method, changes, kw, celsius):
    columns = {"shower": [0, 0, 4, 0, 0], "pump": [1, 10, 1, 1, 1]}
    plan, tank = planned(tank_site(tmp_path, columns, **changes), method)
    assert tank["kw"] == pytest.approx(kw, abs=0.02)
    assert tank["temperature_c"] == pytest.approx(celsius, abs=0.03)
    assert plan["objective"] == pytest.approx(np.dot(PRICES, np.add(kw, 1)), abs=0.01)
    assert plan["status"] == "optimal"


@both_methods
def test_at_a_flat_price_it_only_makes_up_the_loss_to_the_air(tmp_path, method):
    columns = {"price": [0.3] * 3, "air": [30, 40, 50]}
    site = tank_site(tmp_path, columns, loss_kw_per_kelvin=0.1, ambient_c="air", draw_kw=0)
    assert planned(site, method)[1]["kw"] == pytest.approx([2, 1, 0], abs=0.02)


def test_planner_and_plant_both_cool_along_the_exponential(tmp_path):
    site = tank_site(tmp_path, loss_kw_per_kelvin=0.5, draw_kw=0, min_c=0, max_c=42, initial_c=60)
    expected = [20 + 40 * math.exp(-0.5 * hours) for hours in range(1, 6)]
    assert planned(site, "sequential")[1]["temperature_c"] == pytest.approx(expected, abs=1e-3)
    plant = Plant(site, START)
    plant.advance(START + timedelta(minutes=7))
    plant.advance(START + timedelta(hours=5))
    assert plant.telemetry()["house"].assets["tank"]["temperature_c"] == pytest.approx(expected[-1])


@both_methods
@pytest.mark.parametrize(
    ("changes", "kw", "limit", "kelvin"),
    [
        ({"initial_c": 45}, [3, 3, 2, 2, 0], "min_c", 3),
        ({"initial_c": 63}, [0, 0, 0, 0, 0], "max_c", 2),
        ({"max_kw": 0.5}, [0.5] * 5, "min_c", 2.5),
    ],
)
def test_outside_its_band_it_returns_as_fast_as_it_can_and_is_named(
    tmp_path, method, changes, kw, limit, kelvin
):
    plan, tank = planned(tank_site(tmp_path, **changes), method)
    (relaxed,) = plan["relaxed"]
    assert tank["kw"] == pytest.approx(kw, abs=0.02)
    assert (relaxed["limit"], relaxed["where"]) == (limit, "house/tank")
    assert relaxed["amount"] == pytest.approx(kelvin, abs=0.02)


@both_methods
def test_the_fuse_comes_before_the_temperature(tmp_path, method):
    plan, tank = planned(tank_site(tmp_path, house={"max_import_kw": 1.5}), method)
    assert tank["kw"] == pytest.approx([0.5] * 5, abs=0.02)
    assert [relaxed["limit"] for relaxed in plan["relaxed"]] == ["min_c"]


def test_in_closed_loop_it_stores_heat_for_hours_beyond_the_horizon(tmp_path):
    """Three hours show a need of 3 kWh. Yet heat at 0.1 is worth keeping for the dear hours after them."""
    tables = {"control": {"slot_minutes": 60, "horizon_hours": 3}}
    site = tank_site(tmp_path, {"price": [0.1] + [0.5] * 9}, tables=tables, max_kw=6)
    celsius, grid_kw = temperatures(loop_for(site, forecast="perfect"), 4 * 60)
    assert grid_kw == pytest.approx([7, 1, 1, 1], abs=0.01)
    assert celsius == pytest.approx([55, 54, 53, 52], abs=0.01)


def test_with_no_plan_it_is_a_thermostat(tmp_path):
    loop = loop_for(tank_site(tmp_path), forecast="perfect")
    loop.control.planner = Failing()
    celsius, grid_kw = temperatures(loop, 240)
    assert celsius == pytest.approx([52, 54, 55, 55], abs=0.01)
    assert grid_kw == pytest.approx([4, 4, 3, 2], abs=0.01)


@pytest.mark.parametrize(("true_kw", "edge_c"), [(2.5, 50), (0, 51)])
def test_the_fast_loop_keeps_the_band_when_the_draw_is_not_as_forecast(tmp_path, true_kw, edge_c):
    """By the plan alone, the hour would end 0.5 K too cold, or 1 K too hot."""
    loop = loop_for(tank_site(tmp_path / "believed", max_c=51), forecast="perfect", seconds=60)
    loop.plant = Plant(tank_site(tmp_path / "true", max_c=70, draw_kw=true_kw), START)
    celsius, _ = temperatures(loop, 60)
    assert 49.9 < celsius.min() <= celsius.max() < 51.1
    assert celsius[-1] == pytest.approx(edge_c, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_c": 50}, "min_c 50 must be under max_c 50"),
        ({"final_c": 70}, "final_c 70 must be between min_c and max_c"),
        ({"cop": -3}, "cop -3 must be at least 0.1; cooling is not supported"),
        ({"kwh_per_kelvin": 0}, "kwh_per_kelvin: must be"),
        ({"initial_c": -300}, "initial_c -300 is not between"),
        ({"draw_kw": "taps"}, 'draw_kw: signal "taps" is not a column'),
    ],
)
def test_bad_settings_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=f'thermal "tank": {message}'):
        tank_site(tmp_path, **changes)
