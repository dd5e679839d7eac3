"""A deferrable load is off or at full power. It has an hour meter, and a timer that ends each run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.deferrable import Deferrable, Window
from gridmodel.messages import Setpoint
from simulator.assets.base import AssetModel, Setting, Simulation
from simulator.inputs import Surroundings

INSTANT_SECONDS = 0.01
NEVER = Window(math.inf, math.inf)


class DeferrableModel(AssetModel, kind="deferrable"):
    def permitted_kw(self, kw: Floats) -> Floats:
        """Any power above zero switches it on."""
        return np.array([np.where(kw > 0, self.group.column("kw"), 0.0)] * 2)

    def simulate(self, setting: Setting) -> Simulation:
        return SimulatedLoads(self, setting)


@dataclass
class Appliance:
    """With no command it ends a run that may not stop, and starts one that can wait no longer."""

    load: Deferrable
    window: Window = Window(-math.inf, -math.inf)  # noqa: RUF009
    ran_seconds: float = 0.0  # of this run
    is_done: bool = False  # in this window
    total_hours: float = 0.0
    lease: Setpoint | None = None
    spent: Setpoint | None = None  # the lease under which the last run ended: it starts no other

    @property
    def left_seconds(self) -> float:
        return 3600 * self.load.hours - self.ran_seconds

    def is_on(self, lease: Setpoint | None, zone: tzinfo, now: float) -> bool:
        self.lease, has_begun = lease, self.load.has_begun(self.left_seconds / 3600)
        if now >= self.window.closes + 3600 * self.load.hours * has_begun:
            self.window, self.ran_seconds = next(self.load.windows(zone, now), NEVER), 0.0
            self.is_done = has_begun = False
        if lease and (kw := self.load.values(lease).get("kw")) is not None:
            return kw > 0 and lease is not self.spent
        return not self.is_done and (has_begun or self.waits_seconds(now) < INSTANT_SECONDS)

    def waits_seconds(self, now: float) -> float:
        return max(self.window.opens, self.window.closes - self.left_seconds) - now

    def run(self, hours: float) -> None:
        self.total_hours += hours
        self.ran_seconds += 3600 * hours
        if self.left_seconds < INSTANT_SECONDS:
            self.ran_seconds, self.is_done, self.spent = 0.0, True, self.lease


class SimulatedLoads(Simulation):
    def __init__(self, model: AssetModel, setting: Setting) -> None:
        super().__init__(model, setting)
        self._each = {k: Appliance(a) for k, (_, a) in self.members.items() if isinstance(a, Deferrable)}

    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        kw, now = np.zeros(len(self.simulated)), self.setting.now().timestamp()
        for k, each in self._each.items():
            kw[k] = each.load.kw * each.is_on(leases.get(self.members[k][0]), self.model.site.zone, now)
        return kw

    def steady_seconds(self, kw: Floats) -> float:
        now, changes = self.setting.now().timestamp(), []
        for k, each in self._each.items():
            changes += [each.left_seconds if kw[k] else each.waits_seconds(now), each.window.closes - now]
        return min((seconds for seconds in changes if seconds >= INSTANT_SECONDS), default=math.inf)

    def run(self, kw: Floats, around: Surroundings) -> float:
        for k, each in self._each.items():
            each.run(around.hours * kw.item(k) / each.load.kw)
        return 0.0

    def report(self, k: int, kw: float, around: Surroundings) -> dict[str, Any]:
        return {"kw": kw, "total_hours": self._each[k].total_hours}
