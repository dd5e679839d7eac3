"""A loaded site."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.assets.groups import Assets, Group
from gridmodel.demand import DemandCharges
from gridmodel.feeder import Feeder
from gridmodel.holidays import Holidays
from gridmodel.limits.meters import MeterLimits
from gridmodel.limits.signal import LimitSignal
from gridmodel.prices import published_until, slot_prices
from gridmodel.settings.control import Control
from gridmodel.settings.equipment import Link, Microgrid
from gridmodel.settings.forecast import ForecastSettings, Location
from gridmodel.settings.mqtt import MqttSettings
from gridmodel.settings.ocpp import OcppSettings
from gridmodel.settings.sources import Source
from gridmodel.settings.tariff import Published, Tariff, Weights
from gridmodel.signals import Signals
from gridmodel.slots import SlotGrid

MAINS_V = 230.0


@dataclass(frozen=True)
class Batteries:
    """The site's batteries as arrays. A microgrid with none has one of no size."""

    capacity_kwh: Floats
    max_charge_kw: Floats
    max_discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    min_soc: Floats
    max_soc: Floats
    initial_soc: Floats
    reserve_soc: Floats
    wear_cost_per_kwh: Floats
    standby_kw: Floats
    min_kw: Floats
    inverter_kw: Floats  # infinite where it has an inverter of its own
    grid_charge: Flags
    grid_export: Flags
    final_soc: Floats  # (2, rows)
    ends_freely: Flags  # it has no `final_soc`

    @classmethod
    def of(cls, batteries: Sequence[object]) -> Self:
        def column(key: str) -> Any:
            absent = (
                True if key.startswith("grid") else np.inf if key == "inverter_kw" else float("effic" in key)
            )
            values = (getattr(battery, key, None) for battery in batteries)
            return np.array([absent if value is None else value for value in values], dtype=type(absent))

        bands = [getattr(battery, "final_soc", None) for battery in batteries]
        return cls(
            **{key: column(key) for key in list(cls.__annotations__)[:-2]},
            final_soc=np.array([band or (0, 1) for band in bands], dtype=float).T,
            ends_freely=np.array(
                [b is not None and not band for b, band in zip(batteries, bands, strict=True)]
            ),
        )

    @cached_property
    def has_rules(self) -> bool:
        """Whether any is bound by the meter or by an inverter that it shares."""
        return not (self.grid_charge & self.grid_export & np.isinf(self.inverter_kw)).all()


@dataclass(frozen=True, eq=False)
class Site:
    """Microgrids, their links, feeder and tariff. Get one from `load_site`; only `name` is public."""

    name: str
    path: Path
    zone: ZoneInfo
    currency: str
    control: Control
    weights: Weights
    tariff: Tariff
    feeder: Feeder | None
    microgrids: tuple[Microgrid, ...]
    links: tuple[Link, ...]
    signals: Signals
    start: datetime | None = None  # `[series] start`, in UTC
    sources: Mapping[str, Source] = field(default_factory=dict)  # the `[signal.NAME]` tables
    forecast: ForecastSettings = field(default_factory=ForecastSettings)
    location: Location | None = None
    mqtt: MqttSettings = field(default_factory=MqttSettings)
    holidays: Holidays = field(default_factory=Holidays)
    ocpp: OcppSettings = field(default_factory=OcppSettings)
    limit_signals: Mapping[str, LimitSignal] = field(default_factory=dict)

    @cached_property
    def time_grid(self) -> SlotGrid:
        return SlotGrid.for_zone(self.control.slot_minutes, self.zone)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each microgrid's row."""
        return {microgrid.name: n for n, microgrid in enumerate(self.microgrids)}

    @cached_property
    def link_ends(self) -> Ints:
        """(2, L): the rows of each link's FROM and TO."""
        ends = [(self.index[link.source], self.index[link.target]) for link in self.links]
        return np.array(ends, dtype=np.int64).reshape(-1, 2).T

    @cached_property
    def bus_of(self) -> Ints:
        """(N,): each microgrid's bus. With no feeder, all stand at the substation."""
        index = self.feeder.index if self.feeder else {}
        return np.array([index.get(microgrid.bus or "", 0) for microgrid in self.microgrids], dtype=np.int64)

    @cached_property
    def assets(self) -> Assets:
        return Assets([microgrid.assets for microgrid in self.microgrids])

    @cached_property
    def batteries(self) -> Batteries:
        """(N,): what each microgrid's batteries add up to."""
        return Batteries.of([microgrid.battery for microgrid in self.microgrids])

    @cached_property
    def each_battery(self) -> Batteries:
        """(K,): the rows of the battery kind."""
        return Batteries.of(self.assets["battery"].members)

    def batteries_at_meters(self, values: Floats) -> Floats:
        return self.assets.rows.at_meters("battery", values)

    def shared_among_batteries(self, total: Floats) -> Floats:
        """(K, ...): each meter's total (N, ...), in proportion to its batteries' capacities."""
        owner = self.assets["battery"].owner
        if len(owner) == len(total):
            return total
        fraction = self.each_battery.capacity_kwh / self.batteries.capacity_kwh[owner].clip(1e-9)
        return np.asarray((total[owner].T * fraction).T)

    @cached_property
    def limits(self) -> MeterLimits:
        return MeterLimits(self.microgrids, self.phase_voltage_v, self.limit_signals)

    @cached_property
    def grid_limits_kw(self) -> tuple[Floats, Floats]:
        """The lowest and highest `grid_kw` of each microgrid, (N,) each; infinite with no limit.

        One that varies counts at the lowest value that the site's files give it. For the limits in force
        or ahead, ask a `State`.
        """
        lowest = self.limits.lowest
        return np.where(self.off_grid, 0.0, -lowest.export_kw), lowest.import_kw

    @cached_property
    def off_grid(self) -> Flags:
        return np.array([m.off_grid for m in self.microgrids])

    @cached_property
    def formed_by_genset(self) -> Flags:
        """(N,): as an island, it has no battery or link that could form its grid."""
        return np.array(
            [bool(m.gensets) and not (m.battery or self.links_of(m.name)) for m in self.microgrids]
        )

    @cached_property
    def reserve_kw(self) -> Floats:
        return np.array([m.reserve_kw for m in self.microgrids])

    @cached_property
    def shed_price(self) -> Floats:
        return np.array([m.shed_price for m in self.microgrids])

    @cached_property
    def generates(self) -> Flags:
        return np.array([source is not None for source in self.assets["renewable"].members])

    @cached_property
    def can_curtail(self) -> Flags:
        """(N,): whether each microgrid's device takes a limit on its renewable power."""
        return np.array([m.device_of(m.renewable).can_curtail for m in self.microgrids], dtype=bool)

    @cached_property
    def can_set_reactive(self) -> Flags:
        """(N,): whether each microgrid has `max_kvar`, and so a device that takes `reactive_kvar`."""
        return np.array([m.reactive_inverter is not None for m in self.microgrids], dtype=bool)

    @cached_property
    def phase_voltage_v(self) -> Floats:
        """(N,): the nominal voltage from phase to neutral at each main fuse."""
        nominal_v = 1000 * self.feeder.settings.nominal_kv / np.sqrt(3) if self.feeder else MAINS_V
        return np.array([m.phase_voltage_v or nominal_v for m in self.microgrids])

    @property
    def metered_at_substation(self) -> bool:
        return self.tariff.metered_at == "substation" if self.tariff.metered_at else self.feeder is not None

    @property
    def meter_count(self) -> int:
        return 1 if self.metered_at_substation else len(self.microgrids)

    def by_meter(self, values: Floats) -> Floats:
        """(M, ...): the sum of (N, ...) over the microgrids behind each billing meter."""
        return values.sum(axis=0, keepdims=True) if self.metered_at_substation else values

    def asset_place(self, group: Group, k: int) -> str:
        """An asset in a message: its microgrid, and its own name unless that is just its kind."""
        owner, asset = self.microgrids[group.owner[k]].name, group.members[k]
        return f"{owner}/{asset.name}" if asset and asset.name != group.kind else owner

    def links_of(self, microgrid: str) -> tuple[Link, ...]:
        return tuple(link for link in self.links if microgrid in (link.source, link.target))

    def prices(
        self, slots: pd.DatetimeIndex, known_at: datetime | None = None
    ) -> tuple[Floats, Floats, Flags]:
        """Import and export prices with fees and tax, and a mark where one is estimated.

        With `known_at`, those that are not yet published at that time are estimated too.
        """
        if self.off_grid.all():  # a tariff that nobody pays must not value the stored energy
            return np.zeros(len(slots)), np.zeros(len(slots)), np.zeros(len(slots), dtype=bool)
        ends = {
            name: published_until(known_at, source.published_at, self.zone)
            for name, source in self.sources.items()
            if known_at and isinstance(source, Published) and source.published_at is not None
        }
        signals, minutes = self.signals.until(ends) if ends else self.signals, self.control.slot_minutes
        return slot_prices(
            self.tariff, signals, slots, minutes, self.zone, self.metered_at_substation, self._tariff_holidays
        )

    @cached_property
    def demand(self) -> DemandCharges:
        return DemandCharges(self.tariff, self.time_grid, self.zone, self._tariff_holidays)

    @property
    def peak_count(self) -> int:
        return len(self.demand) * self.meter_count

    @property
    def _tariff_holidays(self) -> Holidays:
        return self.holidays if self.tariff.holidays_as_sundays else Holidays()
