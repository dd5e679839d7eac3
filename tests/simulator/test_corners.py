"""On a balanced feeder, the plant's corners are the worst mixes of the meters' ranges."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot, State
from simulator.check import PlantModel
from simulator.gate import Bands, Command, Gate
from simulator.powerflow import plant_network
from tests.phases import random_site
from tests.simulator.small_sites import on_feeder
from tests.sites import START, battery

SHAPES = np.ones(1)


def every_corner(lowest, highest):
    return np.array(list(itertools.product(*zip(lowest, highest, strict=True))))


def neighbours(folder, max_amps):
    """The thin branch takes 11.3 A for 20 kW of export, and 11.55 A while the neighbour imports 20 kW."""
    cells = battery(capacity_kwh=100, max_charge_kw=20, max_discharge_kw=20)
    homes = [{"name": name, "bus": name, "load_kw": 0, "battery": cells} for name in ("far", "near")]
    return on_feeder(folder, [("sub", "near", 1, 0, ""), ("near", "far", 0.01, 0, max_amps)], homes)


@pytest.mark.parametrize("seed", range(12))
def test_no_mix_takes_a_current_further_past_its_limit(tmp_path, seed):
    site, dice = random_site(tmp_path, seed, meters=4, rated=True), np.random.default_rng(seed)
    settings, max_amps = site.feeder.settings.model_copy(update={"phases": 1}), site.feeder.max_amps / 4
    network = plant_network(replace(site, feeder=replace(site.feeder, max_amps=max_amps, settings=settings)))
    kw, kvar = dice.uniform([[-25], [2]], [[-2], [12]], (2, 4)), dice.uniform(0, 6, (2, 4)) * [[-1], [1]]
    mixes = (every_corner(*kw)[:, None] + 1j * every_corner(*kvar)).reshape(-1, 4)
    worst, found = (
        (network.solve(cases, SHAPES).amps - max_amps)[:, 1:].max(axis=0).clip(0)
        for cases in (mixes, network.corners(*kw + 1j * kvar, SHAPES))
    )
    assert found == pytest.approx(worst, abs=0.01)


def test_no_power_flow_is_spent_where_no_current_limit_is_near(tmp_path):
    network = plant_network(neighbours(tmp_path, 100))
    network.solve = None
    assert len(network.corners(np.full(2, -20 + 0j), np.full(2, 20 + 0j), SHAPES)) == 2


@pytest.mark.parametrize(("max_amps", "safe"), [(11.4, False), (11.6, True)])
def test_the_gate_tries_an_export_beside_a_neighbours_import(tmp_path, max_amps, safe):
    site = neighbours(tmp_path, max_amps)
    told = Telemetry(time=START, soc=0.5, load_kw=0.0, renewable_kw=0.0, battery_kw=0.0, tracks_band=True)
    seen, ends_kw = Snapshot(START, dict.fromkeys(site.index, told)), np.array([[-20.0, 0], [0, 20]])
    command = Command(np.zeros(2), np.full(2, np.inf), np.zeros(0), Bands(np.ones(2, bool), ends_kw, ends_kw))
    forecast = Forecast.recorded(site, site.time_grid.window(START, 1))
    verdict = Gate(site, PlantModel(site)).check(seen, State.measured(site, seen), forecast, command).verdict
    assert verdict.safe == safe and all("max_amps" in reason for reason in verdict.reasons)


def test_the_agents_ranges_hold_a_current_in_every_mix(tmp_path):
    site = neighbours(tmp_path, 9.17)
    forecast, idle = Forecast.recorded(site, site.time_grid.window(START, 1)), np.zeros((2, 1))
    room_kw = Allocator(Connections(site))._verified_kw(
        idle[:, 0] + 0j, SHAPES, np.array([[16.0, 4], [4, 16]]), idle[:, 0]
    )
    amps = plant_network(site).solve(every_corner(-room_kw[0], room_kw[1]) + 0j, forecast.shapes[:, 0]).amps
    assert amps[:, 2].max() <= 9.17 and room_kw.min() == 4
