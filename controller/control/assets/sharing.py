"""One meter's battery power, shared among the batteries behind it."""

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.site import Site
from simulator.gate import NEGLIGIBLE_KW


def together_kw(site: Site, range_kw: Floats, other_kw: Floats) -> Floats:
    """(2, N): the range of each meter's batteries. Past a meter at zero, only those that may go on."""
    cells, total = site.each_battery, site.batteries_at_meters
    if len(other_kw) == range_kw.shape[1]:
        return range_kw
    lowest_kw = np.minimum(np.maximum(total(range_kw[0]), -other_kw), total(range_kw[0] * cells.grid_export))
    highest_kw = np.maximum(np.minimum(total(range_kw[1]), -other_kw), total(range_kw[1] * cells.grid_charge))
    return np.array([lowest_kw, highest_kw])


def shared_kw(
    site: Site,
    battery_kw: Floats,
    planned_kw: Floats,
    range_kw: Floats,
    other_kw: Floats,
    safe_kw: tuple[Floats, Floats],
) -> Floats:
    """(K,): as planned as far as that fits the total, and the remainder pro rata. All run the same way."""
    cells, total, owner = site.each_battery, site.batteries_at_meters, site.assets["battery"].owner
    sign, meter_kw = np.sign(battery_kw)[owner], (other_kw + battery_kw)[owner]
    barred = np.where(sign > 0, ~cells.grid_charge, ~cells.grid_export) & (sign * meter_kw > NEGLIGIBLE_KW)
    max_kw = np.where(sign > 0, range_kw[1], -range_kw[0]) * ~barred
    kw, wanted_kw = np.zeros(len(owner)), np.abs(battery_kw)
    for aim_kw in (sign * planned_kw).clip(0, max_kw), max_kw:
        kw += (aim_kw - kw) * ((wanted_kw - total(kw)) / total(aim_kw - kw).clip(1e-12)).clip(0, 1)[owner]
    for k in np.flatnonzero(cells.min_kw):
        if not 0 < kw[k] < cells.min_kw[k] - NEGLIGIBLE_KW:
            continue
        own, left_kw, kw[k] = owner == owner[k], kw[k], 0.0
        room_kw = (max_kw - kw) * (own & (kw > 0))
        kw += room_kw * min(left_kw / max(room_kw.sum(), 1e-12), 1.0)
        low_kw, high_kw = (ends[owner[k]] for ends in safe_kw)
        is_safe = low_kw - NEGLIGIBLE_KW <= sign[k] * kw[own].sum() <= high_kw + NEGLIGIBLE_KW
        if not is_safe and cells.min_kw[k] <= max_kw[k]:  # a limit needs it, so it runs at its minimum
            kw[k] = cells.min_kw[k]
    each_kw: Floats = sign * kw
    return each_kw
