"""Tables that hold several series in one column, told apart by a label in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.numbers import is_missing
from gridmodel.io.tables.sheet import key, listed, setting, tidy

IDENTIFIER = re.compile(r"(^|_)(id|ean|mpan|mprn|serial)(_code|_number)?$")
_AND = " & "
_NAMES_A_SERIES = re.compile(
    r"(entity|statistic|sensor|device|series|channel)(_id|_name)?|entity|topic|variable"
)


class SeveralSeriesError(InputError):
    labels: Sequence[str] = ()


def labelled_rows(layout: Layout, label: str) -> list[int]:
    """The rows with a label that is, or else begins with, these words. "Column=label" looks in one column."""
    sheet = layout.sheet
    name, sign, value = label.partition("=")
    named = bool(sign) and key(name) in sheet.keys
    columns = [sheet.keys.index(key(name))] if named else layout.columns("label")
    wanted = key(value if named else label)
    keys = {column: {cell: key(cell) for cell in set(sheet.columns[column])} for column in columns}
    for exact in (True, False):
        for column in columns:
            cells = {
                c
                for c, own in keys[column].items()
                if (own == wanted if exact else own.startswith(wanted + "_"))
            }
            if cells:
                sheet.note(
                    f"only the rows whose {quoted(sheet.names[column])} is {listed(sorted(cells))} are read"
                )
                return [row for row, cell in enumerate(sheet.columns[column]) if cell in cells]
    return []


def pick_rows(layout: Layout, label: str) -> Layout:
    """Labels joined by " & " must all fit."""
    picked = f"{layout.picked}{_AND}{label}" if layout.picked else label
    if rows := labelled_rows(layout, label):
        return replace(layout, sheet=layout.sheet.only(rows), picked=picked)
    first, _, last = label.rpartition(_AND)
    if first:
        return pick_rows(pick_rows(layout, first), last)
    labels = [tidy(cell) for column in layout.columns("label") for cell in set(layout.sheet.columns[column])]
    raise layout.sheet.error(f"no row has the label {quoted(label)}{suggestion(label, labels[:1000])}")


def coupled_auction(layout: Layout) -> Layout:
    """Where an ENTSO-E export lists two auctions: the coupled one, and the other on days that lack it."""
    sheet = layout.sheet
    auctions = sheet.columns[sheet.keys.index("sequence")] if "sequence" in sheet.keys else ()
    if set(auctions) != {"Sequence 1", "Sequence 2"}:
        return layout
    days = [re.split(r"[ T]", cell.strip())[0] for cell in sheet.columns[layout.columns("date")[0]]]
    priced: dict[str, set[str]] = {auction: set() for auction in set(auctions)}
    for column in layout.columns("number"):
        for auction, day, cell in zip(auctions, days, sheet.columns[column], strict=True):
            if not is_missing(cell):
                priced[auction].add(day)
    second = priced["Sequence 2"] - priced["Sequence 1"]
    sheet.note('only the rows whose "Sequence" is "Sequence 1" are read')
    if second:
        sheet.note(f"sequence 2 stands in on days with no coupled auction: {listed(sorted(second))}")
    rows = [k for k, day in enumerate(days) if (auctions[k] == "Sequence 2") == (day in second)]
    return replace(layout, sheet=sheet.only(rows))


def pick_by_label(layout: Layout, row: int, other: int) -> str:
    """Advice on a `rows` setting that tells these two rows apart; nothing if none does."""
    sheet = layout.sheet
    for column in layout.columns("label") + layout.columns("number"):
        cells = sheet.columns[column]
        names_rows = layout.kinds[column] == "label" or IDENTIFIER.search(sheet.keys[column])
        if names_rows and key(cells[row]) not in ("", key(cells[other])) and sheet.keys[column]:
            return f", or pick one series with {_rows(layout, f'{sheet.names[column]}={tidy(cells[row])}')}"
    return ""


def _rows(layout: Layout, label: str) -> str:
    return setting("rows", f"{layout.picked}{_AND}{label}" if layout.picked else label)


def refuse_mixed(layout: Layout) -> None:
    """Rows of different sensors need not share a time, so their column is known by its name."""
    for column in layout.columns("label"):
        if (
            _NAMES_A_SERIES.fullmatch(layout.sheet.keys[column])
            and len(set(layout.sheet.columns[column])) > 1
        ):
            raise _several(layout, column)


def refuse_parallel(layout: Layout, times: Sequence[str]) -> None:
    """Refuse a table in which times repeat often, with labels that tell the repeats apart."""
    distinct = len(set(times))
    if distinct > 0.8 * len(times):
        return
    sheet = layout.sheet
    told = {
        column: len(set(zip(times, sheet.columns[column], strict=True))) for column in layout.columns("label")
    }
    if told and max(told.values()) > distinct:
        raise _several(layout, max(told, key=told.__getitem__), times)


def _several(layout: Layout, column: int, times: Sequence[str] = ()) -> InputError:
    sheet, cells = layout.sheet, layout.sheet.columns[column]
    labels = sorted({tidy(cell) for cell in cells})
    example = next((label for label in labels if key(label)), labels[0])
    word = example.partition(" ")[0]
    begun = {pair for pair in zip(times, cells, strict=False) if tidy(pair[1]).partition(" ")[0] == word}
    if 0 < len(begun) == len(dict(begun)):  # day and night share no time, so they make one series
        example = word
    elsewhere = (
        cell for other in layout.columns("label") if other != column for cell in set(sheet.columns[other])
    )
    if any(f"{key(cell)}_".startswith(f"{key(example)}_") for cell in elsewhere):
        example = f"{sheet.names[column]}={example}"
    problem = sheet.error(
        f"the table holds several series: {listed(labels)}; pick one by its label, or by the words that the "
        f"label begins with, such as {_rows(layout, example)}",
        column=column,
    )
    error = SeveralSeriesError(str(problem))
    error.labels = labels
    return error
