"""The even grid of control slots."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Ints
from gridmodel.errors import InputError, quoted


def in_utc(time: datetime | str, zone: tzinfo, place: str) -> datetime:
    """A user's time, which is in `zone` unless it has an offset. `place` names it in an error."""
    try:
        given = datetime.fromisoformat(time.strip()) if isinstance(time, str) else time
    except ValueError:
        raise InputError(f"{place}: {quoted(time)} is not a time such as 2026-06-15T08:00+02:00") from None
    if not 1900 < given.year < 2200:
        raise InputError(f"{place}: the year {given.year} is not between 1900 and 2200")
    if given.tzinfo is None:
        given = datetime.combine(given.date(), given.time(), zone)
        if given.replace(fold=0).utcoffset() != given.replace(fold=1).utcoffset():
            raise InputError(
                f"{place}: the clocks change at {quoted(time)} in {zone}; add the offset from UTC"
            )
    return datetime.fromtimestamp(given.timestamp(), UTC)


@dataclass(frozen=True)
class SlotGrid:
    """Slots of one length, counted in UTC from the epoch, so that no clock change affects them."""

    minutes: int
    offset_seconds: int = 0

    @classmethod
    def for_zone(cls, minutes: int, zone: ZoneInfo) -> Self:
        """A grid that meets local hours, also where the zone is half an hour off UTC."""
        moment = datetime(2025, 1, 1, tzinfo=zone)
        standard = (moment.utcoffset() or timedelta()) - (moment.dst() or timedelta())
        return cls(minutes, -int(standard.total_seconds()) % 3600 % (minutes * 60))

    @property
    def seconds(self) -> int:
        return self.minutes * 60

    @property
    def hours(self) -> float:
        return self.minutes / 60

    @property
    def per_day(self) -> int:
        return 1440 // self.minutes

    @property
    def length(self) -> timedelta:
        return timedelta(minutes=self.minutes)

    def number(self, time: datetime) -> int:
        """The number of the slot that holds `time`."""
        return int((time.timestamp() - self.offset_seconds) // self.seconds)

    def numbers(self, times: pd.DatetimeIndex) -> Ints:
        return (times.values.astype("datetime64[s]").astype(np.int64) - self.offset_seconds) // self.seconds

    def steps_in(self, times: pd.DatetimeIndex) -> int:
        """How many of these evenly spaced times, which begin with a slot, fall in each slot."""
        numbers = self.numbers(times)
        return int(np.searchsorted(numbers, numbers[0], side="right"))

    def start(self, number: int) -> datetime:
        return datetime.fromtimestamp(number * self.seconds + self.offset_seconds, UTC)

    def starts(self, numbers: Ints) -> pd.DatetimeIndex:
        seconds = numbers * self.seconds + self.offset_seconds
        return pd.DatetimeIndex((seconds * 10**9).view("datetime64[ns]"), tz=UTC)

    def floor(self, time: datetime) -> datetime:
        return self.start(self.number(time))

    def end(self, time: datetime) -> datetime:
        """The end of the slot that holds `time`."""
        return self.start(self.number(time) + 1)

    def window(self, time: datetime, count: int) -> pd.DatetimeIndex:
        """The starts of `count` slots, beginning with the one that holds `time`."""
        return self.starts(self.number(time) + np.arange(count))
