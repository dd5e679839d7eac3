"""Phases, reactive power and envelopes on the API, in the metrics, in Home Assistant and in the reasons."""

from dataclasses import replace
from datetime import timedelta

import pytest

from controller.control.decision import OperatorCommands
from controller.control.step import ControlStep
from controller.daemon.status import DeviceStatus, Status
from controller.planners import make_planner
from controller.web.reasons import reasons
from forecasting.forecasters import make_forecaster
from gridmodel import Telemetry
from gridmodel.mpc import Snapshot
from simulator.check import PlantModel
from tests.adapters.test_home_assistant import states_in
from tests.brokers import until
from tests.phases import one_cable
from tests.sites import START, battery

BY_PHASE = {"phase_kw": (0.0, 3.0, 0.0), "phase_amps": (0.0, 13.5, 0.0), "phase_pu": (1.0, 0.97, 1.01)}


def lopsided(folder, **tables):
    """3 kW on phase b alone, through 0.4 ohm: 2.3% off its voltage, and 0.4% of unbalance."""
    home = {"b": {"load_kw": 3, "pv_kw": 0.01, "max_kvar": 2}}
    return one_cable(folder, home, max_amps=50, forecast={"method": "perfect"}, **tables)


async def running_lopsided(rig):
    rig.devices["b"].values |= BY_PHASE | {"soc": None, "reactive_kvar": 0.25}
    await rig.dispatched()
    await until(lambda: getattr(rig.daemon.status().envelopes, "envelopes", None))


async def test_the_worst_phase_is_named_and_readings_keep_their_phases(served, tmp_path):
    async with served(lopsided(tmp_path / "site", mqtt={"home_assistant": True})) as rig:
        heard = []
        rig.connection.subscribe("#", heard.append)
        await running_lopsided(rig)
        status, metrics = await rig.get("status"), await (await rig.http.get("/metrics")).text()
        phases, (home,) = status["phases"], status["microgrids"]
        assert phases["worst"] == {"phase": "b", "bus": "1", "voltage_pu": pytest.approx(0.977, abs=1e-3)}
        assert phases["unbalance_pu"] == pytest.approx(0.004, abs=2e-4)
        assert [each["loading"] for each in phases["each"]] == pytest.approx([0, 13.3 / 50, 0], abs=0.005)
        assert (home["phase_amps"], home["reactive_kvar"]) == ([0, 13.5, 0], 0.25)
        assert home["reactive_setpoint_kvar"] == rig.devices["b"].last.reactive_kvar
        for sample in (
            'feeder_phase_lowest_voltage_ratio{phase="b"} 0.97',
            "feeder_unbalance_ratio 0.00",
            'phase_current_amperes{microgrid="b",phase="b"} 13.5',
            'reactive_power_vars{microgrid="b"} 250.0',
            'envelope_available{microgrid="b"} 1.0',
        ):
            assert f"\ncoopgrid_{sample}" in metrics

        await until(lambda: states_in(heard).get("b envelope maximum"))
        expected = {"Worst phase": "b", "b phase b current": 13.5, "b reactive power": 250}
        assert states_in(heard).items() >= expected.items() and "b phase a current" not in states_in(heard)
        assert states_in(heard)["b envelope maximum"] == home["envelope"]["grid_max_kw"]


@pytest.mark.parametrize(
    ("feeder", "max_amps", "sun_kw", "driver", "aim"),
    [
        ({"v_min_pu": 0.98}, "", 0, "voltage", "lift the voltage of phase a (limit 0.98 pu)"),
        ({"v_min_pu": 0.8, "v_max_pu": 1.03}, "", 3.5, "voltage", "lower the voltage of phase b (limit 1.03"),
        ({"max_unbalance_pu": 0.004}, "", 0, "unbalance", "keep the feeder's unbalance within 0.4%"),
        ({}, 12, 0, "current", "keep phase a of a branch within its current rating"),
    ],
)
@pytest.mark.parametrize("foreseen", [True, False])
def test_a_reason_names_the_phase_or_the_unbalance(tmp_path, feeder, max_amps, sun_kw, driver, aim, foreseen):
    """The load on a is 5 kW, by the plan or by surprise. A bus on b has sun that nobody can curtail."""
    homes = {"a": {"load_kw": "load", "battery": battery(capacity_kwh=40, charge_efficiency=0.9)}}
    columns = {"load": [5 * foreseen, 0], "price": [0.1, 0.11]}
    tables = {"columns": columns, "tariff": {"import_price": "price"}, "buses": [("1", -sun_kw, 0, "b")]}
    homes["a"]["battery"] |= {"final_soc": [0.5, 1.0]}
    site = one_cable(tmp_path, homes, max_amps, feeder=feeder, **tables)
    step = ControlStep(site, make_forecaster(site, "perfect"), make_planner(site), PlantModel(site))
    reading = Telemetry(time=START, soc=0.5, load_kw=5 * foreseen, renewable_kw=0, battery_kw=0)
    decision = step.decide(Snapshot(START, {"a": reading}))
    if not foreseen:
        reading = replace(reading, time=START + timedelta(seconds=1), load_kw=5)
        decision = step.fallback.renew(
            decision, Snapshot(reading.time, {"a": reading}), OperatorCommands(), 0.01
        )
    devices = {"a": DeviceStatus(reading, 0, (), None, None)}
    status = Status(
        time=START, role="active", commands=OperatorCommands(), decision=decision, devices=devices
    )
    (reason,) = reasons(site, status)
    assert decision.step.battery_kw[0] < -0.1
    assert (reason.driver, aim in reason.text) == (driver, True), reason.text
