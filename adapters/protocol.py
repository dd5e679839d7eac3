"""The native protocol's topics and messages. Decoders raise `PayloadError`, and nothing else."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from adapters.payloads import LONGEST_TEXT, PayloadError, as_number, as_reading, as_text, as_time, read_object
from gridmodel.messages import PHASE_READINGS, Ack, ByPhase, Setpoint, Telemetry

ONLINE, OFFLINE = b"online", b"offline"
REQUIRED_READINGS = ("soc", "load_kw", "renewable_kw", "battery_kw")
OPTIONAL_READINGS = ("grid_kw", "voltage_pu", "max_charge_kw", "max_discharge_kw", "min_soc", "reactive_kvar")
BOUNDS = ("grid_min_kw", "grid_max_kw", "battery_min_kw", "battery_max_kw")
OPTIONAL_POWERS = ("renewable_limit_kw", "reactive_kvar", *BOUNDS)
LONGEST_STEP_SECONDS = 86400


@dataclass(frozen=True)
class Topics:
    """The topics of the site with this name. A `device` is `MICROGRID`, or `MICROGRID/ASSET`."""

    site: str

    @property
    def root(self) -> str:
        return f"coopgrid/v1/{self.site}"

    @property
    def status(self) -> str:
        return f"{self.root}/status"

    @property
    def clock(self) -> str:
        return f"{self.root}/clock"

    @property
    def leader(self) -> str:
        return f"{self.root}/leader"

    def telemetry(self, device: str) -> str:
        return f"{self.root}/{device}/telemetry"

    def setpoint(self, device: str) -> str:
        return f"{self.root}/{device}/setpoint"

    def ack(self, device: str) -> str:
        return f"{self.root}/{device}/ack"

    @property
    def pause(self) -> str:
        return f"{self.root}/pause"

    def setting(self, microgrid: str, asset: str, channel: str) -> str:
        return f"{self.root}/{microgrid}/{asset}/set/{channel}"

    def setting_answer(self, microgrid: str, asset: str) -> str:
        return f"{self.root}/{microgrid}/{asset}/answer"

    def memory(self, microgrid: str) -> str:
        return f"{self.root}/{microgrid}/memory"

    def overview(self, microgrid: str | None = None) -> str:
        return f"{self.root}/{microgrid}/overview" if microgrid else f"{self.root}/overview"

    def plan(self, microgrid: str) -> str:
        return f"{self.root}/{microgrid}/plan"

    def envelope(self, microgrid: str) -> str:
        return f"{self.root}/{microgrid}/envelope"


@dataclass(frozen=True)
class Tick:
    """Simulated time, and how far it moves at once."""

    time: datetime
    step_seconds: float = 0.0


def encode(message: Telemetry | Setpoint | Ack | Tick) -> bytes:
    """Any native message as JSON. Raises `ValueError` rather than send a number that is not finite."""
    fields = dict(vars(message))
    if isinstance(message, Telemetry | Setpoint):
        fields["links"] = dict(message.links)
        fields["assets"] = {name: dict(values) for name, values in message.assets.items()}
    if isinstance(message, Setpoint) and message.reactive_kvar is None:
        del fields["reactive_kvar"]
    if isinstance(message, Telemetry):
        fields |= {"tracks_band": message.tracks_band or None, "assets": fields["assets"] or None}
        fields = {
            key: value for key, value in fields.items() if value is not None or key in REQUIRED_READINGS
        }
    return json.dumps(fields, default=_plain, allow_nan=False, separators=(",", ":")).encode()


def _plain(value: datetime | float) -> str | float:
    return value.isoformat() if isinstance(value, datetime) else float(value)


def decode_telemetry(payload: bytes, units: Mapping[str, Mapping[str, str]] | None = None) -> Telemetry:
    """Only `time` is needed. A reading that is not a finite number is missing. `units` are by asset."""
    fields = read_object(payload)
    assets = told if isinstance(told := fields.get("assets"), dict) else {}
    readings: dict[str, Any] = {
        key: as_number(fields.get(key)) for key in REQUIRED_READINGS + OPTIONAL_READINGS
    }
    readings |= {key: _by_phase(fields.get(key)) for key in PHASE_READINGS}
    return Telemetry(
        time=_time(fields, "time"),
        links=_numbers(fields.get("links")),
        assets={name: _numbers(values, (units or {}).get(name)) for name, values in assets.items()},
        on_grid=on_grid if isinstance(on_grid := fields.get("on_grid"), bool) else None,
        tracks_band=fields.get("tracks_band") is True,
        **readings,
    )


def decode_setpoint(payload: bytes) -> Setpoint:
    """A command is all or nothing: one bad field refuses it."""
    fields = read_object(payload)
    links, assets = _table(fields.get("links"), "links"), _table(fields.get("assets"), "assets")
    return Setpoint(
        id=_id(fields),
        issued_at=_time(fields, "issued_at"),
        valid_until=_time(fields, "valid_until"),
        battery_kw=_power(fields.get("battery_kw"), "battery_kw"),
        grid_kw=_power(fields.get("grid_kw"), "grid_kw"),
        links={name: _power(flow, "a link's flow") for name, flow in links.items()},
        assets={
            name: {key: _power(value, "an asset's command") for key, value in _table(own, "an asset").items()}
            for name, own in assets.items()
        },
        battery_released=fields.get("battery_released") is True,
        **{key: None if fields.get(key) is None else _power(fields[key], key) for key in OPTIONAL_POWERS},
    )


def decode_ack(payload: bytes) -> Ack:
    fields = read_object(payload)
    accepted = fields.get("accepted")
    if not isinstance(accepted, bool):
        raise PayloadError("accepted is not true or false")
    return Ack(id=_id(fields), accepted=accepted, reason=as_text(fields.get("reason")))


def decode_tick(payload: bytes) -> Tick:
    fields = read_object(payload)
    step_seconds = as_number(fields.get("step_seconds", 0))
    if step_seconds is None or not 0 <= step_seconds <= LONGEST_STEP_SECONDS:
        raise PayloadError(f"step_seconds is not a number from 0 to {LONGEST_STEP_SECONDS}")
    return Tick(_time(fields, "time"), step_seconds)


def _numbers(told: object, units: Mapping[str, str] | None = None) -> dict[str, float]:
    items = told.items() if isinstance(told, dict) else ()
    numbers = {name: as_reading(value, (units or {}).get(name, "")) for name, value in items}
    return {name: number for name, number in numbers.items() if number is not None}


def _by_phase(told: object) -> ByPhase | None:
    """All three, or none: a phase that is unknown may be the worst."""
    if not isinstance(told, list) or len(told) != 3:
        return None
    a, b, c = map(as_number, told)
    return None if a is None or b is None or c is None else (a, b, c)


def _table(value: object, what: str) -> dict[str, object]:
    if value is not None and not isinstance(value, dict):
        raise PayloadError(f"{what} is not an object of names and numbers")
    return value or {}


def _id(fields: dict[str, object]) -> str:
    found = fields.get("id")
    if not isinstance(found, str) or not 0 < len(found) <= LONGEST_TEXT:
        raise PayloadError(f"id is not text of 1 to {LONGEST_TEXT} characters")
    return found


def _time(fields: dict[str, object], key: str) -> datetime:
    if (time := as_time(fields.get(key))) is None:
        raise PayloadError(f"{key} is not a time with an offset, such as 2026-06-15T08:00:00+02:00")
    return time


def _power(value: object, what: str) -> float:
    if (number := as_number(value)) is None:
        raise PayloadError(f"{what} is not a finite number")
    return number
