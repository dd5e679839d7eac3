"""Plausibility checks on a neighbour's message. Each gives the reason to refuse it, or None."""

import numpy as np

from controller.distributed.admm.messages import FRACTIONS, Message, Position, Report, Ruling, Scales
from controller.planning.problem import Problem
from gridmodel.arrays import Floats

MAX_PRICE_RATIO = 1e6  # times the highest tariff price: far above that at which every limit is relaxed
MAX_SIZE_KW = 1e7
MIN_SIZE_KW = 2.0**-7


def absurd_word(message: Message, problem: Problem, max_kw: float) -> str | None:
    """The checks on a position, and on the scales that must come with the first round."""
    if message.round == 1 and (message.position or message.scales):
        if message.scales is None:
            return "its first message has no scales"
        if reason := _scales_problem(message.scales, problem):
            return reason
    positions = filter(None, (message.position, message.reactive))
    return next(filter(None, (_position_problem(each, problem, max_kw) for each in positions)), None)


def absurd_report(report: Report, slots: int, max_kw: float) -> str | None:
    if not (0 <= report.primal < np.inf and 0 <= report.dual < np.inf):
        return "its residuals are implausible"
    if not all(0 <= slot < slots and abs(kvar) <= max_kw for slot, kvar in report.kvar.items()):
        return "its reactive power is implausible"
    if terms := report.terms:
        errors = terms.kvar_tolerance, terms.sigma_now_kw, terms.sigma_later_kw, terms.idle_tolerance_kw
        idle_is_valid = terms.idle_kw is None or _within(terms.idle_kw, slots, max_kw)
        if not (idle_is_valid and all(0 <= size <= max_kw for size in (abs(terms.kvar), *errors))):
            return "its terms are implausible"
    if offer := report.offer:
        for kw, length in (offer.grid_kw, slots), (offer.kvar, slots), (offer.retreat_kw, len(FRACTIONS)):
            if kw is not None and not _within(kw, length, max_kw):
                return "its offer is implausible"
    return None


def absurd_agreement(ruling: Ruling, slots: int) -> str | None:
    if room := ruling.room:
        if not len(room.down_kw) == len(room.up_kw) == ruling.safe_slots <= slots:
            return "its range for the meter does not cover the agreed slots"
        if not all(((kw >= 0) & (kw <= MAX_SIZE_KW)).all() for kw in (room.down_kw, room.up_kw)):
            return "its range for the meter is implausible"
    return None if 0 <= (ruling.standing_export_kw or 0.0) <= MAX_SIZE_KW else "its export cap is implausible"


def _position_problem(position: Position, problem: Problem, max_kw: float) -> str | None:
    slots = len(problem.forecast.slots)
    if len(position.kw) != slots:
        return f"it plans {len(position.kw)} slots and this party {slots}; give both the same [control] table"
    if not _within(position.kw, slots, max_kw):
        return f"its power is past {max_kw:.4g} kW"
    max_price = MAX_PRICE_RATIO * problem.highest_price
    return None if _within(position.price, slots, max_price) else "its price is implausible"


def _scales_problem(scales: Scales, problem: Problem) -> str | None:
    max_price, penalty = 1e3 * problem.highest_price, scales.penalty
    valid = (
        (scales.size_kw == 0 or MIN_SIZE_KW <= scales.size_kw <= MAX_SIZE_KW)
        and 0 < scales.usual_price <= max_price
        and 0 <= scales.loss_weight <= max_price
        and 0 <= scales.curvature <= 1 / MIN_SIZE_KW
        and (penalty is None or (_within(penalty, len(problem.forecast.slots), 1e15) and penalty.min() > 0))
    )
    if valid:
        return None
    return "its scales are implausible; check that both have the same tariff and [control] table"


def _within(values: Floats, length: int, limit: float) -> bool:
    return values.shape == (length,) and bool((np.abs(values) <= limit).all())
