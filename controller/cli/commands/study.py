"""`coopgrid study`."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.evidence import Days, Out, Scheduler, checked_window, deliver
from controller.cli.options import STUDY, AsJson, SiteFile, Start, parse_time

if TYPE_CHECKING:
    from controller.studies.report import Report
    from controller.studies.workers import Workers

app = typer.Typer()


class Study(StrEnum):
    TOPOLOGIES = "topologies"
    WINDOWS = "windows"
    CONVERGENCE = "convergence"
    VOLTAGE = "voltage"
    SHARES = "shares"


@app.command(rich_help_panel=STUDY)
def study(
    name: Annotated[Study, typer.Argument(metavar="NAME", help=", ".join(Study) + ".", show_default=False)],
    site_file: SiteFile,
    start: Start = None,
    days: Days = None,
    window_hours: Annotated[
        list[float] | None, typer.Option(metavar="W", help="For windows; may be repeated. Default: 1 to 8.")
    ] = None,
    out: Out = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Ask which links pay, how far to look, how ADMM converges, what the feeder bears, or who gains."""
    from controller.studies import convergence, shares, topologies, voltage, windows
    from controller.studies.span import choose_span
    from gridmodel import InputError, load_site

    if window_hours and name is not Study.WINDOWS:
        raise InputError(f"--window-hours is for the windows study; {name} plans the whole span at once")
    site = load_site(site_file)
    hours = [checked_window(site, window) for window in window_hours or ()]
    span = choose_span(site, parse_time(start, site.zone), days)
    studies: dict[Study, Callable[[Workers], Report]] = {
        Study.TOPOLOGIES: partial(topologies.topologies, span),
        Study.WINDOWS: partial(windows.windows, span, asked=hours),
        Study.CONVERGENCE: partial(convergence.convergence, span),
        Study.VOLTAGE: partial(voltage.voltage, span),
        Study.SHARES: partial(shares.shares, span),
    }
    deliver(name.value, studies[name], scheduler, out, as_json)
