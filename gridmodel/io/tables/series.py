"""A file of values over time: a table, or a saved reply of a price or weather service."""

import re
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.intervals import Intervals
from gridmodel.io.responses.saved import read_response
from gridmodel.io.tables.columns import Reading, TimedTable
from gridmodel.io.tables.gaps import settle_gaps
from gridmodel.io.tables.labels import coupled_auction, labelled_rows, pick_rows
from gridmodel.io.tables.layout import Layout, find_layout
from gridmodel.io.tables.numbers import is_number
from gridmodel.io.tables.reshape import reshaped
from gridmodel.io.tables.sheet import MAX_MEGABYTES, key, listed, setting, split_rows
from gridmodel.io.tables.timecolumns import hour_columns
from gridmodel.io.tables.units import is_unit
from gridmodel.io.textfile import decode, read_bytes
from gridmodel.settings.series import FileSource, TableFormat
from gridmodel.slots import SlotGrid

UNEVEN_SLOT_MINUTES = 15
_IDENTIFIER = re.compile(r"(^|_)(id|ean|mpan|mprn|serial)(_code|_number)?$")


class SeriesFile:
    """Parsed once, for any number of columns. `notes` holds what was assumed of the file as a whole."""

    def __init__(
        self, path: Path, settings: TableFormat, zone: ZoneInfo | None = None, slot_seconds: float = 3600
    ) -> None:
        """`zone` is the site's, for times that state none. A table of one row lasts `slot_seconds`."""
        self.path, self._settings, self._zone = path, settings, zone
        self.notes: list[str] = []
        data = read_bytes(path, MAX_MEGABYTES)
        text = decode(data, path, settings.encoding, self.notes)
        try:
            self._response = read_response(data)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self._table: TimedTable | None = None
        if self._response:
            self.notes += self._response.notes
            self.names = list(self._response.columns)
        else:
            layout = find_layout(reshaped(split_rows(text, path), self.notes), self.notes)
            self._table = TimedTable(layout, settings, zone, slot_seconds)
            self.names = [layout.sheet.names[column] for column in _value_columns(layout)]
        self._by_key: dict[str, list[str]] = {}
        for name in self._table.layout.sheet.names if self._table else self.names:
            self._by_key.setdefault(key(name), []).append(name)

    @cached_property
    def _by_stem(self) -> dict[str, list[str]]:
        """Columns by their names without the unit at the end."""
        stems: dict[str, list[str]] = {}
        for name in self.names:
            words = key(name).split("_")
            for k in range(max(len(words) - 3, 1), len(words)):
                if is_unit(" ".join(words[k:])):
                    stems.setdefault("_".join(words[:k]), []).append(name)
        return stems

    def find(self, name: str) -> str | None:
        """The column that `name` means, whatever its case, its punctuation or the unit after it."""
        alike = self._by_key.get(key(name), [])
        found = [own for own in alike if own == name] or alike
        found = found or self._by_stem.get(key(name), [])
        if len(found) > 1:
            raise InputError(f"{self.path}: {quoted(name)} fits the columns {listed(found)}; rename one")
        return found[0] if found else None

    def read(self, name: str) -> Reading:
        """A column, by the name that `find` gives."""
        return self.read_as(FileSource.model_construct(file=str(self.path), column=name))

    def read_as(self, source: FileSource, signal: str = "") -> Reading:
        """The column that `source` asks for, in its unit; failing that, the one named as its `signal`."""
        name, label = source.column and self._named(source.column), source.rows
        if self._table is None:
            return self._from_response(name or self._only(source.column, self.names), source)
        table = self._table
        if source.column and not name and not label and labelled_rows(table.layout, source.column):
            label = source.column
        if label := label or coupled_auction(table.layout):
            table = replace(table, layout=pick_rows(table.layout, label))
        names = table.layout.sheet.names
        if not name:
            unknown = None if label == source.column else source.column
            filled = _filled_columns(table.layout) or _filled_columns(self._table.layout)
            if signal and len(filled) > 1 and (namesake := self.find(signal)) in filled:
                filled = [namesake]
            name = self._only(unknown, self.names if unknown else filled)
        if names.count(name) > 1:
            raise InputError(f"{self.path}: two columns are named {quoted(name)}; rename one")
        return table.read(names.index(name), source.unit, source.counter, source.scale)

    def _named(self, name: str) -> str | None:
        """As `find`, or the only column whose name begins with these words."""
        if found := self.find(name):
            return found
        begun = [own for own in self.names if key(own).startswith(key(name) + "_")]
        return begun[0] if len(begun) == 1 else None

    def _only(self, unknown: str | None, names: list[str]) -> str:
        """The one column that there is to read, when none is named."""
        if unknown:
            fix = suggestion(unknown, names) or f"; it has {listed(names) or 'none with numbers'}"
            raise InputError(f"{self.path}: has no column {quoted(unknown)}{fix}")
        if self._response and self._response.default:
            return self._response.default
        if not names:
            raise InputError(f"{self.path}: has no column of numbers beside its times")
        if len(names) > 1:
            raise InputError(
                f"{self.path}: has the columns {listed(names, 20)}; "
                f"pick one, such as {setting('column', names[0])}"
            )
        return names[0]

    def _from_response(self, name: str, source: FileSource) -> Reading:
        assert self._response
        if source.unit or source.counter or source.rows:
            raise InputError(
                f"{self.path}: a service's reply states its own units; take out unit, counter and rows"
            )
        column = self._response.columns[name]
        found, notes = settle_gaps(column.intervals, self._settings.gaps, self._zone, self.path, name)
        scaled = Intervals(found.starts, found.ends, found.values * source.scale)
        return Reading(name, scaled, column.unit, tuple(notes))


def on_slots(reading: Reading, grid: SlotGrid, path: Path) -> "pd.Series[float]":
    try:
        values = reading.intervals.on_slots(grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if values.empty:
        raise InputError(
            f"{path}: column {quoted(reading.column)}: the values cover no slot of {grid.minutes} minutes"
        )
    return values


def own_grid(reading: Reading, zone: ZoneInfo | None, minutes: int | None = None) -> SlotGrid:
    """Slots of `minutes`, or else of the file's finest regular step, in line with its rows."""
    intervals = reading.intervals
    lengths, counts = np.unique(np.round(intervals.ends - intervals.starts), return_counts=True)
    regular = [
        int(s) // 60 for s in lengths[counts >= 0.05 * counts.sum()] if s and s % 60 == 0 and 86400 % s == 0
    ]
    minutes = minutes or min(regular, default=UNEVEN_SLOT_MINUTES)
    offsets = np.unique(intervals.starts % (minutes * 60))
    if len(offsets) == 1 and offsets[0] % 900 == 0:
        return SlotGrid(minutes, int(offsets[0]))
    local = datetime.fromtimestamp(intervals.starts.min(), zone).utcoffset() if zone else None
    offset = reading.utc_offset if local is None else local.total_seconds()
    return SlotGrid(minutes, -round(offset) % (minutes * 60))


def _value_columns(layout: Layout) -> list[int]:
    hours = hour_columns(layout)
    columns = [c for c, kind in enumerate(layout.kinds) if kind in ("number", "empty") and c not in hours]
    return [column for column in columns if layout.sheet.names[column]]


def _filled_columns(layout: Layout) -> list[str]:
    """The columns with numbers in them; or the first alone, if the others hold nothing but zeros."""
    sheet = layout.sheet
    filled = [column for column in _value_columns(layout) if any(map(is_number, sheet.columns[column]))]
    filled = [column for column in filled if not _IDENTIFIER.search(sheet.keys[column])] or filled
    if len(filled) > 1 and not any(
        re.search("[1-9]", "".join(sheet.columns[column])) for column in filled[1:]
    ):
        sheet.note(
            f"the values are those of {quoted(sheet.names[filled[0]])}; the other columns are all zero"
        )
        filled = filled[:1]
    return [sheet.names[column] for column in filled]
