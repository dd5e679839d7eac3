"""Loads that draw more or less than they are sent, beside a battery that holds the meter at zero."""

import numpy as np
import pytest

from tests.loops import house_site, loop_for, run


def loop_with(folder, **assets):
    site = house_site(folder, control={"horizon_hours": 4}, cells={"initial_soc": 0.9}, **assets)
    return loop_for(site, forecast="perfect", seconds=60)


def test_the_battery_does_not_feed_a_tank_whose_own_thermostat_is_open(tmp_path):
    tank = {"name": "tank", "max_kw": 3, "kwh_per_kelvin": 0.35, "min_c": 45, "max_c": 65, "initial_c": 44}
    loop = loop_with(tmp_path, thermal=[tank])
    loop.plant._equipment.assets["thermal"].power_kw = lambda *_: np.zeros(1)
    assert run(loop, 10).grid_kw[1:] == pytest.approx(0, abs=0.01)


def test_a_dishwasher_stays_switched_on_while_it_heats_and_while_it_pumps(tmp_path):
    loop = loop_with(tmp_path, deferrable=[{"name": "dishes", "kw": 0.8, "hours": 1.5, "latest": "01:30"}])
    device = loop.plant._equipment.assets["deferrable"]
    device.power_kw = lambda *_: np.array([2.0 if loop.plant.time.minute < 6 else 0.1])
    trace = run(loop, 12)
    assert [lease.assets.get("dishes") for lease in trace.leases] == [{"kw": 0.8}] * 12
    assert np.delete(trace.grid_kw, [0, 6]) == pytest.approx(0, abs=0.01)
