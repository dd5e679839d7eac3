"""`coopgrid run`: the daemon."""

import typer

from controller.cli.daemon_options import FollowClock, Http, Shadow, Simulated, StateFolder
from controller.cli.options import OPERATE, BrokerUrl, SiteFile
from controller.web.address import DEFAULT

app = typer.Typer()


@app.command(rich_help_panel=OPERATE)
def run(
    path: SiteFile,
    broker: BrokerUrl = None,
    http: Http = DEFAULT,
    state: StateFolder = None,
    shadow: Shadow = False,
    follow_clock: FollowClock = False,
    simulated: Simulated = False,
) -> None:
    """Control the site until stopped. SIGTERM releases the devices; SIGHUP reloads the site file."""
    import asyncio
    import signal

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload

    from adapters.devices import control_endpoint
    from adapters.endpoint import site_endpoint
    from controller import logs
    from controller.daemon.daemon import Daemon
    from controller.service import run_until_stopped, wired
    from controller.state.database import state_folder
    from controller.web.address import host_and_port, read_token
    from gridmodel import load_site

    site = load_site(path)
    endpoint, token = (site_endpoint if follow_clock else control_endpoint)(site, broker), read_token()
    host_and_port(http)
    folder = state_folder(site.name, state)
    logs.configure()

    async def control() -> None:
        async with wired(site, endpoint, folder, shadow, follow_clock, simulated) as dependencies:
            await run_until_stopped(Daemon(site, dependencies), http, token, lambda: load_site(path))

    asyncio.run(control())
