"""One lasting connection to an MQTT broker."""

import asyncio
import contextlib
import logging
import secrets
import socket
from collections import Counter
from collections.abc import Callable
from typing import Any, Self

import aiomqtt

from adapters.endpoint import NO_BROKER, Endpoint
from adapters.inbound import Handler, Message, Router

__all__ = ["Connection", "Message"]

KEEPALIVE_SECONDS = 10
REPLY_SECONDS = 10
RETRY_SECONDS = (0.1, 2.0)  # the first pause, and the longest
MAX_UNCONFIRMED = 10_000
TOPICS_PER_REQUEST = 100

log = logging.getLogger(__name__)
_client_log = logging.Logger("aiomqtt", logging.CRITICAL)  # it would repeat, per packet, what `log` says once


class _Client(aiomqtt.Client):
    """Closes the gaps that aiomqtt leaves around a socket that fails, stalls or closes at a bad moment."""

    _dropped = False

    def drop(self) -> None:
        """Close the socket whatever its state."""
        self._dropped = True
        self._loop.call_soon(self._client._sock_close)  # after the reader, which is added a turn late
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        if self._dropped:  # the thread that dials cannot be cancelled
            raise ConnectionAbortedError
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except OSError as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:  # it may have closed since, and its number be another socket's
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        if not self._dropped and not self._connected.done():
            cause = "it hung up during login, and may need mqtts:// or a client certificate"
            self._connected.set_exception(aiomqtt.MqttError(cause))
            self._connected.exception()


def _cause(error: Exception) -> str:
    cause = str(error) or type(error).__name__
    if "certificate is not valid for" in cause:  # aiomqtt passes on only the text of an SSL error
        return f"{cause}; set server_name to the name in the broker's certificate"
    return cause


class Connection:
    """Inside `async with`, keeps connecting and subscribing again. Entering does not wait for the broker.

    The broker publishes `will` (topic and payload, retained) if this process dies, but not on a clean exit.
    With `NO_BROKER` it dials nothing, and its messages reach only its own subscribers.
    """

    def __init__(self, endpoint: Endpoint, will: tuple[str, bytes] | None = None) -> None:
        self.endpoint = endpoint
        self.connects = 0
        self.problem = ""  # why it is not connected
        self.dropped: Counter[str] = Counter()  # messages, by cause
        self._will = will and aiomqtt.Will(*will, qos=1, retain=True)
        self._router = Router(self.dropped)
        self._wanted: dict[str, int] = {}  # pattern: QoS
        self._changed: set[str] = set()
        self._greeters: list[Callable[[], object]] = []
        self._client: _Client | None = None
        self._sending: set[asyncio.Task[None]] = set()
        self._wake, self._ready = asyncio.Event(), asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._is_local = False

    async def __aenter__(self) -> Self:
        broker = self.endpoint
        if broker == NO_BROKER:
            self._is_local = True
            self._ready.set()
            return self
        if broker.password and not broker.tls and broker.host not in ("localhost", "127.0.0.1", "::1"):
            log.warning("The password for %s crosses the network in the clear; use mqtts://", broker)
        self._task = asyncio.create_task(self._keep_up())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._sending:
            await asyncio.wait(self._sending, timeout=2)
        while self._task and not self._task.done():  # `wait_for` in aiomqtt can swallow one cancellation
            self._task.cancel()
            await asyncio.wait([self._task], timeout=1)

    @property
    def connected(self) -> bool:
        return self._is_local or self._client is not None

    async def ready(self, seconds: float | None = None) -> bool:
        """Wait until connected with every subscription in force. False if `seconds` pass first."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await self._ready.wait()
        return False

    def subscribe(self, pattern: str, handler: Handler, qos: int = 1) -> Callable[[], None]:
        """Call `handler`, which must not block, for each matching message. Returns the way to stop."""

        def stop() -> None:
            if self._router.remove(pattern, handler) and self._wanted.pop(pattern, None) is not None:
                self._change(pattern)

        self._router.add(pattern, handler)
        self._wanted[pattern] = max(qos, self._wanted.get(pattern, 0))
        self._change(pattern)  # even if it is known, so that the new handler gets what is retained
        return stop

    def on_connect(self, greet: Callable[[], object]) -> Callable[[], None]:
        """Call `greet` after each connect and subscription, and now if connected. Returns the way to stop."""
        self._greeters.append(greet)
        if self.connected:
            greet()
        return lambda: self._greeters.remove(greet)

    def publish(
        self, topic: str, payload: bytes | str, retain: bool = False, qos: int = 1
    ) -> asyncio.Future[bool]:
        """Send in the order of the calls. Await the result, if wanted, to learn whether the broker took it.

        Nothing is kept for later while the broker is away: an old command must never arrive late.
        """
        taken: asyncio.Future[bool] = asyncio.get_running_loop().create_future()

        def settle(task: asyncio.Task[None] | None) -> None:
            sent = task is not None and not task.cancelled() and task.exception() is None
            if not sent:
                self.dropped["not_sent"] += 1
            if not taken.done():
                taken.set_result(sent)

        if self._is_local:
            message = Message(topic, payload.encode() if isinstance(payload, str) else payload, False)
            asyncio.get_running_loop().call_soon(self._router.take, message)
            taken.set_result(True)
        elif self._client is None or len(self._sending) >= MAX_UNCONFIRMED:
            settle(None)
        else:
            task = asyncio.create_task(self._client.publish(topic, payload, qos, retain))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)
            task.add_done_callback(settle)
        return taken

    def _change(self, pattern: str) -> None:
        if not self._is_local:
            self._changed.add(pattern)
            self._ready.clear()
            self._wake.set()

    async def _keep_up(self) -> None:
        pause = RETRY_SECONDS[0]
        while True:
            began = asyncio.get_running_loop().time()
            client = self._new_client()
            try:
                async with client:
                    await self._serve(client)
            except Exception as error:  # whatever ended it, the fix is a new connection
                if (problem := _cause(error)) != self.problem:
                    log.warning("No connection to the broker at %s: %s", self.endpoint, problem)
                self.problem = problem
            finally:
                client.drop()
            lasted = asyncio.get_running_loop().time() - began > RETRY_SECONDS[1]
            pause = RETRY_SECONDS[0] if lasted else min(2 * pause, RETRY_SECONDS[1])
            await asyncio.sleep(pause)

    def _new_client(self) -> _Client:
        router = self._router

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            def put_nowait(self, item: aiomqtt.Message) -> None:
                router.take(Message(item.topic.value, item.payload, bool(item.retain)))

        return _Client(
            self.endpoint.host,
            self.endpoint.port,
            username=self.endpoint.username,
            password=self.endpoint.password,
            tls_context=self.endpoint.tls,
            identifier=f"coopgrid{secrets.token_hex(7)}",
            will=self._will,
            keepalive=KEEPALIVE_SECONDS,
            timeout=REPLY_SECONDS,
            queue_type=Unqueued,
            max_queued_outgoing_messages=MAX_UNCONFIRMED,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_client_log,
        )

    async def _serve(self, client: _Client) -> None:
        """Work until the connection is lost, which raises."""
        lost = asyncio.ensure_future(anext(client.messages))  # nothing is queued, so this only ever raises
        tasks = [lost, asyncio.create_task(self._keep_subscribed(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            errors = {task: task.exception() for task in done}
            raise ConnectionError("the connection was lost" if lost in done else errors.popitem()[1])
        finally:
            self._client = None
            self._ready.clear()
            for task in (*tasks, *self._sending):
                task.cancel()

    async def _keep_subscribed(self, client: _Client) -> None:
        self._changed = set(self._wanted)
        self._client, self.problem = client, ""  # from here, so that a handler can answer what is retained
        self.connects += 1
        log.info("Connected to the broker at %s", self.endpoint)
        greeters = list(self._greeters)
        while self._client is client:
            self._wake.clear()
            await self._send_changes(client)
            while greeters:
                if (greet := greeters.pop(0)) in self._greeters:
                    greet()
            if self._client is client:
                if not self._changed:
                    self._ready.set()
                await self._wake.wait()

    async def _send_changes(self, client: _Client) -> None:
        changed, self._changed = sorted(self._changed), set()
        wanted = [(pattern, self._wanted[pattern]) for pattern in changed if pattern in self._wanted]
        if ended := [pattern for pattern in changed if pattern not in self._wanted]:
            await client.unsubscribe(ended)
        for first in range(0, len(wanted), TOPICS_PER_REQUEST):
            batch = wanted[first : first + TOPICS_PER_REQUEST]
            for (pattern, _), code in zip(batch, await client.subscribe(batch), strict=False):
                if getattr(code, "is_failure", False):
                    log.warning("The broker refused the subscription to %r; check its ACL", pattern)
