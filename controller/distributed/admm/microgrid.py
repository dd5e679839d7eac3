"""A microgrid's side of one negotiation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.control.fallback_rule import FallbackRule
from controller.distributed.admm.disclosure import feeder_terms, reactive_kvar, size_kw
from controller.distributed.admm.edge import Consensus, Edge
from controller.distributed.admm.messages import (
    FRACTIONS,
    OPERATOR,
    Message,
    Offer,
    Position,
    Report,
    Ruling,
    Scales,
    Stage,
    Terms,
    rounded,
)
from controller.distributed.admm.microgrid_problem import Choice, MicrogridProblem
from controller.distributed.admm.validation import absurd_agreement, absurd_word
from controller.distributed.admm.views import View, neighbours, shares_grid_power, with_export_cap
from controller.planning.evaluation import TOLERANCE, Evaluation, Evaluator
from controller.planning.network import make_network
from controller.planning.problem import Problem
from controller.planning.result import PlanningError
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast
from gridmodel.schedule import Schedule

CLEARANCE = 1e-3, 0.03  # of its size: the first and the widest
COMMITTING = range(12, 24, 4)  # the rounds in which on/off is decided afresh; before them it is relaxed
RECOMMIT = 25  # rounds: how often they are decided again while offers fail
MAX_STRAY = 1e6  # of its size: the operator's copy may stray far before it settles
REACTIVE = "@reactive"  # among the edges that are remembered: the operator's, in kvar


@dataclass(frozen=True)
class Memory:
    """Where a microgrid's last negotiation ended, for the window that began with this slot number."""

    slot: int
    edges: Mapping[str, Consensus]  # by neighbour
    kvar_slots: tuple[int, ...]


@dataclass(frozen=True)
class Agreement:
    evaluation: Evaluation
    local_price: Floats
    forecast: Forecast
    ruling: Ruling
    memory: Memory


class MicrogridParty:
    """`on_feeder`: the operator has a feeder. `rho`, per kWh and kW, asks for the paper's plain form.

    Its safe default exports no more than `standing_export_kw`.
    """

    def __init__(
        self,
        view: View,
        on_feeder: bool,
        memory: Memory | None,
        rho: float | None = None,
        standing_export_kw: float | None = None,
    ) -> None:
        site = view.site
        self.name, self.round = site.microgrids[0].name, 0
        self.own_rows = site.assets.owner == 0  # of a schedule; the others are proxies for its neighbours
        self.agreement: Agreement | None = None
        self.dropped: dict[str, str] = {}
        self.edges: dict[str, Edge] = {}  # by neighbour, while open
        self._view, self._on_feeder, self._rho = view, on_feeder, rho
        self._standing_export_kw = standing_export_kw
        self._own = Problem(site, view.state, view.forecast)
        self._evaluator = Evaluator(self._own, make_network(site))
        self._problem, self._size_kw = MicrogridProblem(view, memory is not None), size_kw(self._own)
        self._slot = site.time_grid.number(view.forecast.slots[0])
        self._neighbours = neighbours(site, self.name)
        self._ruling, self._told = Ruling(), set[int]()
        self._sent: dict[str, Position] = {}
        self._offers: dict[int, tuple[Choice, dict[str, Consensus]]] = {}  # by round, with its edges then
        self._recalled = self._recall(memory) if rho is None else {}
        self._open_edges()

    @property
    def done(self) -> bool:
        return self.agreement is not None

    def speak(self) -> dict[str, Message]:
        self.round += 1
        first = self.round == 1
        grid, links = self.edges.get(OPERATOR), [self.edges.get(peer) for peer in self._neighbours]
        # With a link, on/off decisions hang on the neighbour's. So they are tried for some rounds first.
        tries, talks = self._problem.has_binaries and any(links), self._ruling.stage is Stage.TALK
        if tries and (self.round in COMMITTING if talks else self.round % RECOMMIT == 0):
            self._problem.commit()
        self.choice = choice = self._problem.choose(grid, links)
        flows = dict(zip(self._neighbours, choice.schedule.sent_kw, strict=True)) | {OPERATOR: choice.grid_kw}
        self._sent = {peer: edge.position(flows[peer]) for peer, edge in self.edges.items()}
        if reactive := self._problem.reactive:
            self._sent[REACTIVE] = reactive.position(choice.schedule.reactive_kvar[0])
        residuals = [edge.residuals() for edge in links if edge]
        primal, dual = rounded(np.max([(0.0, 0.0), *residuals], axis=0)).tolist()
        if tries and talks and self.round <= COMMITTING.stop:
            primal = max(primal, 1.0)
        offer = None if self._ruling.stage is Stage.TALK else self._offer(grid, links)
        report = Report(
            primal=primal, dual=dual, terms=self._terms() if first else None, kvar=self._kvar(), offer=offer
        )
        return {
            peer: Message(
                round=self.round,
                position=self._sent.get(peer),
                scales=self.edges[peer].scales if first and peer in self.edges else None,
                report=report if peer == OPERATOR else None,
                reactive=self._sent.get(REACTIVE) if peer == OPERATOR else None,
            )
            for peer in (OPERATOR, *(peer for peer in self._neighbours if first or peer in self.edges))
        }

    def hear(self, heard: Mapping[str, Message]) -> None:
        message = heard.get(OPERATOR)
        if message is None or message.ruling is None:
            raise PlanningError("the operator is silent")
        if message.final:
            self._conclude(message.round - 1, message.ruling)
            self.round = message.round  # it may still have been waiting in the round before
            return
        if self.name in message.ruling.absent:
            raise PlanningError("the operator has gone on without this microgrid")
        self._ruling = message.ruling
        if not all(0 <= slot < len(self._view.forecast.slots) for slot in message.ruling.kvar_slots):
            raise PlanningError("the operator is refused: it asks about a slot outside the window")
        if OPERATOR in self.edges:
            # The operator has no position before it has heard one, so in the first round it takes ours.
            theirs = (
                message.model_copy(update={"position": self._sent[OPERATOR]}) if self.round == 1 else message
            )
            if reason := self._take(OPERATOR, theirs, MAX_STRAY * self._size_kw):
                raise PlanningError(f"the operator is refused: {reason}")
            self._take_reactive(message)
        for peer, link in zip(self._neighbours, self._view.site.links, strict=True):
            if peer in self.edges:
                present = peer in heard and peer not in message.ruling.absent
                reason = self._take(peer, heard[peer], link.max_kw * 1.000001) if present else "it is silent"
                if reason:
                    self.dropped[peer] = reason
                    del self.edges[peer]

    def _take(self, peer: str, message: Message, max_kw: float) -> str | None:
        """Average with a neighbour's position, or say why not."""
        if message.position is None:
            return "it has closed its end"
        if reason := absurd_word(message, self._own, max_kw):
            return reason
        if self.round == 1 and message.scales:
            self.edges[peer].open(self._sent[peer], message.position, message.scales)
        else:
            self.edges[peer].meet(self._sent[peer], message.position, self._ruling.stage is not Stage.TALK)
        return None

    def _take_reactive(self, message: Message) -> None:
        if (edge := self._problem.reactive) is None:
            return
        ours = self._sent[REACTIVE]
        if self.round == 1 and message.scales:
            edge.open(ours, ours, message.scales)
        elif message.reactive:
            edge.meet(ours, message.reactive, self._ruling.stage is not Stage.TALK)
        else:  # an operator of the first release knows of none
            self._problem.reactive = None

    def _recall(self, memory: Memory | None) -> dict[str, Consensus]:
        """The last negotiation's edges, moved on to this window."""
        if memory is None or not memory.edges:
            return {}
        shift, count = self._slot - memory.slot, len(self._view.forecast.slots)
        length = len(next(iter(memory.edges.values())).kw)
        if not 0 <= shift < length:
            return {}
        self._ruling = Ruling(
            kvar_slots=tuple(t - shift for t in memory.kvar_slots if 0 <= t - shift < count)
        )
        slots = np.minimum(np.arange(count) + shift, length - 1)
        return {peer: consensus.at(slots) for peer, consensus in memory.edges.items()}

    def _open_edges(self) -> None:
        site, state, forecast = self._view.site, self._view.state, self._view.forecast
        still, tariff = np.zeros(len(forecast.slots)), site.weights.purchase * forecast.import_price
        scales = Scales(size_kw=self._size_kw, usual_price=self._own.usual_price)
        if shares_grid_power(site, self._on_feeder):
            # The first price gives away the power that it was pulled towards, so that is a coarse level.
            level_kw = self._size_kw * round(self._own.net_kw[0].mean() / self._size_kw)
            self._open_edge(OPERATOR, still + level_kw, tariff * site.metered_at_substation, scales, True)
        if self._on_feeder and self._own.max_kvar.any():
            last = self._recalled.get(REACTIVE) or Consensus(still, still, still)
            self._problem.reactive = Edge(last.kw, last.price, self.edges[OPERATOR].scales, True, self._rho)
        for k, (peer, link) in enumerate(zip(self._neighbours, site.links, strict=True)):
            if state.max_link_kw[k] > 0:
                curvature = 2 * float(self._evaluator.links.loss_factor[k, 0])
                line = scales.model_copy(
                    update={"curvature": curvature, "loss_weight": site.weights.link_loss}
                )
                self._open_edge(peer, still, tariff, line, link.target == self.name)

    def _open_edge(self, peer: str, kw: Floats, price: Floats, scales: Scales, buying: bool) -> None:
        if self._rho is not None:
            kw = price = np.zeros_like(kw)
        elif last := self._recalled.get(peer):
            kw, price = last.kw, last.price
            scales = scales.model_copy(update={"penalty": rounded(last.penalty)})
        self.edges[peer] = Edge(kw, price, scales, buying, self._rho)

    def _terms(self) -> Terms:
        warm = bool(self._recalled)
        return feeder_terms(self._own, warm) if self._on_feeder else Terms(warm=warm)

    def _kvar(self) -> dict[int, float]:
        fresh = sorted(set(self._ruling.kvar_slots) - self._told) if self._on_feeder else []
        self._told.update(fresh)
        return dict(zip(fresh, rounded(reactive_kvar(self._own)[fresh]).tolist(), strict=True))

    def _offer(self, grid: Edge | None, links: list[Edge | None]) -> Offer:
        preferred = self.choice
        held = replace(
            preferred, schedule=replace(preferred.schedule, sent_kw=self._problem.mean_flows(links))
        )
        found = self._problem.offer(grid, links)
        offered = found or replace(held, schedule=self._within_rules(held.schedule).schedule)
        self._offers = {n: kept for n, kept in self._offers.items() if n == self.round - 1}
        edges = {**self.edges, REACTIVE: self._problem.reactive}
        self._offers[self.round] = offered, {peer: edge.agreed for peer, edge in edges.items() if edge}
        evaluation = self._evaluation(offered.schedule)
        partners = tuple(peer for peer in self._neighbours if peer in self.edges)
        fitting_slots = (
            0 if found is None else self._fitting_slots(evaluation) if partners else len(preferred.grid_kw)
        )
        if fitting_slots < len(preferred.grid_kw):
            least, most = (fraction * self._size_kw for fraction in CLEARANCE)
            self._problem.clearance_kw = min(max(2 * self._problem.clearance_kw, least), most)
        offer = Offer(
            grid_kw=rounded(evaluation.grid_kw[0]) if grid else None,
            partners=partners,
            fitting_slots=fitting_slots,
            kvar=rounded(offered.schedule.reactive_kvar[0]) if self._problem.reactive else None,
        )
        if self._ruling.stage is not Stage.RETREAT:
            return offer
        retreats = {fraction: self._retreated(offered, fraction) for fraction in FRACTIONS}
        first_kw = rounded(np.array([each.grid_kw[0, 0] for each in retreats.values()]))
        max_fraction = max(
            (fraction for fraction, each in retreats.items() if self._fitting_slots(each)), default=0.0
        )
        return offer.model_copy(
            update={"retreat_kw": first_kw if grid else None, "max_fraction": max_fraction}
        )

    def _fitting_slots(self, offered: Evaluation) -> int:
        """How many slots pass before the offer breaks a limit that would hold with the links left free."""
        preferred = self.choice
        lowest_kw, highest_kw = (limit[0] for limit in self._own.grid_limits_kw)
        own = zip(offered.asset_excess, self._evaluation(preferred.schedule).asset_excess, strict=True)
        pairs = [(excess, anyway) for (*_, excess), (*_, anyway) in own]
        pairs.append((lowest_kw - offered.grid_kw[:1], lowest_kw - preferred.grid_kw))
        pairs.append((offered.grid_kw[:1] - highest_kw, preferred.grid_kw - highest_kw))
        broken = np.vstack(
            [(excess > TOLERANCE["kW"]) & (anyway <= TOLERANCE["kW"]) for excess, anyway in pairs]
        )
        return int(np.append(np.any(broken, axis=0), True).argmax())

    def _evaluation(self, schedule: Schedule) -> Evaluation:
        evaluation = self._evaluator.evaluate(schedule)
        assert evaluation  # with no feeder there is always a power flow
        return evaluation

    def _retreated(self, offered: Choice, fraction: float) -> Evaluation:
        """`fraction` of the way from the safe default, the rule that needs no solver, to the offer."""
        if fraction == 1:
            return self._evaluation(offered.schedule)
        view, count = self._view, len(self._view.site.microgrids)
        rule, state = FallbackRule(view.site), with_export_cap(view, self._standing_export_kw)
        default = rule.step(state, view.forecast, np.zeros(count), np.ones(count, dtype=bool))
        schedule = offered.schedule.map(lambda kw: fraction * kw)
        schedule.asset_kw[:, 0] += (1 - fraction) * default.asset_kw
        # An on/off asset cannot run at a fraction: it stays with the nearer end.
        nearer = offered.schedule.map(lambda kw: kw * (fraction > 0.5))
        nearer.asset_kw[:, 0] += (fraction <= 0.5) * default.asset_kw
        switched = np.concatenate([g.column("min_running_kw") for g in view.site.assets.values()]) > 0
        schedule.asset_kw[switched] = nearer.asset_kw[switched]
        return self._within_rules(schedule)

    def _within_rules(self, schedule: Schedule) -> Evaluation:
        """With each battery cut back to what `grid_charge` and `grid_export` allow."""
        evaluation, min_kw = self._evaluation(schedule), self._view.site.each_battery.min_kw[:, None]
        if not evaluation.past_rules_kw.any():
            return evaluation
        kw = schedule["battery"] - evaluation.past_rules_kw
        return self._evaluation(schedule.with_kw(battery=kw * (np.abs(kw) > min_kw - self._own.noise_kw)))

    def _conclude(self, number: int, ruling: Ruling) -> None:
        if number not in self._offers or ruling.fraction not in FRACTIONS:
            raise PlanningError("the operator is refused: it agrees to an offer that was never made")
        if reason := absurd_agreement(ruling, len(self._view.forecast.slots)):
            raise PlanningError(f"the operator is refused: {reason}")
        # The edges as they were at that offer: the agreement may have overtaken a neighbour's next message.
        offered, edges = self._offers[number]
        memory = Memory(self._slot, edges, ruling.kvar_slots)
        evaluation = self._retreated(offered, ruling.fraction)
        self.agreement = Agreement(evaluation, offered.local_price, self._view.forecast, ruling, memory)
