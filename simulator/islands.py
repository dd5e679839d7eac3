"""Microgrids with no grid: the balance that the check demands, and what the equipment does without it."""

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.assets.genset import IDLING_KW
from gridmodel.mpc import State
from gridmodel.schedule import Step
from gridmodel.site import Site
from gridmodel.storage import room_kwh
from simulator.inputs import Surroundings
from simulator.limits import TOLERANCE


def imbalances(
    site: Site, state: State, around: Surroundings, step: Step, idle_kw: Floats, short_kw: Floats
) -> tuple[list[str], list[str]]:
    """The islands that a step leaves out of balance: through its own fault, and through none.

    `short_kw` (N,) is what a grid would have to give, and `idle_kw` the same with all assets idle.
    """
    tolerance, sheddable_kw = TOLERANCE["kW"], np.zeros(len(short_kw))
    if shedding := state.assets.get("load"):
        owner = site.assets["load"].owner
        sheddable_kw[owner] = (around.load_kw[owner] + step["load"]) * shedding.available
    curtailable_kw = (around.renewable_kw - step.curtail_kw) * site.can_curtail
    harmed: list[str] = []
    tolerated: list[str] = []
    for n in np.flatnonzero(state.islands & state.controllable & (np.abs(short_kw) > tolerance)):
        is_short, kw = short_kw[n] > 0, abs(short_kw[n])
        is_worse = kw > max(idle_kw[n] if is_short else -idle_kw[n], 0.0) + tolerance
        is_curable = (sheddable_kw if is_short else curtailable_kw)[n] > tolerance
        what = f"is {kw:.4g} kW short" if is_short else f"has {kw:.4g} kW too much"
        text = f"{site.microgrids[n].name} has no grid, and {what}"
        (harmed if is_worse or is_curable else tolerated).append(text)
    return harmed, tolerated


def absorbable_kw(site: Site, state: State, step: Step, hours: float) -> Floats:
    """(N,): how much more the device that forms each island's grid could take than it does in `step`."""
    takes_kw = np.minimum(state.each.max_charge_kw, room_kwh(site, state.each)[1] / hours)
    room_kw = site.batteries_at_meters(takes_kw - step["battery"])
    if gensets := site.assets.get("genset"):
        above_kw = (-step["genset"] - gensets.column("min_running_kw")).clip(0)
        room_kw = room_kw + site.assets.rows.at_meters("genset", above_kw) * (
            site.batteries.capacity_kwh == 0
        )
    return room_kw


def settle(site: Site, n: int, around: Surroundings, step: Step, short_kw: float, leased: bool) -> float:
    """Change `step` as one island's own controls would, once its battery has done all that it can.

    Gives what is still short, which the load must bear; or a surplus, which only a link can have brought.
    """
    gensets = [(k, asset) for k, owner, asset in site.assets.get("genset", ()) if owner == n]

    def follow(short_kw: float, to_least_load: bool) -> float:
        for k, genset in gensets:
            kw, min_kw = step["genset"].item(k), genset.min_running_kw
            if kw or (leased and not min_kw):
                highest_kw = -(min_kw if to_least_load else min(min_kw, IDLING_KW))
                step["genset"][k] = min(max(kw - short_kw, genset.rated_kw[0]), highest_kw)
                short_kw += step["genset"].item(k) - kw
        return short_kw

    if not site.microgrids[n].battery:
        short_kw = follow(short_kw, to_least_load=True)
    if short_kw < 0:
        cut_kw = min(-short_kw, around.renewable_kw.item(n) - step.curtail_kw.item(n))
        step.curtail_kw[n] += cut_kw
        return follow(short_kw + cut_kw, to_least_load=False)
    for group in site.assets.scheduled:  # the flexible loads trip first
        drawn_kw = step[group.kind].clip(0) * (group.owner == n)
        if (cut_kw := min(short_kw, drawn_kw.sum())) > 0:
            step[group.kind][:] -= drawn_kw * cut_kw / drawn_kw.sum()
            short_kw -= cut_kw
    return short_kw


def load_following(site: Site, islands: Flags, short_kw: Floats, step: Step) -> tuple[Floats, Floats]:
    """The cost per hour (T,) and the load that is shed (N, T), if gensets cover `short_kw` beyond `step`.

    It stands in for an island's own controls in a baseline. Starts are free, which flatters the baseline.
    """
    short_kw = short_kw * (islands[:, None] & (short_kw > TOLERANCE["kW"]))
    cost = np.zeros(short_kw.shape[1])
    if group := site.assets.get("genset"):
        column = group.column
        for k in np.argsort(column("full_load_price"), kind="stable"):
            n, given_kw = group.owner[k], -step["genset"][k]
            more_kw = np.minimum(short_kw[n], column("max_kw")[k] - given_kw)
            burnt_kw = np.maximum(more_kw, column("min_kw")[k] - given_kw)
            idling = column("cost_per_hour")[k] * (given_kw <= 0)
            cost += (more_kw > 0) * (column("cost_per_kwh")[k] * burnt_kw + idling)
            short_kw[n] -= more_kw
    return cost + site.shed_price @ short_kw, short_kw
