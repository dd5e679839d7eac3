"""The assets' own signals, such as a hot water draw, without hindsight."""

from datetime import datetime

import numpy as np
import pandas as pd

from forecasting.days import ratio
from gridmodel.arrays import Floats
from gridmodel.site import Site

DAYS = 7
HALF_LIFE_DAYS = 3


def forecast_inputs(site: Site, now: datetime, slots: pd.DatetimeIndex) -> dict[str, Floats]:
    """As `Forecast.inputs`. A feed is read ahead, and a file only before the present slot."""

    def ahead(value: float | str) -> Floats:
        if isinstance(value, str) and not (value in site.sources and site.sources[value].live):
            return _from_its_past(site, value, now, slots)
        return site.signals.filled([value], slots)[0].ravel()

    return {
        f"{group.kind}.{key}": np.array([ahead(getattr(asset, key)) for *_, asset in group])
        for group in site.assets.scheduled
        for key in next(iter(group))[2].inputs
    }


def _from_its_past(site: Site, name: str, now: datetime, slots: pd.DatetimeIndex) -> Floats:
    """The mean at the same local time over the last days. A median would miss a shower whose time varies."""
    grid = site.time_grid
    ages = np.arange(1, DAYS * grid.per_day + 1)
    before = grid.starts(grid.number(now) - ages)
    past = site.signals.known(name, before)
    if np.isnan(past).all():
        earlier = site.signals.until({name: now})
        if name in earlier:  # the file ended long ago
            return earlier.filled([name], slots)[0].ravel()
        return site.signals.filled([name], grid.window(now, 1))[0].ravel().repeat(len(slots))
    local = pd.DatetimeIndex(before.append(slots)).tz_convert(site.zone)
    ticks, coming = np.split(np.asarray(local.hour * 60 + local.minute) // grid.minutes, [len(past)])
    weights = np.exp2(-ages / grid.per_day / HALF_LIFE_DAYS) * np.isfinite(past)
    sums, totals = (np.bincount(ticks, w, grid.per_day) for w in (weights * np.nan_to_num(past), weights))
    usual = ratio(sums.astype(float), totals.astype(float), float(sums.sum() / totals.sum()))
    return np.array(usual[coming])
