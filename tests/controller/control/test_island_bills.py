"""What the daemon records of an island, against the plant's own accounts."""

import pytest

from controller.control.metering.bill import SlotBill
from controller.control.records import SlotRecord
from controller.control.slots import SlotKeeper
from controller.control.state_machine import StateMachine
from tests.controller.control.test_islands import ON_GRID, load_step, looped, near, outage
from tests.islands import genset, island
from tests.loops import run
from tests.sites import battery


def recorded(site, minutes, *faults):
    loop, reported = looped(site, *faults), []
    slots = SlotKeeper(site, SlotBill(site, loop.control.plant_model, {}), reported.append)
    timing = loop.machine.timing
    loop.machine = StateMachine(loop.control.fallback, loop.observer, slots, reported.append, "test")
    loop.machine.timing = timing
    whole = run(loop, minutes).whole
    loop.step()
    return [item for item in reported if isinstance(item, SlotRecord)], whole


def test_an_island_has_no_import_whatever_its_load_does(tmp_path):
    site = island(tmp_path, {"load_kw": [1, 4, 2]}, battery=battery(initial_soc=1))
    records, _ = recorded(site, 120, load_step(1, 30))
    assert [record.grid_kw[0] for record in records] == [0, 0]


@pytest.mark.parametrize("cut", [False, True])
def test_a_start_is_paid_for_once_and_the_idle_bill_burns_fuel_too(tmp_path, cut):
    changes = {"genset": [genset(min_kw=1, start_cost=3)]} | (ON_GRID if cut else {})
    site = island(tmp_path, {"load_kw": [4] * 4}, **changes)
    records, whole = recorded(site, 180, *[outage(0, 300)] * cut)
    assert [record.cost for record in records] == near([5, 2, 2]) and whole.costs.total == near(9)
    assert [record.idle_cost for record in records] == near([2, 2, 2])
