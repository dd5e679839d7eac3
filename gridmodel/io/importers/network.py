"""A network in physical units, as each importer hands it over."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from gridmodel.arrays import Phasors
from gridmodel.errors import InputError, quoted

PUBLIC_SUPPLY_BAND_PU = (0.9, 1.1)  # EN 50160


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

    def given(self, real: str, imaginary: str) -> complex | None:
        value = complex(self.number(real, math.nan), self.number(imaginary, math.nan))
        return None if math.isnan(abs(value)) else value


@dataclass(frozen=True)
class Edge:
    """An ideal transformer of `ratio` (volts at `start` for one at `end`), then an impedance."""

    name: str
    start: str
    end: str
    ohm: complex  # on the side of `end`
    max_amps: float = math.inf  # on the side of `end`
    ratio: float = 1.0
    zero_ohm: complex | None = None  # the zero sequence, where the file has it
    windings: tuple[str, str] = ("yn", "yn")  # at `start` and `end`: d, y, yn or zn

    @property
    def stops_zero_sequence(self) -> bool:
        return self.windings != ("yn", "yn")

    def referred(self, turns: float) -> "Edge":
        """With its impedances and rating as seen from a voltage that is `turns` times as high."""
        zero_ohm = self.zero_ohm and self.zero_ohm * turns**2
        return replace(self, ohm=self.ohm * turns**2, zero_ohm=zero_ohm, max_amps=self.max_amps / turns)

    def reversed(self) -> "Edge":
        turned = replace(self, start=self.end, end=self.start, ratio=1 / self.ratio)
        return replace(turned, windings=self.windings[::-1]).referred(self.ratio)


@dataclass(frozen=True)
class Customer:
    """A load, generator or battery that could be part of a microgrid."""

    element: str
    label: str  # its own name in the file
    role: Literal["load", "generator", "storage"]
    bus: str
    kva: list[complex]  # drawn, by phase
    phases: tuple[int, ...]  # that it is connected to, from 0
    battery: Mapping[str, float] | None = None  # the keys of `[microgrid.battery]`


@dataclass
class Network:
    kv: dict[str, float] = field(default_factory=dict)  # each bus's rated voltage
    labels: dict[str, str] = field(default_factory=dict)  # names for people, where the file has them
    edges: list[Edge] = field(default_factory=list)
    kva: list[tuple[str, complex]] = field(default_factory=list)  # drawn at a bus
    siemens: list[tuple[str, complex]] = field(default_factory=list)  # from a bus to earth
    sources: dict[str, tuple[float, complex]] = field(default_factory=dict)  # pu, behind ohms
    source_zero_ohm: dict[str, complex] = field(default_factory=dict)
    unequal: list[tuple[str, str, list[complex]]] = field(default_factory=list)  # element, bus, kVA by phase
    band_pu: tuple[float, float] | None = None
    dropped: list[str] = field(default_factory=list)  # open, or out of service
    unmodelled: dict[str, list[str]] = field(default_factory=dict)  # what is lost, and of which elements
    assumed: dict[str, list[str]] = field(default_factory=dict)  # likewise, what the file does not say
    customers: list[Customer] = field(default_factory=list)
    solved_pu: dict[str, dict[int, float]] = field(default_factory=dict)  # by the file's own engine, by phase

    def bus(self, element: Element, key: str) -> str:
        name = f"{element.number(key):.0f}"
        if name not in self.kv:
            raise InputError(f"{element.name}: {key} {name} is not among the buses")
        return name

    def cannot_model(self, element: str, what: str) -> None:
        self.unmodelled.setdefault(what, []).append(element)

    def draw_by_phase(self, element: str, bus: str, kva: list[complex]) -> None:
        self.kva.append((bus, sum(kva)))
        if len(set(kva)) > 1:
            self.unequal.append((element, bus, kva))

    def customer(self, element: Element, drawing: bool, bus: str, kva: list[complex]) -> None:
        """A load or generator, which is on the phases where it has any power."""
        phases = tuple(k for k, own in enumerate(kva) if own) or (0, 1, 2)
        label = str(element.fields.get("name") or element.name)
        role: Literal["load", "generator"] = "load" if drawing else "generator"
        self.customers.append(Customer(element.name, label, role, bus, kva, phases))

    def connect(self, edge: Edge, siemens: complex, closed: tuple[bool, bool]) -> None:
        """A branch with its admittance to earth. Open at one end, it still draws that at the other."""
        if all(closed):
            self.edges.append(edge)
        else:
            self.dropped.append(edge.name)
        per_end = siemens / max(sum(closed), 1)
        ends = ((edge.start, per_end / edge.ratio**2), (edge.end, per_end))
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
        ohm = complex(plate.copper_pu, abs(quadrature(plate.short_circuit_pu, plate.copper_pu)))
        earth = complex(plate.iron_pu, -abs(quadrature(plate.no_load_pu, plate.iron_pu)))
        amps = 1000 * plate.mva * plate.derating / (math.sqrt(3) * kv[1])
        zero_ohm = plate.zero_pu and plate.zero_pu * base_ohm
        edge = Edge(name, *buses, ohm * base_ohm, amps, kv[0] / kv[1], zero_ohm, plate.windings)
        self.connect(edge, earth / base_ohm, closed)

    def three_winding(self, name: str, windings: Sequence["Winding"], siemens: complex) -> None:
        """Three branches to a new star bus, at the second winding's voltage.

        `siemens` is the magnetising admittance times 1 kV squared, and goes on the first branch.
        """
        if min(winding.kv for winding in windings) <= 0:
            raise InputError(f"{name}: its tap leaves a winding with no voltage")
        star, star_kv = f"star{name.rpartition(' ')[2]}", windings[1].kv
        self.kv[star], self.labels[star] = self.kv[windings[1].bus], f"star point of {name}"
        deficit = min(0.0, *(winding.ohm.real for winding in windings))
        if deficit:
            self.cannot_model(name, "a negative resistance in the star equivalent is moved to the others")
        for k, winding in enumerate(windings):
            ohm = complex(max(winding.ohm.real + deficit, 0), winding.ohm.imag) * star_kv**2
            amps = 1000 * winding.mva / (math.sqrt(3) * star_kv)
            edge = Edge(f"{name} winding {k + 1}", winding.bus, star, ohm, amps, winding.kv / star_kv)
            if winding.connection:
                edge = replace(edge, zero_ohm=ohm, windings=(winding.connection, "yn"))
            self.connect(edge, siemens / star_kv**2 * (k == 0), (winding.closed, True))

    def keep_band(self, bands: Sequence[tuple[float, float]]) -> None:
        """A feeder has one voltage band, so the commonest of the buses' is kept."""
        counts = Counter(bands)
        self.band_pu = max(counts, key=counts.__getitem__, default=None)
        if len(counts) > 1:
            self.cannot_model("the buses", "their voltage limits differ; the commonest are kept")

    def commonest_kv(self, buses: list[str]) -> float:
        """The level with the most buses; of two alike, the lower."""
        counts = Counter(self.kv[bus] for bus in buses)
        return min(counts, key=lambda kv: (-counts[kv], kv))


@dataclass(frozen=True)
class Nameplate:
    """A transformer's tests, as fractions of its rating."""

    mva: float
    short_circuit_pu: float
    copper_pu: float
    no_load_pu: float
    iron_pu: float
    derating: float = 1.0
    zero_pu: complex | None = None
    windings: tuple[str, str] = ("yn", "yn")


@dataclass(frozen=True)
class Winding:
    """One of a transformer's three."""

    bus: str
    kv: float  # at the present tap
    mva: float
    ohm: complex  # of its branch to the star point, referred to 1 kV
    closed: bool
    connection: str = ""  # d, y or yn, where the file has it


def some(names: Sequence[str], limit: int = 10) -> str:
    shown = "".join(c for c in ", ".join(names[:limit]) if c.isprintable())
    return shown + (f" and {len(names) - limit} more" if len(names) > limit else "")


def star_branches(z12: complex, z13: complex, z23: complex) -> tuple[complex, complex, complex]:
    """The star equivalent of the impedances between pairs of windings, all on one base."""
    return (z12 + z13 - z23) / 2, (z12 + z23 - z13) / 2, (z13 + z23 - z12) / 2


def sequence_ohms(phases: Phasors) -> tuple[complex, complex]:
    """The positive and zero sequence of a matrix of up to three phases, from its mean terms."""
    count, diagonal = len(phases), complex(phases.trace())
    own, mutual = diagonal / count, (complex(phases.sum()) - diagonal) / max(count * (count - 1), 1)
    return own - mutual, own + 2 * mutual


def quadrature(magnitude: float, real: float) -> float:
    """The imaginary part, with the sign of `magnitude`."""
    return math.copysign(math.sqrt(max(magnitude**2 - real**2, 0)), magnitude)
