"""`coopgrid replay`."""

from typing import Annotated

import typer

from controller.cli.daemon_options import OfShadow, OfSimulation, StateFolder
from controller.cli.options import OPERATE, AsJson, SiteFile, parse_time, print_json

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def replay(
    path: SiteFile,
    state: StateFolder = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="The decision in force at this time.")
    ] = None,
    number: Annotated[
        int | None, typer.Option("--id", min=1, max=2**62, metavar="N", help="The decision with this id.")
    ] = None,
    shadow: OfShadow = False,
    simulated: OfSimulation = False,
    as_json: AsJson = False,
) -> None:
    """Compute a recorded decision again, and explain it. By default, the last one."""
    from controller import replay as replaying
    from controller.logs import printable
    from controller.state.database import state_folder
    from controller.state.store import reading, recorded_path
    from gridmodel import InputError, load_site

    if at and number:
        raise InputError("--at and --id: choose one")
    site = load_site(path)
    file = recorded_path(state_folder(site.name, state), shadow, simulated)
    with reading(file) as store:
        if (stored := store.decision(number, parse_time(at, site.zone, "--at"))) is None:
            raise InputError(
                f"{file}: holds no such decision; `coopgrid history --table decisions` lists them"
            )
        document = replaying.replay(site, stored)
    if as_json:
        print_json(document)
    else:
        print("\n".join(map(printable, replaying.explanation(document))))
