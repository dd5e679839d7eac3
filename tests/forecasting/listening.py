"""One house, and a forecaster that hears from it slot by slot."""

from datetime import timedelta

import numpy as np

from gridmodel import Telemetry, load_site
from gridmodel.mpc import SlotMeans, Snapshot
from tests.sites import START, write_site


def house(folder, columns=None, start=START, tables=None, **keys):
    """Hourly slots, and no power but those in `keys`."""
    return load_site(
        write_site(folder, columns, start, microgrid=[{"name": "house", **keys}], **(tables or {}))
    )


def hour(number):
    return START + timedelta(hours=number)


def look(site, forecaster, time, slots=24, curtailed=False, **reading):
    readings = {"house": Telemetry(time=time, **reading)} if reading else {}
    seen = Snapshot(time, readings, frozenset(["house"] * curtailed))
    return forecaster.forecast(seen, site.time_grid.window(time, slots))


def teach(forecaster, first_hour, load_kw=np.nan, renewable_kw=np.nan, curtailed=False):
    for k, slot in enumerate(zip(*np.broadcast_arrays(load_kw, renewable_kw, curtailed), strict=True)):
        forecaster.learn(SlotMeans(hour(first_hour + k), *(np.array([value]) for value in slot)))
