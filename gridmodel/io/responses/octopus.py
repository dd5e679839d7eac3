"""Octopus Energy's unit rates."""

from collections.abc import Sequence

from gridmodel.errors import InputError
from gridmodel.io.responses.response import MAX_ROWS, Column, Response, Row, settled
from gridmodel.io.responses.scalars import moment, number

_DAY = 86400


def octopus_rates(pages: Sequence[object], direct_debit: bool = True, until: float | None = None) -> Response:
    """Pounds per kWh. A rate with no end holds `until` then, or for a day past the last start."""
    other = "NON_DIRECT_DEBIT" if direct_debit else "DIRECT_DEBIT"
    listed = [rate for page in pages for rate in _results(page)]
    if len(listed) > MAX_ROWS:
        raise InputError(f"holds more than the limit of {MAX_ROWS:,} rates; ask for a shorter span")
    rates = {f"results[{k}]": rate for k, rate in enumerate(listed) if rate.get("payment_method") != other}
    starts = {place: moment(rate.get("valid_from"), f"{place}.valid_from") for place, rate in rates.items()}
    open_end = max(until or 0, max(starts.values(), default=0) + _DAY)
    rows: dict[str, list[Row]] = {"value_inc_vat": [], "value_exc_vat": []}
    for place, rate in rates.items():
        if missing := {"valid_to", *rows} - rate.keys():
            raise InputError(f"{place} has no {min(missing)}")
        end = open_end if rate["valid_to"] is None else moment(rate["valid_to"], f"{place}.valid_to")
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


def _results(page: object) -> list[dict[str, object]]:
    results = page.get("results") if isinstance(page, dict) else None
    if not isinstance(results, list) or not all(isinstance(rate, dict) for rate in results):
        raise InputError("is not a page of Octopus rates: results must be a list of objects")
    return results
