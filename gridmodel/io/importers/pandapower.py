"""pandapower's JSON, as `to_json` writes it. It is read as plain data: nothing in it is imported or run."""

import cmath
import json
import math
import re
from collections.abc import Iterator, Mapping

from gridmodel.errors import InputError
from gridmodel.io.importers.network import (
    PUBLIC_SUPPLY_BAND_PU,
    Edge,
    Element,
    Nameplate,
    Network,
    Winding,
    quadrature,
    star_branches,
)

NOTICEABLE_PU = 1e-4
_SIDES = ("hv", "mv", "lv")
_LEFT_OUT = (
    "dcline",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "line_dc",
    "controller",
)


def read_pandapower(net: Mapping[str, object]) -> Network:
    if not net.get("bus") or ("load" in net and any("p_kw" in load.fields for load in _rows(net, "load"))):
        raise InputError(
            "has no buses, or is from pandapower 1; load it in a present pandapower and save it again"
        )
    network = Network()
    off = set()
    for bus in _rows(net, "bus"):
        name = bus.name.removeprefix("bus ")
        network.kv[name] = bus.positive("vn_kv")
        if bus.fields.get("name") is not None:
            network.labels[name] = str(bus.fields["name"])
        if not bus.number("in_service", 1):
            off.add(name)
    _branches(net, network, off)
    _powers(net, network)
    _voltage_band(net, network, off)
    for table in _LEFT_OUT:
        for element in _serving(net, table, network):
            network.cannot_model(element.name, "left out")
    return network


def _rows(net: Mapping[str, object], table: str) -> list[Element]:
    frame = net.get(table)
    if frame is None:
        return []
    try:
        match frame:
            case {"_object": str(text)}:
                frame = json.loads(text)
        match frame:
            case {"columns": list(columns), "index": list(index), "data": list(data)}:
                rows = zip(index, data, strict=True)
                return [Element(f"{table} {k}", dict(zip(columns, row, strict=True))) for k, row in rows]
    except (ValueError, TypeError, RecursionError):
        pass
    raise InputError(f'the table "{table}" is damaged; save the network again with pandapower.to_json')


def _serving(net: Mapping[str, object], table: str, network: Network) -> Iterator[Element]:
    for element in _rows(net, table):
        if element.number("in_service", 1):
            yield element
        else:
            network.dropped.append(element.name)


def _branches(net: Mapping[str, object], network: Network, off: set[str]) -> None:
    opened = set()
    for switch in _rows(net, "switch"):
        bus, kind = network.bus(switch, "bus"), switch.fields.get("et")
        if kind == "b":
            other = network.bus(switch, "element")
            closed = bool(switch.number("closed")) and not {bus, other} & off
            ohm = switch.number("z_ohm", 0) * complex(2, 1) / math.sqrt(5)  # pandapower's R/X for a switch
            network.connect(Edge(switch.name, bus, other, ohm, zero_ohm=ohm), 0, (closed, closed))
        elif not switch.number("closed"):
            table = {"l": "line", "t": "trafo", "t3": "trafo3w"}.get(str(kind))
            opened.add((f"{table} {switch.number('element'):.0f}", bus))

    def ends(element: Element, *keys: str) -> tuple[tuple[str, str], tuple[bool, bool]]:
        a, b = (network.bus(element, key) for key in keys)
        first, second = (bus not in off and (element.name, bus) not in opened for bus in (a, b))
        return (a, b), (first, second)

    hertz = Element("the network", net).number("f_hz", 50)
    for line in _serving(net, "line", network):
        buses, closed_ends = ends(line, "from_bus", "to_bus")
        km, count = line.number("length_km"), line.positive("parallel", 1)
        ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / count
        earth = complex(
            line.number("g_us_per_km", 0) * 1e-6, math.tau * hertz * line.number("c_nf_per_km", 0) * 1e-9
        )
        amps = 1000 * line.number("max_i_ka", math.inf) * line.number("df", 1) * count
        zero = line.given("r0_ohm_per_km", "x0_ohm_per_km") or None  # 0 is how some files say "not known"
        edge = Edge(line.name, *buses, ohm, amps, zero_ohm=zero and zero * km / count)
        network.connect(edge, earth * km * count, closed_ends)
    for trafo in _serving(net, "trafo", network):
        buses, closed_ends = ends(trafo, "hv_bus", "lv_bus")
        mva = trafo.positive("sn_mva")
        short, copper, no_load = (
            trafo.number(key) / 100 for key in ("vk_percent", "vkr_percent", "i0_percent")
        )
        iron = trafo.number("pfe_kw", 0) / 1000 / mva
        plate = Nameplate(
            mva * trafo.positive("parallel", 1),
            short,
            copper,
            no_load,
            iron,
            trafo.number("df", 1),
            *_zero_sequence(trafo),
        )
        kv = _winding_kv(trafo, "hv", network), _winding_kv(trafo, "lv", network)
        network.transformer(trafo.name, buses, kv, plate, closed_ends)
    for trafo in _serving(net, "trafo3w", network):
        own = [network.bus(trafo, f"{side}_bus") for side in _SIDES]
        _three_winding(trafo, [bus not in off and (trafo.name, bus) not in opened for bus in own], network)
    for impedance in _serving(net, "impedance", network):
        buses, closed_ends = ends(impedance, "from_bus", "to_bus")
        start_kv, end_kv = (network.kv[bus] for bus in buses)
        pu = impedance.power("rft_pu", "xft_pu")
        shunts = (impedance.number(key, 0) for key in ("gf_pu", "bf_pu", "gt_pu", "bt_pu"))
        if pu != impedance.power("rtf_pu", "xtf_pu") or any(shunts):
            network.cannot_model(impedance.name, "only the series impedance from from_bus to to_bus is kept")
        ohm = pu * end_kv**2 / impedance.positive("sn_mva")
        network.connect(Edge(impedance.name, *buses, ohm, ratio=start_kv / end_kv), 0, closed_ends)


def _zero_sequence(trafo: Element) -> tuple[complex | None, tuple[str, str]]:
    """Its impedance in pu, and its windings. As in pandapower, a test of 0 is the positive sequence's."""
    group = re.match(r"(d|yn|y|zn)(d|yn|y|zn)", str(trafo.fields.get("vector_group")).lower())
    if not group:
        return None, ("yn", "yn")
    short, copper = (
        (trafo.number(f"{test}0_percent", 0) or trafo.number(f"{test}_percent")) / 100
        for test in ("vk", "vkr")
    )
    zero_pu, windings = complex(copper, abs(quadrature(short, copper))), (group[1], group[2])
    rx, outer = trafo.number("mag0_rx", 0), trafo.number("si0_hv_partial", 0.9) * zero_pu
    magnetising = abs(zero_pu) * trafo.number("mag0_percent", 0) / 100 * complex(rx, 1) / math.hypot(rx, 1)
    if magnetising and windings in (("d", "yn"), ("y", "yn")):  # a T, whose far arm only a delta closes
        inner = outer * magnetising / (outer + magnetising) if windings[0] == "d" else magnetising
        zero_pu += inner - outer
    return zero_pu, windings


def _voltage_band(net: Mapping[str, object], network: Network, off: set[str]) -> None:
    """pandapower writes 0 and 2, or nothing, for no limit. A source's own limits count only if alone."""
    bands = {}
    for bus in _rows(net, "bus"):
        low, high = bus.number("min_vm_pu", 0), bus.number("max_vm_pu", 2)
        default_low, default_high = PUBLIC_SUPPLY_BAND_PU
        band = low if low >= 0.5 else default_low, high if high <= 1.5 else default_high
        if (low >= 0.5 or high <= 1.5) and band[0] < band[1]:
            bands[bus.name.removeprefix("bus ")] = band
    fed = [band for bus, band in bands.items() if bus not in off and bus not in network.sources]
    network.keep_band(fed or list(bands.values()))


def _three_winding(trafo: Element, closed: list[bool], network: Network) -> None:
    """The tests "hv", "mv" and "lv" are between that winding and the next, on the smaller rating."""
    mva = [trafo.positive(f"sn_{side}_mva") for side in _SIDES]
    pairs = []
    for k, side in enumerate(_SIDES):
        short, copper = (trafo.number(f"{test}_{side}_percent") / 100 for test in ("vk", "vkr"))
        pairs.append(complex(copper, quadrature(short, copper)) / min(mva[k], mva[(k + 1) % 3]))
    ohms = star_branches(pairs[0], pairs[2], pairs[1])
    windings = [
        Winding(network.bus(trafo, f"{side}_bus"), _winding_kv(trafo, side, network), *own)
        for side, own in zip(_SIDES, zip(mva, ohms, closed, strict=True), strict=True)
    ]
    if trafo.fields.get("tap_at_star_point"):
        network.cannot_model(trafo.name, "a tap at the star point is taken to be at the winding's terminal")
    iron = trafo.number("pfe_kw", 0) / 1000
    siemens = complex(iron, -quadrature(trafo.number("i0_percent", 0) / 100 * mva[0], iron))
    network.three_winding(trafo.name, windings, siemens)


def _winding_kv(trafo: Element, side: str, network: Network) -> float:
    kv = trafo.positive(f"vn_{side}_kv")
    for tap in ("tap", "tap2"):
        if trafo.fields.get(f"{tap}_side") != side:
            continue
        steps = trafo.number(f"{tap}_pos", math.nan) - trafo.number(f"{tap}_neutral", math.nan)
        if trafo.fields.get("tap_dependency_table") or trafo.fields.get("tap_dependent_impedance"):
            network.cannot_model(
                trafo.name, "a table of tap characteristics is not read; plain steps are used"
            )
        before_3 = None if trafo.fields.get(f"{tap}_phase_shifter") else "Ratio"
        if trafo.fields.get(f"{tap}_changer_type", before_3) in ("Ratio", "Symmetrical") and math.isfinite(
            steps
        ):
            angle = math.radians(trafo.number(f"{tap}_step_degree", 0))
            kv *= abs(1 + cmath.rect(steps * trafo.number(f"{tap}_step_percent", 0) / 100, angle))
    return kv


def _powers(net: Mapping[str, object], network: Network) -> None:
    def draw(element: Element, mva: complex) -> None:
        network.kva.append((network.bus(element, "bus"), 1000 * mva * element.number("scaling", 1)))

    def to_earth(element: Element, mva: complex, kv: float) -> None:
        network.siemens.append((network.bus(element, "bus"), mva.conjugate() / kv**2))

    for grid in _serving(net, "ext_grid", network):
        network.sources[network.bus(grid, "bus")] = (grid.positive("vm_pu", 1), 0)
    for table, sign in (("load", 1), ("sgen", -1), ("storage", 1)):
        for element in _serving(net, table, network):
            draw(element, sign * element.power("p_mw", "q_mvar"))
            if table != "storage":
                bus, total = network.kva[-1]
                network.customer(element, sign > 0, bus, [total / 3] * 3)
            if any(element.number(key, 0) for key in element.fields if str(key).startswith("const_")):
                network.cannot_model(
                    element.name, "a load that follows the voltage is taken as constant power"
                )
            if table == "storage":
                network.cannot_model(
                    element.name, "storage is a fixed power; give it a [[microgrid]] to control it"
                )
    for table, sign in (("asymmetric_load", 1), ("asymmetric_sgen", -1)):
        for element in _serving(net, table, network):
            scale = 1000 * sign * element.number("scaling", 1)
            kva = [scale * element.power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
            if element.fields.get("type") == "delta" and len(set(kva)) > 1:  # the powers are of ab, bc and ca
                lag = cmath.rect(1 / math.sqrt(3), -math.pi / 6)
                kva = [kva[k] * lag + kva[k - 1] * lag.conjugate() for k in range(3)]
                network.cannot_model(
                    element.name, "a power between two phases is taken as two to the neutral"
                )
            network.draw_by_phase(element.name, network.bus(element, "bus"), kva)
            network.customer(element, sign > 0, network.bus(element, "bus"), kva)
    unbalanced_kva = sum(max(abs(own - sum(kva) / 3) for own in kva) for *_, kva in network.unequal)
    for grid in _rows(net, "ext_grid"):
        fault_kva = 1000 * grid.number("s_sc_max_mva", math.inf)
        if grid.number("in_service", 1) and 3 * unbalanced_kva > NOTICEABLE_PU * fault_kva:
            network.cannot_model(grid.name, "it stays balanced, whatever its short-circuit power")
    for gen in _serving(net, "gen", network):
        if gen.fields.get("slack"):
            network.sources[network.bus(gen, "bus")] = (gen.positive("vm_pu", 1), 0)
        else:
            draw(gen, -gen.number("p_mw"))
            network.cannot_model(gen.name, "voltage control is left out; the active power is kept")
    for motor in _serving(net, "motor", network):
        mw = (
            motor.number("pn_mech_mw")
            * motor.number("loading_percent", 100)
            / motor.positive("efficiency_percent", 100)
        )
        draw(motor, mw * complex(1, math.tan(math.acos(min(motor.positive("cos_phi"), 1)))))
    for shunt in _serving(net, "shunt", network):
        kv = shunt.positive("vn_kv", network.kv[network.bus(shunt, "bus")])
        to_earth(shunt, shunt.power("p_mw", "q_mvar") * shunt.number("step", 1), kv)
        if shunt.fields.get("step_dependency_table"):
            network.cannot_model(shunt.name, "a table of steps is not read; equal steps are used")
    for table in ("ward", "xward"):
        for ward in _serving(net, table, network):
            draw(ward, ward.power("ps_mw", "qs_mvar"))
            to_earth(ward, ward.power("pz_mw", "qz_mvar"), network.kv[network.bus(ward, "bus")])
            if table == "xward":
                network.cannot_model(ward.name, "voltage control is left out; the active power is kept")
