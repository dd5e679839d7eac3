"""The unit and the containers, as far as they can be checked without systemd or a container engine."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
import yaml

from controller.cli.main import app

ROOT = Path(__file__).parents[2]
UNIT = (ROOT / "deploy" / "systemd" / "coopgrid.service").read_text()
SERVICES = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"]


def test_every_command_is_one_that_coopgrid_takes():
    in_unit = [shlex.split(line) for line in re.findall(r"/bin/coopgrid ([^'\n]+)", UNIT)]
    in_image = json.loads(re.search(r"^CMD (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)[1])
    commands = [*in_unit, in_image, SERVICES["coopgrid"]["command"]]
    assert [name for name, *_ in commands] == ["run", "release", "run", "run"]
    for name, *arguments in commands:
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@pytest.mark.skipif(sys.platform == "win32", reason="needs sh")
@pytest.mark.parametrize(("result", "released"), [("success", False), ("watchdog", True), ("signal", True)])
def test_the_unit_releases_the_devices_unless_the_daemon_did(result, released):
    line = re.search(r"^ExecStopPost=-(.*)", UNIT, re.MULTILINE)[1]
    command = shlex.split(line.replace("$$", "$").replace("/opt/coopgrid/bin/coopgrid", "/bin/echo"))
    done = subprocess.run(command, env={"SERVICE_RESULT": result}, capture_output=True, text=True, check=True)
    assert done.stdout == "release /etc/coopgrid/site.toml\n" * released


def test_compose_mounts_files_that_exist():
    sources = [volume.split(":")[0] for service in SERVICES.values() for volume in service["volumes"]]
    local = [source for source in sources if source.startswith("./")]
    assert len(local) == 4
    assert all((ROOT / "deploy" / source).exists() for source in local)
