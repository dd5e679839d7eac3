"""The rows for a battery's wiring and rules. They have binaries only where a bound is not exact."""

from itertools import pairwise

import numpy as np

from controller.planning.assets.renewable import clipped_kw, curtailable_kw
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints
from gridmodel.assets.battery import Battery


def add_inverters(program: Program, problem: Problem, power: ComplementaryPair, curtail: Ints) -> None:
    """|solar - curtailed - battery| <= inverter_kw. A microgrid's first battery is the one that shares it."""
    count = len(curtail)
    rating_kw, solar_kw = problem.site.each_battery.inverter_kw[:count, None], problem.forecast.renewable_kw
    charge, discharge = power.forward[:count], power.backward[:count]
    shared = np.isfinite(rating_kw + solar_kw)
    for sign in 1.0, -1.0:
        rows = program.at_most.add((rating_kw - sign * solar_kw)[shared])
        for variables, weight in (curtail, -sign), (charge, -sign), (discharge, sign):
            program.at_most.enter(rows, variables[shared], weight)

    # With no means to curtail, only what the battery leaves of the excess is lost.
    excess_kw = clipped_kw(problem)
    unlimited = shared & (curtailable_kw(problem) == 0)
    room_kw = np.minimum(program.upper[discharge], (rating_kw - solar_kw).clip(0))
    program.upper[discharge[unlimited]] = room_kw[unlimited]
    clips = unlimited & (excess_kw > 0)
    charge, curtail, excess_kw = charge[clips], curtail[clips], excess_kw[clips]
    beyond_kw = (program.upper[charge] - excess_kw).clip(0)
    takes_all = program.binaries(charge.shape, beyond_kw > 0)
    rows = program.at_most.add(np.array([excess_kw, excess_kw]))
    program.at_most.enter(rows, np.array([curtail, curtail]), 1.0)
    program.at_most.enter(rows[0], charge, 1.0)
    program.at_most.enter(rows, np.array([takes_all, takes_all]), np.array([-beyond_kw, excess_kw]))


def add_meter_rules(
    program: Program, problem: Problem, power: ComplementaryPair, grid: Ints, others_kw: Floats
) -> None:
    """`grid_charge` and `grid_export`. `others_kw` (2, N, T) is the range of scheduled assets and links.

    Curtailing beyond the surplus is left open only where it can pay: to import at a negative price, or to
    make room in the battery for that or for `final_soc`.
    """
    site, cells, owner = problem.site, problem.site.each_battery, problem.site.assets["battery"].owner
    total, paid = site.batteries_at_meters, problem.forecast.import_price < 0
    empties = paid.any() | (total(1.0 * (cells.final_soc[1] < cells.max_soc)) > 0)[:, None]
    idle_kw, dark_kw = problem.net_kw + clipped_kw(problem), problem.net_kw + curtailable_kw(problem)
    for sign, allowed, way, back, curtails in (
        (1, cells.grid_charge, power.forward, power.backward, paid),
        (-1, cells.grid_export, power.backward, power.forward, empties),
    ):
        if allowed.all():
            continue
        # sign x import, at its lowest and highest with these batteries idle. The rule needs it at most zero.
        meter_kw = others_kw + np.array([idle_kw, np.where(curtails, np.maximum(idle_kw, dark_kw), idle_kw)])
        lowest_kw, highest_kw = (sign * meter_kw)[::sign]
        way_kw, back_kw = program.upper[way], program.upper[back]
        highest_kw = highest_kw + total(way_kw * allowed[:, None])
        highest_kw = np.minimum(highest_kw, program.upper[grid] if sign > 0 else -program.lower[grid])
        room_kw = (total(back_kw) - lowest_kw)[owner] - back_kw
        if sign > 0:  # what would be clipped is stored with no change at the meter
            room_kw += clipped_kw(problem)[owner] * (room_kw >= 0)
        way_kw = np.where(allowed[:, None], way_kw, room_kw.clip(0, way_kw))
        program.upper[way] = way_kw
        runs = ~allowed[:, None] & (way_kw > 0)
        ruled = total(runs.astype(float)) > 0
        open_ = program.binaries(grid.shape, ruled & (highest_kw > 0))
        rows = program.at_most.add(highest_kw[ruled].clip(0))
        program.at_most.enter(rows, grid[ruled], sign)
        program.at_most.enter(rows, open_[ruled], highest_kw[ruled].clip(0))
        switched = runs & (highest_kw > 0)[owner]
        rows = program.at_most.add(np.zeros(switched.sum()))
        program.at_most.enter(rows, way[switched], 1.0)
        program.at_most.enter(rows, open_[owner][switched], -way_kw[switched])


def past_meter_rules_kw(problem: Problem, kw: Floats, grid_kw: Floats) -> Floats:
    """(K, T): the part of each battery's power that `grid_charge` or `grid_export` forbids."""
    cells, meter_kw = problem.site.each_battery, grid_kw[problem.site.assets["battery"].owner]
    charging_kw = np.minimum(kw, meter_kw).clip(0) * ~cells.grid_charge[:, None]
    past_kw: Floats = charging_kw + np.maximum(kw, meter_kw).clip(max=0) * ~cells.grid_export[:, None]
    return past_kw


def add_charge_curve(
    program: Program, battery: Battery, charge: Ints, energy: Ints, idle_kwh: Floats
) -> None:
    """A slot's charge is at most the curve's lowest value between the energies at its start and its end.

    The energy is a sum of the curve's segments. Where the curve is concave, they fill in order by themselves.
    Each convex corner needs a binary. `idle_kwh` (T + 1,) is the energy with no power, from the start.
    """
    lowest_kwh = min(program.lower[energy].min(), idle_kwh[0])
    kwh, kw = _corners(battery, lowest_kwh, max(program.upper[energy].max(), idle_kwh[0]))
    if len(kwh) < 2:
        return
    widths, slopes = np.diff(kwh), np.diff(kw) / np.diff(kwh)
    filled = program.variables((len(widths), len(energy)), 0.0, widths[:, None])
    rows = program.equal.add(np.full(len(energy), kwh[0]))
    program.equal.enter(rows, energy, 1.0)
    program.equal.enter(rows, filled, -1.0)
    for charges, ends in (charge, filled), (charge[1:], filled[:, :-1]):
        rows = program.at_most.add(np.full(len(charges), kw[0]))
        program.at_most.enter(rows, charges, 1.0)
        program.at_most.enter(rows, ends, -slopes[:, None])

    convex = 1 + np.flatnonzero(np.diff(slopes) > 1e-9)
    for (first, corner), (_, last) in pairwise(pairwise([0, *convex, len(widths)])):
        past = program.binaries(energy.shape, idle=idle_kwh[1:] >= kwh[corner])
        for sign, piece in (-1.0, slice(first, corner)), (1.0, slice(corner, last)):
            rows = program.at_most.add(np.zeros(filled[piece].shape))
            program.at_most.enter(rows, filled[piece], sign)
            program.at_most.enter(rows, np.broadcast_to(past, rows.shape), -sign * widths[piece, None])
        if slopes[corner - 1] <= 0 <= slopes[corner]:  # a dip, which a slot may pass through
            spare_kw, sides = kw.max() - kw[corner], np.full(len(charge), kw.max())
            sides[0] += spare_kw * (idle_kwh[0] >= kwh[corner])
            rows = program.at_most.add(sides)
            program.at_most.enter(rows, charge, 1.0)
            program.at_most.enter(rows, past, spare_kw)
            program.at_most.enter(rows[1:], past[:-1], -spare_kw)


def _corners(battery: Battery, lowest_kwh: float, highest_kwh: float) -> tuple[Floats, Floats]:
    """The energies and powers at which the curve bends, once it is cut off at `max_charge_kw`."""
    socs, over_kw = (np.array(battery.charge_curve) - [0.0, battery.max_charge_kw]).T
    cut = np.flatnonzero(over_kw[:-1] * over_kw[1:] < 0)
    socs = np.append(socs, socs[cut] - over_kw[cut] * np.diff(socs)[cut] / np.diff(over_kw)[cut])
    kwh = socs * battery.capacity_kwh
    inside = (kwh > lowest_kwh + 1e-6) & (kwh < highest_kwh - 1e-6)
    kwh = np.unique([lowest_kwh, *kwh[inside], highest_kwh])
    return kwh, np.array([battery.charge_limit_kw(level / battery.capacity_kwh) for level in kwh])
