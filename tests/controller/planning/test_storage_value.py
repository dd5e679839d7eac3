"""The worth of stored energy, against answers that are known without it."""

from dataclasses import replace

import numpy as np
import pytest

from controller.planners import make_planner
from controller.planning.forecast_errors import NetLoad
from controller.planning.problem import Problem
from controller.planning.storage_value import LEVELS, StorageValue
from gridmodel import load_site
from gridmodel.mpc import Forecast, Sigmas, State
from gridmodel.storage import Storage
from tests.sites import START, battery, write_site


def inputs(folder, load_kw, prices, sigma_kw=0.0, **cells):
    microgrid = {"name": "house", "load_kw": "load", "battery": battery(**cells)}
    tariff = {"import_price": "price", "export_price": 0.02}
    site = load_site(
        write_site(folder, {"load": load_kw, "price": prices}, microgrid=[microgrid], tariff=tariff)
    )
    forecast = Forecast.recorded(site, site.time_grid.window(START, len(prices)))
    sigmas = Sigmas(sigma_kw + 0 * forecast.load_kw, 0 * forecast.load_kw, forecast.shapes)
    return site, State.initial(site), replace(forecast, sigmas=sigmas)


def value_of(site, state, forecast):
    net = NetLoad.of(site, make_planner(site).plan(state, forecast))
    return StorageValue(
        Problem(site, state, forecast), Storage.pooled(site, state), net, np.full((1, 1), np.inf)
    )


@pytest.mark.parametrize("seed", range(4))
def test_with_no_error_it_is_the_slope_of_the_optimal_cost(tmp_path, seed):
    generator = np.random.default_rng(seed)
    cells = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9, "max_charge_kw": 2, "final_soc": [0, 1]}
    site, state, forecast = inputs(
        tmp_path, generator.uniform(-2, 4, 7), generator.uniform(0.1, 0.5, 7), **cells
    )
    planner, later = make_planner(site), forecast.part(slice(1, None))
    costs = [
        planner.plan(replace(state, stored_kwh=np.array([kwh])), later).objective
        for kwh in (0, 2.5, 5, 7.5, 10.0)
    ]
    slopes = value_of(site, state, forecast).slope().reshape(4, LEVELS // 4).mean(axis=1)
    assert slopes == pytest.approx(-np.diff(costs) / 2.5, abs=0.01)


@pytest.mark.parametrize(("price", "bought_kwh"), [(0.08, 3 + 1.15), (0.26, 3), (0.44, 3 - 1.15)])
def test_it_buys_for_an_uncertain_load_as_the_newsvendor_would(tmp_path, price, bought_kwh):
    """A kWh short costs 0.5, and one too many earns 0.02: the best quantiles are 7/8, 1/2 and 1/8."""
    site, state, forecast = inputs(tmp_path, [0, 3], [price, 0.5], 1.0, initial_soc=0, final_soc=[0, 1])
    assert value_of(site, state, forecast).levels().buy_to == pytest.approx([bought_kwh], abs=0.25)


@pytest.mark.parametrize(
    ("net_kw", "stored_kwh", "cap_kw"),
    [([9, 9, 9, 9], 4, 8), ([2, 2, 20, 2], 0, 15), ([0, 0, 9, 9, 9, 9], 0, 6.5), ([9, 9, 7, 9, 9], 3, 8)],
    ids=["by its energy", "by its rating", "by its capacity", "with a refill between"],
)
def test_the_lowest_peak_that_a_battery_can_hold(tmp_path, net_kw, stored_kwh, cap_kw):
    site, state, _ = inputs(tmp_path, [0], [0.1])
    found_kw = Storage.pooled(site, state).lowest_peak_kw(
        np.array([[net_kw]], float), 1.0, np.array([stored_kwh])
    )
    assert found_kw[0, 0] == pytest.approx(cap_kw, abs=0.01)
