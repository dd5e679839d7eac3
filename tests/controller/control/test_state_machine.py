"""The control loop's transitions, with no clock, thread or broker."""

from datetime import timedelta

import pytest

from controller.control.decision import OperatorCommands
from controller.control.lease_book import Answer
from controller.control.state_machine import Dispatch, LoopState, PlanRequest, Release
from controller.control.timing import timing_for
from gridmodel import Ack, Telemetry
from gridmodel.plausibility import Validation
from tests.loops import house_site, loop_for
from tests.sites import START


class Driver:
    """Drives the machine by hand, on the timing of a live site."""

    def __init__(self, site):
        loop = loop_for(site, forecast="perfect")
        self.machine, self._control = loop.machine, loop.control
        self.machine.timing = timing_for(60, 0)

    def observe(self, second, load_kw=1.0):
        now = START + timedelta(seconds=second)
        reading = load_kw and Telemetry(time=now, soc=0.5, load_kw=load_kw, renewable_kw=0.0, battery_kw=0.0)
        self.seen = self.machine.observe(now, {"house": Validation(reading)})

    def cycle(self, second, load_kw=1.0):
        self.observe(second, load_kw)
        return list(self.machine.cycle(self.seen, second))

    def plan(self, may_send=True):
        decision = self._control.decide(self.machine.planning.seen, slots=4)
        return self.machine.planned(decision, self.seen, may_send)

    def send(self, dispatch):
        assert self.machine.recorded(dispatch)
        return self.machine.observer.sent({name: c.setpoint for name, c in dispatch.setpoints.items()})


@pytest.fixture
def driver(tmp_path):
    """It has begun its first plan."""
    driver = Driver(house_site(tmp_path, max_import_kw=6))
    (request,) = driver.cycle(0)
    assert (request.trigger, driver.machine.state) == ("start", LoopState.STARTING)
    return driver


def test_a_plan_is_recorded_before_it_is_tracked_and_a_renewal_is_not_recorded(driver):
    assert driver.cycle(1) == []
    first = driver.plan()
    assert (first.record.trigger, driver.machine.state) == ("start", LoopState.RECORDING)
    assert driver.cycle(2, load_kw=2.0) == []
    driver.send(first)
    assert driver.machine.state is LoopState.TRACKING
    assert driver.cycle(20) == []
    (renewal,) = driver.cycle(21)
    assert renewal.record is None
    assert renewal.setpoints["house"].setpoint.valid_until == START + timedelta(seconds=81)


def test_a_command_overtakes_a_plan_that_waits_for_its_record(driver):
    first = driver.plan()
    driver.machine.commands = OperatorCommands(paused=True)
    pause = driver.machine.commanded(driver.seen)
    assert not driver.machine.recorded(first)
    assert driver.machine.state is LoopState.RECORDING
    assert (pause.record.trigger, pause.setpoints["house"].setpoint.battery_kw) == ("operator", 0)


def test_silence_releases_the_device_and_only_a_new_plan_commands_it_again(driver):
    driver.send(driver.plan())
    assert driver.cycle(0.1, load_kw=None) == [Release(["house"])]
    assert (driver.machine.state, driver.machine.in_force) == (LoopState.NO_TELEMETRY, None)
    assert driver.cycle(0.2) == []
    assert driver.machine.needs_plan(driver.seen)
    assert [action.trigger for action in driver.cycle(0.5)] == ["guard"]
    assert "house" in driver.plan().setpoints


def test_a_plan_that_could_not_be_sent_is_sent_and_recorded_as_soon_as_it_may_be(driver):
    assert (driver.plan(may_send=False), driver.machine.state) == (None, LoopState.STANDBY)
    (dispatch,) = driver.cycle(1)
    assert dispatch.record.trigger == "start"
    driver.send(dispatch)
    driver.machine.suspend()
    assert ["house" in action.setpoints for action in driver.cycle(2)] == [True]


def test_an_overload_asks_for_a_plan_and_the_battery_answers_it_meanwhile(driver):
    driver.send(driver.plan())
    request, dispatch = driver.cycle(1, load_kw=20.0)
    assert (type(request), request.trigger, type(dispatch)) == (PlanRequest, "guard", Dispatch)
    assert dispatch.setpoints["house"].setpoint.battery_kw == pytest.approx(-5)


def test_a_late_refusal_of_an_earlier_setpoint_changes_nothing(driver):
    first, observer = driver.plan(), driver.machine.observer
    lease, earlier, later = (
        first.setpoints["house"].setpoint,
        driver.send(first),
        driver.send(*driver.cycle(20)),
    )
    assert observer.answered("house", Answer(later, lease, Ack(id="2", accepted=True)))
    assert not observer.answered("house", Answer(earlier, lease, Ack(id="1", accepted=False)))
    assert observer.book.any_accepted(driver.seen.time)
    assert not observer.protections("house")
