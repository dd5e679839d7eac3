"""All of a site's live signals."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from adapters.clock import Clock, WallClock
from adapters.endpoint import site_endpoint
from adapters.feeds.limits import LimitTopicFeed, LiveLimit
from adapters.feeds.live import LiveSignal
from adapters.feeds.polled import WebFeed, check_ready, request_of
from adapters.feeds.queries import Asked, base_url
from adapters.feeds.status import FeedStatus
from adapters.feeds.topic import TopicFeed
from adapters.feeds.web import Host, origin
from adapters.mqtt import Connection
from gridmodel.errors import InputError, quoted
from gridmodel.settings.series import FileSource
from gridmodel.settings.sources import MqttSource
from gridmodel.site import Site

LISTEN_SECONDS = 5


class Feeds:
    """Fills the site's signals and limits from the cache at once, and from the sources while `run` runs.

    Raises `InputError` for what no retry can fix, such as a missing token.
    """

    def __init__(
        self,
        site: Site,
        cache_dir: Path | None,
        connection: Connection | None,
        clock: Clock,
        wall: Clock | None = None,
    ) -> None:
        self._connection, self._clock = connection, clock
        self._signals: dict[str, LiveSignal] = {}
        self._listeners: list[Callable[[str], object]] = []
        self._topics: list[TopicFeed] = []
        requests: dict[str, list[tuple[LiveSignal, Asked]]] = defaultdict(list)
        for name, source in site.sources.items():
            if isinstance(source, FileSource):
                continue
            signal = self._signals[name] = (
                LiveLimit(site, name, cache_dir, clock.now().timestamp(), self._listeners)
                if name in site.limit_signals
                else LiveSignal(site, name, cache_dir)
            )
            if isinstance(source, MqttSource):
                self._topics.append(
                    LimitTopicFeed(signal, source, site.time_grid, clock)
                    if isinstance(signal, LiveLimit)
                    else TopicFeed(signal, source, site.time_grid, clock)
                )
                continue
            try:
                check_ready(site, source)
            except InputError as error:
                raise _about(site, name, str(error)) from None
            requests[request_of(source)].append((signal, source))
        hosts: dict[str, Host] = defaultdict(Host)
        self._web = [
            WebFeed(site, served, hosts[origin(base_url(served[0][1]))], clock, wall or WallClock())
            for served in requests.values()
        ]

    def on_limit(self, listener: Callable[[str], object]) -> None:
        """Call `listener` on the event loop, with a signal's name, once a feed has changed that limit.

        It must be quick. A renewal is no change, and what time alone brings is `site.limits.next_change`.
        """
        self._listeners.append(listener)

    async def run(self) -> None:
        """Refresh until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for topic in self._topics:
                if self._connection:
                    tasks.create_task(topic.run(self._connection))
            for feed in self._web:
                tasks.create_task(feed.run())
            await asyncio.Event().wait()

    async def refresh(self) -> None:
        """Ask each web source that is due, once."""
        await asyncio.gather(*(feed.refresh_if_due() for feed in self._web))

    async def first_answers(self) -> None:
        """While `run` runs, wait until each web source has answered or failed once."""
        for feed in self._web:
            await feed.tried.wait()

    def status(self) -> dict[str, FeedStatus]:
        now = self._clock.now().timestamp()
        return {name: signal.status(now) for name, signal in self._signals.items()}


def refresh_once(site: Site, cache_dir: Path | None = None) -> dict[str, FeedStatus]:
    """Ask the web sources, and listen briefly to the topics. A web signal left with no values raises."""
    if _in_a_loop():  # as in a notebook, where a second loop needs a thread of its own
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(refresh_once, site, cache_dir).result()
    status = asyncio.run(_once(site, cache_dir))
    for name, feed in status.items():
        if feed.source != "mqtt" and name not in site.signals and name not in site.limit_signals:
            raise _about(site, name, str(feed.error))
    return status


def _in_a_loop() -> bool:
    with suppress(RuntimeError):
        return asyncio.get_running_loop().is_running()
    return False


async def _once(site: Site, cache_dir: Path | None) -> dict[str, FeedStatus]:
    topics = [name for name, source in site.sources.items() if isinstance(source, MqttSource)]
    connection = Connection(site_endpoint(site)) if topics else None
    feeds = Feeds(site, cache_dir, connection, WallClock())
    if connection is None:
        await feeds.refresh()
        return feeds.status()

    def heard() -> bool:
        ages = [feed.age_seconds for name, feed in feeds.status().items() if name in topics]
        return all(age is not None and age < LISTEN_SECONDS for age in ages)

    async with connection, asyncio.TaskGroup() as tasks:
        running = tasks.create_task(feeds.run())
        with suppress(TimeoutError):
            async with asyncio.timeout(LISTEN_SECONDS):
                while not heard():
                    await asyncio.sleep(0.05)
        await feeds.first_answers()
        running.cancel()
    return feeds.status()


def _about(site: Site, name: str, cause: str) -> InputError:
    return InputError(f"{site.path}: signal {quoted(name)}: {cause}")
