"""A balanced network in physical units, as each importer hands it over."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from gridmodel.errors import InputError, quoted


@dataclass(frozen=True)
class Element:
    """One row of a network file. `name` is how messages call it, such as `line 7`."""

    name: str
    fields: Mapping[str, object]

    def number(self, key: str, default: float | None = None) -> float:
        value = self.fields.get(key)
        if isinstance(value, int | float) and abs(value) < 1e60:
            return float(value)
        if default is not None and (value is None or isinstance(value, float)):
            return default
        raise InputError(f"{self.name}: {key} must be a number, not {quoted(value)}")

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value < 1e-12:
            raise InputError(f"{self.name}: {key} must be above 0, not {value:g}")
        return value

    def power(self, active: str, reactive: str) -> complex:
        return complex(self.number(active), self.number(reactive, 0))


@dataclass(frozen=True)
class Edge:
    """An ideal transformer of `ratio` (volts at `start` for one at `end`), then an impedance."""

    name: str
    start: str
    end: str
    ohm: complex  # on the side of `end`
    max_amps: float = math.inf  # on the side of `end`
    ratio: float = 1.0


@dataclass
class Network:
    kv: dict[str, float] = field(default_factory=dict)  # each bus's rated voltage
    labels: dict[str, str] = field(default_factory=dict)  # names for people, where the file has them
    edges: list[Edge] = field(default_factory=list)
    kva: list[tuple[str, complex]] = field(default_factory=list)  # drawn at a bus
    siemens: list[tuple[str, complex]] = field(default_factory=list)  # from a bus to earth
    sources: dict[str, tuple[float, complex]] = field(default_factory=dict)  # pu, behind ohms
    band_pu: tuple[float, float] | None = None
    dropped: list[str] = field(default_factory=list)  # open, or out of service
    unmodelled: dict[str, list[str]] = field(default_factory=dict)  # what is lost, and of which elements

    def bus(self, element: Element, key: str) -> str:
        name = f"{element.number(key):.0f}"
        if name not in self.kv:
            raise InputError(f"{element.name}: {key} {name} is not among the buses")
        return name

    def cannot_model(self, element: str, what: str) -> None:
        self.unmodelled.setdefault(what, []).append(element)

    def connect(self, edge: Edge, siemens: complex, closed: tuple[bool, bool]) -> None:
        """A branch with its admittance to earth. Open at one end, it still draws that at the other."""
        if all(closed):
            self.edges.append(edge)
        else:
            self.dropped.append(edge.name)
        share = siemens / max(sum(closed), 1)
        ends = ((edge.start, share / edge.ratio**2), (edge.end, share))
        self.siemens += [end for end, live in zip(ends, closed, strict=True) if live and siemens]

    def transformer(
        self,
        name: str,
        buses: tuple[str, str],
        kv: tuple[float, float],
        plate: "Nameplate",
        closed: tuple[bool, bool],
    ) -> None:
        """`kv` are the windings' voltages at the present tap."""
        if min(kv) <= 0:
            raise InputError(f"{name}: its tap leaves a winding with no voltage")
        base_ohm = kv[1] ** 2 / plate.mva
        ohm = complex(plate.copper_pu, math.sqrt(max(plate.short_circuit_pu**2 - plate.copper_pu**2, 0)))
        earth = complex(plate.iron_pu, -math.sqrt(max(plate.no_load_pu**2 - plate.iron_pu**2, 0)))
        amps = 1000 * plate.mva * plate.derating / (math.sqrt(3) * kv[1])
        self.connect(Edge(name, *buses, ohm * base_ohm, amps, kv[0] / kv[1]), earth / base_ohm, closed)

    def commonest_kv(self, buses: list[str]) -> float:
        """The level with the most buses; of two alike, the lower."""
        counts = Counter(self.kv[bus] for bus in buses)
        return min(counts, key=lambda kv: (-counts[kv], kv))


@dataclass(frozen=True)
class Nameplate:
    """A transformer's tests, as shares of its rating."""

    mva: float
    short_circuit_pu: float
    copper_pu: float
    no_load_pu: float
    iron_pu: float
    derating: float = 1.0
