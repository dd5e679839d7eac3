"""Running the checks against a device, and leaving it free whatever happens."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection

from adapters.clock import WallClock
from adapters.endpoint import Endpoint
from adapters.exclusive import sole_sender
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from gridmodel.errors import InputError, quoted
from gridmodel.site import Site
from simulator.conformance.asset_checks import USUAL_FRACTION, USUAL_MAX_KW, AssetChecks
from simulator.conformance.bench import Bench, Failed, Skipped
from simulator.conformance.checks import Check, Checks
from simulator.conformance.reactive_checks import ReactiveChecks
from simulator.conformance.report import CheckResult, DeviceReport, Status
from simulator.scenario import require_known

WAIT_SECONDS = 30.0
LARGEST_FRACTION = 0.5  # of the battery's rating
NO_BATTERY_KW = 0.2
RETAINED_SECONDS = 0.3  # for the broker to deliver a controller's status


def step_power_kw(site: Site, name: str, asked_kw: float | None = None) -> float:
    """The size of the test's steps: small, and never over half of the battery's rating."""
    require_known(str(site.path), "microgrid", name, site.index)
    battery = site.microgrids[site.index[name]].battery
    rating_kw = min(battery.max_charge_kw, battery.max_discharge_kw) if battery else None
    if rating_kw == 0:
        raise InputError(
            f"{site.path}: microgrid {quoted(name)}: the test needs a battery that runs both ways"
        )
    if asked_kw is None:
        return min(USUAL_FRACTION * rating_kw, USUAL_MAX_KW) if rating_kw else NO_BATTERY_KW
    max_kw = LARGEST_FRACTION * rating_kw if rating_kw else USUAL_MAX_KW
    if not 0 < asked_kw <= max_kw:
        raise InputError(f"--power-kw: {asked_kw:g} is not a small power; give over 0 and up to {max_kw:g}")
    return asked_kw


async def run_device_test(
    site: Site,
    name: str,
    broker: Endpoint,
    power_kw: float,
    wait_seconds: float = WAIT_SECONDS,
    client_id: str | None = None,
    show: Callable[[CheckResult], object] = lambda _: None,
    switched: Collection[str] = (),
) -> DeviceReport:
    """Command the device. Raises `InputError` if the broker is away or a controller is online.

    `switched` names the assets that may be started and stopped, of those that need such consent.
    """
    assets = site.microgrids[site.index[name]].named_assets
    for asset_name in switched:
        require_known("--switch", "asset", asset_name, [asset.name for asset in assets])
    results: list[CheckResult] = []
    async with contextlib.AsyncExitStack() as parts:
        parts.enter_context(sole_sender(site, [name]))
        connection = await parts.enter_async_context(Connection(broker))
        fleet = await parts.enter_async_context(Fleet(site, connection, WallClock(), [name]))
        bench = Bench(site, name, connection, fleet, wait_seconds)
        if not await fleet.ready(wait_seconds):
            raise InputError(
                f"{broker}: cannot connect ({connection.problem or 'no answer'}); check --broker"
            )
        await asyncio.sleep(RETAINED_SECONDS)
        bench.refuse_beside_a_controller()
        checks, stopped_by = Checks(bench, power_kw, client_id), ""
        named = {check.__name__: check for check in (*checks.essential(), *checks.further())}
        named |= ReactiveChecks(bench, power_kw).checks()
        for asset in assets:
            named |= AssetChecks(bench, asset, power_kw, asset.name in switched).checks()
        for label, check in named.items():
            skipped = CheckResult(label, "skipped", f"{stopped_by} failed", 0.0)
            results.append(skipped if stopped_by else await _result(label, check))
            show(results[-1])
            if results[-1].status == "failed" and check in checks.essential():
                stopped_by = label
    return DeviceReport(site.name, name, tuple(results))


async def _result(label: str, check: Check) -> CheckResult:
    began = time.monotonic()
    status: Status
    try:
        status, detail = "passed", await check()
    except Failed as failure:
        status, detail = "failed", str(failure)
    except Skipped as reason:
        status, detail = "skipped", str(reason)
    return CheckResult(label, status, detail, time.monotonic() - began)
