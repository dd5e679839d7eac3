"""The demo with one central controller."""

import asyncio
import tempfile
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from adapters.broker import embedded_broker
from adapters.mqtt import Connection
from adapters.protocol import Topics
from controller.demo.summary import DemoSummary
from controller.loop.daemon import Daemon
from controller.loop.service import in_background, running, stop_signals, wired
from gridmodel.site import Site
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.service import PlantService

PATIENCE_SECONDS = 120.0  # the plant waits for the controller, so a busy machine gives the same result


def demo_start(site: Site) -> datetime:
    return site.grid.floor(site.start or datetime.now(UTC))


async def run_demo(
    site: Site,
    slots: int | None,
    speed: float | None,
    show: Callable[[DemoSummary], object],
    page: tuple[str, str, Callable[[str], object]],
) -> DemoSummary:
    """Run for `slots`, or until a signal. `page` is its address, its token, and who is told its URL."""
    address, token, announce = page
    stop = stop_signals()
    with tempfile.TemporaryDirectory(prefix="coopgrid-demo-") as folder:
        async with (
            embedded_broker() as endpoint,
            Connection(endpoint) as connection,
            wired(site, endpoint, Path(folder), follow_clock=True) as wiring,
        ):
            service = PlantService(Plant(site, demo_start(site)), connection)

            def stepped(outcome: Outcome) -> None:
                if outcome.end == site.grid.end(outcome.start):
                    show(DemoSummary.of(service))

            online = asyncio.Event()
            connection.subscribe(Topics(site.name).status, lambda _: online.set())

            async def simulate() -> None:
                await online.wait()
                await service.run_simulated(speed, slots, PATIENCE_SECONDS)

            service.listen(stepped)
            async with (
                running(Daemon(site, wiring), address, token) as url,
                in_background(simulate()) as simulation,
            ):
                announce(url)
                simulation.add_done_callback(lambda _: stop.set())
                await stop.wait()
                if simulation.done():
                    simulation.result()
                return DemoSummary.of(service)
