"""Reading and writing the tables. Each write is one transaction."""

import contextlib
import json
import math
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import FiniteFloat, TypeAdapter

from controller.control.monitoring.asset_memory import Remembered
from controller.control.records import Event, Peaks, SlotRecord
from controller.state.database import DamagedError, database_path, is_locked, open_to_read, open_to_write
from controller.state.decisions import StoredDecision
from gridmodel.errors import InputError
from gridmodel.messages import Ack

SLOT_VALUES = ("import_price", "export_price", "cost", "idle_cost", "lowest_voltage_pu", "highest_voltage_pu")
# The rows of `slots.means`: little-endian 32-bit floats, with a column for each name in the roster.
MEANS = (
    *("load_kw", "renewable_kw", "battery_kw", "grid_kw", "soc", "setpoint_kw"),
    *("forecast_load_kw", "forecast_renewable_kw", "curtailed"),
)
ASSETS = TypeAdapter(dict[str, dict[str, dict[str, float]]])
ENTRIES = TypeAdapter(dict[str, FiniteFloat])
MAX_EVENTS = 5000
MAX_MONTHS = 36
# The newest slot after which the given seconds are covered. Neither a gap nor an overlap adds to them.
EXPIRED_SLOT = """
    WITH spans AS (
        SELECT start,
            min(60 * max(minutes), lag(start, 1, 1e18) OVER (ORDER BY start DESC) - start) AS seconds
        FROM slots GROUP BY start)
    SELECT start FROM (SELECT start, sum(seconds) OVER (ORDER BY start DESC) - seconds AS newer FROM spans)
    WHERE newer >= ? ORDER BY start DESC LIMIT 1
"""


class Store:
    """One open database, used from one thread."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def close(self) -> None:
        self._database.close()

    @property
    def changes(self) -> int:
        """Rows written since it was opened."""
        return self._database.total_changes

    @property
    def is_empty(self) -> bool:
        """It has no tables yet."""
        return not self._one("PRAGMA user_version")

    @property
    def has_history(self) -> bool:
        query = "SELECT EXISTS (SELECT 1 FROM slots) OR EXISTS (SELECT 1 FROM decisions)"
        return not self.is_empty and bool(self._one(query))

    def add_slot(self, record: SlotRecord, microgrids: Sequence[str], minutes: int) -> None:
        """Where a slot was watched twice, the controlling and then the longer watch is kept.

        A record of another length, or of other microgrids, is not the same slot, and stays.
        """
        start, roster = record.start.timestamp(), json.dumps(list(microgrids))
        means = np.array([getattr(record, key) for key in MEANS], dtype="<f4").tobytes()
        assets = json.dumps(record.assets, separators=(",", ":"), default=float) if record.assets else None
        with self._database as database:
            database.execute("INSERT OR IGNORE INTO rosters (microgrids) VALUES (?)", [roster])
            database.execute(
                "DELETE FROM slots WHERE start = ? AND minutes = ? "
                "AND roster = (SELECT id FROM rosters WHERE microgrids = ?) "
                "AND (rung != '', hours) <= (?, ?)",
                [start, minutes, roster, bool(record.rung), record.hours],
            )
            database.execute(
                "INSERT OR IGNORE INTO slots SELECT ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, id, ?, ? "
                "FROM rosters WHERE microgrids = ?",
                [start, minutes, record.hours, record.rung]
                + [getattr(record, key) for key in SLOT_VALUES]
                + [means, assets, roster],
            )

    def slots(
        self, since: float = -math.inf, until: float = math.inf
    ) -> Iterator[tuple[SlotRecord, tuple[str, ...], int]]:
        """Oldest first, each with its microgrids and its length in minutes. Times are epoch seconds."""
        with _decoding():
            rosters = {k: tuple(json.loads(names)) for k, names in self._rows("SELECT * FROM rosters")}
            query = "SELECT *, NULL FROM slots WHERE start >= ? AND start < ? ORDER BY start, minutes"
            for row in self._rows(query, since, until):  # the null is `assets` in schema 1
                start, minutes, hours, rung, *values, roster, blob, assets = row[:13]
                means = np.frombuffer(blob, "<f4").reshape(len(MEANS), len(rosters[roster])).astype(float)
                named: dict[str, Any] = dict(zip(MEANS, means, strict=True))
                named |= {"curtailed": named["curtailed"] > 0, "assets": ASSETS.validate_json(assets or "{}")}
                named |= {
                    k: math.nan if v is None else float(v) for k, v in zip(SLOT_VALUES, values, strict=True)
                }
                yield SlotRecord(_time(start), float(hours), str(rung), **named), rosters[roster], minutes

    def last_slot(self, until: float) -> float:
        query = "SELECT coalesce(max(start), 0) FROM slots WHERE start < ?"
        with _decoding():
            return float(self._rows(query, until).fetchone()[0])

    def add_decision(
        self, serial: str, time: datetime, cause: str, rung: str, account: str, arrays: bytes
    ) -> None:
        with self._database as database:
            database.execute(
                "INSERT INTO decisions (serial, time, cause, rung, size, account, arrays) "
                "VALUES (?, ?, ?, ?, ?, ?, ?)",
                [serial, time.timestamp(), cause, rung, len(account) + len(arrays), account, arrays],
            )

    def add_acks(self, serial: str, acks: Mapping[str, Ack]) -> None:
        answers = json.dumps({name: {"accepted": a.accepted, "reason": a.reason} for name, a in acks.items()})
        with self._database as database:
            database.execute(
                "UPDATE decisions SET acks = ?, size = size + ? WHERE serial = ?",
                [answers, len(answers), serial],
            )

    def decisions(self, since: float = -math.inf, until: float = math.inf) -> Iterator[StoredDecision]:
        return self._decisions("time >= ? AND time < ? ORDER BY time, id", since, until)

    def decision(self, number: int | None = None, at: datetime | None = None) -> StoredDecision | None:
        """The one with this id; else the one in force at a time; else the last."""
        if number is not None:
            return next(self._decisions("id = ?", number), None)
        if at is not None:
            in_force = "time <= ? ORDER BY time DESC, id DESC LIMIT 1"
            return next(self._decisions(in_force, at.timestamp()), None)
        return next(self._decisions("true ORDER BY id DESC LIMIT 1"), None)

    def add_event(self, event: Event) -> None:
        row = [event.time.timestamp(), event.level, event.kind, event.text, event.microgrid]
        with self._database as database:
            database.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", row)

    def events(self, count: int = MAX_EVENTS) -> list[Event]:
        """The last events, oldest first."""
        with _decoding():
            rows = self._rows(
                "SELECT * FROM (SELECT * FROM events ORDER BY id DESC LIMIT ?) ORDER BY id", count
            )
            return [
                Event(_time(time), level, kind, str(text), name) for _, time, level, kind, text, name in rows
            ]

    def raise_peaks(self, peaks: Peaks) -> None:
        with self._database as database:
            database.executemany(
                "INSERT INTO peaks VALUES (?, ?, ?) "
                "ON CONFLICT (month, meter) DO UPDATE SET kw = excluded.kw WHERE excluded.kw > kw",
                [(*key, kw) for key, kw in peaks.items()],
            )

    def set_peak(self, month: int, meter: str, kw: float) -> None:
        with self._database as database:
            database.execute("REPLACE INTO peaks VALUES (?, ?, ?)", [month, meter, kw])

    def peaks(self) -> Peaks:
        """The highest slot import, by billing month and meter."""
        with _decoding():
            return {(month, meter): float(kw) for month, meter, kw in self._rows("SELECT * FROM peaks")}

    def set_asset_memory(self, remembered: Remembered, time: datetime) -> None:
        rows = [(*asset, time.timestamp(), json.dumps(entries)) for asset, entries in remembered.items()]
        with self._database as database:
            database.execute("DELETE FROM asset_memory")
            database.executemany("INSERT INTO asset_memory VALUES (?, ?, ?, ?, ?)", rows)

    def asset_memory(self) -> tuple[Remembered, datetime | None]:
        """The entries, and when they were written."""
        with _decoding():
            rows = list(self._rows("SELECT * FROM asset_memory"))
            remembered = {
                (name, asset, kind): ENTRIES.validate_json(own) for name, asset, kind, _, own in rows
            }
            return remembered, _time(rows[0][3]) if rows else None

    def set_fact(self, name: str, value: str) -> None:
        with self._database as database:
            database.execute("REPLACE INTO facts VALUES (?, ?)", [name, value])

    def fact(self, name: str) -> str | None:
        return next((str(row[0]) for row in self._rows("SELECT value FROM facts WHERE name = ?", name)), None)

    def prune(self, max_hours: float, max_bytes: float) -> None:
        """Drop the oldest. Age is the time that newer slots cover, so that a wrong clock erases nothing.

        Decisions may fill half of the space, so that they never crowd out what the forecast learns from.
        """
        with self._database as database:
            database.execute("BEGIN IMMEDIATE")
            self._drop_slots(EXPIRED_SLOT, max_hours * 3600)
            database.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", [MAX_EVENTS])
            database.execute(
                "DELETE FROM peaks WHERE month NOT IN "
                "(SELECT DISTINCT month FROM peaks ORDER BY 1 DESC LIMIT ?)",
                [MAX_MONTHS],
            )
            database.execute(
                "DELETE FROM decisions WHERE id IN (SELECT id FROM "
                "(SELECT id, sum(size) OVER (ORDER BY id DESC) - size AS newer FROM decisions) "
                "WHERE newer > ?)",
                [max_bytes / 2],
            )
            count = self._one("SELECT count(*) FROM slots")
            while count > 1 and self._used_bytes() > max_bytes:
                count = count * 9 // 10
                self._drop_slots("SELECT start FROM slots ORDER BY start DESC LIMIT 1 OFFSET ?", count)

    def _drop_slots(self, newest_query: str, bound: float) -> None:
        for (start,) in list(self._rows(newest_query, bound)):
            self._database.execute("DELETE FROM slots WHERE start <= ?", [start])
            self._database.execute("DELETE FROM decisions WHERE time < (SELECT min(start) FROM slots)")

    def _used_bytes(self) -> int:
        pages = self._one("PRAGMA page_count") - self._one("PRAGMA freelist_count")
        return pages * self._one("PRAGMA page_size")

    def _decisions(self, where: str, *values: object) -> Iterator[StoredDecision]:
        query = f"SELECT id, time, cause, rung, account, acks, arrays FROM decisions WHERE {where}"
        with _decoding():
            for number, time, cause, rung, account, acks, arrays in self._rows(query, *values):
                answers = acks and json.loads(acks)
                yield StoredDecision(number, _time(time), cause, rung, json.loads(account), answers, arrays)

    def _rows(self, query: str, *values: object) -> sqlite3.Cursor:
        return self._database.execute(query, values)

    def _one(self, query: str) -> int:
        return int(self._rows(query).fetchone()[0])


def asset_values(record: SlotRecord) -> Iterator[tuple[tuple[str, str, str], float]]:
    """Each value, with its microgrid, asset and channel."""
    for microgrid, assets in record.assets.items():
        for name, values in assets.items():
            yield from (((microgrid, name, channel), value) for channel, value in values.items())


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Store]:
    """A store for a command to read. Whatever is wrong with the file becomes one message."""
    try:
        with contextlib.closing(Store(open_to_read(path))) as store:
            yield store
    except (sqlite3.Error, DamagedError) as error:
        raise InputError(f"{path}: cannot be read: {error}; check --state and the file's rights") from None


@contextlib.contextmanager
def editing(path: Path) -> Iterator[Store]:
    """A store for a command to change. A running daemon would overwrite the change, so none may have it."""
    try:
        with contextlib.closing(Store(open_to_write(path, exclusive=True))) as store:
            yield store
    except (sqlite3.Error, DamagedError, OSError) as error:
        if is_locked(error):
            raise InputError(
                f"{path}: is in use; for a running daemon, leave out SITE and give its address with --http"
            ) from None
        raise InputError(f"{path}: cannot be written: {error}; check --state and the file's rights") from None


def recorded_path(folder: Path, shadow: bool, simulated: bool) -> Path:
    """The file to read history from: the live one, unless only a simulation has recorded any."""
    live, simulation = database_path(folder, shadow), database_path(folder, shadow, simulated=True)
    if simulated or not os.path.isfile(simulation):
        return simulation if simulated else live
    if not os.path.isfile(live):
        return simulation
    with reading(live) as store:
        return live if store.has_history else simulation


@contextlib.contextmanager
def _decoding() -> Iterator[None]:
    """SQLite has no checksums, so damage may first show as an invalid value."""
    try:
        yield
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise DamagedError(f"a row is invalid ({type(error).__name__})") from error


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
