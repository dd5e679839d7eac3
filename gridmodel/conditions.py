"""What one control step works from, and what it chooses. Rows follow the site file's order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Self

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Telemetry
from gridmodel.site import Site


@dataclass(frozen=True)
class Snapshot:
    """The site as seen at one moment. A microgrid with no fresh, credible reading is not in `readings`."""

    time: datetime
    readings: Mapping[str, Telemetry] = field(default_factory=dict)
    curtailed: frozenset[str] = frozenset()  # microgrids held at a renewable limit: more may be available
    blocked_links: frozenset[str] = frozenset()  # refused by an end, or tripped
    peak_kw: tuple[float, ...] = ()  # (M,) this month's highest slot import; empty when there is none


@dataclass(frozen=True)
class SlotMeans:
    """Measured means over the finished slot that began at `start`. NaN is unmeasured."""

    start: datetime
    load_kw: Floats  # (N,)
    renewable_kw: Floats  # (N,)
    curtailed: Flags  # (N,)


@dataclass(frozen=True)
class State:
    """Where a plan starts, and what it may move."""

    stored_kwh: Floats  # (N,)
    max_charge_kw: Floats  # (N,) zero with no battery, or one that cannot be commanded
    max_discharge_kw: Floats  # (N,)
    controllable: Flags  # (N,) False: planned as uncontrolled load
    max_link_kw: Floats  # (L,) zero for a link that may not run
    peak_kw: Floats  # (M,)

    @property
    def movable(self) -> Flags:
        """(N,): the batteries that can be commanded one way or the other."""
        return self.max_charge_kw + self.max_discharge_kw > 0

    @classmethod
    def initial(cls, site: Site) -> Self:
        """The state that the site file describes."""
        batteries = site.batteries
        return cls(
            stored_kwh=batteries.capacity_kwh * batteries.initial_soc,
            max_charge_kw=batteries.max_charge_kw,
            max_discharge_kw=batteries.max_discharge_kw,
            controllable=np.ones(len(site.microgrids), dtype=bool),
            max_link_kw=np.array([link.max_kw for link in site.links], dtype=float),
            peak_kw=np.zeros(site.meter_count),
        )

    @classmethod
    def measured(cls, site: Site, seen: Snapshot) -> Self:
        """The state that telemetry shows. A battery with no SoC reading stays at rest."""
        rated = cls.initial(site)
        stored_kwh = rated.stored_kwh.copy()
        charge_kw, discharge_kw = np.zeros((2, len(site.microgrids)))
        for n, microgrid in enumerate(site.microgrids):
            reading = seen.readings.get(microgrid.name)
            if reading and reading.soc is not None:
                stored_kwh[n] = reading.soc * site.batteries.capacity_kwh[n]
                charge_kw[n] = _derated(rated.max_charge_kw[n], reading.max_charge_kw)
                discharge_kw[n] = _derated(rated.max_discharge_kw[n], reading.max_discharge_kw)
        heard = np.array([microgrid.name in seen.readings for microgrid in site.microgrids])
        usable = np.array([link.name not in seen.blocked_links for link in site.links], dtype=bool)
        max_link_kw = rated.max_link_kw * (usable & heard[site.link_ends].all(axis=0))
        peak_kw = np.array(seen.peak_kw, dtype=float) if seen.peak_kw else rated.peak_kw
        return cls(stored_kwh, charge_kw, discharge_kw, heard, max_link_kw, peak_kw)


def _derated(rating_kw: float, reported_kw: float | None) -> float:
    return rating_kw if reported_kw is None else min(rating_kw, max(reported_kw, 0.0))


@dataclass(frozen=True)
class Spread:
    """Standard deviations of an outlook's errors, taken as independent of each other."""

    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T)
    shapes: Floats  # (S, T)


@dataclass(frozen=True)
class Outlook:
    """Expected prices and powers over a window. Every value is finite."""

    slots: pd.DatetimeIndex  # starts, in UTC
    hours: Floats  # (T,) the first is less than a slot when planning within one
    import_price: Floats  # (T,) with fees and tax
    export_price: Floats  # (T,)
    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T) available, before curtailment
    shapes: Floats  # (S, T) the factors of `Feeder.shapes`
    estimated: Flags  # (T,) a value here is estimated from earlier days
    spread: Spread | None = None

    @classmethod
    def recorded(cls, site: Site, slots: pd.DatetimeIndex) -> Self:
        """The site's own signals over `slots`. A power that the site file leaves out is zero."""
        count = len(site.microgrids)
        powers = [getattr(m, key) or 0.0 for key in ("load_kw", "pv_kw", "wind_kw") for m in site.microgrids]
        rows, missing = site.signals.filled([*powers, *(site.feeder.shapes if site.feeder else ())], slots)
        load_kw, pv_kw, wind_kw = rows[: 3 * count].reshape(3, count, len(slots))
        import_price, export_price, estimated = site.prices(slots)
        return cls(
            slots=slots,
            hours=np.full(len(slots), site.grid.hours),
            import_price=import_price,
            export_price=export_price,
            load_kw=load_kw,
            renewable_kw=np.maximum(pv_kw + wind_kw, 0.0),
            shapes=rows[3 * count :],
            estimated=estimated | missing.any(axis=0),
        )

    def part(self, slots: slice) -> Self:
        """The outlook over some of its slots."""
        spread = self.spread and Spread(*(rows[:, slots] for rows in vars(self.spread).values()))
        arrays = {name: rows[..., slots] for name, rows in vars(self).items() if isinstance(rows, np.ndarray)}
        return replace(self, slots=self.slots[slots], spread=spread, **arrays)


@dataclass(frozen=True)
class Step:
    """The decisions for one slot."""

    battery_kw: Floats  # (N,)
    curtail_kw: Floats  # (N,)
    sent_kw: Floats  # (L,)

    @classmethod
    def rest(cls, site: Site) -> Self:
        count = len(site.microgrids)
        return cls(np.zeros(count), np.zeros(count), np.zeros(len(site.links)))
