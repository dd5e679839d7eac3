"""From a plan's first step to a rule for the whole slot: a battery power, and a band for the meter."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.planning.forecast_errors import NetLoad
from controller.planning.problem import Problem
from controller.planning.result import Plan
from controller.planning.storage_value import StorageValue
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import State
from gridmodel.schedule import Step
from gridmodel.site import Site
from gridmodel.storage import Storage
from simulator.gate import NEGLIGIBLE_KW

MIN_USEFUL = 0.02  # of the rating: an inverter loses more than it moves below this
NEAR_SIGMAS = 3.0
# Of the scenarios, the peak cap holds only this fraction: it can be raised later, but never lowered.
PEAK_QUANTILE = 1 / 3
PRICE_GAP = 0.15  # a local price this far from the tariff is owed to a shared meter, not to losses


def unbounded(count: int) -> Floats:
    """(2, count): ranges with no ends."""
    return np.repeat([[-np.inf], [np.inf]], count, axis=1)


@dataclass(frozen=True)
class Policy:
    """What the fast loop runs until the next plan. It sets the economics; limits are laid over it.

    M is 1 where the batteries are `pooled` behind one meter, and else N.
    """

    step: Step  # as checked: the links and the scheduled assets keep to it
    battery_kw: Floats  # (N,)
    aim_kwh: Floats  # (K,) the checked step's stored energy; under the reserve, it lowers the floor
    curtail_at_kw: Floats  # (N,) renewables are limited so that the meter stays above this
    absorbs: Flags  # (N,) the battery takes a surplus before any is curtailed for an export limit
    locked: Flags  # (N,) by the operator: the battery does not move even for a limit
    band_kw: Floats  # (2, M)
    level_kwh: Floats  # (2, M) above the floor: the band is followed down to the first, and up to the second
    peak_cap_kw: (
        Floats  # (2, M) on the slot's mean: no charging above the first, discharging above the second
    )
    pooled: bool = False
    offset_kw: float = 0.0  # what a pooled meter shows beyond the microgrids
    foresight: bool = False  # the plan's forecast has no error
    worth: Floats | None = None  # (M,) of a stored kWh; NaN where the plan is followed as it stands

    @classmethod
    def fixed(cls, step: Step, grid_kw: Floats, aim_kwh: Floats) -> Self:
        """The step's powers as they are, which lead to `grid_kw`."""
        curtails, endless = step.curtail_kw > NEGLIGIBLE_KW, unbounded(len(grid_kw))
        return cls(
            step=step,
            battery_kw=step.battery_kw,
            aim_kwh=aim_kwh,
            curtail_at_kw=np.where(curtails, grid_kw, -np.inf),
            absorbs=~curtails,
            locked=np.zeros(len(grid_kw), dtype=bool),
            band_kw=endless,
            level_kwh=endless,
            peak_cap_kw=np.abs(endless),
        )


def planned_policy(site: Site, state: State, plan: Plan, slot: int) -> Policy:
    """The rule that gives the plan's step under the forecast, and stays on its side of the tariff's kink."""
    grid_kw = plan.grid_kw[:, slot]
    policy = Policy.fixed(plan.step(slot), grid_kw, plan.outputs["battery"]["energy_kwh"][:, slot])
    if not plan.sees_meter:
        return _behind_a_shared_meter(site, policy, plan, slot)
    buy, sell = plan.forecast.import_price[slot], plan.forecast.export_price[slot]
    metered_kw = plan.flows.metered_kw(site)[:, slot]
    band_kw = endless = unbounded(len(metered_kw))
    if buy > sell:
        near_kw = NEGLIGIBLE_KW * np.maximum(site.by_meter(state.rated_kw.max(axis=0)), 1.0)
        band_kw = np.where([metered_kw > -near_kw, metered_kw < near_kw], 0.0, band_kw)
    if not site.metered_at_substation and (sell < 0 or buy < 0):  # a surplus that nobody foresaw costs money
        floor_kw = np.where(policy.absorbs, np.maximum(grid_kw * (buy < 0), 0.0), policy.curtail_at_kw)
        policy = replace(policy, curtail_at_kw=floor_kw)
    free_kw = site.demand.free_up_to_kw(plan.forecast.slots, plan.flows.metered_kw(site), state.peak_kw)
    peak_kw = free_kw[..., slot].min(axis=0)
    pooled = site.metered_at_substation
    return replace(
        policy,
        band_kw=band_kw,
        level_kwh=endless,
        peak_cap_kw=np.array([peak_kw, peak_kw]),
        pooled=pooled,
        offset_kw=float(metered_kw[0] - grid_kw.sum()) if pooled else 0.0,
    )


def hedged_policy(site: Site, state: State, plan: Plan) -> Policy:
    """The rule for a fresh plan's first slot, with the forecast's errors priced in wherever they matter.

    They do where the bill bends within their reach. The plan stands as it is where they do not, where the
    forecast has none, where this slot's prices are not convex, and where the feeder needs the battery.
    """
    policy, forecast = planned_policy(site, state, plan, 0), plan.forecast
    if not (forecast.sigmas and any(sigma.any() for sigma in vars(forecast.sigmas).values())):
        return replace(policy, foresight=True)
    if not (plan.sees_meter and len(forecast.hours) > 1 and (state.movable & ~state.islands).any()):
        return policy
    net, storage = NetLoad.of(site, plan), Storage.pooled(site, state)
    uncertain = (net.sigma_kw[:, 1:].max(axis=1) > 0) & (storage.capacity_kwh > 0)
    caps_kw = np.full((len(site.demand), 2, len(uncertain)), np.inf)
    if site.demand and uncertain.any():
        caps_kw = _peak_caps_kw(site, state, plan, net, storage)
        present_kw = caps_kw[site.demand.applies(forecast.slots)[:, 0]].min(axis=0, initial=np.inf)
        policy = replace(policy, peak_cap_kw=np.where(uncertain, present_kw, policy.peak_cap_kw))
    problem = Problem(site, state, forecast)
    hedged = uncertain & _bends(problem, net, storage)
    if plan.congested is not None:
        hedged &= site.by_meter(plan.congested.astype(float)) == 0
    if not hedged.any() or forecast.import_price[0] < max(forecast.export_price[0], 0.0):
        return policy

    levels = StorageValue(problem, storage, net, caps_kw[:, 1]).levels()
    buying_kw = (levels.buy_to - storage.stored_kwh).clip(0) / storage.charge_efficiency / forecast.hours[0]
    selling_kw = (
        (storage.stored_kwh - levels.sell_to).clip(0) * storage.discharge_efficiency / forecast.hours[0]
    )
    buying_kw *= buying_kw > MIN_USEFUL * storage.charge_kw
    selling_kw *= selling_kw > MIN_USEFUL * storage.discharge_kw
    battery_kw = storage.weights * (buying_kw - selling_kw)
    # The way back into the SoC band, or up to the reserve, goes at the plan's pace.
    cells = site.batteries
    band_kwh = np.array([np.maximum(cells.min_soc, cells.reserve_soc), cells.max_soc]) * cells.capacity_kwh
    gain_kw = (state.stored_kwh.clip(*band_kwh) - state.stored_kwh) / forecast.hours[0]
    needed_kw = np.maximum(gain_kw / cells.charge_efficiency, gain_kw * cells.discharge_efficiency)
    back_kw = policy.battery_kw.clip(needed_kw.clip(max=0), needed_kw.clip(0))
    battery_kw = np.where(back_kw > NEGLIGIBLE_KW, np.maximum(battery_kw, back_kw), battery_kw)
    battery_kw = np.where(back_kw < -NEGLIGIBLE_KW, np.minimum(battery_kw, back_kw), battery_kw)

    moving_kw = site.by_meter(battery_kw)
    band_kw = np.array([np.where(moving_kw < 0, -np.inf, 0.0), np.where(moving_kw > 0, np.inf, 0.0)])
    # Beyond the export limit a surplus is free, and the limit's cap does the curtailing.
    own_meter = hedged & (not site.metered_at_substation)
    spill_kw = 0.0 if forecast.export_price[0] < 0 else -np.inf
    return replace(
        policy,
        battery_kw=np.where(hedged, battery_kw, policy.battery_kw),
        aim_kwh=np.where(
            np.broadcast_to(hedged, battery_kw.shape)[site.assets["battery"].owner], np.inf, policy.aim_kwh
        ),
        curtail_at_kw=np.where(own_meter, spill_kw, policy.curtail_at_kw),
        absorbs=policy.absorbs | own_meter,
        band_kw=np.where(hedged, band_kw, policy.band_kw),
        level_kwh=np.where(hedged, [levels.serve_to, levels.store_to], policy.level_kwh),
        worth=np.where(hedged, levels.worth, np.nan),
    )


def _bends(problem: Problem, net: NetLoad, storage: Storage) -> Flags:
    """(M,): whether a kink of the bill lies within reach of the errors and the batteries, in any slot."""
    site, forecast = problem.site, problem.forecast
    if site.demand:
        return np.ones(len(net.mean_kw), dtype=bool)
    reach_kw = NEAR_SIGMAS * net.sigma_kw + np.maximum(storage.charge_kw, storage.discharge_kw)[:, None]
    kinked = forecast.import_price > forecast.export_price
    near = kinked & (np.abs(net.mean_kw) < reach_kw)
    if not site.metered_at_substation:
        near |= net.mean_kw + NEAR_SIGMAS * net.sigma_kw > problem.limits.import_kw
    return np.asarray(near.any(axis=1))


def _peak_caps_kw(site: Site, state: State, plan: Plan, net: NetLoad, storage: Storage) -> Floats:
    """(C, 2, M): the caps on charging and on all import. Neither is under the month's peak so far.

    A forecast may be far too high, and charging would make it true. So the first is only what the refill
    needs, and no more than the measured days have forced.
    """
    forecast, demand = plan.forecast, site.demand
    months = demand.months(forecast.slots)
    hours = forecast.hours[months == months[0]]
    runs_kw = np.concatenate([net.mean_kw[:, None], net.scenarios_kw(site.time_grid.hours)], axis=1)
    likely_kw = demand.by_charge(forecast.likely_peak_kw) if forecast.likely_peak_kw else None
    caps_kw = []
    for charge, inside in enumerate(demand.applies(forecast.slots)):
        own_kw = storage.in_window_kw(runs_kw, inside)[..., : len(hours)]
        forced_kw = storage.lowest_peak_kw(own_kw, hours, storage.stored_kwh)
        cap_kw = np.quantile(forced_kw[:, 1:], PEAK_QUANTILE, axis=1)
        refill_kw = storage.lowest_refill_kw(own_kw[:, :1], hours, 1.001 * forced_kw[:, :1])[:, 0]
        refill_kw = np.minimum(refill_kw, cap_kw)
        if likely_kw is not None:
            refill_kw, cap_kw = (
                np.minimum(refill_kw, likely_kw[charge]),
                np.maximum(cap_kw, likely_kw[charge]),
            )
        caps_kw.append([refill_kw, cap_kw])
    return np.maximum(caps_kw, demand.by_charge(state.peak_kw)[:, None])


def _behind_a_shared_meter(site: Site, policy: Policy, plan: Plan, slot: int) -> Policy:
    """An agent cannot see that meter. Where its price shows the meter to be held, it holds its own part.

    Its battery never turns round for that, so it cannot come to work against a neighbour's.
    """
    buy, sell = (
        site.weights.purchase * p[slot] for p in (plan.forecast.import_price, plan.forecast.export_price)
    )
    price, gap = plan.local_price[:, slot], PRICE_GAP * abs(buy)
    held = (price > buy + gap) | ((sell + gap < price) & (price < buy - gap))
    grid_kw, battery_kw = plan.grid_kw[:, slot], policy.battery_kw
    return replace(
        policy,
        band_kw=np.where(held, grid_kw, policy.band_kw),
        level_kwh=np.where([battery_kw < 0, battery_kw > 0], policy.level_kwh, -policy.level_kwh),
    )
