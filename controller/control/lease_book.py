"""The leases in force, their answers, and how many writes each device has left."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from math import inf
from typing import NamedTuple

from controller.control.cycle import Held
from gridmodel.assets.base import Asset
from gridmodel.messages import Ack, Setpoint
from gridmodel.schedule import Step
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.mapping import MappingTable
from gridmodel.site import Site

DEADBAND = 0.004  # of an asset's rating: a smaller change waits for the next renewal
MIN_DEADBAND_KW = 0.01
BURST_WRITES = 20.0


@dataclass(frozen=True)
class Answer:
    number: int  # of the dispatch
    lease: Setpoint
    ack: Ack | None  # None: the wait ran out


class _Device(NamedTuple):
    microgrid: str
    asset: str  # empty for the microgrid's own
    writes_per_hour: float | None


class LeaseBook:
    """Writes are rationed by a token bucket. One that holds a limit is never refused, and leaves no debt."""

    def __init__(self, site: Site) -> None:
        self.leases: dict[str, Setpoint] = {}
        self.answers: dict[str, Answer] = {}  # to the last lease whose wait is over
        self.renewed_at = self.expires_at = datetime.fromtimestamp(0, UTC)  # of the last full set of leases
        self._dispatches = 0
        self._site = site
        self._devices = {microgrid.name: _devices(microgrid) for microgrid in site.microgrids}
        self._credit: dict[_Device, tuple[datetime, float]] = {}
        self._batteries = {
            m.name: {self._devices[m.name][b.name if b.is_named else ""] for b in m.batteries}
            or {self._devices[m.name][""]}
            for m in site.microgrids
        }
        self._own_kw = {m.name: _battery_deadband_kw(m) for m in site.microgrids}
        ratings_kw = site.batteries.max_charge_kw.clip(site.batteries.max_discharge_kw).tolist()
        self._usual_kw = {
            name: max(DEADBAND * ratings_kw[n], MIN_DEADBAND_KW, self._own_kw[name])
            for name, n in site.index.items()
        }
        self._scheduled = [
            (
                group.rows.start + k,
                site.microgrids[n].name,
                asset.name,
                _deadbands_kw(site.microgrids[n], asset),
            )
            for group in site.assets.scheduled
            for k, n, asset in group
        ]

    def in_force(self, now: datetime) -> dict[str, Setpoint]:
        return {name: lease for name, lease in self.leases.items() if now < lease.valid_until}

    def held(self, now: datetime, renewing: bool) -> Held:
        """A renewal goes out anyway, so only a device's own deadband applies to it."""
        deadband_kw = {name: kw for name, kw in (self._own_kw if renewing else self._usual_kw).items() if kw}
        spent = (device for device in self._credit if self._writes_left(device, now) < 1)
        deadband_kw |= {d.microgrid: inf for d in spent if d in self._batteries[d.microgrid]}
        return Held(self.in_force(now), deadband_kw)

    def steadied(self, planned: Step, tracked: Step, now: datetime, renewing: bool) -> Step | None:
        """`planned`, with the lease's power for each asset whose `tracked` one is not worth a write.

        None if there is no such asset. As for a battery, a start or a stop is never too small.
        """
        leases, asset_kw, is_changed = self.in_force(now), planned.asset_kw.copy(), False
        for row, name, asset, deadbands_kw in self._scheduled:
            held_kw = leases[name].assets.get(asset, {}).get("kw") if name in leases else None
            if held_kw is None or abs(held_kw - (kw := tracked.asset_kw[row])) <= 1e-4:
                continue
            is_small = held_kw * kw > 0 and abs(held_kw - kw) <= deadbands_kw[renewing]
            if is_small or self._writes_left(self._devices[name][asset], now) < 1:
                asset_kw[row], is_changed = held_kw, True
        return replace(planned, asset_kw=asset_kw) if is_changed else None

    def differs(self, name: str, setpoint: Setpoint) -> bool:
        """Whether the device would be told anything new."""
        return bool(self._changed(name, setpoint))

    def renewing(self, leases: Collection[Setpoint], now: datetime, length: timedelta) -> None:
        """Every device is about to get a new lease."""
        self.renewed_at = now
        self.expires_at = min((lease.valid_until for lease in leases), default=now + length)

    def enter(self, setpoints: Mapping[str, Setpoint]) -> int:
        """These are being sent. Gives the number for their answers."""
        for name, setpoint in setpoints.items():
            now = setpoint.issued_at
            for device in (device for device in self._changed(name, setpoint) if device.writes_per_hour):
                self._credit[device] = now, max(self._writes_left(device, now) - 1, 0.0)
        self.leases |= setpoints
        self._dispatches += 1
        return self._dispatches

    def answered(self, name: str, answer: Answer) -> bool:
        """False if the lease has ended, or a later one was answered first."""
        counts = name in self.leases and not (
            name in self.answers and self.answers[name].number > answer.number
        )
        if counts:
            self.answers[name] = answer
        return counts

    def any_accepted(self, now: datetime) -> bool:
        """Whether some device runs on a lease that it accepted."""
        return any(a.ack and a.ack.accepted and now <= a.lease.valid_until for a in self.answers.values())

    def end_all_but(self, kept: Collection[str], now: datetime) -> list[str]:
        """Give up the other microgrids' leases, and name those that still run, to be released."""
        ended = {name: self.leases.pop(name) for name in self.leases.keys() - kept}
        for name in ended:
            self.answers.pop(name, None)
        return [name for name, lease in ended.items() if now < lease.valid_until]

    def forget(self) -> None:
        self.leases, self.answers = {}, {}

    def _changed(self, name: str, setpoint: Setpoint) -> set[_Device]:
        """The devices that would be told anything new."""
        lease, devices = self.leases.get(name), self._devices[name]
        if lease is None or lease.valid_until <= setpoint.issued_at:
            return set(devices.values())
        old, new = self._commands(name, lease), self._commands(name, setpoint)
        assets = {key[0] for key in old | new if abs(old.get(key, inf) - new.get(key, inf)) > 1e-4}
        if (lease.links, lease.battery_released) != (setpoint.links, setpoint.battery_released):
            assets.add("")
        return {devices[asset] for asset in assets}

    def _commands(self, name: str, setpoint: Setpoint) -> dict[tuple[str, str], float]:
        """The numbers that the devices act on, by asset and channel. The top level has no asset's name."""
        microgrid = self._site.microgrids[self._site.index[name]]
        keys = ["grid_kw" if microgrid.battery_device.takes_meter_target else "battery_kw"]
        keys = keys if microgrid.sole_battery else []
        keys += ["renewable_limit_kw", "grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw"]
        keys += ["reactive_kvar"]
        own = {("", key): kw for key in keys if (kw := getattr(setpoint, key)) is not None}
        return own | {(asset, c): v for asset, values in setpoint.assets.items() for c, v in values.items()}

    def _writes_left(self, device: _Device, now: datetime) -> float:
        since, left = self._credit.get(device, (now, BURST_WRITES))
        return min(
            left + (device.writes_per_hour or 0.0) * abs(now - since) / timedelta(hours=1), BURST_WRITES
        )


def _devices(microgrid: Microgrid) -> dict[str, _Device]:
    """The device of each named asset; and under no name, the battery's."""

    def device(asset: Asset | None) -> _Device:
        own = asset.name if asset and asset.device else ""
        return _Device(microgrid.name, own, microgrid.device_of(asset).max_writes_per_hour)

    return {"": device(microgrid.sole_battery)} | {a.name: device(a) for a in microgrid.named_assets}


def _own_deadband_kw(microgrid: Microgrid, asset: Asset | None) -> float:
    device, name = microgrid.device_of(asset), asset.name if asset and asset.is_named else None
    commands = device.command if isinstance(device, MappingTable) else ()
    return max((c.deadband_kw for c in commands if not c.link and c.asset == name), default=0.0)


def _battery_deadband_kw(microgrid: Microgrid) -> float:
    return max(_own_deadband_kw(microgrid, battery) for battery in microgrid.batteries or (None,))


def _deadbands_kw(microgrid: Microgrid, asset: Asset) -> tuple[float, float]:
    """Between renewals, and at one."""
    own_kw = _own_deadband_kw(microgrid, asset)
    rating_kw = max(abs(kw) for kw in asset.rated_kw if abs(kw) < inf)
    return max(DEADBAND * rating_kw, MIN_DEADBAND_KW, own_kw), own_kw
