"""`coopgrid backtest`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from controller.cli.evidence import Days, Out, Scheduler, checked_window, deliver
from controller.cli.options import STUDY, AsJson, SiteFile, Start, parse_time

app = typer.Typer()


class ForecastMethod(StrEnum):
    PERFECT = "perfect"
    NOISY = "noisy"
    LEARNED = "learned"
    PERSISTENCE = "persistence"


@app.command(rich_help_panel=STUDY)
def backtest(
    site_file: SiteFile,
    start: Start = None,
    days: Days = None,
    window_hours: Annotated[
        float | None, typer.Option(metavar="W", help="How far each plan looks. Default: horizon_hours.")
    ] = None,
    forecast: Annotated[
        ForecastMethod | None, typer.Option(help="Default: the site file's, or noisy.")
    ] = None,
    out: Out = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run the controller on past data, and compare it with idle, a rule, each alone and the optimum."""
    from controller.studies import backtest as study
    from controller.studies.span import choose_span
    from controller.studies.variants import with_window
    from forecasting.forecasters import default_method
    from gridmodel import load_site

    site = load_site(site_file)
    if window_hours is not None:
        site = with_window(site, checked_window(site, window_hours))
    span = choose_span(site, parse_time(start, site.zone), days)
    method = forecast.value if forecast else default_method(site, span.start, live=False)
    deliver("backtest", partial(study.backtest, span, method), scheduler, out, as_json)
