import re
import tomllib
from pathlib import Path

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from adapters.clock import ManualClock
from adapters.feeds.service import Feeds
from gridmodel import load_site
from tests.responses import as_bytes
from tests.sites import START, write_site


class Service:
    """A web server on loopback. `answer` is a document, or a function of the request that gives one."""

    def __init__(self):
        self.answer, self.status, self.headers, self.requests = b"", 200, {}, []

    async def handle(self, request):
        self.requests.append(request)
        answer = await self.answer(request) if callable(self.answer) else self.answer
        if isinstance(answer, web.StreamResponse):
            return answer
        return web.Response(body=as_bytes(answer), status=self.status, headers=self.headers)

    def source(self, **changes):
        """A source that reads {"t": [...], "v": [...]} from this server."""
        table = {"source": "json", "url": f"{self.url}/api/prices", "value": "v[]", "start": "t[]"}
        return table | {"requests_per_minute": 6000} | changes


async def _serve():
    service = Service()
    async with RawTestServer(service.handle, host="127.0.0.1") as server:
        service.url = f"http://127.0.0.1:{server.port}"
        yield service


service = pytest.fixture(_serve, name="service")
other_service = pytest.fixture(_serve, name="other_service")


class Rig:
    """A site's feeds on a clock that is set by hand. Making another in the same folder is a restart."""

    def __init__(self, folder, signals, now=START, connection=None, **tables):
        self.site = load_site(write_site(folder, signal=signals, **tables))
        self.clock, self.cache = ManualClock(now), folder / "cache"
        self.feeds = Feeds(self.site, self.cache, connection, self.clock, self.clock)

    async def refresh(self, after_minutes=0):
        self.clock.advance(after_minutes * 60)
        await self.feeds.refresh()
        return self

    def values(self, name="spot"):
        return self.site.signals.series(name).tolist()

    def status(self, name="spot"):
        return self.feeds.status()[name]


@pytest.fixture
def rig(tmp_path):
    def make(source=None, signals=None, **options):
        return Rig(tmp_path, signals or {"spot": source}, **options)

    return make


@pytest.fixture
def documented(service):
    """The example for one signal in the manual, aimed at the local server."""

    page = (Path(__file__).parents[3] / "docs" / "data.md").read_text()
    examples = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]

    def example(name):
        [source] = [found["signal"][name] for found in examples if name in found.get("signal", {})]
        if source["source"] == "json":
            return source | {"url": re.sub(r"https://[^/]+", service.url, source["url"])}
        if source["source"] == "mqtt":
            return source
        return source | {"base_url": f"{service.url}/v1", "requests_per_minute": 6000}

    return example
