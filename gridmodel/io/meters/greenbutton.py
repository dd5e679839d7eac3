"""Green Button XML (NAESB ESPI): an Atom feed whose links join blocks of readings to their unit."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import Column, Response, Row, settled
from gridmodel.io.responses.scalars import LATEST, number
from gridmodel.io.tables.counters import counter_power, is_counter

_WATT_HOURS, _WATTS = "72", "38"
_ELECTRICITY = ("", "0", "1", "2")  # commodity: unstated, none, secondary and primary metered
_REGISTERS = ("1", "2", "3", "9")  # accumulation behaviours that may be a running count
_DIRECTIONS = {"1": "import", "19": "export", "4": "net", "20": "total"}


@dataclass(frozen=True)
class _Entry:
    element: Element
    links: dict[str, list[str]]  # addresses by relation
    rows: list[Row]

    @property
    def address(self) -> str:
        return self.links.get("self", [""])[0]

    def has(self, kind: str) -> bool:
        return self.element.find(".//{*}" + kind) is not None

    def text(self, name: str) -> str:
        return self.element.findtext(".//{*}" + name, "").strip()

    def owns(self, other: "_Entry") -> bool:
        if {*self.links.get("related", ())} & {other.address, *other.links.get("up", ())}:
            return True
        return bool(self.address) and other.address.startswith(self.address + "/")


def is_green_button(text: str) -> bool:
    head = text[:100_000]
    return head.lstrip().startswith("<") and bool(re.search(r"naesb\.org/espi|[<:]IntervalBlock\b", head))


def read_green_button(text: str) -> Response:
    """A column in kW per meter, direction and interval length. Errors are worded to follow a file's name."""
    entries = _entries(text)
    types, meter_readings, points = (
        [entry for entry in entries if entry.has(kind)]
        for kind in ("ReadingType", "MeterReading", "UsagePoint")
    )
    notes = ["Green Button meter data, turned into mean kW"]
    series: dict[tuple[int, str, str, float], list[Row]] = {}
    registers = set()
    for block in (entry for entry in entries if entry.rows):
        owner = next((one for one in meter_readings if one.owns(block)), block)
        kind = _reading_type(owner, types)
        meter = next((k for k, point in enumerate(points) if point.owns(owner)), 0)
        service = (
            points[meter].text("ServiceCategory/{*}kind") if points and points[meter].owns(owner) else ""
        )
        unit = kind.text("uom")
        if unit not in (_WATT_HOURS, _WATTS) or kind.text("commodity") not in _ELECTRICITY or service == "1":
            notes.append(f"readings that are not electric energy or power are left out (uom {quoted(unit)})")
            continue
        power = kind.text("powerOfTenMultiplier") or "0"
        if not re.fullmatch(r"[+-]?1?[0-9]", power):
            raise InputError(f"powerOfTenMultiplier {quoted(power)} is not a whole number from -19 to 19")
        seconds = Counter(end - start for start, end, _ in block.rows).most_common(1)[0][0]
        step = seconds if seconds < 20 * 3600 else 86400 if seconds < 30 * 3600 else 30 * 86400
        group = (meter, _DIRECTIONS.get(kind.text("flowDirection"), "usage"), unit, step)
        factor = 10.0 ** int(power) / 1000
        series.setdefault(group, []).extend((start, end, value * factor) for start, end, value in block.rows)
        if kind.text("accumulationBehaviour") in _REGISTERS:
            registers.add(group)
    if not series:
        raise InputError("is Green Button XML with no interval readings of electricity in Wh or W")
    columns = {}
    for group in sorted(series, key=lambda group: (group[0], group[1] != "import", group[3])):
        meter, direction, unit, step = group
        name = direction + " demand" * (unit == _WATTS)
        name += f" {step / 60:g} min" * (sum(other[:3] == group[:3] for other in series) > 1)
        name += f" meter {meter + 1}" * any(other[0] != meter for other in series)
        found = settled(series[group])
        if unit == _WATT_HOURS and group in registers and is_counter("reading", found.values) == "yes":
            found = counter_power(found.ends, found.values)[0]
            notes.append(f"{quoted(name)} is a meter's count, read at the end of each interval")
        elif unit == _WATT_HOURS:
            found = Intervals(found.starts, found.ends, found.values * 3600 / (found.ends - found.starts))
        columns[name] = Column(found, "kW")
    return Response(columns, None, tuple(dict.fromkeys(notes)))


def _reading_type(owner: _Entry, types: list[_Entry]) -> _Entry:
    linked = [kind for kind in types if kind is owner or owner.owns(kind)]
    if not types:
        raise InputError("is Green Button XML with no ReadingType, so its values have no unit")
    meanings = {
        tuple(map(kind.text, ("uom", "powerOfTenMultiplier", "flowDirection"))) for kind in linked or types
    }
    if len(meanings) > 1:
        raise InputError(
            "is Green Button XML whose links do not say which ReadingType an IntervalBlock has; "
            "download one meter at a time, or the CSV form"
        )
    return (linked or types)[0]


def _entries(text: str) -> list[_Entry]:
    """Each reading is dropped from the tree once it is read, so that a long file takes little memory."""
    entries: list[_Entry] = []
    rows: list[Row] = []
    try:
        for _, element in iterparse(io.StringIO(text.lstrip()), forbid_dtd=True):
            tag = element.tag.rpartition("}")[2]
            if tag == "IntervalReading":
                rows.append(_row(element))
                element.clear()
            elif tag == "entry":
                links: dict[str, list[str]] = {}
                for link in element.iterfind("{*}link"):
                    links.setdefault(link.get("rel", ""), []).append(link.get("href", "").strip().rstrip("/"))
                entries.append(_Entry(element, links, rows))
                rows = []
    except ParseError as error:
        raise InputError(f"is not well-formed XML: {error}") from None
    except DefusedXmlException:
        raise InputError("has a DOCTYPE, which no Green Button file has") from None
    return [*entries, _Entry(element, {}, rows)] if rows else entries


def _row(reading: Element) -> Row:
    start, duration = (reading.findtext("{*}timePeriod/{*}" + name, "") for name in ("start", "duration"))
    place = f"the IntervalReading that starts at {quoted(start.strip())}"
    try:
        begins, seconds = float(start), float(duration)
    except ValueError:
        begins = seconds = np.nan
    begins /= 1000 if begins > LATEST else 1
    if not 0 < begins < begins + seconds < LATEST:
        raise InputError(
            f"{place}: its timePeriod needs a start in seconds since 1970 and a duration above 0"
        )
    return begins, begins + seconds, number(reading.findtext("{*}value"), place)
