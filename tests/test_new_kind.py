"""The toy tank, which no file of coopgrid names, from the site file to the meter."""

import csv
import json
import subprocess
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import controller
import tests.toy_tank  # noqa: F401
from controller.control.step import ControlStep
from controller.planning.result import PlanningError
from forecasting.forecasters import make_forecaster
from gridmodel import InputError, Telemetry, load_site
from gridmodel.mpc import AssetState, Forecast, Snapshot, State
from gridmodel.schedule import Step
from simulator.check import PlantModel
from tests.brokers import Mosquitto
from tests.loops import loop_for, run
from tests.sites import COOPGRID, START, battery, coopgrid, write_site

PRICES = {"price": [0.1, 0.5, 0.5, 0.2, 0.5]}
CHEAPEST_KW = [3, 0, 0, 2, 0]  # a kelvin is lost each hour, from 50 °C
LINK = {"from": "house", "to": "shed", "resistance_ohm": 0.1, "voltage_kv": 1, "max_kw": 5}


def tank_site(folder, tanks=({"name": "boiler"},), others=(), links=(), **changes):
    house = {"name": "house", "load_kw": 1, "tank": list(tanks)} | changes
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}, "link": list(links)}
    return write_site(folder, PRICES, microgrid=[*others, house], **tables)


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """For other processes, which find the kind through its entry point."""
    (record := tmp_path / "packages" / "toy-1.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: toy\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[coopgrid.assets]\ntank = tests.toy_tank\n")
    monkeypatch.setenv("PYTHONPATH", str(record.parent), prepend=":")


@pytest.mark.parametrize("method", ["sequential", "socp", "admm"])
def test_every_method_heats_in_the_cheap_hours(tmp_path, method):
    shed = {"name": "shed", "load_kw": 1, "tank": [{"name": "small", "loss_kw": 0.5}]}
    site = load_site(tank_site(tmp_path, others=[shed], links=[LINK]))
    plan = controller.plan(site, method=method).to_dict()
    boiler = plan["microgrids"]["house"]["assets"]["boiler"]
    assert boiler["kw"] == pytest.approx(CHEAPEST_KW, abs=0.02)
    assert boiler["temperature_c"] == pytest.approx([52, 51, 50, 51, 50], abs=0.02)
    assert plan["microgrids"]["shed"]["assets"]["small"]["kw"] == pytest.approx([2.5, 0, 0, 0, 0], abs=0.02)
    assert plan["objective"] == pytest.approx(2 * 1.8 + 0.7 + 0.25, abs=0.01)


def test_the_command_finds_an_installed_kind_and_names_a_need_that_cannot_be_met(tmp_path, installed):
    path = tank_site(tmp_path, [{"name": "weak", "max_kw": 0.5}])
    (relaxed,) = json.loads(coopgrid("plan", path, "--json").stdout)["relaxed"]
    assert (relaxed["limit"], relaxed["where"], relaxed["unit"]) == ("min_c", "house/weak", "K")
    assert relaxed["amount"] == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"tanks": [{"name": "a", "max_kw": "big"}]},
            'microgrid "house": tank "a": max_kw: must be a number',
        ),
        ({"tanks": [{"name": "a", "max_kv": 3}]}, 'tank "a": unknown key "max_kv"; did you mean "max_kw"'),
        ({"tank": {"name": "a"}}, r"must be written \[\[microgrid.tank\]\]"),
        ({"tanks": [{}]}, 'tank 1: the key "name" is missing'),
        ({"tanks": [{"name": "a"}, {"name": "A"}]}, 'two assets are named "A"'),
        ({"tanks": [{"name": "battery"}], "battery": battery()}, 'two assets are named "battery"'),
        ({"boiler": [{"name": "a"}]}, 'microgrid "house": unknown key "boiler"'),
        ({"base": 1}, 'microgrid "house": unknown key "base"'),
    ],
)
def test_bad_settings_are_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        load_site(tank_site(tmp_path, **changes))


@pytest.mark.parametrize(
    ("kw", "celsius", "available", "reason"),
    [
        (3, 50, True, None),
        (3.1, 50, True, "house/boiler is past what it can hold by 0.1 kW"),
        (3, 59, True, "house/boiler is past what it can hold by 1 kW"),
        (1, np.nan, False, "house/boiler is past what it can hold by 1 kW"),
        (0, np.nan, False, None),
        (np.nan, 50, True, "tank_kw is not finite"),
    ],
)
def test_the_check_holds_it_to_its_own_physics(tmp_path, kw, celsius, available, reason):
    site = load_site(tank_site(tmp_path))
    told = AssetState(np.array([available]), {"temperature_c": np.array([celsius], dtype=float)})
    forecast = Forecast.recorded(site, site.time_grid.window(START, 1))
    step = Step.idle(site).with_kw(tank=np.array([kw]))
    verdict = PlantModel(site).check(replace(State.initial(site), assets={"tank": told}), forecast, step)
    assert verdict.reasons == ((reason,) if reason else ())


def test_in_closed_loop_it_is_paid_for_at_the_meter_and_is_not_taken_for_load(tmp_path):
    trace = run(loop_for(load_site(tank_site(tmp_path)), forecast="perfect", seconds=600), 120)
    assert trace.grid_kw == pytest.approx(1 + np.repeat(CHEAPEST_KW[:2], 6), abs=0.01)
    assert trace.whole.costs.total == pytest.approx(0.4 + 0.5, abs=0.01)
    assert trace.whole.idle_costs.total == pytest.approx(trace.whole.costs.total)  # its heat is no loss


@pytest.mark.parametrize(("cells", "tank_kw"), [(None, 1), (battery(max_discharge_kw=1), 2)])
def test_it_gives_way_at_the_next_reading_where_no_battery_can_hold_the_fuse(tmp_path, cells, tank_kw):
    site = load_site(tank_site(tmp_path, max_import_kw=5, **{"battery": cells} if cells else {}))
    hob = {"kind": "load_step", "microgrid": "house", "kw": 3, "after_minutes": 10}
    trace = run(loop_for(site, hob, forecast="perfect", seconds=60), 15)
    assert [lease.assets["boiler"]["kw"] for lease in trace.leases[9:11]] == pytest.approx(
        [3, tank_kw], abs=0.01
    )
    assert trace.grid_kw.max() <= 5.001


class Failing:
    def plan(self, *_):
        raise PlanningError("no solution")


@pytest.mark.parametrize(("told", "sent"), [({"temperature_c": 50.0}, {"boiler": {"kw": 0}}), ({}, {})])
def test_with_no_plan_it_takes_its_safe_default_and_with_no_reading_it_is_released(tmp_path, told, sent):
    site = load_site(tank_site(tmp_path))
    reading = Telemetry(time=START, load_kw=1.0, assets={"boiler": {"kw": 0.0} | told})
    control = ControlStep(site, make_forecaster(site, "perfect"), Failing(), PlantModel(site))
    leases = control.decide(Snapshot(START, {"house": reading})).setpoints("1", START, timedelta(minutes=1))
    assert leases["house"].setpoint.assets == sent


@pytest.mark.slow
def test_a_real_daemon_heats_a_simulated_tank_over_mqtt_and_stores_it(tmp_path, installed):
    site, state = tank_site(tmp_path), ("--state", tmp_path / "state")
    with Mosquitto(tmp_path) as broker:
        options = "--broker", broker.url, "--follow-clock", "--http", "127.0.0.1:0"
        with subprocess.Popen([*COOPGRID, "run", site, *options, *state]) as daemon:
            try:
                plant = coopgrid(
                    "plant", site, "--broker", broker.url, "--speed", "max", "--slots", 3, "--json"
                )
            finally:
                daemon.terminate()
    assert json.loads(plant.stdout)["violations"] == 0
    history = coopgrid("history", site, *state, "--simulated", "--table", "assets").stdout
    rows = [(row["channel"], float(row["value"])) for row in csv.DictReader(history.splitlines())]
    assert dict(rows[:2]) == pytest.approx({"kw": 3, "temperature_c": 52}, abs=0.01)
    assert dict(rows[2:4]) == pytest.approx({"kw": 0, "temperature_c": 51}, abs=0.01)
