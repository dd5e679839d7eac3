"""`coopgrid run` as a real process, on the wall clock, against a plain paho client."""

import contextlib
import json
import signal
import socket
import sqlite3
import subprocess
import threading
import time
import urllib.request
from datetime import UTC, datetime

import paho.mqtt.client as paho
import psutil
import pytest

from adapters.mqtt import Connection
from controller.service import in_background
from controller.state.store import reading
from gridmodel import load_site
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.brokers import record, until
from tests.programs import free_port
from tests.sites import COOPGRID, battery, case_path, coopgrid, write_site


def wait(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


class PlainDevices:
    """What docs/interfaces.md asks of a device, with none of this project's code."""

    def __init__(self, port, site, names):
        self.setpoints, self.statuses, self.controllers = [], [], set()
        self._root, self._names, self._done = f"coopgrid/v1/{site}", names, threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(f"{self._root}/#", 1)
        client.on_message = self._hear
        client.connect("127.0.0.1", port)
        client.loop_start()
        threading.Thread(target=self._report, daemon=True).start()

    def close(self):
        self._done.set()
        self._client.disconnect()
        self._client.loop_stop()

    def _report(self):
        while not self._done.wait(0.2):
            for name in self._names:
                now = datetime.now(UTC).isoformat()
                values = {"time": now, "soc": 0.5, "load_kw": 1, "renewable_kw": 0, "battery_kw": 0}
                self._client.publish(f"{self._root}/{name}/telemetry", json.dumps(values), 1)

    def _hear(self, client, _, message):
        if message.topic.endswith("/status"):
            self.statuses.append(message.payload.decode())
        elif message.topic.endswith("/setpoint"):
            self.setpoints.append(setpoint := json.loads(message.payload))
            self.controllers.add(setpoint["id"].split("-")[0])
            ack = {"id": setpoint["id"], "accepted": True, "reason": ""}
            client.publish(message.topic.replace("setpoint", "ack"), json.dumps(ack), 1)


@pytest.fixture
def start(broker, tmp_path):
    started = []

    def start(site, state="state"):
        port, log = free_port(), tmp_path / f"log{len(started)}"
        command = [*COOPGRID, "run", site, "--broker", broker.url, "--http", f"127.0.0.1:{port}"]
        with log.open("w") as errors:
            process = subprocess.Popen([*command, "--state", tmp_path / state], stderr=errors)
        process.port, process.log = port, log
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()


def readiness(process):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{process.port}/readyz", timeout=10) as reply:
            return reply.read().decode().strip()
    except urllib.error.HTTPError as error:
        return error.read().decode()
    except OSError:
        return ""


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def charging_site(folder, max_charge_kw, **tables):
    """Paid to import, and too large to fill, so the battery charges at its rating."""
    cells = battery(capacity_kwh=1000, max_charge_kw=max_charge_kw)
    microgrids = [{"name": "house", "load_kw": 1, "battery": cells}]
    return write_site(folder, tariff={"import_price": -0.1}, microgrid=microgrids, **tables)


@pytest.mark.slow
def test_kill_restart_reload_standby_and_stop(start, broker, tmp_path):
    site = charging_site(tmp_path, 5)
    with contextlib.closing(PlainDevices(broker.port, "home", ["house"])) as devices:
        first = start(site)
        wait(lambda: readiness(first) == "ok")
        lease = devices.setpoints[0]
        assert lease["battery_kw"] == pytest.approx(5, abs=0.01)
        issued_at, valid_until = (datetime.fromisoformat(lease[key]) for key in ("issued_at", "valid_until"))
        assert (valid_until - issued_at).total_seconds() == 60

        (solver,) = psutil.Process(first.pid).children()
        solver.suspend()  # as deaf as in a solve that never ends
        first.kill()
        second = start(site)
        wait(lambda: is_gone(solver))
        wait(lambda: readiness(second) == "ok")
        wait(lambda: devices.statuses == ["online", "offline", "online"])
        with reading(tmp_path / "state" / "state.sqlite") as store:
            assert next(store.decisions()).account["setpoints"]["house"] == lease

        standby = start(site)
        site_text = site.read_text()
        wait(lambda: "standing by" in readiness(standby))
        standby.kill()

        site.write_text(site_text + "\nnonsense")
        second.send_signal(signal.SIGHUP)
        wait(lambda: "the old site stays in force" in second.log.read_text())
        assert (readiness(second), len(devices.controllers)) == ("ok", 2)
        charging_site(tmp_path, 3)
        second.send_signal(signal.SIGHUP)
        wait(lambda: devices.setpoints[-1]["battery_kw"] == pytest.approx(3, abs=0.01))
        assert devices.statuses == ["online", "offline", "online"]

        (solver,) = psutil.Process(second.pid).children()
        second.terminate()
        assert second.wait(60) == 0
        wait(lambda: devices.statuses[3:] == ["offline"])
        assert devices.setpoints[-1]["id"].startswith("release")
        assert is_gone(solver)
    assert all("exception" not in json.loads(line) for line in second.log.read_text().splitlines())


@pytest.mark.slow
def test_it_waits_for_the_broker_and_runs_a_feeder_whose_series_lie_in_the_past(start, broker):
    broker.stop()
    daemon = start(case_path("feeder34"))
    wait(lambda: "no connection to the broker" in readiness(daemon))
    broker.start()
    with contextlib.closing(PlainDevices(broker.port, "feeder34", ["mg1", "mg2", "mg3"])) as devices:
        wait(lambda: readiness(daemon) == "ok" and len(devices.setpoints) >= 3)
    assert '"rung": "plan"' in daemon.log.read_text()


@pytest.mark.slow
def test_a_port_in_use_and_a_newer_database_are_refused_with_one_message(broker, tmp_path):
    site, file = write_site(tmp_path), tmp_path / "state.sqlite"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = "run", site, "--broker", broker.url, "--state", tmp_path
        result = coopgrid(*arguments, "--http", f"127.0.0.1:{taken.getsockname()[1]}", timeout=90)
    assert result.returncode == 2
    assert "cannot listen" in result.stderr
    assert "Traceback" not in result.stderr
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 99")
    before = file.read_bytes()
    result = coopgrid(*arguments, "--http", "127.0.0.1:0", timeout=90)
    assert (result.returncode, file.read_bytes()) == (2, before)
    assert "schema version 99" in result.stderr


@pytest.mark.slow
async def test_after_a_kill_the_lease_runs_out_and_the_device_is_free(start, broker, tmp_path):
    path = charging_site(tmp_path, 5, control={"slot_minutes": 60, "horizon_hours": 4, "lease_seconds": 3})
    plant, daemon = Plant(load_site(path), datetime.now(UTC)), start(path)
    async with Connection(broker.endpoint) as connection:
        service = PlantService(plant, connection)
        async with in_background(service.run_on_wall_clock(report_seconds=0.2)):
            await until(lambda: plant.telemetry()["house"].battery_kw > 4.9, 90)
            daemon.kill()
            await until(lambda: plant.lease("house") is None)
            assert plant.telemetry()["house"].battery_kw == 0
        stored = record(connection, "coopgrid/v1/home/#")
        await until(lambda: any(message.payload == b"offline" for message in stored))
        assert not [message for message in stored if message.topic.endswith("setpoint")]  # none is retained
