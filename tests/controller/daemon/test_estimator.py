"""Voltage sensors against the feeder's model. The truth is the plant's own power flow."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from controller.control.estimation.estimator import StateEstimator
from controller.control.step import ControlStep
from controller.planners import make_planner
from forecasting.forecasters import make_forecaster
from gridmodel import load_site
from gridmodel.assets.groups import Assets
from gridmodel.mpc import Forecast, Sigmas, Snapshot, State
from gridmodel.schedule import Step
from simulator.check import PlantModel
from simulator.inputs import Surroundings
from simulator.outcome import Tally
from simulator.physics import Physics
from simulator.plant import Plant
from simulator.scenario import BiasedSensor, Scenario
from tests.sites import case_path, write_site

NIGHT, NOON = timedelta(hours=3), timedelta(hours=12)
CHARGING = Step(Assets([()] * 3).rows, np.repeat([30.0, 0.0], 3), np.zeros(3))


@pytest.fixture(scope="module")
def site():
    return load_site(case_path("feeder34"))


def prior(site, when, loads=1.0):
    """The site's own series, with a spread of 6% on the feeder's loads."""
    forecast = Forecast.recorded(site, site.time_grid.window(site.start + when, 4))
    shapes = loads * forecast.shapes
    return replace(forecast, shapes=shapes, sigmas=Sigmas(*[0 * forecast.load_kw] * 2, 0.06 * shapes))


def really(site, loads=1.0, substation_pu=0.0):
    feeder = site.feeder
    settings = feeder.settings.model_copy(
        update={"substation_pu": feeder.settings.substation_pu + substation_pu}
    )
    return replace(
        site,
        feeder=replace(feeder, p_kw=loads * feeder.p_kw, q_kvar=loads * feeder.q_kvar, settings=settings),
    )


def read(site, when):
    return Snapshot(site.start + when, Plant(site, site.start + when).telemetry())


def off(seen, **errors_pu):
    """An error of None takes the sensor away."""
    changed = {
        name: replace(
            seen.readings[name], voltage_pu=by if by is None else seen.readings[name].voltage_pu + by
        )
        for name, by in errors_pu.items()
    }
    return replace(seen, readings=seen.readings | changed)


def modelled(physics, forecast):
    around = Surroundings.of(forecast)
    return physics.feeder(around, around.idle_kw[None])


def may_charge(site, forecast):
    state = State.initial(site)
    return PlantModel(site).check(replace(state, stored_kwh=state.stored_kwh / 2), forecast, CHARGING).safe


def control(site, horizon_hours=3):
    site = replace(site, control=site.control.model_copy(update={"horizon_hours": horizon_hours}))
    return ControlStep(site, make_forecaster(site, "perfect"), make_planner(site), PlantModel(site))


def saving(site, *faults):
    step, plant = control(site), Plant(site, site.start + NOON / 2, Scenario(format=1, fault=faults))
    tally = Tally(site)
    for k in range(8):
        decision = step.decide(Snapshot(plant.time, plant.telemetry()))
        for name, lease in decision.setpoints(str(k), plant.time, 2 * site.time_grid.length).items():
            plant.apply(name, lease.setpoint)
        tally.add(plant.advance(site.time_grid.end(plant.time)))
    return tally.idle_cost - tally.cost


@pytest.mark.parametrize("scale", [0.96, 1.08])
def test_one_bad_sensor_costs_none_of_the_saving(site, scale):
    biased = BiasedSensor(microgrid="mg3", reading="voltage_pu", scale=scale)
    assert saving(site, biased) == pytest.approx(saving(site), rel=0.02)


@pytest.mark.parametrize("name", ["mg1", "mg2", "mg3"])
@pytest.mark.parametrize("error_pu", [-0.04, 0.08])
def test_one_bad_sensor_is_named_and_the_others_still_show_a_sag(site, name, error_pu):
    forecast, seen = prior(site, NOON), off(read(really(site, loads=1.3), NOON), **{name: error_pu})
    estimate = StateEstimator(site).estimate(forecast, seen)
    assert list(estimate.left_out) == [name] and not estimate.disputed
    assert f"{name} measures {seen.readings[name].voltage_pu:.3f} pu" in estimate.left_out[name]
    assert may_charge(site, forecast) and not may_charge(site, estimate.forecast)


def test_a_sensor_that_reads_high_does_not_blind_the_low_voltage_check(site):
    heavy = really(site, loads=1.1)
    seen = off(read(heavy, NOON), mg3=0.08)
    decision = control(heavy).decide(seen)
    assert decision.verdict.voltage_pu.min() < 0.951 and decision.step.battery_kw.sum() < 0


def test_a_small_bias_is_disputed_and_moves_the_model_less_than_it_reads(site):
    forecast, physics = prior(site, NOON), Physics(site)
    estimate = StateEstimator(site).estimate(forecast, off(read(site, NOON), mg3=-0.015))
    assert list(estimate.disputed) == ["mg3"] and not estimate.left_out
    before, after = (modelled(physics, o).voltage_pu.min() for o in (forecast, estimate.forecast))
    assert 0 < before - after < 0.004


@pytest.mark.parametrize("limit", ["v_min_pu", "v_max_pu", "max_amps"])
def test_no_sensor_whatever_it_reads_loosens_the_check(site, limit):
    if limit == "v_max_pu":
        site = load_site(case_path("overvoltage"))
    forecast, generator = prior(site, NOON), np.random.default_rng(0)
    if limit == "max_amps":
        rated = 1.02 * modelled(Physics(site), forecast).amps[0] + 1
        settings = site.feeder.settings.model_copy(update={"v_min_pu": 0.85})
        site = replace(site, feeder=replace(site.feeder, max_amps=rated, settings=settings))
    estimator, physics, tightened = StateEstimator(site), Physics(site), 0

    def strain(seen):
        feeder = modelled(physics, estimator.estimate(forecast, seen).forecast)
        return {"v_min_pu": -feeder.voltage_pu, "v_max_pu": feeder.voltage_pu}.get(limit, feeder.amps[:, 1])

    for loads, substation_pu in [(1, 0), (0.6, 0), (1.3, 0), (1, -0.02), (1, 0.02)]:
        true = read(really(site, loads, substation_pu), NOON)
        for absent in ({}, {"mg1": None}, {"mg1": None, "mg2": None}):
            for name in site.index.keys() - absent.keys():
                without = strain(off(true, **absent, **{name: None}))
                for error_pu in [0, *generator.normal(0, [0.004, 0.015, 0.05])]:
                    added = strain(off(true, **absent, **{name: error_pu})) - without
                    assert added.min() > -1e-7
                    tightened += added.max() > 1e-4
    assert tightened > 10


@pytest.mark.parametrize(("when", "loads"), [(NOON, 1.6), (NIGHT, 2.8)])
def test_a_sag_that_the_sensors_agree_on_is_seen_by_the_check(site, when, loads):
    forecast, true = prior(site, when), really(site, loads)
    estimate = StateEstimator(site).estimate(forecast, read(true, when))
    assert not (estimate.left_out or estimate.disputed)
    assert may_charge(site, forecast) and not may_charge(site, estimate.forecast)
    lowest_pu = modelled(Physics(true), forecast).voltage_pu.min()
    assert modelled(Physics(site), estimate.forecast).voltage_pu.min() == pytest.approx(lowest_pu, abs=0.004)


def test_a_swell_that_the_sensors_agree_on_curtails_more():
    site = load_site(case_path("overvoltage"))
    step = control(site)
    calm, swollen = (step.decide(read(really(site, substation_pu=by), NOON)) for by in (0, 0.015))
    true = Physics(really(site, substation_pu=0.015))
    before, after = (
        true.feeder(Surroundings.of(calm.forecast), decision.verdict.grid_kw[None]).voltage_pu.max()
        for decision in (calm, swollen)
    )
    assert before > 1.05 and after < 1.044


@pytest.mark.parametrize("when", [NIGHT, NOON])
@pytest.mark.parametrize("offset_pu", [-0.04, -0.01, 0.02, 0.04])
def test_another_substation_voltage_is_not_taken_for_absurd_loads(site, when, offset_pu):
    forecast = prior(site, when)
    estimate = StateEstimator(site).estimate(forecast, read(really(site, substation_pu=offset_pu), when))
    assert not (estimate.left_out or estimate.disputed)
    assert estimate.substation_pu == pytest.approx(1 + offset_pu, abs=0.001)
    factors = estimate.forecast.shapes / forecast.shapes
    assert factors.min() >= 1 and factors.max() < 1.501


def margin_pu(site, forecast):
    """What the planner keeps from the lowest voltage, for the shapes."""
    physics, lowest_pu = Physics(site), []
    for errors in [0 * forecast.shapes[:, 0], *np.diag(forecast.sigmas.shapes[:, 0])]:
        erring = replace(forecast, shapes=forecast.shapes + errors[:, None])
        lowest_pu.append(modelled(physics, erring).voltage_pu.min())
    return 2.326 * np.linalg.norm(np.array(lowest_pu[1:]) - lowest_pu[0])


def test_sensors_that_agree_shrink_the_present_margin_and_one_alone_does_not(site):
    forecast, seen, estimator = prior(site, NOON), read(site, NOON), StateEstimator(site)
    by_three = estimator.estimate(forecast, seen).forecast
    by_one = estimator.estimate(forecast, off(seen, mg1=None, mg2=None, mg3=0.003)).forecast
    assert 0 < margin_pu(site, by_three) < margin_pu(site, forecast) / 3
    assert margin_pu(site, by_one) == pytest.approx(margin_pu(site, forecast))
    np.testing.assert_array_equal(by_three.sigmas.shapes[:, 1:], forecast.sigmas.shapes[:, 1:])


@pytest.mark.parametrize("noise_pu", [0, 0.001, 0.002])
def test_the_margin_covers_the_true_voltage_with_noisy_sensors(site, noise_pu):
    generator, estimator, physics = np.random.default_rng(0), StateEstimator(site), Physics(site)
    true, seen = prior(site, NOON), read(site, NOON)
    true_pu, missed = modelled(physics, true).voltage_pu.min(), 0
    for _ in range(100):
        wrong = prior(site, NOON, generator.normal(1, 0.06, (3, 1)))
        noisy = off(seen, **dict(zip(site.index, generator.normal(0, noise_pu, 3), strict=True)))
        forecast = estimator.estimate(wrong, noisy).forecast
        missed += modelled(physics, forecast).voltage_pu.min() - margin_pu(site, forecast) > true_pu
    assert missed <= 3


def test_a_perfect_forecast_is_left_as_it_is(site):
    forecast = prior(site, NOON)
    forecast = replace(forecast, sigmas=replace(forecast.sigmas, shapes=0 * forecast.shapes))
    corrected = StateEstimator(site).estimate(forecast, read(site, NOON)).forecast
    np.testing.assert_array_equal(corrected.shapes, forecast.shapes)
    assert not corrected.sigmas.shapes.any()


def test_with_no_feeder_or_no_voltage_the_forecast_is_handed_back(site, tmp_path):
    forecast = prior(site, NOON)
    silent = off(read(site, NOON), mg1=None, mg2=None, mg3=np.nan)
    assert StateEstimator(site).estimate(forecast, silent).forecast is forecast
    assert (
        StateEstimator(load_site(write_site(tmp_path))).estimate(forecast, read(site, NOON)).forecast
        is forecast
    )
