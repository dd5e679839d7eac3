"""The best schedule with the whole span known beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.planners import make_planner
from controller.planning.evaluation import Schedule
from controller.studies.runs import Run, scheduled
from controller.studies.span import Span
from controller.studies.variants import closing
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State

PIECE_DAYS = 14
LOOK_AHEAD_DAYS = 2
PIECE_SIZE = 12_000  # microgrids x slots: larger sites get shorter pieces
PIECE_STEPS = 50_000  # microgrids x steps of the data, likewise


@dataclass(frozen=True)
class Optimum:
    run: Run
    local_price: Floats  # (N, T)
    pieces: int  # with more than one, the true optimum may cost a little less


@dataclass(frozen=True)
class Outsider:
    """A microgrid that keeps to its row of a schedule, and runs no link."""

    row: int
    schedule: Schedule  # by step


def optimum(span: Span, outsider: Outsider | None = None) -> Optimum:
    """One plan, at the data's own step. A long span is planned in pieces, which look well past their ends."""
    site = closing(span.site)
    planner, state, truth = make_planner(site, "sequential"), State.initial(site), span.truth_by_step
    if outsider:
        state, truth = _without(span, state, outsider)
    parts = []
    for first, last, horizon in span.steps_a_slot * np.array(list(_pieces(span))):
        plan, kept = planner.plan(state, truth.part(slice(first, horizon))), slice(0, last - first)
        parts.append([a[:, kept] for a in (plan.battery_kw, plan.curtail_kw, plan.sent_kw, plan.local_price)])
        state = replace(state, stored_kwh=plan.energy_kwh[:, last - first - 1])
    battery_kw, curtail_kw, sent_kw, local_price = (np.hstack(rows) for rows in zip(*parts, strict=True))
    if outsider:
        battery_kw[outsider.row] = outsider.schedule.battery_kw[outsider.row]
        curtail_kw[outsider.row] = outsider.schedule.curtail_kw[outsider.row]
    run = scheduled(span, Schedule(battery_kw, curtail_kw, sent_kw))
    return Optimum(run, span.slot_means(local_price), len(parts))


def _pieces(span: Span) -> Iterator[tuple[int, int, int]]:
    """The first slot of each piece, its end, and how far it looks. A demand charge needs whole months."""
    site, day = span.site, span.slots_a_day
    ahead = max(LOOK_AHEAD_DAYS * day, site.control.horizon_slots)
    if site.tariff.demand_charge_per_kw:
        ends = (np.flatnonzero(np.diff(site.billing_months(span.starts))) + 1).tolist()
    else:
        size = min(PIECE_SIZE, PIECE_STEPS // span.steps_a_slot)
        length = min(max(size // len(site.microgrids), 2 * day), PIECE_DAYS * day)
        ends = list(range(length, span.slots, length))
    ends = [end for end in ends if end + ahead < span.slots]
    for first, last in zip([0, *ends], [*ends, span.slots], strict=True):
        yield first, last, min(last + ahead, span.slots)


def _without(span: Span, state: State, outsider: Outsider) -> tuple[State, Forecast]:
    """Its battery and curtailment go into its generation, because its load also sets its reactive power."""
    inside = np.arange(len(span.site.microgrids)) != outsider.row
    held_kw = (outsider.schedule.battery_kw + outsider.schedule.curtail_kw) * ~inside[:, None]
    state = replace(
        state,
        max_charge_kw=state.max_charge_kw * inside,
        max_discharge_kw=state.max_discharge_kw * inside,
        controllable=inside,
        max_link_kw=state.max_link_kw * inside[span.site.link_ends].all(axis=0),
    )
    return state, replace(span.truth_by_step, renewable_kw=span.truth_by_step.renewable_kw - held_kw)
