"""A price signal that says when the next day's values are published."""

from datetime import UTC, datetime, timedelta

import pytest

from gridmodel import InputError, load_site
from tests.sites import write_site

MIDNIGHT = datetime(2026, 3, 27, 23, tzinfo=UTC)  # in Berlin, where the second day has 23 hours


def priced(folder, published_at, **tables):
    spot = {"file": "series.csv", "unit": "EUR/kWh", "published_at": published_at}
    settings = {"timezone": "Europe/Berlin", "tariff": {"import_price": "spot"}, "signal": {"spot": spot}}
    columns = {"price": [0.1] * 24 + [0.3] * 23 + [0.9] * 24}
    return load_site(write_site(folder, columns, MIDNIGHT, **settings | tables))


@pytest.mark.parametrize("published_at", ["13:00", 13])
@pytest.mark.parametrize(
    ("hours", "known", "last"), [(12.99, 24, 0.1), (13, 47, 0.2), (35.99, 47, 0.2), (36, 71, 0.9)]
)
def test_tomorrow_is_estimated_and_marked_until_its_local_hour(tmp_path, published_at, hours, known, last):
    site = priced(tmp_path, published_at)
    slots = site.time_grid.window(MIDNIGHT, 71)
    bought, _, estimated = site.prices(slots, known_at=MIDNIGHT + timedelta(hours=hours))
    assert estimated.tolist() == [False] * known + [True] * (71 - known)
    assert bought[-1] == pytest.approx(last)
    assert site.prices(slots)[0][-1] == 0.9


@pytest.mark.parametrize("published_at", ["1 pm", 25, 13.5, True])
def test_a_publication_that_is_no_time_is_refused(tmp_path, published_at):
    with pytest.raises(InputError, match=r"published_at.*is not a local time"):
        priced(tmp_path, published_at)


def test_only_a_price_can_be_published(tmp_path):
    with pytest.raises(
        InputError, match=r'load_kw: signal "spot" has published_at, which is only for prices'
    ):
        priced(tmp_path, 13, microgrid=[{"name": "house", "load_kw": "spot"}])
