"""A plant with no faults that follows a schedule made beforehand, worked out a whole slot at a time."""

from collections.abc import Iterator
from datetime import datetime
from functools import partial

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import Step
from gridmodel.site import Site
from simulator.accounts import Accounts, Operation
from simulator.inputs import Inputs
from simulator.outcome import Outcome
from simulator.physics import Physics, Surroundings

ROUNDING_KWH = 1e-6


def following(
    site: Site, start: datetime, battery_kw: Floats, curtail_kw: Floats, sent_kw: Floats
) -> Iterator[Outcome]:
    """Each slot's outcome, as `Plant` would give it. The powers have a column for each step of the data."""
    physics, inputs, cells = Physics(site), Inputs(site, start), site.batteries
    accounts, steps = Accounts(physics), site.time_grid.length // inputs.step
    link_kw = np.array([link.max_kw for link in site.links], dtype=float)
    asked_kw, agreed_kw = (
        battery_kw.T.clip(-cells.max_discharge_kw, cells.max_charge_kw),
        sent_kw.T.clip(-link_kw, link_kw),
    )
    opening_kwh = cells.capacity_kwh * cells.initial_soc
    for first in range(0, len(asked_kw), steps):
        rows, around, end = slice(first, first + steps), inputs.slot(start), site.time_grid.end(start)
        stored_kwh = _stored_kwh(
            opening_kwh, around.hours * physics.storing_kw(asked_kw[rows]), cells.capacity_kwh
        )
        step = Step(
            physics.battery_kw_to_store(np.diff(stored_kwh, axis=0), around.hours),
            curtail_kw.T[rows].clip(0, around.renewable_kw),
            agreed_kw[rows],
        )
        grid_kw = around.idle_kw + step.curtail_kw + step.battery_kw
        for ends, drawn_kw in zip(site.link_ends, physics.link_draw_kw(step.sent_kw), strict=True):
            np.add.at(grid_kw.T, ends, drawn_kw.T)
        reach = partial(_reach, physics, around, stored_kwh, link_kw)
        operation = Operation(start, end, around, step, grid_kw, stored_kwh[1:], reach)
        yield accounts.outcome(operation, inputs.prices(start))
        start, opening_kwh = end, stored_kwh[-1]


def _stored_kwh(opening_kwh: Floats, gains_kwh: Floats, capacity_kwh: Floats) -> Floats:
    """(T + 1, N): before each step and after the last. A battery stops when it is empty or full."""
    unbounded_kwh = np.vstack([opening_kwh, gains_kwh]).cumsum(axis=0)
    stored_kwh: Floats = unbounded_kwh.clip(0, capacity_kwh)
    if np.abs(stored_kwh - unbounded_kwh).max() > ROUNDING_KWH:
        for k, gain_kwh in enumerate(gains_kwh):
            stored_kwh[k + 1] = (stored_kwh[k] + gain_kwh).clip(0, capacity_kwh)
    return stored_kwh


def _reach(
    physics: Physics, around: Surroundings, stored_kwh: Floats, link_kw: Floats, k: int
) -> tuple[Step, Step]:
    """The lowest and highest that step `k` could have been, with each battery in its SoC band."""
    site, cells = physics.site, physics.site.batteries
    gains_kwh = np.array([cells.min_soc, cells.max_soc]) * cells.capacity_kwh - stored_kwh[k]
    emptying_kw, filling_kw = physics.battery_kw_to_store(gains_kwh, around.hours)
    return (
        Step(emptying_kw.clip(-cells.max_discharge_kw, 0), np.zeros_like(emptying_kw), -link_kw),
        Step(filling_kw.clip(0, cells.max_charge_kw), around.renewable_kw[k] * site.can_curtail, link_kw),
    )
