"""What a run of power flows costs. The planner and the plant each find their own flows, and share this."""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast
from gridmodel.site import Site


@dataclass(frozen=True)
class Flows:
    """Mean powers in each slot, as far as they cost money."""

    grid_kw: Floats  # (N, T)
    battery_kw: Floats  # (K, T)
    substation_kw: Floats  # (T,) with no feeder, the sum of grid_kw
    feeder_loss_kw: Floats  # (T,)
    battery_loss_kw: Floats  # (T,)
    link_loss_kw: Floats  # (T,)
    running_cost: Floats | float = 0.0  # (T,) the assets' own, such as fuel

    def metered_kw(self, site: Site) -> Floats:
        """(M, T): the import at each meter."""
        return self.substation_kw[None] if site.metered_at_substation else self.grid_kw


@dataclass(frozen=True)
class Costs:
    """The objective's terms in each slot, (T,) each, in the site's currency and with their weights."""

    purchase: Floats
    feeder_loss: Floats
    battery_loss: Floats
    link_loss: Floats
    wear: Floats
    demand: Floats  # charged in the slot that raises the month's peak
    running: Floats

    @property
    def by_slot(self) -> Floats:
        return np.asarray(sum(vars(self).values()))

    @property
    def total(self) -> float:
        return float(self.by_slot.sum())


def costs(site: Site, forecast: Forecast, flows: Flows, peak_kw: Floats) -> Costs:
    """Slot hours x C_t, plus wear, plus the demand charge on import above the month's `peak_kw`.

    A forecast may have several steps in each slot. The demand charge is on the slot's mean all the same.
    """
    hours, metered_kw, tariff = forecast.hours, flows.metered_kw(site), site.tariff
    mean_kw = metered_kw
    if site.demand or tariff.netting == "slot":
        mean_kw = over_slots(metered_kw, site.time_grid.steps_in(forecast.slots))
    billed_kw = mean_kw if tariff.netting == "slot" else metered_kw
    paid = hours * energy_cost(billed_kw, forecast.import_price, forecast.export_price)
    return weighted_costs(site, hours, flows, paid, site.demand.cost(forecast.slots, mean_kw, peak_kw))


def over_slots(rows: Floats, steps: int) -> Floats:
    """Rows with `steps` columns for each slot, with the slot's mean in each of them."""
    if steps == 1:
        return rows
    means: Floats = rows.reshape(len(rows), -1, steps).mean(axis=2)
    return means.repeat(steps, axis=1)


def energy_cost(metered: Floats, import_price: Floats | float, export_price: Floats | float) -> Floats:
    """(T,): what the meters' net imports (M, T) cost; per hour, if they are powers."""
    cost: Floats = (np.where(metered > 0, import_price, export_price) * metered).sum(axis=0)
    return cost


def weighted_costs(site: Site, hours: Floats | float, flows: Flows, paid: Floats, demand: Floats) -> Costs:
    """The objective's terms, given what was `paid` for energy and for `demand`."""
    weights = site.weights
    return Costs(
        purchase=weights.purchase * paid,
        feeder_loss=hours * weights.feeder_loss * flows.feeder_loss_kw,
        battery_loss=hours * weights.battery_loss * flows.battery_loss_kw,
        link_loss=hours * weights.link_loss * flows.link_loss_kw,
        wear=hours * (site.each_battery.wear_cost_per_kwh @ np.maximum(-flows.battery_kw, 0)),
        demand=demand,
        running=flows.running_cost + 0 * paid,
    )
