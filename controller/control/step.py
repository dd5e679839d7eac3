"""The control step that the daemon, the demo and the backtest share. It does no I/O and keeps no state."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from controller.control.decision import Decision, Rung
from controller.control.fallback import Ladder
from controller.control.policy import hedged_policy
from controller.control.present import NoForecastError
from controller.planning.result import Plan, Planner, PlanningError
from forecasting.forecasters import Forecaster
from gridmodel.mpc import Outlook, Snapshot, State
from gridmodel.site import Site
from simulator.check import PlantModel


class ControlStep:
    """Forecast, plan, check; and the fallback ladder where any of the three fails."""

    def __init__(self, site: Site, forecaster: Forecaster, planner: Planner, plant_model: PlantModel) -> None:
        self.site, self.forecaster, self.planner, self.plant_model = site, forecaster, planner, plant_model
        self.ladder = Ladder(site, plant_model)

    def decide(self, seen: Snapshot, previous: Plan | None = None, slots: int | None = None) -> Decision:
        """Choose the step for the rest of this slot. `previous` is the last good plan."""
        window = self.site.grid.window(seen.time, slots or self.site.control.horizon_slots)
        try:
            outlook = self.forecaster.outlook(seen, window)
        except NoForecastError as error:
            return self.ladder.without_forecast(seen, previous, f"no forecast: {error}")
        estimate = self.ladder.estimator.estimate(outlook, seen)
        decision = self.decide_from(seen, estimate.outlook, previous)
        if estimate.outlook is not outlook:
            decision = replace(decision, prior=outlook.part(slice(1)))
        return replace(decision, bad_sensors=estimate.left_out)

    def decide_from(self, seen: Snapshot, outlook: Outlook, previous: Plan | None = None) -> Decision:
        """The same, from a forecast that is already made."""
        state = State.measured(self.site, seen)
        began = perf_counter()
        try:
            plan = self.planner.plan(_expecting_its_peak(state, outlook), outlook, previous)
        except PlanningError as error:
            failed = Decision(seen, state, outlook, Rung.RELEASE, plan=previous, plan_status="failed")
            failed = replace(failed, solve_seconds=perf_counter() - began, because=(f"no plan: {error}",))
            return self.ladder.descend(failed)
        seconds = perf_counter() - began
        asked = Decision(seen, state, outlook, Rung.RELEASE, solve_seconds=seconds, plan_status=plan.status)
        if not plan.exact:
            because = f"the {plan.method} plan is inexact: it counts on losses that do not exist"
            return self.ladder.descend(replace(asked, plan=previous, because=(because,)))
        decision = self.ladder.attempt(asked, Rung.PLAN, plan.step())
        if decision.step:
            decision = self.ladder.engaged(decision, hedged_policy(self.site, state, plan))
        if decision.step is None:
            return self.ladder.descend(replace(decision, plan=previous))
        return replace(decision, plan=plan)


def _expecting_its_peak(state: State, outlook: Outlook) -> State:
    """There is no gain in shaving below what the month will force anyway."""
    return replace(state, peak_kw=np.maximum(state.peak_kw, outlook.likely_peak_kw or 0.0))
