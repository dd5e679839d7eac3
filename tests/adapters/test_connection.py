import asyncio
import contextlib
import socket
import subprocess
import sys
from collections import Counter

import pytest

from adapters.broker import embedded_broker
from adapters.endpoint import Endpoint
from adapters.inbound import LARGEST_PAYLOAD, MAX_PER_SECOND, Message, Router
from adapters.mqtt import Connection
from tests.adapters.rigs import flush, payloads
from tests.brokers import record, until


async def test_an_idle_client_is_subscribed_again_after_a_broker_restart(broker):
    async with Connection(broker.endpoint) as listener, Connection(broker.endpoint) as speaker:
        heard, greetings = record(listener, "a/+"), []
        await listener.ready()
        await speaker.ready()
        listener.on_connect(lambda: greetings.append(listener.connects))
        broker.restart()
        await until(lambda: len(greetings) == 2 and speaker.connects == 2)
        assert await speaker.publish("a/b", "after")
        await until(lambda: heard)
    assert (payloads(heard), greetings) == (["after"], [1, 2])


async def test_what_is_published_while_the_broker_is_away_never_arrives_late(broker):
    broker.stop()
    async with Connection(broker.endpoint) as connection:
        heard = record(connection, "command")
        await until(lambda: "refused" in connection.problem)
        tasks = len(asyncio.all_tasks())
        assert not any([await connection.publish("command", "old") for _ in range(1000)])
        assert len(asyncio.all_tasks()) <= tasks
        broker.start()
        await connection.ready()
        await connection.publish("command", "new")
        await until(lambda: heard)
    assert (payloads(heard), connection.dropped["not_sent"], connection.problem) == (["new"], 1000, "")


async def test_the_will_is_published_when_the_process_is_killed(broker):
    script = f"""
import asyncio
from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
async def main():
    async with Connection(Endpoint("127.0.0.1", {broker.port}), will=("status", b"offline")) as connection:
        connection.on_connect(lambda: connection.publish("status", "online", retain=True))
        await asyncio.sleep(200)
asyncio.run(main())
"""
    async with Connection(broker.endpoint) as watcher:
        heard = record(watcher, "status")
        with subprocess.Popen([sys.executable, "-c", script]) as process:
            try:
                await until(lambda: heard, 100)
            finally:
                process.kill()
        await until(lambda: len(heard) == 2)
        late = record(watcher, "status")
        await until(lambda: late)
    assert late == [Message("status", b"offline", retained=True)]


async def test_small_messages_are_not_held_back_by_nagles_algorithm(broker):
    async with Connection(broker.endpoint) as connection:
        await connection.ready()
        assert connection._client._client.socket().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


async def test_a_faulty_handler_and_an_oversized_message_cut_nobody_off(broker):
    async with Connection(broker.endpoint) as connection:
        connection.subscribe("t", lambda message: 1 / 0)
        heard = record(connection, "t")
        await connection.ready()
        connection.publish("t", b"x" * (LARGEST_PAYLOAD + 1))
        connection.publish("t", "fine")
        await until(lambda: heard)
    assert payloads(heard) == ["fine"]
    assert (connection.dropped, connection.connects) == ({"too_large": 1, "handler_failed": 1}, 1)


async def test_a_flooded_topic_keeps_its_newest_message_and_delays_no_other():
    dropped, flooded, quiet = Counter(), [], []
    router = Router(dropped)
    router.add("flood", flooded.append)
    router.add("ack/#", quiet.append)
    for number in range(5000):
        router.take(Message("flood", b"%d" % number))
    router.take(Message("ack/mg2", b"yes"))
    assert (len(flooded), payloads(quiet)) == (MAX_PER_SECOND, ["yes"])
    await until(lambda: len(flooded) > MAX_PER_SECOND)
    assert (flooded[-1].payload, dropped["too_fast"]) == (b"4999", 5000 - MAX_PER_SECOND - 1)


async def test_stopping_one_subscriber_leaves_the_other_on_the_embedded_broker():
    async with embedded_broker() as endpoint, Connection(endpoint) as connection:
        stopped, kept = [], record(connection, "t")
        connection.subscribe("t", stopped.append)()
        await connection.ready()
        await connection.publish("t", "one")
        await flush(connection, connection)
    assert (stopped, payloads(kept), endpoint.host) == ([], ["one"], "127.0.0.1")


@pytest.mark.parametrize("greeting", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"])
async def test_a_port_that_is_no_broker_leaves_no_socket_open(monkeypatch, greeting):
    monkeypatch.setattr("adapters.mqtt.REPLY_SECONDS", 0.05)
    closed = []

    async def serve(reader, writer):
        writer.write(greeting)
        with contextlib.suppress(ConnectionError):
            await reader.read()
        closed.append(writer.close())

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        async with Connection(Endpoint(*server.sockets[0].getsockname())) as connection:
            await until(lambda: len(closed) >= 2)
        assert connection.problem
        assert connection.connects == 0


async def test_a_socket_that_closes_with_a_write_pending_logs_no_traceback(broker, caplog):
    async with Connection(broker.endpoint) as connection:
        await connection.ready()
        paho = connection._client._client
        paho.publish("t", "x")
        broker.stop()
        while paho.socket():  # the loss is seen before the event loop has had a turn
            paho.loop_read()
        await until(lambda: not connection.connected)
    assert [record.message for record in caplog.records if record.exc_info] == []
