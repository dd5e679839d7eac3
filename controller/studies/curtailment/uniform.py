"""The baseline: every source is cut by one fraction of its output, wherever it is."""

import numpy as np

from controller.planning.assets.renewable import curtailable_kw
from controller.planning.fairness.surplus import Surplus
from gridmodel.arrays import Floats

STEPS = 20  # tried in turn before bisection, because a deeper cut can break another limit
HALVINGS = 14


def uniform_kw(surplus: Surplus) -> tuple[Floats, int]:
    """The least such cuts (N, T) that hold the limits, and in how many slots none does.

    Those slots keep the cheapest cuts.
    """
    cut_kw, failed = surplus.cheapest_cut_kw.copy(), 0
    output_kw = (curtailable_kw(surplus.cheapest.problem) - surplus.own_kw).clip(0)
    for slot in surplus.slots.tolist():
        if (fraction := _least_fraction(surplus, slot, output_kw[:, slot])) is None:
            failed += 1
        else:
            cut_kw[:, slot] = fraction * output_kw[:, slot]
    return cut_kw, failed


def _least_fraction(surplus: Surplus, slot: int, output_kw: Floats) -> float | None:
    def holds(fraction: float) -> bool:
        flow = surplus.flow(fraction * output_kw[:, None], slots)
        return flow is not None and bool(surplus.holds(flow, slots)[0])

    slots = np.array([slot])
    enough = next((k / STEPS for k in range(1, STEPS + 1) if holds(k / STEPS)), None)
    if enough is None:
        return None
    for halving in range(1, HALVINGS + 1):
        if holds(less := enough - 0.5**halving / STEPS):
            enough = less
    return enough
