"""Which end of each of G ranges is worst for a limit, where some ranges push it one way and some the other.

A phasor at K places has its value at the ranges' centre, (K,), and its change as each range goes to its
upper end, (G, K). The answers are (C, G): +1 or -1 for each range, for each place that could reach its limit.
"""

import numpy as np

from gridmodel.arrays import Floats, Phasors

REACH = 1.3  # on the linear model's swing, for what it leaves out
TURNS = np.exp([0, 0.15j, -0.15j])  # at a corner the phasors have turned, so a small effect may change sign


def past_band(centre: Phasors, changes: Phasors, lowest: float, highest: float) -> Floats:
    """For a magnitude that stays far from zero."""
    ahead, size = changes * np.exp(-1j * np.angle(centre)), np.abs(centre)
    swing = REACH * np.abs(ahead.real).sum(axis=0) + np.abs(ahead.imag).sum(axis=0) ** 2
    return _forward(np.hstack([ahead[:, size + swing > highest], -ahead[:, size - swing < lowest]]).T)


def past_circle(centre: Phasors, changes: Phasors, radius: Floats | float) -> Floats:
    """For any magnitude. The mixes fill a polygon, whose edges are the changes in order of angle."""
    near = np.abs(centre) + REACH * np.abs(changes).sum(axis=0) > radius
    edges, ahead = changes[:, near].T, []
    upward = np.where(np.angle(edges) < 0, -edges, edges)
    walked = np.take_along_axis(upward, np.abs(np.angle(upward)).argsort(axis=1), axis=1).cumsum(axis=1)
    for side in 1, -1:  # the polygon's two halves
        vertices = centre[near, None] + side * (2 * walked - walked[:, -1:])
        furthest = np.take_along_axis(vertices, np.abs(vertices).argmax(axis=1, keepdims=True), axis=1)
        ahead.append(edges * np.exp(-1j * np.angle(furthest)))
    return _forward(np.vstack(ahead))


def _forward(changes: Phasors) -> Floats:
    """The ends that take each row of `changes` furthest along the real axis."""
    return np.vstack([np.where((changes * turn).real > 1e-9, 1.0, -1.0) for turn in TURNS])
