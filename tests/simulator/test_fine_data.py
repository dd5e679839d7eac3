"""Data that is finer than a slot: the plant follows it, and the meter counts it."""

from datetime import timedelta

import numpy as np
import pytest

from gridmodel import load_site
from gridmodel.mpc import Forecast
from gridmodel.schedule import Schedule
from simulator import violations as prevention
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.schedule import following
from tests.simulator.small_sites import HOUR, LINK, fine_site, lease, on_feeder, write_rows
from tests.sites import START, battery, write_site

MINUTE = timedelta(minutes=1)


def test_the_plant_follows_each_row_and_forecasters_see_slot_means(tmp_path):
    site = fine_site(tmp_path, 20, {"load": [3, 0, 0, 1, 1, 4]})
    plant, readings = Plant(site, START), []
    for _ in range(6):
        readings.append(plant.telemetry()["house"].load_kw)
        plant.advance(plant.time + plant.step)
    assert (plant.step, readings) == (20 * MINUTE, [3, 0, 0, 1, 1, 4])
    assert Forecast.recorded(site, site.time_grid.window(START, 2)).load_kw[0] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("row_minutes", "slot_minutes", "seconds"),
    [(1, 15, 60), (10, 15, 300), (1 / 6, 15, 10), (61 / 60, 15, 60), (15, 15, 900), (20, 15, 900)],
)
def test_the_step_divides_the_slot(tmp_path, row_minutes, slot_minutes, seconds):
    site = fine_site(tmp_path, row_minutes, {"load": [1, 2] * 90}, control={"slot_minutes": slot_minutes})
    assert Plant(site, START).step == timedelta(seconds=seconds)


def test_files_of_different_steps_share_one_and_prices_set_none(tmp_path):
    write_rows(tmp_path / "sun.csv", 30, {"pv_kw": [0, 2, 0, 2]})
    write_rows(tmp_path / "price.csv", 1, {"price": [0.3] * 120})
    site = fine_site(
        tmp_path,
        20,
        {"load": [3, 0, 0] * 2},
        {"pv_kw": "sun"},
        tariff={"import_price": "price"},
        signal={"sun": {"file": "sun.csv"}, "price": {"file": "price.csv", "unit": "EUR/kWh"}},
    )
    assert Plant(site, START).advance(START + HOUR).flows.grid_kw[0].tolist() == [3, 3, 0, -2, -2, -2]


def test_a_step_with_no_row_has_its_slots_value(tmp_path):
    series = {"file": "series.csv", "gaps": "unknown"}
    site = fine_site(tmp_path, 20, {"load": [3, "", 1]}, series=series)
    assert Plant(site, START).advance(START + 2 * HOUR).load_kw[0] == pytest.approx([3, 2, 1, 2, 2, 2])


@pytest.mark.parametrize("steps", [1, 3, 7])
@pytest.mark.parametrize(("netting", "cost"), [("none", 0.3 - 2 / 3 * 0.05), ("slot", 0.1)])
def test_import_and_export_are_metered_apart_unless_the_tariff_nets_them(tmp_path, netting, cost, steps):
    """With the battery giving 1 kW, the meter reads 3, -1 and -1 kW."""
    tariff = {"import_price": 0.3, "export_price": 0.05, "netting": netting}
    plant = Plant(fine_site(tmp_path, 20, {"load": [4, 0, 0] * 2}, tariff=tariff), START)
    plant.apply("house", lease(-1, length=2 * HOUR))
    pieces = [plant.advance(START + HOUR * k / steps) for k in range(1, 2 * steps + 1)]
    assert Outcome.joined(pieces).costs.total == pytest.approx(2 * cost)


def test_a_demand_charge_is_on_the_slots_mean(tmp_path):
    tariff = {"import_price": 0, "demand_charge_per_kw": 10}
    plant = Plant(fine_site(tmp_path, 20, {"load": [9, 0, 0, 4, 4, 4]}, tariff=tariff), START)
    assert [plant.advance(START + k * HOUR).costs.total for k in (1, 2)] == pytest.approx([30, 10])


@pytest.mark.parametrize(("peak_kw", "preventable"), [(8.5, True), (9.5, False)])
def test_an_overload_that_the_slots_mean_hides_is_a_violation(tmp_path, peak_kw, preventable):
    site = fine_site(tmp_path, 20, {"load": [0, peak_kw, 0]}, {"max_import_kw": 4})
    [violation] = Plant(site, START).advance(START + HOUR).violations
    assert (violation.amount, violation.preventable) == (peak_kw - 4, preventable)


def linked(folder, minutes, loads):
    """47.5 kW brings a to 0.95 pu. Its battery gives 5 kW, and the link 16."""
    write_rows(folder / "series.csv", minutes, {"load": loads})
    microgrids = [
        {"name": "a", "bus": "a", "load_kw": "load", "pv_kw": 2, "battery": battery(charge_efficiency=0.9)},
        {"name": "b", "bus": "b", "load_kw": 5},
    ]
    branches = [("sub", "a", 1, 0), ("sub", "b", 1, 0)]
    return on_feeder(folder, branches, microgrids, link=[LINK], series={"file": "series.csv"})


def test_a_long_overload_is_validated_with_few_searches(tmp_path, monkeypatch):
    searches, search = [], prevention.Hindsight._search
    monkeypatch.setattr(prevention.Hindsight, "_search", lambda *given: searches.append(1) or search(*given))
    site = linked(tmp_path, 1, [90, 60, 91, 59] * 15)
    violations = Plant(site, START).advance(START + HOUR).violations
    assert [violation.preventable for violation in violations] == [False, True] * 30
    assert len(searches) == 2


def test_a_schedule_run_by_slots_gives_what_the_plant_gives_step_by_step(tmp_path):
    rng = np.random.default_rng(1)
    site = linked(tmp_path, 20, rng.uniform(20, 80, 12).round(1))
    battery_kw = np.array([[9, 9, 9, 9, 2, -9, -9, -9, -9, -9, -9, -9], [1] * 12], dtype=float)
    curtail_kw, sent_kw = np.array([[0, 1, 2] * 4, [0] * 12], dtype=float), rng.uniform(-30, 30, (1, 12))
    plant, pieces = Plant(site, START), []
    for k in range(12):
        for name, n in site.index.items():
            held = {"links": {"a-b": sent_kw[0, k]}, "renewable_limit_kw": 2 - curtail_kw[n, k]}
            plant.apply(name, lease(battery_kw[n, k], at=plant.time, **held))
        pieces.append(plant.advance(plant.time + plant.step))
    stepped, whole = map(
        Outcome.joined,
        (
            pieces,
            list(
                following(
                    site,
                    START,
                    Schedule.idle(site, 12).with_kw(sent_kw, battery=battery_kw, renewable=curtail_kw),
                )
            ),
        ),
    )
    assert (stepped.stored_kwh[0].max(), stepped.stored_kwh[0, -1]) == pytest.approx((10, 0))
    for name in ("stored_kwh", "voltage_pu", "curtail_kw", "sent_kw"):
        assert getattr(whole, name) == pytest.approx(getattr(stepped, name))
    assert whole.costs.by_slot == pytest.approx(stepped.costs.by_slot)
    found, wanted = (sorted((v.limit, v.preventable) for v in o.violations) for o in (whole, stepped))
    assert found == wanted != []


def test_a_site_of_constants_steps_by_slots(tmp_path):
    assert Plant(load_site(write_site(tmp_path)), START).step == HOUR
