"""MATPOWER case files, also those that are written in ohms and kW and convert themselves."""

import math
from collections.abc import Mapping

from gridmodel.arrays import Floats
from gridmodel.errors import InputError
from gridmodel.io.importers.matlab import assignments
from gridmodel.io.importers.network import Edge, Element, Network

_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "",
}
_PV, _REFERENCE, _ISOLATED = 2, 3, 4


def read_matpower(text: str, ohms: bool = False, kw: bool = False) -> Network:
    """`ohms` and `kw` are for a case that is in those units and has no statement to convert them."""
    constants = {name: k for names in _COLUMNS.values() for k, name in enumerate(names.split(), 1)}
    case = assignments(text, constants, ("baseMVA", *_COLUMNS))
    for name in ("baseMVA", "bus", "branch"):
        if name not in case or not case[name].size:
            raise InputError(f"is not a whole MATPOWER case: mpc.{name} is missing")
    mva = Element("mpc", {"baseMVA": case["baseMVA"].flat[0]}).positive("baseMVA")
    network = Network()
    kinds = _buses(_rows(case, "bus"), network, 1 if kw else 1000)
    for gen in _rows(case, "gen"):
        bus = network.bus(gen, "GEN_BUS")
        if gen.number("GEN_STATUS", 1) <= 0:
            network.dropped.append(gen.name)
        elif kinds[bus] == _REFERENCE:
            network.sources[bus] = (gen.positive("VG"), 0)
        else:
            network.kva.append((bus, -gen.power("PG", "QG") * (1 if kw else 1000)))
            if kinds[bus] == _PV:
                network.cannot_model(gen.name, "voltage control is left out; the stated power is kept")
    for branch in _rows(case, "branch"):
        start, end = network.bus(branch, "F_BUS"), network.bus(branch, "T_BUS")
        kv = network.kv[end]
        base_ohm = 1 if ohms else kv**2 / mva
        amps = 1000 * branch.number("RATE_A", 0) / (math.sqrt(3) * kv) or math.inf
        ratio = (branch.number("TAP", 0) or 1) * network.kv[start] / kv
        if ratio <= 0:
            raise InputError(f"{branch.name}: TAP must not be negative")
        edge = Edge(f"branch {start}-{end}", start, end, branch.power("BR_R", "BR_X") * base_ohm, amps, ratio)
        closed = branch.number("BR_STATUS", 1) > 0 and _ISOLATED not in (kinds[start], kinds[end])
        network.connect(edge, 1j * branch.number("BR_B", 0) * mva / kv**2, (closed, closed))
    for line in _rows(case, "dcline"):
        network.cannot_model(line.name, "left out")
    return network


def _rows(case: Mapping[str, Floats], table: str) -> list[Element]:
    if table in case and case[table].ndim != 2:
        raise InputError(f"mpc.{table} is not a matrix")
    rows = case[table].tolist() if table in case else []
    names = _COLUMNS[table].split()
    return [Element(f"{table} row {k}", dict(zip(names, row, strict=False))) for k, row in enumerate(rows, 1)]


def _buses(buses: list[Element], network: Network, to_kw: float) -> dict[str, float]:
    """Enter the buses with their loads, and return their types."""
    kinds: dict[str, float] = {}
    bands = []
    for bus in buses:
        name = f"{bus.number('BUS_I'):.0f}"
        if name in kinds:
            raise InputError(f"{bus.name}: bus {name} is listed twice")
        kinds[name] = bus.number("BUS_TYPE")
        network.kv[name] = kv = bus.positive("BASE_KV")
        network.kva.append((name, kva := bus.power("PD", "QD") * to_kw))
        if kva:
            network.customer(bus, True, name, [kva / 3] * 3)
        if earth := bus.power("GS", "BS"):
            network.siemens.append((name, earth * to_kw / 1000 / kv**2))
        if kinds[name] == _REFERENCE:
            network.sources[name] = (bus.positive("VM", 1), 0)
        elif 0.5 <= bus.number("VMIN", 0) < bus.number("VMAX", 0) <= 1.5:
            bands.append((bus.number("VMIN"), bus.number("VMAX")))
    network.keep_band(bands)
    return kinds
