"""Programs written against the release keep working."""

import json

import pandas as pd
import pytest

import controller
import forecasting
import gridmodel
from tests.released import runs
from tests.released.observe import commands, lost, manifest, python_name, shape, topics, wait_for

FILE_COMMANDS = manifest("file-commands")


def test_every_command_keeps_its_flags():
    assert lost(manifest("flags"), commands()) == []


@pytest.mark.parametrize("line", [line for line in FILE_COMMANDS if "--csv" not in line])
def test_a_command_keeps_its_exit_status_keys_and_files(folder, line):
    assert lost(FILE_COMMANDS[line], runs.file_command(folder, line)) == []


def test_the_public_names_keep_their_signatures():
    released = manifest("python")
    assert lost(released, {name: python_name(name) for name in released}) == []


def test_a_plugin_needs_no_new_member():
    assert python_name("adapters.Device").keys() == manifest("python")["adapters.Device"].keys()


def test_the_public_functions_return_what_they_did(folder):
    site = gridmodel.load_site(folder / "site.toml")
    plan = controller.plan(site)
    assert (site.name, plan.objective) == ("village", pytest.approx(plan.to_dict()["objective"]))
    assert lost(FILE_COMMANDS["plan site.toml --json"]["fields"], shape(plan.to_dict())) == []
    hours = pd.date_range("2026-06-01", periods=96, freq="h", tz="UTC")
    coming = forecasting.forecast_load(pd.Series(2.0, hours[:72]), hours[72:])
    assert list(coming.columns[:3]) == ["p10", "p50", "p90"]
    assert coming["p50"].tolist() == pytest.approx([2] * 24)


@pytest.mark.slow
def test_the_daemon_takes_up_the_database_and_keeps_its_routes_metrics_and_topics(folder):
    run = runs.daemon(folder)
    assert run.at_start["status"]["paused"]
    assert run.at_start["peak"]["peak_kw"] == {
        "substation": pytest.approx(manifest("recorded")["peak_kw"][""])
    }
    assert run.plant["cost"] < run.plant["idle_cost"]
    released = manifest("daemon")
    for seen in (released, run.seen):
        seen["discovery"]["origin"].pop("sw_version", None)
    assert lost(released, run.seen) == []


@pytest.mark.slow
def test_the_example_device_and_the_plugin_move_power_as_asked(folder):
    run = runs.devices(folder)
    assert run.held == run.shown == (2.5, -1.5)
    assert (run.freed, run.last_command) == ((0, 0), "auto")
    assert {ack["accepted"] for ack in run.acks} == {True}
    assert lost(manifest("devices"), run.seen) == []


@pytest.mark.slow
def test_agents_run_from_the_party_files_and_keep_their_wire_format(folder):
    released = manifest("agents")
    with runs.agents(folder) as run:
        assert run.plant["cost"] < run.plant["idle_cost"]
        assert run.plant["violations"] == 0
        assert lost(released["topics"], topics(run.messages)) == []

        def dropped(server):
            return next(m.samples[0].value for m in server.metrics() if m.name == "coopgrid_dropped_messages")

        # An agent counts what it cannot read. Of all this, that is only the last message to each.
        last = {each["topic"].rpartition("/")[2]: each["topic"] for each in released["messages"]}
        for message in released["messages"]:
            run.client.publish(message["topic"], message["payload"])
        for topic in last.values():
            run.client.publish(topic, json.dumps({"version": 1, "kind": "letter"}))
        for server in run.servers.values():
            wait_for(lambda server=server: dropped(server))
        assert [dropped(server) for server in run.servers.values()] == [1, 1, 1]
