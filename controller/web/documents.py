"""The JSON documents on the site, its present state and its events. A missing value is null."""

import hashlib
import json
import math
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from controller.control.decision import Decision
from controller.control.present import slot_in
from controller.control.records import Event, SlotRecord
from controller.daemon.status import DeviceStatus, Status
from controller.planning.result import Plan
from controller.web.envelopes import present_envelopes
from controller.web.meter_limits import meter_limits
from controller.web.phases import phases_document, present_phases
from controller.web.reasons import Reason, reasons
from controller.web.reasons.assets import asset_reasons, is_island, shed_kw
from controller.web.regulation import Regulation, regulations
from gridmodel.assets.base import Asset
from gridmodel.messages import PHASE_READINGS
from gridmodel.mpc import Snapshot
from gridmodel.secrets import redacted
from gridmodel.settings.equipment import Link, Microgrid
from gridmodel.site import Site

MAX_EVENTS = 100
READINGS = (
    "soc",
    "load_kw",
    "renewable_kw",
    "battery_kw",
    "grid_kw",
    "voltage_pu",
    "reactive_kvar",
    *PHASE_READINGS,
)
BATTERY_KEYS = {"capacity_kwh", "max_charge_kw", "max_discharge_kw", "min_soc", "max_soc"}
LINK_KEYS = {"sent_kw": "reading", "setpoint_kw": "setpoint"}
CHANNEL_KEYS = ("name", "label", "unit", "commanded", "required", "settable", "lowest", "highest")


def encoded(document: dict[str, object]) -> str:
    return json.dumps(_plain(document), allow_nan=False, separators=(",", ":"))


def _plain(value: object) -> object:
    if isinstance(value, float):
        return round(float(value), 6) + 0.0 if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def local(site: Site, time: datetime) -> str:
    return time.astimezone(site.zone).isoformat(timespec="seconds")


def site_document(site: Site, own: Collection[str]) -> dict[str, object]:
    """What stays the same until the site file is reloaded. `revision` changes when any of it does.

    `own` names the microgrids with devices here. An agent's neighbours show only as the ends of links.
    """
    document: dict[str, object] = {
        "name": site.name,
        "timezone": site.zone.key,
        "currency": site.currency,
        "slot_minutes": site.control.slot_minutes,
        "feeder": site.feeder
        and {
            "buses": site.feeder.buses,
            "parents": site.feeder.parent,
            "v_min_pu": site.feeder.settings.v_min_pu,
            "v_max_pu": site.feeder.settings.v_max_pu,
            "loaded": np.unique(site.feeder.load_bus[(site.feeder.p_kw != 0) | (site.feeder.q_kvar != 0)]),
            "phases": site.feeder.settings.phases,
            "max_unbalance_pu": site.feeder.settings.max_unbalance_pu,
        },
        "microgrids": [
            {
                "name": m.name,
                "bus": m.bus,
                "phase": m.phase,
                "max_kvar": m.max_kvar,
                "off_grid": m.off_grid,
                "battery": m.battery and m.battery.model_dump(include=BATTERY_KEYS),
                "assets": {asset.name: {"kind": asset.kind} for asset in m.assets},
            }
            for m in site.microgrids
            if m.name in own
        ],
        "kinds": {asset.kind: _kind(asset) for m in site.microgrids if m.name in own for asset in m.assets},
        "links": [{"name": k.name, "from": k.source, "to": k.target, "max_kw": k.max_kw} for k in site.links],
    }
    return document | {"revision": hashlib.sha256(encoded(document).encode()).hexdigest()[:12]}


def _kind(asset: Asset) -> dict[str, object]:
    channels = [{key: getattr(channel, key) for key in CHANNEL_KEYS} for channel in asset.channels]
    return {"balancing": asset.balancing, "implicit": asset.implicit, "channels": channels}


def status_document(site: Site, status: Status, history: Sequence[SlotRecord]) -> dict[str, object]:
    decision = status.decision
    verdict = decision and decision.verdict
    solved = site.feeder and verdict and np.isfinite(verdict.voltage_pu).all()
    prices, regulated = present_prices(site, status), regulations(site, status)
    explained, envelopes = asset_reasons(site, status), present_envelopes(site, status)
    phases, limits = present_phases(site, decision), meter_limits(site, status)
    return {
        "time": local(site, status.time),
        "slot": local(site, site.time_grid.floor(status.time)),
        "role": status.role,
        "paused": status.commands.paused,
        "ready": not status.problems,
        "problems": [redacted(problem) for problem in status.problems],
        "warnings": [redacted(warning) for warning in status.warnings],
        "broker_connected": status.connected,
        "storage_error": status.storage_error and redacted(status.storage_error),
        "feeds": [
            {
                "name": name,
                "horizon_seconds": feed.horizon_seconds,
                "error": feed.error and redacted(feed.error),
            }
            for name, feed in status.feeds.items()
        ],
        "decision": decision and _decision(site, decision),
        "import_price": prices and prices[0],
        "export_price": prices and prices[1],
        "last_day": _costs_of_last_day(site, status, history),
        "since_start": _costs(status.cost, status.idle_cost),
        "voltages_pu": verdict.voltage_pu if verdict and solved else None,
        "phases": phases and phases_document(site, phases),
        "microgrids": [
            _microgrid(site, status, name, reason, regulated[name], explained)
            | {"envelope": envelopes.get(name), "limits": [limit._asdict() for limit in limits[name]]}
            for name, reason in zip(site.index, reasons(site, status), strict=True)
            if name in status.devices
        ],
        "links": [
            {"name": k.name} | {key: link_kw(status, k, side) for key, side in LINK_KEYS.items()}
            for k in site.links
        ],
    }


def present_plan(site: Site, status: Status) -> tuple[Plan, int] | None:
    """The last good plan with the index of the present slot, unless it has run out."""
    plan = status.decision.plan if status.decision else None
    slot = slot_in(site, plan.forecast, Snapshot(status.time)) if plan else None
    return (plan, slot) if plan and slot is not None else None


def present_prices(site: Site, status: Status) -> tuple[float, float] | None:
    """Import and export price. A forecast made of readings alone has zeros in their place."""
    if found := present_plan(site, status):
        plan, slot = found
        return float(plan.forecast.import_price[slot]), float(plan.forecast.export_price[slot])
    return None


def rule_document(regulation: Regulation) -> dict[str, object]:
    """The mode, with the band, caps and worth behind it."""
    numbers = {
        "grid_min_kw": regulation.band_kw[0],
        "grid_max_kw": regulation.band_kw[1],
        "substation_min_kw": regulation.substation_band_kw[0],
        "substation_max_kw": regulation.substation_band_kw[1],
        "charging_cap_kw": regulation.charging_cap_kw,
        "peak_cap_kw": regulation.peak_cap_kw,
        "worth_per_kwh": regulation.worth_per_kwh,
    }
    return {"mode": regulation.mode} | {key: _plain(value) for key, value in numbers.items()}


def setpoint_kw(device: DeviceStatus) -> float | None:
    """A lease that only limits the renewables asks nothing of the battery."""
    lease = device.setpoint
    return lease.battery_kw if lease and not lease.battery_released else None


def assets_document(microgrid: Microgrid, device: DeviceStatus) -> dict[str, dict[str, Any]]:
    """A channel that has no value is left out, and so is the setpoint of an asset that is released."""
    reading, setpoint = device.reading, device.setpoint
    released = microgrid.battery if setpoint_kw(device) is None else None
    return {
        asset.name: {
            "kind": asset.kind,
            "available": reading is not None and asset.is_available(reading),
            "reading": asset.values(reading) if reading else {},
            "setpoint": asset.values(setpoint) if setpoint and asset is not released else {},
        }
        for asset in microgrid.assets
    }


def link_kw(status: Status, link: Link, side: str) -> float | None:
    """A link's flow in the `reading` or the `setpoint` of either of its ends."""
    ends = (getattr(status.devices[end], side) for end in (link.source, link.target) if end in status.devices)
    return next((end.links[link.name] for end in ends if end and link.name in end.links), None)


def last_day(site: Site, status: Status, history: Sequence[SlotRecord]) -> list[SlotRecord]:
    """The finished slots of the 24 hours before this one."""
    present = site.time_grid.floor(status.time)
    return [record for record in history if present - timedelta(days=1) <= record.start < present]


def events_document(site: Site, events: Sequence[Event]) -> dict[str, object]:
    """Newest first."""
    return {
        "events": [
            {
                "time": local(site, event.time),
                "level": event.level,
                "kind": event.kind,
                "microgrid": event.microgrid,
                "text": redacted(event.text),
            }
            for event in reversed(events[-MAX_EVENTS:])
        ]
    }


def _decision(site: Site, decision: Decision) -> dict[str, object]:
    plan, verdict = decision.plan, decision.verdict
    return {
        "time": local(site, decision.seen.time),
        "rung": decision.rung.value,
        "because": [redacted(cause) for cause in decision.because],
        "plan_time": plan and local(site, _start_of(site, plan)),
        "plan_status": plan and plan.status,
        "relaxed": [str(limit) for limit in plan.relaxed] if plan else [],
        "tolerated": verdict.tolerated if verdict else [],
    }


def _start_of(site: Site, plan: Plan) -> datetime:
    """Its first slot is only what was left of it."""
    left = timedelta(seconds=round(3600 * plan.forecast.hours[0]))
    return site.time_grid.end(plan.forecast.slots[0].to_pydatetime()) - left


def _costs_of_last_day(site: Site, status: Status, history: Sequence[SlotRecord]) -> dict[str, float] | None:
    costed = [r for r in last_day(site, status, history) if math.isfinite(r.cost + r.idle_cost)]
    if not costed:
        return None
    costs = _costs(sum(r.cost for r in costed), sum(r.idle_cost for r in costed))
    return costs | {"hours": sum(r.hours for r in costed)}


def _costs(cost: float, idle_cost: float) -> dict[str, float]:
    return {"cost": cost, "idle_cost": idle_cost, "saving": idle_cost - cost}


def _microgrid(
    site: Site,
    status: Status,
    name: str,
    reason: Reason,
    regulation: Regulation,
    explained: dict[tuple[str, str], Reason],
) -> dict[str, object]:
    device, override = status.devices[name], status.commands.overrides.get(name)
    assets = assets_document(microgrid := site.microgrids[site.index[name]], device)
    for asset, shown in assets.items():
        if own := explained.get((name, asset)):
            shown |= {"driver": own.driver, "why": own.text}
    return {
        "name": name,
        "fresh": device.reading is not None,
        "age_seconds": device.age_seconds,
        **{key: getattr(device.reading, key, None) for key in READINGS},
        "setpoint_kw": setpoint_kw(device),
        "renewable_limit_kw": device.setpoint and device.setpoint.renewable_limit_kw,
        "reactive_setpoint_kvar": device.setpoint and device.setpoint.reactive_kvar,
        "assets": assets,
        "island": is_island(microgrid, status),
        "shed_kw": shed_kw(site, microgrid, status),
        "override": override and {"battery_kw": override.battery_kw, "until": local(site, override.until)},
        "expected_kw": regulation.expected_kw,
        **rule_document(regulation),
        "driver": reason.driver,
        "why": reason.text,
        "problems": [redacted(problem) for problem in device.problems],
        "protections": [{"state": s, "text": redacted(text)} for s, text in device.protections.items()],
        "refusal": redacted(device.ack.reason) if device.ack and not device.ack.accepted else None,
    }
