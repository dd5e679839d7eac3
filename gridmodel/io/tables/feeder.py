"""The feeder's two tables: its buses and its branches."""

import re
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import compress
from pathlib import Path

import numpy as np

from gridmodel.errors import InputError, quoted
from gridmodel.feeder import BALANCED_HIDES, Branch, Bus
from gridmodel.io.tables.numbers import decimal_mark, is_missing, is_number, read_numbers
from gridmodel.io.tables.sheet import SAMPLE_ROWS, Sheet, key, listed, split_rows, tidy
from gridmodel.io.tables.units import is_unit
from gridmodel.io.textfile import read_text
from gridmodel.settings.base import LARGEST_NUMBER

Names = tuple[str, ...]
MAX_BUSES = 50_000
MAX_MEGABYTES = 10
_ALIASES = {
    "from": "from_bus",
    "to": "to_bus",
    "phases": "phase",
} | {f"{part}_{unit}": f"{part}_ohm" for part in ("r", "x", "r0", "x0") for unit in ("ω", "ohms")}
_UNITS = {"kw": ("kw",), "kvar": ("kvar",), "ohm": ("ohm", "ohms", "ω"), "amps": ("a", "amps")}
_ONE_PHASE = {"a": "a", "b": "b", "c": "c", "l1": "a", "l2": "b", "l3": "c"}
_ALL_PHASES = ("", "abc", "all", "l1l2l3")


def read_buses(path: Path, notes: list[str], phases: int = 1) -> list[Bus]:
    """A balanced feeder needs no `phase`, so there that column may hold anything."""
    strict = phases == 3
    optional, spare = (("shape", "phase"), ()) if strict else (("shape",), ("phase",))
    table = _Table(path, ("bus", "p_kw", "q_kvar"), optional, notes, spare)
    names, p_kw, q_kvar = table.labels("bus"), table.numbers("p_kw"), table.numbers("q_kvar")
    drawing = [bool(p or q) for p, q in zip(p_kw, q_kvar, strict=True)]
    columns = names, p_kw, q_kvar, table.shapes(drawing), table.places, table.phases(strict)
    if not strict and set(table.phase_words()) - {*_ALL_PHASES, "3"}:
        notes.append(f"{path}: its one-phase loads {BALANCED_HIDES}; set phases = 3 in [feeder]")
    return [Bus(*row) for row in zip(*columns, strict=True)]


def read_branches(path: Path, notes: list[str], phases: int = 1) -> list[Branch]:
    zero_sequence = ("r0_ohm", "x0_ohm") if phases == 3 else ()
    table = _Table(path, ("from_bus", "to_bus", "r_ohm", "x_ohm", *zero_sequence), ("max_amps",), notes)
    ohms = {name: table.numbers(name) for name in ("r_ohm", "x_ohm", *zero_sequence)}
    for name in "r_ohm", "r0_ohm":
        for row, resistance in enumerate(ohms.get(name, ())):
            if resistance < 0:
                raise table.error(
                    f"the resistance {resistance:g} is negative; it must be 0 or more", row, name
                )
    max_amps = table.numbers("max_amps", absent=np.inf)
    for row, rating in enumerate(max_amps):
        if rating <= 0:
            raise table.error(
                f"{rating:g} allows no current; leave the cell empty for no limit", row, "max_amps"
            )
    columns = (
        table.labels("from_bus"),
        table.labels("to_bus"),
        ohms["r_ohm"],
        ohms["x_ohm"],
        max_amps,
        table.places,
        *(ohms[name] for name in zero_sequence),
    )
    return [Branch(*row) for row in zip(*columns, strict=True)]


def _column_key(name: str) -> str:
    return _ALIASES.get(key(name), key(name))


def _unknown_columns(names: list[str], needed: Names, optional: Names, place: str) -> list[str]:
    """The columns to leave out. One that looks like a misspelling is refused, as a limit would be lost."""
    keys = [_column_key(name) for name in names]
    known = (*needed, *optional)
    others = [tidy(name) for name, own in zip(names, keys, strict=True) if own not in (*known, "name", "")]
    for name in known:
        if keys.count(name) > 1:
            raise InputError(f"{place}: two columns are named {quoted(name)}; keep one")
        near = [other for other in others if SequenceMatcher(None, key(other)[:40], name).ratio() > 0.6]
        if name not in keys and near:
            raise InputError(
                f"{place}: unknown column {quoted(near[0])}; did you mean {quoted(name)}? "
                "Rename it, with its values in that unit"
            )
        if name not in keys and name in needed:
            raise InputError(
                f"{place}: the header has no column {quoted(name)}; it needs {', '.join(needed)}"
                + " (with phases = 3, the zero-sequence impedance too)" * ("0" in name)
            )
    return others


class _Table:
    """A table with fixed columns, whose header is the first row that names most of them.

    The `spare` columns are found, but count as unknown.
    """

    def __init__(
        self, path: Path, needed: Names, optional: Names, notes: list[str], spare: Names = ()
    ) -> None:
        rows = split_rows(read_text(path, MAX_MEGABYTES), path)
        if len(rows.cells) > MAX_BUSES + 1:
            raise InputError(f"{path}: has over {MAX_BUSES:,} rows, which is the limit of a feeder's size")
        header, most = 0, 0
        for k, row in enumerate(rows.cells[:SAMPLE_ROWS]):
            if (count := len({*map(_column_key, row)} & {*needed})) > most:
                header, most = k, count
            if most == len(needed):
                break
        names = rows.cells[header]
        keys = [_column_key(name) for name in names]
        if others := _unknown_columns(names, needed, optional, f"{path}: line {rows.lines[header]}"):
            notes.append(f"{path}: unknown columns are left out: {listed(others)}")
        below = rows.cells[header + 1] if header + 1 < len(rows.cells) else []
        units = below if all(is_unit(cell) and not is_number(cell) for cell in below) else []
        body = slice(header + 1 + bool(units), None)
        self._sheet = (
            Sheet.of(rows, names, units, body, notes)
            if rows.cells[body] or "bus" not in needed  # a feeder may serve its microgrids alone
            else Sheet(path, rows.separator, names, [""] * len(names), [()] * len(names), [], notes)
        )
        self._index = {name: keys.index(name) for name in (*needed, *optional, *spare) if name in keys}
        self._mark = decimal_mark(
            self._sheet,
            [column for name, column in self._index.items() if not name.endswith(("bus", "phase"))],
            "write the numbers with no thousands marks, and this one with two or four decimals",
        )
        self.places = [f"{path}: line {line}" for line in self._sheet.lines]

    def error(self, problem: str, row: int, name: str) -> InputError:
        return self._sheet.error(problem, row, self._index[name])

    def labels(self, name: str) -> list[str]:
        cells = [tidy(cell) for cell in self._sheet.columns[self._index[name]]]
        for row, cell in enumerate(cells):
            if not cell or not cell.isprintable():
                raise self.error(f"{quoted(cell)} is not a bus's name", row, name)
        if all(re.fullmatch(r"\d+[.,]0", cell) for cell in cells):  # whole numbers, saved as floats
            return [cell[:-2] for cell in cells]
        return cells

    def numbers(self, name: str, absent: float | None = None) -> list[float]:
        """With `absent`, the column and any of its cells may be left out."""
        sheet = self._sheet
        if absent is not None and name not in self._index:
            return [absent] * len(sheet.lines)
        column = self._index[name]
        values, units = read_numbers(sheet, column, self._mark)
        unit = name.rpartition("_")[2]
        for row, text in [(0, sheet.units[column]), *enumerate(units)]:
            if key(text) and key(text) not in _UNITS[unit]:
                raise self.error(f"the values must be in {unit}, not {quoted(text)}", row, name)
        for row in np.flatnonzero(~(np.abs(values) <= LARGEST_NUMBER)).tolist():
            cell = sheet.columns[column][row].strip()
            if not np.isnan(values[row]):
                raise self.error(f"{quoted(cell)} is beyond {LARGEST_NUMBER:g}", row, name)
            if absent is None or cell.startswith("#"):
                problem = f"{quoted(cell)} is not a number" if cell else "the cell is empty; write 0 for none"
                raise self.error(problem, row, name)
            values[row] = absent
        return list(values.tolist())

    def _cells(self, name: str) -> Sequence[str]:
        sheet = self._sheet
        return sheet.columns[self._index[name]] if name in self._index else [""] * len(sheet.lines)

    def phase_words(self) -> list[str]:
        return [re.sub(r"[\s,+-]", "", tidy(cell).lower()) for cell in self._cells("phase")]

    def phases(self, strict: bool) -> list[str | None]:
        """Each row's one phase, or None for all three. A number is refused, as 3 could be either."""
        cells, words = self._cells("phase"), self.phase_words()
        for row, word in enumerate(words):
            if strict and word not in _ONE_PHASE and word not in _ALL_PHASES:
                problem = f"{quoted(cells[row])} is not a phase; write a, b or c, or nothing for all three"
                raise self.error(problem, row, "phase")
        return [_ONE_PHASE.get(word) for word in words]

    def shapes(self, drawing: list[bool]) -> list[float | str]:
        """Each bus's signal or constant factor; 1 where there is none."""
        sheet, cells = self._sheet, self._cells("shape")
        shapes: dict[str, float | str] = {}
        for row, cell in enumerate(cells):
            if cell not in shapes and is_number(cell):
                shapes[cell] = float(read_numbers(sheet.only([row]), self._index["shape"], self._mark)[0][0])
            elif cell not in shapes:
                shapes[cell] = 1.0 if is_missing(cell) and "#" not in cell else tidy(cell)
        if blank := sum(map(is_missing, compress(cells, drawing))):
            sheet.note(f"{sheet.path}: {blank} buses have no shape, and draw the same power at all times")
        return [shapes[cell] for cell in cells]
