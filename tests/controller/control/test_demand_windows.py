"""Demand charges in windows, and public holidays, from the site file to the bill."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import controller
from controller.control.metering.peaks import peak_keys
from gridmodel import InputError, load_site
from tests.loops import house_site, loop_for, run
from tests.sites import START, battery, write_site

EVENING = {"price_per_kw": 10, "start": "02:00", "end": "04:00"}


@pytest.mark.parametrize("method", ["sequential", "socp", "admm"])
@pytest.mark.parametrize(
    ("tariff", "grid_kw", "demand"),
    [
        ({"demand": [EVENING]}, [None, None, 2, 2], 20),  # 4 kWh, spread over the window
        ({"demand": [EVENING], "demand_charge_per_kw": 4}, [5, 5, 2, 2], 40),
        ({"demand": [EVENING], "demand_charge_per_kw": 40}, [3.5, 3.5, 3.5, 3.5], 175),
        ({"demand": [EVENING, {"price_per_kw": 1, "end": "01:00"}]}, [3, 7, 2, 2], 23),
        ({"demand": [EVENING | {"days": ["sat"]}]}, [3, 3, 4, 4], 0),
    ],
)
def test_each_window_has_a_peak_of_its_own(tmp_path, method, tariff, grid_kw, demand):
    house = {
        "name": "house",
        "load_kw": "load",
        "battery": battery(capacity_kwh=4, initial_soc=0, final_soc=0),
    }
    path = write_site(
        tmp_path, {"load": [3, 3, 4, 4]}, tariff={"import_price": 0.3} | tariff, microgrid=[house]
    )
    plan = controller.plan(load_site(path), method=method).to_dict()
    planned = [
        kw if expected else None
        for kw, expected in zip(plan["microgrids"]["house"]["grid_kw"], grid_kw, strict=True)
    ]
    assert planned == pytest.approx(grid_kw, abs=0.02)
    assert plan["costs"]["demand"] == pytest.approx(demand, abs=0.2)


def test_on_learned_forecasts_it_shaves_the_window_and_refills_outside_it(tmp_path):
    hour = np.arange(24 * 12) % 24
    load_kw = 3 + 2 * ((hour >= 17) & (hour < 20)) + np.random.default_rng(0).uniform(-0.3, 0.3, len(hour))
    tariff = {"import_price": 0.3, "demand": [{"price_per_kw": 10, "start": "17:00", "end": "20:00"}]}
    site = house_site(tmp_path, {"load_kw": load_kw}, 9, 60, 60, tariff=tariff)
    loop = loop_for(site)
    trace = run(loop, 48 * 60)
    peak_kw = trace.grid_kw[(hour[:48] >= 17) & (hour[:48] < 20)].max()
    assert peak_kw < 2.2  # idle: 5.3; foresight: about 1.8, from 10 kWh over three hours
    assert trace.grid_kw.max() > peak_kw + 1
    assert trace.whole.costs.demand.sum() == pytest.approx(10 * peak_kw)
    assert loop.in_force.seen.peak_kw == pytest.approx((peak_kw,), abs=0.01)
    assert list(peak_keys(site, START)) == ["house@17:00-20:00"]


@pytest.mark.parametrize(
    ("changes", "tariff", "prices"),
    [
        ({}, {}, [0.5, 0.5]),
        ({"holidays": "DE"}, {}, [0.5, 0.5]),
        ({"holidays": "DE-BY"}, {}, [0.5, 0.3]),  # Epiphany
        ({"holidays": ["de-by", "2026-01-05"]}, {}, [0.3, 0.3]),
        ({"holidays": "DE-BY"}, {"holidays_as_sundays": False}, [0.5, 0.5]),
    ],
)
def test_a_holiday_has_a_sundays_prices_and_windows(tmp_path, changes, tariff, prices):
    weekdays = {"days": ["mon", "tue", "wed", "thu", "fri"]}
    tariff |= {
        "import_price": 0.3,
        "period": [weekdays | {"import_price": 0.5}],
        "demand": [weekdays | {"price_per_kw": 1}],
    }
    site = load_site(write_site(tmp_path, tariff=tariff, timezone="Europe/Berlin", **changes))
    slots = site.time_grid.window(datetime(2026, 1, 6, tzinfo=UTC) - timedelta(hours=2), 2)  # around midnight
    assert site.prices(slots)[0] == pytest.approx(prices)
    assert site.demand.applies(slots)[0].tolist() == [price == 0.5 for price in prices]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"holidays": "Germany!"}, 'holidays: "Germany!" is not a known country'),
        ({"holidays": "DE-XX"}, '"DE-XX" is not a known region.*DE-'),
        ({"holidays": "24.12.2026"}, '"24.12.2026" is not a date such as "2026-12-24"'),
        ({"holidays": True}, "must be a region"),
        ({"tariff": {"import_price": 1, "demand": [EVENING, EVENING]}}, "have the same window"),
        ({"tariff": {"import_price": 1, "demand": [{"start": "02:00"}]}}, '"price_per_kw" is missing'),
    ],
)
def test_bad_settings_get_one_message(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(tmp_path, **changes))


def test_a_region_that_has_a_name_and_no_code_has_its_own_holidays(tmp_path):
    site = load_site(write_site(tmp_path, holidays="DE-Augsburg"))
    assert datetime(2026, 8, 8, tzinfo=UTC).date() in site.holidays
