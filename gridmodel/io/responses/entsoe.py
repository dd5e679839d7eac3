"""ENTSO-E's day-ahead price documents (A44)."""

import re
from collections.abc import Sequence
from math import nan
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import MAX_ROWS, Column, Response, Row, settled, shown
from gridmodel.io.responses.scalars import decoded, number, offset_moment, one_line

_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_MARKET = ("in_Domain.mRID", "currency_Unit.name")
_KWH = {"MWH": 1000.0, "KWH": 1.0}
_QUARTER_HOURS_SINCE = 1_759_269_600  # the coupled auction's first day of them, 2025-10-01 in CEST


def time_series(data: bytes) -> list[Element]:
    """A document's `TimeSeries`; none if it says that it has no data. Any other refusal raises."""
    try:
        root = fromstring(decoded(data), forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"is not well-formed XML: {error}") from None
    except DefusedXmlException:
        raise InputError("has a DOCTYPE, which no ENTSO-E document has") from None
    kind = root.tag.rpartition("}")[2]
    if kind == "Acknowledgement_MarketDocument":
        reason = _text(root, "Reason/{*}text")
        if reason.startswith("No matching data found"):
            return []
        raise InputError(f"ENTSO-E refused the request: {one_line(reason)}")
    if kind != "Publication_MarketDocument" or _text(root, "type") not in ("A44", ""):
        raise InputError(f"is a {quoted(kind)} that holds no ENTSO-E day-ahead prices (document type A44)")
    return root.findall("{*}TimeSeries")


def entsoe_prices(series: Sequence[Element]) -> Response:
    """The coupled day-ahead auction's prices per kWh, and the second auction's on days that have no other."""
    if not series:
        raise InputError('ENTSO-E answered "No matching data found"; check the zone and the dates')
    kept = [
        one
        for one in series
        if _text(one, _SEQUENCE) in ("", "1", "2")
        and _text(one, "contract_MarketAgreement.type") in ("", "A01")
    ]
    if not kept:
        raise InputError("holds only intraday prices; ask for contract A01, sequence 1")
    first = [one for one in kept if _text(one, _SEQUENCE) != "2"]
    _only(first or kept, "in_Domain.mRID")
    currency = _only(first or kept, "currency_Unit.name").upper()
    market = [_text((first or kept)[0], name) for name in _MARKET]
    second = [
        one for one in kept if _text(one, _SEQUENCE) == "2" and [_text(one, n) for n in _MARKET] == market
    ]
    periods = _periods(first, MAX_ROWS)
    coupled = _coupled(periods)
    known = settled(row for rows in coupled for row in rows)
    others = [row for rows in _periods(second, MAX_ROWS) for row in rows]
    substitutes = settled(_uncovered(others, known))
    notes = ["ENTSO-E day-ahead prices, converted to prices per kWh"]
    if first and (len(first) < len(series) or len(coupled) < len(periods)):
        notes.append("kept the coupled auction (sequence 1) wherever there is one, and not the others")
    if len(substitutes.values):
        notes.append(
            f"sequence 2 stands in where the coupled auction is missing: "
            f"{(substitutes.ends - substitutes.starts).sum() / 3600:g} hours between "
            f"{shown(substitutes.starts[0])} and {shown(substitutes.ends[-1])}"
        )
    if any(_text(one, "curveType") == "A03" for one in kept):
        notes.append("curve type A03: a point that is left out repeats the one before")
    prices = settled(
        row for own in (known, substitutes) for row in zip(own.starts, own.ends, own.values, strict=True)
    )
    return Response({"price": Column(prices, f"{currency}/kWh")}, "price", tuple(notes))


def _periods(series: Sequence[Element], room: int) -> list[list[Row]]:
    periods = []
    for one in series:
        for period in one.findall("{*}Period"):
            periods.append(_rows(one, period, room))
            room -= len(periods[-1])
    return periods


def _uncovered(rows: list[Row], known: Intervals) -> list[Row]:
    """The rows that overlap none of `known`, which is in order."""
    next_starts = np.append(known.starts, np.inf)[np.searchsorted(known.ends, [r[0] for r in rows], "right")]
    return [row for row, start in zip(rows, next_starts, strict=True) if row[1] <= start]


def _text(element: Element, name: str) -> str:
    return element.findtext("{*}" + name, "").strip()


def _only(series: Sequence[Element], name: str) -> str:
    found = sorted({_text(one, name) for one in series})
    if len(found) > 1:
        raise InputError(f"mixes {name} {quoted(found[0])} and {quoted(found[1])}; ask for one at a time")
    return found[0]


def _rows(series: Element, period: Element, room: int) -> list[Row]:
    start, end = (
        offset_moment(_text(period, f"timeInterval/{{*}}{name}"), f"Period {name}")
        for name in ("start", "end")
    )
    place = f"the Period from {shown(start)}"
    unit, curve = _text(series, "price_Measure_Unit.name").upper(), _text(series, "curveType") or "A01"
    if unit not in _KWH:
        raise InputError(f"{place}: price_Measure_Unit.name {quoted(unit)} is not MWH or KWH")
    if curve not in ("A01", "A03"):
        raise InputError(f"{place}: curveType {quoted(curve)} is not A01 or A03")
    resolution = re.fullmatch(r"PT([1-9][0-9]{0,3})([MH])", _text(period, "resolution"))
    if not resolution:
        raise InputError(f"{place}: resolution {quoted(_text(period, 'resolution'))} is not one like PT15M")
    step = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    count, remainder = divmod(end - start, step)
    if remainder or count < 1:
        raise InputError(f"{place}: it ends at {shown(end)}, not a whole number of {resolution[0]} later")
    if count > room:
        raise InputError(f"holds more than the limit of {MAX_ROWS:,} prices; ask for a shorter span")
    points = _points(period, int(count), place)
    rows, price = [], nan
    for k in range(int(count)):
        price = points.get(k + 1, price if curve == "A03" else nan)
        rows.append((start + k * step, start + (k + 1) * step, price / _KWH[unit]))
    return rows


def _points(period: Element, count: int, place: str) -> dict[int, float]:
    points: dict[int, float] = {}
    for point in period.findall("{*}Point"):
        position = _text(point, "position")
        if not re.fullmatch(r"[0-9]{1,6}", position) or not 1 <= int(position) <= count:
            raise InputError(f"{place}: position {quoted(position)} is not from 1 to {count}")
        price = number(_text(point, "price.amount"), f"{place}, position {position}")
        if int(position) in points and points[int(position)] != price:
            raise InputError(f"{place}: position {position} has two prices")
        points[int(position)] = price
    return points


def _coupled(periods: list[list[Row]]) -> list[list[Row]]:
    """Where unnumbered auctions share a day, the coupled one is known by its resolution on that date."""

    def is_coupled(rows: list[Row]) -> bool:
        start, end, _ = rows[0]
        return end - start == (900 if start >= _QUARTER_HOURS_SINCE else 3600)

    taken = {(rows[0][0], rows[-1][1]) for rows in periods if is_coupled(rows)}
    return [rows for rows in periods if is_coupled(rows) or (rows[0][0], rows[-1][1]) not in taken]
