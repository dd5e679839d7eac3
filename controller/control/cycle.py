"""What one cycle of the fast loop starts from: the policy, the leases, and each meter's powers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.control.policy import Policy
from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.site import Site
from simulator.gate import doubts_kw


@dataclass(frozen=True)
class Held:
    """The leases in force, and by how much a battery's power must change to be worth a write."""

    leases: Mapping[str, Setpoint] = field(default_factory=dict)
    deadband_kw: Mapping[str, float] = field(default_factory=dict)  # infinite while writes are used up


def clip(values: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Several times quicker than np.clip on short arrays."""
    return np.minimum(np.maximum(values, lowest), highest)


class Cycle:
    """One reading of every microgrid. Arrays are (N,)."""

    def __init__(
        self,
        site: Site,
        policy: Policy,
        seen: Snapshot,
        state: State,
        present: Forecast,
        base_kw: Floats,
        inverter_max_kw: Floats | None = None,
    ) -> None:
        self.inverter_max_kw = inverter_max_kw  # what `max_kva` leaves to active power; None with no rating
        self.site, self.policy, self.seen, self.state, self.present = site, policy, seen, state, present
        self.base_kw = base_kw  # all but the battery and the renewables
        self.limits_kw = state.grid_limits_kw(site, present)  # the lowest and highest `grid_kw` in force
        self.sun_kw = present.renewable_kw[:, 0]
        self.surely_kw, self.unconfirmed_kw = doubts_kw(site, seen, self.sun_kw)
        self.other_kw = self.base_kw - self.sun_kw
        self.worst_kw = self.base_kw - self.surely_kw  # the most that `other_kw` may be, by the meter
        self.curtailed = self.flags(seen.curtailed) & ~state.islands  # an island's limit needs no probing
        self.curtails = (
            site.can_curtail
            & state.controllable
            & (site.generates | self.flags(seen.curtailed) | (self.sun_kw > 0))
        )

    def flags(self, names: frozenset[str]) -> Flags:
        flags = np.zeros(len(self.base_kw), dtype=bool)
        if names:
            flags[[self.site.index[name] for name in names]] = True
        return flags
