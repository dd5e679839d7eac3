"""The commands and the closed loop, through each adapter to its emulator, over Mosquitto."""

import asyncio
import contextlib
import json
import shutil
import subprocess
import tomllib
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import tomli_w
import typer

from adapters.clock import WallClock
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from controller import plan
from controller.cli.commands import release
from controller.cli.listen import listen
from gridmodel import InputError, Setpoint, load_site
from simulator.conformance.suite import run_device_test
from simulator.emulators import victron
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.rigs import EXAMPLES, checked, example_device, flush, house
from tests.brokers import record, until
from tests.sites import COOPGRID, battery, case_path, coopgrid, write_site


def mapped_device(name, links=()):
    """An inverter in W with discharging positive, a meter in kW, and a converter on each link."""
    inverter, watts = {"topic": f"{name}/inverter"}, {"scale": 0.001}
    readings = [
        {"field": "soc", "path": "packs[0].soc", "scale": 0.01} | inverter,
        {"field": "battery_kw", "path": "packs[0].w", "sign": -1} | inverter | watts,
        {"field": "renewable_kw", "path": "pv:0"} | inverter | watts,
        *({"field": "load_kw", "topic": f"{name}/load/{phase}"} for phase in "abc"),
        {"field": "grid_kw", "topic": f"{name}/meter"},
    ]
    power = {
        "field": "battery_kw",
        "topic": f"{name}/set",
        "payload": '{"w": {value}}',
        "scale": 1000,
        "sign": -1,
    }
    commands = [
        {"field": "battery_kw", "topic": f"{name}/mode", "payload": "manual", "release": "auto"},
        power,
        {"field": "renewable_limit_kw", "topic": f"{name}/limit", "release": "none"},
    ]
    for link in links:
        readings.append({"field": "sent_kw", "link": link, "topic": f"{name}/{link}"})
        commands.append({"field": "sent_kw", "link": link, "topic": f"{name}/{link}/set", "release": "off"})
    return {"adapter": "mapped", "reading": readings, "command": commands}


def device(adapter, name, links=()):
    return mapped_device(name, links) if adapter == "mapped" else {"adapter": "victron", "portal_id": name}


def feeder34_through(adapter, folder):
    path = shutil.copytree(case_path("feeder34").parent, folder / "site") / "site.toml"
    document = tomllib.loads(path.read_text()) | {"mqtt": {"home_assistant": True}}
    document["link"] = [] if adapter == "victron" else document["link"]
    names = [f"{link['from']}-{link['to']}" for link in document["link"]]
    for microgrid in document["microgrid"]:
        microgrid["device"] = device(adapter, microgrid["name"], [n for n in names if microgrid["name"] in n])
    path.write_text(tomli_w.dumps(document))
    return load_site(path)


@contextlib.contextmanager
def daemon(site, broker, *flags):
    command = [*COOPGRID, "run", site.path, "--broker", broker.url, "--http", "127.0.0.1:0"]
    with subprocess.Popen([*command, "--state", site.path.parent / "state", *flags]) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.asynccontextmanager
async def plant_on_the_wall_clock(site, broker, scenario=None):
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, datetime.now(UTC), scenario), connection)
        await connection.ready()
        running = asyncio.create_task(service.run_on_wall_clock(report_seconds=0.1))
        yield service.plant, connection
        running.cancel()
        await asyncio.wait([running])


@pytest.mark.parametrize("adapter", ["mapped", "victron"])
@pytest.mark.slow
async def test_a_day_in_closed_loop_has_no_violation_and_ends_in_a_release(tmp_path, broker, adapter):
    site = feeder34_through(adapter, tmp_path)
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, site.start), connection)
        writes, shown = record(connection, "W/#"), record(connection, "coopgrid/v1/feeder34/mg1/plan")
        modes = record(connection, "+/mode")
        with daemon(site, broker, "--follow-clock") as process:
            await service.run_simulated(None, 48, patience_seconds=60)
            await until(lambda: shown and json.loads(shown[-1].payload)["battery_kw"])  # Home Assistant's
            process.terminate()
            await until(lambda: process.poll() == 0)
        await flush(connection, connection)
    totals = service.summary()
    assert (totals["slots"], totals["setpoints_applied"], totals["violations"]) == (48, 144, 0)
    assert totals["cost"] < totals["idle_cost"] - 50
    if adapter == "victron":
        last = {write.topic: write.payload for write in writes}
        assert last == {f"W/mg{n}/hub4/0/Overrides/Setpoint": b'{"value": null}' for n in (1, 2, 3)}
    else:
        assert [mode.payload for mode in modes] == [b"manual"] * 3 + [b"auto"] * 3


@pytest.mark.slow
async def test_each_adapter_passes_the_device_test(tmp_path, broker):
    microgrids = [
        {"name": name, "load_kw": 2, "pv_kw": 3, "battery": battery(), "device": device(name, name)}
        for name in ("mapped", "victron")
    ]
    site = load_site(write_site(tmp_path, microgrid=microgrids))
    async with plant_on_the_wall_clock(site, broker):
        reports = await asyncio.gather(
            *(run_device_test(site, name, broker.endpoint, 0.5) for name in site.index)
        )
    others = [
        {c.name: (c.status, c.detail)[c.status == "failed"] for c in r.checks if c.status != "passed"}
        for r in reports
    ]
    assert others == [{"ignores_retained": "skipped"}, {"ignores_retained": "skipped", "curtails": "skipped"}]


@contextlib.asynccontextmanager
async def emulated(site, broker, **scenario):
    """Yields a way to ask for a battery power as the daemon does, the plant's true state, and the fleet."""
    async with (
        plant_on_the_wall_clock(site, broker, Scenario(format=1, **scenario)) as (plant, connection),
        Fleet(site, connection, WallClock()) as fleet,
    ):

        async def ask(battery_kw, **more):
            seen, now = await until(lambda: fleet.validation("house").reading), datetime.now(UTC)
            lease = {"id": now.isoformat(), "issued_at": now, "valid_until": now + timedelta(minutes=1)}
            grid_kw = seen.grid_kw - seen.battery_kw + battery_kw
            setpoint = Setpoint(battery_kw=battery_kw, grid_kw=grid_kw, **lease | more)
            return (await fleet.dispatch({"house": checked(setpoint)}, 30))["house"]

        async def change_setting(path, value):
            await connection.publish(f"W/gx/settings/0/Settings/CGwacs/{path}", json.dumps({"value": value}))

        async def settled():
            """The plant's true state, once the fleet has heard of it."""
            since = plant.time + timedelta(seconds=0.25)
            await until(lambda: (told := fleet.latest("house")) and told.time > since)
            return plant.telemetry()["house"]

        await settled()
        yield SimpleNamespace(ask=ask, change_setting=change_setting, settled=settled, fleet=fleet)


@pytest.mark.parametrize(
    ("dc_share", "unmetered_share", "pv_kw", "asked_kw", "path", "shown_w"),
    [(1, 0, 4.5 * 0.95, 0, "Dc/Pv/Power", 4500), (0, 1, 3, 1, "Ac/Consumption/L3/Power", 0)],
    ids=["DC solar", "unmetered solar"],
)
async def test_a_victron_battery_runs_as_asked_whatever_its_solar_power_shows(
    tmp_path, broker, monkeypatch, dc_share, unmetered_share, pv_kw, asked_kw, path, shown_w
):
    monkeypatch.setattr(victron, "DC_PV_FRACTION", dc_share)
    monkeypatch.setattr(victron, "UNMETERED_PV_FRACTION", unmetered_share)
    site = house(tmp_path, device("victron", "gx"), load_kw=0.7, pv_kw=pv_kw)
    async with Connection(broker.endpoint) as spy:
        shown = record(spy, f"N/gx/system/0/{path}")
        await spy.ready()
        async with emulated(site, broker) as gx:
            assert (await gx.ask(asked_kw)).accepted
            assert (await gx.settled()).battery_kw == pytest.approx(asked_kw, abs=0.005)
            assert gx.fleet.validation("house").problems == ()
    assert json.loads(shown[-1].payload) == {"value": shown_w}


async def test_a_victron_system_keeps_its_own_floor_and_is_refused_while_it_keeps_charged(tmp_path, broker):
    async with emulated(house(tmp_path, device("victron", "gx")), broker) as gx:
        await gx.change_setting("BatteryLife/MinimumSocLimit", 60)
        await gx.ask(-1)
        assert ((await gx.settled()).battery_kw, gx.fleet.latest("house").min_soc) == (0, 0.6)
        await gx.change_setting("BatteryLife/State", 9)
        assert (await gx.settled()).battery_kw == 5
        assert "Keep batteries charged" in (await gx.ask(0)).reason


async def test_an_emulated_inverter_stays_under_its_owners_limit(tmp_path, broker):
    async with emulated(house(tmp_path, example_device("opendtu"), battery=None, pv_kw=1.6), broker) as dtu:
        made_kw = []
        for limit_kw in (5, 0.5, None):
            await dtu.ask(0, renewable_limit_kw=limit_kw)
            made_kw.append((await dtu.settled()).renewable_kw)
    assert made_kw == pytest.approx([0.8, 0.5, 0.8])


async def test_a_released_battery_follows_its_own_mode_under_the_solar_limit(tmp_path, broker):
    site = house(tmp_path, device("mapped", "house"), pv_kw=4)
    async with emulated(site, broker, device={"house": {"own_mode": "self_consumption"}}) as inverter:
        await inverter.ask(-1)
        assert (await inverter.settled()).battery_kw == -1
        await inverter.ask(0, battery_released=True, renewable_limit_kw=3)
        true = await inverter.settled()
    assert (true.battery_kw, true.renewable_kw, true.grid_kw) == pytest.approx((2, 3, 0))


@pytest.mark.parametrize("adapter", ["mapped", "victron"])
async def test_an_emulated_device_reports_an_outage(tmp_path, broker, adapter):
    settings = device(adapter, "gx")
    if adapter == "mapped":
        settings["reading"].append({"field": "on_grid", "topic": "gx/backup", "sign": -1})
    outage = {"kind": "outage"}
    async with emulated(house(tmp_path, settings), broker, fault=[outage]) as system:
        assert system.fleet.latest("house").on_grid is False


@pytest.mark.slow
async def test_after_a_crash_the_last_command_stays_until_release_frees_it(tmp_path, broker):
    microgrids = [
        {
            "name": name,
            "load_kw": 1,
            "battery": battery(final_soc=[1, 1], capacity_kwh=100),
            "device": device(name, name),
        }
        for name in ("mapped", "victron")
    ]
    site = load_site(write_site(tmp_path, microgrid=microgrids))
    async with plant_on_the_wall_clock(site, broker) as (plant, _):

        def powers():
            return [round(reading.battery_kw, 2) for reading in plant.telemetry().values()]

        with daemon(site, broker):
            await until(lambda: powers() == [5, 5], 120)
        assert powers() == [5, 5]
        released = await asyncio.to_thread(coopgrid, "release", site.path, "--broker", broker.url)
        assert (released.returncode, released.stdout) == (0, "mapped: release sent\nvictron: release sent\n")
        await until(lambda: powers() == [0, -1])  # the Victron system covers its own load again


def test_release_says_so_when_it_reaches_no_broker(tmp_path, broker, monkeypatch, capsys):
    monkeypatch.setattr(release, "CONNECT_SECONDS", 0.1)
    path = house(tmp_path, device("victron", "gx")).path
    broker.stop()
    with pytest.raises(typer.Exit) as stop:
        release.release(path, None, broker.url)
    assert stop.value.exit_code == 1
    assert capsys.readouterr().out.startswith(f"house: NOT released: no connection to {broker.url}")
    with pytest.raises(InputError, match='did you mean "house"'):
        release.release(path, ["hose"], broker.url)


async def test_the_live_check_shows_readings_ages_and_the_balance_and_commands_nothing(
    tmp_path, broker, capsys
):
    def site_with(folder, mapped):
        devices = {"mapped": mapped, "victron": device("victron", "victron"), "native": {}}
        microgrids = [
            {"name": n, "load_kw": 3, "pv_kw": 1, "battery": battery(), "device": d}
            for n, d in devices.items()
        ]
        return load_site(write_site(folder, microgrid=microgrids))

    flipped = mapped_device("mapped")
    flipped["reading"][-1]["sign"] = -1
    async with plant_on_the_wall_clock(site_with(tmp_path, mapped_device("mapped")), broker) as (
        _,
        connection,
    ):
        traffic = record(connection, "#")
        site = site_with(tmp_path / "flipped", flipped)
        status = await asyncio.to_thread(listen, site, broker.url, 2, True)
        report = json.loads(capsys.readouterr().out)["microgrids"]
        await asyncio.to_thread(listen, site, broker.url, 2, False)
    assert status == 1
    assert {name: found["balance"]["adds_up"] for name, found in report.items()} == {
        "mapped": False,
        "victron": True,
        "native": True,
    }
    assert report["victron"]["readings"]["battery_kw"]["value"] == pytest.approx(-2)
    assert 0 <= report["mapped"]["readings"]["soc"]["age_seconds"] <= 3
    text = capsys.readouterr().out
    assert "does NOT add up: off by 4.000 kW" in text
    assert "the sign of grid_kw is likely flipped" in text
    assert not [
        m.topic
        for m in traffic
        if m.topic.startswith("W/") or m.topic.endswith(("/set", "/setpoint", "/mode", "/limit"))
    ]


@pytest.mark.parametrize("example", sorted(path.stem for path in EXAMPLES.glob("*.toml")))
async def test_each_example_can_be_emulated(tmp_path, broker, example):
    has_battery = example in ("evcc", "home-assistant", "victron")
    site = house(tmp_path, example_device(example), load_kw=2, battery=battery() if has_battery else None)
    async with (
        plant_on_the_wall_clock(site, broker) as (_, connection),
        Fleet(site, connection, WallClock()) as fleet,
    ):
        reading = await until(
            lambda: not (validated := fleet.validation("house")).problems and validated.reading
        )
    assert reading.load_kw == pytest.approx(2)


def test_the_plant_never_stands_in_for_a_device_that_has_its_own_broker(tmp_path, broker):
    site = house(tmp_path, device("victron", "gx") | {"mqtt": {"broker": broker.url}})
    with pytest.raises(InputError, match="would reach the real device"):
        PlantService(Plant(site, datetime.now(UTC)), Connection(broker.endpoint))


def test_a_plan_counts_on_no_curtailment_from_a_device_that_cannot(tmp_path):
    """A full battery, 10 kW of sun, 1 kW of load, and an export that costs money."""
    microgrids = [
        {"name": name, "load_kw": 1, "pv_kw": 10, "battery": battery(initial_soc=1, max_discharge_kw=0)}
        | {"device": device(name, name)}
        for name in ("mapped", "victron")
    ]
    tariff = {"import_price": 0.3, "export_price": -0.1}
    planned = plan(load_site(write_site(tmp_path, microgrid=microgrids, tariff=tariff))).to_dict()[
        "microgrids"
    ]
    assert [found["curtail_kw"][0] for found in planned.values()] == pytest.approx([9, 0], abs=1e-3)
