"""A protective state of a real daemon, in health, the status, Home Assistant and an alert."""

import json
import subprocess
from pathlib import Path

import pytest
import yaml

from adapters.protocol import Topics, decode_setpoint, encode
from controller.control.protection import Protection
from gridmodel import Ack, load_site
from tests.brokers import until
from tests.programs import program
from tests.sites import battery, write_site

ALERTS = Path(__file__).parents[3] / "deploy" / "prometheus" / "alerts.yml"


@pytest.fixture
def pair(tmp_path):
    houses = [{"name": name, "load_kw": 3, "max_import_kw": 10, "battery": battery()} for name in ("a", "b")]
    tables = {"microgrid": houses, "mqtt": {"home_assistant": True}, "forecast": {"method": "perfect"}}
    return load_site(write_site(tmp_path / "site", name=tmp_path.name, **tables))


async def body(rig, route):
    async with rig.http.get(route) as response:
        return response.status, await response.text()


def assert_firing(folder, metrics, alerts):
    """Prometheus's own verdict: under these samples for 40 minutes, exactly these alerts fire."""
    samples = [line.rsplit(" ", 1) for line in metrics.splitlines() if not line.startswith("#")]
    test = {
        "interval": "5m",
        "input_series": [{"series": series, "values": f"{float(value):f}+0x8"} for series, value in samples],
        "promql_expr_test": [
            {
                "expr": 'count by (alertname, microgrid) (ALERTS{alertstate="firing"})',
                "eval_time": "40m",
                "exp_samples": [
                    {"labels": f'{{alertname="{alert}", microgrid="{name}"}}', "value": 1}
                    for alert, name in alerts
                ],
            }
        ],
    }
    (file := folder / "test.yml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [test]}))
    done = subprocess.run([program("promtool"), "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("state", "values", "mode", "alerts"),
    [
        ("no_soc", {"soc": None}, "own_mode", ["CoopgridBatteryReleased", "CoopgridTelemetryImplausible"]),
        ("outage", {"voltage_pu": 0.0, "grid_kw": 0.0}, "own_mode", ["CoopgridGridOutage"]),
        ("overload", {"load_kw": 18.0, "battery_kw": -5.0}, "grid_limit", ["CoopgridOverload"]),
    ],
)
async def test_one_microgrid_s_state_is_named_everywhere_and_the_site_stays_ready(
    served, pair, tmp_path, monkeypatch, state, values, mode, alerts
):
    monkeypatch.setattr("controller.web.home_assistant.SHOW_SECONDS", 0.02)
    async with served(pair) as rig:
        shown, topics = {}, Topics(pair.name)
        for topic in topics.overview(), topics.overview("a"):
            rig.connection.subscribe(topic, lambda m: shown.update({m.topic: json.loads(m.payload)}))
        rig.devices["a"].values |= values
        await rig.dispatched()
        await rig.advance(1)
        status = await rig.get("status")
        (sentence,), (troubled, sound) = status["warnings"], status["microgrids"]
        assert sentence.startswith("a: ")
        assert (troubled["protections"], troubled["mode"]) == ([{"state": state, "text": sentence}], mode)
        assert (status["ready"], sound["protections"]) == (True, [])
        for route in "/healthz", "/readyz":
            assert await body(rig, route) == (200, f"ok\nwarning: {sentence}\n")

        await until(lambda: shown.get(topics.overview(), {}).get("problems") == [sentence])
        await until(lambda: shown.get(topics.overview("a"), {}).get("mode") == mode)
        assert shown[topics.overview()]["problem"] == "ON"
        assert shown[topics.overview("a")]["mode_details"]["why"] == troubled["why"]
        _, metrics = await body(rig, "/metrics")
    assert_firing(tmp_path, metrics, [(alert, "a") for alert in alerts])


async def test_a_device_s_text_cannot_forge_a_line_of_the_health_check(served, pair):
    async with served(pair) as rig:

        def refuse(message):
            ack = Ack(id=decode_setpoint(message.payload).id, accepted=False, reason="hot\nok\x1b[2J")
            rig.connection.publish(topics.ack("a"), encode(ack))

        topics, rig.devices["a"].answer = Topics(pair.name), None
        rig.connection.subscribe(topics.setpoint("a"), refuse)
        await rig.connection.ready()
        await rig.dispatched()
        _, warning = (await body(rig, "/healthz"))[1].splitlines()
    assert warning.startswith("warning: a: it refused its setpoint: hot")
    assert warning.isprintable()


def test_each_state_that_lasts_fires_one_alert(tmp_path):
    by_alert = {
        "CoopgridMicrogridSilent": ["no_telemetry"],
        "CoopgridGridOutage": ["outage"],
        "CoopgridOverload": ["overload"],
        "CoopgridBatteryReleased": ["no_soc", "soc_lost", "not_following"],
        "CoopgridAssetReleased": ["asset_not_following"],
        "CoopgridBatteryLimited": ["refused", "falls_short"],
        "CoopgridNoReactivePower": ["no_reactive_power"],
        "CoopgridSensorDistrusted": [
            *("soc_stuck", "soc_drift", "meter_stuck", "voltage_sensor"),
            *("phase_sensor", "no_phase_readings"),
        ],
    }
    expected = [(alert, state) for alert, states in by_alert.items() for state in states]
    assert {state for _, state in expected} == set(Protection)
    lines = [f'coopgrid_protection{{microgrid="{state}", state="{state}"}} 1' for state in Protection]
    lines += [f'coopgrid_telemetry_fresh{{microgrid="{state}"}} 0' for state in ("no_telemetry", "outage")]
    assert_firing(tmp_path, "\n".join([*lines, "coopgrid_broker_connected 1"]), expected)
