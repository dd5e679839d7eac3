"""The month's peak import at each meter: how it is kept, named and shown."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from controller.control.records import Peaks, SlotRecord
from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.site import Site

MAX_PEAK_KW = 1e9


class MonthlyPeaks:
    """The highest slot import of each billing month. Only a finished slot or the operator changes one."""

    def __init__(self, keys: Callable[[datetime], Mapping[str, tuple[int, str]]], kw: Peaks) -> None:
        self._keys, self.kw = keys, dict(kw)

    def at(self, slot: datetime) -> tuple[float, ...]:
        """(C x M,): the peaks so far in this slot's month."""
        return tuple(self.kw.get(key, 0.0) for key in self._keys(slot).values())

    def add_slot(self, slot: datetime, import_kw: Floats) -> Floats:
        """Take in a slot's imports (C x M,), and give each peak's rise."""
        before_kw = self.at(slot)
        self.raise_to(dict(zip(self._keys(slot).values(), import_kw.tolist(), strict=True)))
        return np.subtract(self.at(slot), before_kw)

    def raise_to(self, peaks: Peaks) -> None:
        self.kw |= {key: kw for key, kw in peaks.items() if kw > self.kw.get(key, 0.0)}


def peak_keys(site: Site, time: datetime) -> dict[str, tuple[int, str]]:
    """Each peak's name and its key in `Peaks`, in the month that holds `time`. A window follows an "@"."""
    month = int(site.demand.months(site.time_grid.window(time, 1))[0])
    meters = {"substation": ""} if site.metered_at_substation else {name: name for name in site.index}
    windows = (name and f"@{name}" for name in site.demand.names)
    return {name + window: (month, key + window) for window in windows for name, key in meters.items()}


def peak_key(site: Site, time: datetime, meter: str | None, kw: float) -> tuple[int, str]:
    """The key under which an operator's peak goes, if it is valid. The only meter need not be named."""
    keys = peak_keys(site, time)
    if not 0 <= kw <= MAX_PEAK_KW:
        raise InputError(f"a peak is an import of 0 to {MAX_PEAK_KW:g} kW, not {kw:g}")
    if meter is None and len(keys) == 1:
        return next(iter(keys.values()))
    if meter not in keys:
        cause = "name a meter" if meter is None else f"no meter is named {quoted(meter)}"
        raise InputError(f"{cause}{suggestion(meter or '', keys) or '; the site has ' + ', '.join(keys)}")
    return keys[meter]


def peaks_document(site: Site, time: datetime, peaks: Peaks) -> dict[str, object]:
    return {
        "month": f"{site.time_grid.floor(time).astimezone(site.zone):%Y-%m}",
        "peak_kw": {name: peaks.get(key, 0.0) for name, key in peak_keys(site, time).items()},
    }


def peaks_in(site: Site, records: Sequence[SlotRecord]) -> Peaks:
    """The last month's peaks as these slots show them, for a meter or a window that is new.

    A feeder's substation also carries loads that no slot records, so its peak cannot be known.
    """
    if not records or (site.metered_at_substation and site.feeder):
        return {}
    months = site.demand.months(starts := pd.DatetimeIndex([record.start for record in records]))
    import_kw = np.array([r.grid_kw * min(r.hours / site.time_grid.hours, 1.0) for r in records])
    if site.metered_at_substation:
        import_kw = import_kw.sum(axis=1, keepdims=True)
    last = months == months[-1]
    counted_kw = np.nan_to_num(import_kw[last]) * site.demand.applies(starts[last])[..., None]
    highest_kw = counted_kw.max(axis=1).ravel().tolist()
    keys = peak_keys(site, records[-1].start).values()
    return {key: kw for key, kw in zip(keys, highest_kw, strict=True) if kw > 0}
