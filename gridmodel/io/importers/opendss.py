"""An OpenDSS circuit. Its own engine runs the script, and the elements are read from the solved circuit."""

import math
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gridmodel.arrays import Phasors
from gridmodel.errors import InputError
from gridmodel.io.importers.network import Edge, Network, sequence_ohms

NO_ENGINE = (
    "is an OpenDSS script, which needs its engine; run pip install dss-python, "
    'or in coopgrid\'s folder pip install ".[opendss]"'
)
_POWERS = ("load", "generator", "pvsystem", "storage", "capacitor", "reactor", "isource", "indmach012")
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
        raise InputError(f"OpenDSS: {''.join(filter(str.isprintable, message))[:400]}") from None
    except (UnicodeError, np.linalg.LinAlgError):
        raise InputError("OpenDSS gives a name that is not UTF-8, or a singular impedance matrix") from None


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
        self._names: dict[str, str] = {}
        self._branches: dict[tuple[str, str], list[_Branch]] = {}
        for k, bus in enumerate(circuit.Buses):
            plain = re.fullmatch(r"\w[\w-]{0,60}", bus.Name) and bus.Name != "source"
            self._names[bus.Name] = name = bus.Name if plain else f"Bus{k}"  # the engine's own are lower case
            self.network.kv[name] = float(f"{bus.kVBase * math.sqrt(3):.6g}") or 1.0
            self.network.labels[name] = "" if plain else bus.Name
        for name in circuit.AllElementNames:
            circuit.SetActiveElement(name)
            self._read(*name.lower().split(".", 1))
        for branches in self._branches.values():
            self._join(branches)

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
        elif any(element.IsOpen(terminal + 1, 0) for terminal in range(element.NumTerminals)):
            network.dropped.append(name)
        else:
            buses = [self._names[bus.split(".")[0].lower()] for bus in element.BusNames]
            nodes = element.NodeOrder.reshape(element.NumTerminals, -1)
            if kind == "vsource":
                self._source(own, buses[0], nodes[0])
            elif kind == "transformer":
                self._transformer(own, buses, nodes)
            elif len(set(buses)) > 1:
                self._line(name, buses, nodes)
            elif kind != "line":
                self._power(kind, own, buses[0], nodes[0])

    def _series(self, nodes: Any) -> tuple[Phasors, complex]:
        """The phases' impedance matrix with the neutral earthed, and the admittance to earth in all."""
        count, wires = len(nodes), np.flatnonzero((nodes > 0) & (nodes <= 3))
        matrix = np.array(self._element.Yprim).view(complex).reshape(2 * count, 2 * count)
        near, across = matrix[np.ix_(wires, wires)], matrix[np.ix_(wires, wires + count)]
        return np.linalg.inv(-across), 2 * sequence_ohms(near + across)[0] * len(wires) / 3

    def _source(self, own: str, bus: str, nodes: Any) -> None:
        positive, zero = sequence_ohms(self._series(nodes)[0])
        source = self._circuit.Vsources
        source.Name = own
        self.network.sources[bus] = source.pu * source.BasekV / self.network.kv[bus], positive
        self.network.source_zero_ohm[bus] = zero
        if source.Phases != 3:
            self.network.cannot_model(f"vsource {own}", "a source is taken to have three phases")

    def _line(self, name: str, buses: list[str], nodes: Any) -> None:
        network, phases = self.network, frozenset(nodes[0].tolist()) & {1, 2, 3}
        if not phases:
            network.cannot_model(name, "a neutral conductor is taken as earthed at both ends")
            return
        ohms, siemens = self._series(nodes[0])
        positive, zero = sequence_ohms(ohms)
        alike = (zero - positive) / 3 + positive * np.eye(len(ohms))
        if np.abs(ohms - alike).max() > 0.01 * np.abs(ohms).max():
            network.cannot_model(name, "its phases are taken as alike, as if it were transposed")
        if nodes.max() > 3:
            network.cannot_model(name, "a neutral conductor is taken as earthed at both ends")
        if (nodes[0] != nodes[1])[(nodes[0] > 0) & (nodes[0] <= 3)].any():
            network.cannot_model(name, "its phases change places, and are taken to run straight")
        if len(phases) < 3:
            network.cannot_model(
                name, "it lacks a phase, and is taken to have three; connect nothing to that"
            )
        edge = Edge(name, buses[0], buses[1], positive, self._element.NormalAmps or math.inf, zero_ohm=zero)
        self._branches.setdefault((buses[0], buses[1]), []).append(_Branch(edge, phases))
        if abs(siemens) > 1e-12:
            network.siemens += [(bus, siemens / 2) for bus in buses]

    def _transformer(self, own: str, buses: list[str], nodes: Any) -> None:
        element, transformer, name = self._element, self._circuit.Transformers, f"transformer {own}"
        transformer.Name = own
        if transformer.NumWindings != 2:
            self.network.cannot_model(name, "left out")
            return
        (kv1, tap1, first), (kv2, tap2, second) = _windings(transformer, element)
        percent, earthing = 1j * transformer.Xhl, 0j
        for winding, turns in (2, 1.0), (1, kv2 * tap2 / (kv1 * tap1)):
            transformer.Wdg = winding
            percent += transformer.R
            if nodes[winding - 1, -1] > 3 and transformer.Rneut >= 0 and (winding == 2 or second == "yn"):
                earthing += 3 * complex(transformer.Rneut, transformer.Xneut) * turns**2
        mva = transformer.kVA / 1000 * 3 / element.NumPhases
        base_ohm, amps = (kv2 * tap2) ** 2 / mva, 1000 * mva / (math.sqrt(3) * kv2)
        ohm, ratio = percent / 100 * base_ohm, kv1 * tap1 / (kv2 * tap2)
        edge = Edge(name, buses[0], buses[1], ohm, amps, ratio, ohm + earthing, (first, second))
        phases = frozenset(nodes[1, : element.NumPhases].tolist())
        self._branches.setdefault((buses[0], buses[1]), []).append(_Branch(edge, phases))
        if element.NumPhases < 3:
            self.network.cannot_model(
                name,
                "one-phase transformers and regulators are one unit with the mean tap on all three phases",
            )
        iron, magnetising = (float(element.Properties(key).Val) / 100 for key in ("%noloadloss", "%imag"))
        if iron or magnetising:
            self.network.siemens.append(
                (buses[1], complex(iron, -magnetising) * element.NumPhases / 3 / base_ohm)
            )

    def _join(self, branches: list[_Branch]) -> None:
        """Elements on different phases of the same two buses are one branch, and not parallel ones."""
        edges = [branch.edge for branch in branches]
        if len(edges) > 1 and all(len(branch.phases) == 1 for branch in branches):
            count = len({branch.phases for branch in branches})
            ohm, zero = (
                sum(getattr(e, key) for e in edges) * count / len(edges) ** 2 for key in ("ohm", "zero_ohm")
            )
            ratio, amps = sum(e.ratio for e in edges) / len(edges), min(e.max_amps for e in edges)
            edges = [
                replace(edges[0], ohm=ohm, zero_ohm=zero, ratio=ratio, max_amps=amps * len(edges) / count)
            ]
        self.network.edges += edges

    def _power(self, kind: str, own: str, bus: str, nodes: Any) -> None:
        """A constant-power load to the neutral as it is rated, and all else as it is in the solution."""
        network, name, count = self.network, f"{kind} {own}", self._element.NumPhases
        drawn = np.array(self._element.Powers).view(complex)[: len(nodes)]
        between_phases = count < 3 and 0 < nodes[-1] <= 3 and len(nodes) > count
        if kind == "load":
            load = self._circuit.Loads
            load.Name = own
            if load.Model != 1:
                network.cannot_model(name, "a load that follows the voltage is taken as constant power")
            elif not between_phases:
                scale = self._circuit.Solution.LoadMult if load.Status == 0 else 1.0
                drawn[:count] = scale * complex(load.kW, load.kvar) / count
            if load.daily or load.Yearly or load.duty:
                network.cannot_model(name, "its load shape is not read; name a signal in the column shape")
        elif kind == "storage":
            network.cannot_model(name, "storage is a fixed power; give it a [[microgrid]] to control it")
        elif kind in ("capacitor", "reactor"):
            network.cannot_model(name, "a shunt is a fixed power, at the voltages of this load case")
        if between_phases:
            network.cannot_model(name, "a power between two phases is taken as two to the neutral")
        by_phase = [complex(drawn[nodes == phase].sum()) for phase in (1, 2, 3)]
        network.draw_by_phase(name, bus, [sum(by_phase) / 3] * 3 if count == 3 else by_phase)
