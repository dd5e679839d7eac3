"""A pause holds whatever happens to the database, and only doubt about it pauses a running site."""

import contextlib
import resource
import signal
import sqlite3
import threading

import pytest

from controller.state import database
from controller.state.pause import Pause, read_pause
from controller.state.store import Store
from gridmodel import load_site
from tests.daemons import bench
from tests.sites import battery, write_site


@pytest.fixture
def started(broker, tmp_path, monkeypatch):
    """Paid to import, so the battery charges at 2 kW unless it is paused."""
    monkeypatch.setattr(database, "BUSY_SECONDS", 0.02)
    house = {"name": "house", "load_kw": 1, "battery": battery(capacity_kwh=100, max_charge_kw=2)}
    site = load_site(write_site(tmp_path, tariff={"import_price": -0.1}, microgrid=[house]))

    @contextlib.asynccontextmanager
    async def started():
        async with bench(site, broker, tmp_path) as rig:
            await rig.dispatched()
            yield rig

    return started


@pytest.fixture
def file(tmp_path):
    return tmp_path / "state.sqlite"


def battery_kw(rig):
    return round(rig.devices["house"].last.battery_kw, 2)


def write_fact(file, paused):
    with contextlib.closing(Store(database.open_to_write(file))) as store:
        store.set_fact("paused", paused)


@contextlib.contextmanager
def full_disk():
    """No file of this process can grow, though an empty one can be made."""
    limit, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limit[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)


async def test_a_pause_outlasts_a_damaged_or_emptied_database(started, file):
    async with started() as rig:
        assert battery_kw(rig) == 2
        rig.daemon.pause()
    file.write_bytes(b"")
    assert read_pause(file) == Pause(True)
    file.write_bytes(b"garbage" * 999)
    async with started() as rig:
        assert (battery_kw(rig), rig.daemon.status().problems) == (0, ())


async def test_with_the_pause_unknown_it_starts_paused_and_says_why_until_resumed(started, file):
    file.write_bytes(b"garbage" * 999)
    async with started() as rig:
        assert battery_kw(rig) == 0
        assert "it was damaged" in rig.events("pause")[0]
    async with started() as rig:
        (problem,) = rig.daemon.status().problems
        assert (battery_kw(rig), "coopgrid resume" in problem, "it was damaged" in problem) == (0, True, True)
        rig.daemon.resume()
        await rig.settled()
        assert (battery_kw(rig), rig.daemon.status().problems) == (2, ())
    assert read_pause(file) == Pause(False)


async def test_a_locked_database_starts_it_paused_and_a_pause_given_then_is_kept(started, file):
    write_fact(file, "no")
    with contextlib.closing(database.open_to_write(file, exclusive=True)):
        async with started() as rig:
            assert battery_kw(rig) == 0
            assert "locked" in rig.daemon.status().problems[0]
            rig.daemon.pause()
            assert rig.daemon.status().problems == ()
    assert read_pause(file) == Pause(True)


async def test_a_slow_database_starts_it_paused(started, file, monkeypatch):
    write_fact(file, "yes")
    answer = threading.Event()
    monkeypatch.setattr(Store, "fact", lambda *_: answer.wait(60) and "yes")
    monkeypatch.setattr("controller.daemon.daemon.READ_SECONDS", 0.05)
    try:
        async with started() as rig:
            assert battery_kw(rig) == 0
            assert "not read within" in rig.daemon.status().problems[0]
    finally:
        answer.set()


async def test_a_database_that_can_be_read_but_not_written_pauses_nothing(started, file):
    write_fact(file, "no")
    with contextlib.closing(sqlite3.connect(file)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        async with started() as rig:
            assert (battery_kw(rig), bool(rig.daemon.status().storage_error)) == (2, True)


@pytest.mark.parametrize("fact", ["yes", "no"])
def test_the_pause_is_read_from_a_full_disk(file, fact):
    write_fact(file, fact)
    with full_disk():
        with pytest.raises(sqlite3.OperationalError):
            write_fact(file, "other")
        pause = read_pause(file)
    assert pause == Pause(fact == "yes")


def test_only_a_true_first_start_counts_as_never_paused(file):
    assert read_pause(file) == Pause(False)
    write_fact(file, "y\0s")
    assert "is invalid" in read_pause(file).cause
    database.set_aside(file)  # and killed before it could record anything
    assert "it was damaged" in read_pause(file).cause
    file.mkdir()
    assert read_pause(file).paused
