from functools import cache

import numpy as np
import pytest

from gridmodel import Telemetry
from gridmodel.io.sitefile import build_site
from gridmodel.mpc import Snapshot, State
from simulator.fuses import Fuses
from tests.sites import CASES, START, battery

VOLTS, FUSE_KW = 200, 5  # at 25 A


@cache
def house(on, connected):
    microgrid = {"name": "a", "load_kw": 1, "max_amps": 25, "phase_voltage_v": VOLTS, "phase": connected}
    document = {"format": 1, "name": "home", "timezone": "UTC", "tariff": {"import_price": 0.3}}
    return build_site(
        document | {"microgrid": [microgrid | {"battery": battery(phase=on)}]}, CASES / "a.toml"
    )


def allowed(grid_kw, on=None, connected=None, battery_kw=0.0, **readings):
    """The lowest and highest that the battery may take the meter to."""
    site, other_kw = house(on, connected), np.array([grid_kw - battery_kw])
    reading = Telemetry(time=START, soc=0.5, grid_kw=grid_kw, battery_kw=battery_kw, **readings)
    seen = Snapshot(START, {"a": reading})
    state = State.measured(site, seen)
    fuses = Fuses(site).as_read(seen, state)
    return tuple(
        kw[0]
        for kw in (fuses.meter_range_kw({}, other_kw, other_kw) if fuses else state.grid_limits_kw(site))
    )


def test_the_worst_phase_sets_the_range():
    assert allowed(3, phase_kw=(4, 0, -1)) == pytest.approx((3 - 3 * 4, 3 + 3 * 1))
    assert allowed(3, phase_kw=(4, 0, -1), phase_pu=(0.9, 1, 1))[1] == pytest.approx(3 + 3 * 0.5)


def test_a_one_phase_battery_moves_only_its_own_phase():
    assert allowed(3, on="c", phase_kw=(4, 0, -1)) == pytest.approx((3 - 4, 3 + 6))
    assert allowed(6, on="c", phase_kw=(6, 0, 0)) == pytest.approx((1, 11))


def test_reactive_current_takes_its_part_of_the_fuse():
    assert allowed(0, on="a", phase_kw=(0, 0, 0), phase_amps=(15, 0, 0)) == pytest.approx((-4, 4))


def test_the_meters_total_tells_which_way_an_overloaded_phase_flows():
    importing, exporting = (allowed(kw, on="a", phase_amps=(30, 10, 10)) for kw in (10, -10))
    assert importing[1] <= 10 - 1
    assert exporting[0] >= -10 + 1
    assert importing[0] < importing[1]


def test_phases_that_are_overloaded_both_ways_are_made_no_worse():
    assert allowed(1, phase_kw=(7, -6, 0)) == pytest.approx((1, 1))


def test_with_no_reading_by_phase_the_rest_is_taken_as_even():
    assert allowed(3, battery_kw=0) == pytest.approx((-15, 15))
    for battery_kw in 0, 2, 4:  # its own power must not pass for a load on all three
        assert allowed(3 + battery_kw, on="b", battery_kw=battery_kw)[1] == pytest.approx(3 + 4)
    assert allowed(3, connected="b") == pytest.approx((-5, 5))


@pytest.mark.parametrize("told", [("phase_kw", "phase_amps"), ("phase_amps",)])
def test_both_ends_of_the_range_keep_every_phase_under_the_fuse(told):
    dice, fullest = np.random.default_rng(2), []
    for on in [None, "a", "c"] * 60:
        kva, angle, pu = dice.uniform(-4.5, 4.5, 3), dice.uniform(0, 0.6, 3), dice.uniform(0.92, 1.1, 3)
        kw, kvar = kva * np.cos(angle), kva * np.sin(angle)
        readings = {"phase_kw": tuple(kw), "phase_amps": tuple(1000 * abs(kva) / (VOLTS * pu))}
        found = allowed(kw.sum(), on, phase_pu=tuple(pu), **{key: readings[key] for key in told})
        assert found[0] <= kw.sum() <= found[1]
        shares = np.array([phase == on for phase in "abc"]) if on else 1 / 3
        for grid_kw in found:
            fullest.append((np.hypot(kw + shares * (grid_kw - kw.sum()), kvar) / (FUSE_KW * pu)).max())
    assert max(fullest) <= 1 + 1e-9
    assert np.median(fullest) > (
        0.999 if "phase_kw" in told else 0.9
    )  # and the range is not needlessly narrow
