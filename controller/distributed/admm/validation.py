"""What makes a neighbour's word absurd. Each check gives the reason, or nothing."""

import numpy as np

from controller.distributed.admm.messages import FRACTIONS, Message, Position, Report, Ruling, Scales
from controller.planning.problem import Problem
from gridmodel.arrays import Floats

MAX_PRICE = 1e6  # of the most expensive price: far above that at which every limit gives way
MAX_SIZE_KW = 1e7
MIN_SIZE_KW = 2.0**-7


def absurd_word(message: Message, problem: Problem, most_kw: float) -> str | None:
    """The checks on a position, and on the scales that must come with the first round."""
    if message.round == 1 and (message.position or message.scales):
        if message.scales is None:
            return "its first message has no scales"
        if reason := _absurd_scales(message.scales, problem):
            return reason
    return _absurd_position(message.position, problem, most_kw) if message.position else None


def absurd_report(report: Report, slots: int, most_kw: float) -> str | None:
    if not (0 <= report.primal < np.inf and 0 <= report.dual < np.inf):
        return "its residuals are absurd"
    if not all(0 <= slot < slots and abs(kvar) <= most_kw for slot, kvar in report.kvar.items()):
        return "its reactive power is absurd"
    if terms := report.terms:
        doubts = terms.kvar_tolerance, terms.sigma_now_kw, terms.sigma_later_kw, terms.idle_tolerance_kw
        rest_is_sound = terms.idle_kw is None or _within(terms.idle_kw, slots, most_kw)
        if not (rest_is_sound and all(0 <= size <= most_kw for size in (abs(terms.kvar), *doubts))):
            return "its terms are absurd"
    if offer := report.offer:
        for kw, length in (offer.grid_kw, slots), (offer.retreat_kw, len(FRACTIONS)):
            if kw is not None and not _within(kw, length, most_kw):
                return "its offer is absurd"
    return None


def absurd_agreement(ruling: Ruling, slots: int) -> str | None:
    if room := ruling.room:
        if not len(room.down_kw) == len(room.up_kw) == ruling.safe_slots <= slots:
            return "its range for the meter does not cover the agreed slots"
        if not all(((kw >= 0) & (kw <= MAX_SIZE_KW)).all() for kw in (room.down_kw, room.up_kw)):
            return "its range for the meter is absurd"
    return None if 0 <= (ruling.standing_export_kw or 0.0) <= MAX_SIZE_KW else "its export cap is absurd"


def _absurd_position(position: Position, problem: Problem, most_kw: float) -> str | None:
    slots = len(problem.forecast.slots)
    if len(position.kw) != slots:
        return f"it plans {len(position.kw)} slots and this party {slots}; give both the same [control] table"
    if not _within(position.kw, slots, most_kw):
        return f"its power is past {most_kw:.4g} kW"
    return (
        None if _within(position.price, slots, MAX_PRICE * problem.highest_price) else "its price is absurd"
    )


def _absurd_scales(scales: Scales, problem: Problem) -> str | None:
    most_price, penalty = 1e3 * problem.highest_price, scales.penalty
    sound = (
        (scales.size_kw == 0 or MIN_SIZE_KW <= scales.size_kw <= MAX_SIZE_KW)
        and 0 < scales.usual_price <= most_price
        and 0 <= scales.loss_weight <= most_price
        and 0 <= scales.curvature <= 1 / MIN_SIZE_KW
        and (penalty is None or (_within(penalty, len(problem.forecast.slots), 1e15) and penalty.min() > 0))
    )
    return (
        None if sound else "its scales are absurd; check that both have the same tariff and [control] table"
    )


def _within(values: Floats, length: int, most: float) -> bool:
    return values.shape == (length,) and bool((np.abs(values) <= most).all())
