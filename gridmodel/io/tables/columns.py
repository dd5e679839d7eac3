"""One column of a timed table as power in kW, a price per kWh, or plain values."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.arrays import Floats, Ints
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.tables.counters import counter_power, is_counter
from gridmodel.io.tables.gaps import settle_gaps
from gridmodel.io.tables.labels import pick_by_label, refuse_mixed, refuse_parallel
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.numbers import decimal_mark, read_numbers
from gridmodel.io.tables.reshape import UNFOLDED
from gridmodel.io.tables.sheet import key, setting
from gridmodel.io.tables.timecolumns import time_cells
from gridmodel.io.tables.timeline import Timeline, read_timeline
from gridmodel.io.tables.units import Unit, is_unit, named_unit, names_a_price, unit_in
from gridmodel.settings.base import LARGEST_NUMBER
from gridmodel.settings.series import TableFormat

_NO_USE = ("geen_verbruik", "pas_de_consommation", "no_consumption")  # a meter's word for an empty zero
_UNIT_TITLE = re.compile(r"(?i)\b(?:units?|einheit|eenheid|unité|uom|values in)\W+(\S+)")
_SET_OFF = re.compile(r"[(\[]([^()\[\]]{1,20})[)\]]|\b(?:in|en) ([^\s,;]{1,20})")


@dataclass(frozen=True)
class Reading:
    """A column's values, and what was assumed to get them."""

    column: str
    intervals: Intervals
    unit: str  # "kW", a price's ".../kWh", a response's own, or empty where the file states none
    notes: tuple[str, ...]
    anonymous: bool = False  # not even a column's name says what the values are
    utc_offset: float = 0.0  # seconds, of the clock in which the file begins
    takes_unit: bool = True  # whether the `unit` setting applies
    doubts: tuple[str, ...] = ()  # signs that the times are misread, each with its remedy


@dataclass(frozen=True)
class TimedTable:
    """A table whose rows are one series in time."""

    layout: Layout
    settings: TableFormat
    site_zone: ZoneInfo | None
    lone_seconds: float

    @cached_property
    def timeline(self) -> Timeline:
        refuse_mixed(self.layout)
        if self.layout.columns("label"):
            refuse_parallel(self.layout, time_cells(self.layout, self.settings))
        return read_timeline(self.layout, self.settings, self.site_zone, self.lone_seconds)

    @cached_property
    def _mark(self) -> str:
        fix = f'set {setting("decimal", "{likely}")} if that is its decimal mark, or else "{{other}}"'
        mark = self.settings.decimal or decimal_mark(self.layout.sheet, self.layout.columns("number"), fix)
        if mark == ",":
            self.layout.sheet.note("numbers have decimal commas")
        return mark

    @cached_property
    def _lines(self) -> Ints:
        return np.asarray(self.layout.sheet.lines)[self.timeline.rows]

    def read(
        self, column: int, unit_name: str | None = None, counter: bool | None = None, scale: float = 1.0
    ) -> Reading:
        sheet, timeline = self.layout.sheet, self.timeline
        name = sheet.names[column]
        notes: list[str] = []
        values, own_units = read_numbers(sheet, column, self._mark)
        values = self._with_stated_zeros(values, notes)
        unit, factors = self._unit(column, unit_name, own_units, notes)
        values = self._in_order(column, values * factors)
        intervals, rows = self._intervals(column, values)
        lines: Ints | None = np.asarray(sheet.lines)[rows]
        anonymous = not unit and (not self.layout.has_header or name.lower() in ("state", UNFOLDED))
        if counter := self._counts(column, values, unit, counter, anonymous):
            intervals, lines = self._counted(column, values, notes), None
        elif unit and unit.kind == "energy":
            hours = (intervals.ends - intervals.starts) / 3600
            intervals = Intervals(intervals.starts, intervals.ends, intervals.values / hours)
            notes.append(f"values are {unit.name} per interval, and are turned into mean kW")
        elif unit and unit.factor != 1:
            notes.append(
                f"values are turned from {unit.name} into {'kW' if unit.kind == 'power' else 'price/kWh'}"
            )
        for note in () if counter else timeline.spacing:
            sheet.note(note)
        if (absurd := np.abs(intervals.values * scale) > LARGEST_NUMBER).any():
            row = None if counter else int(rows[absurd.argmax()])
            raise sheet.error(
                f"a value is beyond {LARGEST_NUMBER:g}; empty the cell if it marks a fault", row, column
            )
        intervals, filled = settle_gaps(
            intervals, self.settings.gaps, self.site_zone, sheet.path, name, lines
        )
        scaled = Intervals(intervals.starts, intervals.ends, intervals.values * scale)
        shown = "" if unit is None else "price/kWh" if unit.kind == "price" else "kW"
        doubts = timeline.doubts + (() if counter else timeline.stamp_doubts)
        return Reading(name, scaled, shown, (*notes, *filled), anonymous, timeline.utc_offset, doubts=doubts)

    def _intervals(self, column: int, values: Floats) -> tuple[Intervals, Ints]:
        """The values with their rows. A column that states a longer interval than the table's skips rows."""
        timeline = self.timeline
        if stated := self.layout.stated_minutes(column):
            seconds, known = 60 * np.array(stated)[timeline.rows], np.isfinite(values)
            starts, ends = timeline.starts[known], timeline.starts[known] + seconds[known]
            if not (timeline.stamps == timeline.starts).all():
                starts, ends = timeline.ends[known] - seconds[known], timeline.ends[known]
            if not known.all() and known.any() and seconds[known].all() and (ends[:-1] <= starts[1:]).all():
                return Intervals(starts, ends, values[known]), timeline.rows[known]
        return Intervals(timeline.starts, timeline.ends, values), timeline.rows

    def _with_stated_zeros(self, values: Floats, notes: list[str]) -> Floats:
        sheet = self.layout.sheet
        for column in self.layout.columns("label") if np.isnan(values).any() else ():
            if words := [cell for cell in set(sheet.columns[column]) if key(cell) in _NO_USE]:
                notes.append(f"an empty value is zero where the row says {quoted(words[0])}")
                values = np.where(np.isnan(values) & np.isin(sheet.columns[column], words), 0.0, values)
        return values

    def _unit(
        self, column: int, given: str | None, own_units: list[str], notes: list[str]
    ) -> tuple[Unit | None, Floats | float]:
        """The column's unit, and each row's factor. A setting outranks the file, and a cell its header."""
        sheet = self.layout.sheet
        header = f"{sheet.names[column]} ({sheet.units[column]})"
        titled = [match[1] for title in self.layout.titles if (match := _UNIT_TITLE.search(title))]
        stated = unit_in(header) or (unit_in(titled[0]) if titled else None)
        if given:
            unit = named_unit(given)
            if stated and (stated.kind, stated.factor) != (unit.kind, unit.factor):
                notes.append(f"unit {unit.name} is set, though the file says {stated.name}")
            return unit, unit.factor
        texts = own_units or ([] if stated else self._unit_column(column))
        priced = "price " * names_a_price(sheet.names[column])
        units = {text: unit_in(f"{priced}({text})") or stated for text in dict.fromkeys(texts)}
        found = [unit for unit in units.values() if unit]
        if not found:
            stated = stated or self._title_unit(notes)
            return stated, stated.factor if stated else 1.0
        if len({unit.kind for unit in found}) > 1 or (None in units.values() and len(set(found)) > 1):
            raise sheet.error(f"mixes the units {found[0].name} and {found[-1].name}; use one", column=column)
        return found[0], np.array([(units[text] or found[0]).factor for text in texts])

    def _unit_column(self, column: int) -> list[str]:
        """The cells of the nearest column of units, looking to the right first."""
        sheet = self.layout.sheet
        priced = names_a_price(sheet.names[column])
        labels = sorted(self.layout.columns("label"), key=lambda c: (c < column, abs(c - column)))
        for other in labels:
            cells = set(sheet.columns[other])
            if all(map(is_unit, cells)) and (not priced or any(unit_in(f"price ({c})") for c in cells)):
                return list(sheet.columns[other])
        for other in labels:  # such as "Active import (kWh)"
            if all(_set_off(cell) for cell in set(sheet.columns[other])):
                return [_set_off(cell)[0] for cell in sheet.columns[other]]
        return []

    def _title_unit(self, notes: list[str]) -> Unit | None:
        """The one unit that the title gives for a single column, as in "Load profile in kWh"."""
        title = " ".join(self.layout.titles)
        texts = _set_off(title)
        if re.search(r"(?i)\bunit[eé]?\b", title):  # a header over a row of the export's details
            texts += [word for word in self.layout.titles[-1].split() if is_unit(word)]
        found = {unit for text in texts if (unit := unit_in("price " * names_a_price(title) + f"({text})"))}
        if len(found) != 1 or len(self.layout.columns("number")) > 1:
            return None
        unit = found.pop()
        notes.append(f"the title gives the unit, {unit.name}")
        return unit

    def _in_order(self, column: int, values: Floats) -> Floats:
        """One value for each time. A time may be repeated with the same value, or with none."""
        sheet, (again, first) = self.layout.sheet, self.timeline.repeats
        if len(again):
            values = values.copy()
            np.fmax.at(values, first, np.where(np.isnan(values[first]), values[again], np.nan))
            if (clash := np.isfinite(values[again]) & (values[again] != values[first])).any():
                k = int(clash.argmax())
                raise sheet.error(
                    f"the time is that of line {sheet.lines[first[k]]}, but the value is another; keep one "
                    f"of them{pick_by_label(self.layout, int(first[k]), int(again[k]))}",
                    int(again[k]),
                    column,
                )
            sheet.note(f"{len(again)} rows repeat a time and its value, and count once")
        return values[self.timeline.rows]

    def _counts(
        self, column: int, values: Floats, unit: Unit | None, given: bool | None, anonymous: bool
    ) -> bool:
        sheet = self.layout.sheet
        if unit and unit.kind == "energy":
            name = "_".join([*self.layout.channel_types[column : column + 1], sheet.keys[column]])
            verdict = is_counter(name, values) if given is None else "yes" if given else "no"
            if verdict == "maybe" or (given is None and self._idle_beside_a_counter(values)):
                raise sheet.error(
                    "the values seldom fall, so they may be a meter's running count or the energy of each "
                    f"interval; set {setting('counter', True)} or {setting('counter', False)}",
                    column=column,
                )
            return verdict == "yes"
        if given:
            raise sheet.error(
                f"a counter needs a unit of energy; set {setting('unit', 'kWh')} or Wh", column=column
            )
        metered = anonymous or re.search("counter|meter|stand", sheet.keys[column])
        if not unit and given is None and metered and is_counter(sheet.keys[column], values) == "yes":
            raise sheet.error(
                f"the values rise like a meter's count, but have no unit; set {setting('unit', 'kWh')} or Wh",
                column=column,
            )
        return False

    def _idle_beside_a_counter(self, values: Floats) -> bool:
        """The register of a tariff that is not in force stands still."""
        known = values[np.isfinite(values)]
        if not len(known) or not 0 < known.min() == known.max():
            return False
        sheet = self.layout.sheet
        for other in self.layout.columns("number")[:8]:
            with suppress(InputError):
                counts = read_numbers(sheet, other, self._mark)[0][self.timeline.rows]
                unit = unit_in(sheet.names[other])
                if unit and unit.kind == "energy" and is_counter(sheet.keys[other], counts) == "yes":
                    return True
        return False

    def _counted(self, column: int, readings: Floats, notes: list[str]) -> Intervals:
        sheet = self.layout.sheet
        power, falls = counter_power(self.timeline.stamps, readings)
        if not len(power.values):
            raise sheet.error("a counter needs two readings or more", column=column)
        if len(falls) > max(3, 0.2 * len(readings)):
            raise sheet.error(
                f"falls {len(falls)} times, which no counter does; set {setting('counter', False)}",
                int(self.timeline.rows[falls[0]]),
                column,
            )
        longest = float((power.ends - power.starts).max()) / 3600
        notes.append(
            f"values are a meter's count; its rise is spread evenly between readings, "
            f"up to {longest:.3g} hours apart"
        )
        if falls:
            notes.append(
                f"the count steps back or jumps on line {self._lines[falls[0]]}"
                + (f" and {len(falls) - 1} more" if len(falls) > 1 else "")
                + "; no energy is counted twice or below zero"
            )
        return power


def _set_off(text: str) -> list[str]:
    """The units that stand in brackets, or after "in"."""
    parts = [found[1] or found[2] for found in _SET_OFF.finditer(text)]
    return [part for part in parts if is_unit(part) and unit_in(part)]
