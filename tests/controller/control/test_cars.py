"""Cars in closed loop, judged at the meter and by the energy that they get."""

import numpy as np
import pytest

from tests.cars import car, car_site, stay
from tests.loops import loop_for, run

NIGHT = {"energy_kwh": 10, "ready_by": "05:00"}


def test_the_default_need_is_met_in_the_cheap_hours_and_only_once(tmp_path):
    trace = run(loop_for(car_site(tmp_path, car(**NIGHT)), forecast="perfect", seconds=1800), 360)
    assert trace.grid_kw == pytest.approx(1 + np.repeat([0, 7, 0, 3, 0, 0], 2), abs=0.01)


def test_a_session_is_planned_when_the_car_arrives_and_is_ready_within_a_slot(tmp_path):
    site = car_site(tmp_path, car(sessions=[stay(1.5, 3.5, 8)]))
    trace = run(loop_for(site, forecast="perfect", seconds=1800), 240)
    assert trace.grid_kw - 1 == pytest.approx([0, 0, 0, 7, 1, 1, 7, 0], abs=0.01)
