"""A kind of asset that no output names, in the API and the metrics of a real daemon."""

from dataclasses import replace
from datetime import timedelta

import pytest

from controller.web.series import series_document
from tests.controller.state.test_store import slot
from tests.controller.web.test_readings import scrape
from tests.sites import START


async def test_a_tank_is_described_and_shown_with_its_reading_setpoint_and_plan(served, heated):
    async with served(heated) as rig:
        rig.devices["house"].values["assets"] = {"boiler": {"kw": 0.5, "temperature_c": 50.0}}
        await rig.dispatched()
        site, status, series = [await rig.get(route) for route in ("site", "status", "series")]
        samples = await scrape(rig)

    assert site["microgrids"][0]["assets"] == {"battery": {"kind": "battery"}, "boiler": {"kind": "tank"}}
    temperature = {"name": "temperature_c", "label": "Temperature", "unit": "°C", "commanded": False}
    temperature |= {"required": True, "settable": False, "lowest": 0, "highest": 100}
    assert temperature in site["kinds"]["tank"]["channels"]
    assert status["microgrids"][0]["assets"]["boiler"] == {
        "kind": "tank",
        "available": True,
        "reading": {"kw": 0.5, "temperature_c": 50},
        "setpoint": {"kw": pytest.approx(3, abs=0.01)},
        "driver": "running",
        "why": "Planned to run until 02:00.",
    }
    planned = series["planned"]["assets"]["house"]["boiler"]
    assert planned["kw"] == pytest.approx(
        [3, 0, 0, 1], abs=0.01
    )  # 4 kWh are lost, and 3 can be bought cheaply
    assert planned["temperature_c"] == pytest.approx([52, 51, 50, 50], abs=0.01)
    assert samples["asset_reading/house/boiler/temperature_c/tank/°C"] == 50
    assert samples["asset_setpoint/house/boiler/kw/tank/kW"] == pytest.approx(3, abs=0.01)
    assert samples["asset_reading/house/battery/soc/battery/"] == 0.1
    assert samples["asset_available/house/boiler/tank"] == 1


async def test_a_missing_reading_and_a_released_asset_have_no_sample(served, heated):
    async with served(heated) as rig:
        rig.devices["house"].values |= {"soc": None, "assets": {"boiler": {"kw": 0.5}}}
        await rig.dispatched()
        samples = await scrape(rig)
    assert {key: value for key, value in samples.items() if key.startswith("asset_")} == {
        "asset_available/house/battery/battery": 0,
        "asset_available/house/boiler/tank": 0,
        "asset_reading/house/battery/kw/battery/kW": 0,
        "asset_reading/house/boiler/kw/tank/kW": 0.5,
    }


async def test_the_past_has_the_stored_channels_and_gaps_where_there_are_none(served, heated):
    async with served(heated) as rig:
        await rig.dispatched()
        status = replace(rig.daemon.status(), time=START + timedelta(hours=2))
    history = [slot(0, [1]), replace(slot(1, [1]), assets={"house": {"boiler": {"kw": 2.0}}})]
    assert series_document(heated, status, history, None)["past"]["assets"] == {
        "house": {"boiler": {"kind": "tank", "kw": [None, 2], "temperature_c": [None, None]}}
    }
