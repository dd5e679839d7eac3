"""Ticks on the wall clock's slot boundaries."""

import contextlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler

from gridmodel.slots import SlotGrid


@contextlib.contextmanager
def slot_ticks(grid: SlotGrid, wake: Callable[[], object]) -> Iterator[None]:
    """Call `wake` on each boundary of the wall clock, once, however late the event loop gets to it."""

    async def tick() -> None:
        wake()

    scheduler = AsyncIOScheduler(timezone=UTC)
    first = grid.end(datetime.now(UTC))
    scheduler.add_job(
        tick, "interval", seconds=grid.seconds, start_date=first, misfire_grace_time=None, coalesce=True
    )
    scheduler.start()
    try:
        yield
    finally:
        scheduler.shutdown(wait=False)
