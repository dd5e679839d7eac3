"""The files that the release wrote open whole."""

import contextlib
import csv
import io
import sqlite3
import subprocess
import sys

import pytest

from tests.released.observe import FROZEN, document, lost, manifest, output, shape

TABLES = ("slots", "site", "decisions", "events")
RECORDED = manifest("recorded")

# Runs the command in a fork for each copy of the state folder, and kills fork n before its nth write.
KILLER = """
import contextlib, itertools, os, re, runpy, shutil, signal, sqlite3, sys

def migrate(name):
    shutil.copytree("state", name)
    sys.argv = ["coopgrid", "peak", "site.toml", "--state", name, "--set", "50"]
    with contextlib.suppress(SystemExit):
        runpy.run_module("controller", run_name="__main__")

def connect(*arguments, real=sqlite3.connect, **options):
    database = real(*arguments, **options)
    database.execute("PRAGMA cache_size = 1")  # so that unfinished work reaches the disk
    database.set_trace_callback(trace)
    return database

def trace(statement):
    writes = not re.match(r"\\s*($|--|SELECT|PRAGMA (?!user_version))", statement)
    if writes and next(counted) == fatal:
        os.kill(os.getpid(), signal.SIGKILL)

migrate("whole")
sqlite3.connect = connect
for fatal in itertools.count():
    counted = itertools.count()
    if not os.fork():
        migrate(f"killed-{fatal}")
        os._exit(0)
    if os.waitstatus_to_exitcode(os.wait()[1]) != -signal.SIGKILL:
        break
"""


def assert_same_history(folder, state):
    for table in TABLES:
        released = list(csv.reader(io.StringIO((FROZEN / f"history/{table}.csv").read_text())))
        text = output("history", folder / "site.toml", "--state", state, "--table", table)
        assert [row[: len(released[0])] for row in csv.reader(io.StringIO(text))] == released


def migrate(folder, state):
    """Any command that writes migrates. This one touches only the present month, and no frozen row."""
    output("peak", folder / "site.toml", "--state", state, "--set", 50)


def contents(state):
    with contextlib.closing(sqlite3.connect(state / "state.sqlite")) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return database.execute("PRAGMA user_version").fetchone()[0], sorted(database.iterdump())


@pytest.fixture(params=["as released", "migrated"])
def state(request, folder):
    if request.param == "migrated":
        migrate(folder, folder / "state")
    return folder / "state"


def test_history_gives_the_same_rows(folder, state):
    assert_same_history(folder, state)


def test_every_decision_replays_as_it_did(folder, state):
    for number, released in RECORDED["replays"].items():
        today = document("replay", folder / "site.toml", "--state", state, "--id", number)
        assert lost(shape(released), shape(today)) == []
        kept = {key: released[key] for key in ("id", "time", "trigger", "recorded", "safe", "site_changed")}
        kept["microgrids"] = {
            name: {key: each[key] for key in ("reading", "setpoint", "ack")}
            for name, each in released["microgrids"].items()
        }
        assert lost(kept, today) == [], number
        # Two batteries at one price can share the work in many ways, and a solver may end on any.
        assert today["outcome"].replace("equally_cheap", "same") == released["outcome"], number


@pytest.mark.slow
def test_a_migration_killed_before_any_of_its_writes_loses_nothing(folder):
    subprocess.run([sys.executable, "-c", KILLER], cwd=folder, check=True)
    released, whole = contents(folder / "state"), contents(folder / "whole")
    assert released[0] == 1 < whole[0]
    versions, spilled = set(), False
    for state in folder.glob("killed-*"):
        journal = state / "state.sqlite-wal"
        unfinished = journal.exists() and journal.stat().st_size > 0
        assert_same_history(folder, state)
        left = contents(state)
        assert left == released or left[0] == whole[0]
        versions.add(left[0])
        spilled |= unfinished and left == released
        migrate(folder, state)
        assert contents(state) == whole
    assert versions == {1, whole[0]}
    assert spilled, "no kill left half a migration on the disk"


@pytest.mark.parametrize("party", ["operator", "farm", "mill"])
def test_a_partys_site_file_opens(folder, party):
    checked = document("check", folder / "parties" / party / "site.toml")
    assert (checked["site"], checked["batteries"]) == ("village", int(party != "operator"))
