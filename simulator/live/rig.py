"""A broker, a plant and the device test behind blocking calls, for users' own tests."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Collection, Coroutine
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self, TypeVar

from adapters.broker import embedded_broker
from adapters.devices import control_endpoint
from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
from gridmodel import InputError, Site, load_site
from simulator.conformance.report import DeviceReport
from simulator.conformance.suite import WAIT_SECONDS, run_device_test, step_power_kw
from simulator.live.launch import fetch_web_signals
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import load_scenario

REPORT_SECONDS = 0.1
CONNECT_SECONDS = 30

T = TypeVar("T")


class Rig:
    """Use it in a `with` block. With no `broker` URL it runs a private one on loopback."""

    def __init__(self, broker: str | None = None) -> None:
        self._given = broker
        self._private: Endpoint | None = None
        self._parts = contextlib.AsyncExitStack()
        self._service: PlantService | None = None

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="coopgrid-rig", daemon=True)
        self._thread.start()
        if self._given is None:
            self._private = self._call(self._parts.enter_async_context(embedded_broker()))
        return self

    def __exit__(self, *_: object) -> None:
        try:
            asyncio.run_coroutine_threadsafe(self._parts.aclose(), self._loop).result()
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    @property
    def url(self) -> str:
        """The broker, for your device or for `coopgrid run --broker`."""
        return self._given or str(self._private)

    def start_plant(
        self,
        site: str | os.PathLike[str],
        real: Collection[str] = (),
        scenario: str | os.PathLike[str] | None = None,
    ) -> None:
        """Simulate all but the `real` microgrids on the wall clock, as `coopgrid plant` does."""
        loaded = load_site(site)
        script = load_scenario(Path(scenario), loaded) if scenario else None
        fetch_web_signals(loaded)
        self._call(self._serve(Plant(loaded, datetime.now(UTC), script, real), self._endpoint(loaded)))

    def summary(self) -> dict[str, Any]:
        """The totals so far of the plant that was started last, as `coopgrid plant --json` has them."""

        async def read() -> dict[str, Any]:
            if self._service is None:
                raise RuntimeError("there is no plant yet; call start_plant first")
            return self._service.summary()

        return self._call(read())

    def device_test(
        self,
        site: str | os.PathLike[str],
        microgrid: str,
        *,
        consent: bool,
        power_kw: float | None = None,
        wait_seconds: float = WAIT_SECONDS,
        client_id: str | None = None,
        switch: Collection[str] = (),
    ) -> DeviceReport:
        """Run `coopgrid device-test`'s checks. They move the battery, so `consent` must be True."""
        if consent is not True:
            raise InputError("the device test moves the battery; pass consent=True")
        loaded = load_site(site)
        step_kw = step_power_kw(loaded, microgrid, power_kw)
        return self._call(
            run_device_test(
                loaded, microgrid, self._endpoint(loaded), step_kw, wait_seconds, client_id, switched=switch
            )
        )

    def _endpoint(self, site: Site) -> Endpoint:
        return self._private or control_endpoint(site, self._given)

    def _call(self, work: Coroutine[Any, Any, T]) -> T:
        """If the caller is interrupted, the work is still wound up before the rig stops."""

        async def tracked() -> T:
            task = asyncio.create_task(work)
            self._parts.push_async_callback(_wind_up, task)
            return await task

        return asyncio.run_coroutine_threadsafe(tracked(), self._loop).result()

    async def _serve(self, plant: Plant, broker: Endpoint) -> None:
        connection = await self._parts.enter_async_context(Connection(broker))
        self._service = PlantService(plant, connection)
        if not await connection.ready(CONNECT_SECONDS):
            raise InputError(f"{broker}: cannot connect ({connection.problem or 'no answer'})")
        running = asyncio.create_task(self._service.run_on_wall_clock(report_seconds=REPORT_SECONDS))
        self._parts.push_async_callback(_wind_up, running)


async def _wind_up(task: asyncio.Task[Any]) -> None:
    if task.cancel():
        await asyncio.wait([task])
