"""The step and its fallback chain, with no I/O."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.control.decision import FallbackLevel, OperatorCommands, Override
from controller.control.limit_monitor import LimitMonitor
from controller.control.monitoring.observer import is_at_limit
from controller.control.step import ControlStep
from controller.planners import make_planner
from controller.planning.result import PlanningError
from forecasting.forecasters import make_forecaster
from gridmodel import Telemetry, load_site
from gridmodel.mpc import Snapshot
from simulator.check import PlantModel
from simulator.plant import Plant
from tests.sites import START, battery, case_path, write_site

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


class Broken:
    def plan(self, state, forecast, previous=None):
        raise PlanningError("no luck")


class Tampered:
    def __init__(self, site, battery_kw=None, **changes):
        self._planner, self._battery_kw, self._changes = make_planner(site), battery_kw, changes

    def plan(self, state, forecast, previous=None):
        plan = replace(self._planner.plan(state, forecast), **self._changes)
        if self._battery_kw is None:
            return plan
        return replace(plan, schedule=plan.schedule.with_kw(battery=self._battery_kw))


def control(site, planner=None):
    return ControlStep(
        site, make_forecaster(site, "perfect"), planner or make_planner(site), PlantModel(site)
    )


def house(time=START, curtailed=(), **values):
    reading = Telemetry(time=time, **{"soc": 0.1, "load_kw": 3.0, "renewable_kw": 0.0} | values)
    return Snapshot(time, {"house": reading}, frozenset(curtailed))


def lease_of(decision):
    return decision.setpoints("a", decision.seen.time, MINUTE)["house"].setpoint


def test_a_fresh_plan_gives_its_first_step(make_site):
    site = make_site()
    decision = control(site).decide(house())
    lease = lease_of(decision)
    assert (decision.rung, decision.because) == (FallbackLevel.PLAN, ())
    assert (lease.battery_kw, lease.grid_kw) == pytest.approx((2, 5), abs=1e-3)
    assert (lease.valid_until, lease.renewable_limit_kw) == (START + MINUTE, None)


def test_the_last_plan_is_where_the_next_search_starts(make_site):
    site, given_plans = make_site(), []

    class Spy:
        def plan(self, state, forecast, previous=None):
            given_plans.append(previous)
            return make_planner(site).plan(state, forecast)

    first = control(site, Spy()).decide(house())
    control(site, Spy()).decide(house(START + HOUR), first.plan)
    assert given_plans[0] is None
    assert given_plans[1] is first.plan


def test_a_failed_solve_takes_this_slot_of_the_last_plan_as_far_as_the_battery_can(make_site):
    site = make_site()
    plan = control(site).decide(house()).plan
    later = control(site, Broken()).decide(house(START + HOUR, soc=0.95), plan)
    assert (later.rung, later.plan_status) == (FallbackLevel.LAST_PLAN, "failed")
    assert later.step.battery_kw == pytest.approx([0.5])  # 2 kW was planned; 0.5 kWh of room is left
    assert "no luck" in later.because[0]


def test_a_last_plan_that_would_now_break_a_limit_gives_way_to_the_rule(make_site):
    site = make_site(house={"max_import_kw": 6})
    plan = control(site).decide(house()).plan
    later = control(site, Broken()).decide(house(START + HOUR, load_kw=5.5), plan)
    assert (later.rung, later.rejected, later.step.battery_kw[0]) == (FallbackLevel.RULE, 1, 0)
    assert "max_import_kw by 1.5 kW" in later.because[1]


def test_a_last_plan_that_ignores_new_sunshine_gives_way_to_curtailment(make_site):
    site = make_site(house={"max_export_kw": 1})
    plan = control(site).decide(house()).plan
    later = control(site, Broken()).decide(house(START + HOUR, renewable_kw=12.0), plan)
    assert later.rung is FallbackLevel.RULE
    assert lease_of(later).renewable_limit_kw == pytest.approx(4)


def test_a_plan_that_has_run_out_is_not_used(make_site):
    site = make_site()
    plan = control(site).decide(house()).plan
    assert control(site, Broken()).decide(house(START + 4 * HOUR), plan).rung is FallbackLevel.RULE


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"exact": False}, "inexact"),
        ({"battery_kw": np.full((1, 4), 9.0)}, "max_charge_kw"),
        ({"battery_kw": np.full((1, 4), np.nan)}, "not finite"),
    ],
)
def test_a_bad_plan_is_neither_sent_nor_kept(make_site, changes, cause):
    site = make_site()
    decision = control(site, Tampered(site, **changes)).decide(house())
    assert (decision.rung, decision.plan, lease_of(decision).battery_kw) == (FallbackLevel.RULE, None, 0)
    assert cause in decision.because[0]


@pytest.mark.parametrize(
    ("values", "battery_kw", "limit_kw"),
    [
        ({}, 0, None),
        ({"load_kw": 7.0, "soc": 0.5}, -3, None),
        ({"load_kw": 7.0}, -1, None),  # all that 1 kWh can give for an hour
        ({"renewable_kw": 10.0, "soc": None}, 0, 5),
        ({"renewable_kw": 10.0}, 0, 5),
    ],
)
def test_the_rule_moves_only_as_far_as_a_grid_limit_asks(make_site, values, battery_kw, limit_kw):
    site = make_site(house={"max_import_kw": 4, "max_export_kw": 2})
    lease = lease_of(control(site, Broken()).decide(house(**values)))
    assert (lease.battery_kw, lease.renewable_limit_kw) == (battery_kw, limit_kw)


@pytest.mark.parametrize("case", ["feeder34", "overvoltage"])
def test_the_rule_alone_keeps_the_voltages_that_rest_would_break(case):
    site = load_site(case_path(case))
    plant, step, broken_when_idle = Plant(site, site.start), control(site, Broken()), 0
    for slot in range(site.control.horizon_slots):
        plant.stored_kwh = site.batteries.capacity_kwh * 0.8
        for name in site.index:
            plant.release(name)
        decision = step.decide(Snapshot(plant.time, plant.telemetry()), slots=1)
        for name, lease in decision.setpoints(str(slot), plant.time, 2 * HOUR).items():
            plant.apply(name, lease.setpoint)
        outcome = plant.advance(plant.time + site.time_grid.length)
        broken_when_idle += outcome.broken_when_idle
        assert not [violation for violation in outcome.violations if violation.preventable]
        assert outcome.broken_when_idle or not decision.step.battery_kw.any()
    assert broken_when_idle


def test_with_a_load_that_nobody_knows_nothing_is_sent(make_site):
    site = make_site(microgrid=[{"name": "house", "battery": battery()}])
    decision = control(site).fallback.without_forecast(house(load_kw=None), None, "no forecast")
    assert decision.rung is FallbackLevel.RELEASE
    assert decision.setpoints("a", START, MINUTE) == {}


@settings(max_examples=20)
@given(st.floats(0.8, 0.9), st.integers(0, 60), st.booleans())
def test_renewals_never_drive_a_battery_past_its_band(tmp_path_factory, soc, age_seconds, overridden):
    """The battery is fuller than was planned, its readings are late, and the last lease is never renewed."""
    cells = battery(capacity_kwh=2, max_soc=0.9, final_soc=0.9)
    site = load_site(
        write_site(tmp_path_factory.mktemp("site"), microgrid=[{"name": "house", "battery": cells}])
    )
    step = control(site, Tampered(site, battery_kw=np.full((1, 4), 1.5)))
    chosen = step.decide(house(soc=0.1))
    commands = OperatorCommands(overrides={"house": Override(5.0, START + HOUR)} if overridden else {})
    kw, time = 0.0, START
    for _ in range(40):
        time += timedelta(seconds=20)
        soc += kw * 20 / 3600 / 2
        late = Telemetry(time=time - timedelta(seconds=age_seconds), soc=soc - kw * age_seconds / 3600 / 2)
        lease = lease_of(step.fallback.renew(chosen, Snapshot(time, {"house": late}), commands, 1 / 60))
        kw = lease.battery_kw
        assert soc + kw * ((lease.valid_until - time) / HOUR) / 2 <= 0.9 + 0.005
    assert soc > 0.89


def test_a_lease_that_crosses_the_slot_ends_where_the_band_does(make_site):
    site = make_site()
    chosen, time = control(site).decide(house()), START + HOUR - timedelta(seconds=18)
    held = control(site).fallback.renew(chosen, house(time, soc=0.999), OperatorCommands(), 18 / 3600)
    assert lease_of(held).battery_kw == pytest.approx(2, abs=1e-3)
    assert lease_of(held).valid_until == START + HOUR + timedelta(seconds=5)


def test_a_renewable_limit_does_not_flap_with_the_readings_that_it_causes(make_site):
    site = make_site(microgrid=[{"name": "house", "load_kw": 1, "pv_kw": 10, "max_export_kw": 1}])
    step = control(site)
    chosen = step.decide(house(load_kw=1.0, renewable_kw=10.0))
    at_limit = house(START + MINUTE, ["house"], load_kw=1.0, renewable_kw=2.0)
    cloud = house(START + MINUTE, load_kw=1.0, renewable_kw=0.5)
    later = [step.fallback.renew(chosen, seen, OperatorCommands(), 1 / 60) for seen in (at_limit, cloud)]
    limits = [lease_of(decision).renewable_limit_kw for decision in (chosen, *later, step.decide(at_limit))]
    assert limits == pytest.approx([2] * 4, abs=1e-3)


def test_a_pause_rests_the_battery_and_still_keeps_the_export_limit(make_site):
    site = make_site(house={"max_export_kw": 2})
    step = control(site)
    held = step.fallback.renew(
        step.decide(house()), house(renewable_kw=10.0), OperatorCommands(paused=True), 1 / 60
    )
    lease = lease_of(held)
    assert (held.rung, lease.battery_kw, lease.renewable_limit_kw) == (FallbackLevel.PAUSE, 0, 5)


def alarms(step, chosen, seen):
    return list(
        LimitMonitor(step.site).alarms(chosen, step.fallback.renew(chosen, seen, OperatorCommands(), 1 / 60))
    )


@pytest.mark.parametrize(
    ("values", "battery_kw", "alarm"),
    [
        ({}, 2, None),
        ({"load_kw": 5.0}, 1, None),
        ({"load_kw": 11.05}, -5, None),
        ({"load_kw": 12.0}, -5, "house is past max_import_kw"),
        ({"load_kw": 7.0, "soc": 0.0}, 0, "house is past max_import_kw"),
        ({"renewable_kw": 9.0}, 2, "house is past max_export_kw"),
        ({"soc": 1.0}, 0, None),
        ({"max_charge_kw": 1.0}, 1, None),
    ],
)
def test_the_limit_monitor_names_what_tracking_cannot_hold(make_site, values, battery_kw, alarm):
    device = {"adapter": "victron", "portal_id": "gx1"}  # it cannot curtail
    step = control(make_site(house={"max_import_kw": 6, "max_export_kw": 2, "device": device}))
    chosen, seen = step.decide(house()), house(START + MINUTE, **values)
    assert lease_of(
        step.fallback.renew(chosen, seen, OperatorCommands(), 1 / 60)
    ).battery_kw == pytest.approx(battery_kw, abs=1e-3)
    assert alarms(step, chosen, seen) == ([alarm] if alarm else [])


def test_a_measured_low_voltage_makes_the_next_plan_support_it(feeder34):
    time = feeder34.start + 3 * HOUR
    readings = {name: replace(r, soc=0.6) for name, r in Plant(feeder34, time).telemetry().items()}
    step = control(feeder34)
    calm = step.decide(Snapshot(time, readings))
    sags_pu = {"mg1": 0.976, "mg2": 0.954, "mg3": 0.945}  # one sensor alone would be left out
    sagging = Snapshot(time, {name: replace(r, voltage_pu=sags_pu[name]) for name, r in readings.items()})
    assert "mg3 measures past v_min_pu" in alarms(step, calm, sagging)
    supported = step.decide(sagging)
    assert calm.step.battery_kw.sum() > -1
    assert supported.step.battery_kw.sum() < -60


def test_where_nothing_can_be_curtailed_the_rule_charges(make_site):
    site = make_site(house={"max_export_kw": 2, "device": {"adapter": "victron", "portal_id": "gx1"}})
    lease = lease_of(control(site, Broken()).decide(house(renewable_kw=6.5)))
    assert (lease.battery_kw, lease.renewable_limit_kw) == (1.5, None)


def test_a_source_held_at_nearly_zero_counts_as_curtailed():
    reading = house(renewable_kw=0.0).readings["house"]
    assert is_at_limit(reading, 1e-7)
    assert not is_at_limit(reading, 2.0)


def test_a_curtailed_source_is_freed_only_as_far_as_the_export_limit_has_room(make_site):
    """The forecast knows of no sun, and the load has risen to 4 kW: the true output may be far higher."""
    site = make_site(microgrid=[{"name": "house", "load_kw": 1, "pv_kw": 0, "max_export_kw": 1}])
    decision = control(site).decide(house(curtailed=["house"], load_kw=4.0, renewable_kw=2.0))
    assert decision.step.curtail_kw == pytest.approx([0], abs=1e-3)
    assert lease_of(decision).renewable_limit_kw == pytest.approx(5, abs=1e-3)
