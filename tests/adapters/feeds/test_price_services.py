import asyncio
import re

import numpy as np
import pytest
from aiohttp import web

from adapters.feeds.service import refresh_once
from gridmodel import InputError, load_site
from tests.responses import HOUR, T0, acknowledgement, auction, iso, period, publication, rate
from tests.sites import START, write_site


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("ENTSOE_TOKEN", "a made-up/token")


async def test_entsoe_is_asked_for_the_day_ahead_auction_of_one_zone(service, rig, documented):
    service.answer = publication(auction(period(0, 3, {1: 50, 2: -10})))
    run = await rig(documented("spot")).refresh()
    assert run.values() == pytest.approx([0.05, -0.01, -0.01])
    assert run.status().horizon_seconds == 3 * HOUR
    assert dict(service.requests[0].query) == {
        "securityToken": "a made-up/token",
        "documentType": "A44",
        "in_Domain": "10Y1001A1001A82H",
        "out_Domain": "10Y1001A1001A82H",
        "contract_MarketAgreement.type": "A01",
        "periodStart": "202512290000",
        "periodEnd": "202601080000",
    }


async def test_entsoe_is_paged_by_offset_after_a_hundred_series(service, rig, documented):
    async def answer(request):
        hours = range(130)[int(request.query.get("offset", 0)) :][:100]
        return publication(*(auction(period(hour, hour + 1, {1: hour})) for hour in hours))

    service.answer = answer
    run = await rig(documented("spot")).refresh()
    assert run.values() == pytest.approx(np.arange(130) / 1000)
    assert len(service.requests) == 2


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (200, acknowledgement("No matching data found for Data item"), "No matching data found"),
        (400, acknowledgement("No matching data found for Data item"), "No matching data found"),
        (400, acknowledgement("The span is too long"), "The span is too long"),
        (401, b"<html>Unauthorized", "HTTP 401; check the token"),
    ],
)
async def test_entsoes_refusal_is_read_whatever_the_status(service, rig, documented, status, body, cause):
    service.status, service.answer = status, body
    run = await rig(documented("spot")).refresh()
    assert cause in run.status().error
    assert run.values() == []


async def test_prices_in_another_currency_need_an_exchange_rate(service, rig, documented):
    service.answer = publication(auction(period(0, 1, {1: 100})))
    refused = await rig(documented("spot"), currency="DKK").refresh()
    assert "are in EUR and the site's in DKK" in refused.status().error
    assert refused.values() == []
    run = await rig(documented("spot") | {"exchange_rate": 7.5}, currency="DKK").refresh()
    assert run.values() == pytest.approx([0.75])
    with pytest.raises(InputError, match='set currency = "GBP"'):
        rig(documented("agile"))


async def test_octopus_pages_are_followed_to_the_end(service, rig, documented):
    async def answer(request):
        if "page" in request.query:
            return {"next": None, "results": [rate(0.5, 1, 30), rate(0, 0.5, 10)]}
        return {"next": f"{request.url}&page=2", "results": [rate(1, 2, -4)]}

    service.answer = answer
    run = await rig(documented("agile"), currency="GBP").refresh()
    assert run.values() == pytest.approx([0.21, -0.042])
    first = service.requests[0]
    tariff = "AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C"
    assert first.path == f"/v1/products/{tariff}/standard-unit-rates/"
    assert first.query["period_from"] == "2025-12-29T00:00:00Z"
    assert first.query["period_to"] == "2026-01-08T00:00:00Z"


async def test_an_old_octopus_rate_with_no_end_covers_the_horizon(service, rig, documented):
    methods = {"DIRECT_DEBIT": 20, "NON_DIRECT_DEBIT": 30}
    service.answer = {"results": [rate(-9000, None, p, payment_method=m) for m, p in methods.items()]}
    run = await rig(documented("agile") | {"vat": False, "direct_debit": False}, currency="GBP").refresh()
    assert run.site.signals.known("spot", run.site.time_grid.window(START, 48)) == pytest.approx(0.30)


async def test_the_awattar_example(service, rig, documented):
    hours = [(T0 + k * HOUR) * 1000 for k in range(3)]
    service.answer = {
        "data": [
            {"start_timestamp": hours[k], "end_timestamp": hours[k + 1], "marketprice": price}
            for k, price in enumerate([81.5, -3])
        ]
    }
    run = await rig(documented("awattar")).refresh()
    assert run.values() == pytest.approx([0.0815, -0.003])
    assert dict(service.requests[0].query) == {"start": "1766966400000", "end": "1767830400000"}


async def test_the_energy_charts_example_turning_quarter_hourly_halfway(service, rig, documented):
    service.answer = {
        "unix_seconds": [T0 + 60 * minute for minute in (0, 60, 120, 135, 150, 165)],
        "price": [10, 20, 30, None, 50, 60],
        "license_info": "CC BY 4.0",
        "deprecated": False,
    }
    run = await rig(documented("charts"), control={"slot_minutes": 15}).refresh()
    np.testing.assert_allclose(run.values(), [0.01] * 4 + [0.02] * 4 + [0.03, np.nan, 0.05, 0.06])
    assert run.status().notes == ("license_info: CC BY 4.0",)
    assert dict(service.requests[0].query) == {"bzn": "DE-LU", "start": "2025-12-29", "end": "2026-01-08"}


async def test_a_post_with_a_bearer_token(service, rig):
    async def answer(request):
        if request.headers["Authorization"] != "Bearer a made-up/token" or await request.json() != {
            "q": "{a}"
        }:
            return {"errors": [{"message": "invalid token"}]}
        return {"t": [iso(0), iso(1)], "v": [1, 2]}

    service.answer = answer
    source = service.source(token_env="ENTSOE_TOKEN", body='{"q": "{a}"}')
    refused = await rig(source | {"headers": {"Authorization": "{token}"}}).refresh()
    assert "invalid token" in refused.status().error
    assert (await rig(source | {"headers": {"Authorization": "Bearer {token}"}}).refresh()).values() == [1, 2]


async def test_prices_that_end_before_the_horizon_are_estimated_from_earlier_days_and_marked(service, rig):
    hours = range(-72, 2)
    prices = [{-70: 0.1, -46: 0.2, -22: 0.9}.get(hour, 0.5) for hour in hours]  # those three are at 02:00
    service.answer = {"t": [iso(hour) for hour in hours], "v": prices}
    run = await rig(service.source(), tariff={"import_price": "spot"}).refresh()
    bought, _, estimated = run.site.prices(run.site.time_grid.window(START, 4))
    assert bought == pytest.approx([0.5, 0.5, 0.2, 0.5])
    assert estimated.tolist() == [False, False, True, True]


async def test_a_list_with_no_times_is_refused_with_the_cause(service, rig):
    service.answer = {"v": [0.1, 0.2]}
    run = await rig({"source": "json", "url": service.url, "value": "v"}).refresh()
    assert "list of values with no times" in run.status().error
    assert run.values() == []


async def test_a_single_plan_stops_with_the_cause_when_a_feed_has_nothing(service, tmp_path):
    service.status = 500
    site = load_site(write_site(tmp_path, signal={"spot": service.source()}))
    with pytest.raises(InputError, match=r'site.toml: signal "spot": .* answered HTTP 500'):
        await asyncio.to_thread(refresh_once, site)


def octopus_product(**pence):
    """Answers as Octopus does, for the rates named such as R2_day."""

    async def answer(request):
        registers, kind = re.search(r"/E-(\d)R-.*/(\w+)-unit-rates", request.path).groups()
        if (value := pence.get(f"R{registers}_{kind}")) is not None:
            return {"results": [rate(-9000, None, value)]}
        known = any(name.startswith(f"R{registers}") for name in pence)
        return {"results": []} if known else web.json_response({"detail": "Not found."}, status=404)

    return answer


@pytest.mark.parametrize(
    ("rates", "settings", "summer_night"),
    [
        ({"R2_day": 30, "R2_night": 10}, {}, [20, *[10] * 6, 20]),
        ({"R2_day": 30, "R2_night": 10, "R1_standard": 25}, {"product": "E-2R-VAR-1-C"}, [20, *[10] * 6, 20]),
        ({"R2_day": 30, "R2_night": 10, "R1_standard": 25}, {}, [25] * 8),
        ({"R1_day": 30, "R1_night": 10}, {"night": "23:30-05:30"}, [*[10] * 4, 20, 30, 30, 30]),
    ],
)
async def test_octopus_day_and_night_rates_follow_the_nights_hours(
    service, rig, documented, rates, settings, summer_night
):
    service.answer, july = octopus_product(**rates), START.replace(month=7)
    run = await rig(documented("agile") | {"vat": False} | settings, currency="GBP", now=july).refresh()
    pence = 100 * run.site.signals.known("spot", run.site.time_grid.window(july, 8))
    assert pence == pytest.approx(summer_night)


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ({"R1_day": 30, "R1_night": 10}, 'has day and night rates.*night = "23:30-05:30"'),
        ({}, "lists no standard rate, and no day and night rates.*HTTP 404"),
    ],
)
async def test_an_octopus_product_that_cannot_be_read_names_the_cause(service, rig, documented, rates, cause):
    service.answer = octopus_product(**rates)
    run = await rig(documented("agile"), currency="GBP").refresh()
    assert re.search(cause, run.status().error)
    assert run.values() == []


async def test_an_entsoe_day_with_sequence_2_alone_is_used_and_marked(service, rig, documented):
    days = [auction(period(hour, hour + 24, {1: 70}), sequence=2) for hour in (0, 24)]
    service.answer = publication(*days, auction(period(0, 24, {1: 50}), sequence=1))
    run = await rig(documented("spot")).refresh()
    assert run.values() == pytest.approx([0.05] * 24 + [0.07] * 24)
    assert any(re.match("sequence 2 .* 24 hours between 2026-01-06 00:00", n) for n in run.status().notes)


@pytest.mark.parametrize(("scale", "warned"), [(1, True), (0.001, False)])
async def test_a_live_price_per_mwh_is_questioned(service, rig, caplog, scale, warned):
    service.answer = {"t": [T0, T0 + HOUR], "v": [80, 100]}
    run = await rig(service.source(scale=scale), tariff={"import_price": "spot"}).refresh()
    assert ("per MWh" in caplog.text, "per MWh" in " ".join(run.status().notes)) == (warned, warned)
