"""Where a search begins."""

import numpy as np

from controller.planning.physics import Physics, Replay, Schedule
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Floats


def starting_point(physics: Physics, previous: Plan | None) -> tuple[Replay, Floats | None]:
    """The last plan moved on to this window, with its local prices; else any schedule the feeder carries."""
    problem = physics.problem
    site, state = problem.site, problem.state
    names = tuple(site.index), tuple(link.name for link in site.links)
    if previous and (previous.microgrids, previous.links) == names:
        shift = site.grid.number(problem.outlook.slots[0]) - site.grid.number(previous.outlook.slots[0])
        if 0 <= shift < len(previous.outlook.slots):
            slots = np.minimum(shift + np.arange(len(problem.outlook.slots)), len(previous.outlook.slots) - 1)
            moved = Schedule(
                previous.battery_kw[:, slots].clip(
                    -state.max_discharge_kw[:, None], state.max_charge_kw[:, None]
                ),
                np.minimum(previous.curtail_kw[:, slots], problem.curtailable_kw),
                previous.sent_kw[:, slots].clip(-state.max_link_kw[:, None], state.max_link_kw[:, None]),
            )
            if point := physics.replay(moved):
                return point, previous.local_price[:, slots]
    rest, still = np.zeros_like(problem.net_kw), np.zeros((len(site.links), len(problem.outlook.slots)))
    supporting = (
        -problem.net_kw.clip(0, state.max_discharge_kw[:, None]),
        (-problem.net_kw).clip(0, problem.curtailable_kw),
    )
    for battery_kw, curtail_kw in (rest, rest), supporting:
        if point := physics.replay(Schedule(battery_kw, curtail_kw, still)):
            return point, None
    raise PlanningError(
        "the feeder cannot carry its load: the power flow has no solution; "
        "check that loads are in kW, impedances in ohms and nominal_kv in kV"
    )
