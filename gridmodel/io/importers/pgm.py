"""power-grid-model's JSON input data."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gridmodel.errors import InputError
from gridmodel.io.importers.network import (
    Edge,
    Element,
    Nameplate,
    Network,
    Winding,
    quadrature,
    sequence_ohms,
    star_branches,
)

_BRANCHES = ("line", "asym_line", "link", "transformer", "generic_branch")
_READ = {"node", *_BRANCHES, "three_winding_transformer", "source", "shunt"}
_POWERS = {"sym_load": 1, "sym_gen": -1, "asym_load": 1, "asym_gen": -1}
_WINDINGS = {0: "y", 1: "yn", 2: "d", 3: "y", 4: "zn"}
_HERTZ = 50  # the file holds none, and this is the library's default


def read_pgm(document: Mapping[str, object]) -> Network:
    data = document.get("data", document)  # older files are the data alone
    if document.get("type", "input") != "input" or not isinstance(data, dict):
        raise InputError("holds power-grid-model updates, results or a batch; give the input file")
    network = Network()

    def rows(component: str) -> Iterator[Element]:
        return _rows(component, data.get(component, []), document.get("attributes"))

    for node in rows("node"):
        network.kv[f"{node.number('id'):.0f}"] = node.positive("u_rated") / 1000
    for component in _BRANCHES:
        for branch in rows(component):
            _branch(component, branch, network)
    for transformer in rows("three_winding_transformer"):
        _three_winding(transformer, network)
    for component in ("source", "shunt", *_POWERS):
        for appliance in rows(component):
            if appliance.number("status"):
                _appliance(component, appliance, network)
            else:
                network.dropped.append(appliance.name)
    for component in sorted(data.keys() - _READ - _POWERS.keys() - {"fault"}):
        for element in () if component.endswith("sensor") else rows(component):
            network.cannot_model(element.name, "left out")
    return network


def _rows(component: str, listed: object, attributes: object) -> Iterator[Element]:
    """A row is an object, or in the compact form a list in the order of `attributes`."""
    keys = attributes.get(component) if isinstance(attributes, dict) else None
    for row in listed if isinstance(listed, list) else [None]:
        if isinstance(row, list) and isinstance(keys, list) and len(row) == len(keys):
            row = dict(zip(map(str, keys), row, strict=True))
        if not isinstance(row, dict):
            raise InputError(
                f'the list "{component[:40]}" is damaged; write the file again with json_serialize'
            )
        fields = {key: math.inf if value in ("inf", "+inf", "-inf") else value for key, value in row.items()}
        yield Element(f"{component[:40]} {Element(component[:40], row).number('id'):.0f}", fields)


def _branch(component: str, branch: Element, network: Network) -> None:
    buses = network.bus(branch, "from_node"), network.bus(branch, "to_node")
    closed = bool(branch.number("from_status")), bool(branch.number("to_status"))
    start_kv, end_kv = (network.kv[bus] for bus in buses)
    if component == "link":
        network.connect(Edge(branch.name, *buses, 0, ratio=start_kv / end_kv, zero_ohm=0), 0, closed)
    elif component == "line":
        earth = math.tau * _HERTZ * branch.number("c1", 0) * complex(branch.number("tan1", 0), 1)
        edge = Edge(branch.name, *buses, branch.power("r1", "x1"), branch.number("i_n", math.inf))
        network.connect(replace(edge, zero_ohm=branch.given("r0", "x0")), earth, closed)
    elif component == "asym_line":
        _asymmetric_line(branch, buses, closed, network)
    elif component == "generic_branch":
        amps = branch.number("sn", math.inf) / (math.sqrt(3) * end_kv * 1000)
        ratio = branch.positive("k", 1) * start_kv / end_kv
        earth = complex(branch.number("g1", 0), branch.number("b1", 0))
        network.connect(Edge(branch.name, *buses, branch.power("r1", "x1"), amps, ratio), earth, closed)
    else:
        kv = _tapped_kv(branch, 2, network)
        va = branch.positive("sn")
        tests = branch.number("uk"), branch.number("pk") / va, branch.number("i0"), branch.number("p0") / va
        plate = _with_zero_sequence(branch, Nameplate(va / 1e6, *tests), kv)
        network.transformer(branch.name, buses, (kv[0], kv[1]), plate, closed)


def _with_zero_sequence(transformer: Element, plate: Nameplate, kv: list[float]) -> Nameplate:
    first, second = (_WINDINGS.get(int(transformer.number(f"winding_{end}", -1))) for end in ("from", "to"))
    if not (first and second and min(kv) > 0):
        return plate
    zero_pu = complex(plate.copper_pu, abs(quadrature(plate.short_circuit_pu, plate.copper_pu)))
    zero_pu *= 0.1 if "zn" in (first, second) else 1  # the library's rule for a zigzag winding
    for end, winding, own_kv in zip(("from", "to"), (first, second), kv, strict=True):
        if winding.endswith("n"):
            earthing = complex(*(transformer.number(f"{part}_grounding_{end}", 0) for part in "rx"))
            zero_pu += 3 * earthing * plate.mva / own_kv**2
    return replace(plate, zero_pu=zero_pu, windings=(first, second))


def _tapped_kv(transformer: Element, windings: int, network: Network) -> list[float]:
    kv = [transformer.positive(f"u{k + 1}") / 1000 for k in range(windings)]
    lowest, highest, neutral = (transformer.number(f"tap_{key}", 0) for key in ("min", "max", "nom"))
    position = min(max(transformer.number("tap_pos", neutral), min(lowest, highest)), max(lowest, highest))
    steps = (position - neutral) * (1 if highest > lowest else -1)
    side = min(abs(int(transformer.number("tap_side", 0))), windings - 1)
    kv[side] += steps * transformer.number("tap_size", 0) / 1000
    by_tap = (key for key in transformer.fields if re.fullmatch(r"[up]k_(\d\d_)?m(in|ax)", key))
    if steps and any(transformer.number(key, 0) for key in by_tap):
        network.cannot_model(transformer.name, "the impedance is that of the nominal tap")
    return kv


def _three_winding(transformer: Element, network: Network) -> None:
    """Each pair's tests are on the smaller of its two ratings."""
    kv = _tapped_kv(transformer, 3, network)
    mva = {side: transformer.positive(f"sn_{side}") / 1e6 for side in "123"}
    pairs = {pair: min(mva[side] for side in pair) for pair in ("12", "13", "23")}
    sizes = star_branches(*(transformer.number(f"uk_{pair}") / base for pair, base in pairs.items()))
    losses = star_branches(
        *(transformer.number(f"pk_{pair}") / 1e6 / base**2 for pair, base in pairs.items())
    )
    windings = [
        Winding(
            network.bus(transformer, f"node_{side}"),
            kv[k],
            mva[side],
            complex(losses[k].real, quadrature(sizes[k].real, losses[k].real)),
            bool(transformer.number(f"status_{side}")),
        )
        for k, side in enumerate("123")
    ]
    iron = transformer.number("p0") / 1e6
    siemens = complex(iron, -quadrature(transformer.number("i0") * mva["1"], iron))
    network.three_winding(transformer.name, windings, siemens)


def _asymmetric_line(
    line: Element, buses: tuple[str, str], closed: tuple[bool, bool], network: Network
) -> None:
    """Its positive sequence, as in the library's own balanced power flow."""

    def matrix(letter: str, wires: str) -> NDArray[np.complex128]:
        keys = [[f"{letter}_{max(a, b)}{min(a, b)}" for a in wires] for b in wires]
        return np.array([[line.number(key) for key in row] for row in keys], dtype=complex)

    def given(key: str) -> bool:
        return math.isfinite(line.number(key, math.nan))

    wires = "abcn" if given("r_nn") else "abc"
    try:  # the phases' block of the inverse is that of the Kron reduction, with the neutral earthed
        siemens = np.linalg.inv(matrix("r", wires) + 1j * matrix("x", wires))[:3, :3].astype(complex)
        ohm, zero_ohm = (1 / sequence for sequence in sequence_ohms(siemens))
    except (np.linalg.LinAlgError, ZeroDivisionError):
        raise InputError(f"{line.name}: its impedance matrix is singular") from None
    farad = (
        sequence_ohms(matrix("c", "abc"))[0] if given("c_aa") and not given("c1") else line.number("c1", 0)
    )
    edge = Edge(line.name, *buses, ohm, line.number("i_n", math.inf), zero_ohm=zero_ohm)
    network.connect(edge, 1j * math.tau * _HERTZ * farad, closed)
    network.cannot_model(line.name, "its phases are taken as alike, as if it were transposed")


def _appliance(component: str, appliance: Element, network: Network) -> None:
    bus = network.bus(appliance, "node")
    if component == "source":
        rx = appliance.number("rx_ratio", 0.1)
        ohm = (
            (network.kv[bus] * 1000) ** 2
            / appliance.positive("sk", 1e10)
            * complex(rx, 1)
            / math.hypot(rx, 1)
        )
        network.sources[bus] = (appliance.positive("u_ref", 1), ohm)
        network.source_zero_ohm[bus] = ohm * appliance.number("z01_ratio", 1)
        return
    if component == "shunt":
        network.siemens.append((bus, appliance.power("g1", "b1")))
        return
    powers = zip(_by_phase(appliance, "p_specified"), _by_phase(appliance, "q_specified"), strict=True)
    kva = [complex(p, q) * _POWERS[component] / 1000 for p, q in powers]
    kind = appliance.number("type", 0)
    if kind == 1 and len(set(kva)) == 1:
        network.siemens.append((bus, sum(kva).conjugate() / (1000 * network.kv[bus] ** 2)))
    else:
        network.draw_by_phase(appliance.name, bus, kva)
        network.customer(appliance, _POWERS[component] > 0, bus, kva)
    if kind:
        network.cannot_model(appliance.name, "a load that follows the voltage is taken as constant power")


def _by_phase(appliance: Element, key: str) -> list[float]:
    value = appliance.fields.get(key)
    if isinstance(value, list) and len(value) == 3:
        return [Element(appliance.name, {key: one}).number(key) for one in value]
    return [appliance.number(key) / 3] * 3
