"""`coopgrid replay` and `coopgrid history`, on a database that version 1 wrote."""

import contextlib
import csv
import io
import json
import sqlite3
from pathlib import Path

import pytest
from typer.testing import CliRunner

from controller.cli.main import app
from controller.control.decision import FallbackLevel
from gridmodel import InputError, load_site
from tests.brokers import Mosquitto
from tests.daemons import bench
from tests.sites import battery, write_site

VERSION_1 = Path(__file__).with_name("version-1.sql")  # frozen: it must stay readable for good


def home(folder, max_charge_kw=2, name="house"):
    tables = {
        "timezone": "Europe/Berlin",
        "control": {"slot_minutes": 1, "horizon_hours": 0.05},
        "tariff": {"import_price": "price", "demand_charge_per_kw": 0.001},
        "forecast": {"method": "perfect"},
        "microgrid": [{"name": name, "load_kw": 3, "battery": battery(max_charge_kw=max_charge_kw)}],
    }
    return write_site(folder, {"price": [-0.2, 0.9, 0.1, 0.1, 0.1]}, **tables)


async def record_a_run(folder):
    """A minute of charging, a refusal, then a pause."""
    with Mosquitto(folder) as broker:
        async with bench(load_site(home(folder)), broker, folder) as rig:
            rig.devices["house"].values["load_kw"] = 3.0
            for seconds in (0, 20, 20):
                await rig.dispatched(seconds)
            rig.devices["house"].answer = False
            await rig.dispatched(20)
            rig.daemon.pause()
            await rig.settled()


@pytest.fixture
def site(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "state.sqlite")) as database:
        database.executescript(VERSION_1.read_text())
    return home(tmp_path)


def run(command, site, *arguments):
    arguments = [command, str(site), "--state", str(site.parent), *arguments]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def table(site, *arguments):
    return list(csv.DictReader(io.StringIO(run("history", site, *arguments))))


async def test_what_is_recorded_today_replays_the_same(tmp_path):
    await record_a_run(tmp_path)
    document = json.loads(run("replay", tmp_path / "site.toml", "--id", "1", "--json"))
    assert (document["outcome"], document["safe"], document["site_changed"]) == ("same", True, False)
    house = document["microgrids"]["house"]
    assert house["ack"] == {"accepted": True, "reason": ""}
    assert house["mode"] == house["recomputed_mode"] == "fixed"
    assert house["recomputed_peak_cap_kw"] == pytest.approx(5, abs=0.01)
    assert table(tmp_path / "site.toml", "--table", "decisions")[0]["mode"] == "fixed"


async def test_a_daemon_takes_up_a_version_1_file(site):
    with Mosquitto(site.parent) as broker:
        async with bench(load_site(site), broker, site.parent) as rig:
            await rig.dispatched()
            assert (rig.decision.rung, rig.decision.seen.peak_kw) == (
                FallbackLevel.PAUSE,
                pytest.approx((5,), abs=0.01),
            )
            assert rig.daemon.history()[0].load_kw == [3]
            assert rig.events("refused")


def test_replay_recomputes_and_explains(site):
    shown = run("replay", site, "--at", "2026-01-05T01:00:30")
    assert "Decision 1 at 2026-01-05T01:00:00+01:00" in shown
    assert "The step comes out the same." in shown
    assert "Storing energy at" in shown
    assert "mode        not recorded\n  recomputed  fixed, battery_kw 2.00, charging_cap_kw 5.00" in shown
    assert "Recorded: pause" in run("replay", site)


def test_replay_under_a_changed_site_says_what_differs(site):
    document = json.loads(run("replay", home(site.parent, max_charge_kw=1), "--id", "1", "--json"))
    assert (document["outcome"], document["safe"], document["site_changed"]) == ("different", False, True)
    assert document["microgrids"]["house"]["recomputed_battery_kw"] == pytest.approx(1, abs=0.01)
    with pytest.raises(InputError, match="not those of decision 1"):
        run("replay", home(site.parent, name="barn"), "--id", "1")


def test_history_exports_slots_in_local_time_with_unmeasured_cells_empty(site):
    (row,) = table(site)
    assert (row["time"], row["microgrid"], row["forecast_load_kw"]) == (
        "2026-01-05T01:00:00+01:00",
        "house",
        "",
    )
    assert [float(row[key]) for key in ("load_kw", "grid_kw")] == pytest.approx([3, 5], abs=0.01)
    assert float(table(site, "--table", "site")[0]["cost"]) == pytest.approx(-0.2 * 5 / 60 + 0.005, abs=1e-4)
    assert table(site, "--since", "2026-01-05T01:01") == []


def test_a_devices_text_is_no_formula_in_a_spreadsheet(site):
    refused = table(site, "--table", "decisions")[1]
    assert (refused["accepted"], refused["reason"]) == ("false", "'=fault")
    assert float(refused["battery_kw"]) < 0
    assert "refused" in [row["kind"] for row in table(site, "--table", "events")]


@pytest.mark.parametrize("command", ["history", "replay"])
def test_a_missing_or_damaged_file_is_named_and_left_alone(site, command):
    with pytest.raises(InputError, match=r"shadow\.sqlite: nothing is recorded here"):
        run(command, site, "--shadow")
    (site.parent / "state.sqlite").write_text("garbage" * 99)
    with pytest.raises(InputError, match="cannot be read"):
        run(command, site)
    assert (site.parent / "state.sqlite").read_text() == "garbage" * 99
