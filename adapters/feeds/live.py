"""The one door through which a feed's values reach a site's signals."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from adapters.clock import Clock
from adapters.feeds.cache import CacheFile, Entry, digest
from adapters.feeds.status import FeedStatus
from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import shown
from gridmodel.io.responses.scalars import EARLIEST, one_line
from gridmodel.io.sitesignals import signal_places
from gridmodel.io.unitchecks import is_unlikely_price, usual_size
from gridmodel.secrets import redacted
from gridmodel.settings.base import LARGEST_NUMBER
from gridmodel.settings.sources import Fields
from gridmodel.site import Site

log = logging.getLogger(__name__)

DAY = 86400
PAST_DAYS, FUTURE_DAYS = 35, 16
_LEAVE_VALUES_ALONE = {"refresh_minutes", "timeout_seconds", "requests_per_minute", "token_env", "token_file"}


def clock_is_set(clock: Clock) -> bool:
    """False for a board that has booted in 1970, and for a simulated clock before its first tick."""
    return clock.now().timestamp() >= EARLIEST


class LiveSignal:
    """A signal that a feed fills, with its health and its cache. Times are in epoch seconds."""

    def __init__(self, site: Site, name: str, cache_dir: Path | None) -> None:
        self.name = name
        self.updated_at: float | None = None
        self.until: float | None = None  # the end of the last known slot
        self.answered_at: float | None = None
        self.banned: tuple[float, float] | None = None
        self._site = site
        self._notes: tuple[str, ...] = ()
        self._error: str | None = None
        self._failures = 0
        self._doubt: tuple[str, ...] = ()
        prices = {signal for signal, _ in signal_places(site.tariff)}
        self._is_scaled_price = name in prices and isinstance(site.sources[name], Fields)
        settings = site.sources[name].model_dump_json(exclude=_LEAVE_VALUES_ALONE, exclude_defaults=True)
        self._settings = digest(f"{settings} {site.location} {site.currency}".encode())
        self._cache = CacheFile(cache_dir, name) if cache_dir else None
        if self._cache and (entry := self._cache.read()) and entry.settings == self._settings:
            self._restore(entry)

    def take(self, intervals: Intervals, now: float, notes: tuple[str, ...] = ()) -> None:
        """Lay new values over the old. Far-off times are cut, so that a wrong year evicts nothing."""
        earliest, latest = now - PAST_DAYS * DAY, now + FUTURE_DAYS * DAY
        starts, ends = (np.clip(times, earliest, latest) for times in (intervals.starts, intervals.ends))
        values = np.where(np.abs(intervals.values) <= LARGEST_NUMBER, intervals.values, np.nan)
        if not self._lay(Intervals(starts, ends, values)):
            raise InputError(f"has no values for any slot between {shown(earliest)} and {shown(latest)}")
        self._succeed(now, (*notes, *self._doubts(values)))

    @property
    def must_save(self) -> bool:
        """Whether a restart could not do without what has come since the last `save`."""
        return False

    def announce(self) -> None:
        """Called on the event loop after each piece of work on this signal."""

    def _succeed(self, now: float, notes: tuple[str, ...] = ()) -> None:
        notes = tuple(one_line(redacted(note)) for note in notes)
        if self._error or notes != self._notes:
            log.info("feed has values", extra={"signal": self.name, "notes": "; ".join(notes)})
        self.updated_at, self._notes, self._error = now, notes, None

    def _doubts(self, values: Floats) -> tuple[str, ...]:
        """Once a price has looked wrong, the status says so until the site is loaded again."""
        size, currency = usual_size(values) if self._is_scaled_price else 0, self._site.currency
        if not self._doubt and is_unlikely_price(size, currency):
            self._doubt = (
                f"about {size:.4g} {currency} per kWh is very high; "
                "set scale = 0.001 if the source is per MWh, or 0.01 if it is in cents",
            )
            log.warning("signal %s: %s", quoted(self.name), self._doubt[0])
        return self._doubt

    def fail(self, error: Exception) -> None:
        """Note why there are no new values. The old ones stay. Only the first of a run is logged."""
        cause = str(error) if isinstance(error, InputError) else f"unexpected {type(error).__name__}: {error}"
        cause = one_line(redacted(cause))
        if self._error is None:
            log.warning("feed failed", extra={"signal": self.name, "cause": cause})
        self._error = cause
        self._failures += 1

    def status(self, now: float) -> FeedStatus:
        return FeedStatus(
            source=self._site.sources[self.name].source,
            age_seconds=None if self.updated_at is None else max(now - self.updated_at, 0.0),
            horizon_seconds=None if self.until is None else self.until - now,
            error=self._error,
            failures=self._failures,
            notes=self._notes,
        )

    def save(self) -> None:
        if self._cache is None:
            return
        entry = Entry(
            settings=self._settings,
            updated_at=self.updated_at,
            notes=self._notes,
            slot_seconds=self._site.time_grid.seconds,
            answered_at=self.answered_at,
            banned=self.banned,
            **self._values(),
        )
        self._cache.write(entry)

    def _values(self) -> dict[str, Any]:
        series = self._site.signals.series(self.name)
        return {
            "first": series.index[0].timestamp() if len(series) else 0,
            "values": [None if np.isnan(value) else value for value in series.tolist()],
        }

    def _restore_values(self, entry: Entry) -> None:
        starts = entry.first + entry.slot_seconds * np.arange(len(entry.values), dtype=float)
        self._lay(Intervals(starts, starts + entry.slot_seconds, np.array(entry.values, dtype=float)))

    def _restore(self, entry: Entry) -> None:
        self._restore_values(entry)
        self.updated_at, self._notes = entry.updated_at, entry.notes
        self.answered_at, self.banned = entry.answered_at, entry.banned

    def _lay(self, intervals: Intervals) -> bool:
        series = intervals.on_slots(self._site.time_grid)
        if series.empty:
            return False
        self._site.signals.update(self.name, series, keep_days=PAST_DAYS + FUTURE_DAYS)
        until = series.index[-1].timestamp() + self._site.time_grid.seconds
        if not until < (self.until or 0) <= until + (PAST_DAYS + FUTURE_DAYS) * DAY:
            self.until = until
        return True
