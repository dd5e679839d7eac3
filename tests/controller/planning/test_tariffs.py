"""Meters and demand charges, by hand, for both central methods."""

import itertools
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

import controller
from controller.planners import make_planner
from gridmodel import load_site
from gridmodel.mpc import Forecast, State
from tests.sites import START, battery, write_site

BOTH = pytest.mark.parametrize("method", ["sequential", "socp"])


@BOTH
@pytest.mark.parametrize(("metered_at", "cost"), [("substation", 2 * 0.3), ("microgrid", 5 * 0.3 - 3 * 0.1)])
def test_neighbours_net_off_only_behind_one_meter(tmp_path, method, metered_at, cost):
    microgrids = [{"name": "a", "load_kw": 5}, {"name": "b", "load_kw": 1, "pv_kw": 4}]
    tariff = {"import_price": 0.3, "export_price": 0.1, "metered_at": metered_at}
    plan = controller.plan(
        load_site(write_site(tmp_path, microgrid=microgrids, tariff=tariff)), method=method
    )
    assert plan.objective == pytest.approx(4 * cost, abs=1e-4)


def test_export_above_import_is_traded_across_slots_and_never_within_one(tmp_path):
    microgrid = {"name": "house", "load_kw": 1, "battery": battery(final_soc=0.5)}
    tariff = {"import_price": 0.1, "export_price": 0.3}
    site = load_site(write_site(tmp_path, microgrid=[microgrid], tariff=tariff))
    plan = controller.plan(site)
    assert sorted(plan.grid_kw[0]) == pytest.approx([-4, -4, 6, 6], abs=2e-3)
    assert plan.objective == pytest.approx(2 * (6 * 0.1 - 4 * 0.3), abs=1e-3)
    relaxed = controller.plan(site, method="socp")
    assert relaxed.status == "inexact" and relaxed.lower_bound <= plan.objective


def business(folder, start=START):
    microgrid = {
        "name": "works",
        "load_kw": "load",
        "battery": battery(capacity_kwh=60, max_charge_kw=30, max_discharge_kw=30, final_soc=0.5),
    }
    tariff = {"import_price": 0.2, "demand_charge_per_kw": 10}
    return load_site(
        write_site(folder, {"load": [20, 60, 20, 20]}, start, microgrid=[microgrid], tariff=tariff)
    )


def planned(site, method, peak_kw):
    state = replace(State.initial(site), peak_kw=np.array([peak_kw]))
    return make_planner(site, method).plan(
        state, Forecast.recorded(site, site.time_grid.window(site.start, 4))
    )


@BOTH
@pytest.mark.parametrize(("so_far_kw", "peak_kw", "charged_kw"), [(0, 30, 30), (45, 45, 0), (80, 60, 0)])
def test_the_peak_is_shaved_only_down_to_the_months_peak_so_far(
    tmp_path, method, so_far_kw, peak_kw, charged_kw
):
    plan = planned(business(tmp_path), method, so_far_kw)
    assert plan.grid_kw.max() == pytest.approx(peak_kw, abs=0.02)
    assert plan.objective == pytest.approx(120 * 0.2 + 10 * charged_kw, abs=0.01)


@BOTH
def test_a_new_month_starts_with_no_peak(tmp_path, method):
    plan = planned(business(tmp_path, datetime(2026, 1, 31, 23, tzinfo=UTC)), method, 80)
    assert plan.grid_kw[0, 1] == pytest.approx(30, abs=0.02)  # January's 80 kW do not cover February
    assert plan.costs.demand.sum() == pytest.approx(300, abs=0.2)


def test_turns_between_import_and_export_are_the_best_of_all_that_could_be_taken(tmp_path):
    prices, loads = [0.1, 0.25, 0.05, 0.2, 0.12, 0.3], [1, 3, 0.5, 2, 1, 0.2]
    cells = battery(charge_efficiency=0.9, discharge_efficiency=0.9, max_charge_kw=3, final_soc=0.5)
    microgrid = {"name": "house", "load_kw": "load", "battery": cells}

    def best(export_prices, import_prices):
        columns = {"load": loads, "buy": import_prices, "sell": export_prices}
        tariff = {"import_price": "buy", "export_price": "sell"}
        return controller.plan(
            load_site(write_site(tmp_path, columns, microgrid=[microgrid], tariff=tariff))
        ).objective

    # Where export pays more, the bill is the lesser of two linear ones. Each choice of those is convex.
    choices = [[(0.22, price)] if price >= 0.22 else [(0.22, 0.22), (price, price)] for price in prices]
    least = min(best(*zip(*choice, strict=True)) for choice in itertools.product(*choices))
    assert best([0.22] * 6, prices) == pytest.approx(least, abs=1e-4)
