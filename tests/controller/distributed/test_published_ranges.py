"""What the agents publish as their operating envelopes."""

import json

import pytest

from controller.distributed.admm.messages import OPERATOR
from tests.brokers import until
from tests.variants import variant


@pytest.mark.slow
async def test_each_agent_publishes_the_range_that_it_has_agreed_to_and_the_operator_none(tmp_path, agents):
    site = variant(tmp_path / "site", hours=2, control={"solve_seconds": 200})
    async with agents(site) as group:
        heard = {}
        group.connection.subscribe(
            f"coopgrid/v1/{site.name}/+/envelope", lambda m: heard.update({m.topic.split("/")[3]: m.payload})
        )
        decisions, _ = await group.slot()
        await until(lambda: all(json.loads(heard.get(name, "{}")).get("slots") for name in site.index))
        for name, decision in decisions.items():
            first = json.loads(heard[name])["slots"][0]
            own = group.daemons[name].site
            agreed_kw = decision.headroom.caps_kw(decision.verdict.grid_kw).clip(*own.grid_limits_kw)[:, 0]
            assert [first["grid_min_kw"], first["grid_max_kw"]] == pytest.approx(agreed_kw, abs=1e-3)
        assert group.daemons[OPERATOR].status().envelopes is None
