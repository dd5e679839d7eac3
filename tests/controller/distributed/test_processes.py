"""Each party as a real process."""

import json

import pytest

from adapters.mqtt import Connection
from controller.demo.agent_processes import AgentProcesses
from tests.brokers import Mosquitto
from tests.sites import coopgrid
from tests.stepped_plant import SteppedPlant
from tests.variants import variant


def two_microgrids(document):
    document["microgrid"], document["link"] = document["microgrid"][1:], document["link"][2:]


@pytest.mark.slow
def test_the_distributed_demo_runs_a_closed_loop_that_saves_money(tmp_path):
    site = variant(tmp_path, hours=3, from_hour=12)
    done = coopgrid("demo", site.path, "--distributed", "--slots", 4, "--speed", "max", "--json")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert (summary["slots"], summary["setpoints_applied"], summary["violations"]) == (4, 12, 0)
    assert summary["idle_violations"] > 0
    assert summary["cost"] < summary["idle_cost"]


@pytest.mark.slow
async def test_an_agent_killed_and_restarted_rejoins_with_its_state(tmp_path):
    site = variant(tmp_path / "site", hours=3, from_hour=9, change=two_microgrids)
    with Mosquitto(tmp_path) as broker:
        async with (
            Connection(broker.endpoint) as connection,
            AgentProcesses(site, tmp_path / "parties", broker.url) as agents,
        ):
            plant = SteppedPlant(site, connection)
            await agents.acquainted(connection)
            flows = [(await plant.slot())["mg3"].links["mg2-mg3"] for _ in range(2)]
            agents.kill("mg2")
            flows.append((await plant.slot(dead=["mg2"]))["mg3"].links["mg2-mg3"])
            agents.start("mg2")
            await agents.acquainted(connection)
            flows.append((await plant.slot())["mg3"].links["mg2-mg3"])
            assert agents.failure() is None
    assert [flow != 0 for flow in flows] == [True, True, False, True]
    assert plant.tally.violations == 0
    log = agents.log("mg2").read_text()
    assert "1 slot(s) were missed" in log
    assert "Traceback" not in log
