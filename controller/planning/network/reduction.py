"""A three-phase feeder with only the buses at which a voltage can be at its highest or lowest.

A dead end carries no current. Along a stretch of one cable with no load, each phasor moves in a straight
line, so its magnitude is greatest at an end, and least there too but for the square of the drop.
"""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Ints, Phasors
from gridmodel.feeder import Feeder

SAME_CABLE = 0.01  # how far the proportions of r, x, r0 and x0 may differ along a stretch
LONGEST = 0.125  # a stretch, as a fraction of the longest path's impedance


@dataclass(frozen=True)
class Reduced:
    """The kept buses in depth-first order, each with the stretch that feeds it."""

    bus: Ints  # in the whole feeder
    parent: Ints
    ohm: Phasors  # (2, kept) the positive and the zero sequence
    weakest: Ints  # the stretch's branch with the lowest rating


def reduced(feeder: Feeder, drawing: Ints) -> Reduced:
    """`drawing` are the buses with a load or a microgrid."""
    parent, count = feeder.parent.tolist(), len(feeder.buses)
    ohm = np.array([feeder.r_ohm + 1j * feeder.x_ohm, feeder.zero_sequence_ohm])
    sizes = np.linalg.norm(ohm, axis=0)
    cable = ohm / sizes.clip(1e-30)
    changes = (np.linalg.norm(cable - cable[:, feeder.parent], axis=0) > SAME_CABLE).tolist()
    size, rating = sizes.tolist(), feeder.max_amps.tolist()
    kept, live, distance = [False] * count, [False] * count, [0.0] * count
    for bus in (0, *drawing.tolist()):
        kept[bus] = live[bus] = True
    for bus in range(count - 1, 0, -1):
        if live[bus]:
            above = parent[bus]
            kept[above] |= live[above] or changes[bus]
            live[above], distance[above] = True, max(distance[above], distance[bus] + size[bus])

    buses, parents, weakest = [0], [-1], [0]
    stretch = [-1] * count  # of each live bus's branch
    stretch[0], length = 0, 0.0
    for bus in range(1, count):
        if not live[bus]:
            continue
        if kept[parent[bus]] or length + size[bus] > LONGEST * distance[0]:
            buses.append(bus)
            parents.append(stretch[parent[bus]])
            weakest.append(bus)
            length = 0.0
        buses[-1], stretch[bus], length = bus, len(buses) - 1, length + size[bus]
        if rating[bus] < rating[weakest[-1]]:
            weakest[-1] = bus
    sums = np.zeros((len(buses), 2), dtype=complex)
    np.add.at(sums, np.array(stretch)[live], ohm.T[live])
    return Reduced(np.array(buses), np.array(parents), sums.T, np.array(weakest))
