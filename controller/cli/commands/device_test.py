"""`coopgrid device-test`: does a device behave as the controller needs it to?"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import TEST, BrokerUrl, SiteFile

app = typer.Typer()


@app.command("device-test", rich_help_panel=TEST)
def device_test(
    site_file: SiteFile,
    microgrid: Annotated[str, typer.Argument(metavar="MICROGRID", help="Whose device to test.")],
    broker: BrokerUrl = None,
    yes: Annotated[
        bool, typer.Option("--yes", help="Consent to the battery and other assets being moved.")
    ] = False,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the results as JUnit XML.")
    ] = None,
    power_kw: Annotated[
        float | None, typer.Option(help="The size of the steps. Default: a tenth of the rating, up to 5.")
    ] = None,
    wait_seconds: Annotated[
        float, typer.Option(min=0.5, max=600, help="How long the device may take to report, ack or follow.")
    ] = 30,
    client_id: Annotated[
        str | None,
        typer.Option(metavar="ID", help="The device's MQTT client id, to make it reconnect for one check."),
    ] = None,
    switch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ASSET", help="Consent to a genset, shedding or a single run being started and stopped."
        ),
    ] = None,
) -> None:
    """Test a device with small, real setpoints. Exit status 1 if it fails."""
    import asyncio
    import math
    import signal

    from adapters.devices import control_endpoint, crash_notes
    from controller.logs import printable
    from gridmodel import InputError, load_site
    from simulator.conformance.asset_checks import needs_consent
    from simulator.conformance.report import CheckResult, DeviceReport
    from simulator.conformance.suite import run_device_test, step_power_kw

    site = load_site(site_file)
    endpoint, step_kw = control_endpoint(site, broker), step_power_kw(site, microgrid, power_kw)
    if math.isnan(wait_seconds):
        raise InputError("--wait-seconds: give a number from 0.5 to 600")
    if junit:
        _require_writable(junit)
    warning = f"This test charges, discharges and curtails the real device of {microgrid} by {step_kw:g} kW."
    if site.microgrids[site.index[microgrid]].max_kvar:
        warning += f" Its inverter absorbs and injects up to {step_kw:g} kvar."
    assets = site.microgrids[site.index[microgrid]].named_assets
    if moved := [a.name for a in assets if not needs_consent(a) or a.name in (switch or ())]:
        warning += f" It also switches {', '.join(moved)} on and off."
    if not yes and not sys.stdin.isatty():
        raise InputError(f"{warning} Nothing was sent; add --yes to consent")
    own = f"{microgrid}: ", f"{microgrid}/"
    print(warning, *(note for note in crash_notes(site) if note.startswith(own)), sep="\n")
    if not yes:
        typer.confirm("Go on?", abort=True)

    def show(check: CheckResult) -> None:
        print(f"{check.status.upper():<8} {check.name:<17} {printable(check.detail)}", flush=True)

    async def test() -> DeviceReport:
        running = asyncio.create_task(
            run_device_test(site, microgrid, endpoint, step_kw, wait_seconds, client_id, show, switch or ())
        )
        for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # a second one must not cut the release
            asyncio.get_running_loop().add_signal_handler(
                stop, lambda: running.cancelling() or running.cancel()
            )
        return await running

    try:
        report = asyncio.run(test())
    except asyncio.CancelledError:
        sys.exit("Stopped before the end; a release was sent for whatever had been commanded.")
    if junit:
        junit.write_bytes(report.to_junit())
    statuses = [check.status for check in report.checks]
    print(", ".join(f"{statuses.count(status)} {status}" for status in ("passed", "failed", "skipped")))
    raise typer.Exit(0 if report.passed else 1)


def _require_writable(junit: Path) -> None:
    """Before the battery moves. Only an earlier report is ever replaced."""
    import os

    from gridmodel.errors import InputError

    try:
        with junit.open("rb") as earlier:
            head = earlier.read(300)
    except FileNotFoundError:
        head = b""
    except OSError as error:
        raise InputError(f"--junit: {junit}: {error.strerror}; name a file") from None
    if head and b"coopgrid device-test" not in head:
        raise InputError(f"--junit: {junit} exists and is not an earlier report; name another file")
    if not os.access(junit if junit.exists() else junit.parent, os.W_OK):
        raise InputError(f"--junit: {junit} cannot be written; name a file in a folder that exists")
