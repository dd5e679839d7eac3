"""`coopgrid peak`: the month's peak import, on which the demand charge is planned."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.commands.operate import NEEDS_TOKEN, Address
from controller.cli.daemon_options import OfShadow, StateFolder
from controller.cli.options import OPERATE, AsJson, print_json
from controller.web.address import DEFAULT

app = typer.Typer()


@app.command(rich_help_panel=OPERATE, epilog=f"{NEEDS_TOKEN} That is only to change a running one's peak.")
def peak(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[SITE]", help="A stopped daemon's site file. Without it, ask a running one."),
    ] = None,
    kw: Annotated[float | None, typer.Option("--set", metavar="KW", help="Make this the peak.")] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Forget the peak so far.")] = False,
    meter: Annotated[
        str | None, typer.Option(metavar="NAME", help="The one to change, if the site has several.")
    ] = None,
    http: Address = DEFAULT,
    state: StateFolder = None,
    shadow: OfShadow = False,
    as_json: AsJson = False,
) -> None:
    """Show, set or reset this month's peak import."""
    import math

    from controller.logs import printable
    from gridmodel.errors import InputError

    if reset and kw is not None:
        raise InputError("--set and --reset: choose one")
    kw = 0.0 if reset else kw
    if kw is None and meter is not None:
        raise InputError("--meter names the meter to change; add --set or --reset")
    if kw is not None and not math.isfinite(kw):
        raise InputError("--set: give a finite number of kW")
    if path is None and (state or shadow):
        raise InputError("--state and --shadow are for a stopped daemon; name its site file too")
    if path and http != DEFAULT:
        raise InputError("--http is for a running daemon; leave out the site file")
    document = _stored(path, state, shadow, meter, kw) if path else _running(http, meter, kw)
    if as_json:
        print_json(document)
    else:
        for name, peak_kw in document["peak_kw"].items():
            print(printable(f"{document['month']}  {name}  {peak_kw:,.1f} kW"))
    if error := document.get("storage_error"):
        print(f"The daemon cannot record, so a restart may undo this: {printable(error)}", file=sys.stderr)


def _running(address: str, meter: str | None, kw: float | None) -> dict[str, Any]:
    from controller.web.client import NoAnswer, fetch, order

    try:
        return fetch(address, "peak") if kw is None else order(address, "peak", meter=meter, kw=kw)
    except NoAnswer as error:
        print(f"{error}, or name the site file of a stopped one", file=sys.stderr)
        raise typer.Exit(1) from None


def _stored(
    path: Path, state: Path | None, shadow: bool, meter: str | None, kw: float | None
) -> dict[str, Any]:
    from datetime import UTC, datetime

    from controller.control.metering.peaks import peak_key, peaks_document
    from controller.state.database import database_path, state_folder
    from controller.state.memory import recall_peaks
    from controller.state.store import editing, reading
    from gridmodel import load_site

    site, now = load_site(path), datetime.now(UTC)
    file = database_path(state_folder(site.name, state), shadow)
    if kw is not None:
        key = peak_key(site, now, meter, kw)
        with editing(file) as store:
            store.set_peak(*key, kw)
    with reading(file) as store:
        return peaks_document(site, now, recall_peaks(store, site, now))
