"""Tariffs turned into a price for each slot."""

from datetime import UTC, datetime

import pytest

from gridmodel import InputError, load_site
from tests.sites import START, write_site


def prices(folder, tariff, start=START, count=24, columns=None, **tables):
    site = load_site(write_site(folder, columns, tariff=tariff, **tables))
    return [list(values) for values in site.prices(site.time_grid.window(start, count))]


def test_fees_and_tax_come_on_top_of_the_spot_price(tmp_path):
    tariff = {
        "import_price": "spot",
        "export_price": "spot",
        "import_fee": 0.1,
        "tax_rate": 0.2,
        "export_fee": 0.01,
    }
    bought, sold, _ = prices(tmp_path, tariff, count=2, columns={"spot": [0.15, -0.2]})
    assert bought == pytest.approx([0.3, -0.12]) and sold == pytest.approx([0.14, -0.21])


def test_export_earns_the_energy_price_at_a_substation_and_nothing_at_a_house(tmp_path):
    assert prices(tmp_path, {"import_price": 0.3, "metered_at": "substation"}, count=1)[1] == [0.3]
    assert prices(tmp_path, {"import_price": 0.3}, count=1)[1] == [0]


def test_periods_go_by_weekday_and_season_and_the_last_one_wins(tmp_path):
    periods = [
        {"start": "22:00", "end": "06:00", "import_price": 0.1},
        {"start": "05:00", "end": "07:30", "days": ["mon"], "months": [1], "import_price": 0.5},
    ]
    tariff = {"import_price": 0.3, "period": periods}
    assert prices(tmp_path, tariff)[0] == pytest.approx([0.1] * 5 + [0.5, 0.5, 0.4] + [0.3] * 14 + [0.1] * 2)
    for other_day in datetime(2026, 1, 6, tzinfo=UTC), datetime(2026, 2, 2, tzinfo=UTC):
        assert prices(tmp_path, tariff, other_day)[0] == pytest.approx([0.1] * 6 + [0.3] * 16 + [0.1] * 2)


@pytest.mark.parametrize(
    ("zone", "midnight", "cheap"),
    [
        ("Europe/Berlin", "2026-03-29T00:00+01:00", 20),
        ("Europe/Berlin", "2026-10-25T00:00+02:00", 28),
        ("Australia/Sydney", "2026-10-04T00:00+10:00", 20),
        ("Australia/Sydney", "2026-04-05T00:00+11:00", 28),
    ],
)
def test_tariff_hours_follow_the_local_clock_across_its_change(tmp_path, zone, midnight, cheap):
    tariff = {"import_price": 0.3, "period": [{"start": "00:00", "end": "06:00", "import_price": 0.1}]}
    tables = {"timezone": zone, "control": {"slot_minutes": 15}}
    bought = prices(tmp_path, tariff, datetime.fromisoformat(midnight), cheap + 73, **tables)[0]
    assert bought == pytest.approx([0.1] * cheap + [0.3] * 72 + [0.1])


def test_prices_past_their_end_are_estimated_from_earlier_days_and_marked(tmp_path):
    days = [hour / 100 + level for level in (0.1, 0.2, 0.9) for hour in range(24)]
    bought, _, estimated = prices(tmp_path, {"import_price": "spot"}, count=75, columns={"spot": days})
    assert bought[72:] == pytest.approx([0.2, 0.21, 0.22]) and estimated == [False] * 72 + [True] * 3


@pytest.mark.parametrize(
    ("period", "cause"),
    [
        ({"start": "25:00", "import_price": 1}, "not a local time"),
        ({"days": ["funday"], "import_price": 1}, "not a day"),
        ({"start": "08:00"}, "sets nothing"),
    ],
)
def test_a_bad_period_is_refused_with_its_cause(tmp_path, period, cause):
    with pytest.raises(InputError, match=cause):
        prices(tmp_path, {"import_price": 0.3, "period": [period]})
