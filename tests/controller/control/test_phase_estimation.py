"""State estimation on three phases. The truth is the plant's own power flow."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from controller.control.estimation.estimator import StateEstimator
from controller.control.estimation.feeder_model import FeederModel
from forecasting.substation import Substation
from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Sigmas, SlotMeans, Snapshot
from simulator.powerflow import plant_network
from tests.phases import one_cable, phase_site
from tests.sites import START, battery

CABLES = [(k, k + 1, 0.06, 0.02, 0.24, 0.06, "") for k in range(3)]


def street(folder, phases, buses=((3, 6, 0, "a"),), **feeder):
    """A home at each of the last buses, on these phases; a space is all three."""
    homes = [
        {"name": f"h{k}", "bus": str(3 - k % 3), "load_kw": 0} | ({"phase": phase} if phase != " " else {})
        for k, phase in enumerate(phases)
    ]
    return phase_site(folder, CABLES, homes, buses, feeder)


def truth(site, loads=1.0, kvar=0.0):
    real = replace(site, feeder=replace(site.feeder, p_kw=loads * site.feeder.p_kw))
    return plant_network(real).solve(np.full((1, len(site.index)), 1j * kvar), np.ones(1))


def estimate(site, state, by_phase=False, error_pu=0.0, **told):
    forecast = Forecast.recorded(site, site.time_grid.window(START, 2))
    forecast = replace(forecast, sigmas=Sigmas(*[0 * forecast.load_kw] * 2, 0.06 * forecast.shapes))
    readings = {
        name: Telemetry(
            time=START,
            grid_kw=0.0,
            voltage_pu=state.meter_pu[0, n] + error_pu,
            phase_pu=tuple(state.phase_pu[0, site.bus_of[n]] + error_pu) if by_phase else None,
            **told,
        )
        for name, n in site.index.items()
    }
    return StateEstimator(site).estimate(forecast, Snapshot(START, readings))


@pytest.mark.parametrize("by_phase", [False, True])
def test_each_sensor_is_held_against_its_own_phase(tmp_path, by_phase):
    site = street(tmp_path, "abc ")
    found = estimate(site, truth(site), by_phase)
    assert found.forecast.shapes[0, 0] == 1 and not found.left_out and not found.disputed


def test_a_rise_on_a_light_phase_shows_more_load_on_the_heavy_one(tmp_path):
    site = street(tmp_path, "bb", [(3, 12, 0, "a")], v_min_pu=0.9, v_max_pu=1.2)
    found = estimate(site, truth(site, 1.6))
    assert 1.15 < found.forecast.shapes[0, 0] < 1.7 and not found.left_out


def test_readings_by_phase_show_a_sag_that_their_mean_hides(tmp_path):
    site = street(tmp_path, "  ", v_min_pu=0.93)
    mean, each = (
        estimate(site, truth(site, 2), by_phase).forecast.shapes[0, 0] for by_phase in (False, True)
    )
    assert mean < 1.5 and 2 <= each < 2.2  # the linear model errs on the safe side


def test_the_phases_of_one_meter_do_not_bear_each_other_out(tmp_path):
    site = street(tmp_path, " ")
    found = estimate(site, truth(site), by_phase=True, error_pu=-0.04)
    assert "on phase" in found.left_out["h0"] and found.forecast.shapes[0, 0] == 1


def test_more_load_on_one_phase_discredits_no_sensor(tmp_path):
    site = street(tmp_path, "abc", [(3, 8, 0, phase) for phase in "abc"], v_min_pu=0.85)
    on_a = np.where(site.feeder.load_shares[0] == 1, 2, 1)
    found = estimate(site, truth(site, on_a))
    assert not found.left_out and not found.disputed


def test_unbalance_near_its_limit_is_tightened(tmp_path):
    """The voltage band is far off, and the forecast's unbalance is under the limit."""
    site = street(tmp_path, "aa", v_min_pu=0.7, v_max_pu=1.3, max_unbalance_pu=0.012)
    assert truth(site).unbalance_pu.max() < 0.012 < truth(site, 2).unbalance_pu.max()
    assert estimate(site, truth(site, 2)).forecast.shapes[0, 0] > 1.7


def test_an_inverter_s_reactive_power_is_not_taken_for_load(tmp_path):
    site = street(tmp_path, "aa", v_min_pu=0.95)
    state = truth(site, kvar=6)
    assert estimate(site, state).forecast.shapes[0, 0] > 1.1
    assert estimate(site, state, reactive_kvar=6).forecast.shapes[0, 0] == 1


def test_a_substation_meter_counts_the_loss_in_the_neutral(tmp_path):
    site = street(tmp_path, "b", [(3, 7, 3, "a"), (2, 1, 2, "c")])
    site.signals.update("meter", pd.Series(truth(site).substation_kw, [START]))
    means = SlotMeans(START, np.zeros(1), np.zeros(1), np.zeros(1, dtype=bool))
    meter = Substation(site, site.feeder, "meter")
    assert meter.factor(means, Snapshot(START, {}), np.zeros((2, 1)), np.ones(1)) == pytest.approx(
        1, abs=0.007
    )


def test_a_meters_reach_is_that_of_the_limit_in_force_and_not_of_its_lowest(tmp_path):
    def reach(folder, limit):
        home = {"a": {"load_kw": 1, "battery": battery(), "max_import_kw": limit}}
        site = one_cable(tmp_path / folder, home, columns={"cap": [4, 1]})
        seen = Snapshot(START, {"a": Telemetry(time=START, soc=0.5, load_kw=1, voltage_pu=1)})
        model, forecast = (
            FeederModel(site, site.feeder),
            Forecast.recorded(site, site.time_grid.window(START, 1)),
        )
        return model.around(forecast, seen, model.readings(seen)).reach

    assert reach("varying", "cap") == pytest.approx(reach("fixed", 4))
    assert reach("varying", "cap").sum() > reach("lowest", 1).sum()
