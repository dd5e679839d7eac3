"""The plant's side of a demo, whatever controls it."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime

from adapters.mqtt import Connection
from controller.demo.summary import DemoSummary
from controller.service import in_background
from gridmodel.site import Site
from simulator.live.service import PlantService
from simulator.outcome import Outcome
from simulator.plant import Plant

PATIENCE_SECONDS = 120.0  # the plant waits for its setpoints, so a busy machine gives the same result


async def simulate(
    site: Site,
    connection: Connection,
    slots: int | None,
    speed: float | None,
    show: Callable[[DemoSummary], object],
    ready: asyncio.Event,
    stop: asyncio.Event,
) -> DemoSummary:
    """Run the plant from when the controller is `ready`, for `slots` or until `stop`."""
    service = PlantService(Plant(site, site.time_grid.floor(site.start or datetime.now(UTC))), connection)

    def stepped(outcome: Outcome) -> None:
        if outcome.end == site.time_grid.end(outcome.start):
            show(DemoSummary.of(service))

    async def run() -> None:
        await ready.wait()
        await service.run_simulated(speed, slots, PATIENCE_SECONDS)

    service.listen(stepped)
    async with in_background(run()) as running, in_background(stop.wait()) as stopping:
        await asyncio.wait([running, stopping], return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            running.result()
    return DemoSummary.of(service)
