"""`coopgrid backtest`."""

from enum import StrEnum
from functools import partial
from typing import Annotated

import typer

from controller.cli.evidence import MAX_DAYS, Out, Scheduler, checked_window, deliver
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
    days: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            max=MAX_DAYS,
            help="Local days. Default: 1, or 7 for a site from your own files.",
        ),
    ] = None,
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
    from controller.studies.span import choose_span, trial_days
    from controller.studies.variants import with_window
    from forecasting.forecasters import default_method
    from gridmodel import load_site
    from gridmodel.io.tomlfile import read_toml

    site = load_site(site_file)
    if window_hours is not None:
        site = with_window(site, checked_window(site, window_hours))
    first = parse_time(start, site.zone)
    series = read_toml(site_file).get("series")
    if days is None and isinstance(series, dict) and "file" not in series:
        days = trial_days(site, first)  # a start with no file is new, so older sites keep their one day
    span = choose_span(site, first, days)
    method = forecast.value if forecast else default_method(site, span.start, live=False)
    deliver("backtest", partial(study.backtest, span, method), scheduler, out, as_json)
