"""Meter counters: telling one from energy per interval, and turning its readings into power."""

import re
from typing import Literal

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.intervals import Intervals
from gridmodel.io.outliers import OUTLIER_FACTOR, ordinary_peak, outliers

_NAMES = re.compile(r"counter|cumul|kumul|lifetime|stand(_|$)|meter_reading|(^|_)index|(tot|abs)wh")
_HINTS = re.compile(r"total|meter|reading|register|zähler|compteur")  # of a counter, but not only
_GLITCH_READINGS = 3  # this many wrong readings in a row are a glitch; more are a new count


def is_counter(name: str, values: Floats) -> Literal["yes", "no", "maybe"]:
    """A counter hardly ever falls. Energy per interval falls about as often as it rises."""
    known = values[np.isfinite(values)]
    changes = np.diff(known)
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    if not len(changes) or falls > 0.1 * rises:
        return "maybe" if rises > 2 * falls > 0 and _far_above(known, changes) else "no"
    if not rises:
        return "maybe" if known[0] > 0 and _NAMES.search(name) else "no"
    hinted, far = bool(_HINTS.search(name)), _far_above(known, changes)
    if _NAMES.search(name) or (far and (hinted or rises >= 2)) or (rises >= 24 and (hinted or not falls)):
        return "yes"
    if hinted and rises >= 6 and not falls:
        return "yes"
    return "maybe" if rises >= 4 or hinted or far else "no"


def _far_above(known: Floats, changes: Floats) -> bool:
    return bool(np.median(known) > 50 * np.median(changes[changes > 0]))


def counter_power(times: Floats, readings: Floats) -> tuple[Intervals, list[int]]:
    """Mean kW between readings in kWh, and the places where the counter falls or jumps. None is below 0.

    A few readings that stand out, up or down, are left out, so that no energy counts twice. After a reset
    the count goes on from zero. Any other fall, or a jump to another meter's count, leaves its interval
    unknown.
    """
    places, falls = _without_dropouts(readings)
    values = readings[places].tolist()
    kept: list[int] = []
    for k, value in enumerate(values):
        if kept and value < values[kept[-1]]:
            falls.append(int(places[k]))
            last, recent = values[kept[-1]], kept[-_GLITCH_READINGS - 1 :]
            if any(later >= last for later in values[k + 1 : kept[-1] + _GLITCH_READINGS + 2]):
                continue
            if 0 < values[recent[0]] <= value:
                while values[kept[-1]] > value:
                    kept.pop()
        kept.append(k)
    at, counts = times[places[kept]], readings[places[kept]]
    energy = np.diff(counts)
    reset = (energy < 0) & (counts[1:] >= 0) & (counts[1:] <= energy.max(initial=0))
    reset &= counts[1:] < counts[:-1] / 2
    energy = np.where(reset, counts[1:], np.where(energy < 0, np.nan, energy))
    kw = energy * 3600 / np.diff(at)
    jumped = outliers(kw) & (energy > OUTLIER_FACTOR * ordinary_peak(energy))
    faults = sorted({*falls, *places[kept][1:][jumped].tolist()})
    return Intervals(at[:-1], at[1:], np.where(jumped, np.nan, kw)), faults


def _without_dropouts(readings: Floats) -> tuple[Ints, list[int]]:
    """The places of the readings, and of each run of zeros that a logger wrote while it had no count."""
    places = np.flatnonzero(np.isfinite(readings))
    counted = np.flatnonzero(readings[places] != 0)
    kept, dropouts = np.ones(len(places), dtype=bool), []
    for k in np.flatnonzero(np.diff(counted) > 1).tolist():
        before, after = counted[k : k + 2]
        if readings[places[after]] >= readings[places[before]]:
            kept[before + 1 : after] = False
            dropouts.append(int(places[before + 1]))
    return places[kept], dropouts
