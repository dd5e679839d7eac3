from datetime import date

import numpy as np
import pytest

from forecasting.forecasters import make_forecaster
from gridmodel.settings.sources import MqttSource
from tests.forecasting.listening import hour, house, look, teach

OFFICE = np.where((np.arange(24) >= 8) & (np.arange(24) < 18), 10.0, 2.0)
CLOSED = np.full(24, 2.0)
TANK = {"name": "tank", "max_kw": 3, "kwh_per_kelvin": 1, "min_c": 50, "max_c": 60, "draw_kw": "taps"}


def error_kw(folder, holidays, taught_days, day):
    """Of the forecast for one day of an office that is closed at weekends, and on days 28 and 63."""
    days = [CLOSED if k % 7 > 4 or k in (28, 63) else OFFICE for k in range(70)]
    site = house(folder, tables={"holidays": holidays})
    forecaster = make_forecaster(site, "learned")
    teach(forecaster, 0, np.concatenate(days[:taught_days]))
    return np.abs(look(site, forecaster, hour(24 * day)).load_kw[0] - days[day]).mean()


@pytest.mark.parametrize(("taught_days", "day"), [(28, 28), (35, 35), (28, 63)])
def test_a_holiday_is_forecast_as_a_sunday_and_does_not_spoil_the_next_monday(tmp_path, taught_days, day):
    knowing = error_kw(tmp_path / "knowing", [date(2026, 2, 2), date(2026, 3, 9)], taught_days, day)
    blind = error_kw(tmp_path / "blind", [], taught_days, day)
    assert knowing < 0.2 * blind


@pytest.mark.parametrize("method", ["learned", "persistence"])
def test_an_asset_s_file_is_read_only_before_the_present(tmp_path, method):
    usual = np.where(np.arange(24) == 7, 3.0, 0.0)
    site = house(tmp_path, {"taps": [*usual, *usual, *[9.0] * 24]}, thermal=[TANK])
    inputs = look(site, make_forecaster(site, method), hour(48)).inputs
    assert inputs["thermal.draw_kw"][0] == pytest.approx(usual)
    assert inputs["thermal.ambient_c"][0] == pytest.approx([20] * 24)
    assert look(site, make_forecaster(site, "perfect"), hour(48)).inputs["thermal.draw_kw"].min() == 9


@pytest.mark.parametrize(("at", "expected"), [(0, [1, 1]), (24 * 30, [1, 2])])
def test_with_no_recent_past_it_has_the_present_value_or_the_file_s_last_days(tmp_path, at, expected):
    site = house(tmp_path, {"taps": list(range(1, 25))}, thermal=[TANK])
    assert (
        look(site, make_forecaster(site, "learned"), hour(at), 2).inputs["thermal.draw_kw"][0].tolist()
        == expected
    )


def test_a_feed_is_read_ahead(tmp_path):
    site = house(tmp_path, {"taps": [1, 2, 3]}, thermal=[TANK])
    site.sources["taps"] = MqttSource(source="mqtt", topic="taps")
    assert look(site, make_forecaster(site, "learned"), hour(1), 2).inputs["thermal.draw_kw"].tolist() == [
        [2, 3]
    ]
