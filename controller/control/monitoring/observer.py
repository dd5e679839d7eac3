"""From validated readings and the leases in force to the snapshot that control works from."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from controller.control.lease_book import Answer, LeaseBook
from controller.control.monitoring.asset_memory import AssetMemory
from controller.control.monitoring.net_load import NetLoadFilter
from controller.control.monitoring.phase_monitor import PhaseMonitor
from controller.control.monitoring.reactive_monitor import ReactiveMonitor
from controller.control.monitoring.soc import SocMonitor
from controller.control.monitoring.tracking_monitor import TrackingMonitor
from controller.control.protection import RELEASING, Protection
from gridmodel.arrays import Floats
from gridmodel.assets.base import Asset
from gridmodel.assets.battery import Battery, with_pool
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.mpc import Snapshot
from gridmodel.plausibility import Problem, Validation
from gridmodel.site import Site

STEADY_GRID = timedelta(seconds=60)  # after an outage
AT_LIMIT, AT_LIMIT_KW = 0.95, 0.03  # a renewable this near to its limit may have more to give


def is_at_limit(reading: Telemetry, limit_kw: float | None) -> bool:
    """Whether the renewable reading shows the limit in force, not the weather."""
    kw = reading.renewable_kw
    return kw is not None and limit_kw is not None and kw >= AT_LIMIT * limit_kw - AT_LIMIT_KW


def _plan_key(asset: Asset, reading: Telemetry) -> object:
    told = asset.values(reading)
    return asset.is_available(reading), [
        told.get(channel.name) for channel in asset.channels if channel.replans
    ]


class Observer:
    """All that is known of the devices, and how far each is trusted. In a `shadow`, no lease reaches one."""

    def __init__(self, site: Site, shadow: bool = False) -> None:
        self.book, self.tracking_monitor = LeaseBook(site), TrackingMonitor(site)
        self.validated: dict[str, Validation] = {}  # as told, with what is known of an outage
        self._site, self.shadow = site, shadow
        self._filters = {name: NetLoadFilter(site, name) for name in site.index}
        self.memory, self._reactive = AssetMemory(site), ReactiveMonitor(site)
        self._socs = {
            m.name: [(battery, SocMonitor(battery, 2 * site.time_grid.length)) for battery in m.batteries]
            for m in site.microgrids
        }
        self._scheduled = [(m.name, asset) for m in site.microgrids for asset in m.named_assets]
        self._readings: dict[str, Telemetry] = {}
        self._phases = {
            m.name: PhaseMonitor(m, volts)
            for m, volts in zip(site.microgrids, site.phase_voltage_v, strict=True)
            if m.max_amps and not (m.phase or m.off_grid)
        }
        self._curtailed: set[str] = set()
        self._unconfirmed_kw: dict[str, float] = {}
        self._grid_back_at: dict[str, datetime | None] = {}  # None: not yet
        self._checked: dict[str, dict[Protection, str]] = {}

    def sent(self, setpoints: Mapping[str, Setpoint]) -> int:
        """Gives the number for their answers."""
        for name, setpoint in {}.items() if self.shadow else setpoints.items():
            self._filters[name].commanded(setpoint)
        return self.book.enter(setpoints)

    def answered(self, name: str, answer: Answer) -> bool:
        """False if the answer is outdated, and so changes nothing."""
        if counts := self.book.answered(name, answer):
            self.tracking_monitor.hear(name, answer.ack)
        return counts

    def checked(self, found: Iterable[tuple[str, Protection, str]]) -> None:
        """Take the protective states that the safety check has just found, in place of its last ones."""
        self._checked = {}
        for name, state, cause in found:
            self._checked.setdefault(name, {})[state] = cause

    def observe(self, now: datetime, validations: Mapping[str, Validation]) -> list[tuple[str, str]]:
        """Take in the latest readings. Gives each microgrid that has now strayed from its lease, and how."""
        before, self.validated = (
            self.validated,
            {n: self._after_outage(n, j, now) for n, j in validations.items()},
        )
        self.tracking_monitor.retry(now)
        strayed: list[tuple[str, str]] = []
        for name, validated in self.validated.items():
            if validated.reading is None:
                self._readings.pop(name, None)
            elif name not in self._readings or validated != before[name]:
                strayed += [(name, text) for text in self._take(name, validated.reading, validated.problems)]
        return strayed

    def snapshot(self, now: datetime) -> Snapshot:
        heard, socs = self._readings.keys(), [(name, own) for name, own in self._socs.items() if own]
        return Snapshot(
            time=now,
            readings=self.tracking_monitor.amended(self._readings),
            curtailed=frozenset(self._curtailed & heard),
            blocked_links=self.tracking_monitor.blocked_links,
            own_mode=frozenset(filter(self._is_released, heard)),
            at_floor=frozenset(name for name, own in socs if all(soc.at_floor for _, soc in own)),
            at_ceiling=frozenset(name for name, own in socs if all(soc.at_ceiling for _, soc in own)),
            taking_kw={name: kw for name, kw in self.tracking_monitor.taking_kw.items() if name in heard},
            unconfirmed_kw={name: kw for name, kw in self._unconfirmed_kw.items() if kw and name in heard},
            no_reactive=self._reactive.doubted.intersection(heard),
            doubted_phases=frozenset(n for n, own in self._phases.items() if own.doubt and n in heard),
            one_phase_batteries=frozenset(n for n, own in self._phases.items() if own.is_on_one_phase),
            probe_kvar={name: kvar for name, kvar in self._reactive.probe_kvar.items() if name in heard},
        )

    def uncommanded_kw(self, seen: Snapshot) -> Floats:
        """(N,): what the devices that are left to themselves draw, as far as they report it."""
        drawn_kw, index = np.zeros(len(self._site.index)), self._site.index
        for n in np.flatnonzero(seen.released(self._site)):
            drawn_kw[n] = max(seen.readings[self._site.microgrids[n].name].battery_kw or 0.0, 0.0)
        for name, asset in self._scheduled:
            if name in seen.readings and not (asset.balancing or asset.is_available(seen.readings[name])):
                told = self.validated[name].reading
                drawn_kw[index[name]] += max(asset.values(told).get("kw", 0.0), 0.0) if told else 0.0
        return drawn_kw

    def available(self, seen: Snapshot) -> object:
        """The devices, assets and links that a plan can count on. It is invalid once they change."""
        return (
            set(seen.readings),
            seen.released(self._site).tolist(),
            seen.islands(self._site).tolist(),
            seen.blocked_links,
            self.tracking_monitor.capped,
            seen.no_reactive,
            [
                name in seen.readings and _plan_key(asset, seen.readings[name])
                for name, asset in self._scheduled
            ],
        )

    def protections(self, name: str) -> dict[Protection, str]:
        """The protective states that a microgrid is in, each with its cause."""
        validated = self.validated.get(name, Validation(None))
        if validated.reading is None:
            cause = "; ".join(map(str, validated.problems)) or "no reading has arrived"
            return {Protection.OUTAGE if name in self._grid_back_at else Protection.NO_TELEMETRY: cause}
        found = {
            state: f"{battery.name}: {cause}" if battery.is_named else cause
            for battery, soc in self._socs[name]
            for state, cause in soc.protections.items()
        } | self.tracking_monitor.protections.get(name, {})
        if Protection.FALLS_SHORT in found and (
            over_kw := self.tracking_monitor.overload_kw(name, self._readings[name])
        ):
            found[Protection.OVERLOAD] = f"it is {over_kw:.3g} kW past max_import_kw"
        if name in self._grid_back_at:
            found[Protection.OUTAGE] = "the grid has failed, and it is run as an island"
        if self._filters[name].meter.is_stuck:
            found[Protection.METER_STUCK] = "grid_kw stands still while the power changes"
        if (phases := self._phases.get(name)) and phases.doubt:
            found[Protection.PHASE_SENSOR] = phases.doubt
        elif phases and phases.is_blind and validated.reading.on_grid is not False:
            found[Protection.NO_PHASE_READINGS] = "it reports neither phase_kw nor phase_amps"
        if doubt := self._reactive.cause(name):
            found[Protection.NO_REACTIVE_POWER] = doubt
        return found | self._checked.get(name, {})

    def _is_released(self, name: str) -> bool:
        blind = self._filters[name].meter.is_stuck and self._readings[name].load_kw is None
        lost = [not RELEASING.isdisjoint(soc.protections) for _, soc in self._socs[name]]
        strays = not RELEASING.isdisjoint(self.tracking_monitor.protections.get(name, {}))
        return blind or strays or (bool(lost) and all(lost))

    def _with_socs(self, name: str, reading: Telemetry, lease: Setpoint | None) -> Telemetry:
        """Each of several batteries is monitored as if it were alone. One that is released has no SoC."""
        if len(monitored := self._socs[name]) < 2:
            return monitored[0][1].corrected(reading, lease) if monitored else reading
        assets = dict(reading.assets)
        for battery, soc in monitored:
            alone: dict[str, Any] = {c.field: battery.values(reading).get(c.name) for c in Battery.measured()}
            kw = battery.values(lease).get("kw") if lease else None
            own_lease = replace(lease, battery_kw=kw) if lease and kw is not None else None
            told = soc.corrected(Telemetry(time=reading.time, **alone), own_lease)
            told = told if RELEASING.isdisjoint(soc.protections) else replace(told, soc=None)
            values = {c.name: getattr(told, c.field) for c in Battery.measured()}
            assets[battery.name] = {key: value for key, value in values.items() if value is not None}
        return with_pool(replace(reading, assets=assets), [battery for battery, _ in monitored])

    def _as_if_commanded(self, name: str, lease: Setpoint) -> Setpoint:
        """An island's lease, with the power that it left to the battery as of the last reading."""
        microgrid, before = self._site.microgrids[self._site.index[name]], self._readings.get(name)
        if before is None or before.battery_kw is None or microgrid.battery is None:
            return lease
        kw = before.battery_kw
        for asset in microgrid.named_assets:
            if not asset.balancing and (asked := asset.values(lease)):
                kw += asset.values(before).get("kw", 0.0) - asked["kw"]
        for link in self._site.links_of(name):
            sent_kw = (message.links.get(link.name, 0.0) for message in (before, lease))
            kw += link.drawn_kw(name, next(sent_kw)) - link.drawn_kw(name, next(sent_kw))
        per_kwh = kw / microgrid.battery.capacity_kwh
        each = {b.name: {"kw": per_kwh * b.capacity_kwh} for b in microgrid.batteries}
        return replace(lease, battery_kw=kw, battery_released=False, assets=each)

    def _lower_socs(self, name: str, told: Telemetry, counted: Telemetry) -> Telemetry:
        """An island goes dark if it counts on energy that is not there, so the lower SoC holds."""
        assets = {asset: dict(values) for asset, values in counted.assets.items()}
        for battery, _ in self._socs[name]:
            if "soc" in assets.get(battery.name, {}):
                assets[battery.name]["soc"] = min(battery.values(r)["soc"] for r in (told, counted))
        soc = None if counted.soc is None or told.soc is None else min(counted.soc, told.soc)
        return replace(counted, soc=soc, assets=assets)

    def _after_outage(self, name: str, validated: Validation, now: datetime) -> Validation:
        if any(problem.kind == "outage" for problem in validated.problems):
            self._grid_back_at[name] = None
        elif name in self._grid_back_at and validated.reading:
            back_at = self._grid_back_at[name] = min(self._grid_back_at[name] or now, now)
            if now - back_at < STEADY_GRID:
                return Validation(None, (Problem("outage", "grid_kw", "the grid is back after a failure"),))
            del self._grid_back_at[name]
        return validated

    def _take(self, name: str, told: Telemetry, problems: tuple[Problem, ...]) -> Iterator[str]:
        lease = None if self.shadow else self.book.leases.get(name)
        if lease and told.time > lease.valid_until:
            lease = None
        curtailed = lease is not None and is_at_limit(told, lease.renewable_limit_kw)
        (self._curtailed.add if curtailed else self._curtailed.discard)(name)
        if name in self._phases:
            self._phases[name].observe(told, problems)
        told = self.tracking_monitor.without_released(name, told)
        reading = self._filters[name].corrected(told, lease, curtailed)
        self._unconfirmed_kw[name] = 0.0
        if any(problem.kind == "balance" for problem in problems):
            self._unconfirmed_kw[name] = max((told.load_kw or 0.0) - (reading.load_kw or 0.0), 0.0)
        if reading.on_grid is False:
            counted = self._with_socs(name, reading, lease and self._as_if_commanded(name, lease))
            reading = self._lower_socs(name, reading, counted)
        else:
            reading = self._with_socs(name, reading, lease)
        self._readings[name] = reading = self.memory.amended(name, reading)
        yield from self.tracking_monitor.observe(name, reading, lease)
        if text := self._reactive.observe(name, reading, lease):
            yield text
        self._readings[name] = self._reactive.amended(name, reading)
