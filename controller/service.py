"""The daemon put together with its broker, store, web server and signals."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path

from adapters.clock import Clock, FollowedClock, WallClock
from adapters.endpoint import NO_BROKER, Endpoint
from adapters.exclusive import sole_sender, sole_user
from adapters.fleet import Fleet
from adapters.mqtt import Connection, Message
from adapters.protocol import Topics
from controller.daemon.components import Dependencies
from controller.daemon.daemon import Daemon
from controller.daemon.election import LeaderElection
from controller.daemon.timed_forecaster import in_thread
from controller.state.database import database_path
from controller.state.recorder import Recorder
from controller.systemd import supervised
from controller.web.home_assistant import show_in_home_assistant
from controller.web.mqtt_settings import take_settings
from controller.web.server import serve
from gridmodel.errors import InputError
from gridmodel.site import Site

log = logging.getLogger("controller.daemon")


@contextlib.asynccontextmanager
async def wired(
    site: Site,
    endpoint: Endpoint,
    folder: Path,
    shadow: bool = False,
    follow_clock: bool = False,
    simulated: bool = False,
) -> AsyncIterator[Dependencies]:
    """A daemon's dependencies. It does not stand for leader until `running`."""
    path = database_path(folder, shadow, simulated or follow_clock)
    async with contextlib.AsyncExitStack() as parts:
        is_sender = not (shadow or endpoint.embedded)
        claim = parts.enter_context(sole_sender(site, broker=endpoint)) if is_sender else None

        def make_fleet(site: Site, connection: Connection, clock: Clock) -> Fleet:
            """A reload may add devices."""
            if claim:
                claim(site)
            return Fleet(site, connection, clock)

        if not shadow and endpoint == NO_BROKER:
            parts.enter_context(sole_user(path.parent))
        recorder = await parts.enter_async_context(Recorder(path))
        connection = await parts.enter_async_context(Connection(endpoint))

        def hear_clock(message: Message) -> None:
            """Only a simulated plant publishes the time, so one is running though the daemon was not told."""
            if message.payload and not message.retained:
                recorder.divert(database_path(folder, shadow, simulated=True))

        topics = Topics(site.name)
        if not (simulated or follow_clock):
            connection.subscribe(topics.clock, hear_clock)
        clock: Clock = FollowedClock(connection, topics) if follow_clock else WallClock()
        election = None if shadow else LeaderElection(connection, topics)
        yield Dependencies(connection, clock, recorder, election, make_fleet=make_fleet)


@contextlib.asynccontextmanager
async def running(daemon: Daemon, address: str, token: str | None) -> AsyncIterator[str]:
    """Set a daemon to work, and give the URL of its page.

    It stands for leader only once nothing can stop it from starting, and resigns after the devices are free.
    """
    dependencies = daemon.dependencies
    async with (
        contextlib.AsyncExitStack() as leading,
        daemon,
        serve(daemon, address, token) as url,
    ):
        if dependencies.election:
            await leading.enter_async_context(dependencies.election)
        async with (
            in_background(daemon.run()),
            in_background(daemon.envelopes.run()),
            in_background(take_settings(daemon, dependencies.connection)),
            in_background(show_in_home_assistant(daemon, dependencies.connection)),
        ):
            yield url


async def run_until_stopped(
    daemon: Daemon, address: str, token: str | None, load: Callable[[], Site]
) -> None:
    """SIGTERM and SIGINT stop it; SIGHUP has it `load` its site anew."""
    stop, reload = stop_signals(), asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload.set)
    async with (
        running(daemon, address, token),
        supervised(lambda: daemon.alive),
        in_background(_reload_on(reload, daemon, load)),
    ):
        log.info("started", extra={"site": daemon.site.name, "state": daemon.dependencies.recorder.path})
        await stop.wait()
        log.info("stopping")


def stop_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@contextlib.asynccontextmanager
async def in_background(work: Coroutine[None, None, object]) -> AsyncIterator[asyncio.Task[object]]:
    task = asyncio.create_task(work)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


async def _reload_on(asked: asyncio.Event, daemon: Daemon, load: Callable[[], Site]) -> None:
    while await asked.wait():
        asked.clear()
        try:
            await daemon.reload(await asyncio.wrap_future(in_thread(load)))
        except Exception as error:
            if not isinstance(error, InputError):
                log.exception("the reload failed")
            daemon.note("reload", f"the old site stays in force: {error}")
