"""`coopgrid acl`: the broker's access rules for a site."""

from typing import Annotated

import typer

from controller.cli.options import OPERATE, SiteFile

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def acl(
    site_file: SiteFile,
    plant: Annotated[
        bool, typer.Option("--plant", help="Add the user coopgrid-plant, who may speak for any device.")
    ] = False,
) -> None:
    """Print a Mosquitto ACL in which each device can write only its own topics."""
    from adapters.acl import acl_text, site_grants
    from gridmodel.io.sitefile import load_site

    print(acl_text(site_grants(load_site(site_file), plant)), end="")
