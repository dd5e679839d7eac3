"""Options of the commands that run a daemon, or read its state."""

from pathlib import Path
from typing import Annotated

import typer

StateFolder = Annotated[
    Path | None,
    typer.Option("--state", metavar="DIR", help="The daemon's state. Default: ~/.local/state/coopgrid/NAME."),
]
OfShadow = Annotated[bool, typer.Option("--shadow", help="Read what a shadow recorded.")]
OfSimulation = Annotated[
    bool, typer.Option("--simulated", help="Read what a simulation recorded, where there is live state too.")
]
Http = Annotated[
    str, typer.Option("--http", metavar="HOST:PORT", help="Where to serve the page and metrics.")
]
Shadow = Annotated[bool, typer.Option("--shadow", help="Plan and record, but publish nothing.")]
FollowClock = Annotated[bool, typer.Option("--follow-clock", help="Take the time from a simulated plant.")]
Simulated = Annotated[
    bool,
    typer.Option(
        "--simulated", help="The plant is simulated: keep its state apart. --follow-clock implies it."
    ),
]
