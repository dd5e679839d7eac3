"""DC links, (1) to (3): one signed flow each, with the loss at the receiving end."""

from dataclasses import dataclass

import numpy as np

from controller.planning.problem import TIE_BREAK, Problem
from controller.planning.program import Program, Values
from gridmodel.arrays import Floats, Ints
from gridmodel.site import Site


class Links:
    """A site's links as arrays."""

    def __init__(self, site: Site) -> None:
        self.source, self.target = site.link_ends
        factors = [link.resistance_ohm / link.voltage_kv**2 / 1000 for link in site.links]
        self.loss_factor: Floats = np.array(factors, dtype=float)[:, None]  # kW lost per kW squared

    def loss_kw(self, sent_kw: Floats) -> Floats:
        return self.loss_factor * sent_kw**2

    def taken_kw(self, sent_kw: Floats, count: int) -> Floats:
        """(N, T): the power that the links take from each of `count` microgrids."""
        taken, loss = np.zeros((count, sent_kw.shape[1])), self.loss_kw(sent_kw)
        np.add.at(taken, self.source, sent_kw + loss * (sent_kw < 0))
        np.add.at(taken, self.target, loss * (sent_kw > 0) - sent_kw)
        return taken

    def at_receiver(self, values: Floats, sent_kw: Floats) -> Floats:
        """(L, T): the microgrids' `values` at each link's receiving end. When idle that is the higher end."""
        source, target = values[self.source], values[self.target]
        when_idle: Floats = np.maximum(source, target)
        return np.where(sent_kw > 0, target, np.where(sent_kw < 0, source, when_idle))


@dataclass(frozen=True)
class LinkModel:
    sent: Ints  # (L, T)
    weight: Floats  # (L, T) the curvature that stands in for the loss at the receiver's price


def add_links(
    program: Program,
    problem: Problem,
    links: Links,
    balance: Ints,
    around_kw: Floats,
    local_price: Floats,
    damping: Values = 0.0,
) -> LinkModel:
    """Links with their loss linearised at `around_kw`, and its curvature priced at the receiver."""
    hours, limit_kw = problem.forecast.hours, problem.state.max_link_kw[:, None]
    sent = program.variables(around_kw.shape, -limit_kw, limit_kw)
    slope = 2 * links.loss_factor * around_kw
    program.equal.enter(balance[links.source], sent, 1 + slope * (around_kw < 0))
    program.equal.enter(balance[links.target], sent, slope * (around_kw > 0) - 1)
    receiver = np.where(around_kw > 0, balance[links.target], balance[links.source])
    program.equal.sides = program.equal.sides + np.bincount(
        receiver.ravel(), links.loss_kw(around_kw).ravel(), len(program.equal.sides)
    )

    own_price = problem.site.weights.link_loss
    # No power circulates for free.
    tie_break = TIE_BREAK * problem.usual_price / np.maximum(limit_kw, problem.usual_kw) / 10
    program.pull(sent, hours * (2 * own_price * links.loss_factor + tie_break), 0.0)
    # Under a negative price loss pays, and the true curvature is negative. The total must stay convex.
    price = np.maximum(links.at_receiver(local_price, around_kw), -own_price)
    weight = hours * (2 * price * links.loss_factor + damping)
    program.pull(sent, weight, around_kw)
    return LinkModel(sent, weight)
