"""Solar and wind power are limited to what keeps the meter above its floor."""

from typing import ClassVar

import numpy as np

from controller.control.assets.base import AssetControl
from controller.control.cycle import Cycle, Held, clip
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State
from simulator.gate import NEGLIGIBLE_KW

NEAR_LIMIT = 0.8  # a source under this fraction of its limit is not held back by it


class RenewableControl(AssetControl, kind="renewable"):
    priority: ClassVar[int] = 0

    def range_kw(self, state: State, present: Forecast) -> Floats:
        highest_kw = present.renewable_kw[:, 0] * (state.controllable & self.site.can_curtail)
        return np.array([np.zeros_like(highest_kw), highest_kw])


def renewable_limit_kw(
    cycle: Cycle, battery_kw: Floats, floor_kw: Floats, cap_kw: Floats, takes_kw: Floats, held: Held
) -> Floats:
    """What keeps the meter above its floor. A free source may grow into what the battery would take."""
    short_kw = np.zeros(len(battery_kw))
    # Until the battery is told to take it, that power would go to the feeder, whose room is all shared out.
    grows = floor_kw <= cycle.limits_kw[0] + NEGLIGIBLE_KW if cycle.site.feeder else True
    # A battery that takes less is still asked for more, so that it can show when it takes more again.
    for name, max_kw in cycle.seen.taking_kw.items():
        n = cycle.site.index[name]
        short_kw[n], takes_kw[n] = max(battery_kw[n] - max_kw, 0.0), min(takes_kw[n], max_kw)
    raised_kw = np.maximum(floor_kw + short_kw, cycle.policy.curtail_at_kw)
    floor_kw = clip(cap_kw - cycle.unconfirmed_kw, floor_kw, raised_kw)
    limit_kw = np.where(cycle.curtails, np.maximum(cycle.base_kw + battery_kw - floor_kw, 0.0), np.inf)
    if np.isinf(limit_kw).all():
        return limit_kw
    free = ~cycle.curtailed & (cycle.sun_kw <= limit_kw + NEGLIGIBLE_KW)
    limit_kw += (free & grows) * np.maximum(takes_kw - battery_kw, 0.0)
    idle = free & (cycle.sun_kw <= NEAR_LIMIT * limit_kw)
    limit_kw[idle & cycle.seen.released(cycle.site)] = np.inf  # so that the whole device can be released
    for name, deadband_kw in held.deadband_kw.items():
        n, lease = cycle.site.index[name], held.leases.get(name)
        if lease and (kw := lease.renewable_limit_kw) is not None and np.isfinite(limit_kw[n]):
            unused = idle[n] and cycle.sun_kw[n] < NEAR_LIMIT * kw and kw <= limit_kw[n] / NEAR_LIMIT
            if unused or 0 <= limit_kw[n] - kw <= deadband_kw:
                limit_kw[n] = kw
    return limit_kw
