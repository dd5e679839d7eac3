"""Every `sh` command of the README and the guides runs as typed, in order, in an empty folder."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from controller.cli.main import app
from tests.meter_files import home_hours, write_column, write_meter

ROOT = Path(__file__).parents[1]
NEEDS_A_SERVICE = re.compile(r"coopgrid (run|device-test|release|plant|agent) |coopgrid check .*--live")
INSTALLS = re.compile(r"make |sudo |pip install |\. \.venv/bin/activate")


def home_files():
    table = home_hours(6)
    write_meter("meter.csv", table)
    write_column("prices.csv", table["spot"], "Price (EUR/MWh)")


def business_files():
    write_meter("meter.csv", 60 * home_hours(4))


GUIDES = {  # each with what writes the files that its reader brings
    "README.md": home_files,
    "docs/home.md": home_files,
    "docs/business.md": business_files,
}


def commands(guide):
    for block in re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / guide).read_text(encoding="utf-8")):
        lines = re.findall(r"(?m)^.*<<'?(?:EOF)'?.*\n(?s:.*?)^EOF$|^.+", block.replace("\\\n", " "))
        yield from (line for line in lines if not line.startswith("#"))


@pytest.mark.parametrize("guide", GUIDES)
def test_a_guide_runs_as_typed(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_STATE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    GUIDES[guide]()
    ran = 0
    for line in commands(guide):
        if INSTALLS.match(line):
            continue
        if not line.startswith("coopgrid "):
            subprocess.run(["bash", "-euc", line], check=True)
            continue
        _, name, *words = shlex.split(line, comments=True)
        if NEEDS_A_SERVICE.match(line):  # its flags must still exist, and so must its site
            typer.main.get_command(app).commands[name].make_context(name, list(words))
            assert all(Path(word).exists() for word in words if word.endswith(".toml")), line
            continue
        done = CliRunner().invoke(app, [name, *words])  # in this process, to import the solvers once
        assert done.exit_code == 0, f"{line}\n{done.output}\n{done.exception!r}"
        ran += 1
    assert ran >= 2
