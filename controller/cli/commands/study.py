"""`coopgrid study`."""

from collections.abc import Callable
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.evidence import MAX_DAYS, Out, Scheduler, checked_window, deliver
from controller.cli.options import STUDY, AsJson, SiteFile, Start, parse_time

if TYPE_CHECKING:
    from controller.studies.report import Report
    from controller.studies.workers import Workers

app = typer.Typer()
LOOP_DAYS = 20


class Study(StrEnum):
    TOPOLOGIES = "topologies"
    WINDOWS = "windows"
    CONVERGENCE = "convergence"
    VOLTAGE = "voltage"
    SHARES = "shares"
    SIZES = "sizes"
    CURTAILMENT = "curtailment"


def _of_sizes(metavar: str, text: str, min: int | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, min=min, rich_help_panel="For sizes")


@app.command(rich_help_panel=STUDY)
def study(
    name: Annotated[Study, typer.Argument(metavar="NAME", help=", ".join(Study) + ".", show_default=False)],
    site_file: SiteFile,
    start: Start = None,
    days: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=MAX_DAYS, help="Local days. Default: 1; for sizes, up to 365."),
    ] = None,
    window_hours: Annotated[
        list[float] | None, typer.Option(metavar="W", help="For windows; may be repeated. Default: 1 to 8.")
    ] = None,
    battery_kwh: Annotated[
        list[float] | None, _of_sizes("KWH", "May be repeated. Default: 0.25 to 2 times the site's.")
    ] = None,
    battery_kw: Annotated[
        list[float] | None, _of_sizes("KW", "May be repeated. Default: 0.5, 1 and 2 times the site's.")
    ] = None,
    cost_per_kwh: Annotated[float, _of_sizes("X", "The battery's price, per kWh of capacity.")] = 0,
    cost_per_kw: Annotated[float, _of_sizes("X", "Added per kW of power.")] = 0,
    cost_fixed: Annotated[float, _of_sizes("X", "Added whatever the size.")] = 0,
    loop_days: Annotated[
        int | None,
        _of_sizes(
            "N",
            f"Days of closed loop behind coopgrid's saving; whole months under a demand charge. "
            f"0 for none. Default: {LOOP_DAYS}.",
            min=0,
        ),
    ] = None,
    out: Out = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Weigh battery sizes, links, look-ahead, ADMM, the feeder's limits, who gains, or who is curtailed."""
    from controller.studies import convergence, shares, topologies, voltage, windows
    from controller.studies.curtailment import rules
    from controller.studies.sizing import sizes
    from controller.studies.span import choose_span, stretches
    from gridmodel import InputError, load_site
    from gridmodel.settings.base import LARGEST_NUMBER

    if window_hours and name is not Study.WINDOWS:
        raise InputError(f"--window-hours is for the windows study; {name} plans the whole span at once")
    costs = {"--cost-per-kwh": cost_per_kwh, "--cost-per-kw": cost_per_kw, "--cost-fixed": cost_fixed}
    others = {"--battery-kwh": battery_kwh, "--battery-kw": battery_kw, "--loop-days": loop_days}
    for flag, value in {**others, **costs}.items():
        if value and name is not Study.SIZES:
            raise InputError(f"{flag} is for the sizes study")
        if flag in costs and not 0 <= costs[flag] <= LARGEST_NUMBER:
            raise InputError(f"{flag}: must be a finite number, 0 or more")
    site = load_site(site_file)
    if name is Study.SIZES:
        tried = sizes.batteries(site, battery_kwh or (), battery_kw or ())
        price = sizes.Price(*costs.values()) if any(costs.values()) else None
        parts = stretches(site, parse_time(start, site.zone), days)
        looped = LOOP_DAYS if loop_days is None else loop_days
        deliver(name.value, partial(sizes.sizes, parts, tried, price, looped), scheduler, out, as_json)
        return
    hours = [checked_window(site, window) for window in window_hours or ()]
    span = choose_span(site, parse_time(start, site.zone), days)
    studies: dict[Study, Callable[[Workers], Report]] = {
        Study.TOPOLOGIES: partial(topologies.topologies, span),
        Study.WINDOWS: partial(windows.windows, span, asked=hours),
        Study.CONVERGENCE: partial(convergence.convergence, span),
        Study.VOLTAGE: partial(voltage.voltage, span),
        Study.SHARES: partial(shares.shares, span),
        Study.CURTAILMENT: partial(rules.curtailment, span),
    }
    deliver(name.value, studies[name], scheduler, out, as_json)
