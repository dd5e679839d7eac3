"""Open-Meteo's weather forecasts."""

import re
from datetime import timedelta, timezone

from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.response import MAX_ROWS, Column, Response, settled
from gridmodel.io.responses.scalars import moments, number

CREDIT = "weather data by Open-Meteo.com, CC BY 4.0"
BLOCK_SECONDS = {"minutely_15": 900, "hourly": 3600}
_OF_THE_STEP_BEFORE = re.compile(
    r".*_radiation|.*_irradiance|precipitation|rain|showers|snowfall|sunshine_duration"
)


def open_meteo_weather(document: object) -> Response:
    """Each variable in the response's own unit. One that is read at its stamp holds for the step after it."""
    if not isinstance(document, dict):
        raise InputError("is not an Open-Meteo response for one place")
    if document.get("error"):
        raise InputError(f"Open-Meteo refused the request: {quoted(document.get('reason'))}")
    offset = number(document.get("utc_offset_seconds"), "utc_offset_seconds")
    if not abs(offset) < 86400:
        raise InputError("utc_offset_seconds is missing, or is more than a day")
    zone = timezone(timedelta(seconds=offset))  # one offset holds for the whole response, clock change or not
    columns: dict[str, Column] = {}
    for block in BLOCK_SECONDS:
        if block in document:
            columns = _block(block, document[block], document.get(f"{block}_units"), zone) | columns
    if not columns:
        raise InputError("holds no hourly or minutely_15 variable")
    notes = (
        CREDIT,
        f"times are {zone}, as the response states",
        "mean radiation and rain belong to the step before their stamp; other values hold from their stamp",
    )
    return Response(columns, next(iter(columns)) if len(columns) == 1 else None, notes)


def _block(block: str, lists: object, units: object, zone: timezone) -> dict[str, Column]:
    if not isinstance(lists, dict) or not isinstance(lists.get("time"), list):
        raise InputError(f"{block} has no time list, so its values cannot be placed")
    if len(lists["time"]) > MAX_ROWS:
        raise InputError(f"holds more than the limit of {MAX_ROWS:,} times; ask for a shorter span")
    times, step = moments(lists["time"], f"{block}.time", zone), BLOCK_SECONDS[block]
    columns = {}
    for name, values in lists.items():
        if name == "time":
            continue
        place = f"{block}, {quoted(name)}"
        if not isinstance(values, list) or len(values) != len(times):
            raise InputError(f"{place}: must be a list with a value for each of the {len(times)} times")
        lead = step if _OF_THE_STEP_BEFORE.fullmatch(name) else 0
        rows = [(t - lead, t - lead + step, number(v, place)) for t, v in zip(times, values, strict=True)]
        unit = units.get(name) if isinstance(units, dict) else None
        columns[name] = Column(settled(rows), unit if isinstance(unit, str) else "")
    return columns
