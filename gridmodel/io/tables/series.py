"""A file of values over time: a table, a workbook, meter data or a saved API response."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import Response
from gridmodel.io.tables.columns import Reading, TimedTable
from gridmodel.io.tables.contents import read_contents
from gridmodel.io.tables.gaps import settle_gaps
from gridmodel.io.tables.labels import IDENTIFIER, coupled_auction, labelled_rows, pick_rows
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.numbers import is_number
from gridmodel.io.tables.sheet import key, listed, setting
from gridmodel.io.tables.timecolumns import hour_columns
from gridmodel.io.tables.units import is_unit
from gridmodel.settings.series import FileSource, TableFormat
from gridmodel.slots import SlotGrid

UNEVEN_SLOT_MINUTES = 15


class SeriesFile:
    """Parsed once, for any number of columns.

    Of several sheets or blocks, a column whose name is in more than one is named "label: column".
    """

    def __init__(
        self, path: Path, settings: TableFormat, zone: ZoneInfo | None = None, slot_seconds: float = 3600
    ) -> None:
        """`zone` is the site's, for times that state none. A table of one row lasts `slot_seconds`."""
        self.path, self._settings, self._zone = path, settings, zone
        self._notes: list[str] = []
        contents = read_contents(path, settings, self._notes)
        self._response = contents if isinstance(contents, Response) else None
        layouts = {} if isinstance(contents, Response) else contents
        self._tables = {
            label: TimedTable(own, settings, zone, slot_seconds) for label, own in layouts.items()
        }
        self._read_labels = set(layouts) if len(layouts) == 1 else set()
        columns = [
            (label, layout.sheet.names[column])
            for label, layout in layouts.items()
            for column in _value_columns(layout)
            if len(layouts) == 1 or layout.kinds[column] == "number"
        ]
        counts = Counter(key(name) for _, name in columns if len(layouts) > 1)
        self._places = {
            f"{label}: " * (counts[key(name)] > 1) + name: (label, name) for label, name in columns
        }
        self.names = list(self._response.columns if self._response else self._places)
        self._by_key: dict[str, list[str]] = {}
        only = next(iter(layouts.values())) if len(layouts) == 1 else None
        for name in only.sheet.names if only else self.names:
            self._by_key.setdefault(key(name), []).append(name)
        for channel_type, name in zip(only.channel_types, only.sheet.names, strict=False) if only else ():
            self._by_key.setdefault(channel_type, []).append(name)

    @property
    def notes(self) -> list[str]:
        """What was assumed of the file as a whole, and of the tables that were read."""
        tables = [table for label, table in self._tables.items() if label in self._read_labels]
        own = [note for table in tables for note in table.layout.sheet.notes]
        return list(dict.fromkeys([*self._notes, *(self._response.notes if self._response else own)]))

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
            fix = "name one in full" if len(set(found)) == len(found) else "rename one"
            raise InputError(f"{self.path}: {quoted(name)} fits the columns {listed(found)}; {fix}")
        return found[0] if found else None

    def read(self, name: str) -> Reading:
        """A column, by the name that `find` gives."""
        return self.read_as(FileSource.model_construct(file=str(self.path), column=name))

    def read_as(self, source: FileSource, signal: str = "") -> Reading:
        """The column that `source` asks for, in its unit; failing that, the one named as its `signal`."""
        name = source.column and self._named(source.column)
        if len(self._tables) == 1:
            return self._from_table(next(iter(self._tables.values())), name, source, signal)
        name = name or (self.find(signal) if signal and not source.column else None)
        name = name or self._only(source.column, self.names)
        if self._response:
            return self._from_response(name, source)
        label, own_name = self._places[name]
        self._read_labels.add(label)
        return replace(self._from_table(self._tables[label], own_name, source, signal), column=name)

    def _from_table(self, whole: TimedTable, name: str | None, source: FileSource, signal: str) -> Reading:
        label = source.rows
        if source.column and not name and not label and labelled_rows(whole.layout, source.column):
            label = source.column
        layout = pick_rows(whole.layout, label) if label else coupled_auction(whole.layout)
        table = whole if layout is whole.layout else replace(whole, layout=layout)
        names = layout.sheet.names
        if not name:
            unknown = None if label == source.column else source.column
            filled = _filled_columns(layout) or _filled_columns(whole.layout)
            if signal and len(filled) > 1 and (namesake := self.find(signal)) in filled:
                filled = [namesake]
            varying = [own for own in filled if len(set(layout.sheet.columns[names.index(own)][:500])) > 2]
            name = self._only(unknown, self.names if unknown else filled, varying)
        if names.count(name) > 1:
            raise InputError(f"{self.path}: two columns are named {quoted(name)}; rename one")
        return table.read(names.index(name), source.unit, source.counter, source.scale)

    def _named(self, name: str) -> str | None:
        """As `find`, or the only column whose name begins with these words.

        In a name that the reader made up, such as "E1 import", they may stand anywhere.
        """
        if found := self.find(name):
            return found
        fitting = [own for own in self.names if key(own).startswith(key(name) + "_")]
        if not fitting and len(self._tables) != 1:
            fitting = [own for own in self.names if f"_{key(name)}_" in f"_{key(own)}_"]
        if len(fitting) > 1 and len(self._tables) != 1:
            raise InputError(
                f"{self.path}: {quoted(name)} fits the columns {listed(fitting)}; name one in full"
            )
        return fitting[0] if len(fitting) == 1 else None

    def _only(self, unknown: str | None, names: list[str], likely: Sequence[str] = ()) -> str:
        """The one column that there is to read, when none is named."""
        if unknown:
            fix = suggestion(unknown, names) or f"; it has {listed(names) or 'none with numbers'}"
            raise InputError(f"{self.path}: has no column {quoted(unknown)}{fix}")
        if self._response and self._response.default:
            return self._response.default
        if not names:
            raise InputError(f"{self.path}: has no column of numbers beside its times")
        if len(names) > 1:
            example = [*likely, *names][0]
            if quoted(example).endswith('..."'):  # a name too long to show, by the words that it begins with
                example = example[:70].rpartition(" ")[0]
            raise InputError(
                f"{self.path}: has the columns {listed(names, 20)}; "
                f"pick one, such as {setting('column', example)}"
            )
        return names[0]

    def _from_response(self, name: str, source: FileSource) -> Reading:
        assert self._response
        if source.unit or source.counter or source.rows:
            raise InputError(
                f"{self.path}: this format states its own units, and column picks a series; "
                "take out unit, counter and rows"
            )
        column = self._response.columns[name]
        found, notes = settle_gaps(column.intervals, self._settings.gaps, self._zone, self.path, name)
        scaled = Intervals(found.starts, found.ends, found.values * source.scale)
        return Reading(
            name, scaled, column.unit, tuple(notes), utc_offset=self._response.utc_offset, takes_unit=False
        )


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


def _identifies(layout: Layout, column: int) -> bool:
    """By its name, or as one long number in every row, such as an account's."""
    cells = layout.sheet.columns[column]
    repeated = len(cells) > 2 and re.fullmatch(r"\s*\d{7,}\s*", cells[0]) and len(set(cells)) == 1
    return bool(repeated or IDENTIFIER.search(layout.sheet.keys[column]))


def _filled_columns(layout: Layout) -> list[str]:
    """The columns with numbers in them; or the first alone, if the others hold nothing but zeros."""
    sheet = layout.sheet
    filled = [column for column in _value_columns(layout) if any(map(is_number, sheet.columns[column]))]
    filled = [column for column in filled if not _identifies(layout, column)] or filled
    names = {sheet.names[column] for column in filled}
    for column in list(filled):
        if (coarse := re.fullmatch(r"(.+) \(\d+min\)", sheet.names[column])) and coarse[1] in names:
            sheet.note(f"{quoted(coarse[1])} is read, which has shorter intervals than {quoted(coarse[0])}")
            filled.remove(column)
    if len(filled) > 1 and not any(
        re.search("[1-9]", "".join(sheet.columns[column])) for column in filled[1:]
    ):
        sheet.note(
            f"the values are those of {quoted(sheet.names[filled[0]])}; the other columns are all zero"
        )
        filled = filled[:1]
    return [sheet.names[column] for column in filled]
