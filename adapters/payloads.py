"""Reading untrusted payloads: JSON within limits, numbers, times and text."""

import json
from datetime import UTC, datetime

LARGEST_DEVICE_PAYLOAD = 64 * 1024
DEEPEST_NESTING = 16
LARGEST_READING = 1e9  # beyond lie the "no value" marks of 32-bit registers, such as -2147483647
LATEST_EPOCH_SECONDS = 1e10  # a larger number is in milliseconds
LONGEST_TEXT = 200
FLAGS = dict.fromkeys(("1", "1.0", "true", "on"), True) | dict.fromkeys(("0", "0.0", "false", "off"), False)


class PayloadError(ValueError):
    """A message that cannot be used. Its text gives the cause and repeats nothing from the message."""


def read_json(payload: bytes, largest: int = LARGEST_DEVICE_PAYLOAD) -> object:
    """The JSON document in `payload`. Raises `PayloadError`, and nothing else."""
    if len(payload) > largest:
        raise PayloadError(f"the payload is over {largest} bytes")
    if not payload.strip():
        raise PayloadError("the payload is empty")
    too_deep = PayloadError(f"the payload is nested over {DEEPEST_NESTING} levels deep")
    try:
        document: object = json.loads(payload)
    except RecursionError:
        raise too_deep from None
    except ValueError:
        raise PayloadError("the payload is not JSON") from None
    if payload.count(b"{") + payload.count(b"[") > DEEPEST_NESTING and _is_too_deep(document):
        raise too_deep
    return document


def _is_too_deep(document: object) -> bool:
    level = [document]
    for _ in range(DEEPEST_NESTING):
        inner = (
            node.values() if isinstance(node, dict) else node
            for node in level
            if isinstance(node, dict | list)
        )
        level = [child for children in inner for child in children if isinstance(child, dict | list)]
    return bool(level)


def read_object(payload: bytes, largest: int = LARGEST_DEVICE_PAYLOAD) -> dict[str, object]:
    document = read_json(payload, largest)
    if not isinstance(document, dict):
        raise PayloadError("the payload is not a JSON object")
    return document


def as_number(value: object, largest: float = LARGEST_READING) -> float | None:
    """A finite number, also one sent as text. Anything else is missing."""
    if isinstance(value, str) and len(value) < 40 and "_" not in value:
        try:
            value = float(value)
        except ValueError:
            return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < largest else None


def as_time(value: object) -> datetime | None:
    """An ISO 8601 time that has an offset, in UTC. Anything else is missing."""
    try:
        time = datetime.fromisoformat(value) if isinstance(value, str) else None
    except ValueError:
        return None
    return time.astimezone(UTC) if time and time.tzinfo and 1 < time.year < 9999 else None


def as_moment(value: object) -> datetime | None:
    """The same, or Unix time in seconds or milliseconds."""
    number = as_number(value, largest=1000 * LATEST_EPOCH_SECONDS)
    if number is None or number < 0:
        return as_time(value)
    seconds = number if number < LATEST_EPOCH_SECONDS else number / 1000
    return datetime.fromtimestamp(seconds, UTC)


def as_reading(value: object, unit: str) -> float | None:
    """A channel's value. A time is kept as Unix time, and a switch as 0 or 1."""
    if unit == "time":
        return moment.timestamp() if (moment := as_moment(value)) and moment.timestamp() > 0 else None
    if unit == "switch" and (flag := as_flag(value)) is not None:
        return float(flag)
    return as_number(value)


def as_flag(value: object) -> bool | None:
    return FLAGS.get(str(value).strip().lower()) if isinstance(value, str | int | float) else None


def as_text(value: object) -> str:
    """One short line with no control character."""
    text = value if isinstance(value, str) else ""
    return "".join(letter if letter.isprintable() else " " for letter in text[:LONGEST_TEXT])
