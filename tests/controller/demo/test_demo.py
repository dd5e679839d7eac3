"""`coopgrid demo`, as a real process."""

import json
import signal
import subprocess
import urllib.request

import pytest
from rich.console import Console
from typer.testing import CliRunner

from controller.cli.main import app
from controller.demo.summary import DemoSummary
from controller.demo.view import live_view
from controller.studies.closed_loop import closed_loop
from gridmodel import InputError
from simulator.outcome import Tally
from simulator.plant import Plant
from tests.sites import COOPGRID, coopgrid, write_site


@pytest.mark.slow
def test_a_day_over_mqtt_beats_idle_and_equals_the_same_loop_with_no_broker(feeder34):
    result = coopgrid("demo", "--slots", 48, "--speed", "max", "--json", timeout=200)
    totals = json.loads(result.stdout)
    assert (totals["slots"], totals["setpoints_applied"], totals["violations"]) == (48, 144, 0)
    assert totals["cost"] < totals["idle_cost"]
    assert len(result.stderr.splitlines()) == 1  # the page's address, and no warning

    tally = Tally(feeder34)
    for _, outcome in closed_loop(feeder34, feeder34.start, 48, "noisy"):
        tally.add(outcome)
    assert totals["cost"] == pytest.approx(tally.cost, abs=1e-3)


@pytest.mark.slow
def test_it_keeps_running_a_given_site_with_its_page_until_interrupted(tmp_path):
    command = [*COOPGRID, "demo", write_site(tmp_path), "--keep-running", "--speed", "20000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = demo.stdout.readline().split()[-1].partition("#")[0]
            assert "cost" in demo.stdout.readline()
            with urllib.request.urlopen(f"{url}metrics", timeout=30) as reply:
                assert b"coopgrid_" in reply.read()
            demo.send_signal(signal.SIGINT)
            assert "Saving" in demo.communicate(timeout=60)[0]
            assert demo.returncode == 0
        finally:
            demo.kill()


def test_the_live_view_shows_each_microgrid_and_no_markup(feeder34):
    totals = Tally(feeder34).to_dict() | {"currency": "[red]"}
    console = Console(width=80, record=True)
    readings = Plant(feeder34, feeder34.start).telemetry()
    console.print(
        live_view(feeder34, DemoSummary(feeder34.start + feeder34.time_grid.length, readings, totals), 48)
    )
    shown = console.export_text()
    price = f"import at {feeder34.signals.series('price')[feeder34.start]:.3f} [red]/kWh"
    assert all(text in shown for text in ("Wed 15 Jun 00:30", "slot 0 of 48", "mg3", "80%", price))


@pytest.mark.parametrize("speed", ["fast", "0", "-1", "nan", "inf"])
def test_a_bad_speed_is_refused(speed):
    with pytest.raises(InputError, match="--speed"):
        CliRunner().invoke(app, ["demo", "--speed", speed], catch_exceptions=False)
