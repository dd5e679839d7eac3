import hashlib
from datetime import timedelta

import pytest

from tests.responses import iso
from tests.sites import START


@pytest.fixture
async def cached(service, rig):
    """The cache file of a run that has ended. From now on the service has other values."""
    service.answer = {"t": [iso(0), iso(1)], "v": [1.5, 2.5]}
    [file] = (await rig(service.source()).refresh()).cache.iterdir()
    service.answer = {"t": [iso(1), iso(2)], "v": [7, 8]}
    return file


async def test_a_restart_has_its_values_at_once_and_asks_only_when_due(service, rig, cached):
    run = rig(service.source(), now=START + timedelta(minutes=10))
    assert (run.values(), run.status().age_seconds) == ([1.5, 2.5], 600)
    await run.refresh(after_minutes=19)
    assert len(service.requests) == 1
    await run.refresh(after_minutes=2)
    assert run.values() == rig(service.source()).values() == [1.5, 7, 8]


async def test_the_cache_serves_another_slot_length(service, rig, cached):
    assert rig(service.source(), control={"slot_minutes": 30}).values() == [1.5, 1.5, 2.5, 2.5]


async def test_values_made_with_other_settings_are_not_used(service, rig, cached):
    run = rig(service.source(scale=2))
    assert run.values() == []
    assert (await run.refresh()).values() == [14, 16]


def from_a_later_version(data):
    body = data.partition(b"\n")[2].replace(b'"version":1', b'"version":2')
    return hashlib.sha256(body).hexdigest().encode() + b"\n" + body


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: data.replace(b"1.5", b"9.5"),
        from_a_later_version,
    ],
)
async def test_a_damaged_cache_is_ignored_and_replaced(service, rig, cached, damage, caplog):
    cached.write_bytes(damage(cached.read_bytes()))
    run = rig(service.source())
    assert run.values() == []
    assert "feed cache ignored" in caplog.text
    await run.refresh()
    assert rig(service.source()).values() == [7, 8]


async def test_a_cache_that_cannot_be_written_stops_no_feed(service, rig, tmp_path, caplog):
    (tmp_path / "cache").write_text("a file where the folder should be")
    service.answer = {"t": [iso(0), iso(1)], "v": [1, 2]}
    run = await rig(service.source()).refresh()
    assert (run.values(), run.status().error) == ([1, 2], None)
    assert "feed cache not written" in caplog.text


async def test_history_is_bounded_and_no_name_leaves_the_cache_folder(service, rig):
    run = rig(signals={"../a b": service.source()})
    for day in range(0, 200, 20):
        service.answer = {"t": [iso(24 * day), iso(24 * day + 1)], "v": [1, 2]}
        run.clock.set(START + timedelta(days=day))
        await run.refresh()
    assert len(run.values("../a b")) == 40 * 24 + 2
    assert len([*run.cache.iterdir()]) == 1
