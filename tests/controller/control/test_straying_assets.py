"""The meter is the truth, also when an asset does not do as it is told or is not read."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import tests.toy_tank
from controller.control.decision import OperatorCommands, Override
from controller.control.protection import Protection
from gridmodel import Telemetry
from gridmodel.mpc import Snapshot, State
from tests.loops import house_site, loop_for, run
from tests.sites import START

WARM = {"name": "boiler", "min_c": 50, "loss_kw": 0}
COLD = {"name": "boiler", "loss_kw": 3}  # it needs all of its 3 kW


def welded(loop, kw):
    """The plant's tank draws this, whatever it is told."""
    loop.plant._equipment.assets["tank"].power_kw = lambda *_: np.array([kw])


def test_the_battery_holds_the_fuse_against_a_welded_relay_and_the_asset_is_released_and_tried_again(
    tmp_path,
):
    site = house_site(tmp_path, load_kw=4, max_import_kw=5, tank=[WARM], cells={"wear_cost_per_kwh": 1})
    loop = loop_for(site, forecast="perfect", seconds=10)
    run(loop, 0.5)
    welded(loop, 3.0)
    trace = run(loop, 7)
    assert trace.grid_kw[2:].max() < 5.05
    states = [Protection.ASSET_NOT_FOLLOWING in found for found in trace.protections]
    assert states[8] and not all(states[8:])
    assert "boiler" not in trace.leases[9].assets


def test_a_silent_batterys_power_is_read_off_the_meter(tmp_path):
    loop = loop_for(house_site(tmp_path, max_import_kw=5, tank=[COLD]), forecast="perfect", seconds=10)
    loop.plant._batteries[0].target_kw = lambda *_: 3.0
    telemetry = loop.plant.telemetry
    loop.plant.telemetry = lambda *a: {
        n: replace(r, soc=None, battery_kw=None) for n, r in telemetry(*a).items()
    }
    trace = run(loop, 3)
    assert trace.grid_kw.max() < 5.05
    assert trace.leases[-1].assets["boiler"]["kw"] == pytest.approx(1, abs=0.05)


def test_an_optional_reading_that_is_missing_is_not_made_up(tmp_path, monkeypatch):
    *powers, temperature = tests.toy_tank.Tank.channels
    monkeypatch.setattr(tests.toy_tank.Tank, "channels", (*powers, replace(temperature, required=False)))
    site = house_site(tmp_path, tank=[COLD])
    reading = Telemetry(time=START, soc=0.5, load_kw=1.0, assets={"boiler": {"kw": 0.0}})
    told = State.measured(site, Snapshot(START, {"house": reading})).assets["tank"]
    assert told.available[0] and np.isnan(told.values["temperature_c"][0])


def test_an_override_takes_from_a_flexible_load_only_what_the_fuse_needs(tmp_path):
    loop = loop_for(house_site(tmp_path, max_import_kw=5, tank=[COLD]), forecast="perfect", seconds=60)
    run(loop, 1)
    commands = OperatorCommands(overrides={"house": Override(2.0, START + timedelta(hours=1))})
    decision = loop.control.fallback.renew(loop.chosen, loop.in_force.seen, commands, 1 / 60)
    assert (decision.step.battery_kw[0], decision.step["tank"][0]) == pytest.approx((2, 2), abs=0.01)
