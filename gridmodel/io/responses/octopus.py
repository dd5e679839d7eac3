"""Octopus Energy's unit rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import MAX_ROWS, Column, Response, Row, settled
from gridmodel.io.responses.scalars import number, offset_moment
from gridmodel.settings.sources import NightHours

_DAY = 86400


def octopus_rates(pages: Sequence[object], direct_debit: bool = True, until: float | None = None) -> Response:
    """Pounds per kWh. A rate with no end holds `until` then, or for a day past the last start."""
    other = "NON_DIRECT_DEBIT" if direct_debit else "DIRECT_DEBIT"
    listed = [rate for page in pages for rate in _results(page)]
    if len(listed) > MAX_ROWS:
        raise InputError(f"holds more than the limit of {MAX_ROWS:,} rates; ask for a shorter span")
    rates = {f"results[{k}]": rate for k, rate in enumerate(listed) if rate.get("payment_method") != other}
    starts = {
        place: offset_moment(rate.get("valid_from"), f"{place}.valid_from") for place, rate in rates.items()
    }
    open_end = max(until or 0, max(starts.values(), default=0) + _DAY)
    rows: dict[str, list[Row]] = {"value_inc_vat": [], "value_exc_vat": []}
    for place, rate in rates.items():
        if missing := {"valid_to", *rows} - rate.keys():
            raise InputError(f"{place} has no {min(missing)}")
        end = open_end if rate["valid_to"] is None else offset_moment(rate["valid_to"], f"{place}.valid_to")
        for key, column in rows.items():
            column.append((starts[place], end, number(rate[key], f"{place}.{key}") / 100))
    notes = ["Octopus unit rates, converted from pence to pounds per kWh"]
    if len(rates) < len(listed):
        notes.append(f"left out the {other} rates")
    if until is None and any(rate["valid_to"] is None for rate in rates.values()):
        notes.append("a rate with no valid_to is shown for one day")
    if isinstance(pages[-1], dict) and pages[-1].get("next"):
        notes.append("this is one page of a longer list")
    columns = {key: Column(settled(column), "GBP/kWh") for key, column in rows.items()}
    return Response(columns, "value_inc_vat", tuple(notes))


def day_and_night(day: Response, night: Response, hours: NightHours, start: float, end: float) -> Response:
    """One series from a tariff's two rates, between these times. The API does not give the night's hours."""
    minutes = np.arange(start, end, 60)
    local = pd.to_datetime(minutes, unit="s", utc=True).tz_convert("UTC" if hours.utc else "Europe/London")
    since_start = (np.asarray(local.hour * 60 + local.minute) - hours.start) % 1440
    is_night = since_start < (hours.end - hours.start) % 1440
    columns = {}
    for name, column in day.columns.items():
        rates = np.where(
            is_night, _at(night.columns[name].intervals, minutes), _at(column.intervals, minutes)
        )
        edges = np.flatnonzero(np.diff(rates, prepend=np.nan) != 0)
        rows = zip(minutes[edges], np.append(minutes[edges[1:]], end), rates[edges], strict=True)
        columns[name] = Column(settled(rows), column.unit)
    return Response(columns, day.default, (f"day and night rates, with the night from {hours}",))


def _at(rates: Intervals, times: Floats) -> Floats:
    following = np.searchsorted(rates.ends, times, "right")
    begun = np.append(rates.starts, np.inf)[following] <= times
    return np.where(begun, np.append(rates.values, np.nan)[following], np.nan)


def _results(page: object) -> list[dict[str, object]]:
    results = page.get("results") if isinstance(page, dict) else None
    if not isinstance(results, list) or not all(isinstance(rate, dict) for rate in results):
        raise InputError("is not a page of Octopus rates: results must be a list of objects")
    return results
