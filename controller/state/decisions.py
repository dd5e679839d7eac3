"""A decision as it is stored: an account in JSON, and the arrays that it was computed from."""

import hashlib
import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from datetime import datetime
from typing import Any

import numpy as np

from adapters.protocol import decode_telemetry, encode
from controller.control.decision import Decision, FallbackLevel
from controller.control.present import is_from_readings
from gridmodel.limits.values import Limits
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, Sigmas, Snapshot
from gridmodel.schedule import Step
from gridmodel.secrets import redacted
from gridmodel.site import Site

NAME_SETS = [field.name for field in fields(Snapshot) if field.default == frozenset()]


@dataclass(frozen=True)
class StoredDecision:
    id: int
    time: datetime
    cause: str
    rung: str
    account: dict[str, Any]
    acks: dict[str, dict[str, Any]] | None  # None: the daemon stopped before the answers were due
    arrays: bytes


def site_digest(site: Site) -> str:
    """Changes with whatever, besides its stored inputs, a decision depends on."""
    digest = hashlib.sha256()
    tables = [site.weights, site.tariff, *site.microgrids, *site.links]
    settings = _without_devices([table.model_dump(exclude_defaults=True) for table in tables])
    digest.update(json.dumps(settings, default=str).encode())
    digest.update(f"{site.control.method} {site.time_grid} {site.forecast.risk}".encode())
    if feeder := site.feeder:
        digest.update(feeder.settings.model_dump_json(exclude_defaults=True).encode())
        for key in ("parent", "r_ohm", "x_ohm", "max_amps", "p_kw", "q_kvar"):
            digest.update(getattr(feeder, key).tobytes())
        digest.update(feeder.three_phase_bytes())
    return digest.hexdigest()[:16]


def _without_devices(value: object) -> object:
    """A table that holds nothing but a device goes with it."""
    if isinstance(value, dict):
        own = {k: v for k, v in value.items() if not (isinstance(v, dict) and v.keys() == {"device"})}
        return {key: _without_devices(item) for key, item in own.items() if key != "device"}
    return [_without_devices(item) for item in value] if isinstance(value, list | tuple) else value


def account_of(site: Site, decision: Decision, setpoints: Mapping[str, Setpoint], digest: str) -> str:
    seen, verdict, plan = decision.seen, decision.verdict, decision.plan
    fresh = decision.rung is FallbackLevel.PLAN and decision.plan_status is not None
    account = {
        "site": digest,
        "microgrids": list(site.index),
        "links": [link.name for link in site.links],
        "time": seen.time.isoformat(),
        "readings": {name: json.loads(encode(reading)) for name, reading in seen.readings.items()},
        "peak_kw": list(seen.peak_kw),
        "slot_grid_kw": [None if math.isnan(kw) else kw for kw in seen.slot_grid_kw],
        "slot_hours": seen.slot_hours,
        **{key: sorted(getattr(seen, key)) for key in NAME_SETS},
        "unconfirmed_kw": dict(seen.unconfirmed_kw),
        "taking_kw": dict(seen.taking_kw),
        "probe_kvar": dict(seen.probe_kvar),
        "limits": seen.limits and seen.limits.to_json(),
        "likely_peak_kw": list(decision.forecast.likely_peak_kw) if decision.forecast else [],
        "sensed": bool(decision.forecast and decision.forecast.sensed),
        "modes": {name: decision.mode(n) for name, n in site.index.items()},
        "because": [redacted(reason) for reason in decision.because],
        "priced": decision.forecast is not None and not is_from_readings(decision.forecast),
        "plan_status": decision.plan_status,
        "solve_seconds": decision.solve_seconds,
        "objective": plan.objective if plan and fresh else None,
        "relaxed": [str(limit) for limit in plan.relaxed] if plan and fresh else [],
        "verdict": verdict and {"safe": verdict.safe, "tolerated": list(verdict.tolerated)},
        "setpoints": {name: json.loads(encode(setpoint)) for name, setpoint in setpoints.items()},
    }
    return json.dumps(account, separators=(",", ":"))


def arrays_of(decision: Decision) -> bytes:
    """The forecast and the step, to the last bit, as a NumPy archive with no pickle in it."""
    arrays: dict[str, Any] = {}
    if forecast := decision.forecast:
        arrays |= {name: value for name, value in vars(forecast).items() if isinstance(value, np.ndarray)}
        arrays |= {f"input_{key}": rows for key, rows in forecast.inputs.items()}
        if forecast.sigmas:
            arrays |= {f"spread_{name}": value for name, value in vars(forecast.sigmas).items()}
    if decision.step:
        arrays |= {_step_key(kind): decision.step[kind] for kind in decision.step.rows}
        arrays["step_sent_kw"] = decision.step.sent_kw
        if decision.step.kvar is not None:
            arrays["step_kvar"] = decision.step.kvar
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return archive.getvalue()


def _step_key(kind: str) -> str:
    return f"step_{'curtail' if kind == 'renewable' else kind}_kw"


def step_of(site: Site, arrays: Mapping[str, Any]) -> Step | None:
    """A kind whose assets have changed in number since then idles."""
    if "step_sent_kw" not in arrays:
        return None
    idle = replace(Step.idle(site), kvar=arrays.get("step_kvar"))
    stored = {kind: arrays.get(_step_key(kind), ()) for kind in idle.rows}
    return idle.with_kw(
        arrays["step_sent_kw"], **{k: kw for k, kw in stored.items() if len(kw) == len(idle[k])}
    )


def snapshot_of(stored: StoredDecision) -> Snapshot:
    """An older release stored fewer keys."""
    account = stored.account
    return Snapshot(
        time=datetime.fromisoformat(account["time"]),
        readings={  # a device's message could not hold every entry of the asset memory
            name: replace(
                decode_telemetry(json.dumps(told | {"assets": {}}).encode()), assets=told.get("assets", {})
            )
            for name, told in account["readings"].items()
        },
        peak_kw=tuple(account["peak_kw"]),
        slot_grid_kw=tuple(math.nan if kw is None else kw for kw in account.get("slot_grid_kw", ())),
        slot_hours=account.get("slot_hours", 0.0),
        unconfirmed_kw=account.get("unconfirmed_kw", {}),
        taking_kw=account.get("taking_kw", {}),
        probe_kvar=account.get("probe_kvar", {}),
        limits=Limits.from_json(account["limits"]) if account.get("limits") else None,
        **{key: frozenset(account.get(key, ())) for key in NAME_SETS},
    )


def unpacked(stored: StoredDecision) -> dict[str, Any]:
    with np.load(io.BytesIO(stored.arrays), allow_pickle=False) as archive:
        return dict(archive)


def forecast_of(site: Site, time: datetime, arrays: Mapping[str, Any]) -> Forecast | None:
    if "hours" not in arrays:
        return None
    sigmas = [arrays[key] for field in fields(Sigmas) if (key := f"spread_{field.name}") in arrays]
    return Forecast(
        slots=site.time_grid.window(time, len(arrays["hours"])),
        inputs={key.removeprefix("input_"): rows for key, rows in arrays.items() if key.startswith("input_")},
        sigmas=Sigmas(*sigmas) if sigmas else None,
        **{field.name: arrays[field.name] for field in fields(Forecast) if field.name in arrays},
    )
