"""How the scheduled assets run without coopgrid. A kind that is not named here draws nothing."""

from dataclasses import replace

import numpy as np

from controller.studies.span import Span
from controller.studies.variants import with_whole_needs
from gridmodel.arrays import Floats
from gridmodel.assets.deferrable import Deferrable
from gridmodel.assets.ev import cars
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule
from gridmodel.site import Site
from simulator.assets.thermal import ThermalModel
from simulator.inputs import Surroundings


def uncontrolled(span: Span) -> Schedule:
    """By step: stores are held by their thermostats, and cars and loads start as soon as they may."""
    span = with_whole_needs(span)
    powers_kw = {kind: _at_once_kw(span, kind) for kind in ("ev", "deferrable") if kind in span.site.assets}
    if "thermal" in span.site.assets:
        powers_kw["thermal"] = _thermostat_kw(span)
    return Schedule.idle(span.site, len(span.truth_by_step.hours)).with_kw(**powers_kw)


def with_islands_balanced(site: Site, truth: Forecast, schedule: Schedule) -> Schedule:
    """Off the grid, gensets follow the remaining load, cheapest first. The rest is shed or curtailed."""
    if not site.off_grid.any():
        return schedule
    schedule = replace(schedule, asset_kw=schedule.asset_kw.copy())
    short_kw = truth.load_kw - truth.renewable_kw + site.assets.at_meters(schedule.asset_kw)
    short_kw = (short_kw - schedule.curtail_kw).round(9) * site.off_grid[:, None]
    if gensets := site.assets.get("genset"):
        min_kw, max_kw = gensets.column("min_running_kw"), gensets.column("max_kw")
        for k in np.argsort(gensets.column("full_load_price"), kind="stable"):
            own_kw = short_kw[gensets.owner[k]]
            schedule["genset"][k] = -own_kw.clip(min_kw[k], max_kw[k]) * (own_kw > 0)
            own_kw += schedule["genset"][k]
    shed_kw = short_kw.clip(0, truth.load_kw.clip(0))[site.assets["load"].owner]
    curtail_kw = np.where(
        site.off_grid[:, None], (-short_kw).clip(0, truth.renewable_kw), schedule.curtail_kw
    )
    return schedule.with_kw(load=-shed_kw, renewable=curtail_kw)


def _at_once_kw(span: Span, kind: str) -> Floats:
    """(K, steps): each car from its arrival, or each deferrable load from `earliest`, at full power."""
    site, seconds = span.site, span.step.total_seconds()
    group, start, end = site.assets[kind], span.start.timestamp(), span.end.timestamp()
    runs: list[tuple[int, float, float]] = []  # the row, and when it begins and ends
    for k, car in enumerate(cars(group)):
        stays = [(s.arrival.timestamp(), s.departure.timestamp(), s.energy_kwh) for s in car.sessions]
        for arrival, departure, kwh in stays or [(start, end, car.energy_kwh or 0.0)]:
            begins = max(arrival, start)
            runs.append((k, begins, min(begins + 3600 * kwh / car.efficiency / car.max_kw, departure)))
    for k, _, load in group:
        if isinstance(load, Deferrable):
            for opens, closes in load.windows(site.zone, start):
                if opens >= end:
                    break
                ends = max(opens, start) + 3600 * load.hours
                runs.append((k, max(opens, start), min(ends, closes) if load.interruptible else ends))
    on = np.zeros((len(group.owner), len(span.truth_by_step.hours)))
    for k, begins, ends in runs:
        first, last = ((min(max(time, start), end) - start) / seconds for time in (begins, ends))
        steps = np.arange(int(first), int(np.ceil(last)))
        on[k, steps] += (np.minimum(steps + 1, last) - np.maximum(steps, first)).clip(0)
    kw: Floats = on.clip(0, 1) * group.rated_kw()[1, :, None]
    return kw


def _thermostat_kw(span: Span) -> Floats:
    site, truth = span.site, span.truth_by_step
    model, values = ThermalModel(site, site.assets["thermal"]), State.initial(site).assets["thermal"].values
    kw = np.zeros((len(model.group.owner), len(truth.hours)))
    for t in range(len(truth.hours)):
        around = Surroundings.of(truth, t)
        kw[:, t] = model.kw_to_reach(model.thermostat_c, values, around)
        values = model.after(values, kw[:, t], around)
    return kw
