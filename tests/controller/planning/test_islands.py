"""Gensets and islands in a plan, each worked by hand in hourly slots."""

from dataclasses import replace

import numpy as np
import pytest

import controller
import tests.toy_tank  # noqa: F401
from controller.planners import make_planner
from gridmodel import InputError, Telemetry, load_site
from gridmodel.mpc import AssetState, Forecast, Snapshot, State
from tests.islands import LINK, genset, island, island_path
from tests.sites import START, battery

each_method = pytest.mark.parametrize("method", ["sequential", "admm"])
EMPTY = battery(initial_soc=0)


def planned(site, method):
    plan = controller.plan(site, method=method).to_dict()
    house = plan["microgrids"]["house"]
    return plan, house, house["assets"]


def near(expected):
    return pytest.approx(expected, abs=0.03)


@each_method
def test_the_sun_is_stored_then_curtailed_and_fuel_covers_the_rest(tmp_path, method):
    columns = {"load_kw": [1, 4, 4], "pv_kw": [9, 0, 0]}
    plan, house, assets = planned(island(tmp_path, columns, battery=EMPTY, genset=[genset()]), method)
    assert house["grid_kw"] == near([0, 0, 0])
    assert house["curtail_kw"] == near([3, 0, 0])
    assert assets["diesel"]["kw"] == near([0, 0, -3])
    assert (plan["status"], plan["objective"]) == ("optimal", near(1.5))


@each_method
@pytest.mark.parametrize(("price", "cost", "status"), [(4, 13, "optimal"), (None, 15, "limits_relaxed")])
def test_what_the_genset_cannot_carry_is_shed_at_a_price(tmp_path, method, price, cost, status):
    stated = {"shed_cost_per_kwh": price} if price else {}
    plan, _, assets = planned(island(tmp_path, {"load_kw": [12, 0]}, genset=[genset()], **stated), method)
    assert assets["load"]["shed_kw"] == near([2, 0])
    assert (plan["status"], plan["objective"]) == (status, near(cost))


@each_method
def test_the_battery_serves_now_and_load_is_shed_later(tmp_path, method):
    _, _, assets = planned(island(tmp_path, {"load_kw": [4, 4]}, battery=battery()), method)
    assert assets["load"]["shed_kw"] == near([0, 3])


@each_method
@pytest.mark.parametrize(
    ("changes", "kw"), [({"reserve_kw": 3}, [-2, -2]), ({"battery": battery(reserve_soc=0.2)}, [-3, 0])]
)
def test_the_battery_keeps_its_reserve(tmp_path, method, changes, kw):
    site = island(tmp_path, {"load_kw": [4, 4]}, **{"battery": battery(), "genset": [genset()]} | changes)
    assert planned(site, method)[1]["battery_kw"] == near(kw)


@each_method
def test_a_flexible_need_yields_before_load_is_shed(tmp_path, method):
    """The tank needs 1 kW, and a kelvin short weighs far more than the load's stated price."""
    changes = {"genset": [genset(max_kw=4)], "tank": [{"name": "boiler"}], "shed_cost_per_kwh": 1}
    plan, _, assets = planned(island(tmp_path, {"load_kw": [4, 3.5]}, **changes), method)
    assert assets["load"]["shed_kw"] == near([0, 0])
    assert assets["boiler"]["kw"] == near([0, 0.5])
    assert [limit["limit"] for limit in plan["relaxed"]] == ["min_c"]


@each_method
def test_a_link_feeds_a_neighbour_that_is_short(tmp_path, method):
    barn = {"name": "barn", "load_kw": 4, "off_grid": True, "shed_cost_per_kwh": 2}
    site = island(tmp_path, {"load_kw": [1, 1]}, [barn], {"link": [LINK]}, genset=[genset()])
    plan, _, assets = planned(site, method)
    assert assets["diesel"]["kw"] == near([-4, -4])
    assert plan["microgrids"]["barn"]["assets"]["load"]["shed_kw"] == near([1, 1])


def test_a_site_off_the_grid_needs_no_tariff(tmp_path):
    path = island_path(tmp_path, {"load_kw": [2, 2]}, genset=[genset()])
    path.write_text(path.read_text().replace("[tariff]\nimport_price = 0\n", ""))
    assert "[tariff]" not in path.read_text()
    assert controller.plan(load_site(path)).objective == near(2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"genset": [genset(min_kw=11)]}, 'genset "diesel": min_kw 11 is above max_kw 10'),
        ({"genset": [genset(start_cost=-1)]}, 'genset "diesel": start_cost'),
        ({"max_import_kw": 5}, "no grid for max_import_kw to limit"),
        ({"shed_cost_per_kwh": 0}, "shed_cost_per_kwh"),
        ({"reserve_kw": 5, "battery": battery()}, "leaves nothing of the battery's max_discharge_kw"),
        ({"reserve_kw": 5, "genset": [genset(min_kw=6)]}, 'leaves "diesel" no room'),
        ({"reserve_kw": 1, "off_grid": False, "battery": battery()}, "kept only in an island"),
        ({"load": 3}, 'unknown key "load"; did you mean "load_kw"'),
    ],
)
def test_bad_settings_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        island(tmp_path, {"load_kw": [1]}, **changes)


@each_method
@pytest.mark.parametrize(
    ("keys", "kw", "cost"),
    [
        ({}, [0, -2, 0, -2, 0], 3.8),
        ({"min_kw": 3}, [0, -3, 0, -3, 0], 4.8),
        ({"cost_per_hour": 0.9}, [0, -2, 0, -2, 0], 5.6),
        ({"cost_per_hour": 1.1}, [0, 0, 0, 0, 0], 5.8),
        ({"min_kw": 2, "start_cost": 0.7}, [0, -2, -2, -2, 0], 4.9),
        ({"min_kw": 2, "min_run_minutes": 120}, [0, -2, -2, -2, 0], 4.2),
    ],
)
def test_on_the_grid_it_runs_against_the_price(tmp_path, method, keys, kw, cost):
    """2 kW of load costs 5.80 from the grid, and export earns nothing."""
    tables = {"tariff": {"import_price": "price", "export_price": 0}}
    changes = {"off_grid": False, "load_kw": 2, "genset": [genset(**keys)]}
    site = island(tmp_path, {"price": [0.3, 1.0, 0.3, 1.0, 0.3]}, (), tables, **changes)
    plan, _, assets = planned(site, method)
    assert assets["diesel"]["kw"] == near(kw)
    assert plan["objective"] == near(cost)


@each_method
@pytest.mark.parametrize(
    ("changes", "tariff", "kw"),
    [({"max_import_kw": 6}, {}, [0, -3, 0]), ({}, {"demand_charge_per_kw": 0.3}, [0, -6, 0])],
)
def test_on_the_grid_it_holds_a_fuse_or_a_peak(tmp_path, method, changes, tariff, kw):
    tables = {"tariff": {"import_price": 0.3} | tariff}
    changes = changes | {"off_grid": False, "genset": [genset(min_kw=3)]}
    site = island(tmp_path, {"load_kw": [2, 8, 2]}, (), tables, **changes)
    assert planned(site, method)[2]["diesel"]["kw"] == near(kw)


@each_method
def test_idle_fuel_makes_one_hard_run_cheaper_than_following_the_load(tmp_path, method):
    site = island(tmp_path, {"load_kw": [2, 2, 2]}, battery=EMPTY, genset=[genset(cost_per_hour=1)])
    plan, _, assets = planned(site, method)
    assert assets["diesel"]["kw"] == near([-6, 0, 0])
    assert plan["objective"] == near(4)


@each_method
def test_a_genset_that_forms_the_grid_runs_beside_the_sun(tmp_path, method):
    columns = {"load_kw": [5, 9], "pv_kw": [8, 0]}
    _, house, assets = planned(island(tmp_path, columns, genset=[genset(min_kw=2)], reserve_kw=2), method)
    assert assets["diesel"]["kw"] == near([-2, -8])
    assert house["curtail_kw"] == near([5, 0])
    assert assets["load"]["shed_kw"] == near([0, 1])


@each_method
def test_a_run_that_has_begun_is_completed_with_no_second_start(tmp_path, method):
    changes = {"off_grid": False, "genset": [genset(min_kw=2, start_cost=5, min_run_minutes=150)]}
    site = island(tmp_path, {"load_kw": [2, 2, 2]}, (), {"tariff": {"import_price": 0.1}}, **changes)
    state = State.initial(site)
    begun = AssetState(np.array([True]), {"running": np.ones(1), "run_minutes": np.array([60.0])})
    state = replace(state, assets={**state.assets, "genset": begun})
    plan = make_planner(site, method).plan(state, Forecast.recorded(site, site.time_grid.window(START, 3)))
    assert plan.outputs["genset"]["run_minutes"][0] == near([120, 180, 0])
    assert plan.objective == near(2.2)


def test_in_a_power_cut_the_plan_uses_the_backup_reserve_before_it_sheds(tmp_path):
    changes = {"battery": battery(reserve_soc=0.5), "off_grid": False, "shed_cost_per_kwh": 2}
    site = island(tmp_path, {"load_kw": [2] * 4}, **changes)
    seen = Snapshot(START, {"house": Telemetry(time=START, soc=0.6, on_grid=False)})
    forecast = Forecast.recorded(site, site.time_grid.window(START, 4))
    plan = make_planner(site).plan(State.measured(site, seen), forecast)
    assert plan.shed_kw[0] == near([0, 0, 0, 2])
    assert [limit.limit for limit in plan.relaxed] == ["load_kw"]


def test_a_battery_that_forms_the_grid_has_no_least_power(tmp_path):
    site = island(tmp_path, {"load_kw": [0.3] * 2}, battery=battery(min_kw=1), genset=[genset(min_kw=2)])
    plan, house, _ = planned(site, "sequential")
    assert (house["battery_kw"], plan["objective"]) == (near([-0.3, -0.3]), near(0))
