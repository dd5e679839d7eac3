"""The demo with one process for each party."""

import asyncio
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from adapters.broker import embedded_broker
from adapters.mqtt import Connection
from controller.demo.agent_processes import AgentProcesses
from controller.demo.plant import simulate
from controller.demo.summary import DemoSummary
from controller.service import in_background, stop_signals
from gridmodel.errors import InputError
from gridmodel.site import Site

MAX_PARTIES = 40  # each is a process of some 150 MB
WATCH_SECONDS = 0.2


async def run_distributed_demo(
    site: Site, slots: int, speed: float | None, show: Callable[[DemoSummary], object]
) -> DemoSummary:
    """Run for `slots`, or until a signal. An agent that ends by itself ends the demo with status 1."""
    if len(site.microgrids) >= MAX_PARTIES:
        raise InputError(
            f"{site.path}: --distributed starts a process for each party, and at most {MAX_PARTIES}; "
            'for a site this large set method = "admm" under [control], and leave the flag out'
        )
    ready, stop, failure = asyncio.Event(), stop_signals(), None

    async def await_agents() -> None:
        await agents.acquainted(connection)
        ready.set()

    async def watch() -> None:
        nonlocal failure
        while (found := agents.failure()) is None:
            await asyncio.sleep(WATCH_SECONDS)
        failure = None if stop.is_set() else found  # Ctrl-C reaches the agents too
        stop.set()

    with tempfile.TemporaryDirectory(prefix="coopgrid-demo-") as folder:
        async with (
            embedded_broker() as endpoint,
            Connection(endpoint) as connection,
            AgentProcesses(site, Path(folder), str(endpoint)) as agents,
            in_background(await_agents()),
            in_background(watch()),
        ):
            summary = await simulate(site, connection, slots, speed, show, ready, stop)
    if failure:
        sys.exit(failure)
    return summary
