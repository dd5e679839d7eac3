import asyncio
import gzip
import logging
import socket
import ssl
import time
from datetime import timedelta

import numpy as np
import pytest
import trustme
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridmodel import InputError
from tests.brokers import until
from tests.responses import HOUR, T0, iso, spoiled
from tests.sites import START

GOOD = {"t": [iso(0), iso(1), iso(2)], "v": [1, 2, 3]}
TOKEN = "made-up/token+0123456789"


async def silent(request):
    await asyncio.Event().wait()


async def dripping(request):
    response = web.StreamResponse()
    await response.prepare(request)
    while True:
        await response.write(b" ")
        await asyncio.sleep(0.02)


async def cut_off(request):
    response = web.StreamResponse(headers={"Content-Length": "1000"})
    await response.prepare(request)
    request.transport.close()
    return response


async def packed(request):
    return web.Response(body=gzip.compress(b" " * 3_000_000), headers={"Content-Encoding": "gzip"})


@pytest.mark.parametrize("answer", [silent, dripping])
async def test_a_feed_that_never_answers_meets_its_deadline_and_keeps_its_values(service, rig, answer):
    service.answer = GOOD
    await rig(service.source()).refresh()
    service.answer = answer
    run = await rig(service.source(timeout_seconds=0.2)).refresh(after_minutes=40)
    assert "did not answer within 0.2 s" in run.status().error
    assert run.values() == [1, 2, 3]
    assert run.status().age_seconds == 40 * 60


async def test_a_silent_feed_holds_up_no_other_and_stops_when_cancelled(service, other_service, rig):
    service.answer, other_service.answer = silent, GOOD
    run = rig(signals={"silent": service.source(timeout_seconds=300), "spot": other_service.source()})
    running = asyncio.create_task(run.feeds.run())
    await until(lambda: run.values() and service.requests)
    assert run.status("silent").age_seconds is None
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (cut_off, "broke off its response"),
        (packed, "limit of 2 MB"),
        (b"<html>Sign in to the guest network", "the response is not JSON"),
        ({"t": [], "v": []}, "has no values"),
        ({"t": [iso(0), iso(1)], "v": [9, "x"]}, "is not a number"),
        ({"t": [iso(9000), iso(9001)], "v": [9, 9]}, "has no values"),
    ],
)
async def test_a_bad_response_changes_nothing_and_the_next_good_one_counts(service, rig, answer, cause):
    service.answer = GOOD
    run = await rig(service.source()).refresh()
    service.answer = answer
    await run.refresh(after_minutes=40)
    assert cause in run.status().error
    assert run.values() == [1, 2, 3]
    service.answer = {"t": [iso(2), iso(3)], "v": [4, 5]}
    await run.refresh(after_minutes=2)
    assert (run.values(), run.status().error, run.status().failures) == ([1, 2, 4, 5], None, 1)


async def test_a_closed_port_and_an_untrusted_certificate_are_named(service, rig):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        run = await rig(service.source(url=f"http://127.0.0.1:{deaf.getsockname()[1]}/")).refresh()
    assert "cannot be reached" in run.status().error
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    server = RawTestServer(service.handle, host="127.0.0.1")
    await server.start_server(ssl=context)
    run = await rig(service.source(url=f"https://127.0.0.1:{server.port}/")).refresh()
    await server.close()
    assert "failed the TLS check" in run.status().error
    assert not service.requests


async def test_retries_back_off_to_half_an_hour(service, rig):
    service.status = 500
    run = await rig(service.source()).refresh()
    for tries, minutes in enumerate([1, 2, 4, 8, 16, 30, 30], start=1):
        await run.refresh(after_minutes=0.99 * minutes)
        assert len(service.requests) == tries
        await run.refresh(after_minutes=0.12 * minutes)
        assert len(service.requests) == tries + 1


async def test_a_clock_set_back_does_not_stall_a_feed_and_an_unset_one_asks_nothing(service, rig):
    service.answer = GOOD
    run = await rig(service.source(), now=START - timedelta(seconds=T0)).refresh()
    assert not service.requests
    for now in (START + timedelta(days=400), START):
        run.clock.set(now)
        await run.refresh()
    assert run.values() == [1, 2, 3]


@pytest.mark.parametrize(
    ("status", "headers", "minutes"),
    [(429, {}, 11), (429, {"Retry-After": "7200"}, 120), (503, {"Retry-After": "300"}, 5)],
)
async def test_a_ban_holds_for_every_signal_of_the_host_and_across_a_restart(
    service, rig, status, headers, minutes
):
    signals = {"spot": service.source(), "other": service.source(url=f"{service.url}/other")}
    service.status, service.headers = status, headers
    await rig(signals=signals).refresh()
    service.status, service.answer = 200, GOOD
    restarted = await rig(signals=signals).refresh(after_minutes=minutes - 0.1)
    assert len(service.requests) == 1
    await restarted.refresh(after_minutes=0.2)
    assert restarted.values() == restarted.values("other") == [1, 2, 3]


async def test_requests_to_one_host_are_spaced(service, rig):
    service.answer = GOOD
    signals = {name: service.source(url=f"{service.url}/{name}", requests_per_minute=300) for name in "abc"}
    run, began = rig(signals=signals), time.monotonic()
    await run.refresh()
    assert len(service.requests) == 3
    assert time.monotonic() - began > 0.39


@pytest.mark.parametrize("by_redirect", [False, True])
@pytest.mark.parametrize(
    "target",
    ["{other}/api/prices", "/elsewhere", "/api/prices-2", "/api/prices/../x", "/api/prices/%2e%2e/x"],
)
async def test_no_link_outside_the_base_url_is_followed(service, other_service, rig, target, by_redirect):
    target = target.format(other=other_service.url)
    service.answer = GOOD | {"next": target}
    if by_redirect:
        service.status, service.headers = 302, {"Location": target}
    run = await rig(service.source(next="next")).refresh()
    assert "outside the base URL" in run.status().error
    assert (len(service.requests), other_service.requests) == (1, [])


async def test_a_redirect_within_the_base_url_is_followed(service, rig):
    async def answer(request):
        return (
            GOOD if request.path.endswith("/") else web.Response(status=301, headers={"Location": "prices/"})
        )

    service.answer = answer
    assert (await rig(service.source()).refresh()).values() == [1, 2, 3]


async def test_endless_paging_is_cut_off(service, rig):
    service.answer = GOOD | {"next": "?page=2"}
    run = await rig(service.source(next="next")).refresh()
    assert "more than 30 pages" in run.status().error
    assert len(service.requests) == 30


async def test_the_token_is_sent_and_reaches_no_log_status_or_cache(service, rig, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "adapters")
    (tmp_path / "token").write_text(TOKEN + "\n")
    source = service.source(
        url=f"{service.url}/p?key={{token}}", token_file="token", notes=["note"], next="next"
    )

    async def paged(request):
        return GOOD | {"note": f"for {TOKEN}", "next": "page" not in request.query and f"?page=2&key={key}"}

    key, run, shown = "made-up%2Ftoken%2B0123456789", rig(source), []
    echoes = [(400, {"reason": "x" * 65 + TOKEN}), (200, GOOD | {"t": [TOKEN] * 3}), (200, cut_off)]
    for service.status, service.answer in [(200, paged), *echoes]:
        shown.append((await run.refresh(after_minutes=40)).status())
    assert [request.query["key"] for request in service.requests] == [TOKEN] * 5
    assert [status.failures for status in shown] == [0, 1, 2, 3]
    [cached] = run.cache.iterdir()
    assert "made-up" not in repr([shown, cached.read_text(), [vars(record) for record in caplog.records]])


def test_a_missing_token_stops_the_start_without_repeating_what_may_be_one(service, rig):
    with pytest.raises(InputError, match=r'signal "spot": .*token_env names is not set') as refusal:
        rig({"source": "entsoe", "zone": "NL", "base_url": service.url, "token_env": "typed_in_by_mistake"})
    assert "typed_in" not in str(refusal.value)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
async def test_no_response_raises_and_a_refused_one_changes_no_value(service, rig, data):
    good = {"t": [T0, T0 + HOUR], "v": [1, 2], "note": "a"}
    run = rig(service.source(notes=["note"]))
    for file in run.cache.glob("*"):
        file.unlink()
    service.answer = good
    before = (await run.refresh(after_minutes=80)).values()
    service.answer = data.draw(spoiled(good))
    await run.refresh(after_minutes=-40)
    if error := run.status().error:
        assert not error.startswith("unexpected")
        np.testing.assert_array_equal(run.values(), before)
    assert not (np.abs(run.values()) > 1e9).any()
