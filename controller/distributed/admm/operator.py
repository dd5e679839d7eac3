"""The operator's side of one negotiation. It also coordinates: it sums the residuals and ends it."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.distributed.admm.allocation import Allocator
from controller.distributed.admm.connections import Connections
from controller.distributed.admm.edge import Edge
from controller.distributed.admm.feeder_problem import FeederProblem
from controller.distributed.admm.messages import (
    FRACTIONS,
    Message,
    Offer,
    Position,
    Report,
    Room,
    Ruling,
    Scales,
    Stage,
    Terms,
)
from controller.distributed.admm.validation import absurd_report, absurd_word
from controller.distributed.admm.views import View, shares_grid_power
from controller.planning.evaluation import Evaluator
from controller.planning.network.base import PowerFlow
from controller.planning.problem import Problem
from controller.planning.result import Plan, PlanningError
from gridmodel.arrays import Flags, Floats
from gridmodel.schedule import Schedule

MAX_ROUNDS = 300
MAX_OPEN_ROUNDS = 100  # where prices are negative the parties may circle for ever, until closing stops them
CLOSING_ROUNDS = 5  # from the call to hurry to the last message
PRIMAL, DUAL = 3e-3, 2e-4  # the residuals at which offers are first asked for
# Each round relaxes them by this factor. After a warm start, the next slot's negotiation goes on refining.
EASE_COLD, EASE_WARM = 1.035, 1.22
PEAK_SLOWDOWN = 2.5  # with a demand charge a small gap is expensive, so a cold start relaxes more slowly


class OperatorParty:
    """A microgrid that stays away is assumed to be idle, by its `known` terms or else by the forecast.

    With an `allocator`, the agreement gives each microgrid a range for its meter and a standing export cap.
    """

    def __init__(
        self,
        connections: Connections,
        view: View,
        known: Mapping[str, Terms],
        max_rounds: int = MAX_ROUNDS,
        rho: float | None = None,
        allocator: Allocator | None = None,
    ) -> None:
        site = view.site
        self.round, self.done = 0, False
        self.dropped: dict[str, str] = {}
        self.edges: dict[str, Edge] = {}  # by microgrid
        self._reactive: dict[str, Edge] = {}  # the same in kvar, with those that offer any
        self.agreed: PowerFlow | None = None  # the feeder under the agreed draws
        self.ruling, self.terms = Ruling(), dict(known)
        self._connections, self._view, self._max_rounds, self._rho = connections, view, max_rounds, rho
        self._own, self._index = Problem(site, view.state, view.forecast), site.index
        self._trading = shares_grid_power(site, site.feeder is not None)
        self._draw_kw = self._own.net_kw.copy()  # the last that each microgrid has named
        self._sent: dict[str, Position] = {}
        self._sent_kvar: dict[str, Position] = {}
        self._max_fraction, self._allocator = 1.0, allocator
        self._agreed_kw = self._draw_kw  # (N, T) the draws that the last ruling stands for
        self._agreed_kvar = np.zeros_like(self._draw_kw)  # and the inverters' reactive power
        self._ease, self._open_rounds = 1.0, float(max_rounds)
        self._asked = self._asking = Stage.TALK  # in the round before this one, and in this one

    def hurry(self) -> None:
        """Time runs out: end within `CLOSING_ROUNDS`, on a first step that is safe if not the best."""
        self._max_rounds = min(self._max_rounds, self.round + CLOSING_ROUNDS)

    def hold_at_default(self) -> None:
        """Agree to nothing but each microgrid's safe default."""
        self._max_fraction = 0.0
        self.hurry()

    def speak(self) -> dict[str, Message]:
        self.round += 1
        self._asked, self._asking = self._asking, self.ruling.stage
        self.done, self._sent, self._sent_kvar = self.ruling.stage is Stage.AGREED, {}, {}
        if self.edges and not self.done:
            both = self.edges, self._reactive
            active, reactive = ({self._index[name]: edge for name, edge in edges.items()} for edges in both)
            self._sent, self._sent_kvar = (
                {name: edge.position(powers[self._index[name]]) for name, edge in edges.items()}
                for edges, powers in zip(
                    both, self._feeder.choose(active, reactive, self._draw_kw), strict=True
                )
            )
        opening = self.round == 1 and self._trading
        rulings = self._allocated(self._allocator) if self.done and self._allocator else {}
        return {
            name: Message(
                round=self.round,
                position=self._sent.get(name),
                scales=self._scales(name) if opening else None,
                ruling=rulings.get(name, self.ruling),
                reactive=self._sent_kvar.get(name),
            )
            for name in self._index
            if name not in self.dropped
        }

    def hear(self, heard: Mapping[str, Message]) -> None:
        if self.done:
            return
        reports = {}
        for name in [name for name in self._index if name not in self.dropped]:
            message = heard.get(name)
            if reason := self._objection(name, message) if message else "it is silent":
                self.dropped[name] = reason
                self._reactive.pop(name, None)
                if self.edges.pop(name, None):
                    self._feeder.add_margin(self._index[name], self._assume_idle(name).sigma_now_kw)
            elif message and message.report:
                reports[name] = message.report
                self._take(name, message)
        if not reports:
            causes = "; ".join(f"{name}: {reason}" for name, reason in list(self.dropped.items())[:3])
            raise PlanningError(f"no microgrid takes part ({causes})")
        if self.round == 1:
            self._open(reports)
        if told := {self._index[name]: report.kvar for name, report in reports.items() if report.kvar}:
            self._feeder.learn_kvar(told)
        self.ruling = self._rule(reports).model_copy(update={"absent": tuple(self.dropped)})

    def plan(self) -> Plan:
        """The agreement as the operator knows it: the draws and their prices, and no assets."""
        assert self.agreed
        nothing = np.zeros_like(self._draw_kw)
        prices = np.array(
            [self.edges[n].agreed.price if n in self.edges else nothing[0] for n in self._index]
        )
        drawing = replace(self._view.forecast, load_kw=self.agreed.grid_kw, renewable_kw=nothing, sigmas=None)
        evaluator = Evaluator(replace(self._feeder.problem, forecast=drawing), self._connections.network)
        idle = Schedule.idle(self._connections.site, nothing.shape[1])
        return evaluator.with_flow(idle, self.agreed).plan("admm", self.round, prices)

    def _allocated(self, allocator: Allocator) -> dict[str, Ruling]:
        """The agreement with each microgrid's own part of the headroom. Held at its default, it has none."""
        feeder, rows = self._feeder, {name: self._index[name] for name in self.edges}
        export_kw = allocator.standing_export_kw(self._view.forecast)
        rulings = {
            name: self.ruling.model_copy(update={"standing_export_kw": export_kw[n]})
            for name, n in rows.items()
        }
        if not self._max_fraction:
            return rulings
        size_kw = np.array([self.edges[n].scales.size_kw if n in rows else 0.0 for n in self._index])
        draw_kva = (self._agreed_kw + 1j * (feeder.kvar + self._agreed_kvar))[:, : self.ruling.safe_slots]
        room_kw = allocator.room_kw(feeder.problem.forecast, draw_kva, feeder.tolerance_kvar, size_kw)
        return {
            name: rulings[name].model_copy(update={"room": Room(down_kw=room_kw[0, n], up_kw=room_kw[1, n])})
            for name, n in rows.items()
        }

    def _scales(self, name: str) -> Scales:
        curvature = float(self._connections.curvature[self._index[name]])
        weight = self._view.site.weights.feeder_loss
        return Scales(size_kw=0.0, usual_price=self._own.usual_price, curvature=curvature, loss_weight=weight)

    def _objection(self, name: str, message: Message) -> str | None:
        report, max_kw = message.report, float(self._connections.max_kw[self._index[name]])
        if report is None or (self.round == 1 and report.terms is None):
            return "its report is missing"
        has_size = self.round > 1 or (message.scales and message.scales.size_kw)
        if self._trading and not (message.position and has_size):
            return "it names no grid power; check that its party file is from the same split"
        if name in self._reactive and not (
            message.reactive and (not report.offer or report.offer.kvar is not None)
        ):
            return "its reactive power is missing"
        if not self._offers_all_asked(report.offer):
            return "its offer is missing"
        slots = self._draw_kw.shape[1]
        return absurd_word(message, self._own, max_kw) or absurd_report(report, slots, max_kw)

    def _offers_all_asked(self, offer: Offer | None) -> bool:
        if self._asked is Stage.TALK or offer is None or not self._trading:
            return self._asked is Stage.TALK or offer is not None
        return offer.grid_kw is not None and (self._asked is Stage.OFFER or offer.retreat_kw is not None)

    def _take(self, name: str, message: Message) -> None:
        if not self._trading or (theirs := message.position) is None:
            return
        self._draw_kw[self._index[name]] = theirs.kw
        if self.round == 1 and message.scales:
            self.edges[name] = Edge(theirs.kw, theirs.price, message.scales, False, self._rho)
            self.edges[name].open(theirs, theirs, self._scales(name))
            if (kvar := message.reactive) and self._view.site.feeder:
                self._reactive[name] = Edge(kvar.kw, kvar.price, message.scales, False, self._rho)
                self._reactive[name].open(kvar, kvar, self._scales(name))
        else:
            closing = self.ruling.stage is not Stage.TALK
            self.edges[name].meet(self._sent[name], theirs, closing)
            if message.reactive and name in self._reactive:
                self._reactive[name].meet(self._sent_kvar[name], message.reactive, closing)

    def _open(self, reports: Mapping[str, Report]) -> None:
        told = {name: report.terms for name, report in reports.items() if report.terms}
        self.terms |= told
        terms = [told.get(name) or self._assume_idle(name) for name in self._index]
        size_kw = float(np.mean([edge.scales.size_kw for edge in self.edges.values()] or [1.0]))
        self._feeder = FeederProblem(self._connections, self._view, terms, size_kw, self._draw_kw)
        if self._rho is None:
            slowdown = PEAK_SLOWDOWN if self._view.site.demand else 1.0
            warm = all(each.warm for each in told.values())
            self._ease = EASE_WARM if warm else EASE_COLD ** (1 / slowdown)
            self._open_rounds = MAX_OPEN_ROUNDS * slowdown

    def _assume_idle(self, name: str) -> Terms:
        """Fix the draw of a microgrid that is out, and give terms whose sigmas cover its uncertainty."""
        row, terms, sigmas = self._index[name], self.terms.get(name, Terms()), self._view.forecast.sigmas
        if terms.idle_kw is None:
            sigma_kw = float(sigmas.load_kw[row].max()) if sigmas else 0.0
        else:
            self._draw_kw[row] = terms.idle_kw
            sigma_kw = math.hypot(terms.sigma_later_kw, terms.idle_tolerance_kw)
        return terms.model_copy(update={"sigma_now_kw": sigma_kw, "sigma_later_kw": sigma_kw})

    def _rule(self, reports: Mapping[str, Report]) -> Ruling:
        near, left = self._feeder.near_limits(self._feeder.point), self._max_rounds - self.round
        if self.ruling.stage is Stage.TALK:
            ready = left <= CLOSING_ROUNDS or self.round >= self._open_rounds or self._is_close(reports)
            return Ruling(stage=Stage.OFFER if ready else Stage.TALK, kvar_slots=_listed(near))
        if self._asked is not self.ruling.stage:  # the answers come in the next round
            return self.ruling.model_copy(update={"kvar_slots": _listed(near)})
        offers = {name: report.offer for name, report in reports.items() if report.offer}
        return self._decide(offers, near, left)

    def _is_close(self, reports: Mapping[str, Report]) -> bool:
        """The links' residuals come a round late, and those of the first round say nothing."""
        each = [edge.residuals() for edge in (*self.edges.values(), *self._reactive.values())]
        each += [(report.primal, report.dual) for report in reports.values() if report.primal or report.dual]
        primal, dual = np.sqrt(np.mean(np.square(each or [(0.0, 0.0)]), axis=0))
        ease = self._ease**self.round
        return bool(self.round > 2 and primal <= PRIMAL * ease and dual <= DUAL * ease)

    def _decide(self, offers: Mapping[str, Offer], near: Flags, left: int) -> Ruling:
        """Agree to offers that hold every limit. With no rounds `left`, retreat to a first step that does."""
        feeder, rows, draw_kw = self._feeder, [self._index[name] for name in offers], self._draw_kw.copy()
        self._agreed_kvar = kvar = np.zeros_like(draw_kw)
        for name, offer in offers.items():
            if offer.grid_kw is not None:
                draw_kw[self._index[name]] = offer.grid_kw
            if name in self._reactive:
                kvar[self._index[name]] = offer.kvar
        offered = feeder.evaluate(draw_kw, kvar, feeder.point)
        broken = feeder.breaks(offered) if offered else np.ones_like(near)
        near = near | feeder.near_limits(offered) if offered else near
        unsafe = broken | (near & feeder.kvar_unknown(rows))
        # Both ends hold a link at the same mean, provided that each has it open.
        paired = all(
            p in offers and name in offers[p].partners for name, o in offers.items() for p in o.partners
        )
        fitting = min(offer.fitting_slots for offer in offers.values())
        safe, hurried = min(int(np.append(unsafe, True).argmax()), fitting), left <= CLOSING_ROUNDS - 2
        agreed = Ruling(stage=Stage.AGREED, kvar_slots=_listed(near), safe_slots=safe)
        self.agreed, self._agreed_kw = offered or feeder.point, draw_kw
        if self.ruling.stage is Stage.RETREAT:
            first_kw = self._retreats_kw(offers)
            fraction = self._safe_fraction(offers, first_kw) if paired else 0.0
            self._agreed_kw = np.column_stack([first_kw[:, FRACTIONS.index(fraction)], draw_kw[:, 1:]])
            self._agreed_kvar = fraction * kvar
            return agreed.model_copy(
                update={"fraction": fraction, "safe_slots": max(safe, 1) if fraction == 1 else 1}
            )
        if paired and safe >= (1 if hurried else len(near)):
            clean = self._max_fraction == 1 and not any(self._check(draw_kw[:, 0], draw_kw[:, 0], 1.0))
            return agreed if clean else Ruling(stage=Stage.RETREAT, kvar_slots=agreed.kvar_slots)
        feeder.widen_clearance(broken)
        return Ruling(stage=Stage.RETREAT if hurried else Stage.OFFER, kvar_slots=_listed(near))

    def _retreats_kw(self, offers: Mapping[str, Offer]) -> Floats:
        """The first slot's draws, with a column for each of `FRACTIONS`."""
        first_kw = np.repeat(self._draw_kw[:, :1], len(FRACTIONS), axis=1)
        for name, offer in offers.items():
            if offer.retreat_kw is not None:
                first_kw[self._index[name]] = offer.retreat_kw
        return first_kw

    def _safe_fraction(self, offers: Mapping[str, Offer], first_kw: Floats) -> float:
        """The largest fraction of the way from the safe default to the offers that the plant model passes."""
        largest = min(self._max_fraction, *(offer.max_fraction for offer in offers.values()))
        return next(
            fraction
            for fraction, draw_kw in zip(FRACTIONS, first_kw.T, strict=True)
            if fraction == 0
            or (fraction <= largest and not self._check(first_kw[:, -1], draw_kw, fraction)[0])
        )

    def _check(self, default_kw: Floats, draw_kw: Floats, fraction: float) -> tuple[list[str], list[str]]:
        """The limits that the first slot's draws (N,) harm on the plant model, and those that stay broken.

        The inverters give `fraction` of the reactive power that was offered.
        """
        kvar, shapes = self._feeder.kvar[:, 0], self._view.forecast.shapes[:, 0]
        more_kvar = fraction * self._agreed_kvar[:, 0]
        return self._connections.plant_model.at_meters(default_kw, draw_kw, kvar, shapes, more_kvar)


def _listed(slots: Flags) -> tuple[int, ...]:
    return tuple(np.flatnonzero(slots).tolist())
