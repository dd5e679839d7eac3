"""Local clock readings as instants, across the hour that is skipped and the hour that comes twice."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.io.tables.dates import DAY, Stamps
from gridmodel.io.tables.sheet import Sheet, parted
from gridmodel.zones import time_zone

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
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
    text = parted(text)
    words = re.findall(r"[A-Z]+", text.upper())
    for word, name in _SEASONAL.items():
        summer = word[:2] + "S" + word[2:]
        if word in words or summer in words:
            return ZoneInfo(name), word == "BST" or (word in words and summer in words)
    if found := re.search(r"(?<![A-Z])(?:UTC|GMT)(?![A-Z]) ?([+-][\d:]+)?", text.upper()):
        with suppress(ValueError):
            return time_zone(found[1] or "UTC"), True
    return None, False


def readings(stamps: Stamps, zone: ZoneInfo | None, skipped: bool = False) -> tuple[Floats, Floats]:
    """Each row's earlier and later instant, which differ in the repeated hour.

    A time that the clock skips is NaN; or, with `skipped`, what the clock before the change would mean.
    """
    before, after = stamps.offset.copy(), stamps.offset.copy()
    local = np.isnan(stamps.offset)
    if zone and local.any():
        before[local], after[local] = (_offsets(stamps.wall[local], zone, fold) for fold in (0, 1))
    absent = np.where((before < after) & (not skipped), np.nan, 0)
    return stamps.wall - before + absent, stamps.wall - np.minimum(before, after) + absent


def _offsets(wall: Floats, zone: ZoneInfo, fold: int) -> Floats:
    """Seconds ahead of UTC, looked up once for each day, and for each row only around a clock change."""

    def offset(seconds: float) -> float:
        time = (_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=zone, fold=fold)
        return (time.utcoffset() or timedelta()).total_seconds()

    days, day_of = np.unique(wall // DAY, return_inverse=True)
    first, last = (np.array([offset(day * DAY + part) for day in days.tolist()]) for part in (0, DAY - 1))
    offsets: Floats = first[day_of]
    changing = (first != last)[day_of]
    offsets[changing] = [offset(seconds) for seconds in wall[changing].tolist()]
    return offsets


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
