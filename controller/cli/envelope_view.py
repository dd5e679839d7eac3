"""A plan's operating envelopes, for programs, spreadsheets and people."""

import csv
import io
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from controller.cli.plan_view import MAX_COLUMNS, write_csv
from controller.control.envelopes.allocation import Envelope, FeederEnvelopes
from controller.control.envelopes.document import slots_document
from controller.control.envelopes.points import planned_points
from controller.planning.result import Plan
from gridmodel.mpc import State
from gridmodel.site import Site

ENDS = ("grid_min_kw", "grid_max_kw")


def plan_envelopes(site: Site, plan: Plan) -> list[Envelope]:
    source = FeederEnvelopes(site)
    return [source.envelope(point) for point in planned_points(site, State.initial(site), plan)]


def envelopes_document(site: Site, envelopes: Sequence[Envelope]) -> dict[str, list[dict[str, Any]]]:
    return {name: slots_document(site, envelopes, name) for name in site.index}


def write_csv_with_envelopes(site: Site, plan: Plan, envelopes: Sequence[Envelope], out: TextIO) -> None:
    """The plan's table, with two more columns for each microgrid."""
    write_csv(plan, table := io.StringIO())
    columns = [
        [f"{name}_{end}", *(slot[end] for slot in slots)]
        for name, slots in envelopes_document(site, envelopes).items()
        for end in ENDS
    ]
    rows = zip(csv.reader(table.getvalue().splitlines()), *columns, strict=True)
    csv.writer(out, lineterminator="\n").writerows([*planned, *ends] for planned, *ends in rows)


def show_envelopes(site: Site, envelopes: Sequence[Envelope]) -> None:
    few = len(site.index) <= MAX_COLUMNS + 1
    table = Table("slot", title="Operating envelopes, kW at the meter", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in site.index if few else ("narrowest", "median", "widest", "all together"):
        table.add_column(heading, justify="right")
    if not few:
        table.caption = "Widths of the ranges. --json and --csv give each."
    for envelope in envelopes:
        known_kw = envelope.range_kw[:, np.isfinite(envelope.range_kw[0])]
        if few:
            cells = [_span(*ends_kw) for ends_kw in envelope.range_kw.T]
        elif known_kw.size:
            widths_kw = np.quantile(known_kw[1] - known_kw[0], [0, 0.5, 1])
            cells = [*(f"{kw:.2f}" for kw in widths_kw), _span(*known_kw.sum(axis=1))]
        else:
            cells = ["none"] * 4
        table.add_row(f"{envelope.point.start.astimezone(site.zone):%H:%M}", *cells)
    Console(markup=False, highlight=False, emoji=False).print(table)


def envelope_warnings(site: Site, envelopes: Sequence[Envelope]) -> list[str]:
    if not (bare := [envelope for envelope in envelopes if all(envelope.reasons)]):
        return []
    first = bare[0].point.start.astimezone(site.zone)
    return [f"{len(bare)} slots have no envelope. At {first:%a %H:%M}, {bare[0].reasons[0]}."]


def _span(lowest_kw: float, highest_kw: float) -> str:
    return f"{lowest_kw:z.1f} to {highest_kw:z.1f}" if np.isfinite(lowest_kw) else "none"
