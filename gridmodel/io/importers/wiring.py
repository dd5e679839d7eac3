"""How an OpenDSS circuit's conductors are connected. A node's number need not be that of its phase."""

from collections import deque
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from gridmodel.arrays import Ints

Node = tuple[str, int]  # a bus, and a number there; 0 is the earth
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Terminals:
    buses: list[str]
    nodes: Ints  # (terminals, conductors)

    @classmethod
    def of(cls, element: Any) -> "Terminals":
        buses = [bus.split(".")[0].lower() for bus in element.BusNames]
        return cls(buses, element.NodeOrder.reshape(element.NumTerminals, -1))


def open_conductors(element: Any) -> int:
    """The most phases that are open at one terminal."""
    terminals = (k + 1 for k in range(element.NumTerminals) if element.IsOpen(k + 1, 0))
    return max(
        (sum(element.IsOpen(k, n + 1) for n in range(element.NumPhases)) for k in terminals), default=0
    )


class Wiring:
    """Walks from the sources along closed conductors."""

    def __init__(self, circuit: Any) -> None:
        self._circuit, self._element = circuit, circuit.ActiveCktElement
        self.neutrals: set[Node] = set()  # on a line's conductor that no phase reaches
        fed: dict[Node, int] = {}
        wires: list[tuple[Node, Node]] = []
        lumps: dict[str, list[str]] = {}
        for name in circuit.AllElementNames:
            kind, own = name.lower().split(".", 1)
            if kind not in ("vsource", "line", "reactor", "capacitor", "transformer"):
                continue
            circuit.SetActiveElement(name)
            if not self._element.Enabled or open_conductors(self._element):
                continue
            ends, count = Terminals.of(self._element), self._element.NumPhases
            rows = [[(bus, n) for n in row] for bus, row in zip(ends.buses, ends.nodes.tolist(), strict=True)]
            if kind == "vsource":
                fed |= {node: (node[1] - 1) % 3 for node in rows[0][:count]}
            elif kind == "transformer" and self._is_lump(own, ends):
                lumps[own] = ends.buses
            else:
                pairs = [pair for row in rows[1:] for pair in zip(rows[0][:count], row, strict=False)]
                wires += [(a, b) for a, b in pairs if a[1] and b[1] and a[0] != b[0]]
                self.neutrals |= {node for row in rows for node in row if kind == "line" and node[1]}
        self._phase = _spread(fed, wires)
        self.neutrals = {node for node in self.neutrals if self.phase(*node) is None}

        joins = [(a[0], b[0]) for a, b in wires]
        near = _spread(dict.fromkeys((bus for bus, _ in fed), 0), joins)
        joins += [(buses[0], other) for buses in lumps.values() for other in buses[1:]]
        self.beyond = _spread(near, joins).keys() - near.keys()  # the buses that only a lump feeds
        self.lumps = set(lumps)  # transformers that stand for all beyond them, as a fixed power
        self.renumbered = sorted({bus for (bus, number), phase in self._phase.items() if number != phase + 1})

    def phase(self, bus: str, number: int) -> int | None:
        """0 to 2 as at the source, or None for a neutral or the earth."""
        return self._phase.get((bus, number), number - 1 if 0 < number <= 3 else None)

    def _is_lump(self, own: str, ends: Terminals) -> bool:
        """A service transformer with a centre tap or between two phases has no three-phase equivalent."""
        transformer, windings = self._circuit.Transformers, len(ends.buses)
        if self._element.NumPhases == 3:
            return windings > 3
        transformer.Name, kv = own, []
        for k in range(windings):
            transformer.Wdg = k + 1
            kv.append(transformer.kV)
        between_phases = any(0 < number <= 3 for number in ends.nodes[:, -1])
        return windings > 2 or (between_phases and max(kv) > 1.2 * min(kv))


def _spread(start: Mapping[Key, int], pairs: Iterable[tuple[Key, Key]]) -> dict[Key, int]:
    """All that the pairs join to a start, with its value."""
    touching: dict[Key, list[Key]] = {}
    for a, b in pairs:
        touching.setdefault(a, []).append(b)
        touching.setdefault(b, []).append(a)
    found, waiting = dict(start), deque(start)
    while waiting:
        for other in touching.get(key := waiting.popleft(), ()):
            if other not in found:
                found[other] = found[key]
                waiting.append(other)
    return found
