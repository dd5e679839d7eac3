"""The distributed solve with every party in one process."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.encoding import encode
from controller.distributed.admm.messages import OPERATOR, Message, Party, RoundMessage
from controller.distributed.admm.microgrid import Memory, MicrogridParty
from controller.distributed.admm.operator import MAX_ROUNDS, OperatorParty
from controller.distributed.admm.views import (
    View,
    microgrid_site,
    microgrid_view,
    operator_site,
    operator_view,
)
from controller.planning.evaluation import Evaluation, Evaluator
from controller.planning.fairness.refusal import refuse_fair
from controller.planning.network import make_network
from controller.planning.problem import Problem
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Schedule
from gridmodel.site import Site

Said = dict[str, dict[str, Message]]  # by sender, then by receiver


@dataclass(frozen=True)
class NegotiatedPlan(Plan):
    """A plan with the place from which each microgrid starts the next negotiation."""

    memories: Mapping[str, Memory] = field(default_factory=dict)


@dataclass(frozen=True)
class Round:
    """One exchange, as an observer with every party's data would see it."""

    number: int
    primal_kw: float  # the 2-norm, over all edges and slots, of the difference between the two copies
    dual: float  # the same for the two ends' prices
    objective: float  # of the microgrids' schedules with the links at their means; NaN with no power flow
    bytes: int


class Negotiation:
    """All the parties to one plan, each with only its own view."""

    def __init__(
        self, operator: OperatorParty, microgrids: dict[str, MicrogridParty], evaluator: Evaluator
    ) -> None:
        self.operator, self.microgrids, self._evaluator = operator, microgrids, evaluator
        self.parties: dict[str, Party] = {OPERATOR: operator, **microgrids}

    def run(self, observe: Callable[[Said], object] = lambda said: None) -> None:
        while not self.operator.done:
            said = {name: party.speak() for name, party in self.parties.items()}
            for name, party in self.parties.items():
                party.hear({peer: messages[name] for peer, messages in said.items() if name in messages})
            for name, reason in self.operator.dropped.items():
                raise PlanningError(f"the operator has refused {name}: {reason}")
            observe(said)

    def plan(self) -> NegotiatedPlan:
        agreements = {name: party.agreement for name, party in self.microgrids.items() if party.agreement}
        schedules = {name: agreement.evaluation.schedule for name, agreement in agreements.items()}
        if (evaluation := self._evaluation(schedules, lambda source, target, own_kw: own_kw)) is None:
            raise PlanningError("the parties found no schedule that the feeder can carry")
        local_price = np.array([agreement.local_price[0] for agreement in agreements.values()])
        plan = evaluation.plan("admm", self.operator.round, local_price)
        plan = replace(plan, congested=np.array([bool(a.memory.kvar_slots) for a in agreements.values()]))
        return NegotiatedPlan(**vars(plan), memories={name: a.memory for name, a in agreements.items()})

    def measure(self, said: Said) -> Round:
        gaps = [
            (ours.kw - theirs.kw, ours.price - theirs.price)
            for name, messages in said.items()
            for peer, message in messages.items()
            if name < peer and name in said[peer]
            for key in ("position", "reactive")
            if (ours := getattr(message, key)) and (theirs := getattr(said[peer][name], key))
        ]
        primal_kw, dual = (math.sqrt(sum(gap[kind] @ gap[kind] for gap in gaps)) for kind in (0, 1))

        def mean_kw(source: str, target: str, own_kw: Floats) -> Floats:
            edge = self.microgrids[source].edges.get(target)
            return edge.mean_kw if edge else own_kw

        evaluation = self._evaluation(
            {name: party.choice.schedule for name, party in self.microgrids.items()}, mean_kw
        )
        size = sum(
            len(encode(RoundMessage(slot=0, session=0, message=message)))
            for messages in said.values()
            for message in messages.values()
        )
        return Round(
            self.operator.round, primal_kw, dual, evaluation.costs.total if evaluation else math.nan, size
        )

    def _evaluation(
        self, schedules: Mapping[str, Schedule], flow_kw: Callable[[str, str, Floats], Floats]
    ) -> Evaluation | None:
        """The whole site under each microgrid's own schedule."""
        site = self._evaluator.problem.site
        whole = Schedule.idle(site, len(self._evaluator.problem.forecast.slots))
        for name, schedule in schedules.items():
            own_kw = schedule.asset_kw[self.microgrids[name].own_rows]
            whole.asset_kw[site.assets.owner == site.index[name]] = own_kw
        if any(schedule.kvar is not None for schedule in schedules.values()):
            whole = replace(whole, kvar=np.array([schedules[name].reactive_kvar[0] for name in site.index]))
        for k, link in enumerate(site.links):
            own_kw = schedules[link.source].sent_kw[site.links_of(link.source).index(link)]
            whole.sent_kw[k] = flow_kw(link.source, link.target, own_kw)
        return self._evaluator.evaluate(whole)


class AdmmPlanner:
    """With `rho`, the paper's plain form; its powers are in MW and its prices per kWh."""

    def __init__(self, site: Site, rho: float | None = None, max_rounds: int = MAX_ROUNDS) -> None:
        refuse_fair(site, "admm")
        if rho is not None and not 1e-6 <= rho <= 1e9:
            raise InputError(f"rho must be a number from 1e-6 to 1e9, not {rho:g}")
        self._site, self._max_rounds, self._network = site, max_rounds, make_network(site)
        self._rho = None if rho is None else rho / 1000
        self._sites = {name: microgrid_site(site, name) for name in site.index}
        self._operator_site = operator_site(site)
        self._connections = Connections(self._operator_site)

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        negotiation = self.convene(state, forecast, previous)
        negotiation.run()
        return negotiation.plan()

    def trace(
        self, state: State, forecast: Forecast, previous: Plan | None = None
    ) -> tuple[Plan, list[Round]]:
        """The plan, with each round that led to it. The first and last have residuals for the links alone."""
        negotiation, rounds = self.convene(state, forecast, previous), []
        negotiation.run(lambda said: rounds.append(negotiation.measure(said)))
        return negotiation.plan(), rounds

    def convene(
        self, state: State, forecast: Forecast, previous: Plan | None = None, ranges: bool = False
    ) -> Negotiation:
        """With `ranges`, it ends as between agents. One process sees the whole feeder, and needs none."""
        site, whole = self._site, View(self._site, state, forecast)
        memories = previous.memories if isinstance(previous, NegotiatedPlan) else {}
        microgrids = {
            name: MicrogridParty(
                microgrid_view(own, whole), site.feeder is not None, memories.get(name), self._rho
            )
            for name, own in self._sites.items()
        }
        view = operator_view(self._operator_site, whole)
        allocator = Allocator(self._connections) if ranges and site.feeder else None
        operator = OperatorParty(self._connections, view, {}, self._max_rounds, self._rho, allocator)
        evaluator = Evaluator(Problem(site, state, forecast), self._network)
        return Negotiation(operator, microgrids, evaluator)
