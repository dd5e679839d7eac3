"""A network as one radial feeder at one voltage, with transformers and their far sides referred to it."""

import math
from dataclasses import dataclass, replace

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.importers.network import Edge, Network
from gridmodel.io.tables.sheet import listed

SOURCE_BUS = "source"  # the ideal voltage behind a source's impedance
_RATED_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Referred:
    """Each bus but the first is fed by the edge of the same index, which ends at it."""

    nominal_kv: float
    substation_pu: float
    buses: list[str]
    edges: list[Edge]  # one fewer than the buses
    kva: list[complex]
    voltages_pu: list[float]  # under these loads; empty if the power flow has no solution
    merged: dict[str, str]  # a bus, and the one that stands for it
    notes: list[str]
    true_per_shown: dict[str, float]  # 1, but for the voltages behind a tap


def refer(network: Network, substation: str | None = None) -> Referred:
    notes: list[str] = []
    root = _root(network, substation)
    same = _merge_switches(network, root)
    tree = _tree(_merge_parallel(network, same, notes), root)
    if not tree:
        unread, opened = network.unmodelled.get("left out"), network.dropped
        raise InputError(
            f"no closed branch leaves bus {root}, so there is no feeder"
            + (f"; these cannot be modelled: {listed(unread)}" if unread else "")
            + (f"; these are open or out of service: {listed(opened)}" if opened else "")
        )
    pu, source_ohm = network.sources.get(root, (1.0, 0))
    if root not in network.sources:
        notes.append(f"bus {root} has no source in the file, and is held at 1 pu")
    buses = [root, *(edge.end for edge in tree)]
    nominal_kv = network.commonest_kv(buses)
    base_kv = {root: network.kv[root]}  # what each bus has at no load, with 1 pu at the root
    for edge in tree:
        base_kv[edge.end] = base_kv[edge.start] / edge.ratio
    level = [round(base_kv[bus] / nominal_kv, 9) for bus in buses if network.kv[bus] == nominal_kv]
    shift = max(
        dict.fromkeys(level), key=level.count
    )  # taps go into the source's voltage, so that this level is true
    turns = {bus: nominal_kv * shift / kv for bus, kv in base_kv.items()}
    true = {bus: nominal_kv / own / network.kv[bus] for bus, own in turns.items()}
    _note_losses(network, same, true, root, notes)
    edges = [replace(edge.referred(turns[edge.end]), ratio=1) for edge in tree]
    if source_ohm:
        source = Edge("the source", SOURCE_BUS, root, source_ohm, zero_ohm=network.source_zero_ohm.get(root))
        edges.insert(0, source.referred(turns[root]))
        buses.insert(0, SOURCE_BUS)
    index = {bus: k for k, bus in enumerate(buses)}
    kva, rated_kva = [0j] * len(buses), [0j] * len(buses)
    for bus, power in network.kva:
        if same[bus] in index:
            kva[index[same[bus]]] += power
    for bus, siemens in network.siemens:
        if same[bus] in index:
            rated_kva[index[same[bus]]] += 1000 * siemens.conjugate() * (nominal_kv / turns[same[bus]]) ** 2
    lines = [(index[edge.start], edge.ohm / (1000 * nominal_kv**2)) for edge in edges]
    voltages = _voltages(lines, kva, rated_kva, pu * shift)
    if any(rated_kva):
        notes.append(
            "shunts, cable charging and magnetising losses are fixed loads, at the voltages of this load case"
        )
    kva = [
        own + rated * v**2 for own, rated, v in zip(kva, rated_kva, voltages or [1] * len(kva), strict=True)
    ]
    merged = {bus: kept for bus, kept in same.items() if bus != kept and kept in index}
    return Referred(nominal_kv, pu * shift, buses, edges, kva, voltages, merged, notes, true)


def _root(network: Network, substation: str | None) -> str:
    if substation is not None:
        if substation not in network.kv:
            raise InputError(
                f"--substation: there is no bus {quoted(substation)}{suggestion(substation, network.kv)}"
            )
        return substation
    if len(network.sources) != 1:
        found = (
            f"sources at the buses {listed(list(network.sources))}"
            if network.sources
            else "no source in service"
        )
        raise InputError(f"has {found}, and a feeder has one; name its bus with --substation")
    return next(iter(network.sources))


def _merge_switches(network: Network, root: str) -> dict[str, str]:
    """For each bus, the one that stands for all that closed switches join to it."""
    touching: dict[str, list[str]] = {bus: [] for bus in network.kv}
    for edge in network.edges:
        if not edge.ohm and edge.ratio == 1:
            touching[edge.start].append(edge.end)
            touching[edge.end].append(edge.start)
    same: dict[str, str] = {}
    for first in (root, *network.kv):
        waiting = [first]
        while waiting:
            if (bus := waiting.pop()) not in same:
                same[bus] = first
                waiting += touching[bus]
    return same


def _merge_parallel(network: Network, same: dict[str, str], notes: list[str]) -> list[Edge]:
    """Branches side by side as one, rated for the current at which the first of them is full."""
    pairs: dict[tuple[str, str], Edge] = {}
    for own in network.edges:
        edge = replace(own, start=same[own.start], end=same[own.end])
        edge = edge if edge.start < edge.end else edge.reversed()
        other = pairs.get((edge.start, edge.end))
        if (
            other
            and abs(other.ratio / edge.ratio - 1) < 1e-6
            and other.ohm
            and edge.ohm
            and other.ohm + edge.ohm
        ):
            ohm = other.ohm * edge.ohm / (other.ohm + edge.ohm)
            amps = min(one.max_amps * abs(one.ohm / ohm) for one in (other, edge))
            notes.append(f"{edge.name} runs beside {other.name}, and they are one branch")
            first, second = other.zero_ohm, edge.zero_ohm
            zero_ohm = first * second / (first + second) if first and second else None
            edge = replace(other, ohm=ohm, max_amps=amps, zero_ohm=zero_ohm)
        elif other and edge.start != edge.end:
            raise InputError(
                f"{other.name} and {edge.name} run side by side with unequal ratios; open one of them"
            )
        pairs[edge.start, edge.end] = edge
    return [edge for edge in pairs.values() if edge.start != edge.end]


def _tree(edges: list[Edge], root: str) -> list[Edge]:
    """The edges that the root reaches, each turned away from it and after the one that feeds it."""
    touching: dict[str, list[Edge]] = {}
    for edge in edges:
        touching.setdefault(edge.start, []).append(edge)
        touching.setdefault(edge.end, []).append(edge)
    tree, reached = [], {root}
    waiting = [(root, edge) for edge in reversed(touching.get(root, []))]
    while waiting:
        bus, edge = waiting.pop()
        tree.append(away := edge if edge.start == bus else edge.reversed())
        if away.end in reached:
            raise InputError(
                f"{edge.name}, from bus {bus} to bus {away.end}, closes a loop; the feeder must be radial, "
                "so open a switch or take a branch out of service in that loop"
            )
        if away.ohm.real < 0:
            raise InputError(f"{edge.name} has a negative resistance, which no real branch has")
        reached.add(away.end)
        waiting += [(away.end, other) for other in reversed(touching[away.end]) if other is not edge]
    return tree


def _note_losses(
    network: Network, same: dict[str, str], true_per_shown: dict[str, float], root: str, notes: list[str]
) -> None:
    if cut := [bus for bus in network.kv if same[bus] not in true_per_shown]:
        kw = math.fsum(power.real for bus, power in network.kva if same[bus] not in true_per_shown)
        notes.append(
            f"buses that the substation does not reach are left out, with {kw:,.1f} kW: {listed(cut)}"
        )
    for bus in network.sources:
        if bus != root and same[bus] in true_per_shown:
            network.cannot_model(f"the source at bus {bus}", "left out")
    for bus, true in true_per_shown.items():
        if abs(true - 1) > _RATED_TOLERANCE:
            network.cannot_model(
                f"bus {bus}", f"behind a tap, the true voltage in pu is {true:.4f} times the one shown"
            )


def _voltages(
    lines: list[tuple[int, complex]], kva: list[complex], rated_kva: list[complex], pu: float
) -> list[float]:
    """A backward and forward sweep, to find what the shunts draw. `lines` are (parent, pu for each kVA)."""
    volts = [complex(pu)] * len(kva)
    for _ in range(100):
        amps = [
            ((own + rated * abs(v) ** 2) / v).conjugate()
            for own, rated, v in zip(kva, rated_kva, volts, strict=True)
        ]
        for k, (parent, _) in reversed(list(enumerate(lines, 1))):
            amps[parent] += amps[k]
        before = volts.copy()
        for k, (parent, impedance) in enumerate(lines, 1):
            volts[k] = volts[parent] - impedance * amps[k]
        if not all(0.3 < abs(v) < 3 for v in volts):
            break
        if max(abs(a - b) for a, b in zip(before, volts, strict=True)) < 1e-9:
            return [abs(v) for v in volts]
    return []
