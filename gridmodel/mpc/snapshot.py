"""The site as it is measured."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.limits.values import Limits
from gridmodel.messages import Telemetry
from gridmodel.site import Site


@dataclass(frozen=True)
class Snapshot:
    """The site as seen at one moment. A microgrid with no fresh, credible reading is not in `readings`."""

    time: datetime
    readings: Mapping[str, Telemetry] = field(default_factory=dict)
    curtailed: frozenset[str] = frozenset()  # microgrids held at a renewable limit: more may be available
    blocked_links: frozenset[str] = frozenset()  # refused by an end, or tripped
    peak_kw: tuple[float, ...] = ()  # (C x M,) this month's highest slot imports; empty with none
    slot_grid_kw: tuple[float, ...] = ()  # (N,) the mean import of this slot so far; NaN is unmeasured
    slot_hours: float = 0.0  # how long that mean covers
    own_mode: frozenset[str] = frozenset()  # batteries that have an SoC, and are released all the same
    at_floor: frozenset[str] = frozenset()  # batteries that fell under their band, and have not recovered
    at_ceiling: frozenset[str] = frozenset()
    unconfirmed_kw: Mapping[str, float] = field(default_factory=dict)  # import that only sub-meters show
    taking_kw: Mapping[str, float] = field(
        default_factory=dict
    )  # of batteries that charge less than is asked
    no_reactive: frozenset[str] = frozenset()  # devices that have not delivered the reactive power asked
    probe_kvar: Mapping[str, float] = field(default_factory=dict)  # to ask of those, and not to count on
    doubted_phases: frozenset[str] = frozenset()  # meters whose readings by phase are lost or wrong
    one_phase_batteries: frozenset[str] = frozenset()  # of those: a battery with no `phase` shows on one
    limits: Limits | None = None  # (N,) to obey now; None where the site file's numbers say it all

    def ages_hours(self, site: Site) -> Floats:
        """(N,): how old each reading is; zero with none."""
        hours = np.zeros(len(site.microgrids))
        for name, reading in self.readings.items():
            hours[site.index[name]] = max((self.time - reading.time).total_seconds(), 0.0) / 3600
        return hours

    def islands(self, site: Site) -> Flags:
        """(N,): those that are run without the grid, for good or in a power cut."""
        flags = site.off_grid.copy()
        for name, reading in self.readings.items():
            flags[site.index[name]] |= reading.on_grid is False
        return flags

    def reactive_kvar(self, site: Site) -> Floats:
        """(N,): what the inverters on the grid report that they absorb."""
        kvar = np.zeros(len(site.microgrids))
        for name, reading in self.readings.items():
            if reading.reactive_kvar and reading.on_grid is not False:
                kvar[site.index[name]] = reading.reactive_kvar
        return kvar

    def released(self, site: Site) -> Flags:
        """(N,): the batteries that are heard from, and left to their own mode."""
        flags = np.zeros(len(site.microgrids), dtype=bool)
        for name, reading in self.readings.items():
            n = site.index[name]
            flags[n] = site.microgrids[n].battery is not None and (
                reading.soc is None or name in self.own_mode
            )
        return flags


@dataclass(frozen=True)
class SlotMeans:
    """Measured means over the finished slot that began at `start`. NaN is unmeasured."""

    start: datetime
    load_kw: Floats  # (N,)
    renewable_kw: Floats  # (N,)
    curtailed: Flags  # (N,)
