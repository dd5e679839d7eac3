"""A band holds the meter's total, and the fuse blows by phase. 16 A is 3.68 kW."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from simulator.check import PlantModel
from simulator.gate import Gate
from tests.loops import house_site, loop_for, run


@pytest.fixture
def charging(tmp_path):
    """On phase a, for a minute. Then the load on the other two stops."""
    site = house_site(
        tmp_path,
        {"load_kw": [5] + [0.2] * 200},
        step_minutes=1,
        max_amps=16,
        cells={"phase": "a", "max_charge_kw": 8, "capacity_kwh": 40, "initial_soc": 0.2},
        tariff={"import_price": -0.1, "export_price": -0.2},
        control={"horizon_hours": 1},
    )
    device = {"load_by_phase": (0, 0.5, 0.5), "tracks_band": True}
    run(loop := loop_for(site, forecast="persistence", seconds=20, device=device), 1)
    return site, loop


def test_a_battery_does_not_take_up_the_room_of_another_phase(charging):
    _, loop = charging
    unread = loop.plant.advance(loop.plant.time + timedelta(seconds=4))
    assert not unread.violations and unread.flows.battery_kw[0, -1] == pytest.approx(3.68, abs=0.01)


def test_the_gate_checks_each_phase_at_the_ends_of_a_band(charging):
    site, loop = charging
    decision = loop.in_force
    sent = decision.clearance.command
    wider = replace(sent, bands=replace(sent.bands, battery_kw=np.add(sent.bands.battery_kw, [[0], [1]])))
    clearance = Gate(site, PlantModel(site)).check(decision.seen, decision.state, decision.present, wider)
    assert clearance.verdict.reasons == ("house: phase a is 1 kW past max_amps",)
