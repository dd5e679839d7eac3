"""From a network file, known by its content, to the files of a site."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import tomli_w

from gridmodel.errors import InputError
from gridmodel.feeder import BALANCED_HIDES, PHASES
from gridmodel.io.importers.homes import Homes, as_homes
from gridmodel.io.importers.matpower import read_matpower
from gridmodel.io.importers.network import PUBLIC_SUPPLY_BAND_PU, Network, some
from gridmodel.io.importers.opendss import is_opendss, read_opendss
from gridmodel.io.importers.pandapower import read_pandapower
from gridmodel.io.importers.pgm import read_pgm
from gridmodel.io.importers.phases import Phases, lacking, on_three_phases
from gridmodel.io.importers.referral import Referred, refer
from gridmodel.io.tables.feeder import MAX_BUSES
from gridmodel.io.tables.series import SeriesFile
from gridmodel.io.textfile import decode, read_bytes
from gridmodel.settings.series import TableFormat

MAX_MEGABYTES = 50
ROUNDING_KVA = 1e-6


@dataclass(frozen=True)
class Conversion:
    feeder: Referred
    settings: dict[str, object]  # the site file's `[feeder]` table
    tables: dict[str, bytes]
    notes: list[str]
    unmodelled: list[str]
    microgrids: list[dict[str, object]]
    metered_apart: bool  # each microgrid is a customer with its own bill
    series: SeriesFile | None
    difference: tuple[float, str] | None  # from the voltages of the file's own engine: the most pu, and where

    def microgrid_tables(self) -> str:
        tables = []
        for own in self.microgrids:
            plain = tomli_w.dumps({key: value for key, value in own.items() if key != "battery"})
            battery = tomli_w.dumps({"microgrid": {"battery": own["battery"]}}) if "battery" in own else ""
            tables += [f"[[microgrid]]\n{plain}", battery]
        return "\n".join(filter(None, tables))

    def starter_site(self, folder: Path = Path()) -> bytes:
        """A valid site in `folder`. Its price is the series' column `price`, or else a placeholder."""
        column = self.series and self.series.find("price")
        price = (
            tomli_w.dumps({"import_price": column}) if column else "import_price = 0.30  # a placeholder\n"
        )
        if self.metered_apart:
            price += 'export_price = 0.08  # a placeholder\nmetered_at = "microgrid"\n'
        tables: dict[str, object] = {"feeder": self.settings}
        if self.series:
            file = Path(os.path.relpath(self.series.path.resolve(), folder.resolve())).as_posix()
            tables = {"series": {"file": file}} | tables
        return (
            f'format = 1\nname = "imported"\n\n[tariff]\n{price}\n{tomli_w.dumps(tables)}\n'
            "# A microgrid's load comes on top of its bus's rows in buses.csv.\n" + self.microgrid_tables()
        ).encode()


def convert(
    path: Path,
    substation: str | None = None,
    ohms: bool = False,
    kw: bool = False,
    phases: int | None = None,
    homes: bool = False,
    series: Path | None = None,
) -> Conversion:
    """With no `phases`, a file with unequal loads gets three if it has the impedances for that."""
    columns = SeriesFile(series, TableFormat(), ZoneInfo("UTC")) if series else None
    text = decode(read_bytes(path, MAX_MEGABYTES), path, notes=[])  # only comments and labels are not ASCII
    try:
        network = _network(path, text, ohms, kw)
        if len(network.kv) > MAX_BUSES:
            raise InputError(f"has over {MAX_BUSES:,} buses, which is the limit")
        feeder = refer(network, substation)
        if by_phase := _phases(network, feeder, phases):
            feeder = replace(feeder, voltages_pu=[min(own) for own in by_phase.voltages_pu])
        if not feeder.voltages_pu or not 0.5 <= feeder.substation_pu <= 1.5:
            raise InputError(
                f"no power flow carries its {sum(feeder.kva).real:,.0f} kW at a sound voltage; "
                "check the units"
                + " (a MATPOWER case in ohms or kW that does not convert them needs --ohms or --kw)"
                * ("baseMVA" in text)
            )
        placed = as_homes(network, feeder, columns) if homes else Homes([_placeholder(network, feeder)])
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
        **({"phases": 3} if by_phase else {}),
    }
    notes = [*feeder.notes, *(f"{what}: {some(names)}" for what, names in network.assumed.items())]
    if network.dropped:
        notes.append(f"open or out of service, and left out: {some(network.dropped)}")
    if feeder.merged:
        joined = [f"{bus} to {kept}" for bus, kept in feeder.merged.items()]
        notes.append(f"closed switches join buses: {some(joined)}")
    if not network.band_pu:
        notes.append(f"the voltage limits are set to {low} and {high} pu")
    controlled = {own.element for own in network.customers if homes and own.battery}
    lost = {
        what: [own for own in names if own not in controlled] for what, names in network.unmodelled.items()
    }
    unmodelled = [f"{some(elements)}: {what}" for what, elements in lost.items() if elements]
    tables, difference = _tables(feeder, network, by_phase, placed), _difference(network, feeder, by_phase)
    return Conversion(
        feeder, settings, tables, notes + placed.notes, unmodelled, placed.tables, homes, columns, difference
    )


def _placeholder(network: Network, feeder: Referred) -> dict[str, object]:
    """An empty microgrid where the voltage is lowest, on a phase that is there."""
    bus = feeder.buses[feeder.voltages_pu.index(min(feeder.voltages_pu))]
    present = network.solved_pu.get(bus, {})
    phase = {"phase": PHASES[min(present)]} if 0 < len(present) < 3 and network.unequal else {}
    return {"name": "mg1", "bus": bus, **phase, "load_kw": 0}


def _difference(network: Network, feeder: Referred, by_phase: Phases | None) -> tuple[float, str] | None:
    own = by_phase.voltages_pu if by_phase else [[pu] * 3 for pu in feeder.voltages_pu]
    differences = (
        (abs(shown[phase] * feeder.true_per_shown[bus] - pu), f"bus {bus} phase {PHASES[phase]}")
        for bus, shown in zip(feeder.buses, own, strict=True)
        for phase, pu in network.solved_pu.get(bus, {}).items()
    )
    return max(differences, default=None)


def _phases(network: Network, feeder: Referred, asked: int | None) -> Phases | None:
    reached, missing = {*feeder.buses, *feeder.merged}, lacking(feeder)
    unequal = [element for element, bus, _ in network.unequal if bus in reached]
    cause = f"the file has no zero-sequence impedance or vector group for {some(missing)}"
    if asked == 3 and missing:
        raise InputError(f"--phases 3: {cause}")
    if asked == 3 or (unequal and not asked and not missing):
        return on_three_phases(network, feeder)
    for element in unequal:
        network.cannot_model(element, f"one-phase loads {BALANCED_HIDES}" + f"; {cause}" * (not asked))
    return None


def _network(path: Path, text: str, ohms: bool, kw: bool) -> Network:
    is_json = text.lstrip().startswith("{")
    if not is_json and re.search(r"\bbaseMVA\b", text) and path.suffix.lower() != ".dss":
        return read_matpower(text, ohms, kw)
    if not (is_json or is_opendss(path, text)):
        raise InputError(
            "is not a MATPOWER case (.m), a pandapower network (JSON) or power-grid-model input (JSON), "
            "nor an OpenDSS script (.dss)"
        )
    if ohms or kw:
        raise InputError("states its own units; --ohms and --kw are for MATPOWER cases")
    if not is_json:
        return read_opendss(path)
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


def _tables(feeder: Referred, network: Network, by_phase: Phases | None, homes: Homes) -> dict[str, bytes]:
    buses, branches, index = [], [], {bus: k for k, bus in enumerate(feeder.buses)}
    totals, singles = [*feeder.kva], [[*own] for own in by_phase.kva] if by_phase else [[] for _ in index]
    for bus, moved in homes.moved:
        totals[k := index[bus]] -= sum(moved)
        if by_phase and len(set(moved)) > 1:
            singles[k] = [before - own for before, own in zip(singles[k], moved, strict=True)]
    for bus, total, each in zip(feeder.buses, totals, singles, strict=True):
        single = {phase: kva for phase, kva in zip(PHASES, each, strict=False) if abs(kva) > ROUNDING_KVA}
        rest = total - sum(single.values())
        for phase, kva in (({"": rest} if abs(rest) > ROUNDING_KVA or not single else {}) | single).items():
            powers = (_number(part * (abs(part) > ROUNDING_KVA)) for part in (kva.real, kva.imag))
            buses.append([bus, *powers, *[phase] * bool(by_phase), _label(network.labels.get(bus, ""))])
    for k, edge in enumerate(feeder.edges):
        ohms = [edge.ohm, by_phase.zero_ohm[k]] if by_phase else [edge.ohm]
        parts = [_number(part) for ohm in ohms for part in (ohm.real, ohm.imag)]
        amps = _number(edge.max_amps) if 0 < edge.max_amps < 1e9 else ""
        branches.append([edge.start, edge.end, *parts, amps, _label(edge.name)])
    column, zero = (["phase"], ["r0_ohm", "x0_ohm"]) if by_phase else ([], [])
    return {
        "buses.csv": _csv(("bus", "p_kw", "q_kvar", *column, "name"), buses),
        "branches.csv": _csv(("from_bus", "to_bus", "r_ohm", "x_ohm", *zero, "max_amps", "name"), branches),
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
