"""`[tariff]` with its time-of-use periods, and `[objective]`."""

import re
from datetime import time
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from gridmodel.errors import quoted
from gridmodel.settings.base import Fraction, NonNegative, Number, Positive, Table, Varying

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _minute_of_day(value: object) -> int:
    if isinstance(value, time):
        return value.hour * 60 + value.minute
    if isinstance(value, str) and (found := re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", value.strip())):
        minute = int(found[1]) * 60 + int(found[2])
        if minute <= 1440:
            return minute
    raise ValueError(f'{quoted(value)} is not a local time such as "07:30"')


def _hour_or_time(value: object) -> int:
    return _minute_of_day(f"{value}:00" if type(value) is int and 0 <= value <= 24 else value)


class Published(Table):
    """A source of prices that may say when, in local time, it gives those of the next day."""

    # The minute of the day. It changes no value, so it is left out of the dumps that name a feed's cache.
    published_at: Annotated[int, BeforeValidator(_hour_or_time)] | None = Field(default=None, exclude=True)


def _weekday(value: object) -> int:
    word = str(value).strip().lower()
    for number, day in enumerate(WEEKDAYS):
        if word in (day, day[:3]):
            return number
    raise ValueError(f'{quoted(value)} is not a day; use "mon" to "sun"')


class Window(Table):
    """Some hours of local time. An `end` at or before `start` lies on the next day."""

    start: Annotated[int, BeforeValidator(_minute_of_day)] = 0
    end: Annotated[int, BeforeValidator(_minute_of_day)] = 1440
    days: tuple[Annotated[int, BeforeValidator(_weekday)], ...] = Field(tuple(range(7)), min_length=1)
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(tuple(range(1, 13)), min_length=1)


class Demand(Window):
    """A demand charge that counts only the slots in its window."""

    price_per_kw: Positive

    @property
    def label(self) -> str:
        """Its peak is kept under this, so a new price goes on from the same peak."""
        hours = "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in (self.start, self.end))
        days = ",".join(WEEKDAYS[day][:3] for day in sorted(set(self.days))) * (len(set(self.days)) < 7)
        months = ",".join(map(str, sorted(set(self.months)))) * (len(set(self.months)) < 12)
        return "/".join(filter(None, (hours, days, months)))


class Period(Window):
    """Hours with prices of their own."""

    import_price: Varying | None = None
    export_price: Varying | None = None
    import_fee: Number | None = None

    @model_validator(mode="after")
    def _sets_something(self) -> Self:
        if self.import_price is None and self.export_price is None and self.import_fee is None:
            raise ValueError("sets nothing; give it import_price, export_price or import_fee")
        return self


class Tariff(Table):
    """Import costs (import_price + import_fee) x (1 + tax_rate); export earns export_price - export_fee."""

    import_price: Varying
    export_price: Varying | None = None
    import_fee: Number = 0.0
    export_fee: Number = 0.0
    tax_rate: Fraction = 0.0
    demand_charge_per_kw: NonNegative = 0.0
    metered_at: Literal["substation", "microgrid"] | None = None
    netting: Literal["none", "slot"] = "none"  # "slot": the meter bills each slot's import less its export
    period: tuple[Period, ...] = Field((), max_length=200)
    demand: tuple[Demand, ...] = Field((), max_length=20)
    holidays_as_sundays: bool = Field(True, strict=True)

    @model_validator(mode="after")
    def _windows_differ(self) -> Self:
        labels = [window.label for window in self.demand]
        if len(set(labels)) < len(labels):
            raise ValueError("two [[tariff.demand]] have the same window; add their prices up in one")
        return self


class Weights(Table):
    """The four weights of the paper's cost C_t. The three losses are priced per kWh."""

    purchase: NonNegative = 1.0
    feeder_loss: NonNegative = 0.0
    battery_loss: NonNegative = 0.0
    link_loss: NonNegative = 0.0
