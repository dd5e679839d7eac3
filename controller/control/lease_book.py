"""The leases in force, their answers, and how many writes each device has left."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from math import inf

from controller.control.cycle import Held
from gridmodel.messages import Ack, Setpoint
from gridmodel.settings.devices import MappedDevice
from gridmodel.settings.equipment import Microgrid
from gridmodel.site import Site

DEADBAND = 0.004  # of the battery's rating: a smaller change waits for the next renewal
MIN_DEADBAND_KW = 0.01
BURST_WRITES = 20.0


@dataclass(frozen=True)
class Answer:
    number: int  # of the dispatch
    lease: Setpoint
    ack: Ack | None  # None: the wait ran out


class LeaseBook:
    """Writes are rationed by a token bucket. One that holds a limit is never refused, and costs no credit."""

    def __init__(self, site: Site) -> None:
        self.leases: dict[str, Setpoint] = {}
        self.answers: dict[str, Answer] = {}  # to the last lease whose wait is over
        self.renewed_at = self.expires_at = datetime.fromtimestamp(0, UTC)  # of the last full set of leases
        self._dispatches = 0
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
        old, new = self._commands(name, lease), self._commands(name, setpoint)
        return (
            (lease.links, lease.battery_released) != (setpoint.links, setpoint.battery_released)
            or old.keys() != new.keys()
            or any(abs(old[key] - new[key]) > 1e-4 for key in old)
        )

    def renewing(self, leases: Collection[Setpoint], now: datetime, length: timedelta) -> None:
        """Every device is about to get a new lease."""
        self.renewed_at = now
        self.expires_at = min((lease.valid_until for lease in leases), default=now + length)

    def enter(self, setpoints: Mapping[str, Setpoint]) -> int:
        """These are being sent. Gives the number for their answers."""
        for name, setpoint in setpoints.items():
            if self._microgrids[name].battery_device.max_writes_per_hour and self.differs(name, setpoint):
                now = setpoint.issued_at
                self._credit[name] = now, max(self._writes_left(name, now) - 1, 0.0)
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

    def _commands(self, name: str, setpoint: Setpoint) -> dict[tuple[str, str], float]:
        """The numbers that the devices act on, by asset and channel."""
        microgrid = self._microgrids[name]
        keys = ["grid_kw" if microgrid.battery_device.takes_meter_target else "battery_kw"]
        keys += ["renewable_limit_kw", "grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw"]
        own = {("", key): kw for key in keys if (kw := getattr(setpoint, key)) is not None}
        return own | {(asset, c): v for asset, values in setpoint.assets.items() for c, v in values.items()}

    def _writes_left(self, name: str, now: datetime) -> float:
        since, left = self._credit.get(name, (now, BURST_WRITES))
        per_hour = self._microgrids[name].battery_device.max_writes_per_hour or 0.0
        return min(left + per_hour * abs(now - since) / timedelta(hours=1), BURST_WRITES)


def _own_deadband_kw(microgrid: Microgrid) -> float:
    device = microgrid.battery_device
    commands = device.command if isinstance(device, MappedDevice) else ()
    return max(
        (command.deadband_kw for command in commands if not (command.link or command.asset)), default=0.0
    )
