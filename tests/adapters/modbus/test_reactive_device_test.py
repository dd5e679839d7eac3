"""`device-test` on inverters that take a reactive power rightly and wrongly."""

import asyncio
from datetime import UTC, datetime

import pytest

from adapters.broker import embedded_broker
from adapters.endpoint import NO_BROKER
from adapters.mqtt import Connection
from controller.service import in_background
from simulator.conformance.checks import Checks
from simulator.conformance.suite import run_device_test
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.modbus.rigs import reactive_house, weak_feeder
from tests.adapters.rigs import house

ALL = ["follows", "sign", "lease_ends", "timer_ends"]


def scaled(command, reading=1):
    def spoil(emulator):
        registers = emulator._reactive
        asked, show = registers.absorbed_kvar, registers.show
        registers.absorbed_kvar = lambda: (kvar := asked()) and command * kvar
        registers.show = lambda kvar: show(kvar and reading * kvar)

    return spoil


def untimed(emulator):
    emulator._reactive.timer.start = lambda *_: None


async def run(site, spoil=None, broker=NO_BROKER, tries=3, **habits):
    """On a stalled machine a check is skipped, as its lease has ended. Then it is tried again."""
    plant = Plant(site, datetime.now(UTC), Scenario(format=1, device={"house": habits}))
    async with Connection(broker) as connection:
        service = PlantService(plant, connection)
        if spoil:
            spoil(service._emulators[0][1])
        async with in_background(service.run_on_wall_clock(report_seconds=0.2)):
            await asyncio.sleep(0.1)
            report = await run_device_test(site, "house", broker, 1, wait_seconds=4)
            await asyncio.sleep(0.3)
            assert plant.telemetry()["house"].reactive_kvar == habits.get("own_kvar", 0)
    skipped = {c.name for c in report.checks if c.name.startswith("kvar.") and c.status == "skipped"}
    if tries > 1 and not report.failures and skipped - (set() if site.feeder else {"kvar.sign"}):
        return await run(site, spoil, broker, tries - 1, **habits)
    passed = [c.name[5:] for c in report.checks if c.name.startswith("kvar.") and c.status == "passed"]
    return passed, report.failures


@pytest.fixture
def site_of(tmp_path, monkeypatch):
    monkeypatch.setattr(Checks, "essential", lambda checks: [checks.telemetry, checks.acks])
    monkeypatch.setattr(Checks, "further", lambda _: [])

    def make(kind, has_feeder=True):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        tables, where = (weak_feeder(folder), {"bus": "1"}) if has_feeder else (None, {})
        if kind == "native":
            return house(folder, None, tables, max_kvar=3, **where)
        return reactive_house(folder, kind, tables, where, poll_seconds=0.2)

    return make


@pytest.mark.slow
async def test_sound_devices_pass_and_only_a_voltage_confirms_the_sign(site_of):
    async with embedded_broker() as broker:
        *sunspec, by_hand, native = await asyncio.gather(
            *(run(site_of(kind), own_kvar=0.9) for kind in ("storage", "hybrid", "solar")),
            run(site_of("registers", has_feeder=False)),
            run(site_of("native"), broker=broker),
        )
    assert sunspec == [(ALL, {})] * 3
    assert (by_hand, native) == ((["follows", "lease_ends", "timer_ends"], {}), (ALL[:3], {}))


@pytest.mark.slow
async def test_a_wrong_sign_size_or_timer_fails_with_its_cause(site_of):
    faults = [
        (scaled(-1), "kvar.follows", "sign is likely flipped"),
        (scaled(-1, -1), "kvar.sign", "absorbing raises the voltage"),
        (scaled(2), "kvar.follows", "wrong units"),
        (scaled(0), "kvar.follows", "does not follow"),
        (untimed, "kvar.timer_ends", "the timer does nothing"),
    ]
    results = await asyncio.gather(*(run(site_of("storage"), spoil) for spoil, *_ in faults))
    for (_, name, cause), (passed, failures) in zip(faults, results, strict=True):
        assert list(failures) == [name] and cause in failures[name], passed
