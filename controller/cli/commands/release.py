"""`coopgrid release`: return devices to their own defaults."""

import sys
from typing import Annotated

import typer

from controller.cli.options import OPERATE, BrokerUrl, SiteFile

CONNECT_SECONDS = 5

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def release(
    site_file: SiteFile,
    microgrids: Annotated[
        list[str] | None, typer.Argument(metavar="[MICROGRID]...", help="Default: all.", show_default=False)
    ] = None,
    broker: BrokerUrl = None,
) -> None:
    """Free devices from the last command, as after a crash. Exit status 1 if one could not be told."""
    import asyncio

    from adapters.clock import WallClock
    from adapters.devices import control_endpoint
    from adapters.devices.scope import scopes
    from adapters.exclusive import is_claimed
    from adapters.fleet import Fleet
    from adapters.mqtt import Connection
    from adapters.protocol import ONLINE, Topics
    from gridmodel.errors import InputError, quoted, suggestion
    from gridmodel.io.sitefile import load_site

    site = load_site(site_file)
    endpoint, names = control_endpoint(site, broker), list(dict.fromkeys(microgrids or site.index))
    for name in names:
        if name not in site.index:
            raise InputError(
                f"{site.path}: there is no microgrid {quoted(name)}{suggestion(name, site.index)}"
            )

    async def free() -> bool:
        statuses = []
        async with Connection(endpoint) as connection, Fleet(site, connection, WallClock(), names) as fleet:
            connection.subscribe(Topics(site.name).status, lambda message: statuses.append(message.payload))
            await fleet.ready(CONNECT_SECONDS)
            told = await fleet.release(names)
            for name, sent in told.items():
                cause = max(map(fleet.unreachable, scopes(site, [name]))) or "the broker did not confirm it"
                print(f"{name}: release sent" if sent else f"{name}: NOT released: {cause}")
            fleet.forget()  # a failure has been reported, and is not tried again on the way out
        if statuses[-1:] == [ONLINE] or is_claimed(site, names):
            print("A controller is online and will command them again; pause or stop it.", file=sys.stderr)
        return all(told.values())

    raise typer.Exit(0 if asyncio.run(free()) else 1)
