"""Who may connect, and how little one charger can cost the others."""

import asyncio
import base64
import json
import socket
import ssl

import pytest
import trustme
from websockets.exceptions import InvalidMessage, InvalidStatus

from adapters.ocpp.link import BURST_FRAMES, FRAMES_PER_SECOND
from tests.adapters.ocpp.chargers import PASSWORD, central, charger, charger_site
from tests.brokers import until


def login(name="CAR", password=PASSWORD):
    return {
        "additional_headers": {
            "Authorization": f"Basic {base64.b64encode(f'{name}:{password}'.encode()).decode()}"
        }
    }


async def status_of(dialling):
    with pytest.raises(InvalidStatus) as refusal:
        await dialling
    return refusal.value.response.status_code


async def test_only_a_known_charger_with_its_own_password_gets_in_over_tls(tmp_path, caplog):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    authority.configure_trust(trust)
    (tmp_path / "car").write_text(PASSWORD + "\n")
    (tmp_path / "van").write_text(PASSWORD[::-1])
    cars = [charger(name, {"password_file": name}) for name in ("car", "van")]
    tls = {"scheme": "wss", "ssl": trust}
    async with central(charger_site(tmp_path, *cars, ocpp={"cert_file": "own.pem"})) as ours:
        async with ours.charger(**tls, **login()):
            assert await status_of(ours.dial("OTHER", **tls, **login("OTHER"))) == 404
            assert await status_of(ours.dial(**tls)) == 401
            assert await status_of(ours.dial(**tls, **login(password=PASSWORD[::-1]))) == 401
            assert await status_of(ours.dial("VAN", **tls, **login())) == 401
            with pytest.raises((InvalidMessage, ConnectionResetError)):
                await ours.dial(**login())
            assert (await ours.send(6)).accepted  # none of them has cost it its connection
        assert "check its password" in ours.fleet.unreachable("house/van")
    assert '"OTHER"' in caplog.text and PASSWORD not in caplog.text


async def test_a_web_page_and_another_version_are_refused(tmp_path):
    async with central(charger_site(tmp_path)) as ours:
        assert await status_of(ours.dial(origin="http://localhost:1234")) == 401
        assert await status_of(ours.dial(subprotocols=["ocpp2.0.1"])) == 400
        assert "did not offer OCPP 1.6J" in ours.fleet.unreachable("house/car")


async def test_a_port_that_is_taken_is_named_and_used_once_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.ocpp.central.RETRY_SECONDS", 0.01)
    site = charger_site(tmp_path)
    with socket.create_server(site.ocpp.address) as other:
        async with central(site) as ours:
            await until(lambda: "cannot listen" in ours.fleet.unreachable("house/car"))
            other.close()
            async with ours.charger():
                assert (await ours.send(6)).accepted


async def test_a_silent_and_a_flooding_charger_delay_no_other(tmp_path):
    site = charger_site(tmp_path, *map(charger, ("car", "mute", "loud")))
    async with (
        central(site) as ours,
        ours.charger() as good,
        ours.charger("MUTE", answers={"SetChargingProfile": None}),
        await ours.dial("LOUD") as loud,
    ):
        began, answers = asyncio.get_running_loop().time(), []

        async def count():
            async for frame in loud:
                answers.append(frame)

        waiting = [asyncio.create_task(work) for work in (ours.send(6, "mute"), count())]
        for k in range(2000):
            await loud.send(json.dumps([2, str(k), "Heartbeat", {}]))
        await until(lambda: len(answers) > BURST_FRAMES)
        assert (await ours.send(6.9)).accepted and good.limits() == [10]
        assert len(answers) <= BURST_FRAMES + FRAMES_PER_SECOND * (asyncio.get_running_loop().time() - began)
        assert not waiting[0].done()
        for task in waiting:
            task.cancel()


async def test_a_frame_that_is_too_long_or_a_flood_of_pings_ends_that_connection(tmp_path):
    async with central(charger_site(tmp_path)) as ours:
        async with await ours.dial() as long:
            await long.send(json.dumps([2, "1", "DataTransfer", {"vendorId": "a", "data": "a" * 70_000}]))
            await asyncio.wait_for(long.wait_closed(), 20)
            assert long.close_code == 1009
        async with await ours.dial() as pinging:
            pinging.transport.write(b"\x89\x80\0\0\0\0" * 1000)
            await asyncio.wait_for(pinging.wait_closed(), 10)


async def test_a_charger_that_keeps_dialling_is_made_to_wait(tmp_path, monkeypatch):
    monkeypatch.setattr("adapters.ocpp.link.FRAMES_PER_SECOND", 0.01)
    async with central(charger_site(tmp_path)) as ours:
        with pytest.raises(InvalidStatus, match="429"):
            for _ in range(12):
                await (await ours.dial()).close()
