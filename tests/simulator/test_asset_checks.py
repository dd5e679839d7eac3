"""The device test on a simulated site with each kind of asset, and on assets with a flaw."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from adapters.clock import WallClock
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from gridmodel import load_site
from simulator.assets.thermal import SimulatedStores
from simulator.conformance.asset_checks import AssetChecks
from simulator.conformance.bench import Bench, Failed, Skipped
from tests.adapters.test_emulated_devices import plant_on_the_wall_clock
from tests.brokers import Mosquitto, until
from tests.sites import write_site

TANK = {"name": "it", "max_kw": 3, "kwh_per_kelvin": 0.3, "min_c": 45, "max_c": 65, "initial_c": 60}
NOW = datetime.now(UTC)
STAY = {"arrival": NOW - timedelta(hours=1), "departure": NOW + timedelta(days=1)}
CAR = {"name": "it", "max_kw": 7, "min_kw": 1.4}
DISHES = {"name": "it", "kw": 2, "hours": 1, "earliest": NOW, "latest": NOW + timedelta(days=1)}
GENSET = {"name": "it", "max_kw": 6, "min_kw": 2}


async def results(folder, kind, asset, consent=False):
    site = load_site(write_site(folder, microgrid=[{"name": "house", "load_kw": 3, kind: [asset]}]))
    found = []
    folder.mkdir(exist_ok=True)
    with Mosquitto(folder) as broker:
        async with (
            plant_on_the_wall_clock(site, broker),
            Connection(broker.endpoint) as connection,
            Fleet(site, connection, WallClock()) as fleet,
        ):
            await until(lambda: fleet.latest("house"))
            bench = Bench(site, "house", connection, fleet, 3)
            for check in (
                AssetChecks(bench, site.microgrids[0].named_assets[0], 0.2, consent).checks().values()
            ):
                try:
                    found.append(f"passed: {await check()}")
                except (Failed, Skipped) as outcome:
                    found.append(f"{type(outcome).__name__.lower()}: {outcome}")
    return found


async def test_each_kind_follows_its_least_power_or_is_skipped_for_a_cause(tmp_path):
    cases = [
        ("thermal", TANK, False, "passed: 0 kW under a command of 0; 0.3 kW under a command of 0.3"),
        ("ev", CAR | {"sessions": [STAY | {"energy_kwh": 20}]}, False, "1.4 kW under a command of 1.4"),
        ("ev", CAR | {"sessions": [STAY | {"energy_kwh": 0}]}, False, "skipped: it takes none of the 1.4 kW"),
        ("ev", CAR, False, "skipped: it can take no power in its present state"),
        ("deferrable", DISHES, False, "skipped: this would start and stop it; to consent, add --switch it"),
        ("deferrable", DISHES | {"interruptible": True}, False, "2 kW under a command of 2"),
        ("genset", GENSET, False, "skipped: this would start and stop it"),
        ("genset", GENSET, True, "-2 kW under a command of -2"),
    ]
    found = await asyncio.gather(*(results(tmp_path / str(k), *case[:3]) for k, case in enumerate(cases)))
    for (*_, expected), (follows, lease_ends) in zip(cases, found, strict=True):
        assert expected in follows
        assert lease_ends.startswith("skipped" if "skipped" in expected else "passed: let go")


@pytest.mark.parametrize(
    ("flaw", "check", "cause"),
    [
        (lambda kw, last: kw / 1000, 0, "failed: asked for +0.3 kW, and its kw reads 0.0003; wrong units"),
        (lambda kw, last: kw if kw.any() else last, 1, "it must return to its own default when a lease ends"),
    ],
)
@pytest.mark.slow
async def test_a_tank_with_a_flaw_fails(tmp_path, monkeypatch, flaw, check, cause):
    sound = SimulatedStores.power_kw

    def power_kw(self, leases, *others):
        kw = sound(self, leases, *others)
        is_commanded = "house" in leases and leases["house"].assets
        self.last_kw = kw if check and is_commanded else flaw(kw, getattr(self, "last_kw", kw))
        return self.last_kw

    monkeypatch.setattr(SimulatedStores, "power_kw", power_kw)
    assert cause in (await results(tmp_path, "thermal", TANK))[check]
