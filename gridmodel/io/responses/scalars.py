"""Text, JSON, numbers and times as services send them."""

import codecs
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, tzinfo

from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.response import MAX_BYTES
from gridmodel.settings.base import LARGEST_NUMBER

EARLIEST, LATEST = 946_684_800, 4_102_444_800  # the years 2000 and 2100, in epoch seconds
_SET_ZONE = "; set timezone"
_NO_VALUE = {"", "null", "none", "unavailable", "unknown", "n/a", "n/e", "-"}


def decoded(data: bytes) -> str:
    """Text from UTF-8, UTF-16 or UTF-32. Only labels lie outside ASCII, so other bytes do no harm."""
    if len(data) > MAX_BYTES:
        raise InputError(f"is larger than the limit of {MAX_BYTES // 10**6} MB; ask for a shorter span")
    text = codecs.decode(data, json.detect_encoding(data), errors="replace")
    return text.strip("\ufeff\x1a\x00 \t\r\n")


def parsed_json(data: bytes) -> object:
    try:
        return json.loads(decoded(data))
    except json.JSONDecodeError as error:
        raise InputError(f"is not JSON: line {error.lineno}, column {error.colno}: {error.msg}") from None
    except RecursionError:
        raise InputError("is JSON that is nested too deeply") from None
    except InputError:
        raise
    except ValueError:
        raise InputError("is JSON with a number that is too long") from None


def one_line(text: object) -> str:
    """A service's own words, fit for a log or a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:500])


def number(value: object, place: str) -> float:
    """A value, or NaN for the ways of saying that there is none, such as null or -2147483647."""
    if value is None or (isinstance(value, str) and value.strip().lower() in _NO_VALUE):
        return math.nan
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            found = float(value)
            return found if abs(found) <= LARGEST_NUMBER else math.nan
    raise InputError(f"{place}: {quoted(value)} is not a number")


def moment(value: object, place: str, zone: tzinfo | None = None, near: float = 0) -> float:
    """Epoch seconds from an ISO 8601 time, or from seconds or milliseconds since the epoch.

    Of a local time that the autumn clock change repeats, the one nearer to `near`.
    """
    return min(_readings(value, place, zone), key=lambda time: abs(time - near))


def offset_moment(value: object, place: str) -> float:
    """As `moment`, in a format whose times always carry an offset, so that no setting gives a zone."""
    try:
        return moment(value, place)
    except InputError as error:
        raise InputError(str(error).removesuffix(_SET_ZONE)) from None


def moments(values: Sequence[object], place: str, zone: tzinfo | None = None) -> list[float]:
    """As `moment`, with a repeated local time settled by the list's order."""
    readings = [_readings(value, place, zone) for value in values]
    if len(readings) == 1 and readings[0][0] != readings[0][1]:
        raise InputError(f"{place}: {quoted(values[0])} happens twice as the clocks change; send an offset")
    backwards = bool(readings) and readings[0] > readings[-1]
    times: list[float] = []
    for first, second in reversed(readings) if backwards else readings:
        times.append(second if times and first <= times[-1] else first)
    return times[::-1] if backwards else times


def _readings(value: object, place: str, zone: tzinfo | None) -> tuple[float, float]:
    """The earlier and the later meaning of a time, which differ only in a repeated hour."""
    first = second = math.nan
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        try:
            count = float(value)
            first = second = count / 1000 if count > LATEST else count
        except (ValueError, OverflowError):
            first, second = _iso_readings(str(value).strip(), place, zone)
    if not EARLIEST <= first < LATEST:
        raise InputError(
            f"{place}: {quoted(value)} is not a time; "
            "use ISO 8601, or seconds or milliseconds since 1970, from the years 2000 to 2099"
        )
    if first > second:
        raise InputError(f"{place}: {quoted(value)} is skipped when the clocks change in {zone}")
    return first, second


def _iso_readings(text: str, place: str, zone: tzinfo | None) -> tuple[float, float]:
    try:
        time = datetime.fromisoformat(text.upper())
    except ValueError:
        return math.nan, math.nan
    if not (time.tzinfo or zone):
        raise InputError(f"{place}: {quoted(text)} has no UTC offset{_SET_ZONE}")
    time = time.replace(tzinfo=time.tzinfo or zone)
    return time.timestamp(), time.replace(fold=1).timestamp()
