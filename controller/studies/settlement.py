"""What the energy that a run leaves in its stores is worth, so that the span's end favours nobody."""

from dataclasses import replace

import numpy as np

from controller.planners import make_planner
from controller.planning.result import Plan
from controller.studies.needs import assets_after
from controller.studies.runs import Run, priced_kwh
from controller.studies.span import Span
from controller.studies.variants import with_final_c, with_whole_needs
from gridmodel.arrays import Floats
from gridmodel.mpc import State
from gridmodel.site import Site

REPLANNED_DAYS = 3


class Settlement:
    """Compares a run with perfect foresight that ends with the same stored energy.

    Only the last days of `best` are planned again, as the end changes nothing before a battery last fills
    or empties. A demand charge ties a month together, so under one the whole last month is.
    """

    def __init__(self, span: Span, best: Run) -> None:
        self._span, self._best, site = with_whole_needs(span), best, span.site
        months = site.demand.months(span.starts)
        first = max(span.slots - REPLANNED_DAYS * span.slots_a_day, 0)
        if site.demand:
            first = min(first, int(months.searchsorted(months[-1])))
        self._forecast = span.truth_by_step.part(slice(first * span.steps_per_slot, None))
        self._state = State.initial(site)
        if first:
            metered_kw = best.metered_kw(site)[:, :first]
            peak_kw = (
                (metered_kw * (site.demand.applies(span.starts) & (months == months[first]))[:, None, :first])
                .max(axis=2, initial=0.0)
                .ravel()
            )
            self._state = replace(self._state, stored_kwh=best.stored_kwh[:, first - 1], peak_kw=peak_kw)
            self._state = replace(self._state, assets=assets_after(span, best.schedule_by_step, first))
        self._reference = self._cost_to_end_as(best)

    def settled(self, run: Run) -> Run:
        """It pays what foresight would save by ending as it does, or is paid what that would cost."""
        saved = self._reference - self._cost_to_end_as(run)
        return replace(run, settlement=np.array([self._best.settlement.sum() + saved]))

    def _cost_to_end_as(self, run: Run) -> float:
        """Energy that no plan within the limits can end with is priced as at a closed end."""
        end_kwh, site = run.stored_kwh[:, -1], self._span.site
        if stores := assets_after(self._span, run.schedule_by_step, self._span.slots).get("thermal"):
            site = with_final_c(site, stores.values["temperature_c"])
        plan = self._plan(site, end_kwh)
        surplus_kwh = plan.energy_kwh[:, -1] - end_kwh
        worth = priced_kwh(self._span, surplus_kwh.clip(0), (-surplus_kwh).clip(0))
        return plan.objective - float(worth.sum())

    def _plan(self, site: Site, end_kwh: Floats) -> Plan:
        microgrids = []
        for microgrid, kwh in zip(site.microgrids, end_kwh.tolist(), strict=True):
            if battery := microgrid.battery:
                soc = min(
                    max(kwh / battery.capacity_kwh, battery.min_soc, battery.reserve_soc), battery.max_soc
                )
                battery = battery.model_copy(update={"final_soc": (soc, soc)})
            microgrids.append(microgrid.model_copy(update={"battery": battery}))
        planner = make_planner(replace(site, microgrids=tuple(microgrids)), "sequential")
        return planner.plan(self._state, self._forecast)
