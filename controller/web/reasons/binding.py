"""Which limit, if any, sets the local price of a microgrid in a slot of a plan."""

from dataclasses import dataclass

import numpy as np

from controller.planning.result import Plan
from controller.web.phases import Phases, planned_phases
from gridmodel.messages import PHASES
from gridmodel.mpc import State
from gridmodel.site import Site

NEAR_KW = 0.05
NEAR_PU = 0.002
MARGIN_SIGMAS = 3  # the widest margin that a plan keeps from a limit at any usual risk
NOTABLE = 0.02  # a price that is off by less than this fraction of the usual one is the solver's noise


@dataclass(frozen=True)
class Limit:
    driver: str
    aim: str  # completes "... to"
    scarce: bool  # it asks for less import; else for more


def import_limit(highest_kw: float) -> Limit:
    return Limit("import_limit", f"keep import within {highest_kw:g} kW", scarce=True)


def export_limit(lowest_kw: float) -> Limit:
    return Limit("export_limit", f"keep export within {abs(lowest_kw):g} kW", scarce=False)


def voltage_limit(limit_pu: float, scarce: bool) -> Limit:
    action = "lift" if scarce else "lower"
    return Limit("voltage", f"{action} the feeder's voltage (limit {limit_pu:g} pu)", scarce)


def current_limit(scarce: bool) -> Limit:
    return Limit("current", "keep a branch within its current rating", scarce)


def phase_limit(site: Site, phases: Phases, n: int, scarce: bool) -> Limit:
    """Of the limits that can hold this meter back, the one that has used the largest fraction of its range.

    Its import lowers its own phases, and may move the others either way.
    """
    assert site.feeder
    band, own = site.feeder.settings, site.microgrids[n].phase
    found = []
    for phase, voltage_pu, loading in zip(PHASES, phases.voltage_pu.T, phases.loading.T, strict=True):
        is_own = own in (None, phase)
        for action, worst_pu, limit_pu in (
            ("lift", voltage_pu.min(), band.v_min_pu),
            ("lower", voltage_pu.max(), band.v_max_pu),
        ):
            if not is_own or scarce == (action == "lift"):
                span_pu = max(abs(limit_pu - band.substation_pu), NEAR_PU)
                used = 1 - (limit_pu - worst_pu) * (-1 if action == "lift" else 1) / span_pu
                aim = f"{action} the voltage of phase {phase} (limit {limit_pu:g} pu)"
                found.append((used, Limit("voltage", aim, scarce)))
        if is_own:
            aim = f"keep phase {phase} of a branch within its current rating"
            found.append((loading.max(), Limit("current", aim, scarce)))
    if most_pu := band.max_unbalance_pu:
        aim = f"keep the feeder's unbalance within {100 * most_pu:g}%"
        found.append((phases.unbalance_pu.max() / most_pu, Limit("unbalance", aim, scarce)))
    return max(found, key=lambda pair: pair[0])[1]


class Binding:
    def __init__(self, site: Site, state: State, plan: Plan) -> None:
        self._site, self._state, self._plan = site, state, plan
        net_kw = plan.forecast.load_kw - plan.forecast.renewable_kw
        self._limits_kw = state.limits_ahead(site, plan.forecast).grid_range_kw(net_kw)
        self._notable = (
            NOTABLE * float(np.abs(plan.forecast.import_price).mean()) * site.weights.purchase + 1e-6
        )

    def at(self, n: int, slot: int) -> Limit | None:
        return self._own_limit(n, slot) or self._by_phase(n, slot) or self._peak(n, slot)

    def _by_phase(self, n: int, slot: int) -> Limit | None:
        """On three phases a price tells which way the feeder pushes this meter, but not which limit does."""
        limit = self._feeder_limit(n, slot)
        phases = limit and planned_phases(self._site, self._state, self._plan, slot)
        return phase_limit(self._site, phases, n, limit.scarce) if limit and phases else limit

    def _premium(self, n: int, slot: int) -> int:
        """1 where the local price is above both of the tariff's prices, -1 where below both, else 0."""
        forecast, price = self._plan.forecast, self._plan.local_price[n, slot]
        prices = np.array([forecast.import_price[slot], forecast.export_price[slot]])
        tariff = self._site.weights.purchase * prices
        return int(price > tariff.max() + self._notable) - int(price < tariff.min() - self._notable)

    def _own_limit(self, n: int, slot: int) -> Limit | None:
        lowest_kw, highest_kw = (limits_kw[n, slot] for limits_kw in self._limits_kw)
        grid_kw, sigmas = self._plan.grid_kw[n, slot], self._plan.forecast.sigmas
        premium = self._premium(n, slot)
        sigma_kw = np.hypot(sigmas.load_kw[n, slot], sigmas.renewable_kw[n, slot]) if sigmas else 0.0
        near_kw = NEAR_KW + MARGIN_SIGMAS * sigma_kw
        if premium > 0 and grid_kw >= highest_kw - near_kw:
            return import_limit(highest_kw)
        if premium < 0 and grid_kw <= lowest_kw + near_kw:
            return export_limit(lowest_kw)
        return None

    def _feeder_limit(self, n: int, slot: int) -> Limit | None:
        feeder, plan = self._site.feeder, self._plan
        if feeder is None:
            return None
        band = feeder.settings
        if plan.voltage_price is not None:
            price = plan.voltage_price[n, slot]
            low, high = price > self._notable, price < -self._notable
        else:  # the method does not split its local price
            premium = self._premium(n, slot)
            low = premium > 0 and plan.lowest_voltage_pu[slot] <= band.v_min_pu + NEAR_PU
            high = premium < 0 and plan.highest_voltage_pu[slot] >= band.v_max_pu - NEAR_PU
        if low:
            return voltage_limit(band.v_min_pu, scarce=True)
        if high:
            return voltage_limit(band.v_max_pu, scarce=False)
        if plan.current_price is not None and abs(price := plan.current_price[n, slot]) > self._notable:
            return current_limit(scarce=price > 0)
        return None

    def _peak(self, n: int, slot: int) -> Limit | None:
        site, plan = self._site, self._plan
        if not site.demand or self._premium(n, slot) <= 0:
            return None
        meter = 0 if site.metered_at_substation else n
        metered_kw = plan.flows.metered_kw(site)
        peak_kw = site.demand.free_up_to_kw(plan.forecast.slots, metered_kw, self._state.peak_kw)[
            :, meter, slot
        ].min()
        if metered_kw[meter, slot] < peak_kw - NEAR_KW:
            return None
        return Limit("demand_charge", f"hold the month's peak at {peak_kw:.1f} kW", scarce=True)
