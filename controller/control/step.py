"""The control step that the daemon, the demo and the backtest share. It does no I/O and keeps no state."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from controller.control.decision import Decision, FallbackLevel
from controller.control.fallback import FallbackChain
from controller.control.policy import hedged_policy
from controller.control.present import NoForecastError, with_inputs
from controller.planning.result import Plan, Planner, PlanningError
from forecasting.forecasters import Forecaster
from gridmodel.mpc import Forecast, Snapshot, State
from gridmodel.site import Site
from simulator.check import PlantModel


class ControlStep:
    """Forecast, plan, check; and the fallback chain where any of the three fails."""

    def __init__(self, site: Site, forecaster: Forecaster, planner: Planner, plant_model: PlantModel) -> None:
        self.site, self.forecaster, self.planner, self.plant_model = site, forecaster, planner, plant_model
        self.fallback = FallbackChain(site, plant_model)

    def decide(self, seen: Snapshot, previous: Plan | None = None, slots: int | None = None) -> Decision:
        """Choose the step for the rest of this slot. `previous` is the last good plan."""
        window = self.site.time_grid.window(seen.time, slots or self.site.control.horizon_slots)
        try:
            forecast = self.forecaster.forecast(seen, window)
        except NoForecastError as error:
            return self.fallback.without_forecast(seen, previous, f"no forecast: {error}")
        forecast = with_inputs(self.site, forecast)
        estimate = self.fallback.estimator.estimate(forecast, seen)
        decision = self.decide_from(seen, estimate.forecast, previous)
        if estimate.forecast is not forecast:
            decision = replace(decision, prior=forecast.part(slice(1)))
        return replace(decision, bad_sensors=estimate.left_out)

    def decide_from(self, seen: Snapshot, forecast: Forecast, previous: Plan | None = None) -> Decision:
        """The same, from a forecast that is already made."""
        state = State.measured(self.site, seen)
        began = perf_counter()
        try:
            plan = self.planner.plan(_expecting_its_peak(state, forecast), forecast, previous)
        except PlanningError as error:
            failed = Decision(
                seen, state, forecast, FallbackLevel.RELEASE, plan=previous, plan_status="failed"
            )
            failed = replace(failed, solve_seconds=perf_counter() - began, because=(f"no plan: {error}",))
            return self.fallback.descend(failed)
        seconds = perf_counter() - began
        asked = Decision(
            seen, state, forecast, FallbackLevel.RELEASE, solve_seconds=seconds, plan_status=plan.status
        )
        if not plan.exact:
            because = f"the {plan.method} plan is inexact: it counts on losses that do not exist"
            return self.fallback.descend(replace(asked, plan=previous, because=(because,)))
        decision = self.fallback.attempt(asked, FallbackLevel.PLAN, plan.step())
        if decision.step:
            decision = self.fallback.engaged(decision, hedged_policy(self.site, state, plan))
        if decision.step is None:
            return self.fallback.descend(replace(decision, plan=previous))
        return replace(decision, plan=plan)


def _expecting_its_peak(state: State, forecast: Forecast) -> State:
    """There is no gain in shaving below what the month will force anyway."""
    return replace(state, peak_kw=np.maximum(state.peak_kw, forecast.likely_peak_kw or 0.0))
