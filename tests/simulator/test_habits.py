"""The ways in which real equipment differs from its data sheet."""

from datetime import timedelta

import pytest

from gridmodel import InputError
from simulator.plant import Plant
from simulator.scenario import Scenario, load_scenario
from tests.simulator.small_sites import HOUR, house, laterals, lease
from tests.sites import START, battery

SECOND = timedelta(seconds=1)
TAPER = [[0.8, 0.5], [0.9, 0.25]]


def plant_with(site, *faults, cell=None, **device):
    name = site.microgrids[0].name
    tables = {"battery": {name: cell or {}}, "device": {name: device}, "fault": faults}
    return Plant(site, START, Scenario(format=1, **tables))


def each_second(plant, count, key):
    values = []
    for _ in range(count):
        values.append(getattr(plant.telemetry()["house"], key))
        plant.advance(plant.time + SECOND)
    return values


@pytest.mark.parametrize("steps", [1, 60])
def test_charge_power_tapers_near_full_whatever_the_step(tmp_path, steps):
    """From 50%: 36 minutes at 5 kW, then 24 at 2.5 kW, then 1.25 kW."""
    plant = plant_with(house(tmp_path), cell={"charge_taper": TAPER})
    plant.apply("house", lease(5, length=2 * HOUR))
    for k in range(1, steps + 1):
        plant.advance(START + 1.4 * HOUR * k / steps)
    reading = plant.telemetry()["house"]
    assert (reading.soc, reading.battery_kw) == pytest.approx((0.95, 1.25))
    assert reading.max_charge_kw is None


def test_discharge_stops_where_its_taper_reaches_zero(tmp_path):
    plant = plant_with(house(tmp_path), cell={"discharge_taper": [[0.3, 0.2], [0.2, 0]]})
    plant.apply("house", lease(-5, length=3 * HOUR))
    assert plant.advance(START + 0.9 * HOUR).stored_kwh[0, -1] == pytest.approx(2.5)
    assert plant.advance(START + 3 * HOUR).stored_kwh[0, -1] == pytest.approx(2)


@pytest.mark.parametrize(("soc", "limits"), [(0, (5, 0)), (0.5, (5, 5)), (0.85, (2.5, 5)), (1, (0, 5))])
def test_reported_limits_follow_the_taper_and_are_zero_at_the_ends(tmp_path, soc, limits):
    cell = {"charge_taper": TAPER, "reports_limits": True, "initial_soc": soc}
    reading = plant_with(house(tmp_path), cell=cell).telemetry()["house"]
    assert (reading.max_charge_kw, reading.max_discharge_kw) == limits


@pytest.mark.parametrize(
    ("habit", "soc", "reading"),
    [
        ({"soc_resolution": 0.05}, 0.63, 0.65),
        ({"soc_jump": [0.21, 0.19]}, 0.2101, 0.2101),
        ({"soc_jump": [0.21, 0.19]}, 0.2099, 0.1899),
        ({"soc_full_above": 0.88}, 0.89, 1),
        ({"soc_full_above": 0.88}, 0.87, 0.87),
    ],
)
def test_the_soc_reading_is_an_estimate(tmp_path, habit, soc, reading):
    plant = plant_with(house(tmp_path), cell=habit | {"initial_soc": soc})
    assert plant.telemetry()["house"].soc == pytest.approx(reading, abs=1e-4)
    assert plant.stored_kwh == pytest.approx([10 * soc])


def test_a_drifting_soc_is_right_again_when_the_fault_ends(tmp_path):
    drift = {"kind": "soc_drift", "per_hour": -0.02, "after_minutes": 60, "minutes": 180}
    plant, readings = plant_with(house(tmp_path), drift), []
    for _ in range(4):
        plant.advance(plant.time + HOUR)
        readings.append(plant.telemetry()["house"].soc)
    assert readings == pytest.approx([0.5, 0.48, 0.46, 0.5])


def test_standby_drains_an_idle_battery_to_empty_and_is_no_violation(tmp_path):
    plant = plant_with(house(tmp_path, battery=battery(min_soc=0.4)), cell={"standby_kw": 2})
    outcome = plant.advance(START + 4 * HOUR)
    assert outcome.stored_kwh[0] == pytest.approx([3, 1, 0, 0])
    assert outcome.flows.battery_loss_kw == pytest.approx([2, 2, 1, 0])
    assert outcome.flows.grid_kw[0].tolist() == [1] * 4
    assert not outcome.violations


def test_a_command_lags_and_then_ramps(tmp_path):
    plant = plant_with(house(tmp_path), lag_seconds=2, ramp_kw_per_second=1)
    plant.apply("house", lease(-3))
    assert each_second(plant, 7, "battery_kw") == pytest.approx([0, 0, 0, -1, -2, -3, -3])
    plant.release("house")
    assert each_second(plant, 6, "grid_kw") == pytest.approx([-2, -2, -2, -1, 0, 1])


def test_lag_and_ramp_cost_only_their_seconds_in_a_long_step(tmp_path):
    plant = plant_with(house(tmp_path), lag_seconds=2, ramp_kw_per_second=1)
    for _ in range(2):
        plant.apply("house", lease(2, at=plant.time))
        plant.advance(plant.time + HOUR)
    assert plant.stored_kwh == pytest.approx([9 - 2 * 3 / 3600])


def test_telemetry_comes_at_intervals_and_late(tmp_path):
    step = {"kind": "load_step", "kw": 3, "after_minutes": 0.05}  # at 3 s
    plant = plant_with(house(tmp_path), step, report_seconds=5, report_delay_seconds=2)
    assert each_second(plant, 9, "load_kw") == [1] * 7 + [4] * 2
    assert plant.telemetry()["house"].time == START + 5 * SECOND


def test_one_reading_can_be_later_than_the_others(tmp_path):
    plant = plant_with(house(tmp_path), late_seconds={"grid_kw": 2})
    plant.advance(START + 5 * SECOND)
    plant.apply("house", lease(-3))
    assert plant.telemetry()["house"].battery_kw == -3
    assert each_second(plant, 4, "grid_kw") == [1, 1, -2, -2]


def test_a_late_report_is_only_its_delay_old_after_a_long_step(tmp_path):
    plant = plant_with(house(tmp_path), report_delay_seconds=36)
    plant.apply("house", lease(2))
    plant.advance(START + HOUR)
    assert plant.telemetry()["house"].soc == pytest.approx(0.698)


@pytest.mark.parametrize(("kind", "grid_kw"), [("unmetered_load", 47.5), ("unmetered_generation", -27.5)])
def test_unmetered_power_is_at_the_meter_and_on_the_feeder_only(tmp_path, kind, grid_kw):
    plant = plant_with(laterals(tmp_path, 10, 10), {"kind": kind, "kw": 37.5, "microgrid": "a"})
    reading = plant.telemetry()["a"]
    assert (reading.load_kw, reading.renewable_kw, reading.grid_kw) == (10, 0, grid_kw)
    assert reading.voltage_pu == pytest.approx(0.5 + (0.25 - grid_kw / 1000) ** 0.5)
    assert plant.advance(START + HOUR).flows.grid_kw[:, 0].tolist() == [grid_kw, 10]


@pytest.mark.parametrize(("reported", "on_grid"), [(False, [None, None]), (True, [False, True])])
def test_in_an_outage_the_battery_serves_the_load_whatever_is_commanded(tmp_path, reported, on_grid):
    plant = plant_with(house(tmp_path), {"kind": "outage", "minutes": 60, "reported": reported})
    plant.apply("house", lease(3, length=2 * HOUR))
    during = plant.telemetry()["house"]
    outcome = plant.advance(START + HOUR)
    after = plant.telemetry()["house"]
    assert (during.voltage_pu, during.grid_kw, during.battery_kw) == (0, 0, -1)
    assert (outcome.costs.total, outcome.idle_costs.total, outcome.stored_kwh.item()) == (0, 0, 4)
    assert (after.voltage_pu, after.grid_kw) == (None, 4)
    assert [during.on_grid, after.on_grid] == on_grid


@pytest.mark.parametrize(("changes", "powers"), [({"load_kw": 8}, (5, 0, -5)), ({"pv_kw": 9}, (1, 6, 5))])
def test_an_island_sheds_or_curtails_what_its_battery_cannot_balance(tmp_path, changes, powers):
    reading = plant_with(house(tmp_path, **changes), {"kind": "outage"}).telemetry()["house"]
    assert (reading.load_kw, reading.renewable_kw, reading.battery_kw) == powers


def test_an_island_leaves_the_feeder_and_its_links(tmp_path):
    plant = plant_with(laterals(tmp_path, 90, 10), {"kind": "outage", "microgrid": "a"})
    for name in "ab":
        plant.apply(name, lease(links={"a-b": -5}))
    outcome = plant.advance(START + HOUR)
    assert outcome.flows.grid_kw[:, 0].tolist() == [0, 10]
    assert not outcome.violations
    assert not outcome.broken_when_idle


@pytest.mark.parametrize("released", [False, True])
def test_a_devices_own_mode_can_be_self_consumption_within_its_band(tmp_path, released):
    plant = plant_with(house(tmp_path, battery=battery(min_soc=0.3)), own_mode="self_consumption")
    if released:
        plant.apply("house", lease(4, length=3 * HOUR, battery_released=True))
    outcome = plant.advance(START + 3 * HOUR)
    assert outcome.flows.grid_kw[0] == pytest.approx([0, 0, 1])
    assert not outcome.violations


def test_a_released_battery_idles_by_default_and_the_solar_limit_holds(tmp_path):
    plant = Plant(house(tmp_path, pv_kw=6), START)
    plant.apply("house", lease(4, battery_released=True, renewable_limit_kw=2))
    assert plant.telemetry()["house"].grid_kw == -1


@pytest.mark.parametrize(
    ("tracks", "band", "grid_kw"),
    [
        (True, {"grid_min_kw": 0, "grid_max_kw": 0}, [0, 0]),
        (True, {"grid_max_kw": 3}, [2, 3]),
        (True, {"grid_max_kw": 0, "battery_min_kw": -2}, [0, 2]),
        (True, {"grid_min_kw": 4}, [4, 5]),
        (False, {"grid_min_kw": 0, "grid_max_kw": 0}, [2, 5]),
    ],
)
def test_a_device_that_tracks_a_band_holds_its_meter_through_a_load_step(tmp_path, tracks, band, grid_kw):
    step = {"kind": "load_step", "kw": 3, "after_minutes": 30}
    plant = plant_with(house(tmp_path), step, tracks_band=tracks)
    plant.apply("house", lease(1, **band))
    assert plant.telemetry()["house"].tracks_band == tracks
    assert plant.advance(START + HOUR).flows.grid_kw[0] == pytest.approx(grid_kw)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[device.hose]", 'did you mean "house"'),
        ("[device.house]\nlag_seconds = -1", "lag_seconds"),
        ("[device.house]\nlate_seconds = {grid = 1}", "grid_kw"),
        ("[battery.house]\ncharge_taper = [[80, 0.5]]", "charge_taper"),
        ("[battery.house]\ncharge_taper = [[0.8, 0.5], [0.8, 0.2]]", "0.8 is there twice"),
        ("[battery.house]\nsoc_jump = [0.19, 0.21]", "the higher reading"),
    ],
)
def test_a_bad_habit_is_refused_with_its_place(tmp_path, text, message):
    (tmp_path / "scenario.toml").write_text(f"format = 1\n{text}\n")
    with pytest.raises(InputError, match=message):
        load_scenario(tmp_path / "scenario.toml", house(tmp_path))
