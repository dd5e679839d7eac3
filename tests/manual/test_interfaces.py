"""docs/interfaces.md against the code, both ways."""

import inspect
import json
import re
import sys
from dataclasses import fields
from pathlib import Path

from adapters.protocol import Topics, decode_ack, decode_setpoint, decode_telemetry, encode
from controller.control.envelopes.allocation import FeederEnvelopes
from controller.control.envelopes.document import Issue
from controller.control.envelopes.points import present_point
from controller.control.tracking import Mode
from controller.web.metrics import registry_for
from controller.web.server import _Routes
from gridmodel import Ack, Setpoint, Telemetry
from gridmodel.assets.battery import Battery
from gridmodel.assets.deferrable import Deferrable
from gridmodel.assets.ev import Car
from gridmodel.assets.genset import Genset
from gridmodel.assets.load import Load
from gridmodel.assets.thermal import Thermal
from tests.controller.web.conftest import broker, served  # noqa: F401
from tests.controller.web.test_phases import lopsided

PAGE = (Path(__file__).parents[2] / "docs" / "interfaces.md").read_text()


def section(title):
    """The text under a heading, up to the next one."""
    return re.split(r"\n##+ ", PAGE.split(f"# {title}\n")[1])[0]


def tables(title):
    found = re.findall(r"^\|---.*\n((?:\|.*\n)+)", section(title), re.MULTILINE)
    return [[row.split("|")[1:-1] for row in table.splitlines()] for table in found]


def quoted(text):
    return set(re.findall(r"`([^`\n]+)`", text))


def first_column(title, table=0):
    return {name for row in tables(title)[table] for name in quoted(row[0])}


def example(title):
    return re.search(r"```json\n(.*?)```", section(title), re.DOTALL)[1]


def keys(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys, value.values()))
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


def test_the_topics_are_those_of_the_protocol():
    topics, found = Topics("site"), set()
    for name in (name for name in vars(Topics) if not name.startswith("_") and name != "root"):
        if callable(topic := getattr(topics, name)):
            topic = topic(*(f"<{part}>" for part in inspect.signature(topic).parameters))
        found.add(topic)
    assert {f"{topics.root}/{topic}" for topic in first_column("MQTT")} == found | {topics.overview()}


def test_the_messages_have_the_fields_of_the_protocol_and_decode():
    assert first_column("Telemetry") == {field.name for field in fields(Telemetry)}
    for kind, decode in (Telemetry, decode_telemetry), (Setpoint, decode_setpoint), (Ack, decode_ack):
        text = example(kind.__name__)
        again = json.loads(encode(decode(text.encode())))
        assert all(again[key] == value for key, value in json.loads(text).items() if key != "time")
        if kind is not Telemetry:
            assert set(json.loads(text)) == {field.name for field in fields(kind)}


def test_the_channels_are_those_of_each_kind_of_asset():
    shown = {re.search(r"\w+", row[0])[0]: row for row in tables("Asset channels")[0]}
    kinds = {asset.kind: asset for asset in (Battery, Car, Deferrable, Genset, Load, Thermal)}
    assert shown.keys() == kinds.keys()
    for kind, asset in kinds.items():
        read = {channel.name: channel.required for channel in asset.channels if not channel.commanded}
        assert quoted(shown[kind][1]) == {name for name in read if read[name]}
        assert quoted(shown[kind][1] + shown[kind][2]) == read.keys() - {"left_hours", "due_in_hours"}


async def test_the_routes_metrics_and_fields_are_those_of_a_real_daemon(served, tmp_path):  # noqa: F811
    async with served(lopsided(tmp_path / "site")) as rig:
        await rig.dispatched()
        routes = {f"{route.method} {route.path}" for route in _Routes(rig.daemon, True).table()}
        families = list(registry_for(rig.daemon).collect())
        site, status, envelopes, *others = [
            await rig.get(route)
            for route in ("site", "status", "envelopes", "series?microgrid=b", "events", "peak")
        ]
        grid, now = rig.daemon.site, rig.daemon.status()
        envelope = FeederEnvelopes(grid).envelope(present_point(grid, now.decision))
        message = Issue(grid, "1", now.time, now.time, "plan", None, (envelope,)).message("b")
    assert first_column("HTTP") == routes

    metrics = {}
    for family in families:
        counted = [set(sample.labels) - {"le"} for sample in family.samples]
        name = family.name.removeprefix("coopgrid_") + ("_total" if family.type == "counter" else "")
        metrics[name] = family.type, counted[0] if counted else set(family._labelnames)
    assert metrics == {
        name: (
            "counter" if name.endswith("_total") else "histogram" if "Histogram" in subject else "gauge",
            set(re.findall(r"\w+", labels)),
        )
        for names, labels, subject in tables("Metrics")[0]
        for name in quoted(names)
        if sys.platform == "linux" or not name.startswith("process_")
    }

    assert first_column("Site") == set(site)
    assert first_column("Status") | {"microgrids"} == set(status)
    readings = first_column("Telemetry") - {"assets"}
    assert first_column("Status", 1) | {"name"} == set(status["microgrids"][0]) - readings
    assert {mode.value for mode in Mode} <= quoted(section("Status"))
    assert quoted(section("Envelope")) == keys(message)
    named = keys([site, status, envelopes, *others]) - {"b", "renewable"}
    assert {"parents", "tolerated", "local_price", "level", "loading"} <= named
    assert named <= quoted(PAGE)
