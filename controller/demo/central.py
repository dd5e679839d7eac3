"""The demo with one central controller."""

import asyncio
import tempfile
from collections.abc import Callable
from pathlib import Path

from adapters.broker import embedded_broker
from adapters.mqtt import Connection
from adapters.protocol import Topics
from controller.daemon.daemon import Daemon
from controller.demo.plant import simulate
from controller.demo.summary import DemoSummary
from controller.service import running, stop_signals, wired
from gridmodel.site import Site


async def run_demo(
    site: Site,
    slots: int | None,
    speed: float | None,
    show: Callable[[DemoSummary], object],
    address: str,
    token: str,
    announce: Callable[[str], object],
) -> DemoSummary:
    """Run for `slots`, or until a signal. The page is served on `address`, and `announce` gets its URL."""
    online, stop = asyncio.Event(), stop_signals()
    with tempfile.TemporaryDirectory(prefix="coopgrid-demo-") as folder:
        async with (
            embedded_broker() as endpoint,
            Connection(endpoint) as connection,
            wired(site, endpoint, Path(folder), follow_clock=True) as dependencies,
            running(Daemon(site, dependencies), address, token) as url,
        ):
            connection.subscribe(Topics(site.name).status, lambda _: online.set())
            announce(url)
            return await simulate(site, connection, slots, speed, show, online, stop)
