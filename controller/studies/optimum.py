"""The best schedule with the whole span known beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.planners import make_planner
from controller.studies.runs import Run, scheduled
from controller.studies.span import Span
from controller.studies.variants import closing, with_whole_needs
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule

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
class NonParticipant:
    """A microgrid that keeps to its row of a schedule, and runs no link."""

    row: int
    schedule: Schedule  # by step


def optimum(span: Span, excluded: NonParticipant | None = None) -> Optimum:
    """One plan, at the data's own step. A long span is planned in pieces, which look well past their ends."""
    site = closing(with_whole_needs(span).site)
    planner, state, truth = make_planner(site, "sequential"), State.initial(site), span.truth_by_step
    if excluded:
        state, truth = _without(span, state, excluded)
    parts, prices = [], []
    for first, last, horizon in span.steps_per_slot * np.array(list(_pieces(span))):
        plan, kept = planner.plan(state, truth.part(slice(first, horizon))), slice(0, last - first)
        parts.append(plan.schedule.part(kept))
        prices.append(plan.local_price[:, kept])
        state = plan.state_after(site, state, last - first - 1)
    schedule = parts[0].then(*parts[1:])
    if excluded:
        own = site.assets.owner == excluded.row
        schedule.asset_kw[own] = excluded.schedule.asset_kw[own]
    return Optimum(scheduled(span, schedule), span.slot_means(np.hstack(prices)), len(parts))


def _pieces(span: Span) -> Iterator[tuple[int, int, int]]:
    """The first slot of each piece, its end, and how far it looks. A demand charge needs whole months."""
    site, day = span.site, span.slots_a_day
    ahead = max(LOOK_AHEAD_DAYS * day, site.control.horizon_slots)
    if site.demand:
        ends = (np.flatnonzero(np.diff(site.demand.months(span.starts))) + 1).tolist()
    else:
        size = min(PIECE_SIZE, PIECE_STEPS // span.steps_per_slot)
        length = min(max(size // len(site.microgrids), 2 * day), PIECE_DAYS * day)
        ends = list(range(length, span.slots, length))
    ends = [end for end in ends if end + ahead < span.slots]
    for first, last in zip([0, *ends], [*ends, span.slots], strict=True):
        yield first, last, min(last + ahead, span.slots)


def _without(span: Span, state: State, excluded: NonParticipant) -> tuple[State, Forecast]:
    """Its assets go into its generation, because its load also sets its reactive power."""
    inside = np.arange(len(span.site.microgrids)) != excluded.row
    held_kw = span.site.assets.at_meters(excluded.schedule.asset_kw) * ~inside[:, None]
    each, kept = state.each, inside[span.site.assets["battery"].owner]
    state = replace(
        state.with_each(
            span.site, max_charge_kw=each.max_charge_kw * kept, max_discharge_kw=each.max_discharge_kw * kept
        ),
        controllable=inside,
        assets={
            k: replace(own, available=inside[span.site.assets[k].owner]) for k, own in state.assets.items()
        },
        max_link_kw=state.max_link_kw * inside[span.site.link_ends].all(axis=0),
    )
    return state, replace(span.truth_by_step, renewable_kw=span.truth_by_step.renewable_kw - held_kw)
