"""A load that must run for some hours within a window: a dishwasher, a pool pump, a batch process."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import count, takewhile
from typing import Annotated, NamedTuple, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.errors import quoted
from gridmodel.settings.base import Positive

DAY = timedelta(days=1)


def _time_or_moment(value: object) -> time | datetime:
    if isinstance(value, str):
        with suppress(ValueError):
            if found := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text := value.strip()):
                parts = [int(part or 0) for part in found.groups()]
                value = time() if parts == [24, 0, 0] else time(parts[0], parts[1], parts[2])
            elif ":" in text:
                value = datetime.fromisoformat(text)
    if isinstance(value, time) or (isinstance(value, datetime) and 1900 < value.year < 2200):
        return value
    raise ValueError(f'{quoted(value)} is not a local time such as "07:30" or "2026-06-15T07:30"')


class Window(NamedTuple):
    """In seconds since the epoch."""

    opens: float
    closes: float


class Deferrable(Asset, kind="deferrable"):
    """Its *present* window is the one that is open, or else the next."""

    switched = True
    channels = (
        POWER,
        POWER_SETPOINT,
        Channel("total_hours", "h", "Hour meter", required=False, lowest=0),
        Channel("left_hours", "h", "Left to run", required=False, lowest=0),
        Channel("due_in_hours", "h", "Due in", required=False),
        *(
            Channel(name, "switch", label, required=False, lowest=0, highest=1, settable=True, replans=True)
            for name, label in (("skip", "Skip this run"), ("run_now", "Run now"))
        ),
    )

    kw: Positive
    hours: Positive
    earliest: Annotated[time | datetime, BeforeValidator(_time_or_moment)] = time()
    latest: Annotated[time | datetime, BeforeValidator(_time_or_moment)] = time()
    interruptible: bool = Field(default=False, strict=True)
    _last_close: float = PrivateAttr(math.inf)

    @property
    def rated_kw(self) -> tuple[float, float]:
        return 0.0, self.kw

    @property
    def grace_hours(self) -> float:
        """A run that is short by less than this is complete: readings and commands take a moment."""
        return min(1 / 60, self.hours / 20)

    def initial(self) -> dict[str, float]:
        return {"left_hours": self.hours, "skip": 0.0, "run_now": 0.0}

    def has_begun(self, left_hours: float) -> bool:
        """Whether it is in the middle of a run that may not be interrupted."""
        return not self.interruptible and 0 < left_hours < self.hours - 1e-6

    def until(self, end: datetime) -> Self:
        """A copy that owes no run to a window that closes after `end`."""
        copy = self.model_copy()
        copy._last_close = min(end.timestamp(), self._last_close)
        return copy

    def windows(self, zone: tzinfo, after: float) -> Iterator[Window]:
        """Those that close after this time, in order."""
        return takewhile(lambda window: window.closes <= self._last_close, self._all_windows(zone, after))

    def _all_windows(self, zone: tzinfo, after: float) -> Iterator[Window]:
        first = datetime.fromtimestamp(after, zone).replace(tzinfo=None) - DAY
        for day in range(1) if isinstance(self.earliest, datetime) else count():
            opens, closes = (
                t.replace(tzinfo=t.tzinfo or zone).timestamp() for t in self._on(first + day * DAY)
            )
            if closes > after:
                yield Window(min(opens, closes), closes)  # the clocks may skip a whole window

    def window_due(self, zone: tzinfo, near: float) -> Window:
        """The window that closes at about this time; or the only one."""
        after = self.latest.timestamp() - 2 * 86400 if isinstance(self.latest, datetime) else near - 11 * 3600
        return next(self._all_windows(zone, after))

    def _on(self, day: datetime) -> tuple[datetime, datetime]:
        """The window that opens on this day, by the wall clock."""
        opens, closes = (
            t if isinstance(t, datetime) else datetime.combine(day.date(), t)
            for t in (self.earliest, self.latest)
        )
        return opens, closes + DAY if isinstance(self.latest, time) and closes <= opens else closes

    @model_validator(mode="after")
    def _fits_its_window(self) -> Self:
        if isinstance(self.earliest, time) != isinstance(self.latest, time):
            raise ValueError("earliest and latest must both be times of day, or both have a date")
        if (self.earliest.tzinfo is None) != (self.latest.tzinfo is None):
            raise ValueError("earliest and latest must both have an offset from UTC, or neither")
        opens, closes = self._on(datetime(2001, 1, 1, tzinfo=UTC))
        if closes <= opens:
            raise ValueError("latest must be after earliest")
        if self.hours > (length := (closes - opens) / timedelta(hours=1)) + 1e-9:
            raise ValueError(f"hours {self.hours:g} does not fit in the {length:g} h from earliest to latest")
        return self
