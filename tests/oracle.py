"""Judging a whole plan by the plant's physics, which shares no code with the planner's."""

import numpy as np

from gridmodel.costs import Flows, costs
from gridmodel.mpc import State
from simulator.check import PlantModel


def judge(site, plan, state=None):
    """The plan's true objective, why any step would be refused, and the limits that stay broken."""
    state = first = state or State.initial(site)
    model, verdicts = PlantModel(site), []
    for slot in range(len(plan.forecast.slots)):
        verdicts.append(model.check(state, plan.forecast.part(slice(slot, None)), plan.step(slot)))
        state = plan.state_after(site, state, slot).with_each(site, stored_kwh=verdicts[-1].stored_kwh)
    np.testing.assert_allclose(state.stored_kwh, plan.energy_kwh[:, -1], atol=1e-6)
    flows = Flows(
        *(np.concatenate([getattr(v.flows, key) for v in verdicts], axis=-1) for key in Flows.__annotations__)
    )
    refused = [(slot, reason) for slot, verdict in enumerate(verdicts) for reason in verdict.reasons]
    broken = [(slot, limit) for slot, verdict in enumerate(verdicts) for limit in verdict.tolerated]
    return costs(site, plan.forecast, flows, first.peak_kw).total, refused, broken
