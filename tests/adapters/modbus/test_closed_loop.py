"""The daemon and `device-test` on the plant's Modbus devices."""

import asyncio
import contextlib
import math
import os
import subprocess
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from adapters.broker import embedded_broker
from adapters.devices import control_endpoint
from adapters.endpoint import NO_BROKER, Endpoint
from adapters.exclusive import is_claimed, sole_sender
from adapters.mqtt import Connection
from controller.cli.listen import survey
from controller.daemon.daemon import Daemon
from controller.planners import make_planner
from controller.service import in_background, running, wired
from gridmodel import InputError, load_site
from simulator.conformance.suite import run_device_test
from simulator.emulators.modbus.reactive import ReactiveRegisters
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.adapters.modbus.rigs import PROFILES, device, simulated, sunspec, weak_feeder, with_reactive
from tests.adapters.rigs import house
from tests.brokers import until
from tests.sites import COOPGRID, START, battery, coopgrid, write_site

DAY = {
    "load": [6 if hour in (18, 19) else 1 for hour in range(24)],
    "sun": [round(max(4 * math.sin(math.pi * (hour - 6) / 12), 0), 2) for hour in range(24)],
    "price": [0.1 if hour < 6 else 0.4 for hour in range(24)],
}


async def a_day(folder, table, per_hour=1, tables=None, **microgrid):
    """The evening's load is over the import limit, so only a battery that obeys keeps it."""
    microgrid = {"name": "house", "load_kw": "load", "pv_kw": "sun", "battery": battery()} | microgrid
    tariff = {"import_price": "price", "export_price": 0.05}
    limits = {"max_import_kw": 4, "device": table}
    columns = {name: [value for value in values for _ in range(per_hour)] for name, values in DAY.items()}
    control = {"slot_minutes": 60 // per_hour, "horizon_hours": 24 // per_hour}
    site = load_site(
        write_site(
            folder, columns, control=control, tariff=tariff, microgrid=[microgrid | limits], **tables or {}
        )
    )
    async with (
        embedded_broker() as endpoint,
        Connection(endpoint) as connection,
        wired(site, endpoint, folder / "state", follow_clock=True) as dependencies,
    ):
        in_process = replace(
            dependencies, open_planner=lambda site: contextlib.nullcontext(make_planner(site))
        )
        async with running(Daemon(site, in_process), "127.0.0.1:0", None):
            service = PlantService(Plant(site, START), connection)
            await service.run_simulated(None, 24 * per_hour, 120)
    return service.summary()


@pytest.fixture(autouse=True)
def quick_election(monkeypatch):
    monkeypatch.setattr("controller.daemon.election.LISTEN_SECONDS", 0.01)
    monkeypatch.setattr("controller.daemon.daemon.GATHER_SECONDS", 0.01)


@pytest.mark.parametrize("kind", ["sunspec", "apart", "registers", *PROFILES])
@pytest.mark.slow
async def test_a_day_has_no_violation_and_halves_the_bill(tmp_path, kind):
    """A timer must outlast the plant's step, and a Sungrow's has at most 1,000 s."""
    table = device(
        "sunspec" if kind == "apart" else kind, **{"timeout_seconds": 7200} if kind == "sma" else {}
    )
    more = {"max_export_kw": 1} if kind in ("sunspec", "apart") else {}
    if kind == "apart":
        more |= {"battery": battery(device=sunspec()), "renewable": {"device": sunspec()}}
    summary = await a_day(tmp_path, table, 4 if kind == "sungrow" else 1, **more)
    assert summary["violations"] == 0 and summary["idle_violations"] >= 2
    assert summary["cost"] < 0.5 * summary["idle_cost"]


@pytest.mark.parametrize("table", [sunspec, with_reactive])
@pytest.mark.slow
async def test_reactive_power_holds_the_voltage_that_a_full_battery_cannot(tmp_path, table):
    """The solar power cannot be curtailed, and at noon it lifts the voltage over its limit."""

    async def violations(folder, table, **reactive):
        tables = weak_feeder(folder)
        tables["feeder"] |= {"v_max_pu": 1.005}
        small = battery(capacity_kwh=0.2, max_charge_kw=0.1, max_discharge_kw=0.1)
        return (await a_day(folder, table, 1, tables, bus="1", load_kw=1, battery=small, **reactive))[
            "violations"
        ]

    keys = {"can_curtail": False} if table is sunspec else {}
    assert await violations(tmp_path / "with", table(**keys), max_kvar=3) == 0
    assert await violations(tmp_path / "without", sunspec(can_curtail=False)) >= 3


@pytest.mark.slow
async def test_an_inverter_that_takes_no_reactive_power_still_runs_its_battery(tmp_path, monkeypatch):
    def fix_the_power_factor(registers, *ratings, enter=ReactiveRegisters.enter_settings):
        enter(registers, *ratings)
        registers.bank.set(registers.at[123] + 14, 1)

    monkeypatch.setattr(ReactiveRegisters, "enter_settings", fix_the_power_factor)
    summary = await a_day(tmp_path, sunspec(), 1, weak_feeder(tmp_path), bus="1", max_kvar=3)
    assert summary["violations"] == 0 and summary["idle_violations"] >= 2


@contextlib.asynccontextmanager
async def live_plant(site):
    async with Connection(NO_BROKER) as connection:
        service = PlantService(Plant(site, datetime.now(UTC)), connection)
        async with in_background(service.run_on_wall_clock(report_seconds=0.1)):
            yield service


@pytest.mark.slow
async def test_device_test_passes_each_device_and_fails_one_whose_timer_does_nothing(tmp_path):
    async def run(kind, broken=False):
        table = device(kind, poll_seconds=0.1, **{"timeout_seconds": 3} if kind == "sma" else {})
        site = house(tmp_path / f"{kind}{broken}", table, pv_kw=3)
        async with live_plant(site) as service:
            for timer in service._emulators[0][1]._timers if broken else ():
                timer.start = lambda *_: None
            await asyncio.sleep(0.1)
            report = await run_device_test(site, "house", NO_BROKER, 0.5, wait_seconds=4)
            assert service.plant.lease("house").battery_released
        return {check.name: check.status for check in report.checks if "timer" in check.name}, report.failures

    kinds = ["sunspec", "sungrow", "sma", "solaredge", "registers", "huawei"]
    *sound, hybrid, sungrow = await asyncio.gather(*map(run, kinds), *(run(kind, True) for kind in kinds[:2]))
    assert [failures for _, failures in sound] == [{}] * 6
    assert [timers["timer_ends"] for timers, _ in sound] == ["passed"] * 5 + [
        "skipped"
    ]  # Huawei's takes a minute
    assert sound[0][0]["limit_timer_ends"] == "passed"
    assert (list(hybrid[1]), list(sungrow[1])) == (["timer_ends", "limit_timer_ends"], ["timer_ends"])
    assert "the timer does nothing" in sungrow[1]["timer_ends"]


@pytest.mark.slow
async def test_with_no_broker_a_second_daemon_is_refused_and_a_killed_one_leaves_the_defaults(tmp_path):
    tables = {"control": {"slot_minutes": 60, "horizon_hours": 2, "lease_seconds": 5}}
    site = house(tmp_path, sunspec(poll_seconds=0.5), tables, pv_kw=9, max_export_kw=1)

    def start(state):
        command = [*COOPGRID, "run", site.path, "--http", "127.0.0.1:0", "--state", tmp_path / state]
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=os.environ)

    def is_default():
        true = service.plant.telemetry()["house"]
        return (true.battery_kw, true.renewable_kw) == (0, 9)

    async with live_plant(site) as service:
        with start("first") as first:
            try:
                await until(
                    lambda: service.plant.lease("house") and service.plant.lease("house").renewable_limit_kw,
                    120,
                )
                with start("second") as second:
                    try:
                        error = (await asyncio.to_thread(second.communicate, timeout=120))[1]
                    finally:
                        second.kill()
                assert second.returncode == 2 and "another coopgrid on this computer commands house" in error
                await until(lambda: service.plant.telemetry()["house"].grid_kw > -1.01)
            finally:
                first.kill()
        await asyncio.sleep(0.2)  # for a write that was on its way
        killed_at, writes = service.plant.time, service._emulators[0][1].bank.writes
        assert (
            not is_default() and (service.plant.lease("house").valid_until - killed_at).total_seconds() <= 5
        )
        await until(is_default)
        assert service._emulators[0][1].bank.writes == writes
    with sole_sender(site):  # the claim went with the process
        pass


async def test_a_standby_pair_keeps_out_a_controller_with_no_broker_and_so_does_a_state_folder(tmp_path):
    site, other = (house(tmp_path / name, sunspec()) for name in ("one", "other"))
    with (
        sole_sender(site, broker=Endpoint("127.0.0.1", 1)),
        sole_sender(site, broker=Endpoint("127.0.0.1", 1)),
        pytest.raises(InputError, match="another coopgrid"),
    ):
        await run_device_test(site, "house", NO_BROKER, 0.5)
    async with (
        wired(site, NO_BROKER, tmp_path / "state"),
        wired(site, NO_BROKER, tmp_path / "state", shadow=True),
    ):
        with pytest.raises(InputError, match="another controller runs with this state"):
            async with wired(other, NO_BROKER, tmp_path / "state"):
                pass


async def test_a_device_that_a_reload_adds_is_claimed_or_refused(tmp_path, broker):
    site, free, taken = (house(tmp_path / name, sunspec()) for name in ("old", "free", "taken"))
    async with wired(site, broker.endpoint, tmp_path / "state") as dependencies:
        in_process = replace(dependencies, open_planner=lambda s: contextlib.nullcontext(make_planner(s)))
        async with running(daemon := Daemon(site, in_process), "127.0.0.1:0", None):
            with sole_sender(taken), pytest.raises(InputError, match="another coopgrid"):
                await daemon.reload(taken)
            await daemon.reload(free)
            assert is_claimed(free) and not is_claimed(taken)


async def test_a_simulation_never_reaches_a_device_that_is_not_on_loopback(tmp_path, monkeypatch):
    """A simulated device on loopback takes the part of the real one."""
    async with simulated(site := house(tmp_path, table := sunspec())) as real:
        for module in ("adapters.devices.port", "simulator.emulators.modbus.base"):
            monkeypatch.setattr(f"{module}.is_loopback", lambda host: False)
        with pytest.raises(InputError, match="would reach the real device"):
            PlantService(Plant(site, START), Connection(NO_BROKER))
        with pytest.raises(InputError, match="must not drive the real device"):
            async with wired(site, NO_BROKER, tmp_path / "state", follow_clock=True) as dependencies:
                dependencies.make_fleet(site, dependencies.connection, dependencies.clock)
        assert (await a_day(tmp_path / "demo", table))["violations"] == 0
        assert real.emulator().bank.writes == 0


@pytest.mark.slow
async def test_the_plant_command_is_checked_and_released_with_no_broker(tmp_path):
    site = house(tmp_path, device("sungrow", poll_seconds=0.1))
    with subprocess.Popen(
        [*COOPGRID, "plant", site.path, "--broker", "none"], stdout=subprocess.DEVNULL
    ) as plant:
        try:
            async with asyncio.timeout(120):
                while not (report := await survey(site, control_endpoint(site), 0.3))["ok"]:
                    await asyncio.sleep(0.2)
            done = await asyncio.to_thread(coopgrid, "release", site.path)
        finally:
            plant.terminate()
    assert report["microgrids"]["house"]["readings"]["grid_kw"]["value"] == 1
    assert (done.returncode, done.stdout, plant.returncode) == (0, "house: release sent\n", 0)
