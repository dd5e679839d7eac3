"""Where a search begins."""

import numpy as np

from controller.planning.evaluation import Evaluator, Schedule
from controller.planning.methods.approximation import Point
from controller.planning.result import OverloadError, Plan


def starting_point(evaluator: Evaluator, previous: Plan | None) -> Point:
    """The last plan moved on to this window; else rest; else each microgrid as near to zero as it gets."""
    problem = evaluator.problem
    if previous and (point := _moved_on(evaluator, previous)):
        return point
    if rest := evaluator.idle():
        return Point(rest)
    supporting = Schedule(
        battery_kw=-problem.net_kw.clip(0, problem.ratings_kw[1]),
        curtail_kw=(-problem.net_kw).clip(0, problem.curtailable_kw),
        sent_kw=np.zeros((len(problem.site.links), len(problem.forecast.slots))),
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
    shift = site.time_grid.number(problem.forecast.slots[0]) - site.time_grid.number(
        previous.forecast.slots[0]
    )
    same_site = previous.microgrids == tuple(site.index) and len(previous.links) == len(site.links)
    if not (same_site and previous.exact and 0 <= shift < length):
        return None
    slots = np.minimum(shift + np.arange(len(problem.forecast.slots)), length - 1)
    schedule = Schedule(
        previous.battery_kw[:, slots].clip(-problem.ratings_kw[1], problem.ratings_kw[0]),
        np.minimum(previous.curtail_kw[:, slots], problem.curtailable_kw),
        previous.sent_kw[:, slots].clip(-state.max_link_kw[:, None], state.max_link_kw[:, None]),
    )
    evaluation = evaluator.evaluate(schedule)
    return Point(evaluation, previous.local_price[:, slots]) if evaluation else None
