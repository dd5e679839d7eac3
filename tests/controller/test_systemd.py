import asyncio
import json
import os
import socket
import sys
import tempfile

import pytest

from controller.systemd import supervised
from tests.brokers import until
from tests.programs import free_port
from tests.sites import COOPGRID, write_site

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux")


@pytest.fixture(params=["path", "abstract"])
def heard(request, monkeypatch):
    """Stands where systemd would. Calling it gives the lines that came since the last call."""
    with (
        tempfile.TemporaryDirectory() as folder,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener,
    ):
        abstract = request.param == "abstract"
        listener.bind("\0" * abstract + f"{folder}/notify")
        listener.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" * abstract + f"{folder}/notify")
        monkeypatch.setenv("WATCHDOG_USEC", "20000")
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))

        def lines():
            try:
                return [listener.recv(100).decode(), *lines()]
            except BlockingIOError:
                return []

        yield lines


async def test_the_watchdog_is_fed_only_while_the_loop_makes_progress(heard):
    answers = [True, True, False, False, True]
    async with supervised(lambda: answers.pop(0) if answers else False):
        await until(lambda: not answers)
    assert heard() == ["READY=1", *3 * ["WATCHDOG=1"], "STOPPING=1"]


async def test_another_process_s_watchdog_is_not_fed(heard, monkeypatch):
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + 1))
    async with supervised(lambda: True):
        await asyncio.sleep(0)  # the first ping would be sent now
    assert heard() == ["READY=1", "STOPPING=1"]


async def test_a_socket_that_is_gone_is_logged_and_stops_nothing(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    async with supervised(lambda: True):
        assert "systemd was not told READY=1" in caplog.text


@pytest.mark.parametrize("heard", ["path"], indirect=True)
async def test_the_daemon_with_no_broker_is_alive_and_logs_json_with_no_secret(heard, tmp_path, monkeypatch):
    monkeypatch.delenv("WATCHDOG_PID")
    monkeypatch.setenv("WATCHDOG_USEC", "1000000")
    monkeypatch.setenv("COOPGRID_TOKEN", "sesame-for-the-operator")
    flags = [
        "--broker",
        f"mqtt://me:sesame-for-mqtt@127.0.0.1:{free_port()}",
        "--http",
        "0",
        "--state",
        tmp_path,
    ]
    lines = []
    daemon = await asyncio.create_subprocess_exec(
        *COOPGRID, "run", write_site(tmp_path), *flags, stderr=asyncio.subprocess.PIPE
    )
    try:
        await until(lambda: lines.extend(heard()) or "WATCHDOG=1" in lines, seconds=150)
    finally:
        daemon.terminate()
        log = (await daemon.communicate())[1].decode()
    lines += heard()
    assert (lines[0], lines[-1], daemon.returncode) == ("READY=1", "STOPPING=1", 0)
    records = [json.loads(line) for line in log.splitlines()]
    assert [record["url"].rpartition(":")[0] for record in records if "url" in record] == ["http://127.0.0.1"]
    assert "sesame" not in log
