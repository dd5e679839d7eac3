"""What two neighbours agree on about the power between them: steps 4 and 5 of Algorithm 1.

Both ends keep an `Edge` and feed it the same two positions, so no third party averages anything.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.distributed.admm.messages import Position, Scales, rounded
from gridmodel.arrays import Floats, Ints

RELAXATION = 1.6  # 1 is the paper's step, and 2 the longest that still converges
# Penalties in units of the price over the size: where they start, and their range.
FIRST, MIN, MAX = 0.01, 2e-3, 1.0
# The same in units of the curvature of the line's loss. Where loss pays, the penalty must outweigh it.
MIN_CONVEX, MIN_CONCAVE = 0.2, 2.0
# Once offers are asked for, penalties grow by this factor up to this level. Any higher, and a costly slot's
# price could no longer move the power that a limit needs.
CLOSING, CLOSED = 1.5, 0.1
# Balancing the residuals: a slot's gain grows while it leans one way, and shrinks when it turns.
MEMORY, BALANCE, STEEPEST = 0.3, 0.9, 2.0
FIRST_GAIN, MIN_GAIN, MAX_GAIN, SHRINK, SWELL = 0.3, 0.02, 0.6, 0.7, 1.1


@dataclass(frozen=True)
class Consensus:
    """The agreed power z, its price y and the penalty rho, (T,) each."""

    kw: Floats
    price: Floats
    penalty: Floats

    def at(self, slots: Ints) -> Self:
        return type(self)(self.kw[slots], self.price[slots], self.penalty[slots])


class Edge:
    """Power flows from the seller to the buyer: from the operator to a microgrid, or from FROM to TO.

    With `rho` the penalty is fixed and no step is stretched, as in the paper.
    """

    def __init__(self, kw: Floats, price: Floats, scales: Scales, buying: bool, rho: float | None) -> None:
        self.sign, self.scales, self._rho = 1.0 if buying else -1.0, scales, rho
        self.agreed = Consensus(kw, price, self._first_penalty(price))
        self.mean_kw = kw  # of the two ends' last positions
        self._gap_kw = self._gap_price = self._apart = self._moving = self._lean = np.zeros_like(kw)
        self._gain = np.full_like(kw, FIRST_GAIN)

    def position(self, kw: Floats) -> Position:
        """This end's position, given the power that its own problem chose."""
        agreed = self.agreed
        return Position(
            kw=rounded(kw), price=rounded(agreed.price + self.sign * agreed.penalty * (kw - agreed.kw))
        )

    def open(self, ours: Position, theirs: Position, scales: Scales) -> None:
        """The first round, in which the two ends come from scales and memories of their own."""
        self.scales = _joined(self.scales, scales)
        price = (ours.price + theirs.price) / 2
        self._average(ours, theirs, self._first_penalty(price), RELAXATION)

    def meet(self, ours: Position, theirs: Position, closing: bool) -> None:
        """Any later round. While `closing`, agreeing matters more than improving."""
        self._average(ours, theirs, self.agreed.penalty, 1.0 if closing else RELAXATION)
        if self._rho is None:
            agreed = self.agreed
            penalty = agreed.penalty * self._balance()
            if closing:
                closed = CLOSED * self.scales.usual_price / self.scales.size_kw
                penalty = np.maximum(penalty, np.minimum(CLOSING * agreed.penalty, closed))
            self.agreed = Consensus(agreed.kw, agreed.price, self._in_range(penalty, agreed.price))

    def residuals(self) -> tuple[float, float]:
        """The primal and dual residuals: root mean squares over the slots, relative to size and price."""
        price_ratio = np.maximum(1.0, np.abs(self.agreed.price) / self.scales.usual_price)
        primal = self._gap_kw / self.scales.size_kw * np.sqrt(price_ratio)  # a gap costs more at a high price
        dual = self._gap_price / self.scales.usual_price / price_ratio
        return float(np.sqrt(np.mean(primal**2))), float(np.sqrt(np.mean(dual**2)))

    def _average(self, ours: Position, theirs: Position, penalty: Floats, relaxation: float) -> None:
        """The mean of the two marginal prices is the dual update, (34) and (35)."""
        seller, buyer = (theirs, ours) if self.sign > 0 else (ours, theirs)
        self.mean_kw, price = (seller.kw + buyer.kw) / 2, (seller.price + buyer.price) / 2
        self._gap_kw, self._gap_price = buyer.kw - seller.kw, buyer.price - seller.price
        beyond = (relaxation - 1) / 2 if self._rho is None else 0.0
        self.agreed = Consensus(
            self.mean_kw + beyond * self._gap_price / penalty,
            price + beyond * self._gap_kw * penalty,
            penalty,
        )

    def _balance(self) -> Floats:
        """(T,): a factor that raises the penalty where the ends stay apart and lowers it where they creep."""
        root = np.sqrt(self.agreed.penalty)
        self._apart = MEMORY * self._apart + np.abs(self._gap_kw) * root
        self._moving = MEMORY * self._moving + np.abs(self._gap_price) / root
        noise = 1e-7 * self.scales.usual_price / root
        lean = np.log(BALANCE * (self._apart + noise) / (self._moving + noise))
        self._gain = (self._gain * np.where(lean * self._lean < 0, SHRINK, SWELL)).clip(MIN_GAIN, MAX_GAIN)
        self._lean = lean
        factor: Floats = np.exp(self._gain * lean.clip(-STEEPEST, STEEPEST))
        return factor

    def _first_penalty(self, price: Floats) -> Floats:
        """A penalty suits an edge when it is like the curvature of the cost behind it."""
        scales = self.scales
        if self._rho is not None:
            return np.full_like(price, self._rho)
        penalty = FIRST * scales.usual_price / scales.size_kw + scales.curvature * np.abs(
            price + scales.loss_weight
        )
        return self._in_range(penalty if scales.penalty is None else np.sqrt(penalty * scales.penalty), price)

    def _in_range(self, penalty: Floats, price: Floats) -> Floats:
        scales = self.scales
        unit = np.maximum(np.abs(price), scales.usual_price) / scales.size_kw
        curvature = scales.curvature * (price + scales.loss_weight)
        least = np.maximum(MIN_CONVEX * curvature, -MIN_CONCAVE * curvature)
        bounded: Floats = np.maximum(penalty.clip(MIN * unit, MAX * unit), least)
        return bounded


def _joined(ours: Scales, theirs: Scales) -> Scales:
    """The same whichever end computes it."""
    penalties = [scales.penalty for scales in (ours, theirs) if scales.penalty is not None]
    return Scales(
        size_kw=min(ours.size_kw or theirs.size_kw, theirs.size_kw or ours.size_kw),
        usual_price=max(ours.usual_price, theirs.usual_price),
        curvature=max(ours.curvature, theirs.curvature),
        loss_weight=max(ours.loss_weight, theirs.loss_weight),
        penalty=np.max(penalties, axis=0) if penalties else None,
    )
