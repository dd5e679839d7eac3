"""When each row of a series file begins and ends."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.errors import quoted
from gridmodel.io.tables.dates import DAY, Stamps, is_clock, plain, read_stamps, split_range
from gridmodel.io.tables.labels import pick_by_label
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.localtime import instants, readings, zone_in
from gridmodel.io.tables.numbers import is_missing
from gridmodel.io.tables.periods import period_starts
from gridmodel.io.tables.sheet import Sheet, setting
from gridmodel.io.tables.steps import held_seconds
from gridmodel.io.tables.timecolumns import TimeColumn, has_offset, offset_column, time_columns
from gridmodel.settings.series import TableFormat
from gridmodel.zones import time_zone


@dataclass(frozen=True)
class Timeline:
    """The rows in order of time, one for each instant. Times are seconds from 1970."""

    rows: Ints
    stamps: Floats  # when a counter was read
    starts: Floats
    ends: Floats
    repeats: Ints  # (2, R): rows that share a time with an earlier row, over that row
    utc_offset: float  # of the first row's clock
    spacing: tuple[str, ...] = ()  # what was assumed to get `starts` and `ends`
    doubts: tuple[str, ...] = ()  # of the zone
    stamp_doubts: tuple[str, ...] = ()  # of `starts` and `ends`


def read_timeline(
    layout: Layout, settings: TableFormat, site_zone: ZoneInfo | None, lone_seconds: float
) -> Timeline:
    """A table of one row, which has no step of its own, lasts `lone_seconds`."""
    sheet = layout.sheet
    time, until = time_columns(layout, settings)
    if numbered := _numbered(layout, time, settings, site_zone):
        return numbered
    begun, ended = time.cells(sheet), until.cells(sheet) if until else None
    if len(split_range(begun[0])) == 2:
        halves = [[*split_range(cell), ""] for cell in begun]
        begun, ended = [half[0] for half in halves], [_dated(half[1], half[0]) for half in halves]
    if (offsets := offset_column(layout)) and not has_offset(begun[0]):
        begun = [f"{plain(cell)} {offset.strip()}" for cell, offset in zip(begun, offsets, strict=True)]
    stamps = read_stamps(sheet, time.date, begun, settings.date_order)
    stamps = stamps if ended or settings.stamp == "start" else _with_closing_midnights(stamps)
    zone = _zone(layout, time, stamps, settings, site_zone)
    logged = bool(layout.channel_types) and bool((stamps.wall % DAY).any())  # SMA logs each mean at its end
    at_end = not ended and (
        settings.stamp == "end" if settings.stamp else time.is_end(sheet) or _closes_days(stamps) or logged
    )
    moments = _ending(sheet, stamps, zone) if at_end else instants(sheet, stamps, zone)
    _refuse_skipped(layout, moments, begun, zone, _stated_zone(layout, time)[1])
    order = np.argsort(moments, kind="stable")[: int(np.isfinite(moments).sum())]
    fresh = np.diff(moments[order], prepend=-np.inf) > 0
    rows = order[fresh]
    repeats = np.array([order[~fresh], rows[fresh.cumsum() - 1][~fresh]])
    times = moments[rows]
    offset = float(stamps.wall[rows[0]] - times[0])
    doubts = () if _stated_zone(layout, time)[1] else _zone_doubts(stamps, times, zone)
    if ended:
        ends = _ends(sheet, (until or time).date, [*begun, *ended], moments, zone, settings)[rows]
        if (early := np.flatnonzero(ends[:-1] > times[1:] + 1)).size:
            raise sheet.error(
                f"this interval overlaps that on line {sheet.lines[rows[early[0] + 1]]}; keep one series in "
                f"the file{pick_by_label(layout, int(rows[early[0]]), int(rows[early[0] + 1]))}",
                int(rows[early[0]]),
            )
        return Timeline(rows, times, times, ends, repeats, offset, doubts=doubts)
    spacing = [f"each time marks the {'end' if at_end else 'start'} of its interval"]
    if len(times) == 1:
        spacing.append(f"the only row is taken to last {lone_seconds / 60:g} minutes")
        held = np.array([lone_seconds])
    else:
        on_change = settings.gaps == "hold" or sheet.keys[time.date] in ("last_changed", "last_updated")
        held = held_seconds(spacing, -times[::-1] if at_end else times, on_change)[:: -1 if at_end else 1]
    starts, ends = (times - held, times) if at_end else (times, times + held)
    unsure = () if at_end or settings.stamp or time.is_start(sheet) else _stamp_doubts(stamps)
    return Timeline(rows, times, starts, ends, repeats, offset, tuple(spacing), doubts, unsure)


def _with_closing_midnights(stamps: Stamps) -> Stamps:
    """Some meters write the end of a day's last interval as 00:00 under that day's own date."""
    forward = np.median(np.diff(stamps.wall)) > 0 if len(stamps.wall) > 2 else True
    wall = stamps.wall if forward else stamps.wall[::-1]
    midnight = wall % DAY == 0
    closing = (
        midnight & (np.diff(wall, prepend=np.nan) <= 3600 - DAY) & (np.diff(wall, prepend=np.nan) > -DAY)
    )
    closing[2:] &= wall[1:-1] > wall[:-2]  # it ends a rising run
    closing[:-1] &= np.diff(wall) // DAY != 0  # and begins none, as a second series of that day would
    if not closing.any() or (midnight & ~closing)[1:].any():
        return stamps
    return replace(stamps, wall=stamps.wall + DAY * (closing if forward else closing[::-1]), has_24=True)


def _stamp_doubts(stamps: Stamps) -> tuple[str, ...]:
    walls = np.unique(stamps.wall)
    hourly = len(walls) > 23 and walls[1] - walls[0] == 3600 and np.isnan(stamps.offset).all()
    if not (hourly and walls[0] % DAY == 3600 and walls[-1] % DAY == 0):
        return ()
    return (
        "the times run from 01:00 to 00:00, as the ends of hours do, but are read as starts; "
        f"set {setting('stamp', 'end')} if they are ends, or else {quoted('start')}",
    )


def _zone_doubts(stamps: Stamps, times: Floats, zone: ZoneInfo | None) -> tuple[str, ...]:
    """A clock with no summer time is refused in spring. In autumn it only lacks the repeated hour."""
    early, late = readings(stamps, zone)
    twice = late > early
    if not twice.any() or np.isin(late[twice], times).any() or times[-1] < late[twice].max():
        return ()
    if len(times) < 3 or np.median(np.diff(times)) > 3600 or not np.isin(late[twice].max() + 3600, times):
        return ()
    hours = (stamps.wall[twice][0] - late[twice][0]) / 3600
    fix = f"set {setting('timezone', f'UTC{hours:+g}')}" if hours % 1 == 0 else "write each time's offset"
    return (
        f"the hour that {zone} repeats in autumn is there only once; if the file keeps no summer time, {fix}",
    )


def _closes_days(stamps: Stamps) -> bool:
    """Whether days run to 24:00, or the file from 00:15 to 00:00.

    From 01:00 it may be a day of UTC, and two days with offsets may be a program's rolling forecast.
    """
    walls = np.unique(stamps.wall)
    step = walls[0] % DAY
    least = 2 * DAY if np.isfinite(stamps.offset).any() else 2 * step
    return stamps.has_24 or bool(
        walls[-1] - walls[0] > least
        and 0 < step <= 1800
        and walls[1] - walls[0] == step
        and walls[-1] % DAY == 0
    )


def _numbered(
    layout: Layout, time: TimeColumn, settings: TableFormat, site_zone: ZoneInfo | None
) -> Timeline | None:
    """The timeline of a table whose rows have a date and the number of a period in that day."""
    sheet = layout.sheet
    if time.clock is None or layout.kinds[time.clock] != "number":
        return None
    days = read_stamps(sheet, time.date, sheet.columns[time.date], settings.date_order)
    numbers = np.array([float(n) if n.strip().isdecimal() else 0 for n in sheet.columns[time.clock]])
    found = period_starts(days, numbers, _zone(layout, time, days, settings, site_zone))
    by_the_clock = time.counts_hours(sheet)
    if found is None or (by_the_clock and found[1] != 3600):
        if by_the_clock:
            return None
        raise sheet.error(
            "the periods must count from 1 through one whole day or more, each once; or write their times",
            column=time.clock,
        )
    starts, step = found
    rows = np.argsort(starts)
    offset = float(days.wall[0] + (numbers[0] - 1) * step - starts[0])
    spacing = f"{quoted(sheet.names[time.clock])} counts periods of {step // 60} minutes from local midnight"
    starts = starts[rows]
    return Timeline(rows, starts + step, starts, starts + step, np.empty((2, 0), int), offset, (spacing,))


def _dated(end: str, start: str) -> str:
    """The end of a range, with the start's date if it has none."""
    return f"{re.split(r'[ T](?=[0-9]{1,2}:)', start)[0]} {end}" if is_clock(end) else end


def _zone_titles(layout: Layout) -> str:
    sheet = layout.sheet
    titles = " ".join(
        title for title in layout.titles if re.search(r"(?i)(time|zeit|tijd) ?zone|\btimes\b", title)
    )
    for column in layout.columns("label"):
        if re.fullmatch(r"time_?zone|tz", sheet.keys[column]) and len(set(sheet.columns[column])) == 1:
            titles += f" {sheet.columns[column][0]}"
    return titles


def _stated_zone(layout: Layout, time: TimeColumn) -> tuple[ZoneInfo | None, bool]:
    found = zone_in(time.name(layout.sheet))
    return found if found[0] else zone_in(_zone_titles(layout))


def _zone(
    layout: Layout, time: TimeColumn, stamps: Stamps, settings: TableFormat, site_zone: ZoneInfo | None
) -> ZoneInfo | None:
    """The zone of times with no offset: the file's own word first, then the setting, then the site's."""
    sheet, titles = layout.sheet, _zone_titles(layout)
    stated, certain = _stated_zone(layout, time)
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


def _refuse_skipped(
    layout: Layout, moments: Floats, cells: Sequence[str], zone: ZoneInfo | None, stated: bool
) -> None:
    """Some exports have empty rows for the hour that the clock skips. A value there means another zone."""
    sheet = layout.sheet
    for row in np.flatnonzero(np.isnan(moments)).tolist():
        if np.isnan(moments).all() or not all(
            is_missing(sheet.columns[c][row]) for c in layout.columns("number")
        ):
            seasons = (datetime(2026, month, 1, tzinfo=zone or UTC).strftime("%z") for month in (1, 7))
            winter = min(map(int, seasons))
            fixed = f"UTC{winter // 100:+d}"
            fix = f"write {fixed} in its header" if stated else f"set {setting('timezone', fixed)}"
            fix = "write each time's offset" if winter % 100 or abs(winter) > 1200 else fix
            raise sheet.error(
                f"{quoted(cells[row])} does not exist in {zone}, where the clock skips it; if the file "
                f"keeps no summer time, give it a fixed zone: {fix}",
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
