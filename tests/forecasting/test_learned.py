import pickle
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from forecasting.forecasters import make_forecaster
from forecasting.substation import Substation
from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.settings.sources import MqttSource
from simulator.plant import Plant
from tests.cars import car
from tests.forecasting.listening import hour, house, look, teach
from tests.phases import phase_site
from tests.sites import START

EVENINGS = np.where(np.arange(24) >= 18, 4.0, 1.0)


def test_an_export_that_ended_long_ago_primes_it_and_then_gives_way_to_telemetry(tmp_path):
    site = house(tmp_path, {"meter": np.tile(EVENINGS, 21).tolist()}, hour(-24 * 200), load_kw="meter")
    forecaster = make_forecaster(site, "learned")
    primed = look(site, forecaster, hour(0))
    np.testing.assert_allclose(primed.load_kw[0], EVENINGS, atol=0.2)
    teach(forecaster, 0, np.tile(2 * EVENINGS, 10))
    np.testing.assert_allclose(look(site, forecaster, hour(240)).load_kw[0], 2 * EVENINGS, rtol=0.1)


def test_after_the_clock_steps_back_what_was_learnt_later_is_not_seen(tmp_path):
    site = house(tmp_path)
    stepped, fresh = make_forecaster(site, "learned"), make_forecaster(site, "learned")
    teach(fresh, 0, np.tile(EVENINGS, 4))
    teach(stepped, 0, [*np.tile(EVENINGS, 4), *[50] * 48])
    look(site, stepped, hour(144), load_kw=50.0)
    np.testing.assert_array_equal(look(site, stepped, hour(96)).load_kw, look(site, fresh, hour(96)).load_kw)


def test_the_uncertainty_of_a_reading_is_how_far_slots_have_strayed_from_theirs(tmp_path):
    site = house(tmp_path)
    forecaster = make_forecaster(site, "learned")
    for k in range(6):
        look(site, forecaster, hour(k), load_kw=5.0)
        teach(forecaster, k, [5 + 2 * (-1) ** k])
    assert look(site, forecaster, hour(6), load_kw=5.0).sigmas.load_kw[0, 0] == pytest.approx(2)


def test_the_uncertainty_covers_the_errors_on_feeder34_without_being_far_wider(feeder34):
    truth = Forecast.recorded(feeder34, feeder34.time_grid.window(feeder34.start, 7 * 48))
    forecaster, errors, sigmas = make_forecaster(feeder34, "learned"), [], []
    for k in range(0, 6 * 48, 5):
        due = truth.part(slice(k, k + 48))
        forecast = forecaster.forecast(Snapshot(due.slots[0]), due.slots)
        errors.append([getattr(forecast, name) - getattr(due, name) for name in vars(forecast.sigmas)])
        sigmas.append(list(vars(forecast.sigmas).values()))
    for leads in (slice(0, 1), slice(24, 48)):
        variances = [np.square(values)[..., leads].mean(axis=(0, 2, 3)) for values in (errors, sigmas)]
        shares = np.sqrt(variances[0] / variances[1])
        assert (shares > 0.6).all() and (shares < 1.2).all()


@pytest.mark.parametrize(("live", "scale", "expected"), [(False, 1, 1.2), (True, 1, 1.2), (True, 1000, 1.0)])
def test_shapes_are_scaled_by_a_credible_substation_reading(feeder34, live, scale, expected):
    """The plant's other loads draw a fifth more than the site file says. 1000 is W sent as kW."""
    feeder = feeder34.feeder
    plant = Plant(
        replace(feeder34, feeder=replace(feeder, p_kw=1.2 * feeder.p_kw, q_kvar=1.2 * feeder.q_kvar)),
        feeder34.start,
    )
    site = replace(
        feeder34,
        feeder=replace(feeder, settings=feeder.settings.model_copy(update={"substation_kw": "meter"})),
        signals=feeder34.signals.copy(),
        sources={"meter": MqttSource(source="mqtt", topic="meter")} if live else {},
    )
    metered, unmetered = make_forecaster(site, "learned"), make_forecaster(feeder34, "learned")
    for _ in range(4):
        outcome = plant.advance(plant.time + timedelta(minutes=30))
        reading_kw = scale * (outcome.flows.substation_kw + 300 * live)  # only a live meter sees the battery
        site.signals.update("meter", pd.Series(reading_kw, [outcome.start]))
        seen = Snapshot(plant.time, {"mg1": Telemetry(time=plant.time, battery_kw=300.0)})
        shapes = []
        for forecaster in (metered, unmetered):
            forecaster.learn(outcome.means())
            shapes.append(forecaster.forecast(seen, site.time_grid.window(plant.time, 8)).shapes)
    np.testing.assert_allclose(shapes[0] / shapes[1], expected, rtol=0.005)


def test_a_charging_car_is_not_taken_for_the_feeders_own_load(tmp_path):
    home = {"name": "house", "bus": "1", "load_kw": 1, "ev": [car()]}
    feeder, signal = {"substation_kw": "meter"}, {"meter": {"source": "mqtt", "topic": "meter"}}
    site = phase_site(
        tmp_path, [(0, 1, 0.01, 0, 0.01, 0, "")], [home], [(1, 10, 0, "")], feeder, signal=signal
    )
    site.signals.update("meter", pd.Series(10 + 1 + 7.0, [START]))
    means = Plant(site, START).advance(end := START + timedelta(hours=1)).means()
    seen = Snapshot(end, {"house": Telemetry(time=end, assets={"car": {"kw": 7.0}})})
    factor = Substation(site, site.feeder, "meter").factor(means, seen, np.zeros((2, 1)), np.ones(1))
    assert factor == pytest.approx(1, abs=0.01)


def test_memory_stays_flat_as_the_months_go_by(tmp_path):
    site = house(tmp_path)
    forecaster, sizes = make_forecaster(site, "learned"), []
    for first in (0, 24 * 100, 24 * 200):
        teach(forecaster, first, np.tile(EVENINGS, 100), 1.0)
        look(site, forecaster, hour(first + 2400))
        sizes.append(len(pickle.dumps(forecaster)))
    assert sizes[2] == pytest.approx(sizes[0], rel=0.01)


@pytest.mark.parametrize("day", [82, 83, 85])  # Berlin's clocks go forward on the night into day 83
def test_habits_keep_their_local_hour_across_a_clock_change(tmp_path, day):
    site = house(tmp_path, tables={"timezone": "Europe/Berlin"})
    forecaster = make_forecaster(site, "learned")
    load_kw = EVENINGS[site.time_grid.window(hour(0), 24 * day + 48).tz_convert(site.zone).hour]
    teach(forecaster, 0, load_kw[: 24 * day])
    np.testing.assert_allclose(look(site, forecaster, hour(24 * day), 48).load_kw[0], load_kw[-48:], atol=0.2)
