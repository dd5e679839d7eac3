"""`coopgrid check --live`: listen to the devices, command none, and say what they report."""

import asyncio
import math
from datetime import datetime
from typing import Any

from adapters.clock import WallClock
from adapters.devices import control_endpoint
from adapters.devices.scope import scopes
from adapters.endpoint import Endpoint
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from adapters.protocol import OPTIONAL_READINGS, REQUIRED_READINGS
from controller.cli.options import print_json
from controller.logs import printable
from gridmodel.errors import InputError
from gridmodel.messages import Telemetry
from gridmodel.plausibility import PlausibilityCheck, channel_key
from gridmodel.settings.devices import MappedDevice
from gridmodel.site import Site

CONNECT_SECONDS = 10
LONGEST_SECONDS = 86400


def listen(site: Site, broker_url: str | None, seconds: float, as_json: bool) -> int:
    """Print the report. The exit status is 0 if every microgrid's readings are valid, else 1."""
    if not (math.isfinite(seconds) and 0 < seconds <= LONGEST_SECONDS):
        raise InputError(f"--seconds: give a number above 0 and up to {LONGEST_SECONDS}")
    report = asyncio.run(survey(site, control_endpoint(site, broker_url), seconds))
    if as_json:
        print_json(report)
    else:
        print(*map(printable, _lines(report)), sep="\n")
    return 0 if report["ok"] else 1


async def survey(site: Site, broker: Endpoint, seconds: float) -> dict[str, Any]:
    """What each microgrid reports after `seconds` of listening."""
    clock = WallClock()
    async with Connection(broker) as connection, Fleet(site, connection, clock) as fleet:
        await fleet.ready(min(CONNECT_SECONDS, max(seconds, 2)))
        if not all(map(fleet.unreachable, site.index)):
            await asyncio.sleep(seconds)
        microgrids = {name: _described(site, fleet, name, clock.now()) for name in site.index}
    return {"ok": not any(found["problems"] for found in microgrids.values()), "microgrids": microgrids}


def _described(site: Site, fleet: Fleet, name: str, now: datetime) -> dict[str, Any]:
    devices = scopes(site, [name])
    told, problems, times = fleet.latest(name), fleet.validation(name).problems, fleet.field_times(name)
    readings = {}
    if told:
        values = {key: getattr(told, key) for key in REQUIRED_READINGS + OPTIONAL_READINGS}
        values["on_grid"] = None if told.on_grid is None else float(told.on_grid)
        values |= {link.name: told.links.get(link.name) for link in site.links_of(name)}
        for asset in devices[name].microgrid.named_assets:
            values |= {channel_key(asset, c): asset.values(told).get(c.name) for c in asset.measured()}
        for key, value in values.items():
            if value is not None or key in REQUIRED_READINGS or key in times:
                time = times.get(key, None if value is None else told.time)
                readings[key] = {
                    "value": value,
                    "age_seconds": time and round((now - time).total_seconds(), 1),
                }
    lacking = [
        f"no usable {key} from {mapping.topic}"
        for scope in devices.values()
        for mapping in (scope.settings.reading if told and isinstance(scope.settings, MappedDevice) else ())
        if readings.get(key := mapping.link or mapping.field, {}).get("value") is None
    ]
    return {
        "adapter": devices[name].settings.adapter,
        "readings": readings,
        "balance": _balance(PlausibilityCheck(site, name), told, devices[name].derives_load),
        "problems": [problem.text for problem in problems] + list(dict.fromkeys(lacking)),
        "after_crash": fleet.crash_notes(name),
    }


def _balance(plausibility: PlausibilityCheck, told: Telemetry | None, derived: bool) -> dict[str, Any]:
    if derived:
        return {"adds_up": None, "off_kw": None, "why_unknown": "load_kw is worked out from it"}
    off_kw = plausibility.imbalance_kw(told) if told else None
    if told is None or off_kw is None:
        return {"adds_up": None, "off_kw": None, "why_unknown": "it needs grid_kw and every other power"}
    return {"adds_up": plausibility.adds_up(told), "off_kw": round(off_kw, 3) + 0.0, "why_unknown": None}


def _lines(report: dict[str, Any]) -> list[str]:
    lines = []
    for name, found in report["microgrids"].items():
        lines.append(f"{name} ({found['adapter']})")
        for key, reading in found["readings"].items():
            value = "missing" if reading["value"] is None else f"{reading['value']:.3f}"
            age = "" if reading["age_seconds"] is None else f"{reading['age_seconds']:.1f} s old"
            lines.append(f"  {key:<16} {value:>12}  {age}".rstrip())
        balance = found["balance"]
        if balance["adds_up"] is not None:
            verdict = "adds up" if balance["adds_up"] else "does NOT add up"
            lines.append(f"  The power balance {verdict}: off by {abs(balance['off_kw']):.3f} kW.")
        elif found["readings"]:
            lines.append(f"  The power balance cannot be checked: {balance['why_unknown']}.")
        lines += [f"  {note}" for note in found["after_crash"]]
        lines += [f"  PROBLEM: {problem}" for problem in found["problems"]]
    troubled = sum(bool(found["problems"]) for found in report["microgrids"].values())
    return [
        *lines,
        f"Microgrids with problems: {troubled} of {len(report['microgrids'])}. No setpoint was sent.",
    ]
