"""The entry point: gathers the commands, and turns bad input into one message and exit status 2."""

import importlib
import io
import pkgutil
import sys

import typer

from controller.cli import commands

app = typer.Typer(
    help="Plan and run cooperating microgrids within the limits of their feeder.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(importlib.import_module(f"{commands.__name__}.{module.name}").app)


@app.callback()
def _options() -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no reason to fail
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except ValueError as error:
        from gridmodel.errors import InputError

        if not isinstance(error, InputError):
            raise
        print(error, file=sys.stderr)
        sys.exit(2)
    except RuntimeError as error:
        from controller.planning.result import PlanningError

        if not isinstance(error, PlanningError):
            raise
        sys.exit(f"no plan: {error}")
