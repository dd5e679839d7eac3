"""Solar limits for the feeder between two plans, judged on the plant."""

from dataclasses import replace

import numpy as np
import pytest

from simulator.check import PlantModel
from simulator.gate import Gate
from tests.loops import loop_for, run
from tests.phases import phase_site
from tests.reactive_sites import SELLS
from tests.simulator.small_sites import write_rows
from tests.sites import START, battery

CABLE = 0.2, 0.05, 0.8, 0.08, ""


def lane(folder, sun_kw, load_kw=(0.3,), risk=0.01, feeder=None, **own):
    """A near and a far home on phase a, and a far one on b. Each value lasts a minute, and the last stays."""
    columns = {"sun": sun_kw, "load": load_kw}
    write_rows(folder / "series.csv", 1, {k: [*v, *v[-1:] * (120 - len(v))] for k, v in columns.items()})
    homes = [
        {"name": name, "bus": bus, "phase": phase, "load_kw": "load", "pv_kw": "sun"} | own
        for name, bus, phase in (("near", "1", "a"), ("far", "2", "a"), ("other", "2", "b"))
    ]
    return phase_site(
        folder,
        [(0, 1, *CABLE), (1, 2, *CABLE)],
        homes,
        feeder={"v_max_pu": 1.05, "v_min_pu": 0.9} | (feeder or {}),
        series={"file": "series.csv", "start": START},
        tariff=SELLS,
        forecast={"risk": risk},
        control={"slot_minutes": 30, "horizon_hours": 1},
    )


def phase_peaks_pu(outcome):
    return outcome.phase_pu.max(axis=(0, 2))[:2]


def test_the_room_of_a_load_that_the_plan_did_not_foresee_goes_to_the_sun(tmp_path):
    site = lane(tmp_path, [7], [0.3, 2], risk=0.5)
    trace = run(loop_for(site, forecast="persistence", seconds=30), 6)
    assert not trace.whole.violations
    assert phase_peaks_pu(trace.outcomes[-1]) == pytest.approx(1.05, abs=0.003)


def test_no_margin_is_kept_for_sun_that_is_capped(tmp_path):
    trace = run(loop_for(lane(tmp_path, [7]), forecast="persistence", seconds=30), 4)
    assert not trace.whole.violations
    assert phase_peaks_pu(trace.outcomes[-1]) == pytest.approx(1.05, abs=0.004)


@pytest.mark.parametrize("forecast", ["persistence", "perfect"])
def test_sun_that_returns_before_the_next_reading_breaks_no_limit(tmp_path, forecast):
    site = lane(tmp_path, [2, 2, 9], battery=battery(capacity_kwh=50))
    loop = loop_for(site, forecast=forecast, seconds=30)
    run(loop, 2)
    unread = loop.plant.advance(loop.plant.time.replace(second=4))
    assert unread.curtail_kw.sum() > 1 and not unread.violations


def test_the_gate_checks_a_source_that_may_rise_at_its_limit(tmp_path):
    site = lane(tmp_path, [2])
    loop = loop_for(site, forecast="persistence", seconds=30)
    run(loop, 0.5)
    decision, gate = loop.in_force, Gate(site, PlantModel(site))
    sent = decision.clearance.command
    assert (sent.renewable_limit_kw > 2).all() and np.isfinite(sent.renewable_limit_kw).all()
    too_high = replace(sent, renewable_limit_kw=sent.renewable_limit_kw + 2)
    (reason, *_) = gate.check(decision.seen, decision.state, decision.present, too_high).verdict.reasons
    assert "at the end of its range" in reason and "v_max_pu" in reason


@pytest.mark.parametrize("rule", ["cheapest", "fair"])
def test_a_cut_that_no_plan_foresaw_follows_the_sites_rule(tmp_path, rule):
    site = lane(tmp_path, [2, 5], risk=0.5, feeder={"curtailment": rule})
    trace = run(loop_for(site, forecast="persistence", seconds=30), 12)
    near_kw, far_kw, _ = trace.outcomes[-1].curtail_kw[:, -1]
    assert not trace.whole.violations and far_kw > 0.5
    assert near_kw / far_kw > 0.7 if rule == "fair" else near_kw < 0.01


def test_a_step_that_holds_a_limit_goes_before_one_that_is_only_better_than_idling(tmp_path):
    site = lane(tmp_path, [2, 2, 7, 7, 9], feeder={"max_unbalance_pu": 0.005})
    trace = run(loop_for(site, forecast="persistence", seconds=30), 4)
    assert not trace.whole.violations


def test_sun_above_a_perfect_plans_mean_is_cut_only_near_the_limit(tmp_path):
    site = lane(tmp_path, [1, 3, 3, 1])
    trace = run(loop_for(site, forecast="perfect", seconds=30), 2.5)
    assert not trace.whole.violations
    assert phase_peaks_pu(trace.outcomes[-1])[0] == pytest.approx(1.05, abs=0.004)
