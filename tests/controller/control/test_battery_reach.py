"""A battery that may not export can still feed a car."""

from datetime import timedelta

import pytest

from controller.control.decision import OperatorCommands, Override
from tests.cars import car, car_site
from tests.loops import loop_for, run
from tests.sites import START, battery


def house_loop(folder):
    """The car needs all of its 7 kW, and the battery's 5 kWh are worth most in the second hour."""
    cells = battery(grid_export=False, grid_charge=False, min_soc=0, final_soc=[0, 1])
    site = car_site(folder, car(energy_kwh=28, ready_by="04:00"), prices=[0.1, 0.9, 0.1, 0.1], battery=cells)
    return loop_for(site, forecast="perfect", seconds=20)


def test_an_override_may_discharge_into_a_car(tmp_path):
    run(loop := house_loop(tmp_path), 0.3)
    loop.machine.commands = OperatorCommands(False, {"house": Override(-4, START + timedelta(minutes=30))})
    assert run(loop, 1).grid_kw == pytest.approx(1 + 7 - 4, abs=0.01)
