"""A response that was saved to a file, known by its content."""

import re

from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.entsoe import entsoe_prices, time_series
from gridmodel.io.responses.fields import NO_TIMES, timed_values
from gridmodel.io.responses.octopus import octopus_rates
from gridmodel.io.responses.openmeteo import BLOCK_SECONDS, open_meteo_weather
from gridmodel.io.responses.response import Column, Response
from gridmodel.io.responses.scalars import decoded, one_line, parsed_json
from gridmodel.settings.sources import Fields

# Also under a comment or a code fence, so that the message is about JSON and not about a table.
_JSON_OPENING = re.compile(r"((```|//|/\*).*\s*)?(\{|\[(?![A-Za-z]))")


def read_response(data: bytes) -> Response | None:
    """The values in a saved response, or None if `data` is neither XML nor JSON.

    The message of an `InputError` is made to follow the file's name.
    """
    opening = decoded(data[:1024])
    if opening.startswith("<") and not opening.partition(">")[2].startswith((",", ";", "\t")):
        return entsoe_prices(time_series(data))
    if _JSON_OPENING.match(opening):
        return _json_response(parsed_json(data))
    return None


def _json_response(document: object) -> Response:
    match document:
        case {"results": _}:
            return octopus_rates([document])
        case {"detail": str(reason)}:
            raise InputError(f"holds a service's refusal, not its data: {one_line(reason)}")
        case dict() if document.keys() & {*BLOCK_SECONDS, "reason"}:
            return open_meteo_weather(document)
        case {"unix_seconds": _, "price": _, "unit": unit, **others}:
            notes = ("Energy-Charts prices", f"license_info: {one_line(others.get('license_info', 'none'))}")
            return _spot_prices(document, unit, notes, value="price[]", start="unix_seconds[]")
        case {"data": [{"marketprice": _, "unit": unit}, *_]}:
            times = {"start": "data[].start_timestamp", "end": "data[].end_timestamp"}
            return _spot_prices(document, unit, ("aWATTar prices",), value="data[].marketprice", **times)
        case [int() | float() | None, *_]:
            raise InputError(NO_TIMES)
    raise InputError(
        "is JSON, but not a response of Octopus, Open-Meteo, aWATTar or Energy-Charts; "
        "save the times and values as a CSV table"
    )


def _spot_prices(document: object, unit: object, notes: tuple[str, ...], **paths: str) -> Response:
    if str(unit).replace(" ", "").upper() != "EUR/MWH":
        raise InputError(f"unit {quoted(unit)} is not EUR/MWh")
    prices = timed_values([document], Fields.model_validate(paths | {"scale": 0.001}))
    return Response({"price": Column(prices, "EUR/kWh")}, "price", (*notes, "converted to prices per kWh"))
