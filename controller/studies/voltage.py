"""What ignoring the feeder does to it: Figs. 10 and 11 of the paper."""

from collections.abc import Callable
from functools import partial

import numpy as np

from controller.studies.optimum import optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Run, scheduled, when_idle
from controller.studies.span import Span
from controller.studies.variants import without_feeder
from controller.studies.workers import Workers
from gridmodel.errors import InputError
from gridmodel.feeder import Feeder

METHOD = (
    "Modelled is the plan with perfect foresight. Ignored is the same on a feeder with no loss and no limit. "
    "Both are then run on the real feeder's AC power flow, and so is idle.",
    "Buses are in depth-first order from the substation. A branch is named by the bus that it feeds, and "
    "its flow is the apparent power at its sending end.",
)


def voltage(span: Span, workers: Workers) -> Report:
    site, feeder = span.site, span.site.feeder
    if feeder is None:
        raise InputError(
            f"{site.path.name}: there is no [feeder], so there are no voltages to study; add one"
        )
    ways: dict[str, Callable[[Span], Run]] = {"modelled": _modelled, "ignored": _ignored, "idle": when_idle}
    jobs = [partial(way, span) for way in ways.values()]
    runs = dict(zip(ways, workers.run("Plans", jobs, len(site.microgrids) * span.slots // 10), strict=True))
    modelled, ignored = runs["modelled"], runs["ignored"]

    buses, limits = feeder.buses[1:], feeder.settings
    charts = []
    for title, key, unit, at in (
        ("Lowest voltage", "bus_lowest_pu", "pu", [limits.v_min_pu]),
        ("Highest voltage", "bus_highest_pu", "pu", [limits.v_max_pu]),
        ("Highest flow", "branch_kva", "kVA", []),
    ):
        lines = {way: getattr(run, key)[1:] for way, run in runs.items()}
        charts.append(Chart(title, buses, lines, unit, "bus", "dot", limits=at))
    rise = 100 * (ignored.branch_kva[1:] + 1e-6) / (modelled.branch_kva[1:] + 1e-6) - 100
    charts.append(Chart("Highest flow, ignored against modelled", buses, {"rise": rise}, "%", "bus", "bar"))
    return Report(
        name="voltage",
        title=f"The feeder of {site.name}, modelled and ignored",
        span=span,
        headlines={
            "Lowest voltage, modelled": f"{modelled.bus_lowest_pu.min():.4f} pu",
            "Lowest voltage, ignored": f"{ignored.bus_lowest_pu.min():.4f} pu",
            "Largest rise of a flow": f"{rise.max():z.1f}%, to bus {buses[int(rise.argmax())]}",
        },
        tables=[_summary(feeder, runs, site.currency), _by_bus(feeder, runs)],
        charts=charts,
        method=METHOD,
    )


def _modelled(span: Span) -> Run:
    return optimum(span).run


def _ignored(span: Span) -> Run:
    return scheduled(span, optimum(without_feeder(span)).run.schedule_by_step)


def _summary(feeder: Feeder, runs: dict[str, Run], currency: str) -> Table:
    columns = [
        Column("feeder", "Feeder"),
        Column("lowest_voltage_pu", "Lowest, pu", ".4f"),
        Column("lowest_bus", "At bus", ">"),
        Column("highest_voltage_pu", "Highest, pu", ".4f"),
        Column("highest_flow_kva", "Flow, kVA", ",.0f"),
        Column("violations", "Violations", ","),
        Column("feeder_loss_kwh", "Loss, kWh", ",.1f"),
        Column("cost", f"Cost, {currency}", "z,.2f"),
    ]
    rows = [
        (
            *(way, float(run.bus_lowest_pu[1:].min()), feeder.buses[1 + int(run.bus_lowest_pu[1:].argmin())]),
            *(float(run.bus_highest_pu[1:].max()), float(run.branch_kva[1:].max())),
            *(run.tally.violations, run.tally.losses_kwh["feeder"], run.cost),
        )
        for way, run in runs.items()
    ]
    return Table("cases", "The worst over the span", columns, rows)


def _by_bus(feeder: Feeder, runs: dict[str, Run]) -> Table:
    """The weakest first."""
    columns, values = [Column("bus", "Bus")], []
    for name, key, heading, form in (
        ("lowest_pu", "bus_lowest_pu", "Lowest pu", ".4f"),
        ("highest_pu", "bus_highest_pu", "", ""),
        ("flow_kva", "branch_kva", "Flow kVA", ",.0f"),
    ):
        for way in "modelled", "ignored":
            columns.append(Column(f"{way}_{name}", heading and f"{heading}, {way}", form))
            values.append(getattr(runs[way], key).tolist())
    order = 1 + np.argsort(runs["ignored"].bus_lowest_pu[1:], kind="stable")
    return Table("buses", "Each bus", columns, [(feeder.buses[b], *(v[b] for v in values)) for b in order])
