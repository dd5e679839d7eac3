"""`coopgrid history`."""

import math
import sys
from datetime import UTC
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.daemon_options import OfShadow, OfSimulation, StateFolder
from controller.cli.options import OPERATE, parse_time

app = typer.Typer()


class Table(StrEnum):
    SLOTS = "slots"
    ASSETS = "assets"
    SITE = "site"
    DECISIONS = "decisions"
    EVENTS = "events"


@app.command(rich_help_panel=OPERATE)
def history(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[SITE]", help="The site file. Without it, give --state; times are then UTC."),
    ] = None,
    state: StateFolder = None,
    table: Annotated[
        Table, typer.Option(help="Microgrids' means, assets' channels, the site's cost, setpoints or events.")
    ] = Table.SLOTS,
    since: Annotated[str | None, typer.Option(metavar="TIME", help="Leave out what is earlier.")] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Stop before this.")] = None,
    shadow: OfShadow = False,
    simulated: OfSimulation = False,
) -> None:
    """Print what the daemon has recorded, as CSV."""
    from controller.state.database import state_folder
    from controller.state.export import write_history
    from controller.state.store import reading, recorded_path
    from gridmodel import InputError, load_site

    if path is None and state is None:
        raise InputError("history: name a site file, or give --state")
    site = load_site(path) if path else None
    zone = site.zone if site else UTC
    first, end = parse_time(since, zone, "--since"), parse_time(until, zone, "--until")
    span = first.timestamp() if first else -math.inf, end.timestamp() if end else math.inf
    if span[0] >= span[1]:
        raise InputError("--since is not before --until; swap them")
    with reading(recorded_path(state_folder(site.name if site else "", state), shadow, simulated)) as store:
        write_history(store, table, *span, zone, sys.stdout)
