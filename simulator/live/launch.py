"""Running the plant as a program of its own."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
from gridmodel.site import Site
from simulator.live.service import PlantService
from simulator.plant import Plant

log = logging.getLogger(__name__)


def fetch_web_signals(site: Site) -> None:
    """Ask the site's price and weather feeds once. What lies beyond their answers is estimated."""
    web = {name: source for name, source in site.sources.items() if source.live and source.source != "mqtt"}
    if web:
        from adapters.feeds.service import refresh_once

        refresh_once(replace(site, sources=web))


async def serve_until_stopped(
    plant: Plant, broker: Endpoint, run: Callable[[PlantService], Coroutine[Any, Any, None]]
) -> dict[str, Any]:
    """Serve until `run` returns, or SIGINT or SIGTERM comes, and return the run's summary."""
    connection = Connection(broker)
    service = PlantService(plant, connection)
    log.info("Simulating %d of %d microgrids on %s", len(plant.simulated), len(plant.site.index), broker)
    async with connection:
        running = asyncio.create_task(run(service))
        for stop in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(stop, running.cancel)
        await asyncio.wait([running])
        if not running.cancelled():
            running.result()
    return service.summary()
