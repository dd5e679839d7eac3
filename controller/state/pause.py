"""The stored pause. It is kept twice: in the database, and as a marker file beside it.

The marker outlives a damaged database, and an empty file can still be made on a full disk.
"""

import contextlib
import os
import sqlite3
from dataclasses import dataclass
from pathlib import Path

from controller.state.database import DamagedError, open_to_read, was_set_aside
from controller.state.store import Store
from gridmodel.errors import InputError


@dataclass(frozen=True)
class Pause:
    """`cause` says why the daemon paused itself. An operator's pause has none."""

    paused: bool
    cause: str = ""

    @classmethod
    def unknown(cls, path: Path, problem: object) -> "Pause":
        return cls(True, f"it is unknown whether an operator had paused it: {path}: {problem}")


def read_pause(path: Path) -> Pause:
    """Paused unless the state shows otherwise, or there has never been any. It needs no write."""
    try:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return Pause(True, _marker(path).read_text(errors="replace").strip())
        fact = _stored_fact(path)
        if fact is None and was_set_aside(path):
            raise DamagedError("it was damaged")
        if fact not in (None, "yes", "no"):
            raise DamagedError("its record of the pause is invalid")
    except (OSError, sqlite3.Error, DamagedError, InputError) as error:
        return Pause.unknown(path, getattr(error, "strerror", None) or error)
    return Pause(fact == "yes")


def write_marker(path: Path, pause: Pause) -> None:
    if not pause.paused:
        _marker(path).unlink(missing_ok=True)
        return
    _marker(path).write_text(pause.cause)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _marker(path: Path) -> Path:
    return path.with_suffix(".paused")


def _stored_fact(path: Path) -> str | None:
    try:
        if not path.stat().st_size:
            return None
    except (FileNotFoundError, NotADirectoryError):
        return None
    with contextlib.closing(Store(open_to_read(path, may_be_empty=True))) as store:
        return None if store.is_empty else store.fact("paused")
