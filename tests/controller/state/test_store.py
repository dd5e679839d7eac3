"""The database: versions, damage, a full disk and retention."""

import contextlib
import os
import sqlite3
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from controller.control.records import Event, SlotRecord
from controller.state.database import MIGRATIONS, open_to_write
from controller.state.memory import recall
from controller.state.recorder import Recorder
from controller.state.store import Store, reading
from forecasting.forecasters import make_forecaster
from gridmodel import InputError, load_site
from gridmodel.mpc import Snapshot
from tests.sites import START, write_site

HOUR = timedelta(hours=1)


def slot(number, load_kw, hours=1.0, rung="plan"):
    load_kw = np.array(load_kw, dtype=float)
    others = [np.zeros_like(load_kw)] * 7
    return SlotRecord(START + number * HOUR, hours, rung, *[0.5] * 6, load_kw, *others, load_kw < 0)


def test_a_migration_keeps_the_data_and_one_that_fails_changes_nothing(store, tmp_path):
    store.set_fact("paused", "yes")
    path, second = tmp_path / "state.sqlite", "ALTER TABLE facts ADD COLUMN since REAL;"
    with pytest.raises(sqlite3.OperationalError):
        open_to_write(path, [*MIGRATIONS, second + "nonsense"])
    with contextlib.closing(open_to_write(path, [*MIGRATIONS, second])) as database:
        assert database.execute("SELECT * FROM facts").fetchall() == [("paused", "yes", None)]
    for attempt in (open_to_write, lambda path: reading(path).__enter__()):
        with pytest.raises(InputError, match=f"schema version {len(MIGRATIONS) + 1}.*upgrade coopgrid"):
            attempt(path)


async def test_damage_inside_the_file_is_set_aside_and_recording_goes_on(store, tmp_path):
    for number in range(300):
        store.add_slot(slot(number, [1]), ["house"], 60)
    store.close()
    path = tmp_path / "state.sqlite"
    damaged = path.read_bytes()[:8192].ljust(path.stat().st_size, b"\x55")
    path.write_bytes(damaged)
    async with Recorder(path) as recorder:
        assert await recorder.ask(lambda store: list(store.slots()), 60) == []
        assert (recorder.kept.read_bytes(), recorder.error) == (damaged, None)


async def test_a_full_disk_fails_the_write_and_loses_nothing(tmp_path):
    def overfill(store):
        store._database.execute("PRAGMA max_page_count = 1")  # SQLite then answers as for a full disk
        store.add_decision("a", START, "slot", "plan", "{}", bytes(100_000))

    async with Recorder(tmp_path / "state.sqlite") as recorder:
        recorder.submit(lambda store: store.raise_peaks({(1, ""): 80.0}))
        await recorder.ask(overfill, 60)
        assert ("disk is full" in recorder.error, recorder.kept) == (True, None)
        recorder.submit(lambda store: store.raise_peaks({(1, ""): 60.0}))
        assert await recorder.ask(Store.peaks, 60) == {(1, ""): 80.0}
        await recorder.ask(lambda store: store.add_acks("a", {}), 60)
        assert "disk is full" in recorder.error  # none of those three had anything to write
        await recorder.ask(lambda store: store.raise_peaks({(1, ""): 90.0}), 60)
        assert (recorder.error, recorder.failures) == (None, 1)


def test_retention_keeps_the_newest_slots_and_their_decisions(store):
    for number in range(30):
        store.add_slot(slot(number, [number]), ["house"], 60)
        store.add_decision(str(number), START + number * HOUR, "slot", "plan", "{}", b"")
    store.prune(24, 1e9)
    assert [record.load_kw[0] for record, _, _ in store.slots()] == list(range(6, 30))
    assert [decision.time for decision in store.decisions()] == [START + k * HOUR for k in range(6, 30)]


def test_the_file_stays_within_its_size_with_110_microgrids(store, tmp_path):
    names = [f"mg{n}" for n in range(110)]
    for number in range(600):
        store.add_slot(slot(number, np.arange(110)), names, 60)
        store.add_decision(str(number), START + number * HOUR, "slot", "plan", "{}", os.urandom(40_000))
        store.prune(10**6, 1.9e6)
    assert store.decision().time == START + 599 * HOUR
    assert len(list(store.slots())) > 150
    store.close()
    assert sum(path.stat().st_size for path in Path(tmp_path).iterdir()) < 2e6


def test_events_are_bounded(store):
    for number in range(5010):
        store.add_event(Event(START, "info", "test", str(number)))
    store.prune(1, 1e9)
    assert [event.text for event in store.events(10**6)] == [str(number) for number in range(10, 5010)]


def test_of_two_records_of_a_slot_the_controllers_and_then_the_longer_is_kept(store):
    for load_kw, hours, rung in [
        (1, 1.0, ""),
        (2, 0.3, "plan"),
        (3, 0.6, "plan"),
        (4, 0.1, "plan"),
        (5, 1, ""),
    ]:
        store.add_slot(slot(0, [load_kw], hours, rung), ["house"], 60)
    assert [record.load_kw[0] for record, _, _ in store.slots()] == [3]


def test_history_primes_the_learned_forecast_by_name(store, tmp_path):
    site = load_site(write_site(tmp_path, microgrid=[{"name": "new"}, {"name": "house"}]))
    for number in range(14 * 24):
        store.add_slot(slot(number, [5 if number % 24 == 18 else 1, 99]), ["house", "gone"], 60)
    store.add_slot(slot(10**5, [7, 7]), ["house", "gone"], 60)  # by a clock that was years ahead
    forecaster, recent, _ = recall(store, site, make_forecaster(site, "learned"), START + 14 * 24 * HOUR)
    now = START + 14 * 24 * HOUR
    load_kw = forecaster.forecast(Snapshot(now), site.time_grid.window(now, 24)).load_kw[1]
    assert (load_kw[18], load_kw[6]) == pytest.approx((5, 1), rel=0.25)
    assert len(recent) == 48
    assert np.isnan(recent[-1].load_kw[0])
