"""The SQLite file: its schema, its migrations, and what happens to one that is damaged."""

import contextlib
import os
import sqlite3
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from gridmodel.errors import InputError

APPLICATION_ID = int.from_bytes(b"coop")
BUSY_SECONDS = 2.0
SIMULATED = "simulated"  # the subfolder for all that a run against a simulated plant stores

# Entry k takes a file from version k to k + 1. Append; never edit one that has been released.
MIGRATIONS = (
    f"""
    PRAGMA application_id = {APPLICATION_ID};
    CREATE TABLE rosters (id INTEGER PRIMARY KEY, microgrids TEXT NOT NULL UNIQUE);
    CREATE TABLE slots (
        start REAL PRIMARY KEY, minutes INTEGER NOT NULL, hours REAL NOT NULL, rung TEXT NOT NULL,
        import_price REAL, export_price REAL, cost REAL, idle_cost REAL,
        lowest_voltage_pu REAL, highest_voltage_pu REAL,
        roster INTEGER NOT NULL REFERENCES rosters, means BLOB NOT NULL);
    CREATE TABLE decisions (
        id INTEGER PRIMARY KEY AUTOINCREMENT, serial TEXT NOT NULL UNIQUE, time REAL NOT NULL,
        cause TEXT NOT NULL, rung TEXT NOT NULL, size INTEGER NOT NULL, acks TEXT,
        account TEXT NOT NULL, arrays BLOB NOT NULL);
    CREATE INDEX decisions_by_time ON decisions (time, size);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY, time REAL NOT NULL, level TEXT NOT NULL, kind TEXT NOT NULL,
        text TEXT NOT NULL, microgrid TEXT);
    CREATE TABLE peaks (month INTEGER, meter TEXT, kw REAL NOT NULL, PRIMARY KEY (month, meter));
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
    # Slots recorded under different settings may share a start. `assets` is JSON, or null with none.
    """
    CREATE TABLE new_slots (
        start REAL NOT NULL, minutes INTEGER NOT NULL, hours REAL NOT NULL, rung TEXT NOT NULL,
        import_price REAL, export_price REAL, cost REAL, idle_cost REAL,
        lowest_voltage_pu REAL, highest_voltage_pu REAL,
        roster INTEGER NOT NULL REFERENCES rosters, means BLOB NOT NULL, assets TEXT,
        PRIMARY KEY (start, minutes, roster));
    INSERT INTO new_slots SELECT *, NULL FROM slots;
    DROP TABLE slots;
    ALTER TABLE new_slots RENAME TO slots;
    CREATE TABLE asset_memory (
        microgrid TEXT, asset TEXT, kind TEXT NOT NULL, time REAL NOT NULL, entries TEXT NOT NULL,
        PRIMARY KEY (microgrid, asset)) WITHOUT ROWID;
    """,
)


class DamagedError(Exception):
    """The file is not, or is no longer, a database that this program wrote."""


def state_folder(site_name: str, given: Path | None) -> Path:
    """`--state`, else the folder that systemd made for the service, else one in the user's home."""
    if given:
        return given
    if for_service := os.environ.get("STATE_DIRECTORY"):
        return Path(for_service.split(":")[0])
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(home) / "coopgrid" / site_name


def database_path(folder: Path, shadow: bool, simulated: bool = False) -> Path:
    """A shadow and a simulation have files of their own, so they can share the live controller's folder."""
    return (folder / SIMULATED if simulated else folder) / ("shadow.sqlite" if shadow else "state.sqlite")


def open_to_write(
    path: Path, migrations: Sequence[str] = MIGRATIONS, exclusive: bool = False
) -> sqlite3.Connection:
    """Create the file or bring it up to date. A migration is one transaction, so it is whole or undone.

    An `exclusive` open finds the file locked while any other connection has it open.
    """
    if path.parent.name == SIMULATED:  # the live state may come to lie in the folder above
        path.parent.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    database = sqlite3.connect(path, timeout=BUSY_SECONDS, isolation_level="IMMEDIATE")
    try:
        if exclusive:
            database.execute("PRAGMA busy_timeout = 0")
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        _version(database, path, len(migrations))
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA journal_size_limit = 4000000")
        with database:
            database.execute("BEGIN IMMEDIATE")  # another controller may be starting on the same file
            for script in migrations[_version(database, path, len(migrations)) :]:
                for statement in script.split(";"):
                    database.execute(statement)
                database.execute(f"PRAGMA user_version = {len(migrations)}")
    except BaseException:
        database.close()
        raise
    return database


def open_to_read(path: Path, may_be_empty: bool = False) -> sqlite3.Connection:
    """Beside a running daemon, or on a disk that takes no write. An older version is read as it is."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: nothing is recorded here; give --state the folder that the daemon used")
    journal = Path(f"{path}-wal")
    writable = journal.exists() or os.access(path.parent, os.W_OK)
    try:
        return _open_to_read(path, "mode=ro" if writable else "immutable=1", may_be_empty)
    except sqlite3.OperationalError as error:
        # Even a reader needs room for the journal's index. With an empty journal, the file alone is whole.
        if is_locked(error) or (journal.exists() and journal.stat().st_size):
            raise
        return _open_to_read(path, "immutable=1", may_be_empty)


def _open_to_read(path: Path, mode: str, may_be_empty: bool) -> sqlite3.Connection:
    database = sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", timeout=BUSY_SECONDS, uri=True)
    try:
        if not _version(database, path, len(MIGRATIONS)) and not may_be_empty:
            raise InputError(f"{path}: is empty; start `coopgrid run` on it once")
    except BaseException:
        database.close()
        raise
    return database


def is_locked(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return isinstance(error, DamagedError) or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def set_aside(path: Path) -> Path:
    """Rename a damaged file, with its journal, and return its new name."""
    kept = path.with_name(f"{path.name}.damaged-{datetime.now(UTC):%Y%m%dT%H%M%S.%f}")
    path.rename(kept)
    for suffix in ("-wal", "-shm"):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{kept}{suffix}")
    return kept


def was_set_aside(path: Path) -> bool:
    return any(path.parent.glob(f"{path.name}.damaged-*"))


def _version(database: sqlite3.Connection, path: Path, newest: int) -> int:
    version, application, tables = database.execute(
        "SELECT user_version, application_id, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_user_version, pragma_application_id"
    ).fetchone()
    if version > newest:
        raise InputError(
            f"{path}: has schema version {version}, and this coopgrid knows up to {newest}; "
            "upgrade coopgrid, or give --state another folder"
        )
    if tables and (application != APPLICATION_ID or version < 1):
        raise DamagedError("it is not a coopgrid database")
    return int(version)
