"""Reading a site file and the tables that it names."""

import os
import re
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from gridmodel.assets.ev import Car, in_order
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.feeder import BALANCED_HIDES, Feeder, build_feeder
from gridmodel.holidays import Holidays
from gridmodel.io.chargers import with_chargers
from gridmodel.io.sitelimits import with_limits
from gridmodel.io.sitesignals import Use, beside, signal_places, site_signals
from gridmodel.io.tables.dates import FIRST_YEAR, LAST_YEAR
from gridmodel.io.tables.feeder import read_branches, read_buses
from gridmodel.io.tables.sessions import SessionTable
from gridmodel.io.tables.sheet import listed
from gridmodel.io.tomlfile import describe, read_toml, validated
from gridmodel.io.unitchecks import report_units
from gridmodel.settings.document import SiteDocument
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.feeder import FeederSettings
from gridmodel.signals import Signals
from gridmodel.site import Site
from gridmodel.slots import SlotGrid
from gridmodel.zones import time_zone

FORMAT = 1
RESERVED_NAMES = ("status", "clock", "leader", "pause", "overview")  # the site's own topic levels


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read and check a site file. Raises `InputError` with the place and cause of what is wrong."""
    return build_site(read_toml(Path(path)), Path(path))


def build_site(parsed: Mapping[str, object], path: Path, notes: list[str] | None = None) -> Site:
    """Check a parsed site file, and read the tables beside `path`. `notes` gathers what is assumed.

    Unlikely values are logged as warnings. With no `notes`, the assumed units are logged too.
    """
    is_reported = notes is not None
    notes = [] if notes is None else notes
    _check_format(parsed.get("format"), path)
    document = validated(SiteDocument, parsed, path)
    try:
        zone = time_zone(document.timezone)
    except ValueError as error:
        raise InputError(f"{path}: timezone: {error}") from None
    _check_microgrids(document, path)
    _check_links(document, path)
    for name, source in document.signal.items():
        if source.source == "open-meteo" and document.location is None:
            raise InputError(
                f"{path}: {describe(parsed, ('signal', name))}: weather needs the site's place; "
                "add [location] with latitude and longitude"
            )
    uses = [
        Use(signal, str(place[-1]), f"{path}: {describe(parsed, place)}")
        for signal, place in signal_places(document)
    ]
    feeder = _read_feeder(document.feeder, path, uses, notes) if document.feeder else None
    _check_buses(document, feeder, path)
    if feeder and feeder.settings.phases == 1 and any(microgrid.phase for microgrid in document.microgrid):
        notes.append(f"{path}: its one-phase microgrids {BALANCED_HIDES}; set phases = 3 in [feeder]")
    grid = SlotGrid.for_zone(document.control.slot_minutes, zone)
    signals, readings = site_signals(document, uses, path, grid, zone, notes)
    start = _start(document, grid, zone, path)
    if start:
        _check_start_is_known(
            start, [use.signal for use in uses if use.signal not in document.signal], signals, grid, path
        )
    kinds = {use.signal: use.key for use in uses if use.signal in readings}
    notes += report_units(document, kinds, readings, path, quiet=is_reported)
    site = Site(
        name=document.name,
        path=path,
        zone=zone,
        currency=_currency(document.currency),
        control=document.control,
        weights=document.objective,
        tariff=document.tariff,
        feeder=feeder,
        microgrids=_with_sessions(document, path, zone, notes),
        links=document.link,
        signals=signals,
        start=start,
        sources=document.signal,
        forecast=document.forecast,
        location=document.location,
        mqtt=document.mqtt,
        holidays=Holidays(document.holidays),
        ocpp=document.ocpp,
    )
    return with_chargers(with_limits(site, uses, readings, notes), notes)


def _check_format(stated: object, path: Path) -> None:
    """Before all else, since a newer file's other faults would mislead."""
    if stated is None:
        raise InputError(f'{path}: the key "format" is missing; begin the file with format = {FORMAT}')
    if type(stated) is not int or not FORMAT <= stated < 1000:
        raise InputError(
            f"{path}: format: {quoted(stated)} is not a format; write format = {FORMAT}, with no quotes"
        )
    if stated > FORMAT:
        raise InputError(
            f"{path}: format {stated} is newer than this coopgrid, which reads {FORMAT}; upgrade coopgrid"
        )


def _currency(text: str) -> str:
    """A three-letter code as feeds spell it; any other label as it is."""
    code = re.fullmatch(r"([A-Za-z]{3})\.?", unicodedata.normalize("NFKC", text).strip())
    return code[1].upper() if code else text


def _check_microgrids(document: SiteDocument, path: Path) -> None:
    seen: dict[str, str] = {}
    for microgrid in document.microgrid:
        name = microgrid.name
        place = f"{path}: microgrid {quoted(name)}"
        if name.casefold() in RESERVED_NAMES:
            raise InputError(
                f"{place}: the name is that of one of the site's own MQTT topics; choose another"
            )
        if name.casefold() in seen:  # names become folders too, and some disks do not tell case apart
            same = seen[name.casefold()]
            again = "is used twice" if same == name else f"differs from {quoted(same)} only in case"
            raise InputError(f"{place}: the name {again}; give each microgrid its own")
        seen[name.casefold()] = name


def _check_links(document: SiteDocument, path: Path) -> None:
    names = {microgrid.name for microgrid in document.microgrid}
    pairs: set[frozenset[str]] = set()
    spelled: dict[str, tuple[str, str]] = {}
    for link in document.link:
        place, ends = f"{path}: link {quoted(link.name)}", (link.source, link.target)
        for key, end in zip(("from", "to"), ends, strict=True):
            if end not in names:
                raise InputError(
                    f"{place}: {key}: there is no microgrid {quoted(end)}{suggestion(end, sorted(names))}"
                )
        if frozenset(ends) in pairs:
            raise InputError(
                f"{place}: {quoted(link.source)} and {quoted(link.target)} are linked twice; a link carries "
                "power both ways, so keep one, with the ratings added"
            )
        if link.name in spelled:
            source, target = map(quoted, spelled[link.name])
            raise InputError(
                f'{place}: the link from {source} to {target} has the same name; use "_" for "-" in the '
                "microgrids' names"
            )
        pairs.add(frozenset(ends))
        spelled[link.name] = ends


def _with_sessions(
    document: SiteDocument, path: Path, zone: ZoneInfo, notes: list[str]
) -> tuple[Microgrid, ...]:
    """The microgrids, with each car's sessions read and checked. A table that many name is read once."""
    cars = {m.name: [asset for asset in m.assets if isinstance(asset, Car)] for m in document.microgrid}
    files = [car.sessions_file for own in cars.values() for car in own]
    tables: dict[str, SessionTable] = {}

    def read(microgrid: str, car: Car) -> Car:
        key = f"microgrid {quoted(microgrid)}: ev {quoted(car.name)}"
        if (name := car.sessions_file) is None:
            stated = [(f"session {k}", session) for k, session in enumerate(car.sessions, 1)]
            return car.model_copy(update={"sessions": in_order(stated, zone, f"{path}: {key}")})
        if name not in tables:
            tables[name] = SessionTable(beside(path, f"{key}: sessions", name), zone, notes)
        return car.model_copy(update={"sessions": tables[name].of(car.name, files.count(name) > 1)})

    return tuple(
        m.model_copy(update={Car.kind: tuple(read(m.name, car) for car in cars[m.name])})
        if cars[m.name]
        else m
        for m in document.microgrid
    )


def _read_feeder(settings: FeederSettings, path: Path, uses: list[Use], notes: list[str]) -> Feeder:
    buses_file = beside(path, "feeder.buses", settings.buses)
    buses = read_buses(buses_file, notes, settings.phases)
    branches = read_branches(beside(path, "feeder.branches", settings.branches), notes, settings.phases)
    ends = dict.fromkeys(end for branch in branches for end in (branch.from_bus, branch.to_bus))
    if settings.substation not in ends:
        raise InputError(
            f"{path}: feeder.substation: bus {quoted(settings.substation)} is not in {settings.branches}"
            f"{suggestion(settings.substation, ends)}"
        )
    feeder = build_feeder(settings, buses, branches)
    first = {bus.shape: bus.place for bus in reversed(buses)}
    uses += [
        Use(shape, "shape", f'{first[shape]}, column "shape"')
        for shape in feeder.shapes
        if isinstance(shape, str)
    ]
    if unlisted := sorted(ends.keys() - {bus.name for bus in buses} - {settings.substation}):
        notes.append(f"{buses_file}: buses with no row draw nothing: {listed(unlisted)}")
    return feeder


def _check_buses(document: SiteDocument, feeder: Feeder | None, path: Path) -> None:
    if feeder is None:
        return
    for microgrid in document.microgrid:
        place = f"{path}: microgrid {quoted(microgrid.name)}"
        if microgrid.bus is None:
            raise InputError(f'{place}: the key "bus" is missing; name its bus in {feeder.settings.branches}')
        if microgrid.bus not in feeder.index:
            raise InputError(
                f"{place}: bus {quoted(microgrid.bus)} is not in {feeder.settings.branches}"
                f"{suggestion(microgrid.bus, feeder.buses)}"
            )


def _start(document: SiteDocument, grid: SlotGrid, zone: ZoneInfo, path: Path) -> datetime | None:
    stated = document.series and document.series.start
    if not stated:
        return None
    place = f"{path}: series.start: {stated.isoformat()}"
    if not FIRST_YEAR < stated.year <= LAST_YEAR:
        raise InputError(f"{place} is not in the years {FIRST_YEAR + 1} to {LAST_YEAR}")
    local = stated if stated.tzinfo else stated.replace(tzinfo=zone)
    if local.utcoffset() != local.replace(fold=1).utcoffset() and not stated.tzinfo:
        raise InputError(f"{place} is skipped or repeated when the clock changes in {zone}; add its offset")
    start = local.astimezone(UTC)
    if grid.floor(start) != start:
        nearest = grid.floor(start).astimezone(local.tzinfo).isoformat()
        raise InputError(f"{place} is not the start of a {grid.minutes}-minute slot; did you mean {nearest}?")
    return start


def _check_start_is_known(
    start: datetime, columns: list[str], signals: Signals, grid: SlotGrid, path: Path
) -> None:
    """A start outside the series would give a plan made of nothing but estimates."""
    if not columns or any(signals.known(name, grid.window(start, 1))[0] > -float("inf") for name in columns):
        return
    times = signals.series(columns[0]).index
    if not times[0] <= start <= times[-1]:
        raise InputError(
            f"{path}: series.start: {start.isoformat()} lies outside the series, which runs from "
            f"{times[0].isoformat()} to {times[-1].isoformat()}"
        )
