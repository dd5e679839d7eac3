"""A web source, asked on a schedule."""

import asyncio
import random
import re

from adapters.clock import Clock
from adapters.feeds.live import LiveSignal, clock_is_set
from adapters.feeds.power import require_pvlib, solar_kw, wind_kw
from adapters.feeds.queries import Asked, ask, base_url, location_of
from adapters.feeds.web import Host, RateLimitedError, Visit, new_session
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import Response, shown
from gridmodel.secrets import read_secret
from gridmodel.settings.sources import EntsoeSource, KeyedSource, OctopusSource, WeatherSource
from gridmodel.site import Site

FIRST_RETRY_SECONDS = 60
LONGEST_RETRY_SECONDS = 1800  # 48 calls a day, inside every service's fair use


def request_of(source: Asked) -> str:
    """Equal for sources that one request serves, such as all the roofs and turbines of a site."""
    return source.model_dump_json(exclude={"panels", "inverter_kw", "turbine", "exchange_rate"})


def check_ready(site: Site, source: Asked) -> None:
    """Refuse at the start what no retry could fix."""
    _token(site, source)
    if isinstance(source, OctopusSource):
        _exchange_rate(site, source, "GBP")
    if isinstance(source, WeatherSource):
        location_of(site)
        if source.panels:
            require_pvlib()


class WebFeed:
    """One request and the signals that it fills.

    The dates asked for follow `clock`. The schedule follows `wall`, so that a simulated day that passes
    in a minute does not spend a day's calls.
    """

    def __init__(
        self, site: Site, signals: list[tuple[LiveSignal, Asked]], host: Host, clock: Clock, wall: Clock
    ) -> None:
        self.tried = asyncio.Event()
        self._site, self._signals, self._host, self._clock, self._wall = site, signals, host, clock, wall
        self._source = signals[0][1]
        self._retry_seconds = 0.0
        self._waiting: tuple[float, float] | None = None
        now = clock.now().timestamp()
        if answered_at := min((s.answered_at or 0) if (s.until or 0) > now else 0 for s, _ in signals):
            self._waiting = (answered_at, answered_at + self._source.refresh_minutes * 60)
        for signal, _ in signals:
            if self._within(signal.banned):
                host.banned = signal.banned

    async def run(self) -> None:
        while True:
            await self.refresh_if_due()
            await asyncio.sleep(1)

    async def refresh_if_due(self) -> None:
        """Never raises: a failure goes to the signals' status, and lengthens the wait."""
        if not clock_is_set(self._clock):
            return
        if not self._within(self._waiting):
            async with self._host.queue:
                if self._host.banned and self._within(self._host.banned):
                    self._waiting = self._host.banned
                    self._fail(InputError(f"the service wants no request before {shown(self._waiting[1])}"))
                else:
                    await self._refresh()
        self.tried.set()

    async def _refresh(self) -> None:
        answered = False
        try:
            async with new_session() as session:
                token = _token(self._site, self._source)  # read afresh, as a token file can be replaced
                visit = Visit(session, self._host, self._source, base_url(self._source), token)
                response = await ask(visit, self._source, self._site, self._clock.now())
            answered = await asyncio.to_thread(self._deliver, response)
            for signal, _ in self._signals:
                signal.announce()
        except RateLimitedError as error:
            self._fail(error)
            now = self._wall.now().timestamp()
            self._host.banned = (now, now + error.seconds)
            await asyncio.to_thread(self._save_ban)
        except Exception as error:  # whatever a server sends, the feed must live to ask again
            self._fail(error)
        self._wait(answered)

    def _wait(self, answered: bool) -> None:
        longer = min(max(2 * self._retry_seconds, FIRST_RETRY_SECONDS), LONGEST_RETRY_SECONDS)
        self._retry_seconds = 0 if answered else longer
        seconds = self._retry_seconds or self._source.refresh_minutes * 60
        now = self._wall.now().timestamp()
        self._waiting = (now, now + seconds * random.uniform(1, 1.1))  # sites must not all ask at once

    def _deliver(self, response: Response) -> bool:
        """Whether any signal got values. One that cannot use the response does not hold up the others."""
        delivered = False
        for signal, source in self._signals:
            try:
                signal.take(
                    _values(self._site, source, response), self._clock.now().timestamp(), response.notes
                )
            except InputError as error:
                signal.fail(error)
                continue
            signal.answered_at, delivered = self._wall.now().timestamp(), True
            signal.save()
        return delivered

    def _save_ban(self) -> None:
        for signal, _ in self._signals:
            signal.banned = self._host.banned
            signal.save()

    def _fail(self, error: Exception) -> None:
        for signal, _ in self._signals:
            signal.fail(error)

    def _within(self, wait: tuple[float, float] | None) -> bool:
        """A wait has a start too, so that a clock that is set back ends it rather than prolongs it."""
        return wait is not None and wait[0] <= self._wall.now().timestamp() < wait[1]


def _token(site: Site, source: Asked) -> str:
    if not (isinstance(source, KeyedSource) and source.has_token):
        return ""
    token = read_secret(source.token_env, site.path.parent / source.token_file if source.token_file else None)
    if token is None:  # its name is not shown, as it may be the token itself
        raise InputError("the environment variable that token_env names is not set; put the token in it")
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token must be one line of plain ASCII")
    return token


def _values(site: Site, source: Asked, response: Response) -> Intervals:
    if isinstance(source, WeatherSource):
        return (
            wind_kw(response, source.turbine)
            if source.turbine
            else solar_kw(response, source, location_of(site))
        )
    column = response.columns[response.default or ""]
    found = column.intervals
    if isinstance(source, EntsoeSource | OctopusSource):
        rate = _exchange_rate(site, source, column.unit.partition("/")[0])
        return Intervals(found.starts, found.ends, found.values * rate)
    return found


def _exchange_rate(site: Site, source: EntsoeSource | OctopusSource, currency: str) -> float:
    """A site's currency can be any label, such as a symbol; only two ISO codes can be told to differ."""
    codes = all(re.fullmatch(r"[A-Z]{3}", code) for code in (currency, site.currency))
    if source.exchange_rate is None and codes and currency != site.currency:
        raise InputError(
            f"its prices are in {currency} and the site's in {site.currency}; "
            f"set currency = {quoted(currency)} at the top of the site file, or give exchange_rate"
        )
    return source.exchange_rate or 1.0
