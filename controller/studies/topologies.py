"""Which links are worth building: Table 1 and Fig. 7 of the paper."""

from functools import partial
from itertools import combinations

import numpy as np

from controller.studies.optimum import optimum
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import Run
from controller.studies.series import dispatch_charts, slot_table
from controller.studies.span import Span
from controller.studies.variants import with_links
from controller.studies.workers import Workers

EVERY_SUBSET = 4  # links; with more, each is tried by itself and left out by itself
MAX_LINKS = 24
METHOD = (
    "Each set of links is planned with perfect foresight and run on the simulated plant. The saving is "
    "against no links, with the batteries at work in both.",
    "A link's worth as the first is what it saves by itself. Its worth as the last is what it adds to all "
    "the others. Links substitute for each other, so worths do not add up.",
    "A link that is needed to hold a limit can show a worth below zero: compare the violations.",
)

Links = frozenset[str]


def topologies(span: Span, workers: Workers) -> Report:
    site, names = span.site, [link.name for link in span.site.links]
    every, none = frozenset(names), frozenset[str]()
    runs = {every: optimum(span).run}
    carried_kwh = np.abs(runs[every].schedule.sent_kw).sum(axis=1) * site.time_grid.hours
    tried = [names[k] for k in sorted(np.argsort(-carried_kwh, kind="stable")[:MAX_LINKS])]
    if len(names) <= EVERY_SUBSET:
        subsets = [frozenset(some) for size in range(len(names)) for some in combinations(names, size)]
    else:
        subsets = [none, *(frozenset([name]) for name in tried), *(every - {name} for name in tried)]
    jobs = [partial(optimum, span.on(with_links(site, subset))) for subset in subsets]
    work = len(jobs) * len(site.microgrids) * span.slots // span.slots_a_day
    runs |= {subset: best.run for subset, best in zip(subsets, workers.run("Plans", jobs, work), strict=True)}

    cost = {subset: run.cost for subset, run in runs.items()}
    first = np.array([cost[none] - cost[frozenset([name])] for name in tried])
    last = np.array([cost[every - {name}] - cost[every] for name in tried])
    columns = [
        Column("link", "Link"),
        Column("worth_first", f"As the first, {site.currency}", "z,.2f"),
        Column("worth_last", f"As the last, {site.currency}", "z,.2f"),
        Column("carried_kwh", "Carried, kWh", ",.0f"),
    ]
    carried = [float(carried_kwh[names.index(name)]) for name in tried]
    worths = list(zip(tried, first.tolist(), last.tolist(), carried, strict=True))
    bars = Chart(
        "Each link's worth", tried, {"as the first": first, "as the last": last}, site.currency, kind="bar"
    )
    warnings = ["The site has no link. Add a [[link]] for each one that you might build."] * (not names)
    if len(tried) < len(names):
        warnings.append(
            f"Only the {len(tried)} links that carry most, of {len(names)}, were tried one by one."
        )
    return Report(
        name="topologies",
        title=f"The links of {site.name}",
        span=span,
        headlines={
            "Cost with no links": f"{cost[none]:z,.2f} {site.currency}",
            "All links save": f"{cost[none] - cost[every]:z,.2f} {site.currency}",
        },
        tables=[
            _cases(span, {subset: runs[subset] for subset in (*subsets, every)}),
            Table("links", "Each link's worth", columns, worths),
        ],
        charts=[bars] * bool(names) + dispatch_charts(span, runs[every]),
        warnings=warnings,
        method=METHOD,
        series=[slot_table(span, runs[every], {"cost": runs[every].slot_cost})],
    )


def _cases(span: Span, runs: dict[Links, Run]) -> Table:
    names, unlinked = [link.name for link in span.site.links], runs[frozenset()]
    columns = [
        Column("links", "Links"),
        Column("feeder_loss_kwh", "Feeder loss, kWh", "z,.1f"),
        Column("battery_loss_kwh", "Battery loss", "z,.1f"),
        Column("link_loss_kwh", "Link loss", "z,.1f"),
        Column("cost", f"Cost, {span.site.currency}", "z,.2f"),
        Column("saving", "Saving", "z,.2f"),
        Column("violations", "Violations", ","),
    ]
    rows = [
        (
            _label(names, subset),
            *run.tally.losses_kwh.values(),
            *(run.cost, unlinked.cost - run.cost, run.tally.violations),
        )
        for subset, run in runs.items()
    ]
    return Table("cases", "Losses and cost", columns, rows)


def _label(names: list[str], subset: Links) -> str:
    left_out = [name for name in names if name not in subset]
    if not subset or not left_out:
        return "all" if subset else "none"
    if len(left_out) == 1 and len(subset) > 1:
        return f"all but {left_out[0]}"
    return ", ".join(name for name in names if name in subset)
