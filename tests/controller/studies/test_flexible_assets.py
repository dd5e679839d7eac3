"""Backtests with cars, loads, stores and gensets, on sites that can be worked by hand."""

import json

import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from controller.studies.runs import controlled, when_idle
from controller.studies.self_consumption import self_consumption
from controller.studies.span import choose_span
from gridmodel import load_site
from tests.sites import battery, write_site

PRICES = [0.5, 0.5, 0.1, 0.1, 0.5, 0.5]
TANK = {"name": "tank", "max_kw": 3, "kwh_per_kelvin": 1, "draw_kw": 1, "min_c": 50, "max_c": 60}
WASHER = {"name": "washer", "kw": 2, "hours": 2, "earliest": "01:00", "latest": "06:00"}


def car(departure, kwh=6):
    stay = {"arrival": "2026-01-05T00:30", "departure": f"2026-01-05T{departure}", "energy_kwh": kwh}
    return {"name": "car", "max_kw": 4, "sessions": [stay]}


def site_with(folder, **assets):
    house = {"name": "house", "load_kw": 0} | assets
    return write_site(folder, {"price": PRICES}, tariff={"import_price": "price"}, microgrid=[house])


def backtest(path, forecast="perfect"):
    done = CliRunner().invoke(
        app, ["backtest", str(path), "--json", "--forecast", forecast], catch_exceptions=False
    )
    report = json.loads(done.stdout)
    return {row["key"]: row["cost"] for row in report["comparison"]}, report


@pytest.mark.parametrize(
    ("assets", "idle", "best"),
    [
        ({"thermal": [TANK]}, 2.2, 0.6),  # either way 6 kWh, so that it ends at 55 °C
        ({"deferrable": [WASHER]}, 1.2, 0.4),
        ({"ev": [car("05:00")]}, 3.0, 0.6),
        ({"ev": [car("09:00")], "deferrable": [WASHER | {"latest": "09:00"}]}, 0, 0),  # they outlast the span
    ],
)
def test_the_baselines_meet_the_same_needs_as_coopgrid(tmp_path, assets, idle, best):
    costs, report = backtest(site_with(tmp_path, **assets))
    assert [costs["idle"], costs["self_consumption"]] == pytest.approx([idle, idle], abs=1e-3)
    assert [costs["coopgrid"], costs["optimum"]] == pytest.approx([best, best], abs=1e-3)
    assert "unmet_needs" not in report


def test_a_tank_that_is_left_colder_earns_no_saving(tmp_path):
    """At one price, heat that is taken from the store is worth just what it saved."""
    house = {"name": "house", "load_kw": 0, "thermal": [TANK]}
    path = write_site(tmp_path, {"price": [0.5] * 6}, tariff={"import_price": "price"}, microgrid=[house])
    costs, report = backtest(path, "learned")
    assert report["comparison"][0]["settlement"] > 1
    assert list(costs.values()) == pytest.approx([3] * 5, abs=0.01)


def test_unmet_needs_are_reported_for_each_way(tmp_path):
    _, report = backtest(site_with(tmp_path, ev=[car("02:00")], max_import_kw=2))
    short = {
        row["key"]: (row["where"], row["limit"], round(row["worst"], 1)) for row in report["unmet_needs"]
    }
    assert short.keys() == {"coopgrid", "optimum"}  # the others break the fuse instead
    assert all(need[:2] == ("house/car", "energy_kwh") and need[2] >= 2 for need in short.values())


def test_other_studies_take_the_same_idle_cost(tmp_path):
    span = choose_span(load_site(site_with(tmp_path, thermal=[TANK])), None, None)
    assert controlled(span, "perfect").tally.idle_cost == pytest.approx(2.2)


def test_off_the_grid_a_genset_follows_the_load(tmp_path):
    genset = {"name": "diesel", "max_kw": 6, "min_kw": 3, "cost_per_kwh": 1}
    island = {
        "name": "island",
        "off_grid": True,
        "load_kw": "load",
        "genset": [genset],
        "shed_cost_per_kwh": 10,
    }
    path = write_site(tmp_path, {"load": [4, 3, 3, 7]}, microgrid=[island | {"battery": battery()}])
    span = choose_span(load_site(path), None, None)
    idle, following = when_idle(span), self_consumption(span, closed_end=False)
    assert idle.cost == pytest.approx(4 + 3 + 3 + 6 + 10)
    assert following.schedule["genset"][0] == pytest.approx([0, -3, -3, -6])
    assert idle.tally.violations == following.tally.violations == 0
