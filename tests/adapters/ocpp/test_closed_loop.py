"""The daemon and the device test against the plant's chargers. Outcomes are read at the plant."""

import asyncio
import contextlib
import socket
import subprocess
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from adapters.broker import embedded_broker
from adapters.clock import ManualClock
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from controller.daemon.daemon import Daemon
from controller.service import in_background, running, wired
from simulator.conformance.suite import run_device_test
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.ocpp.chargers import PASSWORD, Central, central, charger, charger_site
from tests.brokers import until
from tests.cars import stay
from tests.sites import COOPGRID, START


def plant_of(site, start, quirks=(), faults=()):
    return Plant(site, start, Scenario(format=1, fault=faults, device={"house": {"charger_quirks": quirks}}))


def emulator(service, k=1):
    return service._emulators[k][1]


def true_kw(service, name="car"):
    return service.plant.telemetry()["house"].assets[name]["kw"]


class Stepped:
    def __init__(self, ours, service):
        self.ours, self.service, self.box = ours, service, emulator(service)

    def step(self, seconds):
        self.ours.clock.advance(seconds)
        self.service.step_to(self.ours.clock.now())
        return true_kw(self.service)

    async def hold(self, kw, expected_kw, name="car"):
        """Renew a lease, a second at a time, until car and adapter both show this power."""
        async with asyncio.timeout(20):
            while True:
                await self.ours.send(kw, name)
                self.step(1)
                drawn_kw = true_kw(self.service, name)
                await asyncio.sleep(0.01)
                told_kw = (self.ours.values(name) or {}).get("kw")
                if [drawn_kw, told_kw] == pytest.approx([expected_kw] * 2, abs=0.001):
                    return


@contextlib.asynccontextmanager
async def stepped(site, quirks=(), faults=()):
    async with central(site, ManualClock(START)) as ours:
        service = PlantService(plant_of(site, START, quirks, faults), ours.fleet._connection)
        async with service.serving():
            service.step_to(START)
            yield Stepped(ours, service)


@contextlib.asynccontextmanager
async def live_plant(site, broker, quirks=()):
    async with Connection(broker.endpoint) as connection:
        service = PlantService(plant_of(site, datetime.now(UTC), quirks), connection)
        async with in_background(service.run_on_wall_clock(report_seconds=0.1)):
            yield service


@pytest.mark.parametrize(
    ("quirks", "expected_kw"),
    [
        ([], 10.8 * 0.69),
        (["only_watts", "kw_by_phase"], 7.5),
        (["only_relative", "only_level_0", "needs_remote_start"], 10.8 * 0.69),
        (["only_energy", "restarts_when_probed"], 10.8 * 0.69),
    ],
)
async def test_each_kind_of_charger_follows_pauses_and_falls_back_by_itself(tmp_path, quirks, expected_kw):
    site = charger_site(tmp_path, charger(energy_kwh=500, device={"default_kw": 6.9, "remote_start": True}))
    async with stepped(site, quirks) as rig:
        await rig.hold(7.5, expected_kw)
        await rig.hold(0, 0)
        await rig.ours.send(0, seconds=30)
        assert [rig.step(29), rig.step(1), rig.step(1)][::2] == pytest.approx([0, 6.9])
        assert (rig.box.station.restarts, len(rig.box.transactions)) == (0, 1)


async def test_two_connectors_on_one_connection_keep_their_own_leases_and_defaults(tmp_path):
    second = {"charge_point_id": "CAR", "connector": 2, "default_kw": 4.2, "remote_start": True}
    cars = charger(energy_kwh=500, device={"remote_start": True}), charger("van", second, energy_kwh=500)
    async with stepped(charger_site(tmp_path, *cars), ["needs_remote_start"]) as rig:

        def both_kw():
            return [true_kw(rig.service, name) for name in ("car", "van")]

        for upset in (lambda: None, rig.box.station.restart, rig.box.uplink.hang_up):
            upset()
            await rig.hold(5.6, 5.589)
            await rig.hold(0, 0, "van")
            await rig.hold(8.3, 8.28, "van")
            await rig.hold(6.9, 6.9)
            assert both_kw() == pytest.approx([6.9, 8.28])
        await rig.ours.adapter().tend()
        assert not rig.ours.adapter()._port.faults
        assert await rig.ours.adapter("van").release()
        rig.step(1)
        assert both_kw() == pytest.approx([6.9, 4.14])
        await rig.ours.fleet.play_dead("house/van", 0.3)  # meanwhile the charger dials again for the car
        await rig.hold(9, 8.97, "van")
        rig.step(61)
        assert both_kw() == pytest.approx([0, 4.14])


async def test_a_charger_that_accepts_and_ignores_its_profiles_is_found_out(tmp_path):
    async with stepped(charger_site(tmp_path, charger(energy_kwh=500)), ["ignores_profiles"]) as rig:
        await rig.hold(5, 11)
        rig.step(25)
        await until(lambda: rig.ours.adapter().reading().time == rig.ours.clock.now())
        assert "its meter shows 11.0" in (await rig.ours.send(5)).reason


async def test_no_transaction_or_energy_is_lost_to_a_dropout_or_a_restart(tmp_path):
    """One car leaves and the next comes while the charger is offline. Then the charger loses its power."""
    site = charger_site(tmp_path, charger(sessions=[stay(0, 0.5, 50), stay(0.6, 3, 50)]))
    async with stepped(site, faults=[{"kind": "dropout", "after_minutes": 20, "minutes": 20}]) as rig:
        await rig.hold(6.9, 6.9)
        for _ in range(8):
            rig.step(300)
            await asyncio.sleep(0.01)
        await rig.hold(6.9, 6.9)
        rig.box.station.restart()
        await rig.hold(8.3, 8.28)
        assert [t.is_closed for t in rig.box.transactions] == [True, True, False]
        assert len({t.number for t in rig.box.transactions} - {None}) == 3
        assert {p.purpose for p in rig.box.profiles.held} == {"TxDefaultProfile", "TxProfile"}
        rig.step(5)  # to its next sample
        await until(lambda: rig.ours.adapter().reading().time == rig.ours.clock.now())
        assert rig.ours.values()["delivered_kwh"] == pytest.approx(rig.box._register_kwh, abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize(
    "van", [{}, {"charge_point_id": "CAR", "connector": 2}], ids=["apart", "two sockets"]
)
async def test_a_day_with_two_chargers_meets_both_needs_cheaply_under_the_fuse(tmp_path, broker, van):
    """Together and at once they would draw 23 kW through a fuse of 12, at 0.4 for each kWh."""
    cars = [
        charger(sessions=[stay(1, 9, 20)], energy_kwh=20, ready_by="09:00"),
        charger(
            "van", van | {"remote_start": True}, sessions=[stay(2, 20, 15)], energy_kwh=15, ready_by="20:00"
        ),
    ]
    prices = [0.4] * 4 + [0.1] * 4 + [0.4] * 16
    site = charger_site(
        tmp_path,
        *cars,
        prices=prices * 2,
        max_import_kw=12,
        tables={"control": {"slot_minutes": 60, "horizon_hours": 12}},
    )
    async with Connection(broker.endpoint) as connection:
        service = PlantService(plant_of(site, START), connection)
        service.plant.step = timedelta(minutes=10)
        async with (
            wired(site, broker.endpoint, tmp_path / "state", False, follow_clock=True) as dependencies,
            running(Daemon(site, dependencies), "127.0.0.1:0", None),
        ):
            await service.run_simulated(None, 24)
    summary, true = service.summary(), service.plant.telemetry()["house"].assets
    assert [true[name]["delivered_kwh"] for name in ("car", "van")] == pytest.approx([20, 15], abs=0.05)
    assert summary["violations"] == 0
    assert summary["cost"] == pytest.approx(sum(prices) + 35 * 0.1, abs=0.1)
    assert all(t.is_closed for k in (1, 2) for t in emulator(service, k).transactions)


@pytest.mark.slow
async def test_device_test_passes_a_charger_and_fails_one_whose_expiry_does_nothing(tmp_path, broker):
    async def run(name, quirks):
        car = charger(energy_kwh=500, device={"meter_seconds": 1, "charge_point_id": name})
        site = charger_site(tmp_path / name, car, tables={"name": name})
        async with live_plant(site, broker, quirks) as service:
            report = await run_device_test(site, "house", broker.endpoint, 0.2, wait_seconds=4)
            await until(lambda: true_kw(service) == 0)
        return {c.name: c.status for c in report.checks if c.name.startswith("car.")}, report.failures

    sound, broken = await asyncio.gather(run("sound", []), run("broken", ["never_expires"]))
    assert sound == ({"car.follows": "passed", "car.lease_ends": "passed", "car.timer_ends": "passed"}, {})
    assert list(broken[1]) == ["car.timer_ends"]


@pytest.mark.slow
async def test_after_a_kill_the_charger_is_at_its_default_within_the_lease(tmp_path, broker):
    """Over TLS, with a password."""
    trustme.CA().issue_cert("box.invalid").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    (tmp_path / "password").write_text(PASSWORD)
    car = charger(energy_kwh=500, device={"default_kw": 4.2, "meter_seconds": 1, "password_file": "password"})
    tables = {
        "control": {"slot_minutes": 60, "horizon_hours": 2, "lease_seconds": 4},
        "tariff": {"import_price": 0.3},
    }
    site = charger_site(tmp_path, car, ocpp={"cert_file": "own.pem"}, tables=tables, max_import_kw=9)
    command = [
        *COOPGRID,
        "run",
        site.path,
        "--broker",
        broker.url,
        "--http",
        "127.0.0.1:0",
        "--state",
        tmp_path / "state",
    ]
    async with live_plant(site, broker) as service:
        with subprocess.Popen(command) as daemon:
            try:
                await until(lambda: 7.5 < true_kw(service) <= 8, 120)
            finally:
                daemon.kill()
        killed_at = datetime.now(UTC)
        lease = emulator(service).profiles.in_force(service.plant.time)
        assert lease.ends <= killed_at + timedelta(seconds=4)
        await until(lambda: service.plant.time > lease.ends + timedelta(seconds=0.3))
        assert true_kw(service) == pytest.approx(4.14)


async def test_a_private_simulation_leaves_the_real_port_alone(tmp_path):
    site = charger_site(tmp_path, charger(energy_kwh=500))
    with socket.create_server(site.ocpp.address):
        async with embedded_broker() as private, Connection(private) as connection:
            clock, service = ManualClock(START), PlantService(plant_of(site, START), connection)
            async with Fleet(site, connection, clock) as fleet, service.serving():
                await Stepped(Central(site, fleet, clock), service).hold(6.9, 6.9)


async def test_a_plant_leaves_the_port_of_a_real_charger_to_the_controller(tmp_path, broker):
    site = charger_site(tmp_path)
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, began := datetime.now(UTC), real=["house"]), connection)
        async with in_background(service.run_on_wall_clock(report_seconds=0.05)):
            await until(lambda: service.plant.time > began + timedelta(seconds=0.2))
            socket.create_server(site.ocpp.address).close()
