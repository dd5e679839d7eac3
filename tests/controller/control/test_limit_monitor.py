"""The limit monitor on a three-phase feeder."""

from dataclasses import replace

import pytest

from controller.control.limit_monitor import LimitMonitor
from tests.loops import loop_for, run
from tests.phases import phase_site


@pytest.mark.parametrize(
    ("phase_pu", "keys"),
    [
        ((1.04, 0.96, 1.0), []),
        ((1.06, 0.97, 0.97), ["v_max_pu"]),
        ((1.0, 1.06, 0.94), ["v_min_pu", "v_max_pu"]),
    ],
)
def test_one_phase_past_a_limit_is_an_alarm_though_the_mean_is_nominal(tmp_path, phase_pu, keys):
    home = {"name": "house", "bus": "1", "load_kw": 1, "pv_kw": 1}
    site = phase_site(tmp_path, [("0", "1", 0.2, 0.05, 0.8, 0.08, "")], [home])
    run(loop := loop_for(site, forecast="perfect", seconds=20), 0.3)
    chosen = loop.in_force
    told = replace(chosen.seen.readings["house"], voltage_pu=1.0, phase_pu=phase_pu)
    tracked = replace(chosen, seen=replace(chosen.seen, readings={"house": told}))
    assert list(LimitMonitor(site).alarms(chosen, tracked)) == [f"house measures past {key}" for key in keys]
