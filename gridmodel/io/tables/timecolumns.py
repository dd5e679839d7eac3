"""Which of a table's columns give each row's time, its end and its zone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from gridmodel.errors import quoted, suggestion
from gridmodel.io.tables.dates import has_clock, is_clock, plain, split_range
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.localtime import zone_in
from gridmodel.io.tables.sheet import SAMPLE_ROWS, Sheet, key, listed
from gridmodel.settings.series import TableFormat

_END = re.compile(
    r"(^|_)(end|ending|ende|to|until|till|bis|tot|eind|fin|stop)(_|$|time|date|zeit|tijd|datum)"
)
_HOUR = re.compile(r"(hour|hr|stunde|uur|heure|hora|ora|godzina|hodina|timme|tunti)(_ending|_beginning)?")
_PERIOD = re.compile(r"(settlement|trading|delivery)?_?period[eo]?")


@dataclass(frozen=True)
class TimeColumn:
    """A date column, with the column that holds its time of day if that stands apart."""

    date: int
    clock: int | None

    def name(self, sheet: Sheet) -> str:
        columns = [self.date] if self.clock is None else [self.date, self.clock]
        return " ".join(f"{sheet.names[column]} {sheet.units[column]}".strip() for column in columns)

    def is_end(self, sheet: Sheet) -> bool:
        return bool(_END.search(self._words(sheet))) and not self.is_start(sheet)

    def is_start(self, sheet: Sheet) -> bool:
        return bool(re.search(r"(^|_)(from|von|van|start)(_|$)", self._words(sheet)))

    def _words(self, sheet: Sheet) -> str:
        return key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name(sheet)))

    def counts_hours(self, sheet: Sheet) -> bool:
        return self.clock is not None and bool(_HOUR.fullmatch(sheet.keys[self.clock]))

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
    """Columns of whole hours or numbered periods beside a bare date. They look like values, and are not."""
    sheet = layout.sheet
    dates = [sheet.columns[column][-1] for column in layout.columns("date")]
    if layout.columns("clock") or any(has_clock(date) and not re.fullmatch(r"\d{8}", date) for date in dates):
        return []
    numbers = layout.columns("number")
    hours = [column for column in numbers if _HOUR.fullmatch(sheet.keys[column])]
    return hours or [column for column in numbers if _PERIOD.fullmatch(sheet.keys[column])]


def time_cells(layout: Layout, settings: TableFormat) -> Sequence[str]:
    """Each row's time as written."""
    return time_columns(layout, settings)[0].cells(layout.sheet)


def time_columns(layout: Layout, settings: TableFormat) -> tuple[TimeColumn, TimeColumn | None]:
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
    times = [TimeColumn(day, clock) for day, clock in zip(days, clocks, strict=False)]
    times += [TimeColumn(date, None) for date in dates if all(date != time.date for time in times)]
    if settings.time_column:
        wanted = key(settings.time_column)
        chosen = [t for t in times if wanted in (sheet.keys[c] for c in (t.date, t.clock) if c is not None)]
        if not chosen:
            names = [sheet.names[time.date] for time in times]
            fix = suggestion(settings.time_column, names) or f"; the times are in {listed(names)}"
            raise sheet.error(f"has no column of times named {quoted(settings.time_column)}{fix}")
        return chosen[0], None
    head = sheet.only(range(min(len(sheet.lines), SAMPLE_ROWS)))
    counts = [len(set(time.cells(head))) for time in times]
    times = [
        time for time, count in zip(times, counts, strict=True) if 4 * count > max(counts)
    ]  # no bare day
    starts, ends = [t for t in times if not t.is_end(sheet)], [t for t in times if t.is_end(sheet)]
    if len(starts) > 1:  # such as UTC beside local time: the one that says more is safer
        starts = [t for t in starts if len(set(t.cells(sheet))) > 1] or starts
        starts = [t for t in starts if zone_in(t.name(sheet))[1] or has_offset(t.cells(sheet)[0])] or starts
        if len(sheet.lines) > 1:  # an end that all rows share is that of the export
            ends = [t for t in ends if len(set(t.cells(sheet))) > 1]
        sheet.note(f"the times are those of {quoted(starts[0].name(sheet))}; set time_column for another")
    if not starts:
        return ends[0], None
    alike = [end for end in ends if zone_in(end.name(sheet))[0] in (None, zone_in(starts[0].name(sheet))[0])]
    return starts[0], alike[0] if alike else None


def offset_column(layout: Layout) -> Sequence[str]:
    """The cells of a column that gives each row's zone, such as CET or +01:00."""
    sheet = layout.sheet
    for column in layout.columns("label"):
        if re.search(r"zone|offset|^tz$", sheet.keys[column]) and all(
            is_clock(f"00:00 {cell}") and cell.strip() for cell in set(sheet.columns[column])
        ):
            return sheet.columns[column]
    return ()


def has_offset(cell: str) -> bool:
    return bool(re.search(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$", cell.strip()))
