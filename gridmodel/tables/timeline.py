"""When each row of a series file begins and ends."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.errors import quoted, suggestion
from gridmodel.settings.series import TableFormat
from gridmodel.tables.dates import DAY, Stamps, has_clock, is_clock, plain, read_stamps, split_range
from gridmodel.tables.layout import Layout
from gridmodel.tables.localtime import instants, readings, zone_in
from gridmodel.tables.numbers import is_missing
from gridmodel.tables.sheet import Sheet, key, listed, setting
from gridmodel.tables.steps import held_seconds
from gridmodel.zones import time_zone

_END = re.compile(
    r"(^|_)(end|ending|ende|to|until|till|bis|tot|eind|fin|stop)(_|$|time|date|zeit|tijd|datum)"
)
_HOUR = re.compile(r"(hour|hr|stunde|uur|heure|hora)(_ending|_beginning)?")


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, one for each instant. Times are seconds from 1970."""

    rows: Ints
    stamps: Floats  # when a counter was read
    starts: Floats
    ends: Floats
    repeats: Ints  # (2, R): rows that share a time with an earlier row, over that row
    spacing: tuple[str, ...] = ()  # what was assumed to get `starts` and `ends`


@dataclass(frozen=True)
class _Time:
    """A date column, with the column that holds its time of day if that stands apart."""

    date: int
    clock: int | None

    def name(self, sheet: Sheet) -> str:
        columns = [self.date] if self.clock is None else [self.date, self.clock]
        return " ".join(f"{sheet.names[column]} {sheet.units[column]}".strip() for column in columns)

    def is_end(self, sheet: Sheet) -> bool:
        name = key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name(sheet)))
        return bool(_END.search(name)) and not re.search(r"(^|_)(from|von|van|start)(_|$)", name)

    def cells(self, sheet: Sheet) -> Sequence[str]:
        if self.clock is None:
            return sheet.columns[self.date]
        days = {day: re.sub(r"[ T]0?0:00(:00)?$", "", plain(day)) for day in set(sheet.columns[self.date])}
        days = {day: re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text) for day, text in days.items()}
        clocks = {
            clock: f"{clock.strip()}:00" if clock.strip().isdigit() else " - ".join(split_range(clock)) or "?"
            for clock in set(sheet.columns[self.clock])
        }
        pairs = zip(sheet.columns[self.date], sheet.columns[self.clock], strict=True)
        return [f"{days[day]} {clocks[clock]}" for day, clock in pairs]


def hour_columns(layout: Layout) -> list[int]:
    """Columns of whole hours beside a bare date. They look like values, and are not."""
    sheet = layout.sheet
    if layout.columns("clock") or any(has_clock(sheet.columns[c][-1]) for c in layout.columns("date")):
        return []
    return [column for column in layout.columns("number") if _HOUR.fullmatch(sheet.keys[column])]


def time_cells(layout: Layout, settings: TableFormat) -> Sequence[str]:
    """Each row's time as written."""
    return _time_columns(layout, settings)[0].cells(layout.sheet)


def read_timeline(
    layout: Layout, settings: TableFormat, site_zone: ZoneInfo | None, lone_seconds: float
) -> Timeline:
    """A table of one row, which has no step of its own, lasts `lone_seconds`."""
    sheet = layout.sheet
    time, until = _time_columns(layout, settings)
    begun, ended = time.cells(sheet), until.cells(sheet) if until else None
    if len(split_range(begun[0])) == 2:
        halves = [[*split_range(cell), ""] for cell in begun]
        begun, ended = [half[0] for half in halves], [_dated(half[1], half[0]) for half in halves]
    if (offsets := _offset_column(layout)) and not _has_offset(begun[0]):
        begun = [f"{plain(cell)} {offset.strip()}" for cell, offset in zip(begun, offsets, strict=True)]
    stamps = read_stamps(sheet, time.date, begun, settings.date_order)
    zone = _zone(layout, time, stamps, settings, site_zone)
    at_end = not ended and (
        settings.stamp == "end" if settings.stamp else time.is_end(sheet) or stamps.has_24
    )
    moments = _ending(sheet, stamps, zone) if at_end else instants(sheet, stamps, zone)
    _refuse_skipped(layout, moments, begun, zone)
    order = np.argsort(moments, kind="stable")[: int(np.isfinite(moments).sum())]
    fresh = np.diff(moments[order], prepend=-np.inf) > 0
    rows = order[fresh]
    repeats = np.array([order[~fresh], rows[fresh.cumsum() - 1][~fresh]])
    times = moments[rows]
    if ended:
        ends = _ends(sheet, (until or time).date, [*begun, *ended], moments, zone, settings)[rows]
        if (early := np.flatnonzero(ends[:-1] > times[1:] + 1)).size:
            raise sheet.error(
                f"this interval overlaps that on line {sheet.lines[rows[early[0] + 1]]}; keep one series in "
                f"the file, or pick one with {setting('rows', 'LABEL')}",
                int(rows[early[0]]),
            )
        return Timeline(rows, times, times, ends, repeats)
    spacing = [f"each time marks the {'end' if at_end else 'start'} of its interval"]
    if len(times) == 1:
        spacing.append(f"the only row is taken to last {lone_seconds / 60:g} minutes")
        held = np.array([lone_seconds])
    else:
        on_change = settings.gaps == "hold" or sheet.keys[time.date] in ("last_changed", "last_updated")
        held = held_seconds(spacing, -times[::-1] if at_end else times, on_change)[:: -1 if at_end else 1]
    return Timeline(rows, times, times - held * at_end, times + held * (not at_end), repeats, tuple(spacing))


def _time_columns(layout: Layout, settings: TableFormat) -> tuple[_Time, _Time | None]:
    """The row's time, and its end if the table has one."""
    sheet = layout.sheet
    dates, clocks = layout.columns("date"), layout.columns("clock") or hour_columns(layout)
    bare = [
        c for c in dates if not any(has_clock(cell) for cell in sheet.columns[c][:3] if not cell.isdigit())
    ]
    bare = bare or [c for c in dates if len({cell[-8:] for cell in sheet.columns[c][:50]}) == 1]
    days = (
        bare
        if len(bare) == len(clocks)
        else [min(bare, key=lambda c: abs(c - clock)) for clock in clocks if bare]
    )
    times = [_Time(day, clock) for day, clock in zip(days, clocks, strict=False)]
    times += [_Time(date, None) for date in dates if all(date != time.date for time in times)]
    starts, ends = [t for t in times if not t.is_end(sheet)], [t for t in times if t.is_end(sheet)]
    if settings.time_column:
        wanted = key(settings.time_column)
        chosen = [t for t in times if wanted in (sheet.keys[c] for c in (t.date, t.clock) if c is not None)]
        if not chosen:
            names = [sheet.names[time.date] for time in times]
            mend = suggestion(settings.time_column, names) or f"; the times are in {listed(names)}"
            raise sheet.error(f"has no column of times named {quoted(settings.time_column)}{mend}")
        return chosen[0], None
    if len(starts) > 1:  # such as UTC beside local time: the one that says more is safer
        stated = [t for t in starts if zone_in(t.name(sheet))[1] or _has_offset(t.cells(sheet)[0])]
        starts = stated or [t for t in starts if len(set(t.cells(sheet))) > 1] or starts
        sheet.note(f"the times are those of {quoted(starts[0].name(sheet))}; set time_column for another")
    if not starts:
        return ends[0], None
    alike = [end for end in ends if zone_in(end.name(sheet))[0] in (None, zone_in(starts[0].name(sheet))[0])]
    return starts[0], alike[0] if alike else None


def _offset_column(layout: Layout) -> Sequence[str]:
    """The cells of a column that gives each row's zone, such as CET or +01:00."""
    sheet = layout.sheet
    for column in layout.columns("label"):
        if re.search(r"zone|offset|^tz$", sheet.keys[column]) and all(
            is_clock(f"00:00 {cell}") and cell.strip() for cell in set(sheet.columns[column])
        ):
            return sheet.columns[column]
    return ()


def _has_offset(cell: str) -> bool:
    return bool(re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", cell.strip()))


def _dated(end: str, start: str) -> str:
    """The end of a range, with the start's date if it has none."""
    return f"{re.split(r'[ T](?=[0-9]{1,2}:)', start)[0]} {end}" if is_clock(end) else end


def _zone(
    layout: Layout, time: _Time, stamps: Stamps, settings: TableFormat, site_zone: ZoneInfo | None
) -> ZoneInfo | None:
    """The zone of times with no offset: the file's own word first, then the setting, then the site's."""
    sheet = layout.sheet
    titles = " ".join(
        title for title in layout.titles if re.search(r"(?i)(time|zeit|tijd) ?zone|\btimes\b", title)
    )
    for column in layout.columns("label"):
        if re.fullmatch(r"time_?zone|tz", sheet.keys[column]) and len(set(sheet.columns[column])) == 1:
            titles += f" {sheet.columns[column][0]}"
    stated, certain = zone_in(time.name(sheet))
    if stated is None:
        stated, certain = zone_in(titles)
    given = time_zone(settings.timezone) if settings.timezone else None
    local = np.isnan(stamps.offset)
    if not local.any():
        return stated or given or site_zone
    if stated and (certain or not given):
        sheet.note(f"times are in {stated}, as the header says")
        return stated
    unclear = re.search(r"\b(?:[A-Z]{1,3}[SD]T|UTC|GMT)\b\S*", f"{time.name(sheet)} {titles}")
    if unclear and not given:
        raise sheet.error(
            f"the header's {quoted(unclear[0].rstrip(')]'))} does not settle the zone or its summer time; "
            f"set it, such as {setting('timezone', 'America/New_York')} or {quoted('UTC-5')}"
        )
    if zone := given or site_zone:
        sheet.note(f"times with no offset are in {zone}" + ("" if given else ", the site's zone"))
        return zone
    row = int(local.argmax())
    raise sheet.error(
        f"{quoted(time.cells(sheet)[row])} has no offset from UTC, and the header names no time zone; "
        f"set the file's zone, such as {setting('timezone', 'Europe/Berlin')}",
        row,
    )


def _ending(sheet: Sheet, stamps: Stamps, zone: ZoneInfo | None) -> Floats:
    """Ends of intervals. At a clock change, some meters write the reading from just before it."""
    early, late = readings(stamps, zone)
    before = replace(stamps, wall=stamps.wall - 1)
    earlier, later = readings(before, zone)
    walls, counts = np.unique(stamps.wall, return_counts=True)
    if (np.isin(stamps.wall, walls[counts > 1]) & (early == late) & (earlier < later)).any():
        return instants(sheet, before, zone) + 1
    return np.where(np.isnan(early), earlier + 1, instants(sheet, stamps, zone))


def _refuse_skipped(layout: Layout, moments: Floats, cells: Sequence[str], zone: ZoneInfo | None) -> None:
    """Some exports have empty rows for the hour that the clock skips. A value there means another zone."""
    sheet = layout.sheet
    for row in np.flatnonzero(np.isnan(moments)).tolist():
        if np.isnan(moments).all() or not all(
            is_missing(sheet.columns[c][row]) for c in layout.columns("number")
        ):
            raise sheet.error(
                f"{quoted(cells[row])} does not exist in {zone}, where the clock skips it; if the file "
                f"keeps no summer time, set a fixed zone such as {setting('timezone', 'UTC+1')}",
                row,
            )


def _ends(
    sheet: Sheet, column: int, cells: list[str], starts: Floats, zone: ZoneInfo | None, settings: TableFormat
) -> Floats:
    """Each row's end: of the instants that its cell can mean, the first after the start."""
    count = len(starts)
    both = read_stamps(replace(sheet, lines=[*sheet.lines, *sheet.lines]), column, cells, settings.date_order)
    begun, ended = (Stamps(both.wall[half], both.offset[half]) for half in (slice(count), slice(count, None)))
    if zone is None and np.isnan(ended.offset).any():
        ended = replace(ended, offset=np.where(np.isnan(ended.offset), begun.offset, ended.offset))
    early, late = readings(begun, zone)
    by_the_clock = np.where(early < late, starts + ended.wall - begun.wall, np.nan)
    overnight = np.where(begun.wall // DAY == ended.wall // DAY, ended.wall + DAY, ended.wall)
    options = [*readings(ended, zone, skipped=True), by_the_clock]
    options += [readings(replace(ended, wall=overnight), zone, skipped=True)[0]]
    lengths = np.array(options) - starts
    length = np.where(lengths > 0, lengths, np.inf).min(axis=0)
    if (wrong := np.isinf(length) & np.isfinite(starts)).any():
        raise sheet.error("the interval ends before it begins", int(wrong.argmax()), column)
    length[np.isinf(length)] = 0
    length += np.where(length % 60 >= 59, 60 - length % 60, 0)  # 00:00:00 to 00:14:59
    return np.asarray(starts + length + 60 * (length % 300 == 240).all())  # 00:00 to 00:14
