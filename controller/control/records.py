"""What the control loop tells its listeners and its store. Arrays follow the site file's order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, TypeAlias

from controller.control.decision import Decision
from gridmodel.arrays import Flags, Floats
from gridmodel.messages import Ack, Setpoint

Peaks: TypeAlias = dict[tuple[int, str], float]  # kW by billing month and meter; "" is the substation
Level: TypeAlias = Literal["info", "warning", "error"]


@dataclass(frozen=True)
class Event:
    """Something that the operator may want to know of. `text` may quote a device."""

    time: datetime
    level: Level
    kind: str
    text: str
    microgrid: str | None = None


class Notice(NamedTuple):
    """An event that is yet to be dated. One that names its `fault` is not repeated while that flaps."""

    level: Level
    kind: str
    text: str
    microgrid: str | None = None
    fault: str | None = None


@dataclass(frozen=True)
class SlotBegan:
    """A slot boundary was met `late_seconds` after it, with `missed` whole slots skipped before it."""

    start: datetime
    late_seconds: float
    missed: int


@dataclass(frozen=True)
class Decided:
    """A new decision. Renewals of its leases are not decisions, unless they change the fallback level."""

    decision: Decision
    trigger: str  # start, slot, guard, retry, asked, operator, reload or renewal


@dataclass(frozen=True)
class Dispatched:
    """Leases, new or renewed, with the answers that came in time. A shadow has none."""

    setpoints: Mapping[str, Setpoint]
    acks: Mapping[str, Ack]


@dataclass(frozen=True)
class SlotRecord:
    """Means over a finished slot. NaN is unmeasured."""

    start: datetime
    hours: float  # how much of the slot was watched
    rung: str  # the fallback level of its last decision; empty with none
    import_price: float
    export_price: float
    cost: float  # by the plant model, from the measured powers
    idle_cost: float  # the same, with batteries and links idle
    lowest_voltage_pu: float
    highest_voltage_pu: float
    load_kw: Floats  # (N,)
    renewable_kw: Floats  # (N,)
    battery_kw: Floats  # (N,)
    grid_kw: Floats  # (N,)
    soc: Floats  # (N,) at the slot's end
    setpoint_kw: Floats  # (N,) what the battery was asked for
    forecast_load_kw: Floats  # (N,) as forecast in the slot before
    forecast_renewable_kw: Floats  # (N,)
    curtailed: Flags  # (N,)
    # By microgrid, asset and channel, for kinds other than battery and renewable generation:
    # the mean of a power in kW, and the last value of anything else.
    assets: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)


News: TypeAlias = Event | SlotBegan | Decided | Dispatched | SlotRecord
Listener: TypeAlias = Callable[[News], None]
Report: TypeAlias = Callable[[Notice | SlotBegan | SlotRecord], None]  # from the state machine to its driver
