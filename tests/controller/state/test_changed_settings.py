"""What is stored survives a change of the site file, and of the schema."""

import contextlib
import sqlite3
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from adapters.clock import ManualClock
from controller.control.records import SlotRecord
from controller.daemon.event_log import EventLog
from controller.state.database import open_to_write
from controller.state.memory import recall
from controller.state.recorder import Recorder
from controller.state.store import reading
from forecasting.forecasters import make_forecaster
from gridmodel import load_site
from gridmodel.mpc import Snapshot
from tests.sites import START, write_site

MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)
KILLED_WITHOUT_SLOTS = """
import os, pathlib, sqlite3, sys
from controller.state.database import open_to_write

def connect(*arguments, real=sqlite3.connect, **options):
    database = real(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")  # so that the unfinished work reaches the disk
    database.set_trace_callback(lambda statement: "RENAME" in statement and os.kill(os.getpid(), 9))
    return database

sqlite3.connect = connect
open_to_write(pathlib.Path(sys.argv[1]))
"""


def slot(minute, minutes, *load_kw):
    """Watched for `minutes`, at a cost of 1 for each."""
    kw, zero = np.array(load_kw, dtype=float), np.zeros(len(load_kw))
    values = 0.3, 0.1, float(minutes), float(minutes), 1.0, 1.0
    return SlotRecord(
        START + minute * MINUTE, minutes / 60, "plan", *values, kw, zero, zero, kw, *[zero] * 4, kw < 0
    )


def site_with(folder, minutes, **tables):
    control = {"slot_minutes": minutes, "horizon_hours": 24, "keep_days": 7}
    return load_site(write_site(folder, control=control, **tables))


def recalled(store, site, now):
    return recall(store, site, make_forecaster(site, "learned"), now)


@pytest.mark.parametrize(("old", "new"), [(5, 60), (60, 5)])
async def test_keep_days_of_history_are_kept_when_the_slot_length_changes(store, tmp_path, old, new):
    for minute in range(0, 8 * 1440, old):
        store.add_slot(slot(minute, old, 1), ["house"], old)
    async with Recorder(tmp_path / "state.sqlite") as recorder:
        journal = EventLog(site_with(tmp_path, new), ManualClock(START), recorder)
        journal.slot(slot(10**7, new, 1), {})  # by a clock that is years ahead
    kept = [minutes for _, _, minutes in store.slots()]
    assert 7 * 1440 <= sum(kept) < 7 * 1440 + old
    assert kept[-1] == new


def test_a_slot_of_another_length_or_of_other_microgrids_replaces_nothing(store):
    written = [(5, 5, "house"), (60, 50, "house"), (15, 2, "house"), (60, 10, "barn")]
    for minutes, watched, name in written:
        store.add_slot(slot(0, watched, 1), [name], minutes)
    kept = [(minutes, round(record.hours * 60), name) for record, (name,), minutes in store.slots()]
    assert sorted(kept) == sorted(written)


@pytest.mark.parametrize(
    ("old", "new", "zone"), [(5, 60, "UTC"), (60, 5, "UTC"), (20, 30, "UTC"), (60, 60, "Asia/Kolkata")]
)
def test_the_forecast_learns_from_history_recorded_in_other_slots(store, tmp_path, old, new, zone):
    """5 kW from 17:00 to 20:00 UTC, and otherwise 1 kW."""
    for minute in range(0, 7 * 1440, old):
        store.add_slot(slot(minute, old, 5 if 17 <= minute // 60 % 24 < 20 else 1), ["house"], old)
    site, now = site_with(tmp_path, new, timezone=zone, microgrid=[{"name": "house"}]), START + 7 * DAY
    forecaster, recent, _ = recalled(store, site, now)
    load_kw = forecaster.forecast(Snapshot(now), site.time_grid.window(now, 1440 // new)).load_kw[0]
    assert load_kw[[1110 // new, 360 // new]] == pytest.approx([5, 1], rel=0.25)
    day = recent[-1 - 1440 // new : -1]
    assert [record.start for record in day] == list(site.time_grid.window(day[0].start, len(day)))
    assert sum(record.load_kw[0] * record.hours for record in day) == pytest.approx(36)
    assert sum(record.cost for record in day) == pytest.approx(1440)


def test_resampling_weights_by_the_time_watched_and_invents_no_future(store, tmp_path):
    store.add_slot(slot(0, 5, 12), ["house"], 5)
    store.add_slot(slot(5, 5, np.nan), ["house"], 5)
    store.add_slot(slot(0, 15, 4), ["house"], 60)
    (hour,) = recalled(store, site_with(tmp_path, 60), START + 25 * MINUTE)[1]
    assert (hour.load_kw[0], hour.hours * 60) == pytest.approx((6, 25))
    assert recalled(store, site_with(tmp_path, 5), START + 25 * MINUTE)[1][-1].start == START + 20 * MINUTE


def test_the_months_peak_follows_reordered_microgrids_and_a_change_of_meter(store, tmp_path):
    store.add_slot(slot(-60, 60, 90, 90), ["a", "b"], 60)
    store.add_slot(slot(-5 * 1440, 60, 500, 500), ["a", "b"], 60)  # in December
    store.add_slot(slot(0, 60, 100, 20), ["a", "b"], 60)
    month, microgrids = 2026 * 12 + 1, [{"name": "b"}, {"name": "a"}]
    store.raise_peaks({(month, "a"): 100, (month, "b"): 90})
    tariff = {"import_price": 0.3, "metered_at": "substation"}
    _, recent, peaks = recalled(
        store, site_with(tmp_path, 60, microgrid=microgrids, tariff=tariff), START + DAY
    )
    assert recent[-1].load_kw.tolist() == [20, 100]
    assert peaks == {(month, ""): 180, (month, "a"): 100, (month, "b"): 90}


def test_a_version_1_file_loses_nothing_to_its_migration_nor_to_a_kill_within_it(tmp_path):
    def contents():
        with contextlib.closing(sqlite3.connect(file)) as database:
            sources = "pragma_user_version", "slots", "rosters", "decisions", "events", "peaks", "facts"
            return [database.execute(f"SELECT * FROM {source}").fetchall() for source in sources]

    file = tmp_path / "state.sqlite"
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.executescript(Path(__file__).with_name("version-1.sql").read_text())
    before = contents()
    assert subprocess.run([sys.executable, "-c", KILLED_WITHOUT_SLOTS, file]).returncode == -9
    with reading(file) as store:
        assert len(list(store.slots())) == 1
    assert contents() == before
    open_to_write(file).close()
    assert contents() == [[(2,)], [(*slot, None) for slot in before[1]], *before[2:]]
