"""The daemon's control against the plant, with no clock and no broker.

It validates readings, tracks, monitors limits and renews leases with the daemon's own parts, at each step of
the plant, and the forecaster learns only what was read.
"""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

from controller.control.backoff import Backoff
from controller.control.decision import Decision, OperatorCommands
from controller.control.lease_book import lease_length
from controller.control.limit_monitor import LimitMonitor, protections_in
from controller.control.metering.bill import SlotBill
from controller.control.metering.meter import LOAD, RENEWABLE, SlotMeter, Sums
from controller.control.monitoring.observer import Observer
from controller.control.present import hours_left
from controller.control.protection import Protection
from controller.control.step import ControlStep
from controller.planners import make_planner
from forecasting.forecasters import make_forecaster
from gridmodel.mpc import SlotMeans, Snapshot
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
        self.chosen: Decision | None = None  # by the last plan
        self.in_force: Decision | None = None
        self._site, self._limit_monitor = site, LimitMonitor(site)
        self._retries = Backoff()
        self._step_seconds = step_seconds or plant.step.total_seconds()
        self._lease = lease_length(site, self._step_seconds)
        self._validators = {name: PlausibilityCheck(site, name) for name in site.index}
        self._meter = SlotMeter(site, SlotBill(site, self.control.plant_model, {}))
        self._sums: Sums | None = None
        self._peak_kw: tuple[float, ...] = ()
        self._chosen_for: object = None
        # Measured voltages only correct feeder loads, which these two forecasts know already.
        self.voltages = forecast not in ("perfect", "noisy") or site.forecast.load_sigma > 0

    def plan_for(self, site: Site) -> None:
        """Plan from now on for a variant of the site."""
        self.control = ControlStep(
            site, self.control.forecaster, make_planner(site), self.control.plant_model
        )

    def step(self) -> Outcome:
        site, plant, observer = self._site, self.plant, self.observer
        seen = self._look()
        available = site.time_grid.number(seen.time), observer.available(seen)
        if self.chosen is None or available != self._chosen_for:
            self._plan(seen)
        elif not self.chosen.because:
            self._retries.calm()
        elif self._retries.allows(seen.time):
            self._retries.tried()
            self._plan(seen)
        self._chosen_for, tracked = available, self._tracked(seen)
        assert self.chosen
        if self.chosen.seen is not seen and self._limit_monitor.due(self.chosen, tracked):
            self._plan(seen)
            tracked = self._tracked(seen)
        leases = {
            name: c.setpoint for name, c in tracked.setpoints("backtest", seen.time, self._lease).items()
        }
        for name in observer.book.end_all_but(leases):
            plant.release(name)
        observer.sent(leases)
        for name, lease in leases.items():
            observer.tracking_monitor.hear(name, plant.apply(name, lease))
        self.in_force = tracked
        return plant.advance(
            min(seen.time + timedelta(seconds=self._step_seconds), site.time_grid.end(seen.time))
        )

    def protections(self, name: str) -> dict[Protection, str]:
        """The protective states that a microgrid is in, each with its cause."""
        found = protections_in(self._site, self.in_force) if self.in_force else ()
        return self.observer.protections(name) | {state: cause for at, state, cause in found if at == name}

    def _look(self) -> Snapshot:
        site, now, meter = self._site, self.plant.time, self._meter
        begins = self._sums is None or site.time_grid.floor(now) != self._sums.start
        if begins:
            self.observer.tracking_monitor.begin_slot()
        validations = {
            name: self._validators[name].validate(
                told, now, site.microgrids[site.index[name]].device.max_age_seconds
            )
            for name, told in self.plant.telemetry(self.voltages).items()
        }
        self.observer.observe(now, validations)
        seen, charged = self.observer.snapshot(now), bool(site.tariff.demand_charge_per_kw)
        if sums := self._sums:
            meter.add(sums, seen, self.in_force)
            if begins:
                means = sums.means()
                self.control.forecaster.learn(
                    SlotMeans(sums.start, means[LOAD], means[RENEWABLE], sums.curtailed)
                )
                if charged:
                    meter.finish(sums, self.in_force)
        if begins or self._sums is None:
            self._sums = meter.begin(seen, None)
            self._peak_kw = meter.bill.peak_kw(now) if charged else ()
        return self._sums.laid_over(replace(seen, peak_kw=self._peak_kw)) if charged else seen

    def _plan(self, seen: Snapshot) -> None:
        self.chosen = self.control.decide(seen, self.chosen.plan if self.chosen else None, self.window)
        self._retries.rest_from(seen.time)

    def _tracked(self, seen: Snapshot) -> Decision:
        assert self.chosen
        hours = min(self._lease.total_seconds() / 3600, hours_left(self._site, seen))
        held = self.observer.book.held(seen.time, renewing=True)
        return self.control.fallback.renew(self.chosen, seen, OperatorCommands(), hours, held)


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
        end, pieces = site.time_grid.end(loop.plant.time), []
        while loop.plant.time < end:
            pieces.append(loop.step())
        assert loop.chosen
        yield loop.chosen, Outcome.joined(pieces)
