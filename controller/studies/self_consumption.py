"""What a battery does as it leaves the factory: store any surplus, and cover any deficit."""

import numpy as np

from controller.planning.physics import Schedule
from controller.studies.runs import Run, scheduled
from controller.studies.span import Span
from controller.studies.variants import closing_soc
from gridmodel.arrays import Floats


def self_consumption(span: Span) -> Run:
    """Links rest, and a surplus past the export limit is curtailed."""
    site, cells, hours = span.site, span.site.batteries, span.site.grid.hours
    net_kw = span.truth.load_kw - span.truth.renewable_kw
    lowest_kwh, highest_kwh = _corridor(span, net_kw)
    stored_kwh, battery_kw = cells.capacity_kwh * cells.initial_soc, np.zeros_like(net_kw)
    floor_kwh = cells.capacity_kwh * np.maximum(cells.min_soc, cells.reserve_soc)
    for t, wanted_kwh in enumerate(_gain_kwh(span, -net_kw).T):
        band = np.minimum(floor_kwh, stored_kwh), np.maximum(cells.capacity_kwh * cells.max_soc, stored_kwh)
        gain_kwh = (stored_kwh + wanted_kwh).clip(*band).clip(
            lowest_kwh[:, t], highest_kwh[:, t]
        ) - stored_kwh
        per_kw = hours * np.where(gain_kwh > 0, cells.charge_efficiency, 1 / cells.discharge_efficiency)
        battery_kw[:, t] = (gain_kwh / per_kw).clip(-cells.max_discharge_kw, cells.max_charge_kw)
        stored_kwh = stored_kwh + battery_kw[:, t] * per_kw
    curtail_kw = (site.grid_limits_kw[0][:, None] - net_kw - battery_kw).clip(0, span.truth.renewable_kw)
    return scheduled(span, Schedule(battery_kw, curtail_kw, np.zeros((len(site.links), span.slots))))


def _corridor(span: Span, net_kw: Floats) -> tuple[Floats, Floats]:
    """(N, T) each: the stored energy from which the closing level can still be reached.

    So the rule gives way only in the last hours, and then breaks no grid limit and sets no new peak.
    """
    site, cells = span.site, span.site.batteries
    lowest_kw, highest_kw = (limit[:, None] for limit in site.grid_limits_kw)
    if site.tariff.demand_charge_per_kw:
        months = site.billing_months(span.starts)
        highest_kw = np.minimum(
            highest_kw, net_kw[:, months == months[-1]].max(axis=1, keepdims=True).clip(0)
        )
    level = cells.capacity_kwh * [closing_soc(m.battery)[0] if m.battery else 0 for m in site.microgrids]
    bounds = []
    for most_kw in (highest_kw - net_kw).clip(min=0), (lowest_kw - net_kw).clip(max=0):
        gain_kwh = _gain_kwh(span, most_kw)
        bounds.append(level[:, None] - (gain_kwh.sum(axis=1, keepdims=True) - gain_kwh.cumsum(axis=1)))
    return bounds[0], bounds[1]


def _gain_kwh(span: Span, power_kw: Floats) -> Floats:
    """(N, T): what a slot adds to the store at this power, or at the rating if that is less."""
    cells = span.site.batteries
    kw = power_kw.T.clip(-cells.max_discharge_kw, cells.max_charge_kw)
    stored_kw: Floats = kw * np.where(kw > 0, cells.charge_efficiency, 1 / cells.discharge_efficiency)
    return span.site.grid.hours * stored_kw.T
