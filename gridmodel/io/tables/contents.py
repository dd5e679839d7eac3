"""What a data file holds, known by its content: tables, or series that state their own times and units."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

from gridmodel.errors import InputError, quoted
from gridmodel.io.meters.greenbutton import is_green_button, read_green_button
from gridmodel.io.meters.nem12 import is_nem, read_nem12
from gridmodel.io.responses.response import Response
from gridmodel.io.responses.saved import read_response
from gridmodel.io.tables.blocks import split_blocks
from gridmodel.io.tables.layout import Layout, find_layout
from gridmodel.io.tables.reshape import reshaped
from gridmodel.io.tables.sheet import MAX_MEGABYTES, Rows, listed, split_rows
from gridmodel.io.textfile import decode, read_bytes
from gridmodel.io.workbook import is_workbook, read_sheets
from gridmodel.settings.series import TableFormat
from gridmodel.zones import time_zone


def read_contents(path: Path, settings: TableFormat, notes: list[str]) -> Response | dict[str, Layout]:
    """Tables are keyed by their sheet or block. Each gathers its own notes."""
    data = read_bytes(path, MAX_MEGABYTES)
    if is_workbook(data):
        return _from_sheets(read_sheets(data, path, settings.sheet, settings.decimal, notes), settings, notes)
    text = decode(data, path, settings.encoding, notes)
    if settings.sheet:
        raise InputError(f"{path}: is not a workbook; take out sheet")
    try:
        response = read_green_button(text) if is_green_button(text) else read_response(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return response or _from_rows(split_rows(text, path), settings, notes)


def _from_rows(rows: Rows, settings: TableFormat, notes: list[str]) -> Response | dict[str, Layout]:
    if is_nem(rows):
        return read_nem12(rows, time_zone(settings.timezone) if settings.timezone else None)
    blocks = split_blocks(reshaped(rows, notes), notes)
    return {label: find_layout(block, []) for label, block in blocks.items()}


def _from_sheets(
    sheets: dict[str, Rows], settings: TableFormat, notes: list[str]
) -> Response | dict[str, Layout]:
    """A cover or summary sheet is passed over. A sheet of data that cannot be read is not."""
    tables: dict[str, Layout] = {}
    skipped: dict[str, InputError] = {}
    for title, rows in sheets.items():
        try:
            found = _from_rows(rows, settings, notes)
        except InputError as error:
            skipped[title] = error
            continue
        if isinstance(found, Response):
            notes.append(f"the sheet {quoted(title)} is read")
            return found
        for label, layout in found.items():
            if len(sheets) == 1 or (layout.columns("number") and len(layout.sheet.lines) > 1):
                tables[f"{title} {label}".strip()] = layout
    largest = max(sheets, key=lambda title: len(sheets[title].cells))
    if largest in skipped and not any(
        2 * len(t.sheet.lines) > len(sheets[largest].cells) for t in tables.values()
    ):
        fix = f"; or read another, with sheet = {quoted(next(iter(tables)))} (--sheet)" if tables else ""
        raise InputError(f"{skipped[largest]}{fix}")
    if not tables:
        raise InputError(f"{sheets[largest].path}: has no table of times and numbers, nor has another sheet")
    if unread := [title for title in sheets if not any(label.startswith(title) for label in tables)]:
        notes.append(f"sheets with no readable table of times and numbers are left out: {listed(unread)}")
    joined = _continued(tables, notes)
    return dict(sorted(joined.items(), key=lambda item: -len(item[1].sheet.lines)))  # a summary comes last


def _continued(tables: dict[str, Layout], notes: list[str]) -> dict[str, Layout]:
    """Sheets with the same header and other times, such as one for each month, are one table."""
    groups: list[tuple[list[str], set[tuple[str, ...]]]] = []
    for label, layout in tables.items() if len(tables) > 1 else ():
        timed = [layout.sheet.columns[c] for c in layout.columns("date") + layout.columns("clock")]
        times = set(zip(*timed, strict=True))
        for labels, seen in groups:
            first = tables[labels[0]]
            alike = (first.sheet.names, first.sheet.units) == (layout.sheet.names, layout.sheet.units)
            if alike and first.has_header and len(seen & times) <= min(1, len(times) // 24):
                labels.append(label)
                seen |= times
                break
        else:
            groups.append(([label], times))
    joined = dict(tables)
    for labels, _ in groups:
        if len(labels) > 1:
            first, sheets = tables[labels[0]], [joined.pop(label).sheet for label in labels]
            whole = replace(
                first.sheet,
                path=f"{first.sheet.path} or one that continues it",
                columns=[
                    [*chain(*parts)] for parts in zip(*(sheet.columns for sheet in sheets), strict=True)
                ],
                lines=[line for sheet in sheets for line in sheet.lines],
            )
            joined[labels[0]] = replace(first, sheet=whole)
            notes.append(f"sheets that continue each other are read as one: {listed(labels)}")
    return joined
