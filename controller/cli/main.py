"""The entry point: gathers the commands, and turns bad input into one message and exit status 2."""

import importlib
import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

COMMANDS = (  # modules of `controller.cli.commands`, in the order that `--help` shows
    *("demo", "init", "check", "plan"),
    *("series", "importing", "forecast"),
    *("backtest", "study"),
    *("discover", "plant", "device_test"),
    *("run", "operate", "peak", "release", "history", "replay", "acl", "split", "agent"),
)


class _Commands(TyperGroup):
    """Typer's help shows a switch as taking `<bool>`, unless it has a metavar of its own."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for command in (self, *self.commands.values()):
            for parameter in command.get_params(ctx):
                if getattr(parameter, "is_flag", False):
                    parameter.metavar = ""
        return super().parse_args(ctx, args)


app = typer.Typer(
    cls=_Commands,
    help="Plan and run cooperating microgrids within the limits of their feeder.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for name in COMMANDS:
    app.add_typer(importlib.import_module(f"controller.cli.commands.{name}").app)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"coopgrid {version('coopgrid')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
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
