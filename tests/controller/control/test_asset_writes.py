"""The deadband and the write budget of an asset's own device, by what it is sent and by the meter."""

import random

import numpy as np

from controller.control.lease_book import BURST_WRITES
from controller.control.timing import timing_for
from gridmodel import load_site
from tests.loops import loop_for, run
from tests.test_new_kind import tank_site


def writes_under(folder, loads_kw, **device):
    """The tank is planned at 3 kW, but the fuse leaves it 4 kW less these loads, of 15 seconds each."""
    site = load_site(tank_site(folder, [{"name": "boiler", "device": device}], max_import_kw=5))
    steps = [
        {"kind": "load_step", "microgrid": "house", "kw": kw, "after_minutes": k / 4, "minutes": 1 / 4}
        for k, kw in enumerate(loads_kw, 1)
    ]
    loop = loop_for(site, *steps, forecast="perfect", seconds=5)
    loop.machine.timing = timing_for(site.control.lease_seconds, 0.0)  # as on the wall clock
    trace = run(loop, len(loads_kw) / 4)
    assert trace.grid_kw[2::3].max() <= 5.001
    return np.count_nonzero(np.diff([lease.assets["boiler"]["kw"] for lease in trace.leases]))


def test_once_its_writes_are_spent_it_is_sent_only_what_holds_the_fuse(tmp_path):
    dice = random.Random(1)
    loads_kw = [dice.uniform(1.5, 3) for _ in range(60)]
    assert writes_under(tmp_path, loads_kw) > 50
    assert BURST_WRITES <= writes_under(tmp_path, loads_kw, max_writes_per_hour=6) < 30


def test_a_few_watts_of_room_are_not_worth_a_write(tmp_path):
    assert writes_under(tmp_path, [2, 2.008] * 15) < 20
