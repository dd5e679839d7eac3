"""Deferrable loads, from the site file to the meter."""

from copy import deepcopy
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import controller
from controller.control.monitoring.asset_memory import AssetMemory
from controller.studies.closed_loop import ClosedLoop
from gridmodel import InputError, Telemetry, load_site
from simulator.plant import Plant
from tests.loops import loop_for, run
from tests.sites import START, write_site
from tests.test_new_kind import Failing

WASHER = {"name": "washer", "kw": 2, "hours": 2, "earliest": "00:00", "latest": "06:00"}
PRICES = [0.55, 0.1, 0.6, 0.3, 0.2, 0.7]
KEY = "house", "washer"
both_methods = pytest.mark.parametrize("method", ["sequential", "admm"])


def washer_site(folder, prices=PRICES, house=None, start=START, tables=None, load_kw=None, **changes):
    house = {"name": "house", "load_kw": "load", "deferrable": [WASHER | changes]} | (house or {})
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}} | (tables or {})
    columns = {"price": prices, "load": load_kw or [1] * len(prices)}
    return load_site(write_site(folder, columns, start, microgrid=[house], **tables))


def planned(site, method="sequential"):
    plan = controller.plan(site, method=method).to_dict()
    short = [(each["limit"], each["where"], round(each["amount"], 2)) for each in plan["relaxed"]]
    return plan["microgrids"]["house"]["assets"]["washer"]["kw"], short


def washer_kw(loop, minutes):
    """What the meter shows beyond the house's 1 kW."""
    return run(loop, minutes).grid_kw - 1


@both_methods
@pytest.mark.parametrize(
    ("changes", "kw"),
    [
        ({}, [0, 0, 0, 2, 2, 0]),
        ({"interruptible": True}, [0, 2, 0, 0, 2, 0]),
        ({"latest": "04:00"}, [2, 2, 0, 0, 0, 0]),
        ({"earliest": "04:00"}, [0, 0, 0, 0, 2, 2]),
        ({"earliest": "22:00", "latest": "03:00"}, [2, 2, 0, 0, 0, 0]),
        ({"earliest": "01:00", "latest": "03:30", "hours": 2.5}, [0, 2, 2, 1, 0, 0]),
        ({"hours": 1.5}, [0, 0, 0, 1, 2, 0]),
        ({"hours": 0.25}, [0, 0.5, 0, 0, 0, 0]),
        ({"hours": 2.5, "interruptible": True}, [0, 2, 0, 1, 2, 0]),
        ({"earliest": "01:30", "interruptible": True}, [0, 1, 0, 1, 2, 0]),
        ({"earliest": "2026-01-05T02:00", "latest": "2026-01-05T04:00"}, [0, 0, 2, 2, 0, 0]),
        ({"earliest": "2026-01-04T02:00", "latest": "2026-01-04T04:00"}, [0] * 6),
        ({"latest": "08:00"}, [0] * 6),  # it can wait until after the horizon
        ({"latest": "07:00"}, [0, 0, 0, 2, 2, 0]),
        ({"latest": "07:00", "interruptible": True}, [0, 2, 0, 0, 0, 0]),
    ],
)
def test_it_runs_in_the_cheapest_hours_of_its_window(tmp_path, method, changes, kw):
    assert planned(washer_site(tmp_path, **changes), method) == (pytest.approx(kw, abs=0.01), [])


@both_methods
@pytest.mark.parametrize(("interruptible", "kw"), [(True, [2, 0, 0]), (False, [2, 2, 0])])
def test_a_window_that_is_mostly_over_is_used_and_named(tmp_path, method, interruptible, kw):
    site = washer_site(
        tmp_path, [0.5, 0.1, 0.1], earliest="20:00", latest="01:00", interruptible=interruptible
    )
    assert planned(site, method) == (pytest.approx(kw, abs=0.01), [("hours", "house/washer", 1)])


@pytest.mark.parametrize("method", ["sequential"])
@pytest.mark.parametrize(
    ("changes", "load_kw", "kw", "short"),
    [
        ({}, [1, 1, 1, 2, 1, 1], [2, 2, 0, 0, 0, 0], None),
        ({"hours": 1.5}, [1, 1, 1, 2, 1, 1], [1, 2, 0, 0, 0, 0], None),  # a mean of 1 kW would fit at 03:00
        ({"interruptible": True}, [2, 2, 1, 2, 2, 2], [0, 0, 2, 0, 0, 0], 1),
        ({}, [2, 2, 1, 2, 2, 2], [0] * 6, 2),
    ],
)
def test_it_runs_only_where_the_fuse_carries_its_full_power(tmp_path, method, changes, load_kw, kw, short):
    site = washer_site(tmp_path, house={"max_import_kw": 3.5}, load_kw=load_kw, **changes)
    named = [("hours", "house/washer", short)] if short else []
    assert planned(site, method) == (pytest.approx(kw, abs=0.01), named)


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 29, [0, 1, 2]), (10, 25, [3, 4, 5])])
def test_the_window_follows_the_clocks(tmp_path, month, day, hours):
    """From 23:00 UTC, 00:00 to 04:00 in Berlin ends after 3 hours in spring, and after 4 in autumn."""
    start = datetime(2026, month, day, tzinfo=UTC) - timedelta(hours=1 if month == 3 else 3)
    prices, tables = [0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3], {"timezone": "Europe/Berlin"}
    kw, short = planned(washer_site(tmp_path, prices, start=start, tables=tables, latest="04:00", hours=3))
    assert (np.flatnonzero(np.round(kw, 2)).tolist(), short) == (hours, [])


@pytest.mark.parametrize(("interruptible", "hours"), [(False, [3, 4]), (True, [1, 4])])
def test_in_closed_loop_it_runs_once_each_day(tmp_path, interruptible, hours):
    tables = {"control": {"slot_minutes": 60, "horizon_hours": 24}}
    site = washer_site(tmp_path, (PRICES + [0.05] * 18) * 3, tables=tables, interruptible=interruptible)
    kw = washer_kw(loop_for(site, forecast="perfect"), 31 * 60)
    assert kw == pytest.approx([2 * (hour % 24 in hours) for hour in range(31)], abs=1e-3)


def test_a_run_that_begins_within_a_slot_is_whole_and_at_full_power(tmp_path):
    site = washer_site(
        tmp_path, PRICES * 2, hours=1.5, tables={"control": {"slot_minutes": 60, "horizon_hours": 6}}
    )
    kw = washer_kw(loop_for(site, forecast="perfect", seconds=900), 360)
    assert kw == pytest.approx([0] * 14 + [2] * 6 + [0] * 4, abs=1e-3)


@pytest.mark.parametrize("interruptible", [False, True])
def test_with_no_plan_it_still_ends_in_time(tmp_path, interruptible):
    loop = loop_for(washer_site(tmp_path, interruptible=interruptible), forecast="perfect")
    loop.control.planner = Failing()
    assert washer_kw(loop, 420) == pytest.approx([0, 0, 0, 0, 2, 2, 0], abs=1e-3)


@pytest.mark.parametrize("fails", [False, True])
def test_a_begun_run_outlasts_a_restart_and_new_prices(tmp_path, fails):
    loop = loop_for(washer_site(tmp_path / "before", [0.1] * 2 + [0.5] * 4), forecast="perfect")
    assert washer_kw(loop, 60) == pytest.approx([2])
    restarted = ClosedLoop(washer_site(tmp_path / "after", [0.9] * 2 + [0.1] * 12), loop.plant, "perfect")
    restarted.observer.memory.entries = deepcopy(loop.observer.memory.entries)
    if fails:
        restarted.control.planner = Failing()
    assert washer_kw(restarted, 300) == pytest.approx([2, 0, 0, 0, 0], abs=1e-3)


def test_a_begun_run_pauses_for_an_overload_and_then_ends(tmp_path):
    site = washer_site(tmp_path, [0.1] * 2 + [0.5] * 4, house={"max_import_kw": 4})
    hob = {"kind": "load_step", "microgrid": "house", "kw": 2, "after_minutes": 30, "minutes": 30}
    kw = washer_kw(loop_for(site, hob, forecast="perfect", seconds=900), 180)
    assert kw == pytest.approx([2] * 10 + [0] * 2, abs=1e-3)  # 30 minutes of these are the hob's


def test_the_operator_can_skip_one_window(tmp_path):
    tables = {"control": {"slot_minutes": 60, "horizon_hours": 6}}
    loop = loop_for(washer_site(tmp_path, PRICES * 6, tables=tables), forecast="perfect")
    loop.observer.memory.entries[KEY] = {"skip": 1.0}
    assert np.flatnonzero(washer_kw(loop, 30 * 60).round(2)).tolist() == [27, 28]


@pytest.mark.parametrize("interruptible", [False, True])
def test_the_operator_can_run_it_now_and_once_more(tmp_path, interruptible):
    site = washer_site(tmp_path, earliest="02:00", interruptible=interruptible)
    loop = loop_for(site, forecast="perfect")
    loop.observer.memory.entries[KEY] = {"run_now": 1.0}
    assert washer_kw(loop, 300) == pytest.approx([2, 2, 0, 0, 0], abs=1e-3)
    loop.observer.memory.entries[KEY]["run_now"] = 1.0
    assert washer_kw(loop, 180) == pytest.approx([2, 2, 0], abs=1e-3)


def test_with_no_controller_its_own_timer_runs_it(tmp_path):
    outcome = Plant(washer_site(tmp_path, hours=1.25), START).advance(START + timedelta(hours=7))
    assert (outcome.flows.grid_kw[0] - 1) @ outcome.hours == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("readings", "interruptible", "left_hours"),
    [
        ({0: 0, 1: 2, 2: 2, 31: 1.9}, False, 2 - 31 / 60),
        ({0: 0, 1: 2, 200: 0}, False, 0),  # it ended while the controller was down
        ({0: 0, 1: 2, 200: 0}, True, 2 - 2 / 60),
        ({0: 0, 60: 0.01}, False, 2),  # standby
    ],
)
def test_with_no_hour_meter_the_run_is_timed_by_its_power(tmp_path, readings, interruptible, left_hours):
    memory = AssetMemory(washer_site(tmp_path, interruptible=interruptible))
    for minute, kw in readings.items():
        told = Telemetry(time=START + timedelta(minutes=minute), assets={"washer": {"kw": kw}})
        known = memory.amended("house", told).assets["washer"]
    assert known["left_hours"] == pytest.approx(left_hours)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hours": 7}, "hours 7 does not fit in the 6 h from earliest to latest"),
        ({"latest": "25:00"}, 'latest: "25:00" is not a local time'),
        ({"latest": 6}, "latest: .* is not a local time"),
        ({"latest": "2026-01-05T06:00"}, "earliest and latest must both be times of day"),
        ({"earliest": "2026-01-05T06:00", "latest": "2026-01-05T05:00"}, "latest must be after earliest"),
        ({"kw": 0}, "kw: must be"),
    ],
)
def test_bad_settings_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=f'deferrable "washer": {message}'):
        washer_site(tmp_path, **changes)
