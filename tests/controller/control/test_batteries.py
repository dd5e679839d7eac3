"""Batteries with rules and wiring of their own, judged at the plant's meter."""

from datetime import timedelta

import numpy as np
import pytest

import controller
from controller.planning.result import PlanningError
from gridmodel import InputError
from simulator.outcome import Outcome
from tests.cars import car, stay
from tests.loops import house_site, loop_for, run, sun
from tests.sites import START, battery

BIG, SMALL = battery(name="big"), battery(name="small", capacity_kwh=2, max_charge_kw=1, max_discharge_kw=1)


def each_kw(trace):
    return trace.whole.flows.battery_kw


class Failing:
    def plan(self, *_):
        raise PlanningError("no solution")


@pytest.mark.parametrize("method", ["sequential", "socp", "admm"])
def test_several_batteries_are_planned_each_by_its_own_cost_and_shown_as_their_sum(tmp_path, method):
    worn = BIG | {"wear_cost_per_kwh": 0.1, "final_soc": 0}
    site = house_site(
        tmp_path, slot_minutes=60, control={"horizon_hours": 2}, battery=[worn, SMALL | {"final_soc": 0}]
    )
    house = controller.plan(site, "2026-01-05T00:00", method).to_dict()["microgrids"]["house"]
    big, small = (np.array(house["assets"][name]["kw"]) for name in ("big", "small"))
    assert (big.sum(), small.sum()) == pytest.approx((-1, -1), abs=0.01)
    assert house["battery_kw"] == pytest.approx(big + small)
    assert house["energy_kwh"][-1] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
def test_several_batteries_hold_the_meter_together_and_never_feed_each_other(tmp_path, forecast):
    hob = {"kind": "load_step", "kw": 4.8, "after_minutes": 5, "minutes": 5}
    site = house_site(tmp_path, battery=[BIG, SMALL], max_import_kw=0.01)
    trace = run(loop_for(site, hob, forecast=forecast, seconds=60), 20)
    assert np.abs(trace.grid_kw).max() < 0.02
    assert each_kw(trace).max() < 1e-3
    assert (each_kw(trace).min(axis=1) >= [-5.001, -1.001]).all()


def test_when_one_of_two_is_empty_the_other_holds_the_fuse_with_no_plan(tmp_path):
    site = house_site(tmp_path, battery=[BIG | {"initial_soc": 0}, SMALL], load_kw=3, max_import_kw=2.5)
    loop = loop_for(site, seconds=60)
    loop.control.planner = Failing()
    assert each_kw(run(loop, 3))[:, -1] == pytest.approx([0, -0.5], abs=1e-3)


@pytest.mark.parametrize(("load_kw", "battery_kw"), [(2.2, 0), (2.7, -1), (4, -1.5)])
def test_a_battery_is_off_or_at_its_minimum_and_a_fuse_decides_which(tmp_path, load_kw, battery_kw):
    loop = loop_for(house_site(tmp_path, cells={"min_kw": 1}, load_kw=load_kw, max_import_kw=2.5), seconds=60)
    loop.control.planner = Failing()
    assert run(loop, 2).battery_kw == pytest.approx(battery_kw, abs=1e-3)


def test_a_hybrid_inverter_clips_what_its_battery_cannot_take(tmp_path):
    site = house_site(tmp_path, cells={"inverter_kw": 5, "initial_soc": 1}, pv_kw=8)
    whole = loop_for(site).plant.advance(loop_for(site).plant.time + site.time_grid.length)
    assert (whole.flows.grid_kw[0, 0], whole.curtail_kw[0, 0]) == pytest.approx((-4, 3))
    assert whole.idle_costs.total == pytest.approx(-4 * 0.05 / 4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"battery": [BIG, battery()]}, 'battery 2: the key "name" is missing'),
        ({"battery": [BIG, SMALL | {"min_soc": 2}]}, 'battery "small": min_soc: must be at most 1'),
        ({"battery": [BIG, BIG]}, 'two assets are named "big"'),
        (
            {"battery": [BIG | {"inverter_kw": 5}, SMALL | {"inverter_kw": 5}]},
            "two batteries have inverter_kw",
        ),
        ({"cells": {"inverter_kw": 5}, "wind_kw": 1}, "cannot be told apart from wind_kw"),
        ({"cells": {"min_kw": 6}}, "min_kw 6 is above max_charge_kw 5"),
        ({"cells": {"standby_kw": 30}}, "give kW, not W"),
        ({"cells": {"charge_curve": [[0.9, 1], [0.5, 5]]}}, "in order of rising SoC"),
        ({"cells": {"charge_curve": [[80, 5], [100, 1]]}}, "for 80% write 0.8"),
    ],
)
def test_bad_settings_get_one_message(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        house_site(tmp_path, **changes)


def run_unrejected(loop, steps):
    outcomes = []
    for _ in range(steps):
        outcomes.append(loop.step())
        assert (loop.in_force.rejected, loop.in_force.because) == (0, ())
    return Outcome.joined(outcomes)


CURVE = [[0.5, 5], [0.7, 1], [0.9, 0.5]]
RULES = {
    "grid_charge": {"grid_charge": False},
    "grid_export": {"grid_export": False},
    "inverter_kw": {"inverter_kw": 3},
    "charge_curve": {"charge_curve": CURVE},
    "standby_kw": {"standby_kw": 0.1, "min_soc": 0.2},
    "min_kw": {"min_kw": 1.2},
}
RULES["all"] = {key: value for rule in RULES.values() for key, value in rule.items()}


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_a_rule_holds_at_the_meter_with_no_rejected_step_and_the_battery_still_saves(
    tmp_path, rule, forecast
):
    """Cheap at dawn, sunny at noon, and so expensive in the evening that selling pays."""
    days, rng, cells = 5, np.random.default_rng(1), RULES[rule]
    hour = np.arange(24 * days) % 24
    columns = {
        "load_kw": rng.uniform(0.5, 4, len(hour)),
        "pv_kw": sun(days, 24, 7) * rng.uniform(0.6, 1, len(hour)),
    }
    columns["buy"] = np.select([hour < 8, hour < 17], [0.1, 0.3], 0.6)
    columns["sell"] = 0.8 * columns["buy"]
    site = house_site(
        tmp_path,
        columns,
        *(3, 60, 60, cells | {"initial_soc": 0.3}),
        tariff={"import_price": "buy", "export_price": "sell"},
        control={"horizon_hours": 16},
    )
    loop = loop_for(site, forecast=forecast, seconds=1800, start=START + timedelta(hours=6))
    whole = run_unrejected(loop, 32)
    grid_kw, kw = whole.flows.grid_kw[0], whole.flows.battery_kw[0]
    assert whole.costs.total < whole.idle_costs.total - 0.5
    if "grid_charge" in cells:
        assert np.minimum(kw, grid_kw).max() < 3e-3
    if "grid_export" in cells:
        assert np.minimum(-kw, -grid_kw).max() < 3e-3
    if "inverter_kw" in cells:
        load_kw = columns["load_kw"][78 + (whole.hours.cumsum() - whole.hours / 2).astype(int)]
        assert np.abs(grid_kw - load_kw).max() < 3.003
    if "min_kw" in cells:
        assert ((np.abs(kw) < 1e-6) | (np.abs(kw) > 1.2 - 1e-3)).all() or "charge_curve" in cells
    if "standby_kw" in cells:
        assert whole.stored_kwh.min() > 2 - 0.1 * (5 if rule == "all" else 1)
    if "charge_curve" in cells:
        assert (kw[1:] < np.interp(whole.stored_kwh[0, :-1] / 10, *np.transpose(CURVE)) + 1e-3).all()


@pytest.mark.parametrize("forecast", ["learned", "perfect"])
def test_beside_a_car_and_a_free_battery_the_ruled_one_keeps_its_rules(tmp_path, forecast):
    rng = np.random.default_rng(2)
    columns = {"load_kw": rng.uniform(0.5, 4, 120), "pv_kw": sun(5, 24, 9) * rng.uniform(0.6, 1, 120)}
    columns["buy"] = rng.uniform(0.1, 0.6, 120)
    columns["sell"] = 0.8 * columns["buy"]
    ruled = BIG | {"grid_charge": False, "grid_export": False, "inverter_kw": 4, "initial_soc": 0.2}
    site = house_site(
        *(tmp_path, columns, 3, 60, 60),
        battery=[ruled, SMALL],
        ev=[car(min_kw=1.4, sessions=[stay(9, 20, 20)])],
        tariff={"import_price": "buy", "export_price": "sell"},
        control={"horizon_hours": 12},
    )
    whole = run_unrejected(loop_for(site, forecast=forecast, start=START + timedelta(hours=8)), 13)
    grid_kw, kw = whole.flows.grid_kw[0], whole.flows.battery_kw[0]
    assert kw.min() < -0.5 < 0.5 < kw.max()
    assert np.minimum(np.abs(kw), np.sign(kw) * grid_kw).max() < 3e-3
