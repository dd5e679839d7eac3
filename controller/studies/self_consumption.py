"""A battery's factory mode: store any surplus, and cover any deficit."""

import numpy as np

from controller.studies.runs import Run, scheduled
from controller.studies.span import Span
from controller.studies.uncontrolled import uncontrolled, with_islands_balanced
from controller.studies.variants import closing_kwh
from gridmodel.arrays import Floats
from gridmodel.assets.battery import Battery
from gridmodel.mpc import State


def self_consumption(span: Span, closed_end: bool = True) -> Run:
    """At each step of the data. Links are idle, and a surplus past the export limit is curtailed."""
    site, batteries, truth = span.site, span.site.batteries, span.truth_by_step
    schedule, hours = uncontrolled(span), float(truth.hours[0])
    net_kw = truth.load_kw - truth.renewable_kw + site.assets.at_meters(schedule.asset_kw)
    unbounded = np.full(net_kw.shape, np.inf)
    limits = State.initial(site).limits_ahead(site, truth)
    lowest_kw, highest_kw = limits.grid_range_kw(truth.load_kw - truth.renewable_kw)
    corridor = _corridor(span, net_kw, lowest_kw, highest_kw) if closed_end else (-unbounded, unbounded)
    min_kw = [[m.off_grid * min((g.min_kw for g in m.gensets), default=0.0)] for m in site.microgrids]
    covering_kwh = -net_kw * hours / batteries.discharge_efficiency[:, None]
    started_kwh = np.where(np.array(min_kw) * net_kw > 0, _gain_kwh(span, min_kw - net_kw), -np.inf)
    steps_kwh = np.stack([_gain_kwh(span, -net_kw), *corridor, covering_kwh, started_kwh], axis=2)
    gain_kwh = np.zeros_like(net_kw)
    for n, microgrid in enumerate(site.microgrids):
        if microgrid.battery:
            gain_kwh[n] = _gains_kwh(microgrid.battery, hours, steps_kwh[n].tolist())
    per_kwh = np.where(gain_kwh.T > 0, 1 / batteries.charge_efficiency, batteries.discharge_efficiency).T
    battery_kw = gain_kwh * per_kwh / hours
    curtail_kw = (lowest_kw - net_kw - battery_kw).clip(0, truth.renewable_kw)
    schedule = schedule.with_kw(battery=site.shared_among_batteries(battery_kw), renewable=curtail_kw)
    return scheduled(span, with_islands_balanced(span.site, span.truth_by_step, schedule))


def _gains_kwh(battery: Battery, hours: float, steps_kwh: list[list[float]]) -> list[float]:
    """What each step adds to the store, given what the rule wants to add and the corridor's two edges.

    Where it cannot cover an island's whole deficit, it takes up what a genset's least load leaves over.
    """
    stored, ceiling = battery.capacity_kwh * battery.initial_soc, battery.capacity_kwh * battery.max_soc
    floor = battery.capacity_kwh * max(battery.min_soc, battery.reserve_soc)
    min_gain = -hours * battery.max_discharge_kw / battery.discharge_efficiency
    max_gain = hours * battery.max_charge_kw * battery.charge_efficiency
    gains = []
    for wanted, lowest, highest, covering, started in steps_kwh:
        in_band = min(max(stored + wanted, min(floor, stored)), max(ceiling, stored))
        gains.append(min(max(min(max(in_band, lowest), highest) - stored, min_gain), max_gain))
        if started > gains[-1] > covering + 1e-9:
            gains[-1] = min(started, max(ceiling - stored, 0.0))
        stored += gains[-1]
    return gains


def _corridor(span: Span, net_kw: Floats, lowest_kw: Floats, highest_kw: Floats) -> tuple[Floats, Floats]:
    """(N, T) each: the stored energy from which the closing level can still be reached.

    So the rule is overridden only in the last hours, and then breaks no grid limit and sets no new peak.
    """
    site = span.site
    if site.demand:
        months = site.demand.months(span.starts)
        last_month_kw = span.slot_means(net_kw)[:, months == months[-1]]
        highest_kw = np.minimum(highest_kw, last_month_kw.max(axis=1, keepdims=True).clip(0))
    level = closing_kwh(site)
    bounds = []
    for limit_kw in (highest_kw - net_kw).clip(min=0), (lowest_kw - net_kw).clip(max=0):
        gain_kwh = _gain_kwh(span, limit_kw)
        bounds.append(level[:, None] - (gain_kwh.sum(axis=1, keepdims=True) - gain_kwh.cumsum(axis=1)))
    return bounds[0], bounds[1]


def _gain_kwh(span: Span, power_kw: Floats) -> Floats:
    """(N, T): what a step adds to the store at this power, or at the rating if that is less."""
    batteries = span.site.batteries
    kw = power_kw.T.clip(-batteries.max_discharge_kw, batteries.max_charge_kw)
    stored_kw: Floats = kw * np.where(kw > 0, batteries.charge_efficiency, 1 / batteries.discharge_efficiency)
    return span.truth_by_step.hours * stored_kw.T
