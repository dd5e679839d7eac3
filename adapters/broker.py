"""A broker inside this process, for demos and tests. Production uses Mosquitto or the like."""

import contextlib
import logging
import warnings
from collections.abc import AsyncIterator

from adapters.endpoint import Endpoint

LOOPBACK = "127.0.0.1"


@contextlib.asynccontextmanager
async def embedded_broker() -> AsyncIterator[Endpoint]:
    """Run amqtt on a free loopback port. Close its clients before leaving."""
    from amqtt.broker import Broker

    for chatty in ("amqtt", "transitions"):
        logging.getLogger(chatty).setLevel(logging.CRITICAL)
    settings = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:0"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        broker = Broker(settings)
    await broker.start()
    try:
        # The system chose the port, so no other program can take it first; amqtt has no accessor for it.
        port = broker._servers["default"].instance.sockets[0].getsockname()[1]
        yield Endpoint(LOOPBACK, port, embedded=True)
    finally:
        await broker.shutdown()
