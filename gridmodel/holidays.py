"""Public holidays, which count as Sundays in a tariff and in the load forecast."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from gridmodel.arrays import Ints
from gridmodel.errors import quoted, suggestion

SUNDAY = 6


@cache
def _calendar(region: str) -> Any:
    """`region` is an ISO 3166 code, such as "FR" or "DE-BY"."""
    import holidays  # late: most sites have none

    country, _, part = region.partition("-")
    with suppress(NotImplementedError, AttributeError, TypeError):
        return holidays.country_holidays(country.upper(), subdiv=part.upper() or None)
    parts = holidays.list_supported_countries().get(country.upper())
    if parts is None:
        raise ValueError(f'{quoted(region)} is not a known country; give a code such as "FR" or "DE-BY"')
    for name in parts:  # a few are names, such as "Augsburg"
        if name.upper() == part.upper():
            return holidays.country_holidays(country.upper(), subdiv=name)
    known = [f"{country.upper()}-{code}" for code in parts]
    hint = suggestion(region, known) or f"; use {', '.join([country.upper(), *known][:60])}"
    raise ValueError(f"{quoted(region)} is not a known region{hint}")


def _entries(value: object) -> tuple[str | date, ...]:
    entries: list[str | date] = []
    for entry in value if isinstance(value, list | tuple) else [value]:
        if isinstance(entry, str) and entry.strip()[:1].isdigit():
            try:
                entry = date.fromisoformat(entry.strip())
            except ValueError:
                raise ValueError(f'{quoted(entry)} is not a date such as "2026-12-24"') from None
        if isinstance(entry, str):
            _calendar(entry := entry.strip())
        elif type(entry) is not date:
            raise ValueError('must be a region such as "DE-BY", a date, or a list of these')
        entries.append(entry)
    return tuple(entries)


HolidayEntries = Annotated[tuple[str | date, ...], BeforeValidator(_entries)]


@dataclass(frozen=True)
class Holidays:
    """The holidays of some regions, and further dates."""

    entries: tuple[str | date, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.entries)

    def __contains__(self, day: date) -> bool:
        return any(
            day in _calendar(entry) if isinstance(entry, str) else day == entry for entry in self.entries
        )

    def weekdays(self, local: pd.DatetimeIndex) -> Ints:
        """The day of the week of each local time, from 0 for Monday, with a holiday as a Sunday."""
        weekdays = np.asarray(local.weekday, dtype=np.int64)
        if not self:
            return weekdays
        days, of_time = np.unique(local.tz_localize(None).values.astype("datetime64[D]"), return_inverse=True)
        return np.where(
            np.array([day in self for day in days.tolist()], dtype=bool)[of_time], SUNDAY, weekdays
        )
