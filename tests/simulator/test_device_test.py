"""The example device passes, and copies of it with one flaw each do not."""

import asyncio
import contextlib
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import pytest

from adapters.mqtt import Connection
from adapters.protocol import ONLINE, Topics, decode_setpoint, decode_telemetry, encode
from gridmodel import InputError, Setpoint
from simulator.conformance.suite import run_device_test, step_power_kw
from tests.brokers import Mosquitto, record, until
from tests.simulator.small_sites import house
from tests.sites import COOPGRID, battery, coopgrid

EXAMPLE = Path(__file__).parents[2] / "examples" / "device.py"
TOPICS = Topics("home")
WAIT_SECONDS = 4

FLIPS_COMMAND = ('float(asked["battery_kw"])', '-float(asked["battery_kw"])')
FLIPS_READING = ('"battery_kw": self.battery_kw', '"battery_kw": -self.battery_kw')
NO_METER = (', "grid_kw": self.meter_kw()', "")
FLAWS = {
    "flipped sign": ([FLIPS_COMMAND], "follows_steps", "sign is likely flipped"),
    "flipped both ways": ([FLIPS_COMMAND, FLIPS_READING], None, "likely flipped"),
    "flipped both ways, no meter": ([FLIPS_COMMAND, FLIPS_READING, NO_METER], "sign_and_units", "flipped"),
    "reports W": ([(FLIPS_READING[0], f"{FLIPS_READING[0]} * 1000")], "follows_steps", "W sent as kW"),
    "takes W": ([(FLIPS_COMMAND[0], f"{FLIPS_COMMAND[0]} / 1000")], "follows_steps", "takes kW as W"),
    "percent": ([('"soc": self.soc', '"soc": 100 * self.soc')], "telemetry", "percent"),
    "no ack": ([('"id": asked["id"]', '"id": "0"')], "acks", "no ack"),
    "no expiry": ([("held and now < held.ends", "held")], "lease_ends", "must return to its own default"),
    "takes expired": ([("if ends <= datetime.now(UTC)", "if False")], "ignores_expired", "had passed"),
    "takes retained": ([("if message.retain:", "if False:")], "ignores_retained", "obeyed a retained"),
    "never curtails": ([("held.limit_kw", "None")], "curtails", "under a limit of 2.5"),
}


@contextlib.contextmanager
def example_device(folder, edits=()):
    """The site and broker of a running copy of the example, which reports ten times a second."""
    source = EXAMPLE.read_text()
    for old, new in [("REPORT_SECONDS = 1.0", "REPORT_SECONDS = 0.1"), *edits]:
        assert source.count(old) == 1
        source = source.replace(old, new)
    site = house(folder, pv_kw=3)
    (folder / "device.py").write_text(source)
    with Mosquitto(folder) as broker:
        device = subprocess.Popen(
            [sys.executable, folder / "device.py", "127.0.0.1", str(broker.port), "home", "house"]
        )
        try:
            yield site, broker
        finally:
            device.kill()
            device.wait()


@pytest.mark.slow
def test_the_example_device_passes_every_check(tmp_path):
    with example_device(tmp_path) as (site, broker):
        flags = [
            "--broker",
            broker.url,
            "--yes",
            "--client-id",
            "home-house",
            "--junit",
            tmp_path / "out.xml",
        ]
        done = coopgrid("device-test", site.path, "house", *flags)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "9 passed, 0 failed, 0 skipped"), done
    suite = ElementTree.parse(tmp_path / "out.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures"), len(suite.findall("testcase"))) == ("9", "0", 9)


async def test_the_example_device_tracks_a_band_and_frees_a_released_battery(tmp_path):
    """It has a surplus of 2 kW, and its own mode is to idle."""
    cases = [
        ({"grid_min_kw": 0, "grid_max_kw": 0}, (2, 3)),
        ({"grid_min_kw": 0, "battery_max_kw": 1.5}, (1.5, 3)),
        ({"battery_kw": 5, "grid_max_kw": 1}, (3, 3)),
        ({"battery_kw": 5, "battery_released": True, "renewable_limit_kw": 2}, (0, 2)),
    ]
    with example_device(tmp_path) as (_, broker):
        async with Connection(broker.endpoint) as controller:
            heard = record(controller, TOPICS.telemetry("house"))
            await until(lambda: heard)
            for changes, powers in cases:
                now = datetime.now(UTC)
                lease = {"id": "1", "issued_at": now, "valid_until": now + timedelta(minutes=1)}
                setpoint = Setpoint(**lease | {"battery_kw": 0, "grid_kw": 0} | changes)
                await controller.publish(TOPICS.setpoint("house"), encode(setpoint))
                heard.clear()
                await until(lambda: len(heard) >= 3)
                told = decode_telemetry(heard[-1].payload)
                assert (told.battery_kw, told.renewable_kw, told.tracks_band) == (*powers, True)


@pytest.mark.slow
async def test_each_flaw_fails_its_own_check_and_the_device_is_left_released(tmp_path):
    """All at once, as each spends its time waiting."""

    async def run(flaw, site, broker):
        _, check, words = FLAWS[flaw]
        async with Connection(broker.endpoint) as spy:
            sent, heard = record(spy, TOPICS.setpoint("house")), record(spy, TOPICS.telemetry("house"))
            await until(lambda: heard)
            report = await run_device_test(site, "house", broker.endpoint, 0.5, WAIT_SECONDS, "home-house")
            failed, detail = next(iter(report.failures.items()), ("none", ""))
            assert (flaw, failed) == (flaw, check or failed)
            assert words in detail, flaw
            assert ElementTree.fromstring(report.to_junit()).find(".//failure").get("message") == detail
            if check == "telemetry":
                assert not sent
            else:
                await until(lambda: decode_setpoint(sent[-1].payload).id.startswith("release"))
                assert max(abs(decode_setpoint(m.payload).battery_kw) for m in sent if m.payload) <= 0.5

    with contextlib.ExitStack() as stack:
        rigs = [
            stack.enter_context(example_device(tmp_path / str(k), f[0])) for k, f in enumerate(FLAWS.values())
        ]
        await asyncio.gather(*(run(flaw, *rig) for flaw, rig in zip(FLAWS, rigs, strict=True)))


async def test_it_sends_nothing_without_consent_or_beside_a_controller(tmp_path):
    with example_device(tmp_path) as (site, broker):
        async with Connection(broker.endpoint) as spy:
            sent = record(spy, TOPICS.setpoint("house"))
            await spy.ready()
            arguments = ["device-test", site.path, "house", "--broker", broker.url]
            done = await asyncio.to_thread(coopgrid, *arguments, stdin=subprocess.DEVNULL)
            assert done.returncode == 2
            assert "--yes" in done.stderr
            await spy.publish(TOPICS.status, ONLINE, retain=True)
            with pytest.raises(InputError, match="is online"):
                await run_device_test(site, "house", broker.endpoint, 0.5)
            assert not sent


async def test_a_test_that_is_terminated_releases_the_device(tmp_path):
    with example_device(tmp_path) as (site, broker):
        async with Connection(broker.endpoint) as spy:
            sent = record(spy, TOPICS.setpoint("house"))
            await spy.ready()
            arguments = ["device-test", site.path, "house", "--broker", broker.url, "--yes"]
            process = await asyncio.create_subprocess_exec(*COOPGRID, *arguments)
            await until(lambda: any(decode_setpoint(m.payload).battery_kw for m in sent), 90)
            process.send_signal(signal.SIGTERM)
            assert await process.wait() == 1
            await until(lambda: decode_setpoint(sent[-1].payload).id.startswith("release"))


async def test_a_step_that_would_leave_the_soc_band_is_not_sent(tmp_path):
    with example_device(tmp_path) as (_, broker):
        site = house(tmp_path, pv_kw=3, battery=battery(max_soc=0.5))
        report = await run_device_test(site, "house", broker.endpoint, 2.5)
    assert "not sent, because house is past max_soc" in report.failures["follows_steps"]


def test_powers_stay_small(tmp_path):
    assert step_power_kw(house(tmp_path), "house") == 0.5
    assert (
        step_power_kw(house(tmp_path, battery=battery(max_charge_kw=900, max_discharge_kw=900)), "house") == 5
    )
    for kw in (2.6, 0, float("nan")):
        with pytest.raises(InputError, match="not a small power"):
            step_power_kw(house(tmp_path), "house", kw)
