"""A simulation's state stays apart from the real site's, and the month's peak can be corrected."""

import asyncio
import contextlib
import csv
import io
import json
from datetime import UTC, datetime

import aiohttp
import pytest
from typer.testing import CliRunner

from adapters.protocol import Tick, Topics, encode
from controller.cli.main import app
from controller.service import wired
from controller.state.database import open_to_write
from controller.state.store import Store, reading
from controller.web.server import serve
from gridmodel import InputError, load_site
from tests.brokers import until
from tests.daemons import bench
from tests.sites import START, battery, write_site

TOKEN = "correct-horse-battery-staple"
JANUARY = 2026 * 12 + 1


@pytest.fixture
def site(tmp_path, monkeypatch):
    """The battery is worth using only to shave a new peak. Its default state folder is `tmp_path`'s."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    cells = battery(capacity_kwh=100, max_charge_kw=0, max_discharge_kw=50, wear_cost_per_kwh=0.2)
    tables = {
        "tariff": {"import_price": 0.1, "demand_charge_per_kw": 10},
        "microgrid": [{"name": "house", "load_kw": 60, "battery": cells}],
        "control": {"slot_minutes": 1, "horizon_hours": 0.1},
    }
    return load_site(write_site(tmp_path, **tables))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "coopgrid" / "home"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def simulated_loads(site, *flags):
    return [row["load_kw"] for row in csv.DictReader(io.StringIO(run("history", site.path, *flags)))]


async def import_80_kw_for_a_slot(rig):
    rig.devices["house"].values |= {"load_kw": 80.0, "max_discharge_kw": 0.0}
    for seconds in (0, 30, 30):
        await rig.dispatched(seconds)


@pytest.mark.parametrize("flag", ["--follow-clock", "--simulated"])
def test_a_simulated_run_neither_reads_nor_writes_the_live_state(site, folder, broker, monkeypatch, flag):
    async def one_slot(daemon, *_):
        async with daemon:
            seen.append(daemon.status().commands.paused)
            daemon.dependencies.recorder.submit(lambda store: store.raise_peaks({(JANUARY, "house"): 80}))

    with contextlib.closing(Store(open_to_write(folder / "state.sqlite"))) as store:
        store.set_fact("paused", "yes")
    live, seen = (folder / "state.sqlite").read_bytes(), []
    monkeypatch.setattr("controller.service.run_until_stopped", one_slot)
    monkeypatch.setattr("controller.logs.configure", lambda: None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    run("run", site.path, "--broker", broker.url, flag)
    assert (seen, (folder / "state.sqlite").read_bytes()) == ([False], live)
    assert sorted(path.name for path in folder.iterdir()) == ["simulated", "state.sqlite"]
    with reading(folder / "simulated" / "state.sqlite") as store:
        assert store.peaks() == {(JANUARY, "house"): 80}


async def test_a_daemon_that_hears_a_simulated_plant_records_apart_and_history_finds_it(site, folder, broker):
    async with bench(site, broker, folder) as rig:
        await rig.connection.publish(Topics(site.name).clock, encode(Tick(START)))
        await import_80_kw_for_a_slot(rig)
        assert "a simulated plant is on the broker" in rig.events("storage")[0]
    assert simulated_loads(site) == simulated_loads(site, "--state", folder) == ["80"]
    assert json.loads(run("replay", site.path, "--state", folder, "--json"))["microgrids"].keys() == {"house"}
    async with bench(site, broker, folder) as rig:
        rig.devices["house"].values["load_kw"] = 60.0
        await rig.dispatched()
        assert rig.devices["house"].last.battery_kw == pytest.approx(-50, abs=0.01)  # no peak to hide under
    assert (simulated_loads(site), simulated_loads(site, "--simulated")) == ([], ["80"])


async def test_a_simulation_has_its_own_feed_cache_in_a_private_folder(site, folder, broker):
    async with wired(site, broker.endpoint, folder, shadow=True, follow_clock=True) as dependencies:
        assert dependencies.recorder.path == folder / "simulated" / "shadow.sqlite"
    assert folder.stat().st_mode & 0o777 == 0o700


async def test_a_running_daemons_peak_is_shown_set_and_reset_at_once(site, folder, broker, monkeypatch):
    async def peak(*flags):
        return await asyncio.to_thread(run, "peak", "--http", url.removeprefix("http://"), *flags)

    monkeypatch.setenv("COOPGRID_TOKEN", TOKEN)
    monkeypatch.delenv("COOPGRID_TOKEN_FILE", raising=False)
    async with bench(site, broker, folder) as rig, serve(rig.daemon, "127.0.0.1:0", TOKEN) as url:
        house = rig.devices["house"]
        await import_80_kw_for_a_slot(rig)
        house.values |= {"load_kw": 60.0, "max_discharge_kw": None}
        await rig.dispatched(30)
        async with aiohttp.ClientSession() as http:
            assert (await http.post(f"{url}/api/v1/peak", json={"meter": None, "kw": 0})).status == 401
        assert await peak() == "2026-01  house  80.0 kW\n"
        assert house.last.battery_kw == pytest.approx(0, abs=0.01)
        await peak("--reset")
        await until(lambda: house.last.battery_kw < -49)
        assert json.loads(await peak("--set", 55, "--json"))["peak_kw"] == {"house": 55}
        await until(
            lambda: house.last.battery_kw == pytest.approx(-30, abs=0.1)
        )  # after half a slot at 80 kW
        with pytest.raises(InputError, match='did you mean "house"'):
            await peak("--set", 1, "--meter", "hose")
        with pytest.raises(InputError, match="is in use; for a running daemon"):
            run("peak", site.path, "--reset")
    with reading(folder / "state.sqlite") as store:
        assert store.peaks() == {(JANUARY, "house"): 55}


async def test_a_stopped_daemons_peak_is_set_and_it_starts_from_that(site, folder, broker):
    run("peak", site.path, "--set", 80)
    assert json.loads(run("peak", site.path, "--set", 45, "--json"))["peak_kw"] == {"house": 45}
    async with bench(site, broker, folder, site.time_grid.floor(datetime.now(UTC))) as rig:
        rig.devices["house"].values["load_kw"] = 60.0
        await rig.dispatched()
        assert rig.devices["house"].last.battery_kw == pytest.approx(-15, abs=0.01)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "nothing is recorded here"),
        (("--set", "-1", "--meter", "a"), "an import of 0 to"),
        (("--set", "nan"), "finite"),
        (("--set", "1", "--reset"), "choose one"),
        (("--reset",), "name a meter; the site has a, b"),
        (("--meter", "a"), "add --set or --reset"),
    ],
)
def test_a_bad_peak_is_refused_and_nothing_is_stored(tmp_path, flags, cause):
    path = write_site(tmp_path, microgrid=[{"name": "a"}, {"name": "b"}])
    with pytest.raises(InputError, match=cause):
        run("peak", path, "--state", tmp_path / "state", *flags)
    assert not (tmp_path / "state").exists()
