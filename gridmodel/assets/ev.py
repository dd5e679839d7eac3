"""`[[microgrid.ev]]`: a charger, and the car that is plugged into it."""

from collections.abc import Mapping, Sequence
from datetime import datetime, time, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, ClassVar, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    PrivateAttr,
    field_validator,
    model_validator,
)

from gridmodel.arrays import Floats
from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.assets.groups import Group
from gridmodel.errors import InputError, quoted
from gridmodel.settings.base import Factor, NonNegative, Positive, Table
from gridmodel.settings.tariff import _minute_of_day
from gridmodel.slots import in_utc

MAX_SESSIONS = 100_000
MAX_NEED_KWH = 2_000.0
LAST_TIME = 4_102_444_800.0  # the year 2100: a later time is in milliseconds
MET_KWH = 1e-3
MARGIN_KW = 0.25  # offered beyond what a car takes, so that it can show when it would take more

PLUGGED_IN = Channel("plugged_in", "switch", "Plugged in", lowest=0, highest=1, replans=True)
NEED = Channel(
    "need_kwh", "kWh", "Need", required=False, lowest=0, highest=MAX_NEED_KWH, settable=True, replans=True
)
READY_BY = Channel(
    "ready_by", "time", "Ready by", required=False, lowest=0, highest=LAST_TIME, settable=True, replans=True
)
CHARGE_NOW = Channel(
    "charge_now", "switch", "Charge now", required=False, lowest=0, highest=1, settable=True, replans=True
)
DELIVERED = Channel("delivered_kwh", "kWh", "Delivered", required=False, lowest=0)  # at the charger's meter
TAKES = Channel("takes_kw", "kW", "Takes at most", required=False, lowest=0, replans=True)

Need = Annotated[float, Field(strict=True, ge=0, le=MAX_NEED_KWH)]


class Session(Table):
    """One stay at a charger. In a loaded site its times are in UTC."""

    arrival: datetime
    departure: datetime
    energy_kwh: Need

    @field_validator("arrival", "departure", mode="plain")
    @classmethod
    def _date_and_time(cls, value: object) -> datetime:
        if isinstance(value, datetime):
            return value
        try:
            if isinstance(value, str) and ":" in value:
                return datetime.fromisoformat(value.strip())
        except ValueError:
            pass
        raise ValueError(f"{quoted(value)} is not a date and time such as 2026-06-15T08:00:00")


def in_order(sessions: Sequence[tuple[str, Session]], zone: ZoneInfo, where: str) -> tuple[Session, ...]:
    """One charger's sessions, sorted and in UTC. Each comes with its place in `where`, for errors."""
    found = []
    for place, stated in sessions:
        times = {
            k: in_utc(getattr(stated, k), zone, f"{where}: {place}: {k}") for k in ("arrival", "departure")
        }
        if times["departure"] <= times["arrival"]:
            raise InputError(f"{where}: {place}: the departure is not after the arrival")
        found.append((place, stated.model_copy(update=times)))
    found.sort(key=lambda item: item[1].arrival)
    for (first_place, first), (place, second) in pairwise(found):
        if second.arrival < first.departure:
            raise InputError(
                f"{where}: {place}: a car arrives at {second.arrival.astimezone(zone).isoformat()}, before "
                f"that of {first_place} has left; give each charger a [[microgrid.ev]] of its own"
            )
    return tuple(session for _, session in found)


class Car(Asset, kind="ev"):
    """A need is energy into the car's battery, counted from when it was plugged in."""

    channels: ClassVar[tuple[Channel, ...]] = (
        *(POWER, POWER_SETPOINT),
        *(PLUGGED_IN, NEED, READY_BY, CHARGE_NOW, DELIVERED, TAKES),
    )

    max_kw: Positive
    min_kw: NonNegative = 0.0
    efficiency: Factor = 1.0
    energy_kwh: Need | None = None
    ready_by: Annotated[int, BeforeValidator(_minute_of_day)] | None = None
    sessions: tuple[Session, ...] = Field(default=(), max_length=MAX_SESSIONS)
    _sessions_file: str | None = PrivateAttr(None)

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, table: object, read: ModelWrapValidatorHandler[Self]) -> Self:
        if isinstance(table, dict) and isinstance(name := table.get("sessions"), str):
            if not Path(name.strip()).name:
                raise ValueError("sessions: must name a file, or list the sessions")
            car = read(table | {"sessions": ()})
            car._sessions_file = name
        else:
            car = read(table)
        if car.min_kw > car.max_kw:
            raise ValueError(f"min_kw ({car.min_kw:g}) is above max_kw ({car.max_kw:g})")
        return car

    @property
    def sessions_file(self) -> str | None:
        """The table that `sessions` names, which is read with the site."""
        return self._sessions_file

    @property
    def rated_kw(self) -> tuple[float, float]:
        return 0.0, self.max_kw

    @property
    def min_running_kw(self) -> float:
        return self.min_kw

    def initial(self) -> dict[str, float]:
        """With no sessions, a car with a default need has just been plugged in."""
        values = {PLUGGED_IN.name: float(self.energy_kwh is not None and not self.sessions)}
        values |= {} if self.energy_kwh is None else {NEED.name: self.energy_kwh}
        return values | {CHARGE_NOW.name: 0.0, DELIVERED.name: 0.0}

    def next_deadline(self, after: float, zone: ZoneInfo) -> float:
        """When the clock next shows `ready_by`, in epoch seconds; NaN with none.

        Of a time that comes twice it is the first, and a skipped one is taken as before the change.
        """
        if self.ready_by is None:
            return np.nan
        today = datetime.combine(datetime.fromtimestamp(after, zone).date(), time(), zone)
        clocks = (today + timedelta(days=day, minutes=self.ready_by) for day in range(3))
        deadlines = (min(clock.timestamp(), clock.replace(fold=1).timestamp()) for clock in clocks)
        return next(deadline for deadline in deadlines if deadline > after)


def cars(group: Group) -> list[Car]:
    return [asset for asset in group.members if isinstance(asset, Car)]


class Needs:
    """What the K cars ask for at the time `now`, from their channels. Energies are at the charger."""

    def __init__(self, group: Group, values: Mapping[str, Floats], now: float, zone: ZoneInfo) -> None:
        max_kw, min_kw, takes_kw = group.column("max_kw"), group.column("min_kw"), values[TAKES.name]
        self.plugged_in = values[PLUGGED_IN.name] > 0.5
        self.whole_kwh: Floats = np.nan_to_num(values[NEED.name]) / group.column("efficiency")
        left_kwh = self.whole_kwh - values[DELIVERED.name]
        self.left_kwh: Floats = np.where(self.plugged_in & (left_kwh > MET_KWH), left_kwh, 0.0)
        # It is offered power for as long as it takes any.
        self.unbounded = self.plugged_in & ((values[CHARGE_NOW.name] > 0.5) | np.isnan(values[NEED.name]))
        self.deadline: Floats = values[READY_BY.name].copy()
        for k in np.flatnonzero(self.plugged_in & np.isnan(self.deadline)):
            self.deadline[k] = cars(group)[k].next_deadline(now, zone)
        self.has_deadline = self.deadline > now
        self.at_once = self.unbounded | ((self.left_kwh > 0) & ~self.has_deadline)
        self.takes_kw: Floats = np.fmin(takes_kw, max_kw)
        self.offer_kw: Floats = (self.takes_kw + MARGIN_KW).clip(min_kw, max_kw) * (self.takes_kw > 0)
