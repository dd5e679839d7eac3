"""A recorded decision, computed again from its stored inputs and explained."""

import zipfile
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from controller.control.decision import Decision, OperatorCommands
from controller.control.step import ControlStep
from controller.daemon.status import DeviceStatus, Status
from controller.planners import make_planner
from controller.state.database import DamagedError
from controller.state.decisions import (
    StoredDecision,
    forecast_of,
    site_digest,
    snapshot_of,
    step_of,
    unpacked,
)
from controller.web.documents import rule_document
from controller.web.reasons import reasons
from controller.web.regulation import regulations
from forecasting.forecasters import make_forecaster
from gridmodel.errors import InputError
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.check import PlantModel

SAME_KW = 0.05
SAME_OBJECTIVE = 1e-5  # relative


def replay(site: Site, stored: StoredDecision) -> dict[str, Any]:
    """The document that `coopgrid replay --json` prints."""
    account = stored.account
    try:
        seen, arrays = snapshot_of(stored), unpacked(stored)
    except (ValueError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise DamagedError(f"decision {stored.id} is damaged") from error
    forecast = forecast_of(site, seen.time, arrays)
    fits = forecast is None or len(forecast.shapes) == len(site.feeder.shapes if site.feeder else ())
    names = list(site.index), [link.name for link in site.links], site.peak_count
    if not fits or names != (account["microgrids"], account["links"], len(seen.peak_kw)):
        raise InputError(
            f"{site.path}: its microgrids, links, meters or feeder loads are not those of decision "
            f"{stored.id}; replay it with the site file of {stored.time:%Y-%m-%d}"
        )
    control = ControlStep(site, make_forecaster(site, "persistence"), make_planner(site), PlantModel(site))
    if forecast and account["priced"]:
        again = control.decide_from(
            seen,
            replace(
                forecast,
                likely_peak_kw=tuple(account.get("likely_peak_kw", ())),
                sensed=account.get("sensed", False),
            ),
        )
    else:
        again = control.fallback.without_forecast(seen, None, "no forecast was recorded")
    step = step_of(site, arrays)
    verdict = control.plant_model.check(again.state, forecast, step) if step and forecast else None
    status = _status_of(site, again)
    explained, regulated = reasons(site, status), regulations(site, status)
    assets_kw: list[dict[str, float]] = [{} for _ in site.microgrids]
    for group in site.assets.values():
        for k, n, asset in group:
            if again.step and asset.is_named:
                assets_kw[n][asset.name] = float(again.step[group.kind][k])
    return {
        "id": stored.id,
        "time": stored.time.astimezone(site.zone).isoformat(),
        "trigger": stored.cause,
        "site_changed": account["site"] != site_digest(site),
        "outcome": _outcome(stored, step, again),
        "safe": verdict.safe if verdict else None,
        "objections": list(verdict.reasons) if verdict else [],
        "recorded": {"rung": stored.rung}
        | {key: account[key] for key in ("because", "objective", "relaxed")},
        "recomputed": {
            "rung": again.rung,
            "because": list(again.because),
            "objective": again.plan.objective if again.plan else None,
            "relaxed": [str(limit) for limit in again.plan.relaxed] if again.plan else [],
        },
        "microgrids": {
            name: {
                "reading": account["readings"].get(name),
                "setpoint": account["setpoints"].get(name),
                "ack": (stored.acks or {}).get(name),
                "recomputed_battery_kw": float(again.step.battery_kw[n]) if again.step else None,
                "recomputed_reactive_kvar": float(again.step.reactive_kvar[n])
                if again.step and site.microgrids[n].max_kvar
                else None,
                "recomputed_assets": {asset: {"kw": kw} for asset, kw in assets_kw[n].items()},
                "mode": account.get("modes", {}).get(name) if site.microgrids[n].battery else None,
                "why": explained[n].text,
            }
            | {f"recomputed_{key}": value for key, value in rule_document(regulated[name]).items()}
            for name, n in site.index.items()
        },
    }


def _outcome(stored: StoredDecision, step: Step | None, again: Decision) -> str:
    """A search that starts from the last plan may end on another of several equally cheap steps."""
    if step and again.step:
        gaps = step.map(np.subtract, again.step)
        if np.abs(np.concatenate([gaps.asset_kw, gaps.sent_kw, gaps.reactive_kvar])).max() <= SAME_KW:
            return "same"
    elif step is None and again.step is None:
        return "same"
    if (objective := stored.account["objective"]) is None:
        return "not_a_fresh_plan"
    if again.plan and abs(again.plan.objective - objective) <= SAME_OBJECTIVE * max(abs(objective), 1.0):
        return "equally_cheap"
    return "different"


def _status_of(site: Site, decision: Decision) -> Status:
    """As a daemon with no operator commands would stand just after `decision`."""
    silent, seen = DeviceStatus(None, None, (), None, None), decision.seen
    return Status(
        time=seen.time,
        role="active",
        commands=OperatorCommands(),
        decision=decision,
        devices={name: replace(silent, reading=seen.readings.get(name)) for name in site.index},
    )


OUTCOMES = {
    "same": "The step comes out the same.",
    "equally_cheap": "Another step comes out, in a plan of the same cost.",
    "not_a_fresh_plan": "What was sent did not come from a fresh plan; one is shown beside it.",
    "different": "The step comes out differently.",
}


def explanation(document: dict[str, Any]) -> list[str]:
    """The document as lines for a person."""
    lines = [f"Decision {document['id']} at {document['time']}, triggered by: {document['trigger']}"]
    for label in ("recorded", "recomputed"):
        part = document[label]
        objective = "" if part["objective"] is None else f", objective {part['objective']:,.4f}"
        lines.append(f"{label.capitalize()}: {part['rung']}{objective}")
        lines += [f"  {reason}" for reason in part["because"]]
        lines += [f"  a limit was relaxed: {limit}" for limit in part["relaxed"]]
    lines.append(OUTCOMES[document["outcome"]])
    if document["site_changed"]:
        lines.append("The site file has changed since then.")
    if document["safe"] is not None:
        objections = "; ".join(document["objections"])
        lines.append(
            f"The plant model {'rejects' if objections else 'passes'} the recorded step. {objections}".strip()
        )
    for name, entry in document["microgrids"].items():
        lines += ["", name, *(f"  {label:<11} {text}" for label, text in _rows(entry).items())]
    return lines


def _rows(entry: dict[str, Any]) -> dict[str, str]:
    reading, setpoint, ack = entry["reading"], entry["setpoint"], entry["ack"]
    answer = "accepted" if ack and ack["accepted"] else f"refused: {ack['reason']}" if ack else "no answer"
    again = {key.removeprefix("recomputed_"): v for key, v in entry.items() if key.startswith("recomputed_")}
    return {
        "read": _values(reading) if reading else "nothing fresh and valid",
        "setpoint": f"{_values(setpoint)}; {answer}" if setpoint else "none",
        "mode": _words(entry["mode"]) or ("not recorded" if entry["recomputed_mode"] else "no battery"),
        "recomputed": ", ".join(filter(None, [_words(entry["recomputed_mode"]), _values(again)]))
        or "nothing",
        "why": entry["why"],
    }


def _words(mode: str | None) -> str:
    return (mode or "").replace("_", " ")


def _values(message: dict[str, Any]) -> str:
    numbers = {key: value for key, value in message.items() if type(value) in (int, float)}
    numbers |= message.get("links", {})
    for name, channels in message.get("assets", {}).items():
        numbers |= {f"{name}.{channel}": value for channel, value in channels.items()}
    return ", ".join(f"{key} {value:z.{2 if abs(value) > 1.5 else 3}f}" for key, value in numbers.items())
