"""The feeder's room shared between both ends of every range, in order of need and proportionally fair."""

from collections.abc import Iterable

import numpy as np

from controller.control.headroom import LinearHeadroom
from gridmodel.arrays import Floats

ROUNDS, ADDED_LIMITS, STEPS = 4, 32, 60  # they bound the work, whatever the number of buses
NO_ROOM = 1e-6  # kW at the meter that moves a limit most


def harm(linear: LinearHeadroom) -> Floats:
    """(K, 2N): how much of each limit's room a kW at each lower end takes, and then at each upper end."""
    return np.hstack([linear.doubt - linear.slope, linear.doubt + linear.slope]).clip(0)


def shared_kw(linear: LinearHeadroom, start_kw: Floats, needs_kw: Iterable[Floats]) -> Floats:
    """(2, N): how far each meter may go below and above the step, which is `start_kw` or more.

    Each of `needs_kw` (2, N) is met as far as the room that the earlier ones have left allows.
    """
    uses, room_kw = harm(linear), start_kw.ravel()
    weights = np.tile(linear.size_kw, 2)
    for need_kw in needs_kw:
        room_kw = room_kw + _fair_kw(uses, linear.room - uses @ room_kw, need_kw.ravel() - room_kw, weights)
    return room_kw.reshape(2, -1)


def _fair_kw(uses: Floats, room: Floats, most_kw: Floats, weights: Floats) -> Floats:
    """Maximises sum(weights * log(x)) under uses @ x <= room and x <= most_kw. It never passes a limit."""
    full = room <= NO_ROOM * uses.max(axis=1)
    free = (most_kw > 0) & ~uses[full].any(axis=0)
    fractions = uses[np.ix_(~full, free)] / room[~full, None]
    most_kw, weights, found_kw = most_kw[free], weights[free], np.zeros(len(free))
    kw, priced, price = most_kw, np.zeros(0, dtype=int), np.zeros(0)
    for _ in range(ROUNDS):  # few limits bind, so only those that have been passed get a price
        used = fractions @ kw
        passed = np.setdiff1d(np.flatnonzero(used > 1.001), priced)
        if not len(passed):
            break
        # Neighbouring buses have nearly the same limit. Each end brings in the one that holds it back most.
        passed = np.unique(passed[(fractions[passed] * used[passed, None]).argmax(axis=0)])
        priced = np.append(priced, passed[np.argsort(-used[passed])][:ADDED_LIMITS])
        price, rows = np.full(len(priced), weights.sum() / len(priced)), fractions[priced]
        for _ in range(STEPS):
            kw = np.minimum(weights / (price @ rows).clip(1e-30), most_kw)
            price = (price * (rows @ kw)).clip(1e-30)
    used = fractions @ kw
    found_kw[free] = kw / np.where(fractions[used > 1] > 0, used[used > 1, None], 1).max(axis=0, initial=1)
    return found_kw
