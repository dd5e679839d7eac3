"""What a controller and a microgrid tell each other, whatever protocol carries it.

`battery_kw` > 0 charges and `grid_kw` > 0 imports. A link's flow is > 0 from FROM to TO, and is
measured at the sending end. None is a missing reading, never zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime


@dataclass(frozen=True, kw_only=True)
class Telemetry:
    """One microgrid's readings at `time`."""

    time: datetime
    soc: float | None = None
    load_kw: float | None = None
    renewable_kw: float | None = None
    battery_kw: float | None = None
    grid_kw: float | None = None
    voltage_pu: float | None = None
    links: Mapping[str, float] = field(default_factory=dict)
    max_charge_kw: float | None = None  # what the battery allows just now
    max_discharge_kw: float | None = None


@dataclass(frozen=True, kw_only=True)
class Setpoint:
    """A lease on one microgrid. Past `valid_until` the device returns to its own default."""

    id: str
    issued_at: datetime
    valid_until: datetime
    battery_kw: float
    grid_kw: float  # expected, not commanded
    renewable_limit_kw: float | None = None
    links: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Ack:
    """A device's answer to the setpoint with this `id`."""

    id: str
    accepted: bool
    reason: str = ""
