"""The interface of a forecaster, and the choice of one."""

from datetime import datetime
from typing import Protocol

import numpy as np
import pandas as pd

from forecasting.foresight import Foresight
from forecasting.learned import Learned
from forecasting.persistence import Persistence
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.mpc import Forecast, SlotMeans, Snapshot
from gridmodel.site import Site

METHODS = ("learned", "noisy", "perfect", "persistence")


class Forecaster(Protocol):
    """Forecasts for one site. It does no I/O, and serves one thread at a time."""

    def forecast(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        """What to expect over `slots`, which begin with the one that holds `seen.time`."""
        ...

    def learn(self, means: SlotMeans) -> None:
        """Take in a finished slot."""
        ...


def make_forecaster(site: Site, method: str) -> Forecaster:
    if method == "learned":
        return Learned(site)
    if method == "persistence":
        return Persistence(site)
    if method in ("perfect", "noisy"):
        return Foresight(site, noisy=method == "noisy")
    raise InputError(
        f"{quoted(method)} is not a forecast method ({', '.join(METHODS)}){suggestion(method, METHODS)}"
    )


def default_method(site: Site, now: datetime, live: bool) -> str:
    """The site file's method; else `noisy` where a simulation has its loads on file, else `learned`."""
    if site.forecast.method:
        return site.forecast.method
    present = site.time_grid.window(now, 1)
    loads = [m.load_kw for m in site.microgrids]
    on_file = all(load is not None and np.isfinite(site.signals.known(load, present)[0]) for load in loads)
    return "noisy" if on_file and not live else "learned"
