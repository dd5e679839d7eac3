"""power-grid-model's JSON input data."""

import math
import re
from collections.abc import Iterator, Mapping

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
    star_branches,
)

_BRANCHES = ("line", "asym_line", "link", "transformer", "generic_branch")
_READ = {"node", *_BRANCHES, "three_winding_transformer", "source", "shunt"}
_POWERS = {"sym_load": 1, "sym_gen": -1, "asym_load": 1, "asym_gen": -1}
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
        network.connect(Edge(branch.name, *buses, 0, ratio=start_kv / end_kv), 0, closed)
    elif component == "line":
        earth = math.tau * _HERTZ * branch.number("c1", 0) * complex(branch.number("tan1", 0), 1)
        edge = Edge(branch.name, *buses, branch.power("r1", "x1"), branch.number("i_n", math.inf))
        network.connect(edge, earth, closed)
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
        network.transformer(branch.name, buses, (kv[0], kv[1]), Nameplate(va / 1e6, *tests), closed)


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

    def positive_sequence(phases: NDArray[np.complexfloating]) -> complex:
        return complex(phases.trace() / 3 - (phases.sum() - phases.trace()) / 6)

    def given(key: str) -> bool:
        return math.isfinite(line.number(key, math.nan))

    wires = "abcn" if given("r_nn") else "abc"
    try:  # the phases' block of the inverse is that of the Kron reduction, with the neutral earthed
        ohm = 1 / positive_sequence(np.linalg.inv(matrix("r", wires) + 1j * matrix("x", wires))[:3, :3])
    except (np.linalg.LinAlgError, ZeroDivisionError):
        raise InputError(f"{line.name}: its impedance matrix is singular") from None
    farad = (
        positive_sequence(matrix("c", "abc")) if given("c_aa") and not given("c1") else line.number("c1", 0)
    )
    edge = Edge(line.name, *buses, ohm, line.number("i_n", math.inf))
    network.connect(edge, 1j * math.tau * _HERTZ * farad, closed)
    network.cannot_model(line.name, "unequal phases are taken as balanced")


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
        return
    if component == "shunt":
        network.siemens.append((bus, appliance.power("g1", "b1")))
        return
    va = (
        complex(_all_phases(appliance, "p_specified"), _all_phases(appliance, "q_specified"))
        * _POWERS[component]
    )
    kind = appliance.number("type", 0)
    if kind == 1:
        network.siemens.append((bus, va.conjugate() / (network.kv[bus] * 1000) ** 2))
    else:
        network.kva.append((bus, va / 1000))
    if kind:
        network.cannot_model(appliance.name, "a load that follows the voltage is taken as constant power")
    if component.startswith("asym"):
        network.cannot_model(appliance.name, "unequal phases are taken as balanced")


def _all_phases(appliance: Element, key: str) -> float:
    value = appliance.fields.get(key)
    return sum(
        Element(appliance.name, {key: one}).number(key)
        for one in (value if isinstance(value, list) else [value])
    )
