"""The batteries behind each billing meter, taken as one store."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.conditions import State
from gridmodel.site import Site


def floor_kwh(site: Site, state: State, aim_kwh: Floats | float = np.inf) -> Floats:
    """(N,): the bottom of the band. It includes the backup reserve, except as far as a step aims below it."""
    reserve_kwh = site.batteries.reserve_soc * site.batteries.capacity_kwh
    return np.maximum(state.min_kwh(site), np.minimum(reserve_kwh, aim_kwh))


def room_kwh(site: Site, state: State, aim_kwh: Floats | float = np.inf) -> tuple[Floats, Floats]:
    """The AC energy that each battery can give and take before it leaves that band, (N,) each."""
    cells = site.batteries
    return (
        np.maximum(state.stored_kwh - floor_kwh(site, state, aim_kwh), 0.0) * cells.discharge_efficiency,
        np.maximum(cells.max_soc * cells.capacity_kwh - state.stored_kwh, 0.0) / cells.charge_efficiency,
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
        cells, bottom_kwh = site.batteries, floor_kwh(site, state)
        usable_kwh = np.maximum(cells.max_soc * cells.capacity_kwh - bottom_kwh, 0.0) * state.movable
        capacity_kwh = site.by_meter(usable_kwh)
        weights = usable_kwh / np.maximum(capacity_kwh, 1e-9)
        charge_kw, discharge_kw = state.rated_kw
        return cls(
            capacity_kwh=capacity_kwh,
            stored_kwh=site.by_meter(np.clip(state.stored_kwh - bottom_kwh, 0.0, usable_kwh)),
            charge_kw=site.by_meter(charge_kw),
            discharge_kw=site.by_meter(discharge_kw),
            charge_efficiency=1 - site.by_meter(weights * (1 - cells.charge_efficiency)),
            discharge_efficiency=1 - site.by_meter(weights * (1 - cells.discharge_efficiency)),
            weights=weights,
        )

    def lowest_peak_kw(self, net_kw: Floats, hours: Floats | float, stored_kwh: Floats) -> Floats:
        """(M, K): the lowest import cap that holds through each of K runs of net load (M, K, T)."""
        capacity_kwh, opening_kwh, charge_kw, discharge_kw, kept, delivered = (
            values[:, None, None]
            for values in (
                *(self.capacity_kwh, stored_kwh, self.charge_kw, self.discharge_kw),
                *(self.charge_efficiency, self.discharge_efficiency),
            )
        )
        high_kw = np.maximum(net_kw.max(axis=2, keepdims=True), 0.0)
        low_kw = np.maximum(high_kw - discharge_kw, 0.0)
        for _ in range(12):
            cap_kw = (low_kw + high_kw) / 2
            battery_kw = np.minimum(cap_kw - net_kw, charge_kw)
            gain_kwh = (hours * np.minimum(battery_kw * kept, battery_kw / delivered)).cumsum(axis=2)
            spilt_kwh = np.maximum(np.maximum.accumulate(gain_kwh, axis=2) + opening_kwh - capacity_kwh, 0.0)
            holds = (opening_kwh + gain_kwh - spilt_kwh).min(axis=2, keepdims=True) >= 0
            low_kw, high_kw = np.where(holds, low_kw, cap_kw), np.where(holds, cap_kw, high_kw)
        lowest_kw: Floats = high_kw[..., 0]
        return lowest_kw
