"""Local clock readings as instants, across the hour that is skipped and the hour that comes twice."""

import re
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats, Ints
from gridmodel.tables.dates import DAY, Stamps
from gridmodel.tables.sheet import Sheet
from gridmodel.zones import time_zone

_SEASONAL = {
    "CET": "Europe/Brussels",
    "MEZ": "Europe/Berlin",
    "EET": "Europe/Athens",
    "WET": "Europe/Lisbon",
    "BST": "Europe/London",
}


def zone_in(text: str) -> tuple[ZoneInfo | None, bool]:
    """The zone that a header names, and whether it is certain: "CET" alone leaves summer time open."""
    for name in re.findall(r"\b[A-Z][a-z]+/[A-Z][\w/-]+", text):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name), True
    words = re.findall(r"[A-Z]+", text.upper())
    for word, name in _SEASONAL.items():
        summer = word[:2] + "S" + word[2:]
        if word in words or summer in words:
            return ZoneInfo(name), word == "BST" or (word in words and summer in words)
    if found := re.search(r"(?<![A-Z])(?:UTC|GMT)(?![A-Z]) ?([+-][\d:]+)?", text.upper()):
        with suppress(ValueError):
            return time_zone(found[1] or "UTC"), True
    return None, False


def readings(stamps: Stamps, zone: ZoneInfo | None, skipped: str = "NaT") -> tuple[Floats, Floats]:
    """Each row's earlier and later instant. They differ in the repeated hour; NaN is a skipped time."""
    early, late = stamps.wall - stamps.offset, stamps.wall - stamps.offset
    local = np.isnan(stamps.offset)
    if local.any():
        whole = np.floor(stamps.wall[local])
        naive = pd.DatetimeIndex(whole.astype(np.int64).astype("datetime64[s]"))
        both = []
        for summer in (True, False):
            flags = np.full(len(naive), summer)
            aware = naive.tz_localize(zone, flags, "NaT" if skipped == "NaT" else "shift_forward")
            seconds = aware.values.astype("datetime64[s]").astype(np.int64) + (stamps.wall[local] - whole)
            both.append(np.where(aware.isna(), np.nan, seconds))
        early[local], late[local] = np.minimum(*both), np.maximum(*both)
    return early, late


def instants(sheet: Sheet, stamps: Stamps, zone: ZoneInfo | None) -> Floats:
    """Each row's instant, or NaN for a skipped time. The rows' order settles the repeated hour."""
    early, late = readings(stamps, zone)
    twice = np.flatnonzero(late > early)
    if not len(twice):
        return early
    steps = np.sign(np.diff(np.delete(stamps.wall, twice)))
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    nights = (stamps.wall[twice] + DAY / 2) // DAY
    for night in np.unique(nights):
        rows = twice[nights == night][:: -1 if backward > forward else 1]
        ordered = min(forward, backward) <= 0.1 * max(forward, backward)
        second = _second_pass(stamps.wall[rows]) if ordered else None
        if second is None:
            raise sheet.error(
                f"this local time comes twice in {zone}, and the order of the rows does not show which is "
                "meant; sort the rows by time as they were measured, or write the times with offsets",
                int(rows[0]),
            )
        early[rows[second]] = late[rows[second]]
    sheet.note("in the hour that the clock change repeats, the order of the rows tells the two passes apart")
    return early


def _second_pass(wall: Floats) -> Ints | None:
    """Which of one night's rows came after the clock went back."""
    steps = np.diff(wall)
    back = np.flatnonzero(steps < 0)
    if len(back):
        return np.arange(back[0] + 1, len(wall)) if len(back) == 1 else None
    return np.flatnonzero(steps == 0) + 1  # sorted by the clock, so that each time's two rows are neighbours
