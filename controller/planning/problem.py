"""One planning problem, with the sizes and prices that every method derives from it."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from statistics import NormalDist

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.limits.values import Limits
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import inverter_ratings_kva
from gridmodel.settings.equipment import SHED_PRICE_FACTOR
from gridmodel.site import Site

TIE_BREAK = 1e-4  # of the usual price: settles ties in favour of doing nothing


class Penalty(IntEnum):
    """The weights of soft constraints: a kWh past a limit costs this multiple of the highest price."""

    FINAL_SOC = 20
    RESERVE = 40  # per hour
    SOC_BAND = 80  # per hour; only a battery that starts outside its band can be outside it
    SHED = 2_000  # up to twice this, by the load's own price: above a day of any need
    FEEDER = 5_000
    MARGIN_NOW = 10_000  # the inner half of the first slot's margin, while a later slot breaks a feeder limit
    FEEDER_NOW = 15_000  # the limit behind that margin
    GRID = 40_000
    HARM = 200_000  # a feeder limit, beyond what it is exceeded by when idle


MARGIN_PENALTY = 12  # of the usual price: a margin is worth expensive energy, and is relaxed first


def margin_sigmas(site: Site, forecast: Forecast) -> float:
    """The standard deviations that a chance constraint keeps from a limit. Zero for a sure forecast."""
    return NormalDist().inv_cdf(1 - site.forecast.risk) if forecast.sigmas else 0.0


@dataclass(frozen=True)
class Problem:
    """With `soft_limits`, limits are soft constraints, each with its penalty weight."""

    site: Site
    state: State
    forecast: Forecast
    soft_limits: bool = False

    @cached_property
    def usual_price(self) -> float:
        """The size of a kWh's cost here. Tie-breaks and tolerances scale with it, in any currency."""
        weights, forecast = self.site.weights, self.forecast
        price = float(np.maximum(np.abs(forecast.import_price), np.abs(forecast.export_price)).mean())
        return (
            max(weights.purchase * price, self._island_price)
            or max(weights.feeder_loss, weights.battery_loss, weights.link_loss)
            or 1.0
        )

    @cached_property
    def highest_price(self) -> float:
        """No less than what one kWh can cost, with wear, losses and a new monthly peak."""
        site, weights = self.site, self.site.weights
        price = float(np.abs([self.forecast.import_price, self.forecast.export_price]).max())
        extras = weights.feeder_loss + weights.battery_loss + weights.link_loss
        extras += site.batteries.wear_cost_per_kwh.max(initial=0.0)
        peak = site.demand.per_kw / site.time_grid.hours
        return max(max(weights.purchase * price, self._highest_own_price) + extras + peak, self.usual_price)

    @cached_property
    def _island_price(self) -> float:
        """What a kWh usually costs with no grid: fuel, or else a part of the load's worth."""
        islands = [self.site.microgrids[n] for n in np.flatnonzero(self.state.islands)]
        prices = [m.shed_price / SHED_PRICE_FACTOR for m in islands if m.can_shed]
        fuel = [genset.full_load_price for m in islands for genset in m.gensets]
        return max(fuel, default=0.0) or max(prices, default=0.0)

    @cached_property
    def _highest_own_price(self) -> float:
        """Of a kWh from a genset that starts for one slot at a low load, or of one that is shed."""
        prices, hours = [0.0], self.site.time_grid.hours
        for n in self.site.assets["load"].owner if "load" in self.site.assets else ():
            microgrid = self.site.microgrids[n]
            prices.append((microgrid.shed_cost_per_kwh or 0.0) * microgrid.off_grid)
            for g in microgrid.gensets:
                low_kw = max(g.min_kw, g.max_kw / 4)
                prices.append(g.cost_per_kwh + (g.cost_per_hour + g.start_cost / hours) / low_kw)
        return max(prices)

    @cached_property
    def usual_kw(self) -> float:
        """The size of a decision here."""
        scheduled = (np.abs(group.rated_kw()).max(axis=0) for group in self.site.assets.scheduled)
        ratings = np.concatenate([*self.state.rated_kw, *scheduled, self.state.max_link_kw / 4])
        ratings = ratings[np.isfinite(ratings)]
        sizes = ratings if ratings.any() else np.abs(self.net_kw)
        return max(float(sizes[sizes > 0].mean()), 0.01) if sizes.any() else 1.0

    @property
    def noise_kw(self) -> float:
        """A power under this is the solver's rounding."""
        return min(1e-5 * self.usual_kw, 2e-4)

    @property
    def usual_cost(self) -> float:
        """The cost of one kW over one slot."""
        return self.usual_price * self.site.time_grid.hours

    @cached_property
    def net_kw(self) -> Floats:
        """(N, T): each microgrid's import when idle."""
        return self.forecast.load_kw - self.forecast.renewable_kw

    @cached_property
    def max_kva(self) -> Floats:
        """(N, 1)"""
        return inverter_ratings_kva(self.site)[:, None]

    @cached_property
    def clips(self) -> bool:
        """Whether any inverter may be unable to pass all of its solar power."""
        return self.site.each_battery.has_rules or bool(np.isfinite(self.max_kva).any())

    @cached_property
    def max_kvar(self) -> Floats:
        """(N, 1): the reactive power that may be counted on."""
        max_kvar = 0.0 if self.state.max_kvar is None else self.state.max_kvar
        return np.where(self.state.controllable, max_kvar, 0.0)[:, None]

    @cached_property
    def fixed_kvar(self) -> Floats:
        """(N, T): the loads' reactive power; and in the present slot, what inverters make by themselves."""
        kvar: Floats = self.forecast.load_kw * np.array([[m.kvar_per_kw] for m in self.site.microgrids])
        if self.state.own_kvar is not None:
            kvar[:, 0] += self.state.own_kvar
        return kvar

    @cached_property
    def limits(self) -> Limits:
        return self.state.limits_ahead(self.site, self.forecast)

    @cached_property
    def grid_limits_kw(self) -> tuple[Floats, Floats]:
        """(N, T) each: the lowest and highest `grid_kw`."""
        return self.limits.grid_range_kw(self.net_kw)

    @cached_property
    def margin_sigmas(self) -> float:
        return margin_sigmas(self.site, self.forecast)

    @cached_property
    def feeder_margin_price(self) -> Floats:
        """(T,): a later margin is worth half of the present one where sensors will shrink it."""
        later = 0.5 if self.forecast.sensed else 1.0
        return MARGIN_PENALTY * self.usual_price * np.where(np.arange(len(self.forecast.hours)), later, 1.0)

    def penalty(self, weight: Penalty) -> float:
        return weight * self.highest_price
