"""A curtailed reading is a lower bound on what was available."""

import contextlib

import numpy as np
import pytest

from controller.control.records import SlotRecord
from controller.state.database import open_to_write
from controller.state.memory import recall
from controller.state.store import Store
from forecasting.forecasters import make_forecaster
from tests.forecasting.listening import hour, house, look, teach
from tests.forecasting.test_generation import CAPE_TOWN, sunshine

DAYS = 12
places = pytest.mark.parametrize("tables", [{}, {"location": CAPE_TOWN}], ids=["nowhere", "located"])
methods = pytest.mark.parametrize("method", ["learned", "persistence"])


def weather_kw():
    """Mostly sunny, with two dull days and passing clouds."""
    days = np.repeat([1, 0.9, 0.3, 1, 0.95, 0.85, 1, 0.4, 0.9, 1, 0.9, 0.95], 24)
    return sunshine(DAYS) * days * np.random.default_rng(1).uniform(0.85, 1, 24 * DAYS)


def without_export(available_kw, load_kw=1.5, capacity_kwh=20):
    """What the array makes for a house that may not export: once the battery is full, only the load."""
    output_kw, stored_kwh = available_kw.copy(), 0.0
    for k, kw in enumerate(available_kw):
        output_kw[k] = min(kw, load_kw + capacity_kwh - stored_kwh)
        stored_kwh = max(stored_kwh + output_kw[k] - load_kw, 0.0)
    return output_kw, output_kw < available_kw


def next_day_kwh(site, forecaster):
    return look(site, forecaster, hour(24 * DAYS)).renewable_kw.sum()


def taught(site, method, output_kw, curtailed=False):
    forecaster = make_forecaster(site, method)
    teach(forecaster, 0, renewable_kw=output_kw, curtailed=curtailed)
    return forecaster


@places
@methods
def test_sun_that_is_curtailed_most_noons_is_forecast_as_if_it_had_been_seen(tmp_path, tables, method):
    site, available_kw = house(tmp_path, tables=tables), weather_kw()
    output_kw, curtailed = without_export(available_kw)
    assert output_kw.sum() < 0.6 * available_kw.sum()
    seeing_kwh = next_day_kwh(site, taught(site, method, available_kw))
    assert next_day_kwh(site, taught(site, method, output_kw, curtailed)) == pytest.approx(
        seeing_kwh, rel=0.1
    )


@places
@methods
def test_an_array_that_only_just_reaches_its_limit_is_not_forecast_past_it(tmp_path, tables, method):
    """The inverter clips at 6 kW, which on two days in three is also the limit in force."""
    site, output_kw = house(tmp_path, tables=tables), np.minimum(weather_kw(), 6)
    curtailed = (output_kw == 6) & (np.arange(24 * DAYS) // 24 % 3 > 0)
    seeing_kwh = next_day_kwh(site, taught(site, method, output_kw))
    forecast_kw = look(site, taught(site, method, output_kw, curtailed), hour(24 * DAYS)).renewable_kw
    assert forecast_kw.sum() == pytest.approx(seeing_kwh, rel=0.04)
    assert forecast_kw.max() < 6.5


@methods
def test_readings_that_are_all_marked_curtailed_teach_just_what_they_show(tmp_path, method):
    """A standby controller cannot know who is being curtailed, so it marks every slot."""
    site, output_kw = house(tmp_path), np.tile(sunshine(1), DAYS)
    forecast_kwh = next_day_kwh(site, taught(site, method, output_kw, True))
    assert forecast_kwh == pytest.approx(sunshine(1).sum(), rel=0.03)


def test_a_high_curtailed_reading_after_a_dull_morning_lifts_the_next_hours(tmp_path):
    site, available_kw = house(tmp_path, tables={"location": CAPE_TOWN}), weather_kw()
    noon = 24 * (DAYS - 1) + 10
    available_kw[noon - 10 : noon] *= 0.2
    forecaster = taught(site, "learned", available_kw[:noon])
    unaware_kw = look(site, forecaster, hour(noon)).renewable_kw[0, 1]
    aware_kw = look(site, forecaster, hour(noon), curtailed=True, renewable_kw=8.0).renewable_kw[0, 1]
    assert unaware_kw < 5 and 6.5 < aware_kw < 11


def test_curtailed_slots_train_the_same_model_after_a_restart(tmp_path):
    site, available_kw = house(tmp_path), weather_kw()
    database = open_to_write(tmp_path / "state.sqlite")
    database.execute("PRAGMA synchronous = OFF")
    with contextlib.closing(Store(database)) as store:
        for k, (kw, curtailed) in enumerate(zip(*without_export(available_kw), strict=True)):
            means = np.ones(1), np.array([kw]), *np.zeros((6, 1)), np.array([curtailed])
            store.add_slot(SlotRecord(hour(k), 1.0, "plan", *[0.0] * 6, *means), ["house"], 60)
        recalled, *_ = recall(store, site, make_forecaster(site, "learned"), hour(24 * DAYS))
    seeing_kwh = next_day_kwh(site, taught(site, "learned", available_kw))
    assert next_day_kwh(site, recalled) == pytest.approx(seeing_kwh, rel=0.1)
