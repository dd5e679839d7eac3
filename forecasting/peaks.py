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


def likely_peak_kw(site: Site, days_kw: Floats, midnight: datetime, now: datetime) -> tuple[float, ...]:
    """(C x M,) from the net load (M, D, P) of the days until `midnight`. Zero if too few were measured.

    Shaving below this saves nothing, and leaves the battery short on the month's peak day.
    """
    storage = Storage.pooled(site, State.initial(site))
    per_day, days = days_kw.shape[2], days_kw.shape[1]
    slots = site.time_grid.window(midnight - days * per_day * site.time_grid.length, days * per_day)
    inside = site.demand.applies(slots).reshape(-1, days, per_day)
    forced_kw = [
        storage.lowest_peak_kw(
            storage.in_window_kw(np.nan_to_num(days_kw), own), site.time_grid.hours, storage.capacity_kwh
        )
        for own in inside
    ]
    measured = np.isfinite(days_kw).mean(axis=2) >= MIN_MEASURED
    today = now.astimezone(site.zone)
    days_left = monthrange(today.year, today.month)[1] - today.day + 1
    return tuple(
        float(np.quantile(kw[known], CHANCE_OF_LESS ** (1 / days_left))) if known.sum() >= MIN_DAYS else 0.0
        for by_meter in forced_kw
        for kw, known in zip(by_meter, measured, strict=True)
    )
