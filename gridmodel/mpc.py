"""The inputs of one step of model predictive control (MPC). Rows follow the site file's order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats
from gridmodel.assets.battery import Battery
from gridmodel.assets.groups import Group
from gridmodel.limits.values import Limits
from gridmodel.messages import Telemetry
from gridmodel.signals import Signals
from gridmodel.site import Batteries, Site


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


@dataclass(frozen=True)
class AssetState:
    """Where the K scheduled assets of one kind stand."""

    available: Flags  # (K,) False: it is not commanded, and what it draws counts as load
    values: Mapping[str, Floats]  # (K,) for each measured channel; NaN is unknown
    live: bool = False  # they are measured; else they are the site file's, for a one-off plan

    @classmethod
    def of(cls, site: Site, group: Group, seen: Snapshot | None = None) -> Self:
        """As measured; or, with no snapshot, as the site file describes them."""
        rows, available = [], []
        for _, n, asset in group:
            reading = seen and seen.readings.get(site.microgrids[n].name)
            available.append(asset.is_available(reading) if reading else seen is None)
            # One that is commanded live goes by its readings alone. The others only need finite values.
            stated = {} if reading and available[-1] else {"kw": 0.0} | asset.initial()
            rows.append(stated | (asset.values(reading) if reading else {}))
        names = [channel.name for channel in asset.measured()]
        return cls(
            np.array(available),
            {k: np.array([row.get(k, np.nan) for row in rows]) for k in names},
            seen is not None,
        )

    def only(self, rows: Flags) -> Self:
        return replace(
            self, available=self.available[rows], values={k: v[rows] for k, v in self.values.items()}
        )


@dataclass(frozen=True)
class State:
    """Where a plan starts, and what it may move. The batteries behind each meter are added up."""

    stored_kwh: Floats  # (N,)
    max_charge_kw: Floats  # (N,) just now; zero with no battery, or one that cannot be commanded
    max_discharge_kw: Floats  # (N,)
    controllable: Flags  # (N,) False: planned as uncontrolled load
    max_link_kw: Floats  # (L,) zero for a link that may not run
    peak_kw: Floats  # (C x M,) see `DemandCharges`
    later_kw: Floats | None = None  # (2, N) the charge and discharge ratings after this slot, if they differ
    device_floor_kwh: Floats | float = 0.0  # (N,) under which a device will not discharge
    assets: Mapping[str, AssetState] = field(default_factory=dict)  # of each scheduled kind
    by_battery: "State | None" = None  # where a microgrid has several
    islanded: Flags | None = None  # (N,) it runs without the grid; None: none does
    max_kvar: Floats | None = None  # (N,) at our command, either way; None: the site has no such rating
    own_kvar: Floats | None = None  # (N,) measured where it is not at our command; None: there is none
    limits: Limits | None = None  # (N,) as they stood when it was measured; None where none varies

    def limits_now(self, site: Site) -> Limits:
        """Those in force, with no exchange for an island. A state of no time has the site's lowest."""
        limits = self.limits or site.limits.lowest
        return limits if self.islanded is None else limits.with_islands(self.islanded)

    def limits_ahead(self, site: Site, forecast: "Forecast") -> Limits:
        """(N, T): those to plan with. A limit that has fallen since the forecast caps its first slot."""
        now = self.limits_now(site)
        if forecast.limits_kw is None:
            return Limits(np.broadcast_to(now.kw[..., None], (*now.kw.shape, len(forecast.hours))), now.stale)
        kw = forecast.limits_kw.copy()
        if self.limits:
            kw[..., 0] = np.minimum(kw[..., 0], now.kw)
        return Limits(kw, now.stale).with_islands(self.islands)

    def grid_limits_kw(self, site: Site) -> tuple[Floats, Floats]:
        """The site's, with no exchange at all for an island."""
        lowest_kw, highest_kw = site.grid_limits_kw
        if self.islanded is None:
            return lowest_kw, highest_kw
        return np.where(self.islanded, 0.0, lowest_kw), np.where(self.islanded, 0.0, highest_kw)

    @property
    def islands(self) -> Flags:
        return np.zeros(len(self.controllable), dtype=bool) if self.islanded is None else self.islanded

    def genset_reserve_kw(self, site: Site) -> Floats:
        """(N,): what each genset keeps free. A battery keeps it instead, out of its ratings here."""
        return np.where(self.islands & (site.batteries.capacity_kwh == 0), site.reserve_kw, 0.0)

    def sheddable_kw(self, site: Site, forecast: "Forecast") -> Floats:
        """(N, T): an island's whole load. On the grid, at a stated price, what passes the import limit."""
        over_kw = forecast.load_kw - forecast.renewable_kw - site.grid_limits_kw[1][:, None]
        priced = np.array([[m.shed_cost_per_kwh is not None] for m in site.microgrids])
        return np.where(self.islands[:, None], forecast.load_kw, np.where(priced, over_kw, 0.0)).clip(0)

    def _as_islands(self, site: Site, islanded: Flags) -> "State":
        """From a row for each battery. Those that form a grid keep `reserve_kw` of their discharge free."""
        if not islanded.any():
            return self.with_each(site)
        rated_kw = site.batteries.max_discharge_kw.clip(1e-9)
        kept = (site.reserve_kw * islanded / rated_kw)[site.assets["battery"].owner]
        kept_kw = kept * site.each_battery.max_discharge_kw
        return replace(
            self,
            islanded=islanded,
            max_discharge_kw=(self.max_discharge_kw - kept_kw).clip(0),
            later_kw=(self.rated_kw - [[0], [1]] * kept_kw).clip(0),
        ).with_each(site)

    @property
    def each(self) -> "State":
        """The same with a row (K,) for each battery."""
        return self.by_battery or self

    def cells(self, site: Site) -> Batteries:
        """The settings of this state's rows."""
        return site.batteries if len(self.stored_kwh) == len(site.microgrids) else site.each_battery

    def with_each(self, site: Site, **changes: Any) -> "State":
        """A copy with other values (K,) for the batteries."""
        each = replace(self.each, **changes)
        if len(each.stored_kwh) == len(site.microgrids):
            return each
        total = site.batteries_at_meters
        return replace(
            self,
            stored_kwh=total(each.stored_kwh),
            max_charge_kw=total(each.max_charge_kw),
            max_discharge_kw=total(each.max_discharge_kw),
            later_kw=total(each.rated_kw.T).T,
            device_floor_kwh=total(each.min_kwh(site)),
            by_battery=each,
        )

    def ratings_kw(self, slots: int) -> Floats:
        """(2, N, T): the highest charge and discharge. A limit that a battery reports holds only for now."""
        now_kw = np.array([self.max_charge_kw, self.max_discharge_kw])
        ratings_kw = (now_kw if self.later_kw is None else self.later_kw)[..., None].repeat(slots, axis=2)
        ratings_kw[..., 0] = now_kw
        return ratings_kw

    @property
    def rated_kw(self) -> Floats:
        """(2, N): the same at their highest."""
        return self.ratings_kw(2)[..., 1]

    @property
    def movable(self) -> Flags:
        """(N,): the batteries that can be commanded one way or the other."""
        movable: Flags = self.rated_kw.sum(axis=0) > 0
        return movable

    @classmethod
    def initial(cls, site: Site) -> "State":
        """The state that the site file describes."""
        cells = site.each_battery
        state = cls(
            stored_kwh=cells.capacity_kwh * cells.initial_soc,
            max_charge_kw=cells.max_charge_kw,
            max_discharge_kw=cells.max_discharge_kw,
            controllable=np.ones(len(site.microgrids), dtype=bool),
            max_link_kw=np.array([link.max_kw for link in site.links], dtype=float),
            peak_kw=np.zeros(site.peak_count),
            assets={group.kind: AssetState.of(site, group) for group in site.assets.scheduled},
            max_kvar=_max_kvar(site, ~site.off_grid),
        )
        return state._as_islands(site, site.off_grid)

    @classmethod
    def measured(cls, site: Site, seen: Snapshot) -> "State":
        """The state that telemetry shows. A battery in its own mode is not moved, and its links idle."""
        cells, released = site.each_battery, seen.released(site)
        heard = np.array([name in seen.readings for name in site.index])
        stored_kwh, floor_kwh = cells.capacity_kwh * cells.initial_soc, np.zeros(len(cells.min_soc))
        now_kw, later_kw = np.zeros((2, 2, len(stored_kwh)))
        for k, n, battery in site.assets["battery"]:
            reading = seen.readings.get(site.microgrids[n].name)
            if reading is None or "soc" not in (told := battery.values(reading)):
                continue
            assert isinstance(battery, Battery)
            stored_kwh[k] = told["soc"] * battery.capacity_kwh
            floor_kwh[k] = told.get("min_soc", 0.0) * battery.capacity_kwh
            if not released[n]:
                later_kw[:, k] = battery.max_charge_kw, battery.max_discharge_kw
                now_kw[0, k] = _derated(battery.charge_limit_kw(told["soc"]), told.get("max_charge_kw"))
                now_kw[1, k] = _derated(battery.max_discharge_kw, told.get("max_discharge_kw"))
        max_link_kw = np.array([link.max_kw for link in site.links], dtype=float)
        if site.links:
            usable = np.array([link.name not in seen.blocked_links for link in site.links])
            max_link_kw *= usable & (heard & ~released)[site.link_ends].all(axis=0)
        peak_kw = np.array(seen.peak_kw, dtype=float) if seen.peak_kw else np.zeros(site.peak_count)
        assets = {group.kind: AssetState.of(site, group, seen) for group in site.assets.scheduled}
        if shedding := assets.get("load"):
            # With only a battery of unknown energy, shedding would be the blackout that it is to prevent.
            blind = released & seen.islands(site)
            if gensets := assets.get("genset"):
                blind[site.assets["genset"].owner[gensets.available]] = False
            assets["load"] = replace(
                shedding, available=shedding.available & ~blind[site.assets["load"].owner]
            )
        state = cls(
            stored_kwh, now_kw[0], now_kw[1], heard, max_link_kw, peak_kw, later_kw, floor_kwh, assets
        )
        if site.limits.varies:
            state = replace(state, limits=site.limits.at(seen.time))
        islands = seen.islands(site)
        return state._with_reactive(site, seen, ~(released | islands))._as_islands(site, islands)

    def _with_reactive(self, site: Site, seen: Snapshot, commanded: Flags) -> "State":
        """Reactive power is counted on only where it can be read back."""
        told = {name for name, reading in seen.readings.items() if reading.reactive_kvar is not None}
        if not (told or any(microgrid.max_kvar for microgrid in site.microgrids)):
            return self
        trusted = told - seen.no_reactive
        max_kvar = _max_kvar(site, commanded & np.array([name in trusted for name in site.index]))
        own_kvar = seen.reactive_kvar(site) * (True if max_kvar is None else max_kvar == 0)
        return replace(self, max_kvar=max_kvar, own_kvar=own_kvar if own_kvar.any() else None)

    def min_kwh(self, site: Site) -> Floats:
        """(N,): the bottom of the SoC band, or the device's own floor where that is higher."""
        return np.maximum((cells := self.cells(site)).min_soc * cells.capacity_kwh, self.device_floor_kwh)


def _max_kvar(site: Site, commanded: Flags) -> Floats | None:
    rated_kvar = np.array([microgrid.max_kvar for microgrid in site.microgrids])
    return rated_kvar * commanded if rated_kvar.any() else None


def _derated(rating_kw: float, reported_kw: float | None) -> float:
    return rating_kw if reported_kw is None else min(rating_kw, max(reported_kw, 0.0))


@dataclass(frozen=True)
class Sigmas:
    """Standard deviations of a forecast's errors, taken as independent of each other."""

    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T)
    shapes: Floats  # (S, T)


def asset_inputs(site: Site, slots: pd.DatetimeIndex, signals: Signals | None = None) -> dict[str, Floats]:
    """The scheduled assets' signals over `slots`, from the site's own unless others are given."""
    return {
        f"{group.kind}.{key}": (signals or site.signals).filled([getattr(a, key) for *_, a in group], slots)[
            0
        ]
        for group in site.assets.scheduled
        for key in next(iter(group))[2].inputs
    }


@dataclass(frozen=True)
class Forecast:
    """Expected prices and powers over a window. Every value but a limit is finite."""

    slots: pd.DatetimeIndex  # starts, in UTC
    hours: Floats  # (T,) the first is less than a slot when planning within one
    import_price: Floats  # (T,) with fees and tax
    export_price: Floats  # (T,)
    load_kw: Floats  # (N, T)
    renewable_kw: Floats  # (N, T) available, before curtailment
    shapes: Floats  # (S, T) the factors of `Feeder.shapes`
    estimated: Flags  # (T,) a value here is estimated from earlier days
    sigmas: Sigmas | None = None
    likely_peak_kw: tuple[float, ...] = ()  # (C x M,) what the rest of the month will probably force
    sensed: bool = False  # voltage sensors have corrected the first slot, as they will each later one
    inputs: Mapping[str, Floats] = field(default_factory=dict)  # (K, T) by "kind.key": see `Asset.inputs`
    limits_kw: Floats | None = None  # (3, N, T) as `Limits.kw`, so infinite for none; None where none varies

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
            hours=np.full(len(slots), site.time_grid.hours),
            import_price=import_price,
            export_price=export_price,
            load_kw=load_kw,
            renewable_kw=np.maximum(pv_kw + wind_kw, 0.0),
            shapes=rows[3 * count :],
            estimated=estimated | missing.any(axis=0),
            inputs=asset_inputs(site, slots),
            limits_kw=site.limits.in_slots(slots, site.time_grid.hours),
        )

    def part(self, slots: slice) -> Self:
        """The forecast over some of its slots."""
        sigmas = self.sigmas and Sigmas(*(rows[:, slots] for rows in vars(self.sigmas).values()))
        arrays: dict[str, Any] = {
            name: rows[..., slots] for name, rows in vars(self).items() if isinstance(rows, np.ndarray)
        }
        arrays["inputs"] = {key: rows[:, slots] for key, rows in self.inputs.items()}
        return replace(self, slots=self.slots[slots], sigmas=sigmas, **arrays)
