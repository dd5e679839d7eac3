"""`coopgrid study curtailment`: the cheapest rule, the fair one, and one fraction for all."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.planning.evaluation import TOLERANCE, Evaluator
from controller.planning.fairness.pro_rata import shared_kw
from controller.planning.fairness.surplus import Surplus
from controller.planning.network import make_network
from controller.planning.problem import Problem
from controller.studies.curtailment.uniform import uniform_kw
from controller.studies.optimum import optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Run, scheduled
from controller.studies.series import over_time
from controller.studies.span import Span
from controller.studies.variants import alone
from controller.studies.workers import Workers
from gridmodel.arrays import Flags, Floats
from gridmodel.costs import Flows, costs
from gridmodel.errors import InputError
from gridmodel.mpc import State
from gridmodel.schedule import Schedule

RULES = ("cheapest", "fair", "uniform")
MAX_BARS = 40
METHOD = (
    "Cheapest curtails where a kWh relieves the feeder most. Under fair, all whose curtailment helps a limit "
    "give up the same fraction of what they would export in that slot. Uniform is a baseline that no site "
    "can choose: every source loses one fraction of its output, the least that holds the limits.",
    "All three have perfect foresight and the batteries and reactive power of the cheapest plan, and are run "
    "on the AC power flow. Curtailment for a microgrid's own export limit, its inverters' rating or a "
    "negative price is the same under each, and is not counted.",
    "A microgrid's fraction is of its renewable energy over the span. Its bill is the tariff at its own "
    "meter, whether or not it is billed there. The cost is the whole site's.",
    "Jain's index of those fractions is 1 if all n are equal, and 1/n if one bears all. It is given over all "
    "sources, and over those that the cheapest or the fair rule curtails. Uniform scores well on it by "
    "curtailing those who cannot help, so read it beside the energy. Fair is under 1 because microgrids "
    "export different parts of their output, and behind different limits.",
)


@dataclass(frozen=True)
class _Ruled:
    run: Run
    cut_kw: Floats  # (N, steps) for the feeder
    cut_kwh: Floats  # (N,) like the next two
    fraction: Floats
    bill: Floats


def curtailment(span: Span, workers: Workers) -> Report:
    site, feeder = span.site, span.site.feeder
    if feeder is None:
        raise InputError(f"{site.path.name}: there is no [feeder], so nobody is curtailed for one; add one")
    settings = feeder.settings.model_copy(update={"curtailment": "cheapest"})
    span = span.on(replace(site, feeder=replace(feeder, settings=settings)))
    cheapest = optimum(span).run
    own_kw, fair, uniform, failed = [], [], [], 0
    for surplus in _by_day(span, cheapest.schedule_by_step):
        cut_kw, missed = uniform_kw(surplus)
        own_kw.append(surplus.own_kw)
        fair.append(surplus.schedule(shared_kw(surplus)))
        uniform.append(surplus.schedule(cut_kw))
        failed += missed
    jobs = [partial(scheduled, span, days[0].then(*days[1:])) for days in (fair, uniform)]
    runs = [cheapest, *workers.run("Runs", jobs, len(site.microgrids) * span.slots // 10)]
    ruled = {rule: _ruled(span, run, np.hstack(own_kw)) for rule, run in zip(RULES, runs, strict=True)}
    warnings = []
    if not ruled["cheapest"].cut_kwh.any():
        warnings.append("Nothing is curtailed for the feeder in this span; try a sunnier --start.")
    if failed:
        warnings.append(
            f"In {failed:,} of the data's steps no one fraction holds the limits, so uniform is as cheapest."
        )
    return _report(span, ruled, warnings)


def _by_day(span: Span, by_step: Schedule) -> Iterator[Surplus]:
    """A day at a time, which bounds the memory of the power flow."""
    site, steps = span.site, span.slots_a_day * span.steps_per_slot
    network, state = make_network(site), State.initial(site)
    for first in range(0, span.slots * span.steps_per_slot, steps):
        day = slice(first, first + steps)
        evaluator = Evaluator(Problem(site, state, span.truth_by_step.part(day)), network)
        if (evaluation := evaluator.evaluate(by_step.part(day))) is None:
            raise InputError(f"{site.path.name}: the feeder cannot carry its load; see coopgrid plan")
        yield Surplus(evaluation)


def _ruled(span: Span, run: Run, own_kw: Floats) -> _Ruled:
    truth, cut_kw = span.truth_by_step, run.schedule_by_step.curtail_kw - own_kw
    cut_kw[cut_kw < TOLERANCE["kW"]] = 0.0
    cut_kwh = cut_kw @ truth.hours
    return _Ruled(run, cut_kw, cut_kwh, cut_kwh / _renewable_kwh(span).clip(1e-9), _bills(span, run))


def _renewable_kwh(span: Span) -> Floats:
    return np.asarray(span.truth_by_step.renewable_kw.clip(0) @ span.truth_by_step.hours)


def _bills(span: Span, run: Run) -> Floats:
    site, truth, bills = alone(span).site, span.truth_by_step, []
    weights, zeros = site.weights.model_copy(update={"purchase": 1.0}), np.zeros(len(truth.hours))
    for microgrid, grid_kw in zip(site.microgrids, run.grid_kw_by_step, strict=True):
        one = replace(site, microgrids=(microgrid,), links=(), weights=weights)
        idle_kw = np.zeros((len(one.assets["battery"].owner), len(zeros)))
        flows = Flows(grid_kw[None], idle_kw, grid_kw, zeros, zeros, zeros)
        bills.append(costs(one, truth, flows, np.zeros(one.peak_count)).total)
    return np.array(bills)


def jain_index(values: Floats) -> float | None:
    return float(values.sum() ** 2 / (len(values) * values @ values)) if values.any() else None


def _report(span: Span, ruled: dict[str, _Ruled], warnings: list[str]) -> Report:
    site, names, currency = span.site, list(span.site.index), span.site.currency
    cheapest, fair, sources = ruled["cheapest"], ruled["fair"], _renewable_kwh(span) > 0
    order = np.lexsort((-fair.fraction, -cheapest.fraction))
    order = order[sources[order]]
    shown, extra_cost = order[:MAX_BARS], fair.run.cost - cheapest.run.cost

    def worst(own: _Ruled) -> str:
        n = int(own.fraction.argmax())
        return f"{own.fraction[n]:.1%}, {names[n]}" if own.fraction.any() else "none"

    title = "Renewable energy curtailed" + f", {len(shown)} of {len(order)}" * (len(shown) < len(order))
    percent = {rule: 100 * own.fraction[shown] for rule, own in ruled.items()}
    total_kw = {rule: span.slot_means(own.cut_kw).sum(axis=0) for rule, own in ruled.items()}
    bars = Chart(title, [names[n] for n in shown], percent, "%", "microgrid", "bar")
    return Report(
        name="curtailment",
        title=f"Who is curtailed for the feeder of {site.name}",
        span=span,
        headlines={
            "Worst loss, cheapest": worst(cheapest),
            "Worst loss, fair": worst(fair),
            "Fair costs more by": f"{extra_cost:z,.2f} {currency}",
            "Fair curtails more by": f"{fair.cut_kwh.sum() - cheapest.cut_kwh.sum():z,.1f} kWh",
        },
        tables=[_by_rule(span, ruled, sources), _by_microgrid(span, ruled, order.tolist())],
        charts=[*[bars] * bool(len(shown)), over_time(span, "Power curtailed", total_kw, "kW")],
        warnings=warnings,
        method=METHOD,
        figures={"cost_of_fairness": extra_cost},
    )


def _by_rule(span: Span, ruled: dict[str, _Ruled], sources: Flags) -> Table:
    columns = [
        Column("rule", "Rule"),
        Column("cost", f"Cost, {span.site.currency}", "z,.2f"),
        Column("curtailed_kwh", "Cut, kWh", ",.1f"),
        Column("microgrids_curtailed", "Sources cut", ","),
        Column("worst_microgrid", "Worst off"),
        Column("worst_fraction", "Loses", ".1%"),
        Column("jain_index", "Jain, all", ".2f"),
        Column("jain_index_of_curtailed", "Jain, cut", ".2f"),
        Column("violations", "Violations", ","),
    ]
    rows, helping = [], ruled["cheapest"].cut_kwh + ruled["fair"].cut_kwh > 0
    for rule, own in ruled.items():
        worst = span.site.microgrids[own.fraction.argmax()].name if own.fraction.any() else None
        rows.append(
            (
                *(rule, own.run.cost, float(own.cut_kwh.sum()), int((own.cut_kwh > 0).sum())),
                *(worst, float(own.fraction.max())),
                *(jain_index(own.fraction[among]) for among in (sources, helping)),
                own.run.tally.violations,
            )
        )
    return Table("rules", "Each rule", columns, rows)


def _by_microgrid(span: Span, ruled: dict[str, _Ruled], order: list[int]) -> Table:
    """The worst off under the cheapest rule first. Uniform's energy and bill are only in JSON and CSV."""
    microgrids, values = span.site.microgrids, [_renewable_kwh(span)]
    columns = [Column("microgrid", "Microgrid"), Column("phase", "Phase"), Column("renewable_kwh", "")]
    for rule, own in ruled.items():
        columns += [
            Column(f"{rule}_fraction", rule.title(), ".1%"),
            Column(f"{rule}_curtailed_kwh", "kWh" * (rule != "uniform"), ",.2f"),
            Column(f"{rule}_bill", "Bill" * (rule != "uniform"), "z,.2f"),
        ]
        values += [own.fraction, own.cut_kwh, own.bill]
    rows = [(microgrids[n].name, microgrids[n].phase, *(float(v[n]) for v in values)) for n in order]
    return Table(
        "microgrids", f"Each source's curtailment, and its bill in {span.site.currency}", columns, rows
    )
