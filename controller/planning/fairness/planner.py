"""The cheapest plan, with its curtailment for the feeder shared again."""

from dataclasses import replace

import numpy as np

from controller.planning.evaluation import TOLERANCE, Evaluator
from controller.planning.fairness.pro_rata import shared_kw
from controller.planning.fairness.surplus import Surplus
from controller.planning.methods.sequential import SequentialPlanner
from controller.planning.network import make_network
from controller.planning.problem import Problem
from controller.planning.result import Plan
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site


class FairPlanner:
    """Storage and reactive power do all that they do in the cheapest plan, whose nodal prices stand too.

    So no slot depends on another.
    """

    def __init__(self, site: Site) -> None:
        self._site, self._network, self._cheapest = site, make_network(site), SequentialPlanner(site)

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        plan = self._cheapest.plan(state, forecast, previous)
        if not plan.curtail_kw.any():
            return plan
        evaluator = Evaluator(Problem(self._site, state, forecast), self._network)
        cheapest = evaluator.evaluate(plan.schedule)
        if cheapest is None or not len((surplus := Surplus(cheapest)).slots):
            return plan
        if (fair := evaluator.evaluate(surplus.schedule(shared_kw(surplus)), cheapest)) is None:
            return plan
        assert plan.congested is not None
        moved = np.abs(fair.schedule.curtail_kw - plan.curtail_kw).max(axis=1) > TOLERANCE["kW"]
        return replace(
            fair.plan(plan.method, plan.iterations, plan.local_price),
            voltage_price=plan.voltage_price,
            current_price=plan.current_price,
            congested=plan.congested | moved,  # so that the fast loop keeps to these cuts
        )
