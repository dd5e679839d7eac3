"""`coopgrid check`: validate a site, and show what was read."""

from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.options import PLAN, AsJson, BrokerUrl, SiteFile, print_json

if TYPE_CHECKING:
    from gridmodel import Site

app = typer.Typer()
SHOWN_LINES = 20  # of signals, and of assumptions; --json has all


@app.command(rich_help_panel=PLAN)
def check(
    site_file: SiteFile,
    live: Annotated[
        bool,
        typer.Option(
            "--live", help="Listen to the devices too. Sends no setpoint. Exit status 1 on a fault."
        ),
    ] = False,
    broker: BrokerUrl = None,
    seconds: Annotated[float, typer.Option(metavar="S", help="How long --live listens.")] = 10,
    as_json: AsJson = False,
) -> None:
    """Check a site file and its tables, and show what was read and what was assumed."""
    from adapters.devices import crash_notes
    from gridmodel.errors import InputError
    from gridmodel.io.sitefile import build_site
    from gridmodel.io.tomlfile import read_toml

    if broker and not live:
        raise InputError("--broker: only --live uses a broker; add --live")
    assumed: list[str] = []
    site = build_site(read_toml(site_file), site_file, assumed)
    after_crash = crash_notes(site)
    counts, signals = _counts(site), _signals(site)
    if not as_json:
        parts = ", ".join(f"{name} {count:,}" for name, count in counts.items())
        print(f"{site_file}: site {site.name} is valid: {parts}.")
        print(
            f"Plans cover {site.control.horizon_slots} slots of {site.time_grid.minutes} minutes, "
            f"in {site.zone}."
        )
        _print_list("Signals", [f"{name}: {text}" for name, text in signals.items()], SHOWN_LINES)
        _print_list("Assumed", assumed, SHOWN_LINES)
        _print_list("After a crash", after_crash, len(after_crash))
    elif not live:
        print_json(
            {"site": site.name, **counts, "signals": signals, "assumed": assumed, "after_crash": after_crash}
        )
    if live:
        from controller.cli.listen import listen

        raise typer.Exit(listen(site, broker, seconds, as_json))


def _counts(site: "Site") -> dict[str, int]:
    return {
        "microgrids": len(site.microgrids),
        "batteries": sum(microgrid.battery is not None for microgrid in site.microgrids),
        "links": len(site.links),
        "buses": len(site.feeder.buses) if site.feeder else 0,
    }


def _signals(site: "Site") -> dict[str, str]:
    """A line on each signal that the site file names: its span and range, or its live source."""
    from gridmodel.io.sitesignals import signal_places

    named = [name for name, _ in signal_places((site.tariff, *site.microgrids))]
    shapes = [shape for shape in (site.feeder.shapes if site.feeder else ()) if isinstance(shape, str)]
    lines = {}
    for name in dict.fromkeys([*named, *shapes, *site.sources]):
        if name in site.signals:
            values = site.signals.series(name).tz_convert(site.zone)
            span = f"{values.index[0]:%Y-%m-%d %H:%M} to {values.index[-1]:%Y-%m-%d %H:%M}"
            lines[name] = f"{span}, from {values.min():.4g} to {values.max():.4g}"
        else:
            lines[name] = f"live, from {site.sources[name].source}"
    return lines


def _print_list(title: str, lines: list[str], most: int) -> None:
    if lines:
        more = [f"and {len(lines) - most:,} more; --json lists all"] if len(lines) > most else []
        print(f"\n{title}:", *lines[:most], *more, sep="\n  ")
