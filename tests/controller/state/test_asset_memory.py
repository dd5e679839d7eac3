"""What is remembered of an asset outlasts a restart, a crash, a reload and a change of controller."""

import shutil
from datetime import timedelta
from functools import partial

import pytest

from controller.daemon import memory_keeper
from controller.service import wired
from controller.state.store import Store, reading
from gridmodel import InputError, load_site
from tests import daemons
from tests.brokers import until
from tests.daemons import bench
from tests.sites import START, write_site
from tests.toy_bath import Bath


@pytest.fixture(autouse=True)
def no_pause_between_writes(monkeypatch):
    monkeypatch.setattr(memory_keeper, "MIN_SAVE_SECONDS", 0.0)
    monkeypatch.setattr(memory_keeper, "MIN_ASKED_SECONDS", 0.0)


def site_in(folder, kind=Bath.kind, **changes):
    house = {"name": "house", "load_kw": 1, kind: [{"name": "tub"}]} | changes
    return load_site(write_site(folder / "site", name=folder.name, microgrid=[house]))


async def shown(rig, seconds=0, kw=0.0):
    rig.devices["house"].values["assets"] = {"tub": {"kw": kw, "temperature_c": 50.0}}
    await rig.advance(seconds)
    return rig.daemon.status().devices["house"].reading.assets["tub"]


async def test_a_setting_is_on_disk_at_once_and_a_count_at_the_stop(broker, tmp_path):
    site = site_in(tmp_path)
    async with bench(site, broker, tmp_path / "state") as rig:
        await shown(rig)
        await shown(rig, 60, kw=3.0)
        rig.daemon.set_channels("house", "tub", {"wanted_c": 55})
        await rig.daemon.dependencies.recorder.ask(lambda _: None, 5)
        shutil.copytree(tmp_path / "state", tmp_path / "crashed")  # what a kill would leave
        await shown(rig, 60, kw=3.0)
    for folder, used_kwh in ("crashed", 0.05), ("state", 0.1):
        async with bench(site, broker, tmp_path / folder, time=START + timedelta(hours=1)) as rig:
            values = await shown(rig)
            assert (values["wanted_c"], values["used_kwh"]) == (55, pytest.approx(used_kwh))


async def test_a_count_that_rises_with_each_reading_is_written_once_in_five_minutes(
    broker, tmp_path, monkeypatch
):
    written, write = [], Store.set_asset_memory
    monkeypatch.setattr(Store, "set_asset_memory", lambda *given: (written.append(given[2]), write(*given)))
    async with bench(site_in(tmp_path), broker, tmp_path) as rig:
        for _ in range(32):
            await shown(rig, 20, kw=1.0)
    seconds = [(time - START).total_seconds() for time in written]
    assert seconds == [20, 40, 300, 600, 640]  # the first entries, their first change, and last the stop


async def test_a_reload_with_other_devices_keeps_it_unless_the_kind_has_changed(broker, tmp_path):
    async with bench(site_in(tmp_path), broker, tmp_path) as rig:
        rig.daemon.set_channels("house", "tub", {"wanted_c": 55})
        for kind, wanted_c in (Bath.kind, 55), ("tank", None), (Bath.kind, None):
            await rig.daemon.reload(site_in(tmp_path, kind, device={"max_age_seconds": 80}))
            await rig.daemon.dependencies.connection.ready()
            assert (await shown(rig)).get("wanted_c") == wanted_c


async def test_a_standby_takes_over_the_active_ones_entries_and_not_its_own_old_ones(broker, tmp_path):
    site = site_in(tmp_path)
    async with bench(site, broker, tmp_path / "second") as rig:
        rig.daemon.set_channels("house", "tub", {"wanted_c": 41, "boost": "on"})
    first = bench(site, broker, tmp_path / "first")
    active = await first.__aenter__()
    async with bench(site, broker, tmp_path / "second", leading=False) as standby:
        with pytest.raises(InputError, match="nothing can be set on this controller now"):
            standby.daemon.set_channels("house", "tub", {"wanted_c": 45})
        active.daemon.set_channels("house", "tub", {"wanted_c": 55})
        await first.__aexit__(None, None, None)
        await until(lambda: standby.daemon.status().role == "active")
        values = await shown(standby)
    assert values["wanted_c"] == 55 and "boost" not in values
    with reading(tmp_path / "second" / "state.sqlite") as store:
        assert store.asset_memory()[0]["house", "tub", Bath.kind]["wanted_c"] == 55


@pytest.mark.parametrize(("minutes", "wanted_c"), [(1, 42), (-60, None), (24 * 60, None)])
async def test_a_simulation_takes_up_only_its_own_run(broker, tmp_path, monkeypatch, minutes, wanted_c):
    site = site_in(tmp_path)
    async with bench(site, broker, tmp_path) as rig:
        rig.daemon.set_channels("house", "tub", {"wanted_c": 55})
    monkeypatch.setattr(daemons, "wired", partial(wired, simulated=True))
    async with bench(site, broker, tmp_path) as rig:
        assert "wanted_c" not in await shown(rig)
        rig.daemon.set_channels("house", "tub", {"wanted_c": 42})
    async with bench(site, broker, tmp_path, time=START + timedelta(minutes=minutes)) as rig:
        assert (await shown(rig)).get("wanted_c") == wanted_c
    with reading(tmp_path / "state.sqlite") as store:
        assert store.asset_memory()[0]["house", "tub", Bath.kind] == {"wanted_c": 55}
