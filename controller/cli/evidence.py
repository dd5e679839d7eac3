"""What `backtest` and `study` share: their options, their progress bars, and how a report is shown."""

import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import print_json

if TYPE_CHECKING:
    from controller.studies.report import Report
    from controller.studies.workers import Workers
    from gridmodel import Site

MAX_DAYS = 3660
MAX_ROWS = 64  # of one table, on a terminal


Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write JSON, CSV and a page with charts here.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: this machine's cores.")
]


def checked_window(site: "Site", hours: float) -> float:
    from gridmodel import InputError
    from gridmodel.settings.control import MAX_SLOTS

    if not 1 - 1e-6 <= hours / site.time_grid.hours <= MAX_SLOTS:
        raise InputError(
            f"--window-hours {hours:g}: a window holds 1 to {MAX_SLOTS} slots, "
            f"so here it must be from {site.time_grid.hours:g} to {MAX_SLOTS * site.time_grid.hours:g}"
        )
    return hours


def deliver(
    name: str, make: Callable[["Workers"], "Report"], scheduler: str | None, out: Path | None, as_json: bool
) -> None:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from controller.studies.folder import require_writable, write_report
    from controller.studies.page import NO_CHARTS
    from controller.studies.workers import Workers

    if out:
        require_writable(out, name)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bars = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bars.live:
        report = make(Workers(scheduler, bars))
        bars.live.transient = False  # after an error, its message stands alone
    if not bars.console.is_terminal:
        bars.console.line()
    try:  # files first, so that neither a closed pipe nor a full disk loses a long run
        charts = write_report(report, out) if out else False
    finally:
        if as_json:
            print_json(report.to_dict())
        else:
            _show(report)
    for warning in report.warnings:
        print(warning, file=sys.stderr)
    if out:
        print(f"Wrote {out / name}.html, with JSON and CSV beside it.", file=sys.stderr)
        if not charts:
            print(NO_CHARTS, file=sys.stderr)
    elif not as_json:
        print("For charts, the method and CSV, add --out DIR.", file=sys.stderr)


def _show(report: "Report") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from controller.logs import printable

    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200  # so that no number is folded in a file
    console.print(printable(report.title), style="bold")
    console.print(f"{report.span}\n")
    for table in report.tables:
        columns, rows = table.formatted()
        if not rows:
            continue
        shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
        for k, column in enumerate(columns):
            width = max(map(len, [*column.heading.split(), *(row[k] for row in rows)]))
            while len(textwrap.wrap(column.heading, width)) > 2:
                width += 1
            heading = printable(column.heading)
            shown.add_column(
                heading, justify="right" if column.form else "left", overflow="fold", width=width
            )
        for row in rows[:MAX_ROWS]:
            shown.add_row(*map(printable, row))
        console.print(table.title, style="bold")
        console.print(shown)
        console.print(f"and {len(rows) - MAX_ROWS:,} more, in --json and --out\n" * (len(rows) > MAX_ROWS))
    summary = Table.grid(padding=(0, 2))
    for label, value in report.headlines.items():
        summary.add_row(label, printable(value))
    console.print(summary)
