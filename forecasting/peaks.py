"""The peak that the rest of a billing month will force, however well the batteries shave it."""

from calendar import monthrange
from datetime import datetime

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.site import Site
from gridmodel.storage import Storage

PEAK_DAYS = 28
MIN_DAYS = 7
MIN_MEASURED = 0.9  # of a day
# The chance that the month stays under the forecast. It is low, as a peak can never be lowered again.
CHANCE_OF_LESS = 0.25


def likely_peak_kw(site: Site, days_kw: Floats, now: datetime) -> tuple[float, ...]:
    """(M,) from recent days' net load, (M, D, P) with NaN where unmeasured. Zero with too few of them.

    Shaving below this saves nothing, and leaves the battery short on the month's peak day.
    """
    storage = Storage.pooled(site, State.initial(site))
    forced_kw = storage.lowest_peak_kw(np.nan_to_num(days_kw), site.time_grid.hours, storage.capacity_kwh)
    measured = np.isfinite(days_kw).mean(axis=2) >= MIN_MEASURED
    today = now.astimezone(site.zone)
    days_left = monthrange(today.year, today.month)[1] - today.day + 1
    return tuple(
        float(np.quantile(kw[known], CHANCE_OF_LESS ** (1 / days_left))) if known.sum() >= MIN_DAYS else 0.0
        for kw, known in zip(forced_kw, measured, strict=True)
    )
