"""Arguments and output that several commands share."""

import json
import logging
import sys
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="First slot, such as 2026-06-15T08:00; local time unless it has an offset."
    ),
]
BrokerUrl = Annotated[
    str | None,
    typer.Option(
        "--broker", metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT. Default: the site file's."
    ),
]

PLAN, OPERATE, TEST, DATA, STUDY = "Start here", "Operate", "Test hardware", "Data", "Evidence"  # help panels


class _SiteNotes(logging.Handler):
    """Shows on standard error what loading a site assumes or doubts, until a command sets up its own log."""

    def emit(self, record: logging.LogRecord) -> None:
        if logging.getLogger().handlers:
            return
        if sys.argv[1:2] in (["run"], ["plant"], ["agent"]):  # their standard error is a structured log
            from controller import logs

            logs.configure()  # the record goes on to the handler that this installs
        else:
            kind = "warning" if record.levelno >= logging.WARNING else "note"
            print(f"{kind}: {record.getMessage()}", file=sys.stderr)


# Every command imports this module, and loads its site before it does anything else.
_site_log = logging.getLogger("gridmodel.site")
_site_log.setLevel(logging.INFO)
_site_log.addHandler(_SiteNotes())


def print_json(document: object) -> None:
    sys.stdout.write(json.dumps(document, allow_nan=False) + "\n")


def parse_time(text: str | None, zone: tzinfo, flag: str = "--start") -> datetime | None:
    """A time from the command line, in UTC."""
    from gridmodel.slots import in_utc

    return None if text is None else in_utc(text, zone, flag)
