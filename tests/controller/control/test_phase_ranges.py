"""On three phases, ranges hold in every mix, and the plant's corners are the worst mixes."""

import itertools

import numpy as np
import pytest

from controller.control.headroom import FeederHeadroom
from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from gridmodel.mpc import Forecast, State
from simulator.limits import Limits
from simulator.powerflow import plant_network
from tests.phases import one_cable, random_site
from tests.sites import START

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
