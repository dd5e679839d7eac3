"""Files that repeat a banner and a header above each block of rows, as Green Button CSV does."""

import re
from dataclasses import dataclass, replace
from itertools import groupby, permutations

import numpy as np

from gridmodel.io.tables.dates import is_clock, is_date
from gridmodel.io.tables.layout import TIME_NAME
from gridmodel.io.tables.numbers import is_number, read_number
from gridmodel.io.tables.sheet import SAMPLE_ROWS, Rows, key

_USUAL_DATE = re.compile(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d")


@dataclass
class _Series:
    header: list[str]
    above: list[int]  # the rows of its first banner and header
    body: list[int]
    times: set[tuple[str, ...]]


def split_blocks(rows: Rows, notes: list[str]) -> dict[str, Rows]:
    """A table per series, by label. Blocks under the same header are one series unless their times repeat."""
    blocks = _blocks(rows)
    if not any(
        len(above) > 1 or _header(rows, above) != _header(rows, blocks[0][0]) for above, _ in blocks[1:]
    ):
        return {"": rows}
    series: list[_Series] = []
    for above, body in blocks:
        timed = [c for c, cell in enumerate(rows.cells[body[0]]) if is_date(cell) or is_clock(cell)]
        times = {tuple(cell.strip() for c, cell in enumerate(rows.cells[k]) if c in timed) for k in body}
        header = _header(rows, above)
        own = next((s for s in series if s.header == header and 2 * len(s.times & times) < len(times)), None)
        if own is None:
            series.append(own := _Series(header, above, [], set()))
        own.body += body
        own.times |= times
    notes.append(f"the file has {len(blocks)} blocks, which make {len(series)} series")
    roles = _roles(rows, series)
    return {
        f"block {k + 1} {roles.get(k, '')}".strip(): replace(
            rows,
            lines=[rows.lines[row] for row in one.above + one.body],
            cells=[rows.cells[row] for row in one.above + one.body],
        )
        for k, one in sorted(enumerate(series), key=lambda item: roles.get(item[0]) != "import")
    }


def _header(rows: Rows, above: list[int]) -> list[str]:
    return [key(cell) for row in above[-1:] for cell in rows.cells[row] if cell.strip()]


def _blocks(rows: Rows) -> list[tuple[list[int], list[int]]]:
    """The row numbers of each block's banner with its header, and of its body."""
    first = next(
        (r for r in rows.cells[:SAMPLE_ROWS] if any(map(is_date, r)) and any(map(is_number, r))), None
    )
    if first is None:
        return []
    when = [*map(is_date, first)].index(True)

    def dated(k: int) -> bool:
        row = rows.cells[k]
        return len(row) > max(when, 1) and bool(_USUAL_DATE.match(row[when]) or is_date(row[when]))

    def is_header(row: list[str]) -> bool:
        words = [cell for cell in row if cell.strip()]
        timed = len(row) > when and TIME_NAME.search(key(row[when]))
        return bool(timed) and len(words) > 1 and not any(map(is_number, words))

    blocks: list[tuple[list[int], list[int]]] = []
    above: list[int] = []
    for is_body, group in groupby(range(len(rows.cells)), dated):
        run = list(group)
        if not is_body or not any(is_number(cell) for k in run[:SAMPLE_ROWS] for cell in rows.cells[k]):
            above += run
        elif not blocks or (above and is_header(rows.cells[above[-1]])):
            blocks.append((above, run))
            above = []
        else:  # stray rows stay in the body, where the reader names them
            blocks[-1][1].extend(above + run)
            above = []
    return blocks


def _roles(rows: Rows, series: list[_Series]) -> dict[int, str]:
    """Of three unlabelled series, one never below zero and one never above may add up to the third."""
    if len(series) != 3 or len({len(one.body) for one in series}) > 1:
        return {}
    try:
        cells = [[next(filter(is_number, rows.cells[k]), "") for k in one.body] for one in series]
        values = [np.array([read_number(c.replace(",", "."), ".")[0] for c in own]) for own in cells]
    except ValueError:
        return {}
    for bought, sold, net in permutations(range(3)):
        signed = not (values[bought] < 0).any() and not (values[sold] > 0).any()
        error = np.nansum(np.abs(values[bought] + values[sold] - values[net]))
        if signed and (values[sold] < 0).any() and error <= 0.02 * np.nansum(values[bought] - values[sold]):
            return {bought: "import", sold: "export", net: "net"}
    return {}
