"""Delimited text as rows of cells, and as named columns under a header."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path
from typing import Self

from gridmodel.errors import InputError, quoted

MAX_MEGABYTES = 100
MAX_ROWS = 2_000_000
MAX_COLUMNS = 10_000
SAMPLE_ROWS = 200  # how far down a header is looked for


@dataclass(frozen=True)
class Rows:
    """A file's rows that hold anything, each with its line number."""

    path: Path | str  # as messages name the place: a file, or a sheet in one
    separator: str
    lines: list[int]
    cells: list[list[str]]


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of raw cells. `notes` gathers what its readers assume."""

    path: Path | str
    separator: str
    names: list[str]
    units: list[str]  # from a row under the header; empty text with none
    columns: list[Sequence[str]]
    lines: Sequence[int]
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Rows, names: list[str], units: list[str], body: slice, notes: list[str]) -> Self:
        """The rows in `body` under `names`. A short row is padded, and a repeated header is left out."""
        header = [tidy(name) for name in names]
        lines, cells = rows.lines[body], rows.cells[body]
        if names in cells:
            lines = [line for line, row in zip(lines, cells, strict=True) if row != names]
            cells = [row for row in cells if row != names]
        if not cells:
            raise InputError(f"{rows.path}: has a header but no rows of data")
        while header and not header[-1]:
            header.pop()
        for line, row in zip(lines, cells, strict=True):
            if len(row) > len(header) and "".join(row[len(header) :]).strip():
                fix = "; a number with a comma in it needs quotes" if rows.separator == "," else ""
                raise InputError(
                    f"{rows.path}: line {line}: has {len(row)} cells, and the header {len(header)}{fix}"
                )
        columns: list[Sequence[str]] = list(islice(zip_longest(*cells, fillvalue=""), len(header)))
        columns += [("",) * len(cells)] * (len(header) - len(columns))
        units = [tidy(unit) for unit in [*units, *[""] * len(header)][: len(header)]]
        return cls(rows.path, rows.separator, header, units, columns, lines, notes)

    @cached_property
    def keys(self) -> list[str]:
        return [key(name) for name in self.names]

    def only(self, rows: Sequence[int]) -> Self:
        columns: list[Sequence[str]] = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def error(self, problem: str, row: int | None = None, column: int | None = None) -> InputError:
        place = [] if row is None else [f"line {self.lines[row]}"]
        place += [] if column is None else [f"column {quoted(self.names[column])}"]
        return InputError(": ".join(filter(None, [str(self.path), ", ".join(place), problem])))


def tidy(cell: str) -> str:
    """A cell without the spaces around it, with its accents joined to their letters."""
    return unicodedata.normalize("NFC", cell).strip()


def key(name: str) -> str:
    """A name with case and punctuation evened out, so that "Load (kW)" is load_kw."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def parted(name: str) -> str:
    """A name with spaces between the words that capitals mark: "HourUTC" is "Hour UTC", and "kWh" stays."""
    return re.sub(r"(?<=[a-z]{2})(?=[A-Z])(?!(?<=k)W)", " ", name)


def listed(names: Sequence[str], limit: int = 8) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + more


def setting(name: str, value: str | bool) -> str:
    """A setting as both the site file and `coopgrid series` spell it."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name} = {str(value).lower()} (--{'' if value else 'no-'}{flag})"
    return f"{name} = {quoted(value)} (--{flag})"


def split_rows(text: str, path: Path | str) -> Rows:
    """Find the separator, and leave out empty rows and comments."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has over {MAX_ROWS:,} lines, which is the limit")
    declared = re.match(r'"?sep=([^"\n])"?[,;\t]*(?=\n)', text, re.IGNORECASE)
    text = text[declared.end() :] if declared else text
    separator = declared[1] if declared else _separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    lines, cells, line = [], [], 1
    try:
        for row in reader:
            if len(row) > MAX_COLUMNS:
                raise InputError(f"{path}: line {line}: has over {MAX_COLUMNS:,} columns, which is the limit")
            if reader.line_num - line > 1 and any(cell.count(separator) > 1 and "\n" in cell for cell in row):
                raise InputError(f"{path}: line {line}: a quote opens and swallows the next rows; close it")
            if row and ((row[0].strip() and row[0][0] != "#") or "".join(row[1:]).strip()):
                lines.append(line)
                cells.append(row)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{path}: line {line}: a cell never ends; look for a quote left open") from None
    if not cells:
        raise InputError(f"{path}: the file holds no table")
    return Rows(path, separator, lines, cells)


def _separator(text: str) -> str:
    """A tab or semicolon on most lines wins, since the commas beside it are decimal commas."""
    head = text[:500_000].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    lines = [re.sub(r'"[^"]*"', "", line) for line in head if not line.startswith("#")]
    spread = {mark: sum(mark in line for line in lines) for mark in ",\t;|"}
    for mark in "\t;":
        if spread[mark] > 0.6 * max(spread.values()):
            return mark
    return max(",|", key=lambda mark: (spread[mark], sum(line.count(mark) for line in lines)))
