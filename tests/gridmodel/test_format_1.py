"""A site file of format 1 keeps loading, and keeps its meaning."""

from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from gridmodel import load_site
from simulator.scenario import load_scenario


def test_a_file_with_every_key_of_format_1_keeps_its_meaning():
    site = load_site(Path(__file__).parent / "format1" / "site.toml")
    assert site.start == datetime(2026, 2, 1, 23, tzinfo=UTC)
    slots = site.time_grid.window(site.start, site.control.horizon_slots)
    bought, sold, _ = site.prices(slots)
    assert bought == pytest.approx([(0.1 + 0.1) * 1.2, 0.5 * 1.2, (0.3 + 0.1) * 1.2])
    assert sold == pytest.approx([0.07, 0.02, 0.07])
    assert site.signals.known("meter", slots) == pytest.approx([2, 2, 0.501])
    farm, mill, barn = site.microgrids
    assert (farm.kvar_per_kw, barn.battery.final_soc) == (pytest.approx(0.75), (0.5, 1))
    assert mill.device.command[0].factor == -1000
    assert [site.feeder.buses[bus] for bus in site.bus_of] == ["2", "3", "3"]
    assert [name for name, source in site.sources.items() if not source.live] == ["meter"]
    assert (site.links[0].name, site.meter_count) == ("farm-mill", 3)


def test_the_keys_of_assets_keep_their_meaning():
    site = load_site(Path(__file__).parent / "format1" / "assets.toml")
    house, hut = site.microgrids
    assert {asset.name: asset.kind for asset in house.assets} == {
        **dict.fromkeys(("hybrid", "garage"), "battery"),
        "roof": "renewable",
        "car": "ev",
        "pump": "deferrable",
        "tank": "thermal",
    }
    assert (house.battery.capacity_kwh, house.batteries[0].charge_limit_kw(0.9)) == pytest.approx((15, 3))
    assert [asset.rated_kw for asset in hut.assets if asset.kind == "genset"] == [(-5, 0)]
    assert site.off_grid.tolist() == [False, True]
    assert site.demand.names == ("16:00-21:00/mon,fri/2",)
    assert date(2026, 12, 24) in site.holidays


def test_the_keys_of_devices_keep_their_meaning():
    site = load_site(Path(__file__).parent / "format1" / "devices.toml")
    house, barn, mill = site.microgrids
    assert (house.device.unit_id, house.device.meter.unit_id, house.device.meter.sign) == (126, 200, -1)
    (car,) = house.named_assets
    assert car.device.connector == 2
    assert car.min_running_kw == pytest.approx(6 * 0.240, abs=0.01)
    assert 40149 in [command.address for command in barn.device.command]
    assert [command.address for command in mill.device.command] == [200, 201, 203]
    assert mill.device.command[1].factor == 1000


def test_the_keys_of_limits_keep_their_meaning():
    site = load_site(Path(__file__).parent / "format1" / "limits.toml")
    limits = site.limits.at(datetime(2026, 2, 2, 0, 40, tzinfo=UTC))
    assert limits.kw.T.tolist() == [[18, 1.5, 4], [9.2, 9.2, 4.2]]
    assert site.limits.at(datetime(2026, 2, 3, tzinfo=UTC)).export_kw[0] == 1
    assert site.sources["relay"].levels_kw == (30, 4.2)
    house, flat = site.microgrids
    assert (house.reactive_inverter.kind, house.battery.phase) == ("renewable", "b")
    assert [reading.phase for reading in flat.device.reading] == ["c", "c"]


def test_the_key_of_curtailment_keeps_its_meaning():
    sites = (
        load_site(Path(__file__).parent / "format1" / name) for name in ("site.toml", "curtailment.toml")
    )
    assert [site.feeder.settings.curtailment for site in sites] == ["cheapest", "fair"]


def test_the_scenario_keys_for_phases_and_reactive_power_keep_their_meaning():
    folder = Path(__file__).parent / "format1"
    house, flat = load_scenario(folder / "scenario.toml", load_site(folder / "limits.toml")).device.values()
    assert (house.load_by_phase, house.follows_reactive, house.own_kvar) == ((2, 1, 0), False, 0.5)
    assert (flat.load_by_phase, flat.follows_reactive, flat.own_kvar) == (None, True, 0)
    assert (house.reads_phases, flat.reads_phases) == (True, False)
