"""Pro rata curtailment, slot by slot.

Each limit of the feeder has a level, the lowest that holds it, and a home takes the deepest cut that any
limit asks of it. As a level rises, it takes an equal fraction of each of these in turn:

    0 to 1   the export of the homes that help that limit
    1 to 2   the export of those that help it only a little
    2 to 3   the solar power that the former use themselves
"""

from dataclasses import dataclass

import numpy as np

from controller.planning.evaluation import TOLERANCE
from controller.planning.fairness.surplus import Surplus
from controller.planning.network.base import UNITS, PowerFlow
from gridmodel.arrays import Floats, Ints

# Of the relief that a kW gives at the most effective source. With no threshold, equality would take a
# home's power for next to nothing.
HELPS, HELPS_A_LITTLE = 0.2, 0.02
MAX_FLOWS = 60
MAX_SWEEPS = 20  # over the limits, for each power flow
SETTLED = 1e-4  # of the usual kW


@dataclass
class _Limit:
    """One limit at one node, linear in the cuts: it holds if relief @ cut_kw >= needed."""

    tiers_kw: Floats  # (3, N), set once so that nobody drops in and out at a threshold
    relief: Floats  # (N,) per kW
    needed: float
    cut_kw: Floats  # (N,) what it asks for

    def respond(self, others_kw: Floats) -> None:
        """Ask for the least that holds it, beside what the other limits take (N,); or for all there is."""
        tiers_kw, starts = self.tiers_kw, np.arange(len(self.tiers_kw))[:, None]
        # The relief is linear in the level, between the levels at which a home's cut overtakes `others_kw`.
        overtakes = (others_kw - tiers_kw.cumsum(axis=0) + tiers_kw) / tiers_kw.clip(1e-12)
        levels = np.union1d((starts + overtakes.clip(0, 1)).round(9), np.arange(len(tiers_kw) + 1))
        cuts_kw = (levels - starts).clip(0, 1).T @ tiers_kw
        relieved = np.maximum(cuts_kw, others_kw) @ self.relief
        if not (enough := relieved >= self.needed).any():
            self.cut_kw = cuts_kw[relieved.argmax()]
        elif (k := int(enough.argmax())) == 0:
            self.cut_kw = cuts_kw[0]
        else:
            spare = (relieved[k] - self.needed) / (relieved[k] - relieved[k - 1])
            self.cut_kw = cuts_kw[k] - spare * (cuts_kw[k] - cuts_kw[k - 1])


def shared_kw(surplus: Surplus) -> Floats:
    """(N, T): the cuts. A slot in which the rule would break a limit keeps the cheapest."""
    cut_kw = surplus.cheapest_cut_kw.copy()
    for slot in surplus.slots.tolist():
        found_kw = _in_slot_kw(surplus, slot)
        if found_kw is not None and surplus.keeps_battery_rules(found_kw, slot):
            cut_kw[:, slot] = found_kw
    return cut_kw


def _in_slot_kw(surplus: Surplus, slot: int) -> Floats | None:
    """(N,): cuts that hold the limits under the exact power flow, or None if none were found."""
    slots, settled_kw = np.array([slot]), SETTLED * surplus.cheapest.problem.usual_kw
    limits: dict[tuple[str, int], _Limit] = {}
    carried_kw, found_kw = surplus.cheapest_cut_kw[:, slot], None
    cut_kw, last_step_kw, damping = np.zeros_like(carried_kw), np.zeros_like(carried_kw), 1.0
    for _ in range(MAX_FLOWS):
        if (flow := surplus.flow(cut_kw[:, None], slots)) is None:
            cut_kw = (cut_kw + carried_kw) / 2
            continue
        known, carried_kw = len(limits), cut_kw
        _linearise(limits, surplus, flow, slots, cut_kw)
        step_kw = _deepest_kw(list(limits.values()), len(cut_kw), settled_kw / 10) - cut_kw
        moved_kw = np.abs(step_kw).max()
        if surplus.holds(flow, slots)[0]:
            found_kw = cut_kw
            if moved_kw < settled_kw:
                break
        elif moved_kw < 1e-9:
            break
        # A cut frees reactive power within max_kva, which the slopes leave out. That can make it swing.
        if len(limits) == known and -step_kw @ last_step_kw > 0.5 * last_step_kw @ last_step_kw:
            damping /= 2
        cut_kw, last_step_kw = cut_kw + damping * step_kw, step_kw
    return found_kw


def _linearise(
    limits: dict[tuple[str, int], _Limit], surplus: Surplus, flow: PowerFlow, slots: Ints, cut_kw: Floats
) -> None:
    """Update `limits` around `flow`, and add the worst broken node of each lateral."""
    lateral = flow.network.lateral
    for name, excess in surplus.excess(flow, slots).items():
        broken = np.flatnonzero(excess[:, 0] > TOLERANCE[UNITS[name]] / 2)
        broken = broken[np.argsort(-excess[broken, 0])]
        worst = broken[np.unique(lateral[broken], return_index=True)[1]]
        nodes = np.union1d(worst, np.array([node for limit, node in limits if limit == name], dtype=np.int64))
        if not len(nodes):
            continue
        values, gradients = flow.tangents(name, nodes, 0 * nodes)
        reliefs = -gradients.real[values.argmax(axis=0), :, np.arange(len(nodes))]
        for node, relief in zip(nodes.tolist(), reliefs, strict=True):
            needed = float(excess[node, 0] + relief @ cut_kw)
            if limit := limits.get((name, node)):
                limit.relief, limit.needed = relief, needed
            else:
                limits[name, node] = _Limit(_tiers_kw(surplus, slots[0], relief), relief, needed, 0 * cut_kw)


def _tiers_kw(surplus: Surplus, slot: int, relief: Floats) -> Floats:
    export_kw, max_kw = surplus.export_kw[:, slot], surplus.max_cut_kw[:, slot]
    best = relief[max_kw > TOLERANCE["kW"]].max(initial=0.0)
    helps, a_little = relief > HELPS * best, relief > HELPS_A_LITTLE * best
    return np.array([export_kw * helps, export_kw * (a_little & ~helps), (max_kw - export_kw) * helps])


def _deepest_kw(limits: list[_Limit], count: int, settled_kw: float) -> Floats:
    """(N,) by Gauss-Seidel, since a cut on one phase raises the voltage of another."""
    asked_kw = np.array([*(limit.cut_kw for limit in limits), np.zeros(count)])
    for _ in range(MAX_SWEEPS):
        before_kw = asked_kw.copy()
        for k, limit in enumerate(limits):
            asked_kw[k] = 0.0
            limit.respond(asked_kw.max(axis=0))
            asked_kw[k] = limit.cut_kw
        if np.abs(asked_kw - before_kw).max() < settled_kw:
            break
    deepest_kw: Floats = asked_kw.max(axis=0)
    return deepest_kw
