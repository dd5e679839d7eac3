"""Days of numbered periods, as markets write them: 23, 24 or 25 hours counted from local midnight."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.io.tables.dates import DAY, Stamps
from gridmodel.io.tables.localtime import readings


def period_starts(days: Stamps, numbers: Floats, zone: ZoneInfo | None) -> tuple[Floats, int] | None:
    """Each row's start and the periods' length, or None unless the numbers count through each day from 1.

    One whole day shows the length. A day on which the clock changes must be whole too, since hours by the
    clock look just the same until then.
    """
    midnight = readings(days, zone, skipped=True)[0]
    length = readings(replace(days, wall=days.wall + DAY), zone, skipped=True)[0] - midnight
    for step in (3600, 1800, 900, 300):
        starts, closing = midnight + (numbers - 1) * step, numbers * step == length
        if (
            closing.any()
            and ((numbers >= 1) & (numbers * step <= length)).all()
            and np.isin(midnight[length != DAY], midnight[closing]).all()
            and len(np.unique(starts)) == len(starts)
        ):
            return starts, step
    return None
