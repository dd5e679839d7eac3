import contextlib

import aiohttp
import pytest

from controller.web.server import serve
from gridmodel import load_site
from tests.brokers import Mosquitto
from tests.daemons import bench
from tests.sites import battery, write_site
from tests.toy_tank import Tank

TOKEN = "correct-horse-battery-staple"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def home(tmp_path):
    """Hourly slots, only the first of them cheap: so the 2 kW battery charges flat out."""
    house = {"name": "house", "load_kw": 3, "battery": battery(max_charge_kw=2, initial_soc=0.1)}
    tables = {"tariff": {"import_price": "price"}, "microgrid": [house], "forecast": {"method": "perfect"}}
    columns = {"price": [0.1, 0.9, 0.8, 0.7]}
    return load_site(
        write_site(tmp_path / "site", columns, name=tmp_path.name, timezone="Europe/Berlin", **tables)
    )


@pytest.fixture
def heated(home):
    """The same house, with a water tank."""
    home.path.write_text(home.path.read_text() + f'\n[[microgrid.{Tank.kind}]]\nname = "boiler"\n')
    return load_site(home.path)


@pytest.fixture
def served(broker, tmp_path):
    """A real daemon with a server that has a token. `rig.url` is a second server, which has none."""

    @contextlib.asynccontextmanager
    async def served(site, **options):
        async with (
            bench(site, broker, tmp_path / "state", **options) as rig,
            serve(rig.daemon, "127.0.0.1:0", TOKEN) as rig.guarded_url,
            aiohttp.ClientSession(rig.guarded_url) as rig.http,
        ):
            rig.token, rig.bearer = TOKEN, {"Authorization": f"Bearer {TOKEN}"}

            async def get(route):
                async with rig.http.get(f"/api/v1/{route}", raise_for_status=True) as response:
                    return await response.json()

            rig.get = get
            for device in rig.devices.values():
                device.values |= {"soc": 0.1, "load_kw": 3.0}
            yield rig

    return served
