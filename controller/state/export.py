"""The stored history as CSV."""

import csv
import math
from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from typing import TextIO

from controller.logs import printable
from controller.state.store import MEANS, SLOT_VALUES, Store, asset_values

Rows = Iterator[Sequence[object]]
SETPOINT_VALUES = ("battery_kw", "grid_kw", "renewable_limit_kw")


def write_history(store: Store, table: str, since: float, until: float, zone: tzinfo, out: TextIO) -> None:
    """One table, between two times in epoch seconds. An unmeasured value is an empty cell."""
    tables = {"slots": _slots, "assets": _assets, "site": _site, "decisions": _decisions, "events": _events}
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([_cell(value, zone) for value in row] for row in tables[table](store, since, until))


def _slots(store: Store, since: float, until: float) -> Rows:
    yield "time", "microgrid", "watched_hours", *MEANS, "slot_minutes"
    for record, microgrids, minutes in store.slots(since, until):
        columns = (getattr(record, key).tolist() for key in MEANS)
        for name, *values in zip(microgrids, *columns, strict=True):
            yield record.start, name, record.hours, *values, minutes


def _assets(store: Store, since: float, until: float) -> Rows:
    yield "time", "microgrid", "asset", "channel", "value", "watched_hours", "slot_minutes"
    for record, _, minutes in store.slots(since, until):
        for names, value in asset_values(record):
            yield record.start, *names, value, record.hours, minutes


def _site(store: Store, since: float, until: float) -> Rows:
    """Costs and voltages are the plant model's, under the measured powers and the forecast other loads."""
    yield "time", "watched_hours", "rung", *SLOT_VALUES, "slot_minutes"
    for record, _, minutes in store.slots(since, until):
        values = (getattr(record, key) for key in SLOT_VALUES)
        yield record.start, record.hours, record.rung, *values, minutes


def _decisions(store: Store, since: float, until: float) -> Rows:
    outcome = "accepted", "reason", "because", "mode"
    yield "time", "id", "trigger", "rung", "microgrid", *SETPOINT_VALUES, *outcome
    for stored in store.decisions(since, until):
        because = "; ".join(stored.account["because"])
        for name, setpoint in (stored.account["setpoints"] or {"": {}}).items():
            ack = (stored.acks or {}).get(name, {})
            sent = (setpoint.get(key) for key in SETPOINT_VALUES)
            answer = ack.get("accepted"), ack.get("reason")
            mode = stored.account.get("modes", {}).get(name)
            yield stored.time, stored.id, stored.cause, stored.rung, name, *sent, *answer, because, mode


def _events(store: Store, since: float, until: float) -> Rows:
    yield "time", "level", "kind", "microgrid", "text"
    for event in store.events():
        if since <= event.time.timestamp() < until:
            yield event.time, event.level, event.kind, event.microgrid, event.text


def text_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, also after a semicolon."""
    parts = printable(text).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "')[:1] in tuple("=+-@") else part for part in parts)


def _cell(value: object, zone: tzinfo) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            digits = 7 if abs(value) < 1e7 else 12  # a Unix time keeps its seconds
            return f"{value:z.{digits}g}" if math.isfinite(value) else ""
        case datetime():
            return value.astimezone(zone).isoformat(timespec="seconds")
        case str():
            return text_cell(value)
    return str(value)
