"""On three phases, ranges hold in every mix, and the plant's corners are the worst mixes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.control.estimation.estimator import StateEstimator
from controller.control.headroom import FeederHeadroom
from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from controller.studies.closed_loop import ClosedLoop
from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot, State
from simulator.check import PlantModel
from simulator.gate import Bands, Command, Gate
from simulator.limits import Limits
from simulator.plant import Plant
from simulator.powerflow import plant_network
from tests.phases import one_cable, phase_site, random_site
from tests.sites import START, battery

LIMITS = {"rated": True, "v_min_pu": 0.96, "v_max_pu": 1.03, "max_unbalance_pu": 0.008}


def excess(site, grid_kva):
    """(K, places) past the feeder's limits, in tolerances."""
    limits, shapes = Limits(site), np.ones(len(site.feeder.shapes))
    state = plant_network(site).solve(grid_kva, shapes)
    return (limits.excess(grid_kva.real, state) / limits.tolerance)[:, limits.at_meters.stop :]


def every_corner(lowest, highest):
    return np.array(list(itertools.product(*zip(lowest, highest, strict=True))))


def one_slot(site):
    return Forecast.recorded(site, site.time_grid.window(START, 1))


@pytest.mark.parametrize("seed", range(30))
def test_any_powers_within_the_headroom_hold_every_limit(tmp_path, seed):
    site, dice = random_site(tmp_path, seed, **LIMITS), np.random.default_rng(seed)
    forecast, kvar, widest_kw = one_slot(site), site.microgrids[0].kvar_per_kw, 0.0
    for spread_kw in 0, 3, 7:  # the last breaks limits, which must then get no worse
        step_kw = dice.normal(0, spread_kw, 7)
        headroom = FeederHeadroom(site).around(State.initial(site), forecast, forecast, step_kw)
        allowed = excess(site, step_kw[None] + 1j * kvar).clip(0) + 1
        for wanted_kw in step_kw, step_kw + dice.normal(0, 5, 7):
            caps_kw = headroom.caps_kw(wanted_kw)
            caps_kw = np.where(np.isinf(caps_kw), step_kw + np.array([[-15], [15]]), caps_kw)
            mixes = np.vstack([every_corner(*caps_kw), dice.uniform(*caps_kw, (20, 7))])
            assert (excess(site, mixes + 1j * kvar) <= allowed).all()
            widest_kw = max(widest_kw, np.median(caps_kw[1] - caps_kw[0]))
    assert widest_kw > 1


@pytest.mark.parametrize("seed", range(12))
def test_the_plants_corners_are_as_bad_as_the_worst_of_all(tmp_path, seed):
    site, dice = random_site(tmp_path, seed, **LIMITS), np.random.default_rng(seed)
    lowest, highest = dice.uniform(-15, -2, 7) + 0j, dice.uniform(2, 15, 7) + 0j
    corners = plant_network(site).corners(lowest, highest, np.ones(1))
    worst, found = (excess(site, mixes).max(axis=0) for mixes in (every_corner(lowest, highest), corners))
    broken = worst > 0
    assert len(corners) < 2**7 and broken.any()
    assert found[broken] == pytest.approx(worst[broken], abs=20)  # 0.0002 pu, or 0.2 A


def test_export_on_one_phase_with_import_on_another_is_worse_than_all_exporting(tmp_path):
    site = one_cable(tmp_path, {"a": {}, "b": {}}, feeder={"v_min_pu": 0.9})
    corners = plant_network(site).corners(np.full(2, -6 + 0j), np.full(2, 6 + 0j), np.ones(1))
    past = excess(site, corners).max(axis=1)
    assert (past[:2] < 0).all() and past.max() > 0


@pytest.mark.parametrize("seed", range(6))
def test_the_agents_ranges_hold_in_every_mix_of_active_and_reactive_power(tmp_path, seed):
    site, dice = random_site(tmp_path, seed, meters=4, **LIMITS), np.random.default_rng(seed)
    draw_kva, tolerance = dice.normal(0, 1, (4, 1)) + 0.3j, np.full((4, 1), 0.2)
    room_kw = Allocator(Connections(site)).room_kw(one_slot(site), draw_kva, tolerance, np.full(4, 5.0))[
        ..., 0
    ]
    kw = every_corner(*draw_kva.real.T + (room_kw * [[-1], [1]]).clip(-50, 50))
    for kvar in every_corner([0.1] * 4, [0.5] * 4):
        assert (excess(site, kw + 1j * kvar) <= excess(site, draw_kva.real.T + 1j * kvar).clip(0) + 1).all()
    assert room_kw.min() >= 0.25


def test_a_sensor_reads_its_own_phase_and_corrects_the_loads_on_it(tmp_path):
    homes = [{"name": name, "bus": bus, "phase": "b", "battery": battery()} for name, bus in ("x1", "y2")]
    homes += [{"name": "z", "bus": "2", "phase": "a"}, {"name": "all", "bus": "1"}]
    branches = [(k, k + 1, 0.1, 0.03, 0.4, 0.04, "") for k in range(2)]
    site = phase_site(tmp_path, branches, homes, [(2, 4, 1, "b")], forecast={"load_sigma": 0.2})
    heavier = replace(site, feeder=replace(site.feeder, p_kw=1.4 * site.feeder.p_kw))
    for truth, (lowest, highest) in (site, (0.99, 1.01)), (heavier, (1.15, 1.45)):
        readings = Plant(truth, START).telemetry(True)
        estimate = StateEstimator(site).estimate(one_slot(site), Snapshot(START, readings))
        assert readings["y"].voltage_pu < 0.98 < readings["all"].voltage_pu < 1 < readings["z"].voltage_pu
        assert not estimate.left_out and lowest < estimate.forecast.shapes[0, 0] < highest


@pytest.mark.parametrize(("forecast", "reached_pu"), [("perfect", 1.045), ("persistence", 1.03)])  # a margin
def test_the_closed_loop_holds_a_phase_that_idling_breaks(tmp_path, forecast, reached_pu):
    columns = {"sun": [6, 11, 12, 9, 12, 7], "use": [1, 4, 0.5, 5, 1, 3]}
    homes = {"a": {"pv_kw": "sun", "battery": battery(capacity_kwh=4)}, "b": {"load_kw": "use"}}
    site = one_cable(tmp_path, homes, columns=columns, tariff={"import_price": 0.3, "export_price": 0.1})
    loop = ClosedLoop(site, Plant(site, START), forecast, 1200)
    outcomes = [loop.step() for _ in range(15)]
    assert sum(outcome.broken_when_idle for outcome in outcomes) >= 12
    assert reached_pu < max(outcome.voltage_pu.max() for outcome in outcomes) < 1.05 + 1e-5
    assert not loop.in_force.bad_sensors


@pytest.mark.parametrize(("band_kw", "safe"), [(6, False), (4, True)])
def test_the_gate_tries_export_on_one_phase_with_import_on_another(tmp_path, band_kw, safe):
    cells = {"battery": battery(max_charge_kw=6, max_discharge_kw=6)}
    site = one_cable(tmp_path, {"a": cells, "b": cells}, feeder={"v_min_pu": 0.9})
    seen = Snapshot(START, {name: Telemetry(time=START, soc=0.5) for name in "ab"})
    forecast, ends_kw = replace(one_slot(site), hours=np.array([0.01])), np.outer([-1.0, 1.0], [band_kw] * 2)
    command = Command(np.zeros(2), np.full(2, np.inf), np.zeros(0), Bands(np.ones(2, bool), ends_kw, ends_kw))
    verdict = Gate(site, PlantModel(site)).check(seen, State.measured(site, seen), forecast, command).verdict
    assert verdict.safe == safe and all("past v_max_pu" in reason for reason in verdict.reasons)
