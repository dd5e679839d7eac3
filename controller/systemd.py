"""Readiness and the watchdog, as sd_notify(3) has them. Outside systemd both do nothing."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

log = logging.getLogger(__name__)


@asynccontextmanager
async def supervised(alive: Callable[[], bool]) -> AsyncIterator[None]:
    """Report start-up and stop, and between them feed the watchdog for as long as `alive()` holds."""
    _notify("READY=1")
    feeding = asyncio.create_task(_feed_watchdog(alive))
    try:
        yield
    finally:
        feeding.cancel()
        _notify("STOPPING=1")


async def _feed_watchdog(alive: Callable[[], bool]) -> None:
    microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    if not microseconds.isdecimal() or not int(microseconds) or pid not in (None, str(os.getpid())):
        return
    while True:
        if alive():
            _notify("WATCHDOG=1")
        await asyncio.sleep(int(microseconds) / 4e6)  # a quarter, so that one missed ping does not kill


def _notify(line: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            channel.sendto(line.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.warning("systemd was not told %s: %s", line, error)
