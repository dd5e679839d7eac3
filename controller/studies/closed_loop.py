"""The daemon's state machine against the plant, with no clock and no broker.

It takes one cycle at each step of the plant, and the forecaster learns only what was read.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta

from controller.control.decision import Decision, FallbackLevel
from controller.control.lease_book import Answer
from controller.control.metering.bill import SlotBill
from controller.control.monitoring.observer import Observer
from controller.control.protection import Protection
from controller.control.records import Notice, SlotBegan, SlotRecord
from controller.control.slots import SlotKeeper
from controller.control.state_machine import Dispatch, PlanRequest, Release, StateMachine
from controller.control.step import ControlStep
from controller.control.timing import timing_for
from controller.planners import make_planner
from controller.state.memory import train
from forecasting.forecasters import make_forecaster
from gridmodel.mpc import State
from gridmodel.plausibility import PlausibilityCheck
from gridmodel.site import Site
from simulator.check import PlantModel
from simulator.outcome import Outcome
from simulator.plant import Plant


class ClosedLoop:
    """Takes one step at a time. A step is the plant's own, unless `step_seconds` is shorter."""

    def __init__(self, site: Site, plant: Plant, forecast: str, step_seconds: float | None = None) -> None:
        self.plant, self.observer, self.window = plant, Observer(site), site.control.horizon_slots
        self.control = ControlStep(
            site, make_forecaster(site, forecast), make_planner(site), PlantModel(site)
        )
        self._site, self._step_seconds = site, step_seconds or plant.step.total_seconds()
        self._validators = [(m, PlausibilityCheck(site, m.name)) for m in site.microgrids]
        # The plant keeps the accounts, so a slot is priced only for the sake of the month's peak.
        bill = SlotBill(site, self.control.plant_model, {}) if site.demand else None
        slots = SlotKeeper(site, bill, self._report)
        self.machine = StateMachine(self.control.fallback, self.observer, slots, self._report, "backtest")
        self.machine.timing = timing_for(site.control.lease_seconds, self._step_seconds)
        self.in_force: Decision | None = None  # in the last step; a release if no reading was valid
        # Measured voltages only correct feeder loads, which these two forecasts know already.
        self.voltages = forecast not in ("perfect", "noisy") or site.forecast.load_sigma > 0

    @property
    def chosen(self) -> Decision | None:
        return self.machine.chosen

    def plan_for(self, site: Site) -> None:
        """Plan from now on for a variant of the site."""
        self.control = ControlStep(
            site, self.control.forecaster, make_planner(site), self.control.plant_model
        )
        self.machine.fallback = self.control.fallback

    def step(self) -> Outcome:
        now, told = self.plant.time, self.plant.telemetry(self.voltages)
        validations = {
            m.name: check.validate(told[m.name], now, m.device.max_age_seconds)
            for m, check in self._validators
            if m.name in told
        }
        seen = self.machine.observe(now, validations)
        for action in self.machine.cycle(seen, now.timestamp()):
            self._perform(action)
            if isinstance(action, PlanRequest):
                break
        self.in_force = self.machine.in_force or Decision(
            seen, State.measured(self._site, seen), None, FallbackLevel.RELEASE
        )
        end = self._site.time_grid.end(now)
        return self.plant.advance(min(now + timedelta(seconds=self._step_seconds), end))

    def protections(self, name: str) -> dict[Protection, str]:
        """The protective states that a microgrid is in, each with its cause."""
        return self.observer.protections(name)

    def _perform(self, action: Release | PlanRequest | Dispatch | None) -> None:
        match action:
            case Release():
                for name in action.names:
                    self.plant.release(name)
            case PlanRequest():
                decision = self.control.decide(action.seen, action.previous, self.window)
                self._perform(self.machine.planned(decision, action.seen))
            case Dispatch() if self.machine.recorded(action):
                self._perform(Release(self.observer.book.end_all_but(action.kept, self.plant.time)))
                leases = {name: checked.setpoint for name, checked in action.setpoints.items()}
                number = self.observer.sent(leases)
                for name, lease in leases.items():
                    self.observer.answered(name, Answer(number, lease, self.plant.apply(name, lease)))

    def _report(self, item: Notice | SlotBegan | SlotRecord) -> None:
        if isinstance(item, SlotRecord):
            train(self.control.forecaster, self._site, item)


def closed_loop(
    site: Site, start: datetime, slots: int, forecast: str, closing: Site | None = None
) -> Iterator[tuple[Decision, Outcome]]:
    """Each slot's last plan, and what came of the slot.

    With `closing`, no window passes the last slot, and those that reach it are planned for that site
    (section 5.3 of the paper). Without, the controller does not know that the run will end.
    """
    loop = ClosedLoop(site, Plant(site, start), forecast)
    for left in range(slots, 0, -1):
        if closing and left <= loop.window:
            if loop.control.site is not closing:
                loop.plan_for(closing)
            loop.window = left
        began, pieces = loop.plant.time, []
        while loop.plant.time < site.time_grid.end(began):
            pieces.append(loop.step())
        decision = loop.chosen if loop.chosen and loop.chosen.seen.time >= began else loop.in_force
        assert decision
        yield decision, Outcome.joined(pieces)
