"""Where a plan starts, and the limits that it is under."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.assets.battery import Battery
from gridmodel.assets.groups import Group
from gridmodel.limits.values import Limits
from gridmodel.mpc.forecast import Forecast
from gridmodel.mpc.snapshot import Snapshot
from gridmodel.site import Batteries, Site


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

    def limits_now(self, site: Site, present: Forecast | None = None) -> Limits:
        """Those in force, with no exchange for an island.

        A state of no time has those of the forecast's first slot, or else the site's lowest.
        """
        limits = self.limits or site.limits.lowest
        if self.limits is None and present and present.limits_kw is not None:
            limits = Limits.fresh(present.limits_kw[..., 0])
        return limits if self.islanded is None else limits.with_islands(self.islanded)

    def limits_ahead(self, site: Site, forecast: Forecast) -> Limits:
        """(N, T): those to plan with. A limit that has fallen since the forecast caps its first slot."""
        now, uncommanded_kw = self.limits_now(site, forecast), np.zeros(forecast.load_kw.shape)
        kw = now.kw[..., None].repeat(len(forecast.hours), axis=2)
        if forecast.limits_kw is not None:
            kw[..., 0], kw[..., 1:] = (
                np.minimum(now.kw, forecast.limits_kw[..., 0]),
                forecast.limits_kw[..., 1:],
            )
        uncommanded_kw[:, 0] = now.uncommanded_kw
        return Limits(kw, now.stale, uncommanded_kw).with_islands(self.islands)

    def grid_limits_kw(self, site: Site, present: Forecast | None = None) -> tuple[Floats, Floats]:
        """(N,) each: the lowest and highest `grid_kw` in force. The controllable limit needs `present`."""
        limits = self.limits_now(site, present)
        if present and site.limits.dims:
            return limits.grid_range_kw(present.load_kw[:, 0] - present.renewable_kw[:, 0])
        return 0.0 - limits.kw[1], limits.kw[0]

    @property
    def islands(self) -> Flags:
        return np.zeros(len(self.controllable), dtype=bool) if self.islanded is None else self.islanded

    def genset_reserve_kw(self, site: Site) -> Floats:
        """(N,): what each genset keeps free. A battery keeps it instead, out of its ratings here."""
        return np.where(self.islands & (site.batteries.capacity_kwh == 0), site.reserve_kw, 0.0)

    def sheddable_kw(self, site: Site, forecast: Forecast, import_kw: Floats) -> Floats:
        """(N, T): an island's whole load. On the grid, at a stated price, what passes the import limit."""
        over_kw = forecast.load_kw - forecast.renewable_kw - import_kw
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
        if seen.limits or site.limits.varies:
            state = replace(state, limits=seen.limits or site.limits.at(seen.time))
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
