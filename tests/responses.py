"""Small replies in the shapes of the price and weather services, and ways to spoil them."""

import json
from datetime import timedelta

from hypothesis import strategies as st

from tests.sites import START

T0 = START.timestamp()
HOUR = 3600


def iso(hours):
    return f"{START + timedelta(hours=hours):%Y-%m-%dT%H:%M}Z"


def period(start, end, points, resolution="PT60M"):
    """From hour `start` to hour `end`, with {position: price}."""
    listed = "".join(
        f"<Point><position>{k}</position><price.amount>{price}</price.amount></Point>"
        for k, price in points.items()
    )
    times = f"<timeInterval><start>{iso(start)}</start><end>{iso(end)}</end></timeInterval>"
    return f"<Period>{times}<resolution>{resolution}</resolution>{listed}</Period>"


def auction(*periods, curve="A03", sequence=None, contract="A01", currency="EUR", unit="MWH"):
    tags = {
        "contract_MarketAgreement.type": contract,
        "currency_Unit.name": currency,
        "price_Measure_Unit.name": unit,
        "classificationSequence_AttributeInstanceComponent.position": sequence,
        "curveType": curve,
    }
    head = "".join(f"<{tag}>{text}</{tag}>" for tag, text in tags.items() if text)
    return f"<TimeSeries>{head}{''.join(periods)}</TimeSeries>"


def publication(*auctions):
    root = "Publication_MarketDocument"
    head = f'<?xml version="1.0" encoding="utf-8"?>\n<{root} xmlns="urn:example:7:3"><type>A44</type>'
    return f"{head}{''.join(auctions)}</{root}>".encode()


def acknowledgement(reason):
    root = "Acknowledgement_MarketDocument"
    return (
        f'<{root} xmlns="urn:a:7:0"><Reason><code>999</code><text>{reason}</text></Reason></{root}>'.encode()
    )


def rate(start, end, pence, **more):
    times = {"valid_from": iso(start), "valid_to": None if end is None else iso(end)}
    return {"value_exc_vat": pence, "value_inc_vat": pence * 1.05} | times | more


def weather(times, units=None, block="minutely_15", offset=0, **variables):
    units = {"temperature_2m": "°C", "wind_speed_10m": "m/s", "wind_speed_80m": "m/s"} | (units or {})
    return {"utc_offset_seconds": offset, f"{block}_units": units, block: {"time": times} | variables}


def as_bytes(document):
    return document if isinstance(document, bytes) else json.dumps(document).encode()


ODD_VALUES = st.sampled_from(
    [None, True, "", "NaN", "\ud800", "0001-01-01T00:00+14:00", "9999-12-31", 10**400, -2147483647, 1e308]
)
ANY_JSON = st.recursive(
    ODD_VALUES | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=4,
)


@st.composite
def replaced(draw, document):
    """`document` with one part, at any depth, replaced by any JSON."""
    if not (isinstance(document, dict | list) and document and draw(st.integers(0, 5))):
        return draw(ANY_JSON)
    copy = document.copy()
    key = draw(st.sampled_from([*document] if isinstance(document, dict) else range(len(document))))
    copy[key] = draw(replaced(document[key]))
    return copy


@st.composite
def spliced(draw, data):
    """`data` with a few bytes cut out, and others put in their place."""
    at = draw(st.integers(0, len(data)))
    patch = draw(st.binary(max_size=4) | st.text('0123456789-<>"[]{},e', max_size=6).map(str.encode))
    return data[:at] + patch + data[at + draw(st.integers(0, 8)) :]


def spoiled(document):
    damaged = spliced(as_bytes(document)) | st.binary(max_size=20)
    return damaged if isinstance(document, bytes) else replaced(document).map(as_bytes) | damaged
