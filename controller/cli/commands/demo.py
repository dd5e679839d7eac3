"""`coopgrid demo`: broker, plant and controller together, on a simulated clock."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import PLAN, AsJson, print_json

app = typer.Typer()
DAY_IN_A_MINUTE = "1440"


@app.command(rich_help_panel=PLAN)
def demo(
    path: Annotated[
        Path | None, typer.Argument(metavar="[SITE]", help="Default: the 34-bus example.", show_default=False)
    ] = None,
    slots: Annotated[
        int | None, typer.Option(min=1, max=10**6, metavar="N", help="How many slots. Default: one day.")
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="X|max", help="Times faster than real time.")
    ] = DAY_IN_A_MINUTE,
    keep_running: Annotated[bool, typer.Option("--keep-running", help="Go on until Ctrl-C.")] = False,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page. Port 0 is any free one.")
    ] = "127.0.0.1:0",
    distributed: Annotated[bool, typer.Option("--distributed", help="One process for each party.")] = False,
    as_json: AsJson = False,
) -> None:
    """Watch a simulated site under control, through a real broker. Needs no set-up."""
    import asyncio
    import logging
    import secrets

    from rich.console import Console
    from rich.live import Live

    from controller import logs
    from controller.demo.central import run_demo
    from controller.demo.summary import DemoSummary
    from controller.demo.view import closing_lines, live_view, progress_line
    from controller.web.address import read_token
    from gridmodel import InputError, load_site
    from gridmodel.examples import example_site

    speedup, own_token = _speed(speed), read_token()
    if keep_running and (slots or distributed):
        raise InputError("--keep-running goes with neither --slots nor --distributed; leave one out")
    site = load_site(path or example_site("feeder34"))
    count = slots or site.time_grid.per_day
    end = None if keep_running else count
    token = own_token or secrets.token_urlsafe(16)
    console = Console(stderr=as_json, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def announce(url: str) -> None:
        console.print(f"The operator's page: {url}/" + ("" if own_token else f"#token={token}"))

    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
        logs.configure(logging.WARNING)

        def show(summary: DemoSummary) -> None:
            if console.is_terminal:
                live.update(live_view(site, summary, end), refresh=True)
            elif not as_json:
                console.print(f"{summary.time.astimezone(site.zone):%a %H:%M}  {progress_line(summary)}")

        if distributed:
            from controller.demo.distributed import run_distributed_demo

            result = asyncio.run(run_distributed_demo(site, count, speedup, show))
        else:
            result = asyncio.run(run_demo(site, end, speedup, show, http, token, announce))
    if as_json:
        print_json(result.totals)
    else:
        console.print("\n".join(["", *closing_lines(result)]))


def _speed(text: str) -> float | None:
    from gridmodel.errors import InputError, quoted

    try:
        if text.strip().lower() == "max":
            return None
        if 0.01 <= float(text) <= 1e9:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"--speed: {quoted(text)} is not a number from 0.01 to 1e9, or max")
