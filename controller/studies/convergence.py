"""How the distributed solve converges: Figs. 8, 9 and 12 of the paper."""

from dataclasses import replace
from functools import partial
from math import isfinite

import numpy as np

from controller.distributed.admm.operator import CLOSING_ROUNDS
from controller.distributed.admm.planner import AdmmPlanner, Round
from controller.planners import make_planner
from controller.planning.result import Plan
from controller.studies.report import Chart, Column, Report, Table
from controller.studies.runs import saving_kept, when_idle
from controller.studies.span import Span
from controller.studies.variants import closing
from controller.studies.workers import Workers
from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.mpc import State

RHOS = (0.2, 0.5, 1.0, 2.0)  # the paper's range
MAX_ROUNDS = 300
MAX_SOLVES = 6000  # rounds x microgrids, for one rho
METHOD = (
    "Each fixed rho runs the paper's Algorithm 1 from zero, with power in MW and prices per kWh. Default is "
    "coopgrid's own form, as the agents run it. The optimum is the central plan for the same window.",
    "The primal residual is the 2-norm, over all edges and slots, of the difference between the two copies "
    "of a flow. The dual residual is the same for the prices at an edge's two ends.",
    "Each round's objective is what its schedules would really cost. While they still break a limit, it can "
    "lie under the optimum. Rounds to 99% counts until the saving stays within 1% of the optimum's.",
)


def convergence(span: Span, workers: Workers) -> Report:
    span = span.on(closing(span.site))
    site, count = span.site, len(span.site.microgrids)
    if span.slots > 2 * span.slots_a_day:
        raise InputError("--days: convergence follows one plan, so it takes at most 2 days")
    limit = min(MAX_ROUNDS, max(MAX_SOLVES // count, 30))
    rhos = {f"rho {rho:g}": rho for rho in RHOS} | {"default": None}
    jobs = [partial(_traced, span, rho, limit) for rho in rhos.values()]
    traces = dict(zip(rhos, workers.run("Solves", jobs, len(jobs) * limit * count), strict=True))
    best = make_planner(site, "sequential").plan(State.initial(site), span.truth).objective
    idle = when_idle(span).cost

    rows = []
    for label, (plan, rounds) in traces.items():
        objectives = [r.objective for r in rounds[:-1]] + [plan.objective]  # the last is what was agreed
        near = [abs(1 - saving_kept(idle, objective, best)) <= 0.01 for objective in objectives]
        settled = max((k + 1 for k, close in enumerate(near) if not close), default=0)
        rows.append(
            (
                *(label, rhos[label], len(rounds), rounds[settled].number if near[-1] else None),
                *(min(r.primal_kw for r in _inner_rounds(rounds)), plan.objective),
                *(saving_kept(idle, plan.objective, best), sum(r.bytes for r in rounds) / 1000, plan.status),
            )
        )
    columns = [
        Column("penalty", "Penalty"),
        Column("rho", ""),
        Column("rounds", "Rounds", ","),
        Column("rounds_to_99", "Rounds to 99%", ","),
        Column("primal_kw", "Min primal, kW", ".2g"),
        Column("objective", f"Cost, {site.currency}", "z,.2f"),
        Column("saving_kept", "Kept", "z.2%"),
        Column("kilobytes", "Sent, kB", ",.0f"),
        Column("status", ""),
    ]
    cut = [label for label, (_, rounds) in traces.items() if len(rounds) >= limit - CLOSING_ROUNDS]
    return Report(
        name="convergence",
        title=f"The distributed solve on {site.name}",
        span=span,
        headlines={
            "Optimum": f"{best:z,.2f} {site.currency}",
            "Rounds by default": f"{len(traces['default'][1]):,}",
        },
        tables=[Table("cases", "Each penalty", columns, rows)],
        charts=_charts(
            {label: _inner_rounds(rounds) for label, (_, rounds) in traces.items()}, best, site.currency
        ),
        warnings=[f"Stopped at the limit of {limit} rounds: {', '.join(cut)}."] * bool(cut),
        method=METHOD,
        figures={"optimum": best, "idle": idle},
        series=[_each_round({label: rounds for label, (_, rounds) in traces.items()})],
    )


def _traced(span: Span, rho: float | None, max_rounds: int) -> tuple[Plan, list[Round]]:
    return AdmmPlanner(span.site, rho, max_rounds).trace(State.initial(span.site), span.truth)


def _inner_rounds(rounds: list[Round]) -> list[Round]:
    """The first and last rounds have residuals for the links alone."""
    return rounds[1:-1] or rounds


def _charts(traces: dict[str, list[Round]], best: float, currency: str) -> list[Chart]:
    numbers = [r.number for r in max(traces.values(), key=len)]

    def lines(key: str) -> dict[str, Floats]:
        return {
            label: np.array([getattr(r, key) for r in rounds] + [np.nan] * (len(numbers) - len(rounds)))
            for label, rounds in traces.items()
        }

    objective = Chart("Objective", numbers, lines("objective"), currency, "round")
    errors = {label: np.abs(values - best) for label, values in objective.lines.items()}
    return [
        Chart("Primal residual", numbers, lines("primal_kw"), "kW", "round", log=True),
        Chart("Dual residual", numbers, lines("dual"), f"{currency}/kWh", "round", log=True),
        replace(objective, lines={**objective.lines, "optimum": np.full(len(numbers), best)}),
        Chart("Distance from the optimum", numbers, errors, currency, "round", log=True),
    ]


def _each_round(traces: dict[str, list[Round]]) -> Table:
    rows = [
        (label, r.number, r.primal_kw, r.dual, r.objective if isfinite(r.objective) else None)
        for label, rounds in traces.items()
        for r in rounds
    ]
    columns = [Column(key, key) for key in ("penalty", "round", "primal_kw", "dual", "objective")]
    return Table("by_round", "Each round", columns, rows)
