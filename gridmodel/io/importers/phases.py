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
    voltages_pu: list[list[float]]  # of each bus's phases; empty if the power flow has no solution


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
    # One-phase power returns by the branches that feed its bus, as far as a delta winding.
    returning, stopped = [sum(map(abs, own)) for own in kva], [0.0] * len(kva)
    zero_ohm = []
    for edge in reversed(feeder.edges):
        end, start, stops = index[edge.end], index[edge.start], edge.stops_zero_sequence
        returning[start] += returning[end] * (not stops)
        stopped[start] += stopped[end] + returning[end] * stops
        # A branch has one zero sequence for both. It is that of the larger part, on the main level.
        on_main = network.kv[edge.end] == feeder.nominal_kv and edge.zero_ohm is not None
        left_out = edge.end in hidden and not (on_main and returning[end] > stopped[end])
        zero_ohm.append(0j if left_out else edge.zero_ohm or 0j)
        if returning[end] and left_out:
            network.cannot_model(edge.name, "above a delta winding, the drop in the neutral is left out")
        elif returning[end] and edge.end in hidden:
            network.cannot_model(edge.name, "its neutral's drop wrongly shows beyond a delta winding too")
        elif returning[end] and edge.windings[1] in ("d", "y"):
            network.cannot_model(edge.name, "a winding with no earthed neutral is taken to have one")
        elif returning[end] and edge.windings == ("y", "yn"):
            network.cannot_model(edge.name, "with no delta winding, its r0_ohm and x0_ohm may be too low")
        if edge.windings in (("yn", "d"), ("zn", "d")) and network.unequal:
            network.cannot_model(edge.name, "its earthed star point carries no current for other loads")
    parents = [index[edge.start] for edge in feeder.edges]
    return Phases(zero_ohm[::-1], kva, _voltages_pu(feeder, parents, zero_ohm[::-1], kva))


def _above_transformers(feeder: Referred) -> set[str]:
    """The buses on the way to a winding that stops the zero sequence. Loads beyond it see none of theirs."""
    hidden = set()
    for edge in reversed(feeder.edges):
        if edge.end in hidden or (edge.stops_zero_sequence and edge.windings[1] in ("yn", "zn")):
            hidden.add(edge.start)
    return hidden


def _voltages_pu(
    feeder: Referred, parents: list[int], zero_ohm: list[complex], single_kva: list[list[complex]]
) -> list[list[float]]:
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
            return list(np.abs(volts).tolist())
    return []
