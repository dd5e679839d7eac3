"""NEM12, Australia's interval meter data: a 200 record opens a channel, and each 300 record is a day."""

import re
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import Column, Response
from gridmodel.io.tables.dates import DAY, counted_time
from gridmodel.io.tables.numbers import read_number
from gridmodel.io.tables.sheet import MAX_ROWS, Rows, listed
from gridmodel.settings.base import LARGEST_NUMBER

_MARKET_OFFSET_SECONDS = 10 * 3600  # AEST, with no summer time
_UNITS = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3, "w": 1e-3, "kw": 1.0, "mw": 1e3}
_DIRECTIONS = {"E": "import", "D": "import", "F": "import", "B": "export", "A": "export", "C": "export"}
_OTHER_UNITS = re.compile(r"[km]?(var?h?|v|a)|pf", re.IGNORECASE)
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}|")


@dataclass
class _Day:
    line: int
    updated: str
    kw: Floats
    quality: list[str]  # a letter per interval


@dataclass
class _Channel:
    """The days of one meter point's data stream, which may come under several 200 records."""

    unit: str = ""
    minutes: int = 0
    days: dict[float, _Day] = field(default_factory=dict)


def is_nem(rows: Rows) -> bool:
    head = [[cell.upper() for cell in _cells(row[:3])] for row in rows.cells[:30]]
    if any(row[:2] in (["100", "NEM12"], ["100", "NEM13"]) for row in head):
        return True
    days = [k for k, row in enumerate(head) if row[0] == "300" and len(rows.cells[k]) > 25]
    return bool(days) and (head[max(days[0] - 1, 0)][0] == "200" or _date(head[days[0]][1]) is not None)


def read_nem12(rows: Rows, zone: ZoneInfo | None) -> Response:
    """A column in kW per channel. A `zone` with a fixed offset, such as UTC+8, replaces market time."""
    fixed = zone.utcoffset(None) if zone and re.match(r"Etc/GMT[+-]", zone.key) else None
    offset = fixed.total_seconds() if fixed else _MARKET_OFFSET_SECONDS
    notes = [f"NEM12 meter data in UTC{offset / 3600:+g} all year, turned into mean kW"]
    channels = _channels(rows, notes)
    several = len({nmi for nmi, _ in channels}) > 1
    columns, unread = {}, []
    for (nmi, suffix), channel in channels.items():
        name = " ".join(filter(None, [suffix, _DIRECTIONS.get(suffix[:1]), nmi * several]))
        if not channel.days:
            unread.append(f"{name} ({channel.unit})")
            continue
        days = sorted(channel.days.items())
        edges = [np.linspace(0, DAY, len(day.kw) + 1) + midnight - offset for midnight, day in days]
        quality = np.concatenate([day.quality for _, day in days])
        kw = np.where(quality == "N", np.nan, np.concatenate([day.kw for _, day in days]))
        starts, ends = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
        columns[name] = Column(Intervals(starts, ends, kw), "kW")
        if estimated := int(np.isin(quality, ["E", "F", "S"]).sum()):
            notes.append(f"{estimated:,} values of {quoted(name)} are the metering provider's estimates")
    if unread:
        notes.append(f"channels with no active power are left out: {listed(unread)}")
    if not columns:
        raise InputError(f"{rows.path}: has no 300 record under a channel in Wh, kWh or MWh")
    ordered = sorted(columns, key=lambda name: "import" not in name)
    return Response({name: columns[name] for name in ordered}, None, tuple(notes), round(offset))


def _cells(row: list[str]) -> list[str]:
    """A spreadsheet may have written the record's number and the date as 300.0."""
    return [cell.strip().removesuffix(".0") for cell in row]


def _channels(rows: Rows, notes: list[str]) -> dict[tuple[str, str], _Channel]:
    if sum(map(len, rows.cells)) > MAX_ROWS:
        raise InputError(f"{rows.path}: has over {MAX_ROWS:,} values, which is the limit")
    channels: dict[tuple[str, str], _Channel] = {}
    channel, day = None, None
    for line, raw in zip(rows.lines, rows.cells, strict=True):
        row = _cells(raw)
        try:
            if row[0] == "200":
                channel, day = _open_channel(row, channels), None
            elif row[0] == "250":
                raise ValueError("is NEM13, which has no intervals; ask the retailer for NEM12 data")
            elif row[0] == "300" and channel is None:
                raise ValueError("a 300 record has no 200 record above it to give its channel and unit")
            elif row[0] == "300" and channel and channel.unit.lower() in _UNITS:
                day = _add_day(row, line, channel, notes)
            elif row[0] == "400" and day:
                _mark_quality(row, day)
            elif row[0] not in ("100", "300", "400", "500", "900") and channel:
                if len(row) > 25 and any(row[25:]):
                    raise ValueError(f"{quoted(row[0])} is not a NEM12 record: 100, 200, 300, 400, 500, 900")
                notes.append(f"line {line} is not a NEM12 record, and is left out")
        except ValueError as error:
            raise InputError(f"{rows.path}: line {line}: {error}") from None
    return channels


def _open_channel(row: list[str], channels: dict[tuple[str, str], _Channel]) -> _Channel:
    minutes = row[8] if len(row) > 8 else ""
    if not re.fullmatch(r"[0-9]{1,4}", minutes) or not int(minutes) or 1440 % int(minutes):
        raise ValueError(f"the interval length in cell 9, {quoted(minutes)}, is not 5, 15 or 30 minutes")
    if row[7].lower() not in _UNITS and not _OTHER_UNITS.fullmatch(row[7]):
        raise ValueError(f"the unit in cell 8, {quoted(row[7])}, is not one such as kWh, Wh or kvarh")
    channel = channels.setdefault((row[1], row[4].upper()), _Channel())
    channel.unit, channel.minutes = row[7], int(minutes)
    return channel


def _date(cell: str) -> float | None:
    digits = re.sub(r"^(\d{4})[-/](\d\d)[-/](\d\d)$", r"\1\2\3", cell)
    found = counted_time(digits) if re.fullmatch(r"(19[7-9]|20\d)\d{5}", digits) else None
    return found[0] if found else None


def _add_day(row: list[str], line: int, channel: _Channel, notes: list[str]) -> _Day:
    count = 1440 // channel.minutes
    cells, (quality, _, _, updated) = row[2 : 2 + count], [*row[2 + count :], *[""] * 4][:4]
    if len(cells) < count or not _QUALITY.fullmatch(quality.upper()) or cells[-1][:1].upper() in {*"AEFSV"}:
        raise ValueError(
            f"a day of {channel.minutes}-minute intervals needs {count} values and then a quality flag"
        )
    midnight = _date(row[1])
    if midnight is None:
        raise ValueError(f"{quoted(row[1])} is not a date such as 20260131")
    mark = "," if not any("." in cell for cell in cells) else "."
    values = np.empty(count)
    for k, cell in enumerate(cells):
        try:
            values[k] = read_number(cell, mark)[0]
        except ValueError as error:
            raise ValueError(f"interval {k + 1}: {quoted(cell)} {error}") from None
    unit = channel.unit.lower()
    kw = values * _UNITS[unit] * (60 / channel.minutes if unit.endswith("h") else 1)
    if (np.abs(kw) > LARGEST_NUMBER).any():
        raise ValueError(f"a value is beyond {LARGEST_NUMBER:g}")
    day = _Day(line, updated, kw, [quality[:1].upper()] * count)
    kept = channel.days.setdefault(midnight, day)
    if kept is not day:
        old, new = (day, kept) if day.updated < kept.updated else (kept, day)
        channel.days[midnight] = new
        notes.append(f"line {new.line} is a newer version of the day on line {old.line}, and replaces it")
    return day


def _mark_quality(row: list[str], day: _Day) -> None:
    first, last, quality = [*row[1:], "", "", ""][:3]
    if not (first.isdecimal() and last.isdecimal() and 1 <= int(first) <= int(last) <= len(day.quality)):
        raise ValueError(f"a 400 record needs a first and a last interval from 1 to {len(day.quality)}")
    day.quality[int(first) - 1 : int(last)] = [quality[:1].upper()] * (int(last) - int(first) + 1)
