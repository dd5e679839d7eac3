"""power-grid-model's JSON input data."""

import math
from collections.abc import Iterator, Mapping

from gridmodel.errors import InputError
from gridmodel.io.importers.network import Edge, Element, Nameplate, Network

_READ = {"node", "line", "link", "transformer", "generic_branch", "source", "shunt"}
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
    for component in ("line", "link", "transformer", "generic_branch"):
        for branch in rows(component):
            _branch(component, branch, network)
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
    elif component == "generic_branch":
        amps = branch.number("sn", math.inf) / (math.sqrt(3) * end_kv * 1000)
        ratio = branch.positive("k", 1) * start_kv / end_kv
        earth = complex(branch.number("g1", 0), branch.number("b1", 0))
        network.connect(Edge(branch.name, *buses, branch.power("r1", "x1"), amps, ratio), earth, closed)
    else:
        kv = [branch.positive("u1") / 1000, branch.positive("u2") / 1000]
        lowest, highest, neutral = (branch.number(f"tap_{key}", 0) for key in ("min", "max", "nom"))
        position = min(max(branch.number("tap_pos", neutral), min(lowest, highest)), max(lowest, highest))
        steps = (position - neutral) * (1 if highest > lowest else -1)
        kv[bool(branch.number("tap_side", 0))] += steps * branch.number("tap_size", 0) / 1000
        if steps and any(branch.number(key, 0) for key in ("uk_min", "uk_max", "pk_min", "pk_max")):
            network.cannot_model(branch.name, "the impedance is that of the nominal tap")
        va = branch.positive("sn")
        tests = branch.number("uk"), branch.number("pk") / va, branch.number("i0"), branch.number("p0") / va
        network.transformer(branch.name, buses, (kv[0], kv[1]), Nameplate(va / 1e6, *tests), closed)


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
