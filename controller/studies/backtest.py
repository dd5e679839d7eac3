"""The closed loop on past data, beside four other ways of running the site."""

from collections.abc import Callable, Iterator
from dataclasses import astuple
from functools import partial

import numpy as np

from controller.control.decision import FallbackLevel
from controller.studies.needs import unmet_needs
from controller.studies.optimum import LOOK_AHEAD_DAYS, Optimum, optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Run, controlled, saving_kept, scheduled, when_idle
from controller.studies.self_consumption import self_consumption
from controller.studies.series import CHART_DAYS, dispatch_charts, over_time, slot_table
from controller.studies.settlement import Settlement
from controller.studies.span import Span
from controller.studies.variants import alone, has_forecast_noise
from controller.studies.workers import Workers
from gridmodel.arrays import Floats

LABELS = {
    "coopgrid": "coopgrid",
    "idle": "idle",
    "self_consumption": "self-consumption",
    "alone": "each alone",
    "optimum": "perfect foresight",
}
METHOD = (
    "Every way runs on the same simulated plant, with an AC power flow where there is a feeder. "
    "Idle runs no battery or link and curtails nothing. Self-consumption stores any surplus and covers "
    "any deficit. Each alone is the same controller at each microgrid's own meter, with no link and no "
    "knowledge of the feeder. Perfect foresight plans with the whole span known.",
    "Saving kept is (idle - cost) / (idle - perfect foresight). Violations count the slots in which a limit "
    "was broken. A way that breaks limits can cost less than one that holds them.",
    "Loads and generation change at the step of their data, and the controller sees only its readings. "
    "Import and export are metered apart at that step, unless the tariff nets them over the slot. Devices "
    "follow exactly. A price is known over the whole window, unless its signal says when it is published.",
)
CLOSED_END = (
    "No window passes the span's end, where each battery must hold what it began with, or its final_soc. "
    "Energy that is missing then is bought at the last day's highest price."
)
OPEN_END = (
    "The controller does not know that the span ends. What a way leaves in its batteries is settled at what "
    "perfect foresight would save or spend to end with the same energy."
)
FLEXIBLE = (
    "Under idle and self-consumption, a thermostat holds each thermal store in the middle of its band, cars "
    "charge on arrival, deferrable loads start at earliest, and gensets follow the load off the grid. Heat "
    "is settled like stored energy, and a stay or a window that outlasts the span is left out of every way."
)
CAUSAL_FORECASTS = ("learned", "persistence")  # with these forecasts, the span's end is unknown too


def backtest(span: Span, forecast: str, workers: Workers) -> Report:
    site, closed_end = span.site, forecast not in CAUSAL_FORECASTS
    jobs: dict[str, Callable[[], Run | Optimum]] = {
        "alone": partial(_each_alone, span, forecast, closed_end),
        "optimum": partial(optimum, span),
        "self_consumption": partial(self_consumption, span, closed_end),
        "idle": partial(when_idle, span),
    }
    if len(site.microgrids) == 1 and not site.feeder:  # it is alone already
        del jobs["alone"]
    task = workers.progress.add_task("Closed loop", total=span.slots)
    size = span.slots * span.steps_per_slot * len(site.microgrids)
    with workers.started("Comparisons", list(jobs.values()), size) as futures:
        run = controlled(span, forecast, partial(workers.progress.advance, task), closed_end)
        found = {key: future.result() for key, future in zip(jobs, futures, strict=True)}
    best = found["optimum"]
    assert isinstance(best, Optimum)
    runs = {key: result.run if isinstance(result, Optimum) else result for key, result in found.items()}
    runs["coopgrid"] = run
    if not closed_end:
        settlement = Settlement(span, best.run)
        runs |= {key: settlement.settled(runs[key]) for key in runs.keys() - {"idle", "optimum"}}
    return _report(span, forecast, {key: runs.get(key, runs["coopgrid"]) for key in LABELS}, best.pieces)


def _each_alone(span: Span, forecast: str, closed_end: bool) -> Run:
    """Nothing on the feeder changes what they do, so their decisions can be replayed on it afterwards."""
    return scheduled(span, controlled(alone(span), forecast, closed_end=closed_end).schedule_by_step)


def _report(span: Span, forecast: str, runs: dict[str, Run], pieces: int) -> Report:
    site, run, idle, best = span.site, runs["coopgrid"], runs["idle"].cost, runs["optimum"].cost
    kept = {key: saving_kept(idle, other.cost, best) for key, other in runs.items()}
    hours = site.control.horizon_slots * site.time_grid.hours
    costs = {f"{key}_cost": other.slot_cost for key, other in runs.items()}
    ending = OPEN_END if forecast in CAUSAL_FORECASTS else CLOSED_END
    needs = list(_needs(span, runs))
    return Report(
        name="backtest",
        title=f"Backtest of {site.name}, with {forecast} forecasts over {hours:g} h",
        span=span,
        headlines={
            "Saving": f"{idle - run.cost:z,.2f} {site.currency}",
            "Maximum possible saving": f"{idle - best:z,.2f} {site.currency}",
            "Saving kept": f"{kept['coopgrid']:z.2%}",
            "Slots with a violation": f"{run.tally.violations:,} (idle: {runs['idle'].tally.violations:,})",
        },
        tables=[_comparison(span, runs, kept), *needs, *_months(span, runs)],
        charts=[*_charts(span, runs), *dispatch_charts(span, run)],
        warnings=[
            *("A way that leaves needs unmet can cost less for that. See their table." for _ in needs),
            *_warnings(span, forecast, runs, pieces),
        ],
        method=(*METHOD, ending, *[FLEXIBLE] * bool(site.assets.scheduled)),
        figures={
            "forecast": forecast,
            "window_hours": hours,
            "step_seconds": span.step.total_seconds(),
            "objective": run.cost,
            "optimum": best,
            "idle": idle,
            "saving_kept": kept["coopgrid"],
            "violations": run.tally.violations,
            "preventable_violations": run.tally.preventable_violations,
            "worst_violations": run.tally.to_dict()["worst"],
            "rungs": dict(run.rungs),
            "optimum_pieces": pieces,
        },
        series=[slot_table(span, run, costs)],
    )


def _comparison(span: Span, runs: dict[str, Run], kept: dict[str, float]) -> Table:
    demand = "Demand charge" * bool(span.site.demand)
    settled = "Settled" * any(abs(run.settlement.sum()) >= 0.005 for run in runs.values())
    columns = [
        Column("key", ""),
        Column("way", "Way"),
        Column("cost", f"Cost, {span.site.currency}", "z,.2f"),
        Column("saving", "Saving", "z,.2f"),
        Column("saving_kept", "Kept", "z.1%"),
        Column("violations", "Violations", ","),
        Column("demand_charge", demand, "z,.2f"),
        Column("stored_at_end_kwh", "End, kWh", "z,.1f"),
        Column("settlement", settled, "z,.2f"),
        Column("curtailed_kwh", ""),
        Column("reactive_kvarh", "kvarh" * any(run.tally.reactive_kvarh for run in runs.values()), ",.1f"),
        *(Column(f"{kind}_loss_kwh", "") for kind in runs["idle"].tally.losses_kwh),
    ]
    rows = [
        (
            *(key, LABELS[key], run.cost, runs["idle"].cost - run.cost, kept[key], run.tally.violations),
            *(float(values.sum()) for values in (run.demand_cost, run.stored_kwh[:, -1], run.settlement)),
            run.tally.curtailed_kwh,
            run.tally.reactive_kvarh,
            *run.tally.losses_kwh.values(),
        )
        for key, run in runs.items()
    ]
    return Table("comparison", "Five ways to run the site", columns, rows)


def _needs(span: Span, runs: dict[str, Run]) -> Iterator[Table]:
    """Where a way has left any unmet."""
    rows = [
        (key, LABELS[key], *astuple(need))
        for key, run in runs.items()
        if key == "coopgrid" or run is not runs["coopgrid"]
        for need in unmet_needs(span, run.schedule_by_step)
        if need.limit != "final_c"
    ]
    columns = [
        *(Column("key", ""), Column("way", "Way"), Column("where", "Asset"), Column("limit", "Need")),
        *(Column("worst", "Missed by", ",.2f"), Column("unit", "Unit"), Column("slots", "Slots", ",")),
    ]
    if rows:
        yield Table("unmet_needs", "Needs that were not met", columns, rows)


def _months(span: Span, runs: dict[str, Run]) -> Iterator[Table]:
    """Where there is more than one, or a demand charge."""
    site, run, idle = span.site, runs["coopgrid"], runs["idle"]
    months, charged = site.demand.months(span.starts), bool(site.demand)
    if months[0] == months[-1] and not charged:
        return

    def peak_kw(of: Run, slots: Floats) -> float:
        return float((of.metered_kw(site) * slots).max(axis=1).clip(0).sum())

    rows = []
    for month in np.unique(months):
        slots, name = 1.0 * (months == month), f"{(month - 1) // 12}-{(month - 1) % 12 + 1:02}"
        cost, at_idle, best = (float(runs[k].slot_cost @ slots) for k in ("coopgrid", "idle", "optimum"))
        broken = (int((r.broken > 0) @ slots) for r in (run, idle))
        peaks = peak_kw(run, slots), peak_kw(idle, slots)
        rows.append((name, cost, at_idle - cost, at_idle - best, *broken, *peaks))
    columns = [
        Column("month", "Month"),
        Column("cost", f"Cost, {site.currency}", "z,.2f"),
        Column("saving", "Saving", "z,.2f"),
        Column("optimum_saving", "With foresight", "z,.2f"),
        Column("violations", "Violations", ","),
        Column("idle_violations", "When idle" * (not charged), ","),
        Column("peak_kw", "Peak, kW" * charged, ",.1f"),
        Column("idle_peak_kw", "Idle peak" * charged, ",.1f"),
    ]
    yield Table("months", "By month", columns, rows)


def _charts(span: Span, runs: dict[str, Run]) -> list[Chart]:
    site, idle = span.site, runs["idle"]
    every = span.slots_a_day if span.slots > CHART_DAYS * span.slots_a_day else 1
    marks = np.append(np.arange(0, span.slots, every), span.slots)
    times = site.time_grid.starts(site.time_grid.number(span.start) + marks).tz_convert(site.zone)
    saved = {
        LABELS[key]: np.append(0.0, (idle.slot_cost - run.slot_cost).cumsum())[marks]
        for key, run in runs.items()
        if key == "coopgrid" or not (run is idle or run is runs["coopgrid"])
    }
    pair = {key: runs[key] for key in ("coopgrid", "idle")}
    charts = [
        Chart("Saving against idle, so far", times, saved, site.currency),
        over_time(span, "Import from the grid", {key: run.substation_kw for key, run in pair.items()}, "kW"),
    ]
    if site.feeder:
        lowest = {key: np.minimum.reduceat(run.lowest_pu, marks[:-1]) for key, run in pair.items()}
        title, limit = "Lowest voltage" + " of each day" * (every > 1), site.feeder.settings.v_min_pu
        charts.append(Chart(title, times[:-1], lowest, "pu", limits=[limit]))
    return charts


def _warnings(span: Span, forecast: str, runs: dict[str, Run], pieces: int) -> Iterator[str]:
    site, run, idle, best = span.site, runs["coopgrid"], runs["idle"], runs["optimum"]
    if run.tally.violations:
        worst = "; ".join(
            f"{v.limit} at {v.where} by {v.amount:.3g} {v.unit}" for v in run.tally.worst.values()
        )
        yield (
            f"Limits were broken in {run.tally.violations:,} of {span.slots:,} slots. In "
            f"{run.tally.preventable_violations:,} of them another step would have held one. "
            f"The worst: {worst}."
        )
    if best.cost > idle.cost + 0.005:
        yield (
            "Idle costs less than perfect foresight, because it keeps to no limit. Saving kept then compares "
            "two extra costs, and above 100% is worse."
        )
    elif best.cost > idle.cost - 0.005:
        yield "There is nothing to save in this span, so saving kept says little."
    if run.cost < best.cost - max(0.001 * abs(idle.cost - best.cost), 0.005):
        yield (
            "The closed loop cost less than perfect foresight. Either it broke a limit that foresight held, "
            "or the optimum is a local one, as it can be with negative prices or export above import."
        )
    if fallbacks := span.slots - run.rungs[FallbackLevel.PLAN]:
        yield f"A fallback took the place of a fresh plan in {fallbacks:,} of {span.slots:,} slots."
    if pieces > 1:
        yield (
            f"Perfect foresight was planned in {pieces} pieces that each look {LOOK_AHEAD_DAYS} days or more "
            "further, so the true optimum may cost a little less."
        )
    if forecast == "noisy" and not has_forecast_noise(site):
        yield (
            "The site sets no forecast_sigma_kw, so these forecasts are perfect. "
            "Use --forecast learned for what the daemon would have saved."
        )
    if site.demand:
        yield "A month that the span covers only in part is charged in full for its peak."
    for microgrid in site.microgrids:
        if microgrid.load_kw is None:
            yield f"{microgrid.name} has no load_kw, so it was simulated with no load."
    if span.steps_per_slot == 1:
        yield (
            f"The data is no finer than the {site.control.slot_minutes}-minute slot. That flatters the "
            "controller, which sees each slot's mean in its first reading; finer data gives a truer saving."
        )
