"""Plans with cars, worked by hand."""

import numpy as np
import pytest
from scipy.optimize import milp

import controller
from tests.cars import PRICES, at, car, car_site, stay

NIGHT = {"energy_kwh": 10, "ready_by": "05:00"}
ON_OFF = pytest.mark.parametrize("method", ["sequential"])


@pytest.fixture(params=["sequential", "admm"])
def method(request):
    return request.param


def planned(site, method, **options):
    plan = controller.plan(site, method=method, **options).to_dict()
    return plan, plan["microgrids"]["house"]["assets"]


@pytest.mark.parametrize(
    ("keys", "kw"),
    [
        (NIGHT, [0, 7, 0, 3, 0, 0]),
        (NIGHT | {"max_kw": 4}, [0, 4, 2, 4, 0, 0]),
        (NIGHT | {"efficiency": 0.8}, [0, 7, 0, 5.5, 0, 0]),
        (NIGHT | {"ready_by": "03:00"}, [0, 7, 3, 0, 0, 0]),
        (NIGHT | {"ready_by": "03:15"}, [0, 7, 1.25, 1.75, 0, 0]),
        ({"energy_kwh": 10}, [7, 3, 0, 0, 0, 0]),
        ({}, [0] * 6),
        ({"sessions": [stay(1.5, 4, 12)]}, [0, 3.5, 1.5, 7, 0, 0]),
        (NIGHT | {"sessions": [stay(2, 3, 1)]}, [0, 0, 1, 0, 0, 0]),
        ({"sessions": [stay(0, 1.25, 3), stay(1.5, 3, 4)]}, [1.25, 1.75 + 3.5, 0.5, 0, 0, 0]),
        ({"sessions": [stay(-9, -1, 5), stay(-1, 2, 5), stay(7, 9, 5)]}, [0, 5, 0, 0, 0, 0]),
        # Past the horizon: the hours under the mean price, and then only what cannot wait.
        ({"energy_kwh": 40, "ready_by": "20:00"}, [0, 7, 0, 7, 0, 7]),
        ({"energy_kwh": 30, "ready_by": "07:00"}, [0, 7, 2, 7, 0, 7]),
    ],
)
def test_one_car_takes_the_cheapest_hours_that_it_has(tmp_path, method, keys, kw):
    plan, assets = planned(car_site(tmp_path, car(**keys)), method)
    assert assets["car"]["kw"] == pytest.approx(kw, abs=0.02)
    assert plan["objective"] == pytest.approx((1 + np.array(kw)) @ PRICES, abs=0.01)
    assert not plan["relaxed"]


@pytest.mark.parametrize(
    ("keys", "house", "kw"),
    [
        (NIGHT, {}, [0, 6, 0, 4, 0, 0]),
        (NIGHT | {"energy_kwh": 1}, {}, [0, 4, 0, 0, 0, 0]),  # the fast loop ends it after 15 minutes
        (NIGHT, {"max_import_kw": 4.9}, [0] * 6),
    ],
)
@ON_OFF
def test_it_is_off_or_at_its_least_power(tmp_path, method, keys, house, kw):
    plan, assets = planned(car_site(tmp_path, car(min_kw=4, **keys), **house), method)
    assert assets["car"]["kw"] == pytest.approx(kw, abs=0.02)
    assert bool(plan["relaxed"]) == (not any(kw))


@ON_OFF
def test_two_that_cannot_run_together_take_turns(tmp_path, method):
    cars = [car(name, min_kw=4, energy_kwh=7, ready_by="02:00") for name in "ab"]
    _, assets = planned(car_site(tmp_path, *cars, max_import_kw=6), method)
    assert np.array(sorted(assets[name]["kw"][:2] for name in "ab")) == pytest.approx(
        5 - 5 * np.eye(2), abs=0.02
    )


def test_negative_prices_do_not_overfill_it(tmp_path, method):
    site = car_site(tmp_path, car(**NIGHT), prices=[-0.1, -0.3, -0.2, -0.1, -0.1, -0.1])
    assert planned(site, method)[1]["car"]["kw"] == pytest.approx([0, 7, 3, 0, 0, 0], abs=0.02)


def test_a_need_that_cannot_be_met_is_met_as_far_as_possible_and_named(tmp_path, method):
    plan, assets = planned(car_site(tmp_path, car(energy_kwh=10, ready_by="02:00", efficiency=0.5)), method)
    assert assets["car"]["delivered_kwh"] == pytest.approx([7, 14, 14, 14, 14, 14], abs=0.02)
    (relaxed,) = plan["relaxed"]
    assert (relaxed["limit"], relaxed["where"], relaxed["unit"]) == ("energy_kwh", "house/car", "kWh")
    assert relaxed["amount"] == pytest.approx(3, abs=0.02)


def test_cars_share_a_fuse_by_their_deadlines(tmp_path, method):
    cars = car("early", energy_kwh=7, ready_by="02:00"), car("late", energy_kwh=7, ready_by="05:00")
    plan, assets = planned(car_site(tmp_path, *cars, max_import_kw=6), method)
    assert assets["early"]["kw"] == pytest.approx([2, 5, 0, 0, 0, 0], abs=0.02)
    assert assets["late"]["kw"] == pytest.approx([0, 0, 2, 5, 0, 0], abs=0.02)
    assert not plan["relaxed"]


def test_with_too_little_for_all_each_gets_the_same_fraction_of_its_need(tmp_path, method):
    cars = car("small", energy_kwh=6, ready_by="02:00"), car("large", energy_kwh=14, ready_by="02:00")
    plan, assets = planned(car_site(tmp_path, *cars, max_import_kw=6), method)
    assert [sum(assets[name]["kw"]) for name in ("small", "large")] == pytest.approx([3, 7], abs=0.03)
    assert {each["where"] for each in plan["relaxed"]} == {"house/small", "house/large"}


def test_cars_that_outstay_the_horizon_do_not_both_count_on_the_whole_fuse(tmp_path, method):
    cars = [car(name, energy_kwh=16, ready_by="08:00") for name in "ab"]
    plan, _ = planned(car_site(tmp_path, *cars, max_import_kw=6), method)
    assert plan["microgrids"]["house"]["grid_kw"] == pytest.approx([3, 6, 6, 6, 1, 6], abs=0.02)


def test_a_demand_charge_spreads_the_energy(tmp_path, method):
    tariff = {"import_price": "price", "demand_charge_per_kw": 10}
    _, assets = planned(car_site(tmp_path, car(**NIGHT), tables={"tariff": tariff}), method)
    assert assets["car"]["kw"] == pytest.approx([2, 2, 2, 2, 2, 0], abs=0.02)


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 4), ("2026-10-25", 6)])
def test_ready_by_is_on_the_local_clock_when_that_changes(tmp_path, method, day, hours):
    tables = {"timezone": "Europe/Berlin", "tariff": {"import_price": 0.3}}
    site = car_site(tmp_path, car(energy_kwh=99, ready_by="05:00"), prices=[0] * 8, tables=tables)
    _, assets = planned(site, method, start=f"{day}T00:00")
    assert assets["car"]["kw"] == pytest.approx([7] * hours + [0] * (8 - hours), abs=0.02)


def test_a_plan_shows_who_is_there(tmp_path, method):
    _, assets = planned(car_site(tmp_path, car(sessions=[stay(1, 2, 3), stay(3, 5, 4)])), method, start=at(0))
    assert assets["car"]["plugged_in"] == [0, 1, 0, 1, 1, 0]
    assert assets["car"]["delivered_kwh"] == pytest.approx([0, 3, 3, 4, 4, 4], abs=0.02)


def test_many_cars_need_no_second_qp(tmp_path):
    random = np.random.default_rng(0)
    stays = [stay(random.uniform(0, 2), random.uniform(8, 12), random.uniform(4, 20)) for _ in range(52)]
    cars = [car(f"car{k}", sessions=[each]) for k, each in enumerate(stays)]
    tariff = {"import_price": 0.1, "demand_charge_per_kw": 15}
    tables = {"tariff": tariff, "control": {"slot_minutes": 15, "horizon_hours": 12}}
    assert planned(car_site(tmp_path, *cars, tables=tables), "sequential")[0]["iterations"] == 1


def exact_cost(cars, prices, fuse_kw):
    """Of whole-hour stays. The variables are each car's power in each hour, and then whether it is on."""
    there = np.array(
        [[s["arrival"] <= at(t) < s["departure"] for t in range(8)] for s in (c["sessions"][0] for c in cars)]
    )
    eye, column = np.eye(there.size), lambda key: np.repeat([each[key] for each in cars], 8)
    needs = [each["sessions"][0]["energy_kwh"] for each in cars]
    energy, meter = (
        np.kron(np.eye(len(cars)), np.ones(8)) * column("efficiency"),
        np.tile(np.eye(8), len(cars)),
    )
    return milp(
        np.append(np.tile(prices, len(cars)), 0 * there),
        integrality=np.repeat([0, 1], there.size),
        bounds=(0, np.append(99 * there, there)),
        constraints=[
            (np.hstack([eye, -eye * column("max_kw")]), -np.inf, 0),
            (np.hstack([eye, -eye * column("min_kw")]), 0, np.inf),
            (np.hstack([energy, 0 * energy]), needs, np.inf),
            (np.hstack([meter, 0 * meter]), -np.inf, fuse_kw),
        ],
    ).fun


@pytest.mark.parametrize("seed", range(6))
@ON_OFF
def test_random_garages_cost_what_an_exact_milp_finds(tmp_path, method, seed):
    random = np.random.default_rng(seed)
    prices, cars = random.uniform(0.05, 0.5, 8).round(3).tolist(), []
    for name in "abc":
        session = stay(int(random.integers(3)), int(random.integers(5, 9)), random.uniform(1, 12))
        keys = {"min_kw": float(random.choice([1.4, 4.1])), "efficiency": random.uniform(0.85, 1)}
        cars.append(car(name, sessions=[session], **keys))
    plan, _ = planned(car_site(tmp_path, *cars, prices=prices, load_kw=0, max_import_kw=10), method)
    assert plan["objective"] == pytest.approx(exact_cost(cars, prices, 10), rel=2e-3)
