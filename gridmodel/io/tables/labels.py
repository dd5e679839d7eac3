"""Tables that hold several series in one column, told apart by a label in each row."""

import re
from collections.abc import Sequence
from dataclasses import replace

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.layout import Layout
from gridmodel.io.tables.sheet import key, listed, setting, tidy

_NAMES_A_SERIES = re.compile(
    r"(entity|statistic|sensor|device|series|channel)(_id|_name)?|entity|topic|variable"
)


def labelled_rows(layout: Layout, label: str) -> list[int]:
    """The rows with a label that is, or else begins with, these words. "Column=label" looks in one column."""
    sheet = layout.sheet
    name, sign, rest = label.partition("=")
    named = bool(sign) and key(name) in sheet.keys
    columns = [sheet.keys.index(key(name))] if named else layout.columns("label")
    wanted = key(rest if named else label)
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
    if rows := labelled_rows(layout, label):
        return replace(layout, sheet=layout.sheet.only(rows))
    labels = [tidy(cell) for column in layout.columns("label") for cell in set(layout.sheet.columns[column])]
    raise layout.sheet.error(f"no row has the label {quoted(label)}{suggestion(label, labels[:1000])}")


def coupled_auction(layout: Layout) -> str | None:
    """The label of the auction that sets a zone's price, where an ENTSO-E export lists two."""
    sheet = layout.sheet
    auctions = set(sheet.columns[sheet.keys.index("sequence")]) if "sequence" in sheet.keys else set()
    return "Sequence 1" if auctions == {"Sequence 1", "Sequence 2"} else None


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
        raise _several(layout, max(told, key=told.__getitem__))


def _several(layout: Layout, column: int) -> InputError:
    labels = sorted({tidy(cell) for cell in layout.sheet.columns[column]})
    words = [label.partition(" ")[0] for label in labels]
    example = (
        words[0] if 1 < words.count(words[0]) < len(words) else labels[0]
    )  # day and night make one series
    return layout.sheet.error(
        f"the table holds several series: {listed(labels)}; pick one by its label, or by the words that the "
        f"label begins with, such as {setting('rows', example)}",
        column=column,
    )
