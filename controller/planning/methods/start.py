"""Where a search begins."""

import numpy as np

from controller.planning.assets.base import asset_range_kw
from controller.planning.evaluation import Evaluator
from controller.planning.methods.approximation import Point
from controller.planning.result import OverloadError, Plan
from gridmodel.schedule import Schedule


def starting_point(evaluator: Evaluator, previous: Plan | None) -> Point:
    """The last plan moved on to this window; else idle; else each microgrid as near to zero as it gets."""
    problem = evaluator.problem
    if previous and (point := _moved_on(evaluator, previous)):
        return point
    if idle := evaluator.idle():
        return Point(idle)
    lowest_kw = evaluator.blocks["battery"].range_kw[0]
    curtailable_kw = evaluator.blocks["renewable"].range_kw[1]
    supporting = Schedule.idle(problem.site, len(problem.forecast.slots)).with_kw(
        battery=problem.site.shared_among_batteries(-problem.net_kw).clip(lowest_kw, 0),
        renewable=(-problem.net_kw).clip(0, curtailable_kw),
    )
    if evaluation := evaluator.evaluate(supporting):
        return Point(evaluation)
    raise OverloadError(
        f"{problem.site.path.name}: the feeder cannot carry its load: the power flow has no solution; "
        "check that loads are in kW, impedances in ohms and nominal_kv in kV"
    )


def _moved_on(evaluator: Evaluator, previous: Plan) -> Point | None:
    problem = evaluator.problem
    site, state, length = problem.site, problem.state, len(previous.forecast.slots)
    number = site.time_grid.number
    shift = number(problem.forecast.slots[0]) - number(previous.forecast.slots[0])
    same_site = previous.microgrids == tuple(site.index) and len(previous.links) == len(site.links)
    same_assets = previous.schedule.rows == site.assets.rows
    if not (same_site and same_assets and previous.exact and 0 <= shift < length):
        return None
    slots = np.minimum(shift + np.arange(len(problem.forecast.slots)), length - 1)
    kvar = previous.schedule.kvar
    schedule = Schedule(
        site.assets.rows,
        previous.schedule.asset_kw[:, slots].clip(*asset_range_kw(evaluator.blocks)),
        previous.sent_kw[:, slots].clip(-state.max_link_kw[:, None], state.max_link_kw[:, None]),
        None if kvar is None else kvar[:, slots].clip(-problem.max_kvar, problem.max_kvar),
    )
    evaluation = evaluator.evaluate(schedule)
    return Point(evaluation, previous.local_price[:, slots]) if evaluation else None
