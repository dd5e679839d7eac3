"""A meter's bills with one battery: planned with foresight, and run by a self-consumption inverter.

A year is too long for the closed loop and the plant at each of many sizes. So each month is one plan, and
the bill is worked out from the powers at the meter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from controller.planners import make_planner
from controller.studies.span import Span
from gridmodel.arrays import Floats
from gridmodel.assets.battery import Battery
from gridmodel.costs import Flows, costs
from gridmodel.limits.values import Limits
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule
from gridmodel.site import Site
from simulator.islands import load_following

OVERLOAD_KW = 0.01


@dataclass(frozen=True)
class Bill:
    """For a part of one month."""

    month: int
    days: float
    energy: float  # without wear, which the battery's price pays for
    demand: float
    discharged_kwh: float
    overloaded: bool  # the import passed its limit


@dataclass(frozen=True)
class Bills:
    foresight: list[Bill]
    inverter: list[Bill]
    net_kw: list[Floats]  # of each stretch, by step: at the meter but for the battery and curtailment


def bills(stretches: Sequence[Span], battery: Battery | None, net_kw: Sequence[Floats] = ()) -> Bills:
    """With a battery, `net_kw` is that of the case with none, so that other assets run as they did there."""
    found = Bills([], [], [])
    for k, stretch in enumerate(own.on(with_battery(own.site, battery)) for own in stretches):
        truth, hours = stretch.truth_by_step, float(stretch.truth_by_step.hours[0])
        months = stretch.site.demand.months(truth.slots)
        edges = [0, *(np.flatnonzero(np.diff(months)) + 1).tolist(), len(months)]
        stored_kwh, battery_kw = np.zeros(len(months) + 1), np.zeros(len(months))
        if battery:
            kept_kw = float(stretch.site.reserve_kw[0] * stretch.site.off_grid[0])
            usable = {"max_discharge_kw": max(battery.max_discharge_kw - kept_kw, 0.0)}
            stored_kwh, battery_kw = _inverter(battery.model_copy(update=usable), net_kw[k], hours)
        own_kw = []
        for first, last in pairwise(edges):
            part, month = truth.part(slice(first, last)), slice(first, last)
            planned, kw = _planned(stretch, _between(battery, *stored_kwh[[first, last]]), part)
            own_kw.append(net_kw[k][month] if battery else kw)
            grid_kw = np.maximum(own_kw[-1] + battery_kw[month], -_limits(stretch.site, part).export_kw[0])
            found.inverter.append(_bill(stretch, part, grid_kw, battery_kw[month]))
            # With no battery, a plan sheds any load under a genset's least. That would flatter every size.
            found.foresight.append(
                found.inverter[-1] if stretch.site.off_grid[0] and not battery else planned
            )
        found.net_kw.append(np.concatenate(own_kw))
    return found


def with_battery(site: Site, battery: Battery | None) -> Site:
    """It takes the place of all of the site's own. A copy of the microgrid would keep a list of several."""
    own = site.microgrids[0]
    return replace(site, microgrids=(own.model_construct(None, **dict(own) | {"battery": battery}),))


def _inverter(battery: Battery, net_kw: Floats, hours: float) -> tuple[Floats, Floats]:
    """The stored energy at each step's edge, and the power in each step.

    It opens with what a run from empty would end with, so it never ends with less than it was given.
    """
    wanted_kw = (-net_kw).clip(-battery.max_discharge_kw, battery.max_charge_kw)
    efficiencies = battery.charge_efficiency, 1 / battery.discharge_efficiency
    gains_kwh = (hours * (wanted_kw * np.where(wanted_kw > 0, *efficiencies) - battery.standby_kw)).tolist()
    floor, ceiling = (battery.capacity_kwh * soc for soc in (_floor_soc(battery), battery.max_soc))
    stored = [floor]
    for _ in range(2):
        stored = stored[-1:]
        for gain in gains_kwh:
            stored.append(min(max(stored[-1] + gain, floor), ceiling))
    rise_kw = np.diff(stored) / hours + battery.standby_kw
    return np.array(stored), rise_kw / np.where(rise_kw > 0, *efficiencies)


def _floor_soc(battery: Battery) -> float:
    return max(battery.min_soc, battery.reserve_soc)


def _between(battery: Battery | None, opening_kwh: float, closing_kwh: float) -> Battery | None:
    """Foresight opens and closes each month as the inverter does, so that the ends favour neither."""
    if battery is None:
        return None
    opening, closing = (float(kwh / battery.capacity_kwh) for kwh in (opening_kwh, closing_kwh))
    return battery.model_copy(update={"initial_soc": opening, "final_soc": (closing, 1.0)})


def _planned(span: Span, battery: Battery | None, truth: Forecast) -> tuple[Bill, Floats]:
    site = with_battery(span.site, battery)
    plan = make_planner(site, "sequential").plan(State.initial(site), truth)
    grid_kw, battery_kw = plan.flows.grid_kw[0], plan.schedule.battery_kw[0]
    bill = _bill(span, truth, grid_kw, battery_kw)
    # The plan's own terms also hold what other assets cost to run.
    energy = plan.objective - float(plan.costs.wear.sum() + plan.costs.demand.sum())
    net_kw = grid_kw - battery_kw - plan.schedule.curtail_kw[0]
    if site.off_grid[0]:  # gensets and shedding stand in for the grid
        net_kw -= sum(plan.schedule[kind].sum(axis=0) for kind in ("genset", "load") if kind in site.assets)
    return replace(bill, energy=energy), net_kw


def _limits(site: Site, truth: Forecast) -> Limits:
    return State.initial(site).limits_ahead(site, truth)


def _bill(span: Span, truth: Forecast, grid_kw: Floats, battery_kw: Floats) -> Bill:
    site, no_loss = span.site, np.zeros_like(grid_kw)
    flows = Flows(grid_kw[None], battery_kw[None], grid_kw, no_loss, no_loss, no_loss)
    paid = costs(site, truth, flows, np.zeros(site.peak_count))
    fuel, _ = load_following(site, site.off_grid, grid_kw[None], Schedule.idle(site, len(grid_kw)))
    return Bill(
        month=int(site.demand.months(truth.slots[:1])[0]),
        days=float(truth.hours.sum()) / 24,
        energy=float(paid.purchase.sum() + fuel @ truth.hours),
        demand=float(paid.demand.sum()),
        discharged_kwh=float((-battery_kw).clip(0) @ truth.hours),
        overloaded=not site.off_grid[0]
        and bool((grid_kw - _limits(site, truth).import_kw[0]).max() > OVERLOAD_KW),
    )


def per_year(parts: Sequence[Bill]) -> tuple[float, float]:
    """The cost of energy and of demand in 365 days. Each month's peak counts by its days on file."""
    days, peaks = sum(part.days for part in parts), dict[int, float]()
    for part in parts:
        peaks[part.month] = max(peaks.get(part.month, 0.0), part.demand)
    demand = 12 * sum(peaks[part.month] * part.days for part in parts) / days
    return 365 * sum(part.energy for part in parts) / days, demand
