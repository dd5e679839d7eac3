"""An OpenDSS circuit. Its own engine runs the script, and the elements are read from the solved circuit."""

import json
import math
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gridmodel.arrays import Phasors
from gridmodel.errors import InputError
from gridmodel.io.importers.network import Customer, Edge, Network, Winding, sequence_ohms, star_branches
from gridmodel.io.importers.wiring import Terminals, Wiring, open_conductors

NO_ENGINE = (
    "is an OpenDSS script, which needs its engine; run pip install dss-python, "
    'or in coopgrid\'s folder pip install ".[opendss]"'
)
_POWERS = ("load", "generator", "pvsystem", "storage", "capacitor", "reactor", "isource", "indmach012")
_ROLES: dict[str, Literal["load", "generator", "storage"]] = {
    "load": "load",
    "generator": "generator",
    "pvsystem": "generator",
    "storage": "storage",
}
_DEFAULT_AMPS = 400
_PASSIVE = ("monitor", "energymeter", "sensor", "fuse", "relay", "recloser", "swtcontrol")
_CONTROLS = {
    "regcontrol": "a regulator's tap stays where this load case puts it",
    "capcontrol": "a capacitor stays as this load case switches it",
}


def is_opendss(path: Path, text: str) -> bool:
    return path.suffix.lower() == ".dss" or bool(re.search(r"(?im)^[ \t]*new\s+(object=)?\"?circuit\.", text))


def read_opendss(path: Path) -> Network:
    try:
        from dss import DSS, DSSException
    except ImportError:
        raise InputError(NO_ENGINE) from None
    if '"' in (script := str(path.resolve())) or not script.isprintable():
        raise InputError("OpenDSS cannot open a path with a quote or a control character in it; rename it")
    DSS.AllowChangeDir = DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = False
    engine = DSS.NewContext()
    try:
        with tempfile.TemporaryDirectory() as reports:  # for what the script shows or exports
            engine.DataPath = reports
            engine.Text.Command = f'redirect "{script}"'
            if not engine.NumCircuits:
                raise InputError("defines no circuit; give the master file, which has New Circuit")
            _solve(engine)
            return _Reader(engine.ActiveCircuit).network
    except DSSException as error:
        message = " ".join(str(error.args[-1]).split())
        raise InputError(
            f"OpenDSS: {''.join(filter(str.isprintable, message))[:400]}{_hint(message)}"
        ) from None
    except (UnicodeError, np.linalg.LinAlgError):
        raise InputError("OpenDSS gives a name that is not UTF-8, or a singular impedance matrix") from None


def _hint(message: str) -> str:
    """Scripts from Windows often name a file in another case."""
    if "Bus Coordinate file" in message:
        return "; coordinates are not needed, so that line can go"
    return "; a file's name must match in upper and lower case" * ("file not found" in message.lower())


def _solve(engine: Any) -> None:
    circuit = engine.ActiveCircuit
    engine.Text.Command = "makebuslist"
    if not all(bus.kVBase for bus in circuit.Buses):
        levels = {source.BasekV for source in circuit.Vsources}
        for transformer in circuit.Transformers:
            levels |= {kv for kv, _, _ in _windings(transformer, circuit.ActiveCktElement)}
        circuit.Settings.VoltageBases = sorted(levels)
        engine.Text.Command = "calcvoltagebases"
    engine.Text.Commands(["set mode=snapshot maxiterations=100 tolerance=1e-7", "solve"])
    if not circuit.Solution.Converged:
        raise InputError("OpenDSS finds no power flow for its loads")


def _windings(transformer: Any, element: Any) -> list[tuple[float, float, str]]:
    """Each one's rated kV between phases, its tap, and how it is connected."""
    found, nodes = [], element.NodeOrder.reshape(element.NumTerminals, -1)
    for k in range(transformer.NumWindings):
        transformer.Wdg = k + 1
        delta = transformer.IsDelta or 0 < nodes[k, -1] <= 3
        kv = transformer.kV * (math.sqrt(3) if element.NumPhases == 1 and not delta else 1)
        found.append(
            (
                kv,
                transformer.Tap,
                "d" if delta else "yn" if transformer.Rneut >= 0 or not nodes[k, -1] else "y",
            )
        )
    return found


@dataclass(frozen=True)
class _Branch:
    edge: Edge
    phases: frozenset[int]


class _Reader:
    def __init__(self, circuit: Any) -> None:
        self.network, self._circuit, self._element = Network(), circuit, circuit.ActiveCktElement
        self._wiring = Wiring(circuit)
        self._names: dict[str, str] = {}
        self._branches: dict[frozenset[str], list[_Branch]] = {}
        for k, bus in enumerate(circuit.Buses):
            if bus.Name not in self._wiring.beyond:
                self._bus(k, bus)
        for name in circuit.AllElementNames:
            circuit.SetActiveElement(name)
            self._read(*name.lower().split(".", 1))
        for branches in self._branches.values():
            self.network.edges += _joined(branches)
        if renumbered := [f"bus {self._names[bus]}" for bus in self._wiring.renumbered]:
            self.network.assumed["phases are named as at the source, not by node number"] = renumbered

    def _bus(self, number: int, bus: Any) -> None:
        plain = re.fullmatch(r"\w[\w-]{0,60}", bus.Name) and bus.Name != "source"
        self._names[bus.Name] = name = bus.Name if plain else f"Bus{number}"  # the engine's are lower case
        self.network.kv[name] = float(f"{bus.kVBase * math.sqrt(3):.6g}") or 1.0
        self.network.labels[name] = "" if plain else bus.Name
        volts = dict(zip(bus.Nodes.tolist(), np.array(bus.puVoltages).view(complex), strict=True))
        phases = {node: self._wiring.phase(bus.Name, node) for node in volts}
        neutral = next((volts[node] for node in volts if (bus.Name, node) in self._wiring.neutrals), 0)
        self.network.solved_pu[name] = {
            phase: float(abs(volts[node] - neutral)) for node, phase in phases.items() if phase is not None
        }

    def _read(self, kind: str, own: str) -> None:
        network, element, name = self.network, self._element, f"{kind} {own}"
        if kind in _PASSIVE:
            return
        if not element.Enabled:
            network.dropped.append(name)
        elif kind in _CONTROLS:
            network.cannot_model(name, _CONTROLS[kind])
        elif kind not in ("vsource", "line", "transformer", *_POWERS):
            network.cannot_model(name, "left out")
        elif opened := open_conductors(element):
            network.dropped.append(name)
            if opened < element.NumPhases:
                network.cannot_model(name, "it is open on some phases, and is taken as open on all")
        elif (ends := Terminals.of(element)) and kind == "transformer" and own in self._wiring.lumps:
            self._lump(name, ends)
        elif not self._wiring.beyond.intersection(ends.buses):
            buses = [self._names[bus] for bus in ends.buses]
            if kind == "vsource":
                self._source(own, buses[0], self._phases(ends, 0))
            elif kind == "transformer":
                self._transformer(own, buses, ends)
            elif len(set(buses)) > 1:
                self._line(name, buses, ends)
            elif kind != "line":
                self._power(kind, own, buses[0], self._phases(ends, 0))

    def _phases(self, ends: Terminals, terminal: int) -> list[int | None]:
        """Of each conductor at a terminal."""
        return [self._wiring.phase(ends.buses[terminal], node) for node in ends.nodes[terminal].tolist()]

    def _series(self, phases: list[int | None], by_neutral: bool = False) -> tuple[Phasors, complex]:
        """The phases' impedance matrix, and the admittance to earth in all.

        Either their current all returns `by_neutral`, or the neutral is earthed at both ends.
        """
        count, live = len(phases), np.array([phase is not None for phase in phases])
        wires = np.flatnonzero(live)
        matrix = np.array(self._element.Yprim).view(complex).reshape(2 * count, 2 * count)
        near, across = matrix[np.ix_(wires, wires)], matrix[np.ix_(wires, wires + count)]
        siemens = 2 * sequence_ohms(near + across)[0] * len(wires) / 3
        if not by_neutral:
            return np.linalg.inv(-across), siemens
        loops = np.eye(count)[wires] - ~live / (count - len(wires))
        return loops @ np.linalg.inv(-matrix[:count, count:]) @ loops.T, siemens

    def _source(self, own: str, bus: str, phases: list[int | None]) -> None:
        positive, zero = sequence_ohms(self._series(phases)[0])
        source = self._circuit.Vsources
        source.Name = own
        kv = source.BasekV * (math.sqrt(3) if source.Phases == 1 else 1)
        self.network.sources[bus] = source.pu * kv / self.network.kv[bus], positive
        self.network.source_zero_ohm[bus] = zero
        if source.Phases != 3:
            self.network.cannot_model(f"vsource {own}", "a source is taken to have three phases")

    def _line(self, name: str, buses: list[str], ends: Terminals) -> None:
        network, conductors = self.network, self._phases(ends, 0)
        if not (phases := frozenset(phase for phase in conductors if phase is not None)):
            network.cannot_model(name, "a neutral conductor is taken as earthed at both ends")
            return
        ohms, siemens = self._series(conductors, None in conductors and self._by_neutral(name, ends))
        positive, zero = sequence_ohms(ohms)
        alike = (zero - positive) / 3 + positive * np.eye(len(ohms))
        if np.abs(ohms - alike).max() > 0.01 * np.abs(ohms).max():
            network.cannot_model(name, "its phases are taken as alike, as if it were transposed")
        if conductors != self._phases(ends, 1):
            network.cannot_model(name, "its phases change places, and are taken to run straight")
        edge = Edge(name, buses[0], buses[1], positive, self._rating(name), zero_ohm=zero)
        if any(len(network.solved_pu[bus]) < 3 for bus in buses):
            network.cannot_model(
                name, "it lacks a phase, and is taken to have three; connect nothing to that"
            )
        self._branches.setdefault(frozenset(buses), []).append(_Branch(edge, phases))
        if abs(siemens) > 1e-12:
            network.siemens += [(bus, siemens / 2) for bus in buses]

    def _by_neutral(self, name: str, ends: Terminals) -> bool:
        """Whether more of a line's current returns by its neutral than by the earth, in this load case."""
        amps = np.array(self._element.Currents).view(complex)[: ends.nodes.shape[1]]
        live = np.array([phase is not None for phase in self._phases(ends, 0)])
        if not ends.nodes[:, ~live].any():
            return False
        by_earth, returning, noise = abs(amps.sum()), abs(amps[live].sum()), 1e-3 * np.abs(amps).max() + 0.01
        by_neutral = bool(by_earth < returning / 2 + noise)
        if not by_neutral:
            self.network.cannot_model(name, "a neutral conductor is taken as earthed at both ends")
        elif by_earth > 0.02 * returning + noise:
            self.network.cannot_model(name, "the current that returns by the earth is put on its neutral")
        return by_neutral

    def _rating(self, name: str) -> float:
        """The engine makes one up where the script states none: for a series reactor, 5 A."""
        amps = self._element.NormalAmps or math.inf
        if name.startswith("line ") and amps != _DEFAULT_AMPS:
            return float(amps)
        if "normamps" in map(str.lower, json.loads(self._circuit.ActiveDSSElement.ToJSON())):
            return float(amps)
        if not name.startswith("line "):
            return math.inf
        self.network.assumed.setdefault(f"rated at {amps:g} A, which is OpenDSS's default", []).append(name)
        return float(amps)

    def _transformer(self, own: str, buses: list[str], ends: Terminals) -> None:
        element, transformer, name = self._element, self._circuit.Transformers, f"transformer {own}"
        transformer.Name = own
        kvs, taps, kinds = map(list, zip(*_windings(transformer, element), strict=True))
        kv, mva, percent, earthing = [a * b for a, b in zip(kvs, taps, strict=True)], [], [], []
        for k, star in enumerate(zip(ends.buses, ends.nodes[:, -1].tolist(), strict=True)):
            transformer.Wdg = k + 1
            mva.append(transformer.kVA / 1000 * 3 / element.NumPhases)
            percent.append(transformer.R)
            wired = star in self._wiring.neutrals  # then the current returns to the star point itself
            kinds[k] = "yn" if wired else kinds[k]
            earthed = star[1] > 3 and transformer.Rneut >= 0 and not wired
            earthing.append(3 * complex(transformer.Rneut, transformer.Xneut) * earthed)
        iron, magnetising = (float(element.Properties(key).Val) / 100 for key in ("%noloadloss", "%imag"))
        at_1_kv = complex(iron, -magnetising) * element.NumPhases / 3 * mva[0]
        if len(buses) == 3:
            reactances = star_branches(transformer.Xhl, transformer.Xht, transformer.Xlt)
            ohms = [complex(r, x.real) / 100 / mva[0] for r, x in zip(percent, reactances, strict=True)]
            each = zip(buses, kv, mva, ohms, [True] * 3, kinds, strict=True)
            self.network.three_winding(name, [Winding(*winding) for winding in each], at_1_kv)
            return
        ohm, ratio = complex(sum(percent), transformer.Xhl) / 100 * kv[1] ** 2 / mva[0], kv[0] / kv[1]
        zero_ohm = ohm + earthing[1] + earthing[0] / ratio**2 * (kinds[1] == "yn")
        amps = 1000 * mva[0] / (math.sqrt(3) * kvs[1])
        edge = Edge(name, buses[0], buses[1], ohm, amps, ratio, zero_ohm, (kinds[0], kinds[1]))
        phases = frozenset(k for k in self._phases(ends, 1)[: element.NumPhases] if k is not None)
        self._branches.setdefault(frozenset(buses), []).append(_Branch(edge, phases))
        if element.NumPhases < 3:
            self.network.cannot_model(
                name,
                "one-phase transformers and regulators are one unit with the mean tap on all three phases",
            )
        if at_1_kv:
            self.network.siemens.append((buses[1], at_1_kv / kv[1] ** 2))

    def _lump(self, name: str, ends: Terminals) -> None:
        drawn = np.array(self._element.Powers).view(complex).reshape(ends.nodes.shape)
        for terminal, bus in enumerate(ends.buses):
            if bus in self._names:
                kva = _by_phase(drawn[terminal], self._phases(ends, terminal))
                self.network.draw_by_phase(name, self._names[bus], kva)
        self.network.cannot_model(
            name, "it is a fixed load that stands for all beyond it, where no voltage is modelled"
        )

    def _power(self, kind: str, own: str, bus: str, phases: list[int | None]) -> None:
        """A constant-power load to the neutral as it is rated, and all else as it is in the solution."""
        network, name, count = self.network, f"{kind} {own}", self._element.NumPhases
        if not (live := tuple(sorted({phase for phase in phases if phase is not None}))):
            return  # a neutral's earthing
        drawn = np.array(self._element.Powers).view(complex)[: len(phases)]
        between_phases = count < 3 and len(live) > count
        if kind == "load":
            load = self._circuit.Loads
            load.Name = own
            rated = (self._circuit.Solution.LoadMult if load.Status == 0 else 1) * complex(load.kW, load.kvar)
            if load.Model != 1:
                network.cannot_model(name, "a load that follows the voltage is taken as constant power")
            elif not between_phases:
                if abs(drawn.sum() - rated) > 0.005 * abs(rated) > 0 and drawn.any():
                    network.cannot_model(
                        name, "its rated power is kept, which OpenDSS scales by growth, vminpu or vmaxpu"
                    )
                drawn = np.where(np.arange(len(phases)) < count, rated / count, 0)
        elif kind == "storage":
            network.cannot_model(name, "storage is a fixed power; give it a [[microgrid]] to control it")
        elif kind in ("capacitor", "reactor"):
            network.cannot_model(name, "a shunt is a fixed power, at the voltages of this load case")
        if kind in _ROLES and any(self._element.Properties(key).Val for key in ("daily", "yearly", "duty")):
            network.cannot_model(name, "its shape in time is not read; give it a signal")
        if between_phases:
            network.cannot_model(name, "a power between two phases is taken as two to the neutral")
        kva = [complex(drawn.sum()) / 3] * 3 if count == 3 else _by_phase(drawn, phases)
        network.draw_by_phase(name, bus, kva)
        if kind in _ROLES:
            battery = self._battery() if kind == "storage" else None
            network.customers.append(Customer(name, own, _ROLES[kind], bus, kva, live, battery))

    def _battery(self) -> dict[str, float]:
        kw, kwh, stored, reserve, charging, discharging = (
            float(self._element.Properties(key).Val)
            for key in ("kwrated", "kwhrated", "%stored", "%reserve", "%effcharge", "%effdischarge")
        )
        return {
            "capacity_kwh": kwh,
            "max_charge_kw": kw,
            "max_discharge_kw": kw,
            "charge_efficiency": charging / 100,
            "discharge_efficiency": discharging / 100,
            "min_soc": reserve / 100,
            "initial_soc": max(stored, reserve) / 100,
        }


def _by_phase(drawn: Phasors, phases: list[int | None]) -> list[complex]:
    """The powers at one terminal's conductors, with the neutral's shared among the phases."""
    live = np.array([phase is not None for phase in phases])
    each = drawn + drawn[~live].sum() / max(live.sum(), 1)
    return [complex(each[[phase == k for phase in phases]].sum()) for k in range(3)]


def _joined(branches: list[_Branch]) -> list[Edge]:
    """Elements on different phases of the same two buses are one branch, and not parallel ones."""
    first, phases = branches[0].edge, {phase for branch in branches for phase in branch.phases}
    edges = [b.edge if b.edge.start == first.start else b.edge.reversed() for b in branches]
    if any(branch.phases == phases for branch in branches):
        return edges
    weights = [len(branch.phases) for branch in branches]
    copies = sum(weights) / len(phases)  # in parallel on each phase
    ohm, zero_ohm = (
        complex(np.average([getattr(edge, key) for edge in edges], weights=weights)) / copies
        for key in ("ohm", "zero_ohm")
    )
    # In an open delta two regulators move all three voltages, and the third phase is a jumper.
    open_delta = [edge for edge in edges if edge.windings == ("d", "d")]
    ratio = np.average([edge.ratio for edge in open_delta or edges], weights=None if open_delta else weights)
    amps = min(edge.max_amps for edge in edges) * copies
    return [replace((open_delta or edges)[0], ohm=ohm, zero_ohm=zero_ohm, ratio=float(ratio), max_amps=amps)]
