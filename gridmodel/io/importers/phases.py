"""A referred feeder on three phases: its zero-sequence impedances, its loads by phase, and their voltages."""

import cmath
from dataclasses import dataclass

import numpy as np

from gridmodel.io.importers.network import Network
from gridmodel.io.importers.referral import Referred

ROTATION = [cmath.rect(1, -cmath.tau / 3 * phase) for phase in range(3)]


@dataclass(frozen=True)
class Phases:
    zero_ohm: list[complex]  # of each edge
    kva: list[list[complex]]  # the part of each bus's load that is on each single phase
    voltages_pu: list[float]  # of each bus's lowest phase; empty if the power flow has no solution


def lacking(feeder: Referred) -> list[str]:
    """The branches whose zero-sequence impedance is needed, and is not in the file."""
    hidden = _above_transformers(feeder)
    return [edge.name for edge in feeder.edges if edge.zero_ohm is None and edge.end not in hidden]


def on_three_phases(network: Network, feeder: Referred) -> Phases:
    index, hidden = {bus: k for k, bus in enumerate(feeder.buses)}, _above_transformers(feeder)
    kva = [[0j] * 3 for _ in index]
    for _, bus, powers in network.unequal:
        if (k := index.get(feeder.merged.get(bus, bus))) is not None:
            kva[k] = [before + own for before, own in zip(kva[k], powers, strict=True)]
    beyond = [any(own) for own in kva]  # one-phase power returns by the branch that feeds the bus
    for edge in reversed(feeder.edges):
        carries = beyond[index[edge.end]]
        beyond[index[edge.start]] |= carries and not edge.stops_zero_sequence
        if carries and edge.end in hidden:
            network.cannot_model(edge.name, "above a delta winding, the drop in the neutral is left out")
        elif carries and edge.windings[1] in ("d", "y"):
            network.cannot_model(edge.name, "a winding with no earthed neutral is taken to have one")
        elif carries and edge.windings == ("y", "yn"):
            network.cannot_model(edge.name, "with no delta winding, its r0_ohm and x0_ohm may be too low")
    zero_ohm = [0j if edge.end in hidden else edge.zero_ohm or 0j for edge in feeder.edges]
    return Phases(zero_ohm, kva, _lowest_pu(feeder, [index[e.start] for e in feeder.edges], zero_ohm, kva))


def _above_transformers(feeder: Referred) -> set[str]:
    """The buses on the way to a winding that stops the zero sequence. Loads beyond it see none of theirs."""
    hidden = set()
    for edge in reversed(feeder.edges):
        if edge.end in hidden or (edge.stops_zero_sequence and edge.windings[1] in ("yn", "zn")):
            hidden.add(edge.start)
    return hidden


def _lowest_pu(
    feeder: Referred, parents: list[int], zero_ohm: list[complex], single_kva: list[list[complex]]
) -> list[float]:
    single = np.array(single_kva)
    kva = single + (np.array(feeder.kva) - single.sum(axis=1))[:, None] / 3
    scale = 3 / (1000 * feeder.nominal_kv**2)
    own = scale * np.array([edge.ohm for edge in feeder.edges])[:, None]
    mutual = (scale * np.array(zero_ohm)[:, None] - own) / 3
    volts = np.tile(feeder.substation_pu * np.array(ROTATION), (len(kva), 1))
    for _ in range(100):
        amps, before = (kva / volts).conj(), volts.copy()
        for k in range(len(parents), 0, -1):
            amps[parents[k - 1]] += amps[k]
        drops = own * amps[1:] + mutual * amps[1:].sum(axis=1, keepdims=True)
        for k, parent in enumerate(parents):
            volts[k + 1] = volts[parent] - drops[k]
        if not ((np.abs(volts) > 0.3) & (np.abs(volts) < 3)).all():
            break
        if np.abs(volts - before).max() < 1e-9:
            return list(np.abs(volts).min(axis=1).tolist())
    return []
