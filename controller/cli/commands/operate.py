"""`coopgrid pause`, `resume`, `override` and `set`: operator commands to a daemon, over its HTTP API."""

import sys
from typing import Annotated, Any

import typer

from controller.cli.options import OPERATE, AsJson, print_json
from controller.web.address import DEFAULT

app = typer.Typer()

Address = Annotated[str, typer.Option("--http", metavar="HOST:PORT", help="Where the daemon listens.")]
NEEDS_TOKEN = "Needs the daemon's token in COOPGRID_TOKEN, or in the file that COOPGRID_TOKEN_FILE names."


@app.command(rich_help_panel=OPERATE, epilog=NEEDS_TOKEN)
def pause(http: Address = DEFAULT, as_json: AsJson = False) -> None:
    """Hold batteries and links idle until `coopgrid resume`."""
    _report(_command(http, "pause"), as_json, "Paused, until `coopgrid resume`.")


@app.command(rich_help_panel=OPERATE, epilog=NEEDS_TOKEN)
def resume(http: Address = DEFAULT, as_json: AsJson = False) -> None:
    """End a pause and all overrides."""
    _report(_command(http, "resume"), as_json, "Resumed: the plan is in charge.")


@app.command(rich_help_panel=OPERATE, epilog=NEEDS_TOKEN)
def override(
    microgrid: Annotated[str, typer.Argument(metavar="MICROGRID", help="Whose battery.", show_default=False)],
    battery_kw: Annotated[float, typer.Option(metavar="KW", help="Positive charges, negative discharges.")],
    minutes: Annotated[float, typer.Option(metavar="N", help="For how long.")] = 30,
    http: Address = DEFAULT,
    as_json: AsJson = False,
) -> None:
    """Hold one battery at a power for a time, if that is safe."""
    status = _command(http, "override", microgrid=microgrid, battery_kw=battery_kw, minutes=minutes)
    _report(status, as_json, f"{microgrid} is held at {battery_kw:+g} kW for {minutes:g} minutes.")


@app.command("set", rich_help_panel=OPERATE, epilog=NEEDS_TOKEN)
def set_channels(
    microgrid: Annotated[str, typer.Argument(metavar="MICROGRID", help="Whose asset.", show_default=False)],
    asset: Annotated[str, typer.Argument(metavar="ASSET", help="Its name.", show_default=False)],
    settings: Annotated[
        list[str],
        typer.Argument(
            metavar="CHANNEL=VALUE...",
            help="A number, on or off, or a local time such as 07:00. null clears a channel.",
            show_default=False,
        ),
    ],
    http: Address = DEFAULT,
    as_json: AsJson = False,
) -> None:
    """Tell the daemon what an asset needs, such as a car's energy and deadline."""
    from gridmodel.errors import InputError, quoted

    values: dict[str, str] = {}
    for setting in settings:
        channel, _, value = setting.partition("=")
        if not (channel and value) or channel in ("microgrid", "asset", *values):
            raise InputError(f"{quoted(setting)}: write CHANNEL=VALUE with no spaces, once for each channel")
        values[channel] = value
    status = _command(http, "set", microgrid=microgrid, asset=asset, **values)
    _report(status, as_json, f"{asset} is set, and the plan follows.")


def _command(address: str, route: str, /, **arguments: object) -> dict[str, Any]:
    from controller.web.client import NoAnswer, order

    try:
        return order(address, route, **arguments)
    except NoAnswer as error:
        print(error, file=sys.stderr)
        raise typer.Exit(1) from None


def _report(status: dict[str, Any], as_json: bool, text: str) -> None:
    if as_json:
        print_json(status)
        return
    print(text)
    if status["role"] == "shadow":
        print("This daemon is a shadow, so nothing reaches the devices.", file=sys.stderr)
    elif not status["broker_connected"]:
        print("The daemon has no broker just now, so the devices have not been told yet.", file=sys.stderr)
