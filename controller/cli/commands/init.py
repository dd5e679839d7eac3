"""`coopgrid init`: write an example site."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import PLAN

app = typer.Typer()


@app.command(rich_help_panel=PLAN)
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.", show_default=False)],
    example: Annotated[str, typer.Option(metavar="NAME", help="feeder34, home or business.")] = "feeder34",
) -> None:
    """Write an example site, ready to plan. No file is overwritten."""
    from gridmodel.examples import example_files
    from gridmodel.io.textfile import write_new

    files = example_files(example)
    write_new(folder, files)
    site = shlex.quote(str(folder / "site.toml"))
    print(f"Wrote {', '.join(files)} to {folder}. Next:\n  coopgrid check {site}\n  coopgrid plan {site}")
