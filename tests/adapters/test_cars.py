"""A daemon charges simulated cars through a real broker."""

import pytest

from adapters.mqtt import Connection
from controller.daemon.daemon import Daemon
from controller.service import running, wired
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.adapters.test_mapped_devices import mapped
from tests.cars import car, car_site, stay
from tests.sites import START

WALLBOX = mapped(
    {"asset": "car", "field": "kw", "topic": "box/amps", "scale": 1000 / 230, "decimals": 2, "release": "6"},
    readings=[
        {"asset": "car", "field": "kw", "topic": "box/status", "path": "watts", "scale": 0.001},
        {"asset": "car", "field": "plugged_in", "topic": "box/status", "path": "connected"},
    ],
)


@pytest.mark.parametrize(
    "keys",
    [{}, {"device": {}}, {"device": WALLBOX, "energy_kwh": 8, "ready_by": "04:00"}],
    ids=["the microgrid's device", "native", "mapped, with the default need"],
)
async def test_a_car_that_comes_later_is_charged_in_the_cheap_hours_under_the_fuse(tmp_path, broker, keys):
    site = car_site(tmp_path, car(sessions=[stay(1, 4, 8)], **keys), max_import_kw=6)
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, START), connection)
        async with (
            wired(site, broker.endpoint, tmp_path / "state", False, follow_clock=True) as dependencies,
            running(Daemon(site, dependencies), "127.0.0.1:0", None),
        ):
            await service.run_simulated(None, 4)
    summary = service.summary()
    assert service.plant.telemetry()["house"].assets["car"]["delivered_kwh"] == pytest.approx(8, abs=0.01)
    assert summary["violations"] == 0
    assert summary["cost"] == pytest.approx(1.0 + 5 * 0.1 + 3 * 0.2, abs=0.01), summary
