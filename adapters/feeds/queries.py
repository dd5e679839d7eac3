"""What to ask each web service, and how to page through its answer."""

import asyncio
import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self, TypeAlias
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from adapters.feeds.web import TOKEN, Page, RefusedError, Visit
from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.entsoe import entsoe_prices, time_series
from gridmodel.io.responses.fields import select, timed_values
from gridmodel.io.responses.octopus import day_and_night, octopus_rates
from gridmodel.io.responses.openmeteo import CREDIT, open_meteo_weather
from gridmodel.io.responses.response import Column, Response
from gridmodel.io.responses.scalars import parsed_json
from gridmodel.settings.forecast import Location
from gridmodel.settings.sources import (
    ECONOMY_7_NIGHT,
    PLACEHOLDER,
    EntsoeSource,
    JsonSource,
    NightHours,
    OctopusSource,
    WeatherSource,
)
from gridmodel.signals import ESTIMATE_FROM_DAYS
from gridmodel.site import Site

Asked: TypeAlias = EntsoeSource | OctopusSource | JsonSource | WeatherSource

ENTSOE_PAGE = 100  # series in one response
_ISO = "%Y-%m-%dT%H:%M:%SZ"
_WEATHER = (
    "shortwave_radiation",
    "direct_normal_irradiance",
    "diffuse_radiation",
    "temperature_2m",
    "wind_speed_10m",
    "wind_speed_80m",
)


@dataclass(frozen=True)
class Span:
    """Whole UTC days: the week from which missing values are estimated, the horizon, and a day to spare."""

    start: datetime
    end: datetime

    @classmethod
    def around(cls, now: datetime, horizon_hours: float) -> Self:
        today = now.astimezone(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
        ahead = min(math.ceil(horizon_hours / 24) + 2, 16)
        return cls(today - timedelta(days=ESTIMATE_FROM_DAYS), today + timedelta(days=ahead))


def base_url(source: Asked) -> str:
    """The address outside which this source sends no request."""
    if isinstance(source, JsonSource):
        fixed = source.url.partition("?")[0]
        dated = [found.start() for found in PLACEHOLDER.finditer(fixed) if found[0] != TOKEN]
        return fixed[: dated[0]].rpartition("/")[0] if dated else fixed
    if isinstance(source, WeatherSource):
        return source.base_url or f"https://{'customer-' if source.has_token else ''}api.open-meteo.com/v1"
    return source.base_url


async def ask(visit: Visit, source: Asked, site: Site, now: datetime) -> Response:
    span = Span.around(now, site.control.horizon_hours)
    match source:
        case EntsoeSource():
            return await _entsoe(visit, source, span)
        case OctopusSource():
            return await _octopus(visit, source, span)
        case JsonSource():
            return await _json(visit, source, span)
        case WeatherSource():
            return await _weather(visit, source, span, location_of(site))


def location_of(site: Site) -> Location:
    if site.location is None:
        raise InputError("weather needs the site's place; add [location] with latitude and longitude")
    return site.location


async def _entsoe(visit: Visit, source: EntsoeSource, span: Span) -> Response:
    query = {
        "documentType": "A44",
        "in_Domain": source.zone,
        "out_Domain": source.zone,
        "contract_MarketAgreement.type": "A01",
        "periodStart": f"{span.start:%Y%m%d%H%M}",
        "periodEnd": f"{span.end:%Y%m%d%H%M}",
    }
    series: list[Element] = []
    while True:
        page = await visit.get(f"{visit.base_url}?{urlencode(query)}&securityToken={TOKEN}")
        if page.status != 200 and b"Acknowledgement_MarketDocument" not in page.body:
            raise page.refusal()
        found = await asyncio.to_thread(time_series, page.body)
        series += found
        if len(found) < ENTSOE_PAGE:
            return await asyncio.to_thread(entsoe_prices, series)
        query["offset"] = str(len(series))


async def _octopus(visit: Visit, source: OctopusSource, span: Span) -> Response:
    """A product may have a standard rate, day and night rates, or both; `night` asks for the second kind."""
    column, refusal = "value_inc_vat" if source.vat else "value_exc_vat", None
    query = {"period_from": f"{span.start:{_ISO}}", "period_to": f"{span.end:{_ISO}}", "page_size": 1500}

    async def rates(registers: int, kind: str) -> Response | None:
        nonlocal refusal
        tariff = (
            f"products/{source.product}/electricity-tariffs/E-{registers}R-{source.product}-{source.region}"
        )
        try:
            pages = await _pages(
                visit, f"{visit.base_url}/{tariff}/{kind}-unit-rates/?{urlencode(query)}", "next"
            )
        except RefusedError as error:
            if error.status not in (400, 404):
                raise
            refusal = refusal or error
            return None
        found = await asyncio.to_thread(octopus_rates, pages, source.direct_debit, span.end.timestamp())
        return found if len(found.columns[column].intervals.values) else None

    if not source.night and (standard := await rates(1, "standard")):
        return Response(standard.columns, column)
    for registers in (2, 1):
        if (day := await rates(registers, "day")) and (night := await rates(registers, "night")):
            if registers == 1 and not source.night:
                raise InputError(
                    f"{source.product} has day and night rates, and Octopus does not give their hours; "
                    'set them, such as night = "23:30-05:30"'
                )
            hours = NightHours.parse(source.night or ECONOMY_7_NIGHT)
            both = day_and_night(day, night, hours, span.start.timestamp(), span.end.timestamp())
            return Response(both.columns, column, both.notes)
    wanted = "day and night rates" if source.night else "standard rate, and no day and night rates,"
    raise InputError(
        f"Octopus lists no {wanted} for {source.product} in region {source.region} on these dates"
        + (f" ({refusal})" if refusal else "")
        + "; check the tariff code on the bill, or write its rates as [[tariff.period]] tables"
    )


async def _json(visit: Visit, source: JsonSource, span: Span) -> Response:
    words = {"token": TOKEN}
    for name, time in (("start", span.start), ("end", span.end)):
        seconds = int(time.timestamp())
        forms = {"": f"{time:{_ISO}}", "_date": f"{time:%Y-%m-%d}", "_s": seconds, "_ms": seconds * 1000}
        words |= {name + form: str(text) for form, text in forms.items()}

    def filled(text: str) -> str:
        return PLACEHOLDER.sub(lambda found: words.get(found[1], found[0]), text)

    headers = {name: filled(text) for name, text in source.headers.items()}
    pages = await _pages(visit, filled(source.url), source.next, headers, source.body)
    values = await asyncio.to_thread(timed_values, pages, source)
    notes = [f"{path}: {note}" for path in source.notes if (note := _optional(pages[0], path))]
    return Response({"value": Column(values, "")}, "value", tuple(notes))


async def _weather(visit: Visit, source: WeatherSource, span: Span, location: Location) -> Response:
    query = {
        "latitude": location.latitude,
        "longitude": location.longitude,
        "minutely_15": ",".join(_WEATHER),
        "wind_speed_unit": "ms",
        "timeformat": "unixtime",
        "past_days": ESTIMATE_FROM_DAYS,
        "forecast_days": (span.end - span.start).days - ESTIMATE_FROM_DAYS,
    }
    key = f"&apikey={TOKEN}" if source.has_token else ""
    [document] = await _pages(visit, f"{visit.base_url}/forecast?{urlencode(query)}{key}", None)
    weather = await asyncio.to_thread(open_meteo_weather, document)
    return Response(weather.columns, notes=(CREDIT,))


async def _pages(
    visit: Visit,
    url: str,
    next_path: str | None,
    headers: dict[str, str] | None = None,
    body: str | None = None,
) -> list[object]:
    documents = []
    while True:
        page = await visit.get(url, headers, body)
        documents.append(await asyncio.to_thread(_document, page))
        if not (next_path and (target := _optional(documents[-1], next_path))):
            return documents
        url = visit.link(page.url, target)


def _document(page: Page) -> object:
    """A page's JSON. A refusal is raised with the service's own reason, where it gives one."""
    try:
        document = parsed_json(page.body)
    except InputError as error:
        raise InputError(f"the response {error}") if page.status == 200 else page.refusal() from None
    graphql = _optional(document, "errors[0].message")  # these come with status 200
    if page.status != 200 or graphql:
        reason = graphql or _optional(document, "reason") or _optional(document, "detail")
        raise page.refusal(quoted(reason) if reason else "")
    return document


def _optional(document: object, path: str) -> object:
    try:
        return next(iter(select(document, path)), None)
    except InputError:
        return None
