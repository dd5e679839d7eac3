"""Small sites whose best plan can be worked out by hand."""

import numpy as np
import pytest

import controller
from gridmodel import load_site
from tests.sites import battery, write_site

BOTH = pytest.mark.parametrize("method", ["sequential", "socp"])


def near(values):
    return pytest.approx(np.array(values, dtype=float), abs=2e-3)


def house(folder, prices, method="sequential", tariff=None, cells=None, **microgrid):
    microgrid = {"name": "house", "load_kw": 1, "battery": battery(**cells or {})} | microgrid
    tariff = {"import_price": "price"} | (tariff or {})
    site = load_site(write_site(folder, {"price": prices}, microgrid=[microgrid], tariff=tariff))
    return controller.plan(site, method=method)


@BOTH
def test_a_battery_buys_cheap_what_the_expensive_hours_need(tmp_path, method):
    cells = {"initial_soc": 0, "charge_efficiency": 0.8, "discharge_efficiency": 0.5}
    plan = house(tmp_path, [0.1, 0.5, 0.6], method, cells=cells | {"final_soc": [0, 1]})
    assert plan.battery_kw[0] == near([5, -1, -1])  # 2 kWh delivered need 4 stored and 5 bought
    assert plan.objective == pytest.approx(0.6, abs=1e-4)


@BOTH
@pytest.mark.parametrize("efficiency", [1, 0.9])
@pytest.mark.parametrize(("export_price", "battery_kw"), [(0.1, -1), (0.3, 0)])
def test_under_a_flat_price_a_battery_serves_the_load_but_neither_sells_nor_buys(
    tmp_path, method, efficiency, export_price, battery_kw
):
    cells = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
    plan = house(tmp_path, [0.3] * 4, method, {"export_price": export_price}, cells)
    assert plan.battery_kw[0] == near([battery_kw] * 4)


def test_among_equal_prices_a_battery_acts_early(tmp_path):
    plan = house(
        tmp_path, [0.1, 0.1, 0.1, 0.5, 0.5], cells={"initial_soc": 0, "final_soc": [0, 1]}, load_kw=3
    )
    assert plan.battery_kw[0] == near([5, 1, 0, -3, -3])


@BOTH
def test_under_its_floor_a_battery_returns_at_once_even_at_the_highest_price(tmp_path, method):
    plan = house(tmp_path, [0.9, 0.9, 0.1], method, cells={"initial_soc": 0.14, "min_soc": 0.15})
    assert plan.status == "optimal" and plan.energy_kwh[0, :2] == near([1.5, 1.5])


@BOTH
def test_over_its_ceiling_a_battery_returns_even_at_a_negative_price(tmp_path, method):
    plan = house(tmp_path, [-0.2, -0.2, 0.1], method, cells={"initial_soc": 1.0, "max_soc": 0.9})
    assert plan.energy_kwh[0].max() == pytest.approx(9, abs=2e-3)


def test_a_slow_return_to_the_band_is_named(tmp_path):
    plan = house(tmp_path, [0.3] * 3, cells={"initial_soc": 0.0, "min_soc": 0.15, "max_charge_kw": 1})
    assert plan.energy_kwh[0] == near([1, 1.5, 1.5])
    assert [(r.limit, r.slot, round(r.amount, 3)) for r in plan.relaxed] == [("min_soc", 0, 0.5)]


@BOTH
def test_a_final_soc_out_of_reach_gives_way_and_is_named(tmp_path, method):
    plan = house(tmp_path, [0.3], method, cells={"initial_soc": 0.2, "max_charge_kw": 1, "final_soc": 0.6})
    assert plan.battery_kw[0] == near([1]) and plan.status == "limits_relaxed"
    (relaxed,) = plan.to_dict()["relaxed"]
    assert (relaxed["limit"], relaxed["where"], round(relaxed["amount"], 2)) == ("final_soc", "house", 3)


@BOTH
def test_solar_that_would_cost_money_to_export_is_curtailed(tmp_path, method):
    plan = house(tmp_path, [0.3], method, {"export_price": -0.1}, {"initial_soc": 1}, pv_kw=10)
    assert plan.curtail_kw[0] == near([9]) and plan.battery_kw[0] == near([0])


def test_solar_is_not_curtailed_for_nothing(tmp_path):
    plan = house(tmp_path, [0.3], tariff={"export_price": 0}, cells={"initial_soc": 1}, pv_kw=10)
    assert plan.grid_kw[0] == near([-9])


def test_a_full_battery_does_not_burn_power_within_a_slot(tmp_path):
    cells = {"initial_soc": 1, "charge_efficiency": 0.9, "discharge_efficiency": 0.9, "final_soc": 1}
    tariff = {"export_price": "price"}
    assert house(tmp_path, [-0.2], tariff=tariff, cells=cells).battery_kw[0] == near([0])
    assert house(tmp_path, [-0.2], "socp", tariff, cells).status == "inexact"
    plan = house(tmp_path, [-0.2, -0.2], tariff=tariff, cells=cells)
    assert plan.battery_kw[0] == near([-4.05, 5])  # across two slots it may: 5 kW in give 4.05 kW out
    assert plan.energy_kwh[0] == near([5.5, 10])


@BOTH
def test_wear_forbids_a_trade_that_earns_less(tmp_path, method):
    cells = {"initial_soc": 0, "final_soc": [0, 1]}
    worth_it = house(tmp_path, [0.1, 0.2], method, cells=cells | {"wear_cost_per_kwh": 0.09})
    assert worth_it.objective == pytest.approx(0.2 + 0.09, abs=1e-4)
    assert house(tmp_path, [0.1, 0.2], method, cells=cells | {"wear_cost_per_kwh": 0.11}).battery_kw[
        0
    ] == near([0, 0])


@BOTH
def test_the_reserve_is_kept_from_trading(tmp_path, method):
    plan = house(tmp_path, [0.9] * 4, method, cells={"reserve_soc": 0.3, "final_soc": [0, 1]})
    assert plan.energy_kwh[0, -1] == pytest.approx(3, abs=2e-3) and plan.status == "optimal"


@BOTH
def test_the_reserve_gives_way_to_the_import_limit(tmp_path, method):
    plan = house(tmp_path, [0.3], method, cells={"reserve_soc": 0.5}, load_kw=6, max_import_kw=4)
    assert plan.grid_kw[0] == near([4])
    assert [(r.limit, round(r.amount, 2)) for r in plan.relaxed] == [("reserve_soc", 2)]


@BOTH
def test_the_soc_floor_never_gives_way(tmp_path, method):
    plan = house(tmp_path, [0.3], method, cells={"min_soc": 0.4}, load_kw=6, max_import_kw=4)
    assert plan.energy_kwh[0] == near([4])
    assert [(r.limit, round(r.amount, 2)) for r in plan.relaxed] == [("max_import_kw", 1)]


@pytest.mark.parametrize("ohms", [0, 0.5])
@pytest.mark.parametrize("metered_at", ["substation", "microgrid"])
def test_under_a_flat_price_nothing_drains_into_a_neighbour_or_circles_a_ring(tmp_path, ohms, metered_at):
    microgrids = [
        {"name": n, "load_kw": 1, "battery": battery(initial_soc=s)}
        for n, s in zip("abc", (0.9, 0.1, 0.5), strict=True)
    ]
    ring = [
        {"from": a, "to": b, "resistance_ohm": ohms, "voltage_kv": 1, "max_kw": 20}
        for a, b in ("ab", "bc", "ca")
    ]
    tariff = {"import_price": 0.3, "metered_at": metered_at}
    plan = controller.plan(load_site(write_site(tmp_path, microgrid=microgrids, link=ring, tariff=tariff)))
    assert plan.battery_kw == near(np.zeros((3, 4))) and plan.sent_kw == near(np.zeros((3, 4)))


@BOTH
def test_a_link_carries_surplus_and_the_receiver_bears_the_loss(tmp_path, method):
    microgrids = [{"name": "sunny", "load_kw": 0, "pv_kw": 100}, {"name": "shady", "load_kw": 200}]
    link = {"from": "shady", "to": "sunny", "resistance_ohm": 1, "voltage_kv": 1, "max_kw": 150}
    plan = controller.plan(load_site(write_site(tmp_path, microgrid=microgrids, link=[link])), method=method)
    assert plan.sent_kw[0] == pytest.approx([-100] * 4, abs=0.01)
    assert plan.grid_kw[1] == pytest.approx([110] * 4, abs=0.01)  # 100 A through 1 ohm lose 10 kW


def test_a_site_with_nothing_to_control_has_a_plan(tmp_path):
    plan = controller.plan(load_site(write_site(tmp_path, microgrid=[{"name": "shop", "load_kw": 2}])))
    assert plan.objective == pytest.approx(4 * 2 * 0.3)
