"""The rating that a microgrid's inverters share between active and reactive power."""

from dataclasses import replace

import numpy as np

from controller.control.cycle import Cycle
from gridmodel.arrays import Floats
from simulator.gate import Command
from simulator.physics import Physics


def within_ratings(physics: Physics, cycle: Cycle, command: Command, kvar: Floats) -> Command:
    """`command` with this reactive power, and with `max_kva` held at every active power that it permits.

    The solar limit and a band's ends make room for it. Where they cannot, the reactive power is cut.
    """
    max_kw = np.inf if cycle.inverter_max_kw is None else cycle.inverter_max_kw
    kvar_kw = np.where(kvar != 0, max_kw, np.inf)
    battery_kw = cycle.site.batteries_at_meters(command.battery_kw)
    limit_kw, bands, ends_kw = command.renewable_limit_kw, command.bands, np.array([battery_kw, battery_kw])
    if bands:
        battery_kw = bands.applied(battery_kw, cycle.base_kw - np.minimum(cycle.sun_kw, limit_kw))
    limit_kw = np.where(cycle.curtails, np.minimum(limit_kw, (battery_kw + kvar_kw).clip(0)), limit_kw)
    limit_kw = np.maximum(limit_kw, battery_kw - max_kw)
    sun_kw = np.array([np.where(np.isfinite(limit_kw), limit_kw, cycle.sun_kw), cycle.surely_kw])
    sun_kw[1] = np.minimum(sun_kw[1], limit_kw)
    if bands:
        room_kw = np.minimum(sun_kw[0] - kvar_kw, battery_kw), np.maximum(sun_kw[1] + kvar_kw, battery_kw)
        bands = replace(bands, battery_kw=bands.battery_kw.clip(*room_kw))
        ends_kw = np.where(bands.rows, bands.battery_kw, ends_kw)
    spare_kvar = physics.spare_kvar(ends_kw - sun_kw, cycle.state).min(axis=0)
    commanded = cycle.state.max_kvar is not None and cycle.state.max_kvar > 0
    kvar = np.where(commanded, kvar.clip(-spare_kvar, spare_kvar), np.nan)
    return replace(command, renewable_limit_kw=limit_kw, bands=bands, kvar=kvar)
