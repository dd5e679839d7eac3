"""A kind of asset that the store does not name: its slots, `history` and `replay`."""

import json
from dataclasses import replace

import pytest

from controller.state.decisions import site_digest
from controller.state.memory import recall
from forecasting.forecasters import make_forecaster
from gridmodel import load_site
from tests.controller.state.test_reading_back import run, table
from tests.controller.state.test_store import HOUR, slot
from tests.daemons import bench
from tests.sites import START, battery, write_site
from tests.toy_tank import Tank


def heated(folder, tank=None, **microgrid):
    house = {"name": "house", "load_kw": 1, Tank.kind: [{"name": "boiler"} | (tank or {})]} | microgrid
    tables = {"tariff": {"import_price": "price"}, "forecast": {"method": "perfect"}, "microgrid": [house]}
    return write_site(folder, {"price": [0.1, 0.9, 0.8, 0.7]}, **tables)


def test_history_has_a_row_for_each_channel_and_a_name_is_no_formula(store, tmp_path):
    store.add_slot(slot(0, [1]), ["house"], 60)
    assets = {"house": {"-A1": {"kw": -2.5, "temperature_c": 55.0}}}
    store.add_slot(replace(slot(1, [1]), assets=assets), ["house"], 60)
    assert [list(row.values()) for row in table(heated(tmp_path), "--table", "assets")] == [
        ["2026-01-05T01:00:00+00:00", "house", "'-A1", "kw", "-2.5", "1", "60"],
        ["2026-01-05T01:00:00+00:00", "house", "'-A1", "temperature_c", "55", "1", "60"],
    ]


def test_shorter_slots_merge_into_the_mean_power_and_the_last_state(store, tmp_path):
    for start, hours, kw, temperature_c in [(0, 0.5, 3.0, 51.0), (0.5, 0.25, 0.0, 53.0)]:
        assets = {"house": {"boiler": {"kw": kw, "temperature_c": temperature_c}}}
        store.add_slot(replace(slot(start, [1], hours), assets=assets), ["house"], 30)
    site = load_site(heated(tmp_path))
    _, (record,), _ = recall(store, site, make_forecaster(site, "learned"), START + HOUR)
    assert record.assets["house"]["boiler"] == pytest.approx({"kw": 2, "temperature_c": 53})


def test_the_digest_follows_an_assets_settings_and_not_its_device(tmp_path):
    def digest(tank=None, **microgrid):
        return site_digest(
            load_site(heated(tmp_path, tank, **{"pv_kw": 1, "battery": battery()} | microgrid))
        )

    device = {"device": {"adapter": "victron", "portal_id": "c0619ab00001"}}
    assert digest() == digest(battery=battery(**device)) == digest(renewable=device)
    assert digest() == digest({"device": {"adapter": "native"}}) != digest({"max_kw": 2})


async def test_a_decision_with_a_tank_replays_the_same(broker, tmp_path):
    site = heated(tmp_path, battery=battery())
    async with bench(load_site(site), broker, tmp_path) as rig:
        rig.devices["house"].values["assets"] = {"boiler": {"kw": 0.0, "temperature_c": 50.0}}
        await rig.dispatched()
    document = json.loads(run("replay", site, "--id", "1", "--json"))
    assert (document["outcome"], document["safe"], document["site_changed"]) == ("same", True, False)
    assert document["microgrids"]["house"]["recomputed_assets"]["boiler"]["kw"] == pytest.approx(3, abs=0.01)
    assert run("replay", site, "--id", "1").count("boiler.kw 3.00") == 2  # as sent, and as recomputed


async def test_a_daemon_stores_the_mean_power_and_the_last_temperature_of_a_slot(broker, tmp_path):
    house = {"name": "house", "load_kw": 1, "battery": battery(), Tank.kind: [{"name": "boiler"}]}
    site = write_site(tmp_path, control={"slot_minutes": 1, "horizon_hours": 0.05}, microgrid=[house])
    async with bench(load_site(site), broker, tmp_path) as rig:
        for seconds, kw, temperature_c in [(0, 0.0, 50.0), (20, 3.0, 51.0), (20, 3.0, 51.5), (20, 0.0, 52.0)]:
            rig.devices["house"].values["assets"] = {"boiler": {"kw": kw, "temperature_c": temperature_c}}
            await rig.dispatched(seconds)
    stored = {row["channel"]: float(row["value"]) for row in table(site, "--table", "assets")}
    assert stored == {"kw": 2, "temperature_c": 52}
