"""From a network file, known by its content, to the files of a site."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from gridmodel.errors import InputError
from gridmodel.io.importers.matpower import read_matpower
from gridmodel.io.importers.network import PUBLIC_SUPPLY_BAND_PU, Network
from gridmodel.io.importers.pandapower import read_pandapower
from gridmodel.io.importers.pgm import read_pgm
from gridmodel.io.importers.referral import Referred, refer
from gridmodel.io.tables.feeder import MAX_BUSES
from gridmodel.io.textfile import decode, read_bytes

MAX_MEGABYTES = 50


@dataclass(frozen=True)
class Conversion:
    feeder: Referred
    settings: dict[str, object]  # the site file's `[feeder]` table
    tables: dict[str, bytes]
    notes: list[str]
    unmodelled: list[str]

    def starter_site(self) -> bytes:
        """A valid site with one empty microgrid, where the voltage is lowest."""
        voltages = self.feeder.voltages_pu
        weakest = self.feeder.buses[voltages.index(min(voltages))]
        return (
            'format = 1\nname = "imported"\n\n[tariff]\nimport_price = 0.30  # a placeholder\n\n'
            f"{tomli_w.dumps({'feeder': self.settings})}\n"
            "# A placeholder, at the weakest bus. Its load comes on top of that bus's row in buses.csv.\n"
            f'[[microgrid]]\nname = "mg1"\n{tomli_w.dumps({"bus": weakest})}load_kw = 0\n'
        ).encode()


def convert(path: Path, substation: str | None = None, ohms: bool = False, kw: bool = False) -> Conversion:
    text = decode(read_bytes(path, MAX_MEGABYTES), path, notes=[])  # only comments and labels are not ASCII
    try:
        network = _network(text, ohms, kw)
        if len(network.kv) > MAX_BUSES:
            raise InputError(f"has over {MAX_BUSES:,} buses, which is the limit")
        feeder = refer(network, substation)
        if not feeder.voltages_pu or not 0.5 <= feeder.substation_pu <= 1.5:
            raise InputError(
                f"no power flow carries its {sum(feeder.kva).real:,.0f} kW at a sound voltage; "
                "check the units"
                + " (a MATPOWER case in ohms or kW that does not convert them needs --ohms or --kw)"
                * (not text.lstrip().startswith("{"))
            )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ArithmeticError:
        raise InputError(f"{path}: its voltages, ratios or impedances are too far apart to be real") from None
    low, high = network.band_pu or PUBLIC_SUPPLY_BAND_PU
    settings: dict[str, object] = {
        "buses": "buses.csv",
        "branches": "branches.csv",
        "substation": feeder.buses[0],
        "nominal_kv": feeder.nominal_kv,
        "substation_pu": round(feeder.substation_pu, 8),
        "v_min_pu": low,
        "v_max_pu": high,
    }
    notes = [*feeder.notes]
    if network.dropped:
        notes.append(f"open or out of service, and left out: {_some(network.dropped)}")
    if feeder.merged:
        joined = [f"{bus} to {kept}" for bus, kept in feeder.merged.items()]
        notes.append(f"closed switches join buses: {_some(joined)}")
    if not network.band_pu:
        notes.append(f"the voltage limits are set to {low} and {high} pu")
    unmodelled = [f"{_some(elements)}: {what}" for what, elements in network.unmodelled.items()]
    return Conversion(feeder, settings, _tables(feeder, network), notes, unmodelled)


def _network(text: str, ohms: bool, kw: bool) -> Network:
    if not text.lstrip().startswith("{"):
        if re.search(r"\bbaseMVA\b", text):
            return read_matpower(text, ohms, kw)
        raise InputError(
            "is not a MATPOWER case (.m), a pandapower network (JSON) or power-grid-model input (JSON)"
        )
    if ohms or kw:
        raise InputError("states its own units; --ohms and --kw are for MATPOWER cases")
    try:
        document = json.loads(text)
        if isinstance(document.get("_object"), str):
            document["_object"] = json.loads(document["_object"])
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError("is nested too deeply, or holds too long a number") from None
    match document:
        case {"_class": "pandapowerNet", "_object": dict(net)}:
            return read_pandapower(net)
        case {"data": _, "type": _} | {"node": _}:
            return read_pgm(document)
    raise InputError("is JSON, but neither a pandapower network (to_json) nor power-grid-model input")


def _some(names: Sequence[str], limit: int = 10) -> str:
    shown = "".join(c for c in ", ".join(names[:limit]) if c.isprintable())
    return shown + (f" and {len(names) - limit} more" if len(names) > limit else "")


def _tables(feeder: Referred, network: Network) -> dict[str, bytes]:
    labels = {bus: _label(network.labels.get(bus, "")) for bus in feeder.buses}
    buses = [
        (bus, _number(s.real), _number(s.imag), labels[bus])
        for bus, s in zip(feeder.buses, feeder.kva, strict=True)
    ]
    branches = [
        (
            e.start,
            e.end,
            _number(e.ohm.real),
            _number(e.ohm.imag),
            _number(e.max_amps) if 0 < e.max_amps < 1e9 else "",
            _label(e.name),
        )
        for e in feeder.edges
    ]
    return {
        "buses.csv": _csv(("bus", "p_kw", "q_kvar", "name"), buses),
        "branches.csv": _csv(("from_bus", "to_bus", "r_ohm", "x_ohm", "max_amps", "name"), branches),
    }


def _number(value: float) -> str:
    return f"{value + 0:.9g}"  # adding 0 turns -0 into 0


def _label(text: str) -> str:
    """One line of text, which no spreadsheet takes for a formula."""
    line = "".join(c for c in " ".join(text.split())[:100] if c.isprintable())
    return "'" + line if line.startswith(("=", "+", "-", "@")) else line


def _csv(header: Sequence[str], rows: Iterable[Sequence[str]]) -> bytes:
    text = io.StringIO()
    plain, quoting = (
        csv.writer(text, lineterminator="\n", quoting=how) for how in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    )
    for row in (header, *rows):
        (quoting if ";" in row[-1] else plain).writerow(row)  # a bare semicolon would pass for the separator
    return text.getvalue().encode()
