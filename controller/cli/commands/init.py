"""`coopgrid init`: write a site from the user's own files, or an example."""

import inspect
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.newsite.flags import Flags
from controller.cli.options import PLAN

app = typer.Typer()
DEFAULT_EXAMPLE = "feeder34"
# Importing gridmodel would slow the start of every command.
EXAMPLES = sorted(
    path.parent.name for path in Path(__file__).parents[3].glob("gridmodel/examples/*/site.toml")
)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.", show_default=False)],
    example: Annotated[str, typer.Option(metavar="NAME", help=f"{', '.join(EXAMPLES)}.")] = DEFAULT_EXAMPLE,
    **own: Any,
) -> None:
    """Write a site from your own meter's readings, or an example. No file is overwritten.

    With --meter FILE, it asks for what else it needs. With no flag, it writes an example.
    """
    from gridmodel.errors import InputError
    from gridmodel.examples import example_files
    from gridmodel.io.textfile import write_new

    flags = Flags(**{name: None if value in ([], ()) else value for name, value in own.items()})
    if flags != Flags():
        from controller.cli.newsite.interview import write_site

        if example != DEFAULT_EXAMPLE:
            raise InputError("--example is written as it is; leave it out to describe a site of your own")
        write_site(folder, flags)
        return
    files = example_files(example)
    write_new(folder, files)
    site = shlex.quote(str(folder / "site.toml"))
    print(f"Wrote {', '.join(files)} to {folder}. Next:\n  coopgrid check {site}\n  coopgrid plan {site}")
    print("This is an example. For a site from your own readings: coopgrid init DIR --meter FILE")


# The fields of `Flags` take the place of `**own`.
_parameters = [*inspect.signature(init).parameters.values()][:-1]
_parameters += inspect.signature(Flags).parameters.values()
init.__signature__ = inspect.Signature(_parameters)  # type: ignore[attr-defined]
init.__annotations__ = {parameter.name: parameter.annotation for parameter in _parameters}
app.command(rich_help_panel=PLAN)(init)
