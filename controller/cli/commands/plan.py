"""`coopgrid plan`."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from controller.cli.options import PLAN, AsJson, SiteFile, Start, parse_time, print_json

app = typer.Typer()


class Method(StrEnum):
    SEQUENTIAL = "sequential"
    SOCP = "socp"
    ADMM = "admm"


@app.command(rich_help_panel=PLAN)
def plan(
    site_file: SiteFile,
    start: Start = None,
    method: Annotated[Method | None, typer.Option(help="Default: the site file's, or sequential.")] = None,
    as_json: AsJson = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a table with one row for each slot.")] = False,
    with_envelopes: Annotated[
        bool, typer.Option("--envelopes", help="Add each meter's safe range of import and export.")
    ] = False,
) -> None:
    """Make one plan and show it. Nothing is sent to a device."""
    import controller
    from controller.cli import envelope_view
    from controller.cli.plan_view import show_plan, warnings, write_csv
    from gridmodel import InputError, load_site

    if as_json and as_csv:
        raise InputError("--json and --csv: choose one")
    site = load_site(site_file)
    if with_envelopes and not site.feeder:
        raise InputError(
            f"--envelopes: {site.path.name} has no [feeder], so only each meter's own limits apply"
        )
    chosen = method.value if method else site.control.method
    result = controller.plan(site, parse_time(start, site.zone), chosen)
    envelopes = envelope_view.plan_envelopes(site, result) if with_envelopes else []
    if as_json:
        added = {"envelopes": envelope_view.envelopes_document(site, envelopes)} if envelopes else {}
        print_json(result.to_dict() | added)
    elif as_csv and envelopes:
        envelope_view.write_csv_with_envelopes(site, result, envelopes, sys.stdout)
    elif as_csv:
        write_csv(result, sys.stdout)
    else:
        show_plan(site, result)
        if envelopes:
            envelope_view.show_envelopes(site, envelopes)
    for warning in warnings(site, result) + envelope_view.envelope_warnings(site, envelopes):
        print(warning, file=sys.stderr)
