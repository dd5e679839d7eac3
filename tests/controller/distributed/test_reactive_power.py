"""Reactive power between owners: it is agreed with the operator, and a meter's range depends on it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.distributed.admm.views import microgrid_site
from controller.distributed.agent.envelope import Envelope, EnvelopedModel
from controller.planning.result import PlanningError
from gridmodel.mpc import State
from gridmodel.schedule import Step
from simulator.inputs import Surroundings
from simulator.physics import Physics
from tests.controller.distributed.test_ranges import CONTROL, metered, negotiated
from tests.reactive_sites import SELLS
from tests.simulator.small_sites import on_feeder
from tests.sites import START
from tests.variants import first_problem


@pytest.fixture
def farms(tmp_path):
    """With no reactive power, 1.05 pu allows them 53.9 kW together."""
    both = [{"name": name, "bus": "end", "load_kw": 1, "pv_kw": 36, "max_kvar": 15} for name in "ab"]
    site = on_feeder(tmp_path / "site", [("sub", "end", 1, 1)], both, control=CONTROL, tariff=SELLS)
    return replace(site, start=START)


async def test_agents_absorb_it_in_place_of_curtailing(farms, agents):
    async with agents(farms) as group:
        outcome, decisions = await metered(group)
    assert not outcome.violations and outcome.broken_when_idle
    assert outcome.curtail_kw.max() < 0.1 and 14 < outcome.reactive_kvar.sum(axis=0)[-1] < 16
    assert {(each.rung, each.rejected) for each in decisions.values()} == {("plan", 0)}


def test_the_ranges_hold_with_the_agreed_reactive_power(farms):
    agreements, around = negotiated(farms), Surroundings.of(first_problem(farms)[1])
    ends_kw = [
        a.evaluation.grid_kw[0, 0] + np.array([-a.ruling.room.down_kw[0], a.ruling.room.up_kw[0]])
        for a in agreements
    ]
    kvar = np.array([a.evaluation.schedule.kvar[0, 0] for a in agreements])
    voltage_pu = Physics(farms).feeder(around, np.array(list(itertools.product(*ends_kw))), kvar).voltage_pu
    assert 0.95 <= voltage_pu.min() < 1.01 and 1.049 < voltage_pu.max() <= 1.05 + 1e-5


def test_a_range_needs_its_reactive_power_even_after_a_restart(farms, tmp_path):
    own, agreement = microgrid_site(farms, "a"), negotiated(farms)[0]
    Envelope(own, None, lambda: tmp_path / "agreed.json").agree(agreement)
    model = EnvelopedModel(own, Envelope(own, None, lambda: tmp_path / "agreed.json"))
    state, forecast, agreed_kvar = (
        State.initial(own),
        agreement.forecast,
        agreement.evaluation.schedule.kvar[0, 0],
    )
    assert model.kvar(forecast) == [agreed_kvar] and model.headroom(forecast).range_kw[0] < -34.9
    beyond = model.check(state, forecast, replace(Step.idle(own), kvar=np.array([agreed_kvar + 1])))
    assert "the feeder's operator has agreed to" in beyond.reasons[0]
    model.check(replace(state, max_kvar=np.zeros(1)), forecast, Step.idle(own))
    assert model.headroom(forecast).range_kw[0] == -agreement.ruling.standing_export_kw > -27


def test_with_an_operator_that_knows_of_none_they_curtail(farms):
    agreements = negotiated(farms, tamper=lambda message: message.model_copy(update={"reactive": None}))
    assert not any(a.evaluation.schedule.reactive_kvar.any() for a in agreements)
    assert sum(a.evaluation.grid_kw[0, 0] for a in agreements) == pytest.approx(-53.9, abs=0.3)


def test_a_reactive_position_of_the_wrong_length_is_refused(farms):
    def shortened(message):
        if not (message.reactive and message.ruling):
            return message
        return message.model_copy(
            update={"reactive": message.reactive.model_copy(update={"kw": np.zeros(1)})}
        )

    with pytest.raises(PlanningError, match="the operator is refused: it plans 1 slots"):
        negotiated(farms, tamper=shortened)
