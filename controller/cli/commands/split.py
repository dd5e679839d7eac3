"""`coopgrid split`: one folder for each party of the distributed solve."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import OPERATE, SiteFile

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def split(
    path: SiteFile,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write.", show_default=False)],
    plant: Annotated[
        bool,
        typer.Option("--plant", help="Add the user coopgrid-plant to the ACL, to try it on a simulator."),
    ] = False,
) -> None:
    """Write a folder for each party, with only its own data, and the broker's ACL. No file is overwritten."""
    from controller.distributed.agent.split import ACL_FILE, party_files
    from controller.distributed.transport.party import PARTY_FILE
    from gridmodel.io.sitefile import build_site
    from gridmodel.io.textfile import write_new
    from gridmodel.io.tomlfile import read_toml

    parsed = read_toml(path)
    files = party_files(build_site(parsed, path), parsed, plant)
    write_new(folder, files)
    parties = [name for name in files if name.endswith(PARTY_FILE)]
    print(f"Wrote {len(parties)} folders and {ACL_FILE} to {folder}. Give each owner its own, to run:")
    for name in parties:
        print(f"  coopgrid agent {shlex.quote(str(folder / name))} --broker URL")
