"""Structured logs: one line for each record, with every secret blanked out."""

import json
import logging
import math
import sys
from datetime import UTC, datetime

from gridmodel.secrets import redacted

MAX_TEXT_LENGTH = 4000
_STANDARD = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime"}
_VERBOSE_LIBRARIES = ("aiohttp", "amqtt", "apscheduler", "asyncio", "mqtt", "transitions")


def configure(level: int = logging.INFO) -> None:
    """Send all records and Python warnings to standard error: as text on a terminal, else as JSON lines."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(TextLines() if sys.stderr.isatty() else JsonLines())
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for library in _VERBOSE_LIBRARIES:
        logging.getLogger(library).setLevel(max(level, logging.WARNING))


class JsonLines(logging.Formatter):
    """`time`, `level`, `logger` and `message`, then the record's `extra` fields."""

    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(_fields(record, self))


class TextLines(logging.Formatter):
    """The same fields for a person. Control characters are escaped, so no device can forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        fields = _fields(record, self)
        time, level, _, message = (fields.pop(key) for key in ("time", "level", "logger", "message"))
        trace = str(fields.pop("exception", "")).splitlines()
        line = " ".join(
            [f"{time} {level:<7} {message}", *(f"{key}={value}" for key, value in fields.items())]
        )
        return "\n    ".join(map(printable, [line, *trace]))


def printable(text: str) -> str:
    """`text` on one line, with its control characters escaped."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _fields(record: logging.LogRecord, formatter: logging.Formatter) -> dict[str, object]:
    header: dict[str, object] = {  # never blanked: a password such as "2026" would spoil it
        "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
        "level": record.levelname.lower(),
        "logger": record.name,
    }
    fields: dict[str, object] = {"message": record.getMessage()}
    fields |= {key: value for key, value in vars(record).items() if key not in _STANDARD | header.keys()}
    if record.exc_info:
        fields["exception"] = formatter.formatException(record.exc_info)
    return header | {key: _plain(value) for key, value in fields.items()}


def _plain(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, datetime):
        return value.isoformat()
    text = redacted(str(value))
    half = MAX_TEXT_LENGTH // 2  # a traceback's cause is at its end
    return text if len(text) <= MAX_TEXT_LENGTH else f"{text[:half]} ... {text[-half:]}"
