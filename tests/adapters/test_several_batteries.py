"""Two batteries behind one meter, through each kind of device and in each output."""

import csv
import json

import aiohttp
import pytest

from adapters.devices import crash_notes
from adapters.mqtt import Connection
from controller.daemon.daemon import Daemon
from controller.service import running, wired
from gridmodel import InputError, load_site
from simulator.conformance.suite import run_device_test
from simulator.live.service import PlantService
from simulator.plant import Plant
from tests.adapters.test_asset_devices import GX, METER
from tests.adapters.test_emulated_devices import plant_on_the_wall_clock
from tests.adapters.test_mapped_devices import mapped
from tests.controller.state.test_reading_back import run
from tests.sites import START, battery, write_site


def readings(name):
    return [{"asset": name, "field": field, "topic": name, "path": field} for field in ("kw", "soc")]


def command(name):
    return {"asset": name, "field": "kw", "topic": f"{name}/set", "release": "auto"}


BOTH = mapped(
    command("old"), command("new"), readings=[*METER["reading"], *readings("old"), *readings("new")]
)
WIRINGS = {
    "native": ({}, None, None),
    "mapped": (BOTH, None, None),
    "own": (METER, {}, mapped(command("new"), readings=readings("new"))),
}


def two_batteries(folder, meter, old, new, **changes):
    """One cheap hour, in which both charge flat out, for three expensive ones."""
    cells = [
        battery(name="old", max_charge_kw=1, initial_soc=0.1),
        battery(name="new", max_charge_kw=2, initial_soc=0.2),
    ]
    cells = [
        own | changes | ({} if device is None else {"device": device})
        for own, device in zip(cells, (old, new), strict=True)
    ]
    house = {"name": "house", "load_kw": 3, "battery": cells, "device": meter}
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}, "microgrid": [house]}
    return load_site(write_site(folder, {"price": [0.1, 0.9, 0.8, 0.7]}, **tables))


@pytest.mark.parametrize("wiring", WIRINGS)
async def test_each_charges_at_its_own_rating_and_shows_in_every_output(tmp_path, broker, wiring):
    site, state = two_batteries(tmp_path, *WIRINGS[wiring]), ("--state", tmp_path / "state", "--simulated")
    async with Connection(broker.endpoint) as connection:
        service = PlantService(Plant(site, START), connection)
        async with (
            wired(site, broker.endpoint, tmp_path / "state", follow_clock=True) as dependencies,
            running(Daemon(site, dependencies), "127.0.0.1:0", None) as url,
            aiohttp.ClientSession(url) as http,
        ):
            await service.run_simulated(None, 2)
            (shown,) = (await (await http.get("/api/v1/status")).json())["microgrids"]
            metrics = await (await http.get("/metrics")).text()
    socs = [shown["assets"][name]["reading"]["soc"] for name in ("old", "new")]
    assert [*socs, shown["soc"]] == pytest.approx([0.2, 0.4, 0.3], abs=0.005)
    assert service.summary()["violations"] == 0
    assert (shown["battery_kw"], shown["load_kw"], shown["problems"]) == (
        pytest.approx(3, abs=0.02),
        pytest.approx(3),
        [],
    )
    assert shown["assets"]["new"]["reading"]["kw"] == pytest.approx(2, abs=0.02)
    assert 'coopgrid_asset_reading{asset="old",channel="soc"' in metrics
    rows = csv.DictReader(run("history", site.path, *state, "--table", "assets").splitlines())
    stored = {row["asset"]: float(row["value"]) for row in [*rows][::-1] if row["channel"] == "kw"}
    assert stored == pytest.approx({"old": 1, "new": 2}, abs=0.02)
    replayed = json.loads(run("replay", site.path, *state, "--id", "1", "--json"))
    assert replayed["outcome"] == "same"
    assert replayed["microgrids"]["house"]["why"].startswith("Storing energy at 0.100")
    assert replayed["microgrids"]["house"]["recomputed_assets"]["new"]["kw"] == pytest.approx(2, abs=0.02)


@pytest.mark.slow
async def test_the_device_test_moves_each_by_itself(tmp_path, broker):
    site = two_batteries(tmp_path, *WIRINGS["own"], initial_soc=0.5)
    async with plant_on_the_wall_clock(site, broker):
        report = await run_device_test(site, "house", broker.endpoint, 0.5)
    details = {check.name: check.detail for check in report.checks if check.status == "passed"}
    assert report.failures == {} and {"sign_and_units", "old.lease_ends", "new.lease_ends"} <= details.keys()
    assert details["new.follows"].endswith("0.2 kW under a command of 0.2; -0.5 kW under a command of -0.5")


@pytest.mark.parametrize("wiring", [(GX, None, None), ({}, GX, None)])
def test_a_victron_system_cannot_be_one_of_them(tmp_path, wiring):
    with pytest.raises(InputError, match="holds the whole meter, so it cannot be one of several batteries"):
        crash_notes(two_batteries(tmp_path, *wiring))
