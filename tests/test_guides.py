"""Every `sh` command of the README and the guides runs as typed, in order, in an empty folder."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from controller.cli.main import app
from tests.meter_files import home_hours, write_column, write_meter

ROOT = Path(__file__).parents[1]
NEEDS_A_SERVICE = re.compile(r"coopgrid (run|device-test|agent) |coopgrid check .*--live")
INSTALLS = re.compile(r"make |sudo |pip install |\. \.venv/bin/activate")


def commands(guide):
    for block in re.findall(r"(?ms)^```sh\n(.*?)^```", (ROOT / guide).read_text(encoding="utf-8")):
        yield from block.replace("\\\n", " ").splitlines()


def check_install(line):
    """It needs a package index, so only the targets and extras that it names are checked."""
    if target := re.match(r"make (\S+)", line):
        assert f"\n{target[1]}:" in (ROOT / "Makefile").read_text(), line
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for extras in re.findall(r'"\.\[(.*?)\]"', line):
        assert set(extras.split(",")) <= project["optional-dependencies"].keys(), line


def follow(guide):
    """What each coopgrid command that ran has printed, by its first two words."""
    printed = {}
    for line in commands(guide):
        if INSTALLS.match(line):
            check_install(line)
            continue
        if not line.startswith("coopgrid "):
            subprocess.run(["bash", "-euc", line], check=True)
            continue
        _, name, *words = shlex.split(line, comments=True)
        if NEEDS_A_SERVICE.match(line):  # its flags must still exist, and so must its site
            typer.main.get_command(app).commands[name].make_context(name, list(words))
            assert all(Path(word).exists() for word in words if word.endswith(".toml")), line
        elif name == "demo":  # it takes over the signals of its process
            program = Path(sys.executable).with_name("coopgrid")
            done = subprocess.run([program, name, *words], capture_output=True, text=True)
            assert done.returncode == 0, f"{line}\n{done.stderr}"
            printed[f"{name} {words[0]}"] = done.stdout
        else:
            done = CliRunner().invoke(app, [name, *words])  # in this process, to import the solvers once
            assert done.exit_code == 0, f"{line}\n{done.output}\n{done.exception!r}"
            printed[f"{name} {words[0]}"] = done.output
    return printed


def report(path):
    return json.loads(Path(path).read_text())


def rows(path, table, key):
    return {row[key]: row for row in report(path)[table]}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "XDG_STATE_HOME"):
        monkeypatch.setenv(name, str(tmp_path))


def test_the_readme_runs_as_typed():
    write_meter("meter.csv", home_hours(4))
    printed = follow("README.md")
    assert "self-consumption" in printed["backtest myhome/site.toml"]
    assert "Inverter" in printed["study sizes"]


@pytest.mark.slow
def test_the_home_guide_runs_as_typed():
    table = home_hours(9)  # the sizes study backtests only what follows the first week
    write_meter("meter.csv", table)
    write_column("prices.csv", table["spot"], "Price (EUR/MWh)")
    printed = follow("docs/home.md")

    assert report("report/backtest.json")["forecast"] == "learned"
    assert Path("report/backtest.html").exists()
    sizes = report("report/sizes.json")["sizes"]
    assert len(sizes) == 15
    assert all(size["coopgrid_saving"] > 0 and size["inverter_saving"] > 0 for size in sizes)
    assert "Ceiling" in printed["study sizes"]


@pytest.mark.slow
def test_the_business_guide_runs_as_typed():
    write_meter("meter.csv", 60 * home_hours(4))
    printed = follow("docs/business.md")
    assert "Do not buy on the ceiling" in printed["study sizes"]
    assert "212" in printed["peak office/site.toml"]


@pytest.mark.slow
def test_the_street_guide_runs_as_typed():
    printed = follow("docs/street.md")

    feeder = rows("report/voltage.json", "cases", "feeder")
    assert feeder["idle"]["highest_phase"] == "a"
    assert feeder["idle"]["highest_voltage_pu"] > 1.07 and feeder["ignored"]["highest_voltage_pu"] > 1.07
    assert feeder["modelled"]["violations"] == 0

    rules = rows("report/curtailment.json", "rules", "rule")
    cheapest, fair = rules["cheapest"], rules["fair"]
    assert fair["worst_fraction"] < cheapest["worst_fraction"]
    assert cheapest["cost"] < fair["cost"] < 1.02 * cheapest["cost"]
    reactive = rows("reactive/curtailment.json", "rules", "rule")["cheapest"]
    assert reactive["curtailed_kwh"] < 0.5 * cheapest["curtailed_kwh"]
    assert reactive["violations"] == 0

    assert "Operating envelopes" in printed["plan lane/reactive.toml"]
    ways = rows("report/backtest.json", "comparison", "way")
    assert ways["coopgrid"]["violations"] == 0 < ways["self-consumption"]["violations"]
    assert ways["coopgrid"]["cost"] > ways["self-consumption"]["cost"]
    assert ways["coopgrid"]["curtailed_kwh"] > cheapest["curtailed_kwh"]
    assert "96 setpoints applied" in printed["demo lane/site.toml"]


@pytest.mark.slow
def test_the_island_guide_runs_as_typed():
    printed = follow("docs/island.md")

    genset_kw = [
        float(kw) for kw in re.findall(r"(?m)^ *\d\d:\d\d .* (\S+) *$", printed["plan island/site.toml"])
    ]
    running = [kw for kw in genset_kw if kw]
    assert len(running) < len(genset_kw) / 2
    assert sum(running) / len(running) < -40  # of its 50 kW
    ways = rows("report/backtest.json", "comparison", "way")
    assert ways["coopgrid"]["cost"] < ways["self-consumption"]["cost"]
