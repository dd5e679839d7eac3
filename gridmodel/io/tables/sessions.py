"""A table of charging sessions: a row for each stay, at one charger or at many."""

from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridmodel.assets.ev import MAX_NEED_KWH, MAX_SESSIONS, Session, in_order
from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.dates import has_clock, is_date, read_stamps
from gridmodel.io.tables.localtime import readings, zone_in
from gridmodel.io.tables.numbers import decimal_mark, read_numbers
from gridmodel.io.tables.sheet import SAMPLE_ROWS, Sheet, key, listed, split_rows, tidy
from gridmodel.io.textfile import read_text

MAX_MEGABYTES = 30
ENERGY = ("energy_kwh", "delivered_energy_kwh")
CHARGER = ("charger", "station_id", "station")


class SessionTable:
    """Times with no offset are in `zone`, unless their header names another."""

    def __init__(self, path: Path, zone: ZoneInfo, notes: list[str]) -> None:
        rows = split_rows(read_text(path, MAX_MEGABYTES), path)
        if len(rows.cells) > MAX_SESSIONS + 1:
            raise InputError(f"{path}: has over {MAX_SESSIONS:,} sessions, which is the limit")
        heads = enumerate(rows.cells[:SAMPLE_ROWS])
        header = next((k for k, row in heads if any(key(cell).startswith("arrival") for cell in row)), 0)
        self._sheet = sheet = Sheet.of(rows, rows.cells[header], [], slice(header + 1, None), notes)
        self._zone, self._by_charger = zone, defaultdict[str, list[tuple[str, Session]]](list)
        column = next((sheet.keys.index(name) for name in CHARGER if name in sheet.keys), None)
        chargers = [""] * len(sheet.lines) if column is None else list(map(tidy, sheet.columns[column]))
        if any(chargers) and not all(chargers):
            raise sheet.error("the session has no charger", chargers.index(""), column)
        self._names: dict[str, str] = {}  # each charger as it is first written
        columns = self._times("arrival"), self._times("departure"), self._energies_kwh()
        for line, charger, arrival, departure, kwh in zip(sheet.lines, chargers, *columns, strict=True):
            session = Session(arrival=arrival, departure=departure, energy_kwh=kwh)
            name = self._names.setdefault(key(charger) or charger, charger)
            self._by_charger[name].append((f"line {line}", session))

    def of(self, name: str, is_shared: bool) -> tuple[Session, ...]:
        """The rows of the charger with this name; or all, if the table is of one charger and for one."""
        chargers, name = list(self._by_charger), self._names.get(key(name), name)
        if chargers == [""] or (len(chargers) == 1 and not is_shared):
            name = chargers[0]
        if name not in chargers:
            near = suggestion(name, chargers) or f"; its chargers are {listed(chargers)}"
            raise self._sheet.error(f"has no session at the charger {quoted(name)}{near}")
        return in_order(self._by_charger[name], self._zone, str(self._sheet.path))

    def _column(self, names: tuple[str, ...]) -> int:
        keys = self._sheet.keys
        if (name := next((name for name in names if name in keys), None)) is None:
            raise self._sheet.error(
                f"the header has no column {quoted(names[0])}; it needs arrival, departure and energy_kwh"
            )
        if keys.count(name) > 1:
            raise self._sheet.error(f"two columns are named {quoted(name)}; keep one")
        return keys.index(name)

    def _times(self, name: str) -> list[datetime]:
        sheet = self._sheet
        column = self._column((name, f"{name}_time", f"{name}_utc", f"{name}_time_utc"))
        cells, zone = sheet.columns[column], zone_in(sheet.names[column])[0] or self._zone
        for row, cell in enumerate(cells):
            if not (is_date(cell) and has_clock(cell)):
                raise sheet.error(f"{quoted(cell)} is not a date and time", row, column)
        early, late = readings(read_stamps(sheet, column, cells, None), zone)
        for row in np.flatnonzero(early != late).tolist():
            problem = f"the clocks change at {quoted(cells[row])} in {zone}; add the offset from UTC"
            raise sheet.error(problem, row, column)
        return [datetime.fromtimestamp(seconds, UTC) for seconds in early.tolist()]

    def _energies_kwh(self) -> list[float]:
        sheet, column = self._sheet, self._column(ENERGY)
        mark = decimal_mark(sheet, [column], "write the energies with two or four decimals")
        values, units = read_numbers(sheet, column, mark)
        for row, value in enumerate(values):
            if not 0 <= value <= MAX_NEED_KWH or (units and key(units[row]) not in ("", "kwh")):
                cell = quoted(sheet.columns[column][row].strip())
                raise sheet.error(f"{cell} is not an energy of 0 to {MAX_NEED_KWH:g} kWh", row, column)
        return list(values.tolist())
