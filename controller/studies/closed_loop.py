"""The daemon's control step against the plant, one slot at a time, with no clock and no broker."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from controller.loop.decision import Decision, setpoints
from controller.loop.guard import held_at_limit
from controller.loop.step import ControlStep
from controller.planning.methods import make_planner
from forecasting.forecasters import make_forecaster
from gridmodel.conditions import Snapshot
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.outcome import Outcome
from simulator.plant import Plant


def closed_loop(
    site: Site, start: datetime, slots: int, forecast: str, closing: Site | None = None
) -> Iterator[tuple[Decision, Outcome]]:
    """Each slot's decision, and what came of it.

    With `closing`, no window passes the last slot, and those that reach it are planned for that site
    (section 5.3 of the paper). Without, the controller does not know that the run will end.
    """
    forecaster, plant, model = make_forecaster(site, forecast), Plant(site, start), PlantModel(site)
    control = ControlStep(site, forecaster, make_planner(site), model)
    window, decision = site.control.horizon_slots, None
    # Measured voltages only correct feeder loads, which these two forecasts know already.
    voltages = forecast not in ("perfect", "noisy") or site.forecast.load_sigma > 0
    for left in range(slots, 0, -1):
        if closing and left <= window:
            if control.site is not closing:
                control = ControlStep(closing, forecaster, make_planner(closing), model)
            window = left
        seen = Snapshot(plant.time, plant.telemetry(voltages), peak_kw=plant.peak_kw)
        if decision:
            seen = replace(seen, curtailed=held_at_limit(site, seen.readings, decision.renewable_limit_kw))
        decision = control.decide(seen, decision.plan if decision else None, window)
        leases = setpoints(site, decision, str(left), plant.time, 2 * site.grid.length)
        for name in site.index:
            if name in leases:
                plant.apply(name, leases[name])
            else:
                plant.release(name)
        outcome = plant.advance(site.grid.end(plant.time))
        forecaster.learn(outcome.means())
        yield decision, outcome
