"""The gate judges all that a command permits, and nothing else can make a setpoint."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from gridmodel import Telemetry, load_site
from gridmodel.mpc import Forecast, Snapshot, State
from simulator.check import PlantModel
from simulator.gate import Bands, Command, Gate
from tests.sites import START, battery, write_site

MINUTE = timedelta(minutes=1)


@pytest.fixture
def site(tmp_path):
    """1 ohm at 1 kV: 52.5 kW of export bring the far end to 1.05 pu, and 47.5 kW of import to 0.95."""
    (tmp_path / "buses.csv").write_text("bus,p_kw,q_kvar\ns,0,0\nend,0,0\n")
    (tmp_path / "branches.csv").write_text("from_bus,to_bus,r_ohm,x_ohm\ns,end,1,0\n")
    feeder = {"buses": "buses.csv", "branches": "branches.csv", "substation": "s", "nominal_kv": 1}
    farm = {"name": "farm", "bus": "end", "load_kw": 10, "pv_kw": 20, "max_import_kw": 60}
    cells = battery(max_charge_kw=60, max_discharge_kw=60)
    return load_site(write_site(tmp_path, microgrid=[farm | {"battery": cells}], feeder=feeder))


def cleared(site, battery_kw=0.0, limit_kw=np.inf, band=None, made_kw=20.0, soc=0.5, **marks):
    """For a minute, with 10 kW of load and, as far as is known, 20 kW of sun."""
    seen = Snapshot(START, {"farm": Telemetry(time=START, soc=soc, renewable_kw=made_kw)}, **marks)
    forecast = replace(Forecast.recorded(site, site.time_grid.window(START, 1)), hours=np.array([1 / 60]))
    bands = band and Bands(np.array([True]), *np.array(band, dtype=float).reshape(2, 2, 1))
    command = Command(np.array([battery_kw], dtype=float), np.array([limit_kw]), np.zeros(0), bands)
    return Gate(site, PlantModel(site)).check(seen, State.measured(site, seen), forecast, command)


CURTAILED = {"curtailed": frozenset({"farm"})}


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ({"limit_kw": 62, **CURTAILED}, None),
        ({"limit_kw": 64, **CURTAILED}, "past v_max_pu"),
        (CURTAILED, "nothing bounds the meter of farm"),
        ({"limit_kw": 64}, None),
        ({"battery_kw": 50, "limit_kw": 20}, None),
        ({"battery_kw": 50, "limit_kw": 20, "made_kw": 5, **CURTAILED}, "past v_min_pu"),
        ({"battery_kw": 50, "unconfirmed_kw": {"farm": 9}}, "past v_min_pu"),
        ({"band": [-50, 47, -60, 60]}, None),
        ({"band": [-50, 49, -60, 60]}, "past v_min_pu"),
        ({"band": [-54, 47, -60, 60]}, "past v_max_pu"),
        ({"band": [-50, np.inf, -60, 60]}, "nothing bounds the meter of farm"),
        ({"band": [-50, 47, -61, 60]}, "past max_discharge_kw"),
        ({"band": [-50, 47, -60, 60], "soc": 0.05}, "past min_soc"),
        ({"band": [55, 55, -60, 60]}, "past v_min_pu"),
    ],
    ids=str,
)
def test_the_ends_of_what_is_permitted_are_checked(site, command, reason):
    reasons = cleared(site, **command).verdict.reasons
    assert reason in reasons[0] if reason else not reasons


def test_a_rejected_or_changed_command_gives_no_setpoint(site):
    safe, unsafe = cleared(site, 5), cleared(site, 70)
    assert safe.setpoints("a", START, MINUTE)["farm"].setpoint.battery_kw == 5
    for clearance in unsafe, replace(safe, command=unsafe.command):
        with pytest.raises(TypeError, match="only the gate"):
            clearance.setpoints("a", START, MINUTE)
    with pytest.raises(ValueError, match="read-only"):
        safe.command.battery_kw[0] = 70


def test_a_lease_does_not_outlast_the_energy_that_a_band_permits(site):
    lease = cleared(site, band=[0, 0, -60, 60], soc=0.2).setpoints("a", START, 10 * MINUTE)["farm"].setpoint
    assert lease.valid_until == START + 2 * MINUTE
