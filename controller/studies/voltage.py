"""What ignoring the feeder does to it: Figs. 10 and 11 of the paper."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from controller.studies.optimum import optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Extremes, Run, extremes, scheduled, when_idle
from controller.studies.span import Span
from controller.studies.variants import without_feeder
from controller.studies.workers import Workers
from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.feeder import PHASES, Feeder

METHOD = (
    "Modelled is the plan with perfect foresight. Ignored is the same on a feeder with no loss and no limit. "
    "Both are then run on the real feeder's AC power flow, and so is idle.",
    "Buses are in depth-first order from the substation. A branch is named by the bus that it feeds, and "
    "its flow is the apparent power at its sending end.",
)
BY_PHASE = (
    "A bus's lowest and highest voltage are of any phase, and a flow is the sum of its three phases. "
    "Unbalance is the negative-sequence voltage over the positive."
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
    worst = {way: extremes(span, run) for way, run in runs.items()}
    modelled, ignored = worst["modelled"], worst["ignored"]

    buses, rise = feeder.buses[1:], 100 * (ignored.kva[1:] + 1e-6) / (modelled.kva[1:] + 1e-6) - 100
    bars = Chart("Highest flow, ignored against modelled", buses, {"rise": rise}, "%", "bus", "bar")
    return Report(
        name="voltage",
        title=f"The feeder of {site.name}, modelled and ignored",
        span=span,
        headlines={
            "Lowest voltage, modelled": f"{modelled.lowest_pu.min():.4f} pu",
            "Lowest voltage, ignored": f"{ignored.lowest_pu.min():.4f} pu",
            "Highest voltage, modelled": f"{modelled.highest_pu.max():.4f} pu",
            "Highest voltage, ignored": f"{ignored.highest_pu.max():.4f} pu",
            "Largest rise of a flow": f"{rise.max():z.1f}%, to bus {buses[int(rise.argmax())]}",
        },
        tables=[_summary(feeder, runs, worst, site.currency), _by_bus(feeder, worst)],
        charts=[*_charts(feeder, worst), bars],
        method=(*METHOD, BY_PHASE) if feeder.settings.phases == 3 else METHOD,
    )


def _charts(feeder: Feeder, worst: dict[str, Extremes]) -> Iterator[Chart]:
    limits, modelled = feeder.settings, worst["modelled"]

    def chart(title: str, lines: dict[str, Floats], unit: str, limit: float | None = None) -> Chart:
        shown = {name: values[1:] for name, values in lines.items()}
        return Chart(title, feeder.buses[1:], shown, unit, "bus", "dot", limits=[limit] if limit else [])

    lowest = {way: own.lowest_pu.min(axis=1) for way, own in worst.items()}
    highest = {way: own.highest_pu.max(axis=1) for way, own in worst.items()}
    yield chart("Lowest voltage", lowest, "pu", limits.v_min_pu)
    yield chart("Highest voltage", highest, "pu", limits.v_max_pu)
    if limits.phases == 3:
        for end, pu, limit in (
            ("Lowest", modelled.lowest_pu, limits.v_min_pu),
            ("Highest", modelled.highest_pu, limits.v_max_pu),
        ):
            lines = {f"phase {phase}": pu[:, k] for k, phase in enumerate(PHASES)}
            yield chart(f"{end} voltage of each phase, modelled", lines, "pu", limit)
        percent = {way: 100 * own.unbalance_pu for way, own in worst.items()}
        yield chart("Highest unbalance", percent, "%", 100 * (limits.max_unbalance_pu or 0))
    yield chart("Highest flow", {way: own.kva for way, own in worst.items()}, "kVA")


def _modelled(span: Span) -> Run:
    return optimum(span).run


def _ignored(span: Span) -> Run:
    return scheduled(span, optimum(without_feeder(span)).run.schedule_by_step)


def _summary(feeder: Feeder, runs: dict[str, Run], worst: dict[str, Extremes], currency: str) -> Table:
    three = feeder.settings.phases == 3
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
    rows = []
    for way, run in runs.items():
        lowest, highest, own = worst[way].lowest_pu[1:], worst[way].highest_pu[1:], worst[way]
        phases = PHASES[lowest.min(axis=0).argmin()], PHASES[highest.max(axis=0).argmax()]
        rows.append(
            (
                *(way, float(lowest.min()), feeder.buses[1 + int(lowest.min(axis=1).argmin())]),
                *(float(highest.max()), float(own.kva[1:].max())),
                *(run.tally.violations, run.tally.losses_kwh["feeder"], run.cost),
                *((*phases, float(own.unbalance_pu.max())) if three else ()),
            )
        )
    if three:
        columns += [Column("lowest_phase", ""), Column("highest_phase", "")]
        columns.append(Column("highest_unbalance_pu", "Unbalance", ".2%"))
    return Table("cases", "The worst over the span", columns, rows)


def _by_bus(feeder: Feeder, worst: dict[str, Extremes]) -> Table:
    """The nearest to a limit first. Each phase's figures are only in JSON and CSV."""
    columns, values, limits = [Column("bus", "Bus")], [], feeder.settings

    def add(name: str, heading: str, form: str, of: Callable[[Extremes], Floats]) -> None:
        for way in "modelled", "ignored":
            columns.append(Column(f"{way}_{name}", heading and f"{heading}, {way}", form))
            values.append(of(worst[way]).tolist())

    add("lowest_pu", "Lowest pu", ".4f", lambda own: own.lowest_pu.min(axis=1))
    add("highest_pu", "Highest pu" * (limits.phases == 3), ".4f", lambda own: own.highest_pu.max(axis=1))
    add("flow_kva", "Flow kVA", ",.0f", lambda own: own.kva)
    room_pu = worst["ignored"].lowest_pu.min(axis=1) - limits.v_min_pu
    if limits.phases == 3:
        room_pu = np.fmin(room_pu, limits.v_max_pu - worst["ignored"].highest_pu.max(axis=1))
        add("unbalance_pu", "", "", lambda own: own.unbalance_pu)
        for way, end, k in product(("modelled", "ignored"), ("lowest", "highest"), range(3)):
            columns.append(Column(f"{way}_{end}_{PHASES[k]}_pu", ""))
            values.append(getattr(worst[way], f"{end}_pu")[:, k].tolist())
    order = 1 + np.argsort(room_pu[1:], kind="stable")
    return Table("buses", "Each bus", columns, [(feeder.buses[b], *(v[b] for v in values)) for b in order])
