from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from forecasting.forecasters import METHODS, default_method, make_forecaster
from gridmodel import InputError
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.settings.forecast import ForecastSettings
from tests.forecasting.listening import hour, house, look, teach


def forecast_of(site, method, slots=48, later=0):
    time = site.start + later * site.time_grid.length
    return make_forecaster(site, method).forecast(Snapshot(time), site.time_grid.window(time, slots))


def test_perfect_is_the_series_itself(feeder34):
    forecast = forecast_of(feeder34, "perfect")
    truth = Forecast.recorded(feeder34, forecast.slots)
    for name in ("load_kw", "renewable_kw", "shapes", "import_price", "hours", "estimated"):
        np.testing.assert_array_equal(getattr(forecast, name), getattr(truth, name))
    assert not any(rows.any() for rows in vars(forecast.sigmas).values())


def test_noisy_knows_the_present_and_errs_by_sigma_later(tmp_path):
    site = house(tmp_path, {"pv": [50] * 999 + [100]}, load_kw=3, pv_kw="pv", forecast_sigma_kw=5)
    forecast = forecast_of(site, "noisy", 999)
    errors = forecast.renewable_kw[0] - 50
    assert errors[0] == 0 and abs(errors.mean()) < 0.5 and errors.std() == pytest.approx(5, rel=0.1)
    assert forecast.sigmas.renewable_kw[0].tolist() == [0] + [5] * 998
    assert (forecast.load_kw == 3).all()


def test_noise_stays_within_zero_and_capacity(tmp_path):
    site = house(tmp_path, {"pv": [0, 10] * 50}, load_kw=3, pv_kw="pv", forecast_sigma_kw=50)
    renewable_kw = forecast_of(site, "noisy", 100).renewable_kw
    assert (renewable_kw.min(), renewable_kw.max()) == (0, 10)


def test_noise_depends_on_seed_slot_and_microgrid_alone(feeder34):
    noon = forecast_of(feeder34, "noisy", later=24).renewable_kw
    np.testing.assert_array_equal(forecast_of(feeder34, "noisy", 8, later=24).renewable_kw, noon[:, :8])
    alone = replace(feeder34, microgrids=feeder34.microgrids[2:], links=(), feeder=None)
    np.testing.assert_array_equal(forecast_of(alone, "noisy", later=24).renewable_kw[0], noon[2])
    reseeded = replace(feeder34, forecast=ForecastSettings(seed=1))
    assert not np.array_equal(forecast_of(reseeded, "noisy", later=24).renewable_kw, noon)
    assert not np.array_equal(forecast_of(feeder34, "noisy", later=25).renewable_kw[:, 1:9], noon[:, 2:10])


def test_load_errors_reach_the_unmeasured_shapes_in_the_present_slot_too(feeder34):
    forecast = forecast_of(replace(feeder34, forecast=ForecastSettings(load_sigma=0.05)), "noisy", 400)
    truth = Forecast.recorded(feeder34, forecast.slots)
    np.testing.assert_array_equal(forecast.load_kw[:, 0], truth.load_kw[:, 0])
    assert (forecast.shapes[:, 0] != truth.shapes[:, 0]).all()
    np.testing.assert_allclose(forecast.sigmas.shapes, 0.05 * truth.shapes)
    for name in ("load_kw", "shapes"):
        assert (getattr(forecast, name) / getattr(truth, name)).std() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_the_present_slot_holds_the_readings_and_what_is_left_of_it(tmp_path, method):
    site = house(tmp_path, load_kw=1, pv_kw=4)
    time = hour(0) + timedelta(minutes=45)
    forecast = look(site, make_forecaster(site, method), time, 3, load_kw=7.0, renewable_kw=0.0)
    assert (forecast.load_kw[0, 0], forecast.renewable_kw[0, 0]) == (7, 0)
    assert forecast.hours.tolist() == [0.25, 1, 1]


@pytest.mark.parametrize("method", METHODS)
def test_a_load_known_from_telemetry_alone_outlasts_missing_readings(tmp_path, method):
    site = house(tmp_path)
    forecaster = make_forecaster(site, method)
    np.testing.assert_allclose(look(site, forecaster, hour(0), load_kw=6.0).load_kw, 6)
    teach(forecaster, 0, [6, np.nan, np.nan])
    forecast = look(site, forecaster, hour(3), soc=0.5)
    np.testing.assert_allclose(forecast.load_kw, 6)
    assert (
        (forecast.sigmas.load_kw > 0).all()
        and not forecast.renewable_kw.any()
        and not forecast.estimated.any()
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_load_never_heard_of_is_a_marked_guess_and_not_zero(tmp_path, method):
    site = house(tmp_path, max_import_kw=20)
    forecast = look(site, make_forecaster(site, method), hour(0))
    assert (forecast.load_kw == 10).all() and forecast.estimated.all()


def test_persistence_repeats_yesterday_and_the_day_before_where_that_is_missing(tmp_path):
    site = house(tmp_path)
    forecaster = make_forecaster(site, "persistence")
    teach(forecaster, 0, np.where(np.arange(48) == 29, np.nan, np.arange(48.0)))
    forecast = look(site, forecaster, hour(48), 30)
    assert forecast.load_kw[0, :7].tolist() == [24, 25, 26, 27, 28, 5, 30]
    assert forecast.load_kw[0, 24] == 24
    np.testing.assert_allclose(forecast.sigmas.load_kw, 24)  # each day was 24 kW above the one before


@pytest.mark.parametrize("method", ["learned", "persistence"])
@pytest.mark.parametrize("later", [-28 * 48, -28 * 48 + 3, 0, 29])
def test_no_load_generation_or_shape_is_read_from_the_present_slot_on(feeder34, method, later):
    def spoilt(first):
        site = replace(feeder34, signals=feeder34.signals.copy())
        powers = [getattr(m, key) for m in site.microgrids for key in ("load_kw", "pv_kw", "wind_kw")]
        for name in [*powers, *site.feeder.shapes]:
            site.signals.update(
                name, site.signals.series(name)[site.start + first * site.time_grid.length :] + 999
            )
        return values(site)

    def values(site):
        forecast = forecast_of(site, method, later=later)
        return np.vstack(
            [forecast.load_kw, forecast.renewable_kw, forecast.shapes, *vars(forecast.sigmas).values()]
        )

    np.testing.assert_array_equal(spoilt(later), values(feeder34))
    assert later == -28 * 48 or not np.array_equal(spoilt(later - 1), values(feeder34))


def test_the_default_is_learned_unless_a_simulation_has_its_loads_on_file(feeder34):
    assert default_method(feeder34, feeder34.start, live=True) == "learned"
    assert default_method(feeder34, feeder34.start, live=False) == "noisy"
    assert default_method(feeder34, hour(0), live=False) == "learned"
    chosen = replace(feeder34, forecast=ForecastSettings(method="perfect"))
    assert default_method(chosen, hour(0), live=True) == "perfect"


def test_an_unknown_method_is_refused_with_the_nearest(feeder34):
    with pytest.raises(InputError, match='did you mean "learned"'):
        make_forecaster(feeder34, "learnt")
