"""Chargers, cars and appliances that behave as real ones do, judged by the energy that they get."""

from copy import deepcopy
from datetime import timedelta

import numpy as np
import pytest

from controller.studies.closed_loop import ClosedLoop
from tests.cars import car, car_site
from tests.controller.control.test_cars import NIGHT, RISING, looped, remembered, told
from tests.loops import run
from tests.test_deferrable import washer_kw, washer_site

AMPERE_KW = 0.69  # on three phases


def drawing(loop, takes):
    """The car draws `takes(offer_kw, now)`."""
    cars = loop.plant._equipment.assets["ev"]
    offer = cars.power_kw
    cars.power_kw = lambda *given: np.array([takes(offer(*given).item(), loop.plant.time)])


def reporting(loop, kind, changed):
    """The device's readings pass through `changed(values, now)`."""
    device = loop.plant._equipment.assets[kind]
    report = device.report
    device.report = lambda *given: changed(report(*given), loop.plant.time)


def refreshed(channel, minutes):
    held = {}

    def changed(values, now):
        return values | {channel: held.setdefault(now.timestamp() // (60 * minutes), values[channel])}

    return changed


def charging(folder, kwh, ready_by, seconds=60, **keys):
    own = car(max_kw=11, energy_kwh=kwh, ready_by=ready_by, **keys)
    return looped(car_site(folder, own, prices=RISING), seconds=seconds)


def delivered_kwh(loop):
    return loop.plant._equipment.assets["ev"].values["delivered_kwh"].item()


def test_a_counter_that_is_refreshed_each_quarter_hour_still_ends_the_charge(tmp_path):
    loop = charging(tmp_path, 7, "02:00", seconds=120)
    reporting(loop, "ev", refreshed("delivered_kwh", 15))
    run(loop, 70)
    assert delivered_kwh(loop) == pytest.approx(7, abs=0.2)


def test_a_charger_that_rounds_down_to_whole_amperes_is_not_held_there(tmp_path):
    loop = charging(tmp_path, 5.4, "02:00", min_kw=4.1)
    drawing(loop, lambda kw, _: kw // AMPERE_KW * AMPERE_KW)
    assert run(loop, 3).grid_kw[-1] - 1 == pytest.approx(7 * AMPERE_KW)
    loop.observer.memory.write("house", "car", {"charge_now": 1})
    assert run(loop, 3).grid_kw[-1] - 1 == pytest.approx(15 * AMPERE_KW)


def test_a_limit_that_a_car_has_shown_is_tried_again(tmp_path):
    """A cold battery takes 4.2 kW at first, and the charger cannot follow a rise of 0.25 kW."""
    loop = charging(tmp_path, 30, "02:00")
    warm = loop.plant.time + timedelta(minutes=5)
    drawing(loop, lambda kw, now: min(kw, 11 if now > warm else 4.2) // AMPERE_KW * AMPERE_KW)
    assert run(loop, 25).grid_kw[-1] - 1 == pytest.approx(15 * AMPERE_KW)


def test_a_car_that_needs_minutes_to_wake_is_charged(tmp_path):
    loop = charging(tmp_path, 30, "02:00")
    idle_at = [loop.plant.time]

    def takes(kw, now):
        idle_at.extend([now] * (kw == 0))
        return kw * (now - idle_at[-1] > timedelta(minutes=3))

    drawing(loop, takes)
    assert run(loop, 30).grid_kw[-1] - 1 == pytest.approx(11, abs=0.01)


def test_a_car_that_cannot_start_on_a_small_offer_gets_a_whole_one(tmp_path):
    loop = charging(tmp_path, 30, "02:00")
    awake = loop.plant.time + timedelta(minutes=5)
    drawing(loop, lambda kw, now: kw * (kw > 4.1 and now > awake))
    assert run(loop, 25).grid_kw[-1] - 1 == pytest.approx(11, abs=0.01)


def test_a_charger_that_reports_its_power_each_five_minutes_comes_up_to_full_power(tmp_path):
    loop = charging(tmp_path, 30, "02:00")
    reporting(loop, "ev", refreshed("kw", 5))
    assert run(loop, 45).grid_kw[-15:] - 1 == pytest.approx([11] * 15, abs=0.01)


def test_a_charger_with_no_counter_is_not_credited_for_its_silence(tmp_path):
    """It starts by itself as it comes back."""
    loop = charging(tmp_path, 4, "02:00", seconds=120)
    drawing(loop, lambda kw, now: 11 if now.minute == 26 else kw * (not 2 <= now.minute < 26))
    reporting(loop, "ev", lambda v, now: {} if 2 < now.minute < 26 else {"kw": v["kw"], "plugged_in": 1})
    run(loop, 60)
    assert delivered_kwh(loop) == pytest.approx(4, abs=0.3)


def test_a_plug_that_flaps_keeps_the_driver_s_need(tmp_path):
    loop = looped(car_site(tmp_path, car(energy_kwh=0.5, ready_by="05:00"), prices=RISING), seconds=60)
    reporting(loop, "ev", lambda values, now: values | {"plugged_in": float(now.minute != 3)})
    loop.observer.memory.write("house", "car", {"need_kwh": 1.5})
    run(loop, 60)
    assert told(loop, "delivered_kwh") == pytest.approx({"car": 1.5}, abs=0.01)


@pytest.mark.parametrize(
    ("away", "back", "need_kwh", "delivered"),
    [
        ({}, {}, 30, 3),
        ({"set": {"need_kwh": 20}}, {}, 20, 3),
        ({}, {"hours": 0.6}, NIGHT["energy_kwh"], 0),
        ({}, {"ready_by": 1.8e9}, NIGHT["energy_kwh"], 0),
        ({}, {"need_kwh": 8}, 8, 0),
    ],
)
def test_a_stay_goes_on_only_if_the_same_car_is_back_at_once(tmp_path, away, back, need_kwh, delivered):
    gone = {"plugged_in": 0, "hours": 0.501}
    readings = {"set": {"need_kwh": 30}}, {"kw": 6}, gone, gone | away, {"hours": 0.51} | back
    *_, known = remembered(tmp_path, *readings)
    assert (known["need_kwh"], known["delivered_kwh"]) == (need_kwh, delivered)


def test_an_hour_meter_that_counts_tenths_ends_the_run(tmp_path):
    loop = looped(washer_site(tmp_path, hours=0.5, latest="01:00", interruptible=True), seconds=120)
    reporting(loop, "deferrable", lambda v, _: v | {"total_hours": int(10 * v["total_hours"] + 1e-6) / 10})
    assert washer_kw(loop, 60).mean() == pytest.approx(1, abs=0.01)


def test_a_window_that_is_moved_on_after_a_run_has_a_run_of_its_own(tmp_path):
    first = {"earliest": "2026-01-05T00:00", "latest": "2026-01-05T03:00", "hours": 1}
    loop = looped(washer_site(tmp_path / "before", **first), seconds=3600)
    assert washer_kw(loop, 120) == pytest.approx([0, 2], abs=0.01)
    run(loop := reloaded(loop, tmp_path / "same", first), 30)
    second = first | {"earliest": "2026-01-05T04:00", "latest": "2026-01-05T06:00"}
    assert washer_kw(reloaded(loop, tmp_path / "after", second), 210).sum() / 2 == pytest.approx(2, abs=0.01)


def reloaded(loop, folder, keys):
    new = ClosedLoop(washer_site(folder, **keys), loop.plant, "perfect", 1800)
    new.observer.memory.entries = deepcopy(loop.observer.memory.entries)
    return new
