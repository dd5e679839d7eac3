"""HTTP for feeds: within a deadline, a size, a rate and one base URL."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from urllib.parse import quote

import aiohttp
from yarl import URL

from gridmodel.errors import InputError
from gridmodel.settings.sources import WebSource

MAX_BYTES = 2_000_000  # for all the pages of one refresh, unpacked
MAX_REQUESTS = 30  # pages and redirects of one refresh
TOKEN = "{token}"
BAN_SECONDS = 660  # after a 429 that names no time: ENTSO-E's ban lasts ten minutes
_REDIRECTS = (301, 302, 303, 307, 308)
_HINTS = {401: "; check the token", 403: "; check the token", 404: "; check the address and the names in it"}


class RateLimitedError(InputError):
    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class Host:
    """What the feeds that ask one server share: its rate limit, and a ban."""

    def __init__(self) -> None:
        self.banned: tuple[float, float] | None = None  # from and until, on the wall clock
        self.queue = asyncio.Lock()  # one refresh at a time
        self._last_request = float("-inf")

    async def pace(self, requests_per_minute: float) -> None:
        await asyncio.sleep(max(0, self._last_request + 60 / requests_per_minute - time.monotonic()))
        self._last_request = time.monotonic()


@dataclass(frozen=True)
class Page:
    url: str
    status: int
    body: bytes

    def refusal(self, reason: str = "") -> "RefusedError":
        cause = f": {reason}" if reason else _HINTS.get(self.status, "")
        return RefusedError(f"{origin(self.url)} answered HTTP {self.status}{cause}", self.status)


class RefusedError(InputError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def origin(url: str) -> str:
    """All of an address that may be shown: its path and query can hold a key."""
    return str(URL(url).origin())


@dataclass
class Visit:
    """The requests of one refresh. Addresses and headers hold `{token}` until the moment they are sent."""

    session: aiohttp.ClientSession
    host: Host
    source: WebSource
    base_url: str
    token: str = field(repr=False)
    _bytes: int = 0
    _requests: int = 0

    async def get(self, url: str, headers: Mapping[str, str] | None = None, body: str | None = None) -> Page:
        """The response, whatever its status, unless it is a redirect or a demand to slow down."""
        self._requests += 1
        if self._requests > MAX_REQUESTS:
            raise InputError(f"{origin(url)} leads on through more than {MAX_REQUESTS} pages or redirects")
        await self.host.pace(self.source.requests_per_minute)
        async with self._request(url, headers or {}, body) as response:
            status, wait = response.status, response.headers.get("Retry-After")
            if status == 429 or (status == 503 and wait):
                seconds = _seconds_to_wait(wait or "")
                raise RateLimitedError(
                    f"{origin(url)} answered HTTP {status}; waiting {seconds:.0f} s", seconds
                )
            if status not in _REDIRECTS:
                return Page(url, status, self._without_token(await self._read(response)))
            target = response.headers.get("Location", "")
        return await self.get(self.link(url, target), headers, body)

    def link(self, page_url: str, target: object) -> str:
        """The address that a page points to, if it lies within the base URL."""
        base = URL(self._with_token(self.base_url))
        try:
            url = URL(self._with_token(page_url)).join(URL(self._with_token(str(target))))
            place, home = ((u.scheme, u.host, u.port, u.user, u.password) for u in (url, base))
            below = f"{url.path}/".startswith(base.path.rstrip("/") + "/") and ".." not in url.path
        except ValueError:
            below = False
        if not (isinstance(target, str) and below and place == home):
            raise InputError(f"{origin(page_url)} points outside the base URL; the link was not followed")
        return str(url)

    @asynccontextmanager
    async def _request(
        self, url: str, headers: Mapping[str, str], body: str | None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        sent = {"Content-Type": "application/json"} if body else {}
        sent |= {name.title(): text.replace(TOKEN, self.token) for name, text in headers.items()}
        method, seconds = "POST" if body else "GET", self.source.timeout_seconds
        try:
            async with (
                asyncio.timeout(seconds),
                self.session.request(
                    method, self._with_token(url), headers=sent, data=body, allow_redirects=False
                ) as response,
            ):
                yield response
        # The library's own messages quote the whole address, so none is passed on.
        except TimeoutError:
            raise InputError(f"{origin(url)} did not answer within {seconds:g} s") from None
        except aiohttp.ClientSSLError:
            raise InputError(
                f"{origin(url)} failed the TLS check; check its certificate and the date"
            ) from None
        except aiohttp.ClientConnectorError as error:
            raise InputError(f"{origin(url)} cannot be reached: {error.strerror}") from None
        except (aiohttp.ClientError, OSError) as error:
            raise InputError(f"{origin(url)} broke off its response ({type(error).__name__})") from None

    async def _read(self, response: aiohttp.ClientResponse) -> bytes:
        chunks = []
        async for chunk in response.content.iter_chunked(65536):
            self._bytes += len(chunk)
            if self._bytes > MAX_BYTES:
                raise InputError(f"the response is larger than the limit of {MAX_BYTES // 10**6} MB")
            chunks.append(chunk)
        return b"".join(chunks)

    def _with_token(self, url: str) -> str:
        return url.replace(TOKEN, quote(self.token, safe=""))

    def _without_token(self, body: bytes) -> bytes:
        """A message that quotes part of a response could cut an echoed token short, past later blanking."""
        if len(self.token) >= 8:  # a shorter one could be part of a number
            escaped = json.dumps(self.token)[1:-1].replace("/", "\\/")
            for form in (self.token, quote(self.token, safe=""), quote(self.token), escaped):
                body = body.replace(form.encode(), TOKEN.encode())
        return body


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(headers={"User-Agent": "coopgrid"}, timeout=aiohttp.ClientTimeout())


def _seconds_to_wait(retry_after: str) -> float:
    """From a Retry-After header, which holds seconds or a date; kept between a minute and a day."""
    try:
        if retry_after.isdecimal():
            seconds = float(retry_after)
        else:
            seconds = parsedate_to_datetime(retry_after).timestamp() - time.time()
    except (ValueError, OverflowError):
        seconds = BAN_SECONDS
    return min(max(seconds, 60), 86400)
