import sys
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings

from adapters.feeds.power import solar_kw, wind_kw
from adapters.feeds.queries import base_url
from gridmodel import InputError
from gridmodel.io.responses.openmeteo import open_meteo_weather
from gridmodel.settings.forecast import Location
from gridmodel.settings.sources import Turbine, WeatherSource
from tests.responses import T0, replaced, weather

EQUATOR = Location(latitude=0, longitude=0)
NOON = datetime(2026, 3, 20, 12, 7, 30, tzinfo=UTC).timestamp()  # the sun is overhead there
CURVE = [[3, 0], [13, 100], [25, 100]]


def sky(times, beam, diffuse, air_c=25, suffix=""):
    light = {
        "shortwave_radiation": beam + diffuse,
        "direct_normal_irradiance": beam,
        "diffuse_radiation": diffuse,
    }
    rest = {"temperature_2m": air_c, "wind_speed_10m": 0, "wind_speed_80m": 6}
    variables = {name + suffix: value for name, value in light.items()} | rest
    return weather(times, **{name: [value] * len(times) for name, value in variables.items()})


def solar(document, inverter_kw=None, **plane):
    panels = {"peak_kw": 10, "tilt": 0, "azimuth": 180, "losses": 0} | plane
    source = WeatherSource(source="open-meteo", panels=panels, inverter_kw=inverter_kw)
    return solar_kw(open_meteo_weather(document), source, EQUATOR)


def wind(height, units=None, **speeds):
    count = len(next(iter(speeds.values())))
    response = open_meteo_weather(weather([T0 + 900 * k for k in range(count)], units, **speeds))
    return wind_kw(response, Turbine(hub_height_m=height, power_curve=CURVE)).values


@pytest.mark.parametrize("suffix", ["", "_instant"])
def test_full_sun_gives_the_rating_less_heat_and_losses(suffix):
    # In still air, 1000 W/m2 warms the cells by 1000 / 25 = 40 K, which costs 40 x 0.37%.
    clear = sky([NOON - 450, NOON + 450], 900, 100, suffix=suffix)
    assert solar(clear, losses=0.1).values[0 if suffix else 1] == pytest.approx(10 * 0.852 * 0.9, rel=2e-3)


def test_the_inverter_caps_the_power():
    assert solar(sky([NOON], 900, 100), inverter_kw=5).values == [5]


def test_radiation_powers_the_quarter_before_its_stamp():
    power = solar(sky([NOON], 900, 100))
    assert (power.starts[0], power.ends[0]) == (NOON - 900, NOON)


def test_azimuth_is_by_the_compass():
    morning = sky([NOON - 3 * 3600 + 450], 1000, 0, air_c=-15)  # the sun is 45 degrees up in the east
    morning["minutely_15"] = {name: values * 2 for name, values in morning["minutely_15"].items()}
    morning["minutely_15"]["time"][0] -= 900
    morning["minutely_15"]["shortwave_radiation"] = [707, 707]
    assert solar(morning, tilt=45, azimuth=90).values[1] == pytest.approx(10, rel=0.03)
    assert solar(morning, tilt=45, azimuth=270).values[1] < 0.4  # only what the ground reflects


def test_night_is_zero_but_missing_radiation_is_unknown():
    night = sky([T0, T0 + 900], 0, 0)
    night["minutely_15"]["direct_normal_irradiance"][1] = None
    np.testing.assert_array_equal(solar(night).values, [0, np.nan])


@pytest.mark.parametrize(("speed", "kw"), [(2, 0), (8, 50), (20, 100), (26, 0)])
def test_wind_follows_the_curve_from_cut_in_to_cut_out(speed, kw):
    assert wind(10, wind_speed_10m=[speed]) == pytest.approx([kw])


def test_wind_is_read_in_the_unit_that_the_response_states():
    assert wind(10, {"wind_speed_10m": "km/h"}, wind_speed_10m=[28.8]) == pytest.approx([50])
    with pytest.raises(InputError, match="wind speed is in"):
        wind(10, {"wind_speed_10m": "bft"}, wind_speed_10m=[5])


def test_wind_at_the_hub_follows_the_power_law_through_two_heights():
    # Twice the speed at eight times the height is an exponent of 1/3.
    assert wind(270, wind_speed_10m=[4], wind_speed_80m=[8]) == pytest.approx([90])
    assert wind(80, wind_speed_10m=[4], wind_speed_80m=[None]) == pytest.approx([(4 * 8 ** (1 / 7) - 3) * 10])


def test_a_step_takes_the_mean_of_the_wind_at_its_ends():
    assert wind(10, wind_speed_10m=[4, 8]) == pytest.approx([30, 50])


async def test_one_request_serves_every_roof_and_turbine(service, rig, documented):
    service.answer = sky([T0 + 900 * k for k in range(97)], 0, 100)
    signals = {name: documented(name) for name in ("roof", "mast")}
    run = await rig(signals=signals, location={"latitude": 52.5, "longitude": 13.4}).refresh()
    [request] = service.requests
    assert request.path == "/v1/forecast"
    assert (request.query["timeformat"], request.query["wind_speed_unit"]) == ("unixtime", "ms")
    assert "timezone" not in request.query and "apikey" not in request.query
    assert set(request.query["minutely_15"].split(",")) == set(service.answer["minutely_15"]) - {"time"}
    # 100 W/m2 of even sky, of which a 30 degree roof sees 93.3% and 1.7% off the ground, at 28.8 C.
    assert run.site.signals.series("roof")["2026-01-05 11:00"] == pytest.approx(0.95 * 0.986 * 0.86, rel=0.01)
    assert run.values("mast")[0] == pytest.approx((6 * (30 / 80) ** 0.5 - 3) * 4 / 3)
    assert "CC BY 4.0" in run.status("roof").notes[0]


async def test_a_customers_key_is_sent_and_a_refusal_gives_its_reason(service, rig, documented, monkeypatch):
    monkeypatch.setenv("WEATHER_KEY", "a-made-up-key")
    service.status, service.answer = 400, {"error": True, "reason": "Plan has run out"}
    run = await rig(documented("mast") | {"token_env": "WEATHER_KEY"}, location=dict(EQUATOR)).refresh()
    assert service.requests[0].query["apikey"] == "a-made-up-key"
    assert "Plan has run out" in run.status().error
    assert base_url(run.site.sources["spot"].model_copy(update={"base_url": None})).startswith(
        "https://customer-"
    )


def test_weather_needs_a_place_and_only_solar_needs_pvlib(rig, documented, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(InputError, match=r"\[location\]"):
        rig(documented("mast"))
    rig(documented("mast"), location=dict(EQUATOR))
    with pytest.raises(InputError, match=r'signal "spot": solar power needs pvlib; .*\[solar\]'):
        rig(documented("roof"), location=dict(EQUATOR))


@settings(max_examples=100)
@given(replaced(sky([NOON, NOON + 900], 600, 100)))
def test_any_weather_gives_power_within_the_rating_or_a_message(document):
    try:
        powers = [
            solar(document, inverter_kw=100, tilt=30).values,
            wind_kw(open_meteo_weather(document), Turbine(hub_height_m=30, power_curve=CURVE)).values,
        ]
    except InputError:
        return
    assert all(np.isnan(kw) or 0 <= kw <= 100 for kw in np.concatenate(powers))
