import math
from datetime import timedelta

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridmodel import Telemetry, load_site
from gridmodel.plausibility import PlausibilityCheck
from tests.sites import START, battery, write_site

FIELDS = ["soc", "load_kw", "renewable_kw", "battery_kw", "grid_kw", "voltage_pu"]


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    """A load of about 1 kW, 4 kW of solar power and a 5 kW battery."""
    microgrid = {"name": "house", "load_kw": 1, "pv_kw": 4, "battery": battery()}
    return PlausibilityCheck(
        load_site(write_site(tmp_path_factory.mktemp("site"), microgrid=[microgrid])), "house"
    )


def validated(plausibility, seconds=0, **changes):
    values = {"soc": 0.55, "load_kw": 2, "renewable_kw": 1, "battery_kw": 3} | changes
    return plausibility.validate(Telemetry(time=START + timedelta(seconds=seconds), **values), START, 90)


@pytest.mark.parametrize(
    "honest",
    [
        {},
        {"grid_kw": 4},
        {"grid_kw": 4.4},  # the battery is measured on its DC side
        {"seconds": 30},
        {"seconds": -80},
        {"battery_kw": 5.4},
        {"load_kw": 35},  # two cars and an oven
        {"load_kw": 0, "renewable_kw": 0, "battery_kw": 0.05, "grid_kw": -0.05},
    ],
)
def test_an_honest_device_is_valid(house, honest):
    validation = validated(house, **honest)
    assert validation.problems == ()
    assert validation.reading.soc == 0.55


def test_noise_past_a_physical_bound_is_cut_off(house):
    reading = validated(house, soc=1.004, renewable_kw=-0.02).reading
    assert (reading.soc, reading.renewable_kw) == (1, 0)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"battery_kw": -3, "grid_kw": 4}, "sign of battery_kw is likely flipped"),
        (
            {"battery_kw": 3000},
            "battery_kw is 3000, beyond the battery's rating of 5 kW; likely W sent as kW",
        ),
        ({"load_kw": 1.1, "grid_kw": -3.1}, "sign of battery_kw is likely flipped"),  # or of grid_kw
        ({"load_kw": 450, "battery_kw": 0}, "likely W sent as kW"),
        ({"load_kw": 80, "grid_kw": 2.08}, "load_kw is likely W sent as kW"),
        ({"seconds": -91}, "91 s old"),
        ({"seconds": 3600}, "3600 s ahead"),
    ],
)
def test_a_device_that_may_take_commands_wrongly_is_not_valid_at_all(house, fault, cause):
    validation = validated(house, **fault)
    assert validation.reading is None
    assert cause in validation.problems[0].text


@pytest.mark.parametrize(
    ("fault", "field", "cause"),
    [
        ({"soc": 55}, "soc", "likely percent"),
        ({"soc": -1}, "soc", "must be 0 to 1"),
        ({"soc": None}, "soc", "soc is missing"),
        ({"voltage_pu": 231}, "voltage_pu", "likely volts"),
        ({"renewable_kw": -3}, "renewable_kw", "sign is likely flipped"),
        ({"load_kw": -2}, "load_kw", "sign is likely flipped"),
        ({"grid_kw": -4}, "grid_kw", "sign of grid_kw is likely flipped"),
        ({"load_kw": 4e6}, "load_kw", "far beyond"),
    ],
)
def test_one_wrong_value_is_dropped_and_its_cause_named(house, fault, field, cause):
    validation = validated(house, **fault)
    assert (getattr(validation.reading, field), validation.reading.battery_kw) == (None, 3)
    assert [cause in problem.text for problem in validation.problems] == [True]


def test_an_imbalance_with_no_single_cause_is_told_and_the_reading_kept(house):
    validation = validated(house, grid_kw=9)
    assert validation.reading.battery_kw == 3
    assert "off by 5 kW" in validation.problems[0].text


def test_the_balance_counts_a_links_loss_at_its_receiving_end(feeder34):
    # 100 kW through 2.5 ohm at 1.58 kV loses 10.01 kW.
    reading = Telemetry(
        time=START, load_kw=90, renewable_kw=0, battery_kw=0, grid_kw=0, links={"mg1-mg2": 100, "mg2-mg3": 0}
    )
    assert PlausibilityCheck(feeder34, "mg2").imbalance_kw(reading) == pytest.approx(0.014, abs=1e-3)


def test_a_device_that_leaves_its_links_out_is_not_held_to_the_balance(feeder34):
    assert validated(PlausibilityCheck(feeder34, "mg2"), battery_kw=30, grid_kw=-29).problems == ()


@settings(suppress_health_check=[HealthCheck.too_slow])
@given(st.fixed_dictionaries(dict.fromkeys(FIELDS, st.none() | st.floats() | st.floats(-9, 9))))
def test_whatever_is_valid_is_physical_and_was_told(house, values):
    reading = validated(house, **values).reading
    for field in FIELDS if reading else ():
        if (value := getattr(reading, field)) is not None:
            assert math.isfinite(value)
            assert value == pytest.approx(values[field], abs=0.3)
    assert not reading or (0 <= (reading.soc or 0) <= 1 and abs(reading.battery_kw or 0) <= 7.8)


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    microgrid = {"name": "house", "pv_kw": 4, "battery": battery(), "max_amps": 25, "max_kva": 5}
    return PlausibilityCheck(
        load_site(write_site(tmp_path_factory.mktemp("site"), microgrid=[microgrid])), "house"
    )


BY_PHASE = {"phase_kw": (5, -2, 1), "phase_amps": (22, 9, 5), "phase_pu": (0.97, 1.04, 1), "reactive_kvar": 2}


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("phase_kw", (5, 2, 1), "does not add up"),
        ("phase_kw", (5000, -2000, 1000), "likely W"),
        ("phase_amps", (22, -9, 5), "no sign"),
        ("phase_amps", (22000, 9000, 5000), "likely mA"),
        ("phase_amps", (0, 0, 0), "cannot carry"),
        ("phase_pu", (230, 231, 229), "likely volts"),
        ("phase_pu", (1, 0, 1), "1 is nominal"),
        ("reactive_kvar", 2000, "likely var"),
    ],
)
def test_a_wrong_reading_by_phase_is_missing_and_the_rest_stays(fused, key, value, cause):
    assert validated(fused, grid_kw=4, **BY_PHASE).problems == ()
    validation = validated(fused, grid_kw=4, **BY_PHASE | {key: value})
    assert [(problem.field, cause in problem.text) for problem in validation.problems] == [(key, True)]
    assert {name: getattr(validation.reading, name) for name in BY_PHASE} == BY_PHASE | {key: None}
    assert validation.reading.grid_kw == 4


def test_the_phases_of_a_meter_with_a_flipped_sign_go_with_it(tmp_path):
    site = load_site(write_site(tmp_path, microgrid=[{"name": "house", "load_kw": 1, "battery": battery()}]))
    told = {"load_kw": 5, "battery_kw": 0, "grid_kw": -4, "phase_kw": (-2, -1, -1)}
    reading = validated(PlausibilityCheck(site, "house"), **told).reading
    assert (reading.grid_kw, reading.phase_kw, reading.load_kw) == (None, None, 5)
