"""A three-phase feeder's limits as planes in the meters' powers, for ranges that must hold in every mix."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.planning.network.three_phase import PhaseFlow
from gridmodel.arrays import Floats, Phasors

NUDGE_KW = 0.1
DOUBT = 0.15  # of a phasor's change per kW: how far that may turn or grow as the other meters move
SIDES = 8  # of the polygon inside a limit's circle


@dataclass(frozen=True)
class Planes:
    """K limits. Across phases a slope has either sign, and one near zero can change its sign."""

    slope: Floats  # (K, N) of the excess
    doubt: Floats  # (K, N) on the slope, either way
    room: Floats  # (K,) none if the limit is broken


def planes(
    flow: PhaseFlow, grid_kva: Phasors, shapes: Floats, margins: Mapping[str, Floats]
) -> Planes | None:
    """Around `flow`, the one slot of `grid_kva` (N,). None if the feeder is about to collapse."""
    network, count = flow.network, len(grid_kva)
    nudged = network.solve(grid_kva[:, None] + NUDGE_KW * np.eye(count), shapes.repeat(count, axis=1), flow)
    if nudged is None:
        return None
    settings, felt = network.feeder.settings, network.lateral[:, None] == network.lateral_of
    felt[0] = False

    def per_kw(after: Phasors, before: Phasors) -> Phasors:
        """Turned so that the real part is the change in magnitude."""
        return np.where(felt, (after - before) * np.exp(-1j * np.angle(before)) / NUDGE_KW, 0)

    def circle(size: Floats, change: Phasors, limit: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """The polygon has a corner straight ahead, so that none of the room in that direction is lost."""
        radius = np.maximum(limit, size) * np.cos(np.pi / SIDES)
        normals = np.exp(2j * np.pi * (np.arange(SIDES) + 0.5) / SIDES)
        return [((change * n).real, np.abs(change), radius - size * n.real) for n in normals]

    def margin(quantity: str) -> Floats:
        return margins[quantity][:, 0] if margins else np.zeros(len(felt))

    change, voltage_pu = per_kw(nudged.voltage, flow.voltage), flow.voltage_pu[:, 0]
    rows = [
        (-change.real, np.abs(change), voltage_pu - margin("pu") - settings.v_min_pu),
        (change.real, np.abs(change), settings.v_max_pu - margin("pu") - voltage_pu),
    ]
    if (rated := np.isfinite(network.max_amps)).any():
        change = per_kw(nudged.current, flow.current)[rated] * network.amps_per_kva
        rows += circle(flow.amps[rated, 0], change, (network.max_amps - margin("A"))[rated])
    if settings.max_unbalance_pu:
        buses, limit_pu = network.phase_of == 0, settings.max_unbalance_pu - margin("unbalance")
        change = per_kw(nudged.unbalance, flow.unbalance)[buses]
        rows += circle(np.abs(flow.unbalance[buses, 0]), change, limit_pu[buses])
    slope, size, room = (np.concatenate(part) for part in zip(*rows, strict=True))
    moved = size.any(axis=1)
    return Planes(slope[moved], DOUBT * size[moved], room[moved].clip(0))
