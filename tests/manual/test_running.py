"""The pages on method, safety, operations and troubleshooting, against the code."""

import ast
import re
from pathlib import Path

from controller.control.protection import RELEASING, Protection
from controller.control.tracking import Mode

ROOT = Path(__file__).parents[2]


def table(page, heading):
    """The rows of the first table under a heading, by the name in their first cell."""
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", section, re.MULTILINE)
    assert len(dict(rows)) == len(rows)
    return {name: cells.split(" | ") for name, cells in rows}


def messages(path):
    """A module's strings, without its docstrings."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
    return [node.value for node in constants if isinstance(node.value, str)]


def test_the_table_of_protective_states_has_every_state_and_no_other():
    assert table("safety.md", "Protective states").keys() == {state.value for state in Protection}


def test_the_states_that_release_a_battery_say_so():
    rows = table("safety.md", "Protective states")
    releasing = {name for name, (_, action, _) in rows.items() if action.startswith("Releases the battery")}
    assert releasing == {*RELEASING, Protection.OUTAGE}


def test_the_table_of_modes_has_every_mode_and_no_other():
    assert table("method.md", "Modes").keys() == {mode.value for mode in Mode}


def test_modes_are_named_as_the_page_names_them():
    script = (ROOT / "controller" / "web" / "page" / "modes.js").read_text()
    labels = dict(re.findall(r'^  (\w+): "(.*)",$', script, re.MULTILINE))
    assert {name: cells[0] for name, cells in table("method.md", "Modes").items()} == labels


def test_every_message_that_troubleshooting_quotes_is_in_the_code():
    prose = re.sub(r"`[^`]*`", "", (ROOT / "docs" / "troubleshooting.md").read_text())
    missing = set(re.findall(r'"([^"]+)"', prose))
    assert len(missing) > 10
    for package in "adapters", "controller", "gridmodel":
        for path in (ROOT / package).rglob("*.py"):
            source = path.read_text()
            if found := {quote for quote in missing if quote in source}:
                texts = messages(path)
                missing -= {quote for quote in found if any(quote in text for text in texts)}
    assert not missing
