"""`coopgrid plant`: the simulator as devices."""

from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.options import TEST, AsJson, SiteFile, Start, parse_time, print_json
from controller.cli.speed import parse_speed

app = typer.Typer()


@app.command(rich_help_panel=TEST)
def plant(
    site_file: SiteFile,
    broker: Annotated[
        str,
        typer.Option(
            metavar="URL", help="mqtt://HOST:PORT, or none. Never one where the real devices report."
        ),
    ],
    real: Annotated[
        list[str] | None,
        typer.Option(metavar="MICROGRID", help="Leave this one to real hardware. Repeatable."),
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="True parameters, and faults to play.")
    ] = None,
    speed: Annotated[
        str | None,
        typer.Option(
            metavar="X|max", help="Publish a simulated clock at this speed. Default: the wall clock."
        ),
    ] = None,
    slots: Annotated[int | None, typer.Option(min=1, max=10**6, help="Stop after this many slots.")] = None,
    start: Start = None,
    as_json: AsJson = False,
) -> None:
    """Simulate the site's microgrids as the devices that the site file names."""
    import asyncio
    from datetime import UTC, datetime

    from adapters.devices.scope import scopes
    from adapters.endpoint import NO_BROKER, site_endpoint
    from controller import logs
    from gridmodel import InputError, load_site
    from simulator.live.launch import fetch_web_signals, serve_until_stopped
    from simulator.plant import Plant
    from simulator.scenario import load_scenario

    factor = None if speed is None else parse_speed(speed)
    if speed is None and start is not None:
        raise InputError("--start: the wall clock starts now; add --speed 1 for a simulated clock")
    if speed is not None and real:
        raise InputError("--real: hardware lives on the wall clock; leave out --speed")
    site = load_site(site_file)
    if broker == "none" and (speed or any(scope.settings.uses_broker for scope in scopes(site).values())):
        raise InputError("--broker: MQTT devices and a simulated clock need one; give mqtt://HOST:PORT")
    endpoint = NO_BROKER if broker == "none" else site_endpoint(site, broker)
    script = load_scenario(scenario, site) if scenario else None
    first = parse_time(start, site.zone) or site.start
    logs.configure()
    fetch_web_signals(site)
    now = datetime.now(UTC)
    simulated = Plant(site, now if speed is None else site.time_grid.floor(first or now), script, real or ())
    summary = asyncio.run(
        serve_until_stopped(
            simulated,
            endpoint,
            lambda service: (
                service.run_simulated(factor, slots) if speed else service.run_on_wall_clock(slots)
            ),
        )
    )
    if as_json:
        print_json(summary)
    else:
        print(*map(logs.printable, _described(summary, site.currency)), sep="\n")


def _described(summary: dict[str, Any], currency: str) -> list[str]:
    losses = ", ".join(f"{kind} {kwh:,.1f}" for kind, kwh in summary["losses_kwh"].items())
    return [
        f"Slots              {summary['slots']}",
        f"Setpoints applied  {summary['setpoints_applied']}",
        f"Cost               {summary['cost']:,.2f} {currency} ({summary['idle_cost']:,.2f} at rest)",
        f"Losses, kWh        {losses}",
        f"Violations         {summary['violations']} slots, {summary['preventable_violations']} of them "
        f"preventable ({summary['idle_violations']} at rest)",
        *("  {limit} at {where}, by up to {amount:.4g} {unit}".format(**worst) for worst in summary["worst"]),
    ]
