import numpy as np
import pandas as pd
import pvlib
import pytest

from controller.studies.closed_loop import closed_loop
from forecasting.forecasters import make_forecaster
from forecasting.sun import clear_sky
from gridmodel.settings.forecast import Location
from tests.forecasting.listening import hour, house, look, teach

CAPE_TOWN = {"latitude": -33.9, "longitude": 18.4}
PANELS = {"source": "open-meteo", "panels": {"peak_kw": 10, "tilt": 30, "azimuth": 0}}
TURBINE = {"source": "open-meteo", "turbine": {"hub_height_m": 20, "power_curve": [[3, 0], [12, 6]]}}


def haurwitz(times, latitude, longitude):
    zenith = pvlib.solarposition.get_solarposition(times, latitude, longitude)["zenith"]
    return pvlib.clearsky.haurwitz(zenith)["ghi"].to_numpy() / 1000


def sunshine(days):
    """A level 10 kW array in Cape Town under a clear sky, by the hour."""
    return 10 * haurwitz(pd.date_range(hour(0.5), periods=24 * days, freq="h"), **CAPE_TOWN)


def with_weather(folder, **foretold_kw):
    sources = {name: {"sun": PANELS, "wind": TURBINE}[name] for name in foretold_kw}
    keys = {{"sun": "pv_kw", "wind": "wind_kw"}[name]: name for name in foretold_kw}
    site = house(folder, tables={"location": CAPE_TOWN, "signal": sources}, load_kw=1, **keys)
    for name, values in foretold_kw.items():
        site.signals.update(name, pd.Series(values, site.time_grid.window(hour(0), len(values)), dtype=float))
    return site


@pytest.mark.parametrize(
    "place", [CAPE_TOWN, {"latitude": 69.6, "longitude": 19}, {"latitude": 21, "longitude": -158}]
)
def test_the_clear_sky_agrees_with_pvlib(place):
    times = pd.date_range("2026-01-01", "2027-01-01", freq="1007min", tz="UTC")
    ours = clear_sky(Location(**place), np.array([time.timestamp() for time in times]))
    np.testing.assert_allclose(ours, haurwitz(times, **place), atol=0.003)


def test_one_morning_reading_and_a_location_give_the_whole_day(tmp_path):
    site, output_kw = house(tmp_path, tables={"location": CAPE_TOWN}), sunshine(2)
    forecast = look(site, make_forecaster(site, "learned"), hour(8), renewable_kw=output_kw[8])
    np.testing.assert_allclose(forecast.renewable_kw[0], output_kw[8:32], atol=0.7)


def test_sun_and_steady_wind_are_told_apart_in_their_sum(tmp_path):
    site, output_kw = house(tmp_path, tables={"location": CAPE_TOWN}), sunshine(6) + 3
    forecaster = make_forecaster(site, "learned")
    teach(forecaster, 0, renewable_kw=output_kw[:120])
    np.testing.assert_allclose(look(site, forecaster, hour(120)).renewable_kw[0], output_kw[120:], atol=0.1)


def test_weather_is_used_as_it_stands_until_the_site_has_produced(tmp_path):
    site = with_weather(tmp_path, sun=sunshine(1))
    forecast = look(site, make_forecaster(site, "learned"), hour(0))
    np.testing.assert_allclose(forecast.renewable_kw[0], sunshine(1))
    assert forecast.sigmas.renewable_kw[0, 10] > 1 and not forecast.estimated.any()


def test_weather_is_corrected_for_size_and_shade_by_what_the_site_produced(tmp_path):
    generator = np.random.default_rng(0)
    sun_kw = sunshine(15) * np.repeat(generator.uniform(0.2, 1, 15), 24)
    wind_kw = np.repeat(generator.uniform(0, 6, 60), 6)
    output_kw = 0.8 * sun_kw * np.where(np.arange(360) % 24 < 7, 0.3, 1) + 0.5 * wind_kw
    site = with_weather(tmp_path, sun=sun_kw, wind=wind_kw)
    forecaster = make_forecaster(site, "learned")
    teach(forecaster, 0, renewable_kw=output_kw[:336])
    np.testing.assert_allclose(look(site, forecaster, hour(336)).renewable_kw[0], output_kw[336:], atol=0.35)


@pytest.mark.parametrize("foretold_days", [0, 4])
def test_weather_that_never_came_or_ran_out_is_not_taken_for_darkness(tmp_path, foretold_days):
    site = with_weather(tmp_path, sun=sunshine(5)[: 24 * foretold_days])
    forecaster = make_forecaster(site, "learned")
    teach(forecaster, 0, renewable_kw=sunshine(4))
    forecast = look(site, forecaster, hour(96))
    np.testing.assert_allclose(forecast.renewable_kw[0], sunshine(5)[96:], atol=0.2)
    assert forecast.estimated.all() == bool(foretold_days)


@pytest.mark.parametrize("method", ["learned", "persistence"])
def test_curtailed_samples_do_not_lower_the_forecast(tmp_path, method):
    site, available_kw = house(tmp_path), np.tile(sunshine(1), 6)
    output_kw = np.where(np.arange(144) >= 96, np.minimum(available_kw, 2), available_kw)
    forecaster = make_forecaster(site, method)
    teach(forecaster, 0, renewable_kw=output_kw[:130], curtailed=(output_kw < available_kw)[:130])
    forecast = look(site, forecaster, hour(130), curtailed=True, renewable_kw=2.0)
    np.testing.assert_allclose(forecast.renewable_kw[0], np.roll(sunshine(1), -10), atol=0.1)


@pytest.mark.parametrize("method", ["learned", "persistence"])
@pytest.mark.parametrize("yesterday_kw", [[], [0.5] * 72], ids=["first day", "after dull days"])
def test_ten_kilowatts_curtailed_to_two_stay_curtailed(tmp_path, method, yesterday_kw):
    """Export is forbidden and the load is 2 kW. After dull days the forecast alone would lift the limit."""
    columns = {"pv": yesterday_kw + [10] * 24}
    site = house(tmp_path, columns, hour(-len(yesterday_kw)), load_kw=2, pv_kw="pv", max_export_kw=0)
    for decision, outcome in closed_loop(site, hour(0), 8, method):
        assert outcome.renewable_kw[0, 0] == pytest.approx(2, abs=0.01)
        assert yesterday_kw or decision.forecast.renewable_kw[0, 0] == pytest.approx(10, rel=0.05)
