"""Batteries with rules and wiring of their own, in plans that can be worked out by hand."""

import io

import pytest

import controller
from controller.cli.plan_view import show_plan, write_csv
from gridmodel import InputError, load_site
from tests.cars import car, stay
from tests.controller.planning.test_batteries import near
from tests.sites import battery, case_path, write_site

each_method = pytest.mark.parametrize("method", ["sequential", "admm"])
all_methods = pytest.mark.parametrize("method", ["sequential", "admm", "socp"])
EMPTY = {"initial_soc": 0, "final_soc": 0}
NO_LIMIT = {
    "adapter": "mapped",
    "reading": [
        {"field": field, "topic": field} for field in ("grid_kw", "battery_kw", "soc", "renewable_kw")
    ],
    "command": [{"field": "battery_kw", "topic": "set", "release": "auto"}],
}


def site_with(folder, cells, buy, sell=0.0, pv=None, load=None, **house):
    columns = {"buy": buy, "pv": pv or [0] * len(buy), "load": load or [1] * len(buy)}
    columns["sell"] = sell if isinstance(sell, list) else [sell] * len(buy)
    house = {"name": "house", "load_kw": "load", "pv_kw": "pv", "battery": battery(**cells)} | house
    tariff = {"import_price": "buy", "export_price": "sell"}
    return load_site(write_site(folder, columns, microgrid=[house], tariff=tariff))


def planned(folder, method, *arguments, **changes):
    return controller.plan(site_with(folder, *arguments, **changes), method=method)


@all_methods
def test_without_grid_charge_only_the_surplus_is_stored(tmp_path, method):
    cells = EMPTY | {"grid_charge": False}
    plan = planned(tmp_path, method, cells, [0.1, 0.1, 0.5], pv=[0, 3, 0], load=[1, 1, 5])
    assert plan.battery_kw[0] == near([0, 2, -2])


@each_method
def test_a_car_cannot_take_the_grid_so_that_the_battery_takes_the_sun(tmp_path, method):
    cells, ev = EMPTY | {"grid_charge": False}, [car(sessions=[stay(0, 2, 3)])]
    plan = planned(tmp_path, method, cells, [0.1, 0.2, 0.5], pv=[5, 0, 0], load=[1, 0, 5], ev=ev)
    assert plan.battery_kw[0] == near([4, 0, -4])
    assert plan.grid_kw[0] == near([0, 3, 1])


@each_method
def test_paid_to_import_it_curtails_and_does_not_charge(tmp_path, method):
    plan = planned(tmp_path, method, EMPTY | {"grid_charge": False}, [-1, 0.1], -1, pv=[3, 0])
    assert (plan.battery_kw[0, 0], plan.grid_kw[0, 0]) == near([0, 1])


@all_methods
def test_without_grid_export_it_serves_the_load_and_sells_nothing(tmp_path, method):
    cells = {"grid_export": False, "final_soc": 0}
    plan = planned(tmp_path, method, cells, [0.5, 0.5], 0.4, pv=[0, 3])
    assert plan.battery_kw[0] == near([-1, 0])


@each_method
def test_without_grid_export_it_may_still_feed_a_car(tmp_path, method):
    cells, ev = {"grid_export": False, "final_soc": 0}, [car(sessions=[stay(0, 1, 6)])]
    plan = planned(tmp_path, method, cells, [0.5, 0.5], 0.4, pv=[3, 3], ev=ev)
    assert plan.battery_kw[0] == near([-4, 0])


@each_method
@pytest.mark.parametrize("curtail", [True, False])
def test_a_shared_inverter_stores_the_clipped_sun_and_bounds_the_discharge(tmp_path, method, curtail):
    cells = EMPTY | {"inverter_kw": 5, "max_charge_kw": 2, "wear_cost_per_kwh": 0.01}
    prices = [0.3, 0.5, 0.2]
    plan = planned(tmp_path, method, cells, prices, prices, pv=[8, 4, 0], device={} if curtail else NO_LIMIT)
    assert plan.battery_kw[0] == near([2, -1, -1])
    assert plan.curtail_kw[0] == near([1, 0, 0])


@each_method
def test_a_device_that_cannot_curtail_loses_only_what_is_clipped(tmp_path, method):
    cells = EMPTY | {"inverter_kw": 5, "capacity_kwh": 2}
    plan = planned(tmp_path, method, cells, [0.3, 0.3], [-1, 0], pv=[8, 0], load=[1, 2], device=NO_LIMIT)
    assert (plan.battery_kw[0, 0], plan.curtail_kw[0, 0], plan.grid_kw[0, 0]) == near([2, 1, -4])


@pytest.mark.parametrize(
    ("curve", "charge_kw"),
    [
        ([[0.5, 5], [1, 0]], [5, 2.5]),  # 2.5 kW is what the curve gives at the 75% that it reaches
        ([[0.2, 5], [0.4, 1]], [3, 1]),  # level beyond its last point
        ([[0, 5], [0.1, 1], [0.2, 5]], [1, 1]),  # a dip cannot be jumped
    ],
)
@each_method
def test_a_charge_is_one_that_the_curve_allows_through_the_whole_slot(tmp_path, method, curve, charge_kw):
    cells = EMPTY | {"charge_curve": curve, "max_discharge_kw": 10}
    plan = planned(tmp_path, method, cells, [0.1, 0.11, 1], load=[0, 0, 10])
    assert plan.battery_kw[0, :2] == near(charge_kw)


@all_methods
def test_standby_is_drawn_from_the_cells_and_made_up_at_the_floor(tmp_path, method):
    cells = {"standby_kw": 0.1, "min_soc": 0.5, "final_soc": 0}
    plan = planned(tmp_path, method, cells, [0.3, 0.2, 0.1], load=[0, 0, 0])
    assert plan.battery_kw[0] == near([0.1] * 3)
    assert plan.energy_kwh[0] == near([5] * 3)
    assert plan.status == "optimal"


@each_method
@pytest.mark.parametrize(("soc", "energy_kwh"), [(0.5, [4.9, 4.8, 4.7]), (0.015, [0.05, 0, 0])])
def test_standby_that_cannot_be_made_up_sinks_the_battery_to_empty_at_most(tmp_path, method, soc, energy_kwh):
    cells = {"standby_kw": 0.1, "min_soc": soc, "initial_soc": soc, "grid_charge": False}
    plan = planned(tmp_path, method, cells, [0.3] * 3)
    assert plan.battery_kw[0] == near([0] * 3)
    assert plan.energy_kwh[0] == near(energy_kwh)
    assert [limit.limit for limit in plan.relaxed] == ["min_soc"]


@each_method
def test_two_batteries_keep_to_one_direction_each_where_export_pays_more(tmp_path, method):
    two = [battery(name=name, **EMPTY) for name in "ab"]
    plan = planned(tmp_path, method, {}, [0.1, 0.1], 0.3, load=[0, 0], battery=two)
    assert plan.battery_kw[0] == near([10, -10])


def test_socp_refuses_on_off_decisions(tmp_path):
    with pytest.raises(InputError, match="the socp method cannot state on/off decisions"):
        planned(tmp_path, "socp", {"min_kw": 1}, [0.3, 0.3])


def test_the_table_and_the_csv_show_named_assets(tmp_path, capsys):
    site = site_with(tmp_path, EMPTY, [0.1, 0.2], ev=[car("van", sessions=[stay(0, 1, 6.5)])])
    plan, out = controller.plan(site), io.StringIO()
    write_csv(plan, out)
    first = dict(zip(*(line.split(",") for line in out.getvalue().splitlines()[:2]), strict=True))
    assert [float(first[key]) for key in ("house.van.kw", "house_shed_kw")] == near([6.5, 0])
    show_plan(site, plan)
    assert {"van", "6.5"} <= set(capsys.readouterr().out.split())


def test_socp_refuses_three_phases():
    with pytest.raises(InputError, match="cannot state a feeder with phases = 3"):
        controller.plan(load_site(case_path("lv-street")), method="socp")
