"""The setpoints that the simulated devices hold, and the lag before they act on them."""

import heapq
import itertools
import math
from collections.abc import Mapping
from datetime import datetime, timedelta

from gridmodel.errors import quoted
from gridmodel.messages import Ack, Setpoint
from gridmodel.site import Site
from simulator.scenario import TrueDevice


class Leases:
    """A lease's start and its end lag alike, so one that is renewed in time leaves no gap."""

    def __init__(self, site: Site, devices: Mapping[str, TrueDevice]) -> None:
        self.held: dict[str, Setpoint] = {}  # accepted, and not expired
        self.acting: dict[str, Setpoint] = {}  # what the equipment follows
        self._links = {name: {link.name for link in site.links_of(name)} for name in site.index}
        self._lag = {name: timedelta(seconds=d.lag_seconds) for name, d in devices.items() if d.lag_seconds}
        self._pending: list[tuple[datetime, int, str, Setpoint | None]] = []
        self._order = itertools.count()

    def offer(self, name: str, setpoint: Setpoint, now: datetime) -> Ack:
        reason = self._objection(name, setpoint, now)
        if not reason:
            self.held[name] = setpoint
            self._pass_on(name, setpoint, now)
        return Ack(id=setpoint.id, accepted=not reason, reason=reason)

    def end(self, name: str, now: datetime) -> None:
        if self.held.pop(name, None):
            self._pass_on(name, None, now)

    def steady_until(self, time: datetime) -> datetime:
        """`time`, or the moment before it when a lease next ends or takes effect."""
        expiries = [lease.valid_until for lease in self.held.values()]
        return min(time, self._pending[0][0] if self._pending else time, *expiries)

    def move_to(self, now: datetime) -> None:
        for name in [name for name, lease in self.held.items() if lease.valid_until <= now]:
            self.end(name, now)
        while self._pending and self._pending[0][0] <= now:
            self._act(*heapq.heappop(self._pending)[2:])

    def _pass_on(self, name: str, lease: Setpoint | None, now: datetime) -> None:
        if name in self._lag:
            heapq.heappush(self._pending, (now + self._lag[name], next(self._order), name, lease))
        else:
            self._act(name, lease)

    def _act(self, name: str, lease: Setpoint | None) -> None:
        if lease:
            self.acting[name] = lease
        else:
            del self.acting[name]

    def _objection(self, name: str, setpoint: Setpoint, now: datetime) -> str:
        limit_kw, held = setpoint.renewable_limit_kw or 0.0, self.held.get(name)
        bounds = setpoint.grid_min_kw, setpoint.grid_max_kw, setpoint.battery_min_kw, setpoint.battery_max_kw
        powers = [setpoint.battery_kw, limit_kw, *setpoint.links.values(), *(kw or 0.0 for kw in bounds)]
        powers.append(setpoint.reactive_kvar or 0.0)
        if setpoint.valid_until <= now:
            return "expired"
        if held and setpoint.issued_at < held.issued_at:
            return "older than the setpoint in force"
        if not all(map(math.isfinite, powers)):
            return "a power is not finite"
        if limit_kw < 0:
            return "renewable_limit_kw is negative"
        strangers = setpoint.links.keys() - self._links[name]
        return f"no link {quoted(min(strangers))} ends here" if strangers else ""
