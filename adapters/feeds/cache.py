"""A live signal's values on disk, so that a restart needs no network."""

import hashlib
import logging
import os
import re
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, ValidationError

log = logging.getLogger(__name__)

MAX_BYTES = 4_000_000


class Entry(BaseModel):
    """Times are in epoch seconds."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    version: Literal[1] = 1
    settings: str  # a digest of the settings that made these values
    updated_at: float | None
    notes: tuple[str, ...]
    first: float
    slot_seconds: int
    values: list[float | None]
    answered_at: float | None  # on the wall clock, like the next
    banned: tuple[float, float] | None  # from and until
    limit: list[tuple[float, float | None, bool]] = []  # a limit's steps: start, kW or none, and if trusted
    is_listed: bool = False  # those steps came with their own times


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class CacheFile:
    """One line of JSON under a line with its checksum. Trouble with it is logged and never raised."""

    def __init__(self, folder: Path, signal: str) -> None:
        readable = re.sub(r"[^A-Za-z0-9_-]", "_", signal)[:40]
        self._path = folder / f"{readable}-{digest(signal.encode())[:8]}.feed"

    def read(self) -> Entry | None:
        try:
            with self._path.open("rb") as file:
                checksum, _, body = file.read(MAX_BYTES).partition(b"\n")
            if checksum == digest(body).encode():
                return Entry.model_validate_json(body)
            cause = "it is damaged"
        except FileNotFoundError:
            return None
        except OSError as error:
            cause = str(error.strerror)
        except ValidationError:
            cause = "another version of coopgrid wrote it"
        log.warning("feed cache ignored", extra={"file": str(self._path), "cause": cause})
        return None

    def write(self, entry: Entry) -> None:
        """Replace the file in one step, so that a power cut leaves the old one or the new."""
        body = entry.model_dump_json().encode()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft = self._path.with_suffix(".part")
            with draft.open("wb") as file:
                file.write(digest(body).encode() + b"\n" + body)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            log.warning("feed cache not written", extra={"file": str(self._path), "cause": error.strerror})
