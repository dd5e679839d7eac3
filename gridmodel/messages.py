"""What a controller and a microgrid tell each other, whatever protocol carries it.

`battery_kw` > 0 charges and `grid_kw` > 0 imports. A link's flow is > 0 from FROM to TO, and is
measured at the sending end. None is a missing reading, never zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

PHASES = ("a", "b", "c")
PHASE_READINGS = ("phase_kw", "phase_amps", "phase_pu")
ByPhase = tuple[float, float, float]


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
    min_soc: float | None = None  # the device's own floor, where it has one
    on_grid: bool | None = None  # False: the grid has failed, or the device runs in backup
    tracks_band: bool = False  # it holds its own meter within a setpoint's band
    reactive_kvar: float | None = None  # of the inverters, without the load's; > 0 absorbs
    phase_kw: ByPhase | None = None  # at the meter; > 0 imports
    phase_amps: ByPhase | None = None  # at the meter, with no sign
    phase_pu: ByPhase | None = None  # to the neutral
    assets: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by name, then by channel


@dataclass(frozen=True, kw_only=True)
class Setpoint:
    """A lease on one microgrid. Past `valid_until` the device returns to its own default.

    Only a device that tracks a band is sent one. With `other` = its meter less its battery's power, it runs
    clip(clip(battery_kw, grid_min_kw - other, grid_max_kw - other), battery_min_kw, battery_max_kw).
    """

    id: str
    issued_at: datetime
    valid_until: datetime
    battery_kw: float
    grid_kw: float  # what the meter should read: the target of a device that is driven by its meter
    renewable_limit_kw: float | None = None
    links: Mapping[str, float] = field(default_factory=dict)
    grid_min_kw: float | None = None  # None: no bound
    grid_max_kw: float | None = None
    battery_min_kw: float | None = None
    battery_max_kw: float | None = None
    battery_released: bool = False  # the battery follows its own mode; the rest of the setpoint holds
    reactive_kvar: float | None = None  # > 0 absorbs; None: left to the device
    assets: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # one left out is released


@dataclass(frozen=True, kw_only=True)
class Ack:
    """A device's answer to the setpoint with this `id`."""

    id: str
    accepted: bool
    reason: str = ""
