"""Whatever the gate passes with reactive power holds on the plant, at all that the setpoints permit."""

from collections import Counter
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from gridmodel import Telemetry
from gridmodel.mpc import Forecast, Snapshot, State
from simulator.check import PlantModel
from simulator.gate import Bands, Command, Gate
from simulator.limits import Limits
from simulator.powerflow import plant_network
from tests.phases import phase_site
from tests.reactive_sites import farm_site
from tests.sites import START, battery

MINUTE = timedelta(minutes=1)


def cleared(site, seen, command):
    forecast = replace(Forecast.recorded(site, site.time_grid.window(START, 1)), hours=np.array([1 / 60]))
    return Gate(site, PlantModel(site)).check(seen, State.measured(site, seen), forecast, command)


@pytest.mark.parametrize(
    ("kvar", "limit_kw", "band_kw", "marks", "reason"),
    [
        (20, 45, None, {}, None),
        (31, 30, None, {}, "past max_kvar"),
        (20, 47, None, {}, "past max_kva by"),  # at the limit, though not at the 40 kW that it makes
        (20, 45, (-5, 5), {}, "past max_kva by"),
        (20, 45, (0, 5), {}, None),
        (-20, 45, None, {}, "past v_max_pu"),
        (-20, 45, None, {"no_reactive": frozenset(["farm"])}, "past v_max_pu"),
        (np.inf, 45, None, {}, "reactive_kvar is not finite"),
    ],
)
def test_both_ratings_and_the_feeder_are_checked(tmp_path, kvar, limit_kw, band_kw, marks, reason):
    site = farm_site(tmp_path, [40], max_kva=50, battery=battery())
    seen = Snapshot(
        START, {"farm": Telemetry(time=START, soc=0.5, renewable_kw=40, reactive_kvar=0)}, **marks
    )
    bands = band_kw and Bands(np.array([True]), np.array([[-45.0], [0]]), np.array([band_kw], dtype=float).T)
    command = Command(
        np.zeros(1), np.array([float(limit_kw)]), np.zeros(0), bands, kvar=np.array([float(kvar)])
    )
    clearance = cleared(site, seen, command)
    if reason:
        assert reason in "; ".join(clearance.verdict.reasons)
    else:
        assert clearance.setpoints("s", START, MINUTE)["farm"].setpoint.reactive_kvar == kvar


@pytest.mark.parametrize("phases", [1, 3])
def test_what_is_passed_holds_for_any_sun_and_whether_or_not_a_doubted_device_follows(tmp_path, phases):
    dice, names = np.random.default_rng(phases), ["a", "b", "c", "d"]
    homes = [
        {"name": name, "bus": str(1 + n % 2), "load_kw": 1, "pv_kw": 2, "battery": battery()}
        | {"max_kvar": 3, "max_kva": 6}
        | ({"phase": name} if phases == 3 and name != "d" else {})
        for n, name in enumerate(names)
    ]
    ohms = np.array([0.1, 0.1, 0.3, 0.3]) * (5 if phases == 1 else 1.4)
    site = phase_site(tmp_path, [(0, 1, *ohms, 25), (1, 2, *ohms, "")], homes, feeder={"phases": phases})
    network, limits, outcomes = plant_network(site), Limits(site), Counter()
    for _ in range(80):
        doubted, own_kvar = dice.random(4) < 0.3, dice.uniform(-0.3, 0.3, 4)
        readings = {
            name: Telemetry(time=START, soc=0.5, renewable_kw=2.0, reactive_kvar=own_kvar[n])
            for n, name in enumerate(names)
        }
        seen = Snapshot(START, readings, frozenset(names), no_reactive=frozenset(np.array(names)[doubted]))
        asked = dice.uniform([[-2], [2], [-3.1]], [[2], [4.5], [3.1]], (3, 4))
        clearance = cleared(site, seen, Command(asked[0], asked[1], np.zeros(0), kvar=asked[2]))
        outcomes[tuple("max_kva" in reason for reason in clearance.verdict.reasons[:1])] += 1
        if not clearance.verdict.safe:
            continue
        sent = [checked.setpoint for checked in clearance.setpoints("s", START, MINUTE).values()]
        battery_kw, limit_kw, kvar = np.array(
            [(s.battery_kw, s.renewable_limit_kw, s.reactive_kvar) for s in sent]
        ).T
        inverter_kw = battery_kw - np.where(dice.random((200, 4)) < 0.5, limit_kw, 2.0)
        assert np.abs(kvar).max() < 3.011 and np.hypot(inverter_kw, kvar).max() < 6.011
        kvar = np.where(doubted & (dice.random((200, 4)) < 0.5), own_kvar, kvar)
        excess = limits.excess(1 + inverter_kw, network.solve(1 + inverter_kw + 1j * kvar, np.ones(1)))
        assert (excess <= limits.tolerance).all()
    assert len(outcomes) == 3 and min(outcomes.values()) >= 8, outcomes  # passed, or refused for either cause
