"""docs/commands.md against the command line."""

import re
from pathlib import Path

import typer

from controller.cli.commands.study import Study
from controller.cli.main import app

PAGE = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
COMMANDS = typer.main.get_command(app).commands


def first_column(heading):
    table = re.search(rf"(?m)^\| {heading} \|.*\n(\|.*\n)+", PAGE)[0]
    return sorted(re.findall(r"(?m)^\| `([\w-]+)` \|", table))


def test_the_table_has_every_command_and_no_other():
    assert first_column("Command") == sorted(COMMANDS)


def test_the_table_has_every_study_and_no_other():
    assert first_column("Study") == sorted(Study)


def test_every_flag_on_the_page_exists():
    flags = {flag for command in COMMANDS.values() for param in command.params for flag in param.opts}
    assert set(re.findall(r"--[a-z][\w-]*", PAGE)) - flags == {"--help"}
