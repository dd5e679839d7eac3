"""Islands with awkward equipment. Load that the plant drops unasked stands for a blackout."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from controller.control.protection import Protection
from gridmodel import Ack
from tests.controller.control.test_islands import ON_GRID, Failing, kw_of, looped, near, shed_kwh
from tests.islands import genset, island
from tests.loops import run
from tests.sites import battery

SPARE = genset(name="spare", cost_per_kwh=0.8, min_kw=1)


def hampered(loop, max_kw=0.0, start_seconds=0):
    """The first genset gives no more than this, and nothing until it has been asked for so long."""
    plant, asked_at = loop.plant, []
    gensets = plant._equipment.assets["genset"]
    obedient = gensets.power_kw

    def power_kw(*arguments):
        kw = obedient(*arguments)
        asked_at[:] = (asked_at or [plant.time]) if kw[0] else []
        is_ready = asked_at and plant.time - asked_at[0] >= timedelta(seconds=start_seconds)
        kw[0] = max(kw[0], -max_kw) if is_ready else 0.0
        return kw

    gensets.power_kw = power_kw
    return loop


def unasked_kw(site, trace):
    asked_kw = [lease.assets["load"]["kw"] if lease else 0.0 for lease in trace.leases]
    return np.array(asked_kw) - kw_of(site, trace, "load")


@pytest.mark.parametrize("planner", [None, Failing()])
def test_a_spare_takes_over_from_a_genset_that_does_not_start_and_is_not_stopped_for_it(tmp_path, planner):
    changes = {"battery": battery(initial_soc=0, wear_cost_per_kwh=1), "genset": [genset(min_kw=2), SPARE]}
    site = island(tmp_path, {"load_kw": [3] * 3}, **changes)
    trace = run(hampered(looped(site, planner=planner, seconds=30)), 18)
    assert kw_of(site, trace, "load")[1:] == near(0)
    assert planner or Protection.ASSET_NOT_FOLLOWING in trace.protections[-1]  # only a plan keeps asking it


@pytest.mark.parametrize(("max_kw", "load_kw"), [(0, 3), (0, 1), (2, 4)])
def test_load_is_shed_for_what_the_only_genset_does_not_give(tmp_path, max_kw, load_kw):
    site = island(tmp_path, {"load_kw": [load_kw] * 3}, battery=battery(initial_soc=0), genset=[genset()])
    trace = run(hampered(looped(site, seconds=30), max_kw), 5)
    assert unasked_kw(site, trace)[1:] == near(0)
    assert kw_of(site, trace, "load")[-1] == near(max_kw - load_kw)
    assert max_kw or Protection.ASSET_NOT_FOLLOWING in trace.protections[-1]


def test_a_genset_that_takes_two_minutes_to_start_is_waited_for(tmp_path):
    cells = battery(initial_soc=0.1, reserve_soc=0.1)
    site = island(tmp_path, {"load_kw": [3] * 3}, battery=cells, genset=[genset(min_kw=2), SPARE])
    trace = run(hampered(looped(site, seconds=20), 10, start_seconds=120), 4)
    diesel_kw, spare_kw = trace.whole.asset_kw[site.assets["genset"].rows]
    assert diesel_kw[-1] <= -3 and not spare_kw.any()
    assert shed_kwh(trace) == near([0]) and not any(trace.protections)


def test_a_refusal_does_not_take_the_battery_that_forms_the_grid_out_of_the_balance(tmp_path):
    site = island(tmp_path, {"load_kw": [3] * 3}, battery=battery(initial_soc=1))
    run(loop := looped(site, seconds=30), 1)
    loop.observer.tracking_monitor.hear("house", Ack(id="1", accepted=False, reason="cannot curtail"))
    assert kw_of(site, run(loop, 2), "load") == near(0)


@pytest.mark.parametrize("gensets", [[], [genset()]])
def test_a_lost_soc_starts_a_genset_but_does_not_turn_the_lights_off(tmp_path, gensets):
    site = island(tmp_path, {"load_kw": [3] * 3}, battery=battery(initial_soc=1), genset=gensets)
    loop = looped(site)
    telemetry = loop.plant.telemetry
    loop.plant.telemetry = lambda *a: {name: replace(r, soc=None) for name, r in telemetry(*a).items()}
    trace = run(loop, 30)
    assert shed_kwh(trace) == near([0]) and trace.battery_kw == near(0 if gensets else -3)
    assert Protection.NO_SOC in trace.protections[-1]


@pytest.mark.parametrize("planner", [None, Failing()])
def test_a_dark_island_whose_meter_reads_no_load_gets_its_genset_started(tmp_path, planner):
    site = island(tmp_path, {"load_kw": [4] * 3}, battery=battery(initial_soc=0), genset=[genset(min_kw=2)])
    loop = looped(site, planner=planner, seconds=30)
    telemetry = loop.plant.telemetry

    def served(told):
        load_kw = told.load_kw + told.assets["load"]["kw"]
        return replace(told, load_kw=load_kw, assets={"diesel": told.assets["diesel"]})

    loop.plant.telemetry = lambda *a: {name: served(told) for name, told in telemetry(*a).items()}
    assert kw_of(site, run(loop, 6), "load")[3:] == near(0)


@pytest.mark.parametrize("planner", [None, Failing()])
def test_on_the_grid_a_spare_holds_the_fuse_from_the_next_reading(tmp_path, planner):
    changes = {"genset": [genset(min_kw=2), SPARE], "max_import_kw": 1} | ON_GRID
    site = island(tmp_path, {"load_kw": [3] * 3}, **changes)
    trace = run(hampered(looped(site, planner=planner, seconds=30)), 10)  # the spare's least run
    assert trace.grid_kw[1:].max() < 1.05
