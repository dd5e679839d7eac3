"""The token, the limits on requests, and the health checks."""

import asyncio
import json
import re
import shlex
import socket
import stat
from pathlib import Path

import aiohttp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner
from yarl import URL

from controller.cli.main import app
from controller.web import access as guard
from controller.web import server
from controller.web.address import host_and_port, read_token
from gridmodel import InputError
from tests.daemons import bench
from tests.sites import coopgrid

ORDERS = ("pause", "resume", "override")
OVERRIDE = {"microgrid": "house", "battery_kw": 1.5, "minutes": 10}


def unheard(site):
    cause = f"no reading has arrived on topics such as coopgrid/v1/{site.name}/house/telemetry"
    return f"warning: house: {cause}. It is released until a valid reading comes.\n"


async def answer(request):
    async with request as response:
        return response.status, await response.text()


async def test_no_order_passes_without_the_token(served, home):
    async with served(home) as rig, aiohttp.ClientSession(rig.url) as tokenless:
        await rig.dispatched()
        wrong = ["", "Bearer", "Bearer ", f"Bearer {rig.token[:-1]}", f"Basic {rig.token}", "Bearer süd"]
        for route in (f"/api/v1/{order}" for order in ORDERS):
            for header in wrong:
                assert (await answer(rig.http.post(route, headers={"Authorization": header})))[0] == 401
            assert (await answer(rig.http.post(route, params={"token": rig.token})))[0] == 401
            assert (await answer(rig.http.get(route, headers=rig.bearer)))[0] == 405
            for header in ("Bearer ", "Bearer None", rig.bearer["Authorization"]):
                status, text = await answer(tokenless.post(route, headers={"Authorization": header}))
                assert (status, "COOPGRID_TOKEN" in text) == (403, True)
        assert rig.triggers == ["start"]

        await answer(rig.http.post("/api/v1/pause", headers=rig.bearer))
        await rig.settled()
        assert rig.devices["house"].last.battery_kw == 0


async def test_a_bad_order_is_refused_with_its_cause_and_changes_nothing(served, home):
    cases = [
        (b"{", 400, "one JSON object"),
        (b"\xff\xfe\xfd", 400, "one JSON object"),
        (b"[" * 4000, 400, "one JSON object"),
        (b'{"microgrid": {"a": 1}}', 400, "no list or object inside"),
        (b" " * 5000, 413, "4096"),
        (b"", 422, "needs microgrid, battery_kw, minutes"),
        (OVERRIDE | {"minuts": 5}, 422, 'did you mean "minutes"'),
        (OVERRIDE | {"microgrid": "hose"}, 422, 'did you mean "house"'),
        (OVERRIDE | {"microgrid": 7}, 422, "a name"),
        *((OVERRIDE | {"battery_kw": kw}, 422, "finite") for kw in ("1", True, None, float("nan"), 10**400)),
        (OVERRIDE | {"minutes": 0}, 422, "minutes"),
        (OVERRIDE | {"battery_kw": 2.5}, 422, "to 2 kW"),
    ]
    async with served(home) as rig:
        await rig.dispatched()
        for body, expected, cause in cases:
            data = body if isinstance(body, bytes) else json.dumps(body)
            status, text = await answer(rig.http.post("/api/v1/override", data=data, headers=rig.bearer))
            assert (status, cause in json.loads(text)["error"]) == (expected, True), (body, text)
        one = await answer(rig.http.post("/api/v1/pause", json={"microgrid": "house"}, headers=rig.bearer))
        assert one[0] == 422
        assert rig.triggers == ["start"]


async def test_a_flood_is_cut_but_keeps_out_neither_the_operator_nor_a_health_check(
    served, home, monkeypatch
):
    monkeypatch.setattr(guard, "REQUESTS_PER_SECOND", 0)
    async with served(home) as rig:
        statuses = [(await answer(rig.http.get("/api/v1/site")))[0] for _ in range(102)]
        assert statuses == [200] * 100 + [429] * 2
        assert await answer(rig.http.get("/healthz")) == (200, f"ok\n{unheard(home)}")
        assert (await answer(rig.http.post("/api/v1/pause", headers=rig.bearer)))[0] == 200


def test_the_rate_limit_refills_and_remembers_few_clients():
    now = [0.0]
    rate = guard.RateLimit(lambda: now[0])
    assert sum(rate.allows("a") for _ in range(150)) == 100
    now[0] += 0.5
    assert sum(rate.allows("a") for _ in range(150)) == 10
    assert all(rate.allows(str(client)) for client in range(5000))
    assert len(rate._buckets) == 1024


async def test_idle_and_slow_clients_hold_nothing_for_long(served, home, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 3)
    monkeypatch.setattr(guard, "BODY_SECONDS", 0.05)
    async with served(home, shadow=True) as rig:
        held = []
        for _ in range(4):
            reader, writer = await asyncio.open_connection("127.0.0.1", URL(rig.guarded_url).port)
            writer.write(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            await reader.readuntil(b"until a valid reading comes.\n")
            held.append((reader, writer))
        assert await held[0][0].read() == b""
        head = f"Host: localhost\r\nAuthorization: Bearer {rig.token}\r\nContent-Length: 9"
        writer.write(f"POST /api/v1/pause HTTP/1.1\r\n{head}\r\n\r\n{{".encode())
        assert b" 408 " in await reader.readline()
        for _, writer in held:
            writer.close()


async def test_only_the_page_s_own_files_are_served_and_only_to_a_local_name(served, home):
    async with served(home, shadow=True) as rig:
        for host, expected in (("localhost:1", 200), ("[::1]:1", 200), ("rebound.example", 403), ("[", 403)):
            assert (await answer(rig.http.get("/api/v1/status", headers={"Host": host})))[0] == expected
        async with rig.http.get(URL("/page/..%2Fserver.py", encoded=True)) as response:
            assert response.status == 404
            assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")


async def test_health_and_readiness_follow_the_daemon(served, home):
    async with served(home) as rig:
        assert await answer(rig.http.get("/readyz")) == (
            503,
            f"no microgrid has fresh, credible telemetry\n{unheard(home)}",
        )
        assert await answer(rig.http.get("/healthz")) == (200, f"ok\n{unheard(home)}")
        await rig.dispatched()
        assert await answer(rig.http.get("/readyz")) == (200, "ok\n")
        async with rig.daemon._turning:
            rig.daemon._turned_at -= 3600
            assert await answer(rig.http.get("/healthz")) == (503, "the control loop makes no progress\n")


@pytest.mark.slow
async def test_the_commands_give_commands_and_say_why_one_fails(served, home, tmp_path):
    async with served(home) as rig:
        await rig.dispatched()
        (tmp_path / "token").write_text(rig.token + "\n")

        def run(*arguments, **changes):
            env = {"COOPGRID_TOKEN_FILE": str(tmp_path / "token")} | changes
            return asyncio.to_thread(coopgrid, *arguments, "--http", rig.guarded_url, env=env)

        done = await run("override", "house", "--battery-kw", "-1.5", "--minutes", 10, "--json")
        override = json.loads(done.stdout)["microgrids"][0]["override"]
        assert override == {"battery_kw": -1.5, "until": "2026-01-05T01:10:00+01:00"}
        await rig.settled()
        assert rig.devices["house"].last.battery_kw == -1.5
        done = await run("pause", COOPGRID_TOKEN_FILE="", COOPGRID_TOKEN="x" * 16)
        assert (done.returncode, done.stderr) == (2, "pause was refused: the token is missing or wrong\n")
    done = await run("resume")
    assert (done.returncode, "Connection refused" in done.stderr) == (1, True)


@pytest.fixture
def damaged(tmp_path):
    (folder := tmp_path / "its state").mkdir()
    (folder / "state.sqlite").write_bytes(b"garbage" * 999)
    return folder


async def test_with_no_token_the_command_in_the_message_ends_a_pause_after_damage(home, broker, damaged):
    async with bench(home, broker, damaged) as rig, aiohttp.ClientSession(rig.url) as http:
        await rig.dispatched()
        status, text = await answer(http.get("/readyz"))
        assert (status, rig.devices["house"].last.battery_kw) == (503, 0)
        assert rig.events("pause") == [text.strip()]
        setting, _, *arguments = shlex.split(re.search("`(.*)`", text)[1])
        variable, file = setting.split("=")
        secret = Path(file).read_text()
        assert (stat.S_IMODE(Path(file).stat().st_mode), secret in text) == (0o600, False)

        bearer = {"Authorization": f"Bearer {secret}"}
        assert (await answer(http.post("/api/v1/resume")))[0] == 401
        assert (await answer(http.post("/api/v1/override", json=OVERRIDE, headers=bearer)))[0] == 403
        done = await asyncio.to_thread(CliRunner().invoke, app, arguments, env={variable: file})
        assert done.exit_code == 0, done.output
        await rig.settled()
        assert rig.devices["house"].last.battery_kw == pytest.approx(2, abs=0.01)

        rig.daemon.pause()
        assert (await answer(http.post("/api/v1/resume", headers=bearer)))[0] == 403
    assert not Path(file).exists()


async def test_where_no_token_can_be_written_the_message_asks_for_a_restart_with_one(home, broker, damaged):
    (damaged / "state.resume").mkdir()
    async with bench(home, broker, damaged) as rig:
        assert "restarted with COOPGRID_TOKEN set" in rig.daemon.status().problems[-1]
        async with server.serve(rig.daemon, "127.0.0.1:0", "x" * 16) as url:
            command = (
                f"`coopgrid resume --http {url.removeprefix('http://')}` is run with the operator's token"
            )
            assert command in rig.daemon.status().problems[-1]


async def test_a_taken_port_is_bad_input(served, home):
    async with served(home, shadow=True) as rig:
        with (
            socket.create_server(("127.0.0.1", 0)) as taken,
            pytest.raises(InputError, match="already in use"),
        ):
            await server.serve(rig.daemon, str(taken.getsockname()[1]), None).__aenter__()


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("9000", ("127.0.0.1", 9000)),
        (":9000", ("127.0.0.1", 9000)),
        ("[::1]:0", ("::1", 0)),
        ("http://localhost:80/", ("localhost", 80)),
    ],
)
def test_an_address_with_no_host_is_loopback(text, address):
    assert host_and_port(text) == address


@given(st.text("ab1:.[]@/%² ", max_size=12) | st.sampled_from(["localhost", "a:70000", "a:-1", "me:pw@a:1"]))
def test_any_address_is_read_or_refused_in_one_message(text):
    try:
        host, port = host_and_port(text)
    except InputError as error:
        assert "is not HOST:PORT" in str(error)
    else:
        assert host and "@" not in text and str(port) in text and 0 <= port < 65536


def test_a_weak_token_is_refused_without_being_shown(monkeypatch):
    monkeypatch.delenv("COOPGRID_TOKEN_FILE", raising=False)
    monkeypatch.setenv("COOPGRID_TOKEN", "zq7weak")
    with pytest.raises(InputError, match="at least 16") as refused:
        read_token()
    assert "zq7weak" not in str(refused.value)


async def test_a_malformed_request_is_refused_and_cannot_fill_the_log(served, home, caplog):
    async with served(home, shadow=True) as rig:
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(rig.guarded_url).port)
        writer.write(b"GET / HTTP/1.1\r\nHost : localhost\r\n\r\n")
        assert b" 400 " in await reader.readline()
        writer.close()
    assert [record for record in caplog.records if record.exc_info] == []
