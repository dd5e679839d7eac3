"""The leases in force, and how many writes each device has left."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta
from math import inf

from controller.control.cycle import Held
from gridmodel.messages import Setpoint
from gridmodel.settings.devices import MappedDevice
from gridmodel.settings.equipment import Microgrid
from gridmodel.site import Site

RENEWALS_PER_LEASE = 3
DEADBAND = 0.004  # of the battery's rating: a smaller change waits for the next renewal
MIN_DEADBAND_KW = 0.01
BURST_WRITES = 20.0


def lease_length(site: Site, step_seconds: float) -> timedelta:
    """On a clock that steps, a lease must outlast some steps."""
    return timedelta(seconds=max(site.control.lease_seconds, RENEWALS_PER_LEASE * step_seconds))


class LeaseBook:
    """Writes are rationed by a token bucket. One that holds a limit is never refused, and costs no credit."""

    def __init__(self, site: Site) -> None:
        self.leases: dict[str, Setpoint] = {}
        self._microgrids = {microgrid.name: microgrid for microgrid in site.microgrids}
        self._credit: dict[str, tuple[datetime, float]] = {}
        self._own_kw = {name: _own_deadband_kw(m) for name, m in self._microgrids.items()}
        ratings_kw = site.batteries.max_charge_kw.clip(site.batteries.max_discharge_kw).tolist()
        self._usual_kw = {
            name: max(DEADBAND * ratings_kw[n], MIN_DEADBAND_KW, self._own_kw[name])
            for name, n in site.index.items()
        }

    def in_force(self, now: datetime) -> dict[str, Setpoint]:
        return {name: lease for name, lease in self.leases.items() if now < lease.valid_until}

    def held(self, now: datetime, renewing: bool) -> Held:
        """A renewal goes out anyway, so only a device's own deadband applies to it."""
        deadband_kw = {name: kw for name, kw in (self._own_kw if renewing else self._usual_kw).items() if kw}
        deadband_kw |= {name: inf for name in self._credit if self._writes_left(name, now) < 1}
        return Held(self.in_force(now), deadband_kw)

    def differs(self, name: str, setpoint: Setpoint) -> bool:
        """Whether the device would be told anything new."""
        lease = self.leases.get(name)
        if lease is None or lease.valid_until <= setpoint.issued_at:
            return True
        keys = ["grid_kw" if self._microgrids[name].device.takes_meter_target else "battery_kw"]
        keys += ["renewable_limit_kw", "grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw"]
        pairs = ((getattr(lease, key), getattr(setpoint, key)) for key in keys)
        return (lease.links, lease.battery_released) != (setpoint.links, setpoint.battery_released) or any(
            old != new and (old is None or new is None or abs(old - new) > 1e-4) for old, new in pairs
        )

    def enter(self, setpoints: Mapping[str, Setpoint]) -> None:
        for name, setpoint in setpoints.items():
            if self._microgrids[name].device.max_writes_per_hour and self.differs(name, setpoint):
                now = setpoint.issued_at
                self._credit[name] = now, max(self._writes_left(name, now) - 1, 0.0)
        self.leases |= setpoints

    def end_all_but(self, kept: Collection[str]) -> dict[str, Setpoint]:
        return {name: self.leases.pop(name) for name in self.leases.keys() - kept}

    def _writes_left(self, name: str, now: datetime) -> float:
        since, left = self._credit.get(name, (now, BURST_WRITES))
        per_hour = self._microgrids[name].device.max_writes_per_hour or 0.0
        return min(left + per_hour * abs(now - since) / timedelta(hours=1), BURST_WRITES)


def _own_deadband_kw(microgrid: Microgrid) -> float:
    device = microgrid.device
    commands = device.command if isinstance(device, MappedDevice) else ()
    return max((command.deadband_kw for command in commands if not command.link), default=0.0)
