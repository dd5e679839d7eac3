"""The batteries behind each billing meter, taken as one store."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import State
from gridmodel.site import Site


def floor_kwh(site: Site, state: State, aim_kwh: Floats | float = np.inf) -> Floats:
    """(N,): the bottom of the band. It includes the backup reserve, except as far as a step aims below it."""
    reserve_kwh = (batteries := state.cells(site)).reserve_soc * batteries.capacity_kwh
    return np.maximum(state.min_kwh(site), np.minimum(reserve_kwh, aim_kwh))


def room_kwh(site: Site, state: State, aim_kwh: Floats | float = np.inf) -> tuple[Floats, Floats]:
    """The AC energy that each battery can give and take before it leaves that band, (N,) each."""
    batteries = state.cells(site)
    return (
        np.maximum(state.stored_kwh - floor_kwh(site, state, aim_kwh), 0.0) * batteries.discharge_efficiency,
        np.maximum(batteries.max_soc * batteries.capacity_kwh - state.stored_kwh, 0.0)
        / batteries.charge_efficiency,
    )


@dataclass(frozen=True)
class Storage:
    """(M,) each. Energy counts from the bottom of the band, of the batteries that can be commanded."""

    capacity_kwh: Floats
    stored_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    weights: Floats  # (N,) each battery's fraction of its meter's capacity

    @classmethod
    def pooled(cls, site: Site, state: State) -> Self:
        batteries, bottom_kwh = site.batteries, floor_kwh(site, state)
        usable_kwh = np.maximum(batteries.max_soc * batteries.capacity_kwh - bottom_kwh, 0.0) * state.movable
        capacity_kwh = site.by_meter(usable_kwh)
        weights = usable_kwh / np.maximum(capacity_kwh, 1e-9)
        charge_kw, discharge_kw = state.rated_kw
        return cls(
            capacity_kwh=capacity_kwh,
            stored_kwh=site.by_meter(np.clip(state.stored_kwh - bottom_kwh, 0.0, usable_kwh)),
            charge_kw=site.by_meter(charge_kw),
            discharge_kw=site.by_meter(discharge_kw),
            charge_efficiency=1 - site.by_meter(weights * (1 - batteries.charge_efficiency)),
            discharge_efficiency=1 - site.by_meter(weights * (1 - batteries.discharge_efficiency)),
            weights=weights,
        )

    def in_window_kw(self, net_kw: Floats, inside: Flags) -> Floats:
        """Runs of net load as a demand charge sees them. Outside its window, charging is free."""
        return np.where(inside, net_kw, -self.charge_kw[:, None, None])

    def lowest_peak_kw(self, net_kw: Floats, hours: Floats | float, stored_kwh: Floats) -> Floats:
        """(M, K): the lowest import cap that holds through each of K runs of net load (M, K, T)."""
        high_kw = np.maximum(net_kw.max(axis=2), 0.0)
        low_kw = np.maximum(high_kw - self.discharge_kw[:, None], 0.0)
        return _bisected(low_kw, high_kw, lambda kw: self._holds(net_kw, hours, stored_kwh, kw, kw))

    def lowest_refill_kw(self, net_kw: Floats, hours: Floats, peak_kw: Floats) -> Floats:
        """(M, K): the lowest import up to which the batteries must charge, to hold `peak_kw` (M, K)."""
        return _bisected(
            0 * peak_kw, peak_kw, lambda kw: self._holds(net_kw, hours, self.stored_kwh, kw, peak_kw)
        )

    def _holds(
        self, net_kw: Floats, hours: Floats | float, stored_kwh: Floats, refill_kw: Floats, peak_kw: Floats
    ) -> Flags:
        """(M, K): whether the energy lasts, with charging up to one import and discharging above another."""
        battery_kw = np.minimum(np.maximum(refill_kw[..., None] - net_kw, 0.0), peak_kw[..., None] - net_kw)
        own = (slice(None), None, None)
        charging_kw = np.minimum(battery_kw, self.charge_kw[own]) * self.charge_efficiency[own]
        storing_kw = np.minimum(charging_kw, battery_kw / self.discharge_efficiency[own])
        gain_kwh = (hours * storing_kw).cumsum(axis=2)
        excess_kwh = np.maximum.accumulate(gain_kwh, axis=2) + (stored_kwh - self.capacity_kwh)[own]
        spilt_kwh = np.maximum(excess_kwh, 0.0)
        holds: Flags = (stored_kwh[own] + gain_kwh - spilt_kwh).min(axis=2) >= 0
        return holds


def _bisected(low_kw: Floats, high_kw: Floats, holds: Callable[[Floats], Flags]) -> Floats:
    for _ in range(12):
        middle_kw = (low_kw + high_kw) / 2
        enough = holds(middle_kw)
        low_kw, high_kw = np.where(enough, low_kw, middle_kw), np.where(enough, middle_kw, high_kw)
    return high_kw
