"""Planning and control. Importing this loads no numerical library."""

import logging
from datetime import datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.planning.result import Plan
    from gridmodel import Site

__all__ = ["plan"]


def plan(site: "Site", start: datetime | str | None = None, method: str = "sequential") -> "Plan":
    """One plan over the site's horizon, from the state of charge in its file.

    `start` defaults to `[series] start`, and is in the site's time zone unless it has an offset.
    `method` is "sequential", "socp" or "admm". The result has `.objective` and `.to_dict()`.
    Raises `gridmodel.InputError` on bad input, and `RuntimeError` if the numerical method fails.
    """
    from controller.plan_start import expected, fetch_signals, first_slot
    from controller.planners import make_planner
    from gridmodel.mpc import State
    from gridmodel.slots import in_utc

    planner = make_planner(site, method)
    first = first_slot(site, None if start is None else in_utc(start, site.zone, "start"))
    for note in fetch_signals(site):
        logging.getLogger(__name__).warning("%s", note)
    return planner.plan(State.initial(site), expected(site, first))
