"""A plant with no faults that follows a schedule made beforehand, worked out a whole slot at a time."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import product

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.schedule import Schedule, Step
from gridmodel.site import Site
from simulator.accounts import Accounts, Operation
from simulator.assets.base import asset_models
from simulator.assets.battery import kw_to_store, storing_kw
from simulator.inputs import Inputs, Surroundings
from simulator.outcome import Outcome
from simulator.physics import Physics

ROUNDING_KWH = 1e-6


def following(site: Site, start: datetime, schedule: Schedule) -> Iterator[Outcome]:
    """Each slot's outcome, as `Plant` would give it. The schedule has a column for each step of the data.

    Batteries stop when they are empty or full. Scheduled assets are taken to run as asked.
    """
    physics, inputs, cells = Physics(site), Inputs(site, start), site.each_battery
    accounts, steps = Accounts(physics), site.time_grid.length // inputs.step
    link_kw = np.array([link.max_kw for link in site.links], dtype=float)
    opening_kwh = cells.capacity_kwh * cells.initial_soc
    models, values = (
        asset_models(site),
        {k: dict(own.values) for k, own in State.initial(site).assets.items()},
    )
    for first in range(0, schedule.asset_kw.shape[1], steps):
        asked, around, end = (
            schedule.part(slice(first, first + steps)),
            inputs.slot(start),
            site.time_grid.end(start),
        )
        asked_kw = asked["battery"].T.clip(-cells.max_discharge_kw, cells.max_charge_kw)
        gains_kwh = around.hours * (storing_kw(site, asked_kw) - cells.standby_kw)
        stored_kwh = _stored_kwh(opening_kwh, gains_kwh, cells.capacity_kwh)
        rose_kwh = np.diff(stored_kwh, axis=0) + around.hours * cells.standby_kw
        done = asked.with_kw(
            asked.sent_kw.T.clip(-link_kw, link_kw).T,
            battery=kw_to_store(site, rose_kwh, around.hours).clip(asked_kw.clip(max=0), asked_kw.clip(0)).T,
            renewable=asked.curtail_kw.clip(0, around.renewable_kw.T),
        )
        done, cost = physics.clipped(around, done), np.zeros(steps)
        if done.kvar is not None:
            spare_kvar = physics.spare_kvar(physics.inverter_kw(around, done)).T
            done = replace(done, kvar=done.kvar.clip(-spare_kvar, spare_kvar))
        for k, (kind, own) in product(range(steps), values.items()):
            cost[k] += models[kind].cost(own, done[kind][:, k], around.piece(k))
            own.update(models[kind].after(own, done[kind][:, k], around.piece(k)))
        grid_kw = around.idle_kw + site.assets.at_meters(done.asset_kw).T
        for ends, drawn_kw in zip(site.link_ends, physics.link_draw_kw(done.sent_kw.T), strict=True):
            np.add.at(grid_kw.T, ends, drawn_kw.T)
        reach = partial(_reach, physics, around, stored_kwh, link_kw)
        operation = Operation(
            start, end, around, done, grid_kw, stored_kwh[1:], reach, cost, float(cells.standby_kw.sum())
        )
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
    site = physics.site
    cells, idle = site.each_battery, Step.idle(site)
    gains_kwh = np.array([cells.min_soc, cells.max_soc]) * cells.capacity_kwh - stored_kwh[k]
    emptying_kw, filling_kw = kw_to_store(site, gains_kwh, around.hours)
    curtailable_kw = around.renewable_kw[k] * site.can_curtail
    lowest = idle.with_kw(-link_kw, battery=emptying_kw.clip(-cells.max_discharge_kw, 0))
    highest = idle.with_kw(link_kw, battery=filling_kw.clip(0, cells.max_charge_kw), renewable=curtailable_kw)
    if not physics.has_reactive:
        return lowest, highest
    spare_kvar = physics.spare_kvar(around.renewable_kw[k])
    return replace(lowest, kvar=-spare_kvar), replace(highest, kvar=spare_kvar)
