"""Cars in closed loop, judged at the meter and by the energy that they get."""

from datetime import timedelta

import numpy as np
import pytest

from controller.control.monitoring.asset_memory import AssetMemory
from controller.control.monitoring.tracking_monitor import TrackingMonitor
from controller.planning.result import PlanningError
from controller.studies.closed_loop import ClosedLoop
from gridmodel import Setpoint, Telemetry
from simulator.plant import Plant
from tests.cars import at, car, car_site, stay
from tests.loops import loop_for, run
from tests.sites import START, battery

NIGHT = {"energy_kwh": 10, "ready_by": "05:00"}
RISING = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]


def looped(site, *faults, seconds=1800):
    return loop_for(site, *faults, forecast="perfect", seconds=seconds)


def told(loop, channel):
    return {name: own[channel] for name, own in loop.plant.telemetry()["house"].assets.items()}


def hob(kw, after_minutes):
    return {"kind": "load_step", "microgrid": "house", "kw": kw, "after_minutes": after_minutes}


class Failing:
    def plan(self, *_):
        raise PlanningError("no solution")


def test_the_default_need_is_met_in_the_cheap_hours_and_only_once(tmp_path):
    trace = run(looped(car_site(tmp_path, car(**NIGHT))), 360)
    assert trace.grid_kw == pytest.approx(1 + np.repeat([0, 7, 0, 3, 0, 0], 2), abs=0.01)


def test_a_session_is_planned_when_the_car_arrives_and_is_ready_within_a_slot(tmp_path):
    trace = run(looped(car_site(tmp_path, car(sessions=[stay(1.5, 3.5, 8)]))), 240)
    assert trace.grid_kw - 1 == pytest.approx([0, 0, 0, 7, 1, 1, 7, 0], abs=0.01)


def test_a_session_is_not_known_before_the_car_arrives(tmp_path):
    """With foresight, the first car would take the dear hour, and leave the cheap one to the second."""
    cars = car("a", sessions=[stay(0, 2, 5)]), car("b", sessions=[stay(1, 2, 5)])
    assert run(looped(car_site(tmp_path, *cars, max_import_kw=6)), 120).grid_kw == pytest.approx(
        [1, 1, 6, 6], abs=0.01
    )


def test_a_deadline_within_a_slot_does_not_count_on_more_than_the_fuse_gives(tmp_path):
    cars = [car(name, sessions=[stay(0, 1.5, 3)]) for name in "ab"]
    loop = looped(car_site(tmp_path, *cars, max_import_kw=7))
    assert run(loop, 120).grid_kw - 1 == pytest.approx([3, 3, 6, 0], abs=0.01)
    assert told(loop, "delivered_kwh") == pytest.approx({"a": 3, "b": 3}, abs=0.01)


def test_a_car_that_takes_another_s_place_between_two_readings_has_its_own_need(tmp_path):
    site = car_site(tmp_path, car(sessions=[stay(0, 0.75, 2), stay(0.8, 3, 6)]))
    assert run(looped(site), 180).bought_kwh == pytest.approx(3 + 2 + 6, abs=0.01)


def test_a_need_under_the_least_power_is_ended_in_time(tmp_path):
    site = car_site(tmp_path, car(min_kw=4, energy_kwh=2, ready_by="03:00"))
    trace = run(looped(site, seconds=900), 180)
    assert trace.grid_kw - 1 == pytest.approx([0] * 4 + [4, 4] + [0] * 6, abs=0.01)


def test_a_need_that_is_late_is_still_met_at_once(tmp_path):
    trace = run(looped(car_site(tmp_path, car(energy_kwh=21, ready_by="02:00"))), 240)
    assert trace.grid_kw - 1 == pytest.approx([7] * 6 + [0] * 2, abs=0.01)


@pytest.mark.parametrize(
    ("settings", "kw"),
    [
        ({"charge_now": 1}, [7, 7, 7, 7, 7]),
        ({"need_kwh": 16}, [0, 7, 7, 2, 2]),
        ({"need_kwh": 0}, [0, 0, 0, 0, 0]),
        ({"ready_by": at(2).timestamp()}, [6, 7, 7, 0, 0]),
    ],
)
def test_what_the_driver_sets_counts_from_the_next_reading(tmp_path, settings, kw):
    loop = looped(car_site(tmp_path, car(**NIGHT)))
    run(loop, 30)
    loop.observer.memory.write("house", "car", settings)
    assert run(loop, 150).grid_kw - 1 == pytest.approx(kw, abs=0.01)


def test_charge_now_does_not_make_another_car_late(tmp_path):
    cars = car("now", **NIGHT), car("due", energy_kwh=4, ready_by="01:00")
    loop = looped(car_site(tmp_path, *cars, max_import_kw=8))
    loop.observer.memory.write("house", "now", {"charge_now": 1})
    run(loop, 60)
    assert told(loop, "delivered_kwh") == pytest.approx({"now": 3, "due": 4}, abs=0.01)


@pytest.mark.parametrize(
    ("kw", "min_kw", "left"), [(4, 0, [7, 3]), (4, 4, [7, 0]), (9, 0, [5, 0]), (11, 4, [0, 0])]
)
def test_under_the_fuse_the_car_with_slack_yields_first(tmp_path, kw, min_kw, left):
    cars = [car(n, min_kw=min_kw, energy_kwh=14, ready_by=t) for n, t in (("a", "02:00"), ("b", "05:00"))]
    site = car_site(tmp_path, *cars, prices=RISING, max_import_kw=15)
    loop = looped(site, hob(kw, 10), seconds=600)
    assert run(loop, 20).grid_kw == pytest.approx([15, 1 + kw + sum(left)], abs=0.01)
    assert list(told(loop, "kw").values()) == pytest.approx(left, abs=0.01)


@pytest.mark.parametrize(("kw", "mean_kw"), [(3, 12), (8, 1 + 4 + 7 + 2)])
def test_cars_with_slack_hold_the_slot_s_mean_under_a_demand_charge_and_others_go_on(tmp_path, kw, mean_kw):
    cars = car("a", energy_kwh=14, ready_by="02:00"), car("b", energy_kwh=8, ready_by="02:00", max_kw=11)
    tariff = {"import_price": "price", "demand_charge_per_kw": 10}
    loop = looped(car_site(tmp_path, *cars, tables={"tariff": tariff}), hob(kw, 30), seconds=300)
    assert run(loop, 60).grid_kw.mean() == pytest.approx(mean_kw, abs=0.05)
    assert told(loop, "delivered_kwh")["a"] == pytest.approx(7, abs=0.01)


def test_with_too_little_for_all_the_cars_take_what_the_load_gives_up(tmp_path):
    cars = [car(name, energy_kwh=12, ready_by="04:00") for name in "ab"]
    loop = looped(car_site(tmp_path, *cars, load_kw=3, max_import_kw=6), hob(-2, 30))
    assert run(loop, 60).grid_kw == pytest.approx([6, 6], abs=0.01)
    assert sum(told(loop, "delivered_kwh").values()) == pytest.approx(1.5 + 2.5, abs=0.01)


def test_a_car_that_takes_less_than_is_offered_frees_the_rest(tmp_path):
    def site(folder, a_kw):
        cars = car("a", max_kw=a_kw, energy_kwh=7, ready_by="01:00"), car("b", energy_kwh=7, ready_by="02:00")
        return car_site(tmp_path / folder, *cars, prices=RISING, max_import_kw=8)

    loop = ClosedLoop(site("stated", 7), Plant(site("true", 2), START), "perfect", 30)
    assert run(loop, 5).grid_kw[[0, -1]] == pytest.approx([3, 7.75], abs=0.01)
    assert told(loop, "kw") == pytest.approx({"a": 2, "b": 4.75}, abs=0.01)


def test_what_a_car_leaves_of_its_offer_is_not_exported_past_the_limit(tmp_path):
    stated, true = (
        car_site(
            tmp_path / str(kw), car(max_kw=kw, energy_kwh=40, ready_by="05:00"), pv_kw=9, max_export_kw=0
        )
        for kw in (7, 2)
    )
    assert run(ClosedLoop(stated, Plant(true, START), "perfect", 15), 3).grid_kw[1:].min() > -0.01


def test_a_full_car_is_paused_and_tried_again_until_it_draws(tmp_path):
    stated = car_site(tmp_path / "stated", car(energy_kwh=20, ready_by="01:00", min_kw=1.4))
    true = car_site(tmp_path / "true", car(energy_kwh=20, max_kw=30, min_kw=30))  # it takes none of 7 kW
    loop = ClosedLoop(stated, Plant(true, START), "perfect", 60)
    offers = [lease.assets["car"]["kw"] for lease in run(loop, 4).leases]
    loop.plant = Plant(stated, loop.plant.time)
    trace = run(loop, 11)
    assert offers == pytest.approx([7, 7, 0, 0], abs=0.01)
    assert trace.grid_kw - 1 == pytest.approx([0] * 8 + [1.65, 7, 7], abs=0.01)


@pytest.mark.parametrize(("kw", "strays"), [(0.0, False), (7.0, True)])
def test_only_a_car_that_draws_more_than_its_cap_is_not_following(tmp_path, kw, strays):
    monitor, times = TrackingMonitor(car_site(tmp_path, car())), [at(k / 60) for k in range(30)]
    lease = Setpoint(
        id="1", issued_at=START, valid_until=at(1), battery_kw=0, grid_kw=4, assets={"car": {"kw": 3}}
    )
    readings = [Telemetry(time=time, assets={"car": {"kw": kw, "plugged_in": 1}}) for time in times]
    assert bool([text for each in readings for text in monitor.observe("house", each, lease)]) == strays


@pytest.mark.parametrize("min_kw", [0, 4])
@pytest.mark.parametrize("after", [0, 30])
def test_with_a_failing_planner_cars_are_ready_in_time_under_the_fuse(tmp_path, after, min_kw):
    cars = [car(n, min_kw=min_kw, sessions=[stay(1, *s)]) for n, s in (("a", (5, 10)), ("b", (4, 7)))]
    loop = looped(car_site(tmp_path, *cars, max_import_kw=6), seconds=900)
    run(loop, after)
    loop.control.planner = Failing()
    trace = run(loop, 300 - after)
    assert trace.whole.flows.grid_kw.max() <= 6.001
    assert told(loop, "delivered_kwh") == pytest.approx({"a": 10, "b": 7}, abs=0.01)


def test_a_car_that_the_last_plan_does_not_know_is_ready_in_time(tmp_path):
    loop = looped(car_site(tmp_path, car(sessions=[stay(1, 5, 10)])), seconds=900)
    run(loop, 30)
    loop.control.planner = Failing()
    run(loop, 270)
    assert told(loop, "delivered_kwh") == pytest.approx({"car": 10}, abs=0.01)


def test_with_no_plan_a_car_does_not_drain_the_battery(tmp_path):
    loop = looped(car_site(tmp_path, car(**NIGHT), battery=battery(), max_import_kw=6))
    loop.control.planner = Failing()
    trace = run(loop, 60)
    assert (*trace.grid_kw, trace.stored_kwh[-1]) == pytest.approx((6, 6, 5), abs=0.01)


def remembered(tmp_path, *readings):
    """What is known after each reading. They are 30 minutes apart, unless one says when it is."""
    memory = AssetMemory(car_site(tmp_path, car(**NIGHT)))
    for k, values in enumerate(readings):
        values = {"kw": 0, "plugged_in": 1} | values
        memory.write("house", "car", values.pop("set", {}))
        time = START + timedelta(hours=values.pop("hours", k / 2))
        yield memory.amended("house", Telemetry(time=time, assets={"car": values})).assets["car"]


@pytest.mark.parametrize(
    ("readings", "kwh"),
    [
        ([{}, {"kw": 4}, {"kw": 2}], 3),
        ([{"delivered_kwh": 9000}, {"delivered_kwh": 9003}], 3),
        ([{"delivered_kwh": 30}, {"delivered_kwh": 0}, {"delivered_kwh": 3}], 3),
        ([{"delivered_kwh": 30}, {"delivered_kwh": 0}, {"delivered_kwh": 33, "kw": 6}], 3),
        ([{"delivered_kwh": 0}, {"kw": 4}, {"delivered_kwh": 3, "kw": 2}], 3),
        ([{}, {"kw": 4}, {"plugged_in": 0}, {}, {"kw": 6}], 3),
    ],
)
def test_energy_is_counted_from_plugging_in_by_any_counter_or_none(tmp_path, readings, kwh):
    assert list(remembered(tmp_path, *readings))[-1]["delivered_kwh"] == kwh


def test_a_need_is_the_last_that_was_given_and_ends_with_the_stay(tmp_path):
    readings = [
        {"plugged_in": 0, "set": {"need_kwh": 5}},
        {},
        {"need_kwh": 20},
        {"need_kwh": 20, "set": {"need_kwh": 30, "charge_now": 1}},
        {"need_kwh": 25},
        {"plugged_in": 0},
        {"hours": 6},
    ]
    known = list(remembered(tmp_path, *readings))
    assert [each.get("need_kwh") for each in known] == [5, 5, 20, 30, 25, None, 10]
    assert [each["charge_now"] for each in known] == [0, 0, 0, 1, 1, 0, 0]
    assert (known[1]["ready_by"], known[-1]["ready_by"]) == (at(5).timestamp(), at(29).timestamp())


def test_after_a_silence_past_the_deadline_the_car_may_be_another(tmp_path):
    *_, known = remembered(tmp_path, {}, {"kw": 7}, {"hours": 20})
    assert (known["delivered_kwh"], known["ready_by"]) == (0, at(29).timestamp())
