"""Where a search begins."""

import numpy as np

from controller.planning.evaluation import Physics, Schedule
from controller.planning.methods.approximation import Point
from controller.planning.result import OverloadError, Plan


def starting_point(physics: Physics, previous: Plan | None) -> Point:
    """The last plan moved on to this window; else rest; else each microgrid as near to zero as it gets."""
    problem = physics.problem
    if previous and (point := _moved_on(physics, previous)):
        return point
    if rest := physics.rest():
        return Point(rest)
    supporting = Schedule(
        battery_kw=-problem.net_kw.clip(0, problem.ratings_kw[1]),
        curtail_kw=(-problem.net_kw).clip(0, problem.curtailable_kw),
        sent_kw=np.zeros((len(problem.site.links), len(problem.outlook.slots))),
    )
    if replay := physics.replay(supporting):
        return Point(replay)
    raise OverloadError(
        f"{problem.site.path.name}: the feeder cannot carry its load: the power flow has no solution; "
        "check that loads are in kW, impedances in ohms and nominal_kv in kV"
    )


def _moved_on(physics: Physics, previous: Plan) -> Point | None:
    problem = physics.problem
    site, state, length = problem.site, problem.state, len(previous.outlook.slots)
    shift = site.grid.number(problem.outlook.slots[0]) - site.grid.number(previous.outlook.slots[0])
    same_site = previous.microgrids == tuple(site.index) and len(previous.links) == len(site.links)
    if not (same_site and previous.exact and 0 <= shift < length):
        return None
    slots = np.minimum(shift + np.arange(len(problem.outlook.slots)), length - 1)
    schedule = Schedule(
        previous.battery_kw[:, slots].clip(-problem.ratings_kw[1], problem.ratings_kw[0]),
        np.minimum(previous.curtail_kw[:, slots], problem.curtailable_kw),
        previous.sent_kw[:, slots].clip(-state.max_link_kw[:, None], state.max_link_kw[:, None]),
    )
    replay = physics.replay(schedule)
    return Point(replay, previous.local_price[:, slots]) if replay else None
