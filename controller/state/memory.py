"""What a daemon takes up from its store when it starts."""

import math
from collections import deque
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from controller.loop.records import Peaks, SlotRecord
from controller.state.store import MEANS, Store
from forecasting.forecasters import Forecaster
from gridmodel.conditions import SlotMeans
from gridmodel.site import Site

LEARN_DAYS = 63
SHOWN_DAYS = 2
LEAST_SHARE = 0.25  # a slot that was watched for less than this teaches nothing


def teach(forecaster: Forecaster, site: Site, record: SlotRecord) -> None:
    if record.hours >= LEAST_SHARE * site.grid.hours:
        forecaster.learn(SlotMeans(record.start, record.load_kw, record.renewable_kw, record.curtailed))


def recall(
    store: Store, site: Site, forecaster: Forecaster, now: datetime | None
) -> tuple[Forecaster, list[SlotRecord], Peaks]:
    """The forecaster, primed with the stored slots; the last of those; and the months' peaks.

    Slots that lie days after `now` were recorded by a wrong clock, and are passed over.
    """
    recent: deque[SlotRecord] = deque(maxlen=SHOWN_DAYS * 86400 // site.grid.seconds)
    names, until = tuple(site.index), now.timestamp() + 86400 if now else math.inf
    for record, roster, minutes in store.slots(store.last_slot(until) - LEARN_DAYS * 86400, until):
        if minutes == site.grid.minutes and site.grid.floor(record.start) == record.start:
            recent.append(record if roster == names else _renamed(record, roster, names))
            teach(forecaster, site, recent[-1])
    return forecaster, list(recent), store.peaks()


def _renamed(record: SlotRecord, roster: tuple[str, ...], names: tuple[str, ...]) -> SlotRecord:
    """The record in today's order of microgrids. One that is new is unmeasured."""
    row_of = {name: n for n, name in enumerate(roster)}
    rows = [row_of.get(name, -1) for name in names]
    columns: dict[str, Any] = {key: np.append(getattr(record, key), np.nan)[rows] for key in MEANS}
    return replace(record, **columns | {"curtailed": columns["curtailed"] > 0})
