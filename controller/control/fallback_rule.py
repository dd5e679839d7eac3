"""The rule that needs no solver: rest, and move only as far as a grid or feeder limit asks."""

from dataclasses import replace

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Forecast, State, Step
from gridmodel.site import Site
from gridmodel.storage import room_kwh
from simulator.limits import Limits
from simulator.physics import Physics, Surroundings

FRACTIONS = 9  # tried at once, and again between the best two


class FallbackRule:
    """Links rest. A microgrid imports less by discharging, and more by curtailing, then by charging."""

    def __init__(self, site: Site) -> None:
        self._site, self._physics, self._limits = site, Physics(site), Limits(site)

    def step(self, state: State, forecast: Forecast, fixed_kw: Floats, movable: Flags) -> Step:
        """Batteries stay at `fixed_kw` (N,), except that the `movable` ones (N,) may help."""
        around = Surroundings.of(forecast)
        give_kwh, take_kwh = room_kwh(self._site, state)
        discharge_kw = np.minimum(state.max_discharge_kw, give_kwh / around.hours) * movable
        charge_kw = np.minimum(state.max_charge_kw, take_kwh / around.hours) * movable
        curtailable_kw = around.renewable_kw * (state.controllable & self._site.can_curtail)
        base_kw = around.idle_kw + fixed_kw
        reach = base_kw - discharge_kw, base_kw + curtailable_kw + charge_kw
        lowest_kw, highest_kw = (np.clip(limit_kw, *reach) for limit_kw in self._site.grid_limits_kw)
        grid_kw = np.clip(base_kw, lowest_kw, highest_kw)
        if self._site.feeder:
            grid_kw = self._relieve_feeder(around, grid_kw, lowest_kw, highest_kw)
        curtail_kw = np.clip(grid_kw - base_kw, 0.0, curtailable_kw)
        battery_kw = fixed_kw + np.clip(grid_kw - base_kw - curtail_kw, -discharge_kw, charge_kw)
        return replace(Step.idle(self._site), battery_kw=battery_kw, curtail_kw=curtail_kw)

    def _relieve_feeder(
        self, around: Surroundings, grid_kw: Floats, lowest_kw: Floats, highest_kw: Floats
    ) -> Floats:
        """Each microgrid that can help gives the same share of what it could: the least that is enough."""
        (strain,) = self._strain(around, grid_kw[None])
        if not 0 < strain < np.inf:
            return grid_kw
        nudges_kw = np.diag(0.01 * (highest_kw - lowest_kw))
        slope = self._strain(around, grid_kw + nudges_kw) - strain
        matters = np.abs(slope) > 1e-3 * np.abs(slope).max()
        move_kw: Floats = (np.where(slope > 0, lowest_kw, highest_kw) - grid_kw) * matters
        low, high = 0.0, 1.0
        for _ in range(2):
            shares = np.linspace(low, high, FRACTIONS)
            best = int(self._strain(around, grid_kw + shares[:, None] * move_kw).argmin())
            low, high = shares[max(best - 1, 0)], shares[best]
        return grid_kw + float(high) * move_kw

    def _strain(self, around: Surroundings, grid_kw: Floats) -> Floats:
        """For each row of `grid_kw`, the feeder's voltages and currents past their limits, summed."""
        excess = self._limits.excess(grid_kw, self._physics.feeder(around, grid_kw)) / self._limits.tolerance
        strain: Floats = excess[:, self._limits.at_meters.stop :].clip(min=0).sum(axis=1)
        return np.nan_to_num(strain, nan=np.inf)
