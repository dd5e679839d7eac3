"""`coopgrid agent`: one party of the distributed solve."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.daemon_options import FollowClock, Http, Simulated, StateFolder
from controller.cli.options import OPERATE, BrokerUrl

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def agent(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="A party file from `coopgrid split`.", show_default=False)
    ],
    broker: BrokerUrl = None,
    http: Http = "127.0.0.1:0",  # any free port, so that several agents can share a machine
    state: StateFolder = None,
    follow_clock: FollowClock = False,
    simulated: Simulated = False,
) -> None:
    """Run one party until stopped: it negotiates each plan, and commands only its own devices."""
    import asyncio
    import signal

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload

    from adapters.endpoint import site_endpoint
    from controller import logs
    from controller.distributed.agent.daemon import open_agent, reloaded_site
    from controller.distributed.agent.split import folder_name
    from controller.distributed.transport.party import load_party
    from controller.service import run_until_stopped
    from controller.state.database import state_folder
    from controller.web.address import host_and_port, read_token

    role = load_party(path)
    endpoint, token = site_endpoint(role.site, broker), read_token()
    host_and_port(http)
    folder = state_folder(f"{role.site.name}-{folder_name(role.name)}", state)
    logs.configure()

    async def take_part() -> None:
        async with open_agent(role, endpoint, folder, follow_clock, simulated) as daemon:
            await run_until_stopped(daemon, http, token, lambda: reloaded_site(role, path))

    asyncio.run(take_part())
