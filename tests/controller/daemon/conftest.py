import pytest

from gridmodel import load_site
from tests.brokers import Mosquitto
from tests.sites import battery, write_site


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def make_site(tmp_path):
    """Hourly slots: two cheap, two expensive. Known in advance, so a 2 kW battery charges flat out."""

    def make(prices=(0.1, 0.11, 0.9, 0.9), house=None, **tables):
        house = {"name": "house", "load_kw": 3, "battery": battery(max_charge_kw=2, initial_soc=0.1)} | (
            house or {}
        )
        own = {"tariff": {"import_price": "price"}, "microgrid": [house], "forecast": {"method": "perfect"}}
        return load_site(write_site(tmp_path / "site", {"price": prices}, **own | tables))

    return make


@pytest.fixture
def linked_site(make_site):
    """`sunny` has 4 kW to spare, worth nothing at its own meter; `shaded` needs it; `apart` has no link."""
    microgrids = [
        {"name": "sunny", "load_kw": 1, "pv_kw": 5},
        {"name": "shaded", "load_kw": 6},
        {"name": "apart", "load_kw": 3, "battery": battery(max_charge_kw=2)},
    ]
    link = {"from": "sunny", "to": "shaded", "resistance_ohm": 0.1, "voltage_kv": 1, "max_kw": 10}
    return make_site(microgrid=microgrids, link=[link])
