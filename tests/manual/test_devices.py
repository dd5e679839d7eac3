"""The examples and lists in docs/devices.md and docs/testing.md, against the code."""

import re
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import TypeAdapter

from gridmodel.settings.devices import BUILT_IN, DeviceSettings
from gridmodel.settings.modbus import PROFILES
from simulator.scenario import ChargerQuirk, Fault, Scenario, Timed, TrueBattery, TrueDevice

DOCS = Path(__file__).parents[2] / "docs"
DEVICES, TESTING = ((DOCS / name).read_text() for name in ("devices.md", "testing.md"))


def examples(page):
    return [tomllib.loads(text) for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]


def rows(page, heading):
    """The words in backticks in each cell of the table whose first column has this heading."""
    table = page.split(f"\n| `{heading}` |")[1].split("\n\n")[0].splitlines()[2:]
    return [[re.findall(r"`(\w+)`", cell) for cell in row.split("|")[1:-1]] for row in table]


@pytest.mark.parametrize(
    ("page", "heading", "names"),
    [
        (DEVICES, "adapter", BUILT_IN),
        (DEVICES, "profile", PROFILES),
        (TESTING, "[battery.MICROGRID]", TrueBattery.model_fields),
        (TESTING, "[device.MICROGRID]", TrueDevice.model_fields),
    ],
    ids=["adapters", "profiles", "battery", "device"],
)
def test_a_table_lists_what_the_code_has(page, heading, names):
    assert {name for row in rows(page, heading) for name in row[0]} == set(names)


def test_each_fault_is_listed_with_its_keys():
    common = {*Timed.model_fields, "microgrid", "kind"}
    faults = {f.model_fields["kind"].default: set(f.model_fields) - common for f in get_args(Fault)}
    assert {kind: set(row[1]) for row in rows(TESTING, "kind") for kind in row[0]} == faults
    assert set(rows(TESTING, "[device.MICROGRID]")[-1][1]) == set(get_args(ChargerQuirk))


def test_each_adapter_has_a_valid_example():
    microgrids = [example["microgrid"] for example in examples(DEVICES) if "microgrid" in example]
    tables = [(microgrid.get("ev") or [microgrid])[0]["device"] for microgrid in microgrids]
    adapters = {TypeAdapter(DeviceSettings).validate_python(table).adapter for table in tables}
    assert adapters == set(BUILT_IN) - {"native"}


def test_the_example_scenario_is_valid():
    assert Scenario.model_validate(examples(TESTING)[-1]).fault[0].kind == "dropout"
