"""A limit from a feed. It keeps its exact times, and what is in doubt can only lower it."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from adapters.clock import Clock
from adapters.feeds.cache import Entry
from adapters.feeds.live import FUTURE_DAYS, LiveSignal
from adapters.feeds.topic import TopicFeed
from adapters.mqtt import Message
from adapters.payloads import as_flag
from gridmodel.errors import InputError, quoted
from gridmodel.intervals import Intervals
from gridmodel.io.responses.response import shown
from gridmodel.limits.signal import DAY, HISTORY_DAYS
from gridmodel.limits.steps import Steps
from gridmodel.settings.sources import MqttSource
from gridmodel.site import Site
from gridmodel.slots import SlotGrid

MAX_STEPS = 20_000  # beyond this many, the past of the present slot is condensed too


class LiveLimit(LiveSignal):
    """Fills one of `site.limit_signals`, from timed lists or from single readings."""

    def __init__(
        self,
        site: Site,
        name: str,
        cache_dir: Path | None,
        now: float,
        listeners: Sequence[Callable[[str], object]] = (),
    ) -> None:
        self._limit, self._listeners = site.limit_signals[name], listeners
        self._is_listed = self._has_changed = self._must_save = False
        self._condensed_until = -math.inf
        super().__init__(site, name, cache_dir)
        self._saved = self._limit.steps
        self.doubt(now)  # a lower reading may have been missed meanwhile
        self._has_changed = False

    def take(self, intervals: Intervals, now: float, notes: tuple[str, ...] = ()) -> None:
        """A list replaces what is known from its first time to its last, so a gap in it is stale."""
        for kw in intervals.values.min(initial=0), intervals.values.max(initial=0):
            self.check(kw)
        earliest, latest = now - HISTORY_DAYS * DAY, now + FUTURE_DAYS * DAY
        starts, ends = (np.clip(times, earliest, latest) for times in (intervals.starts, intervals.ends))
        listed = Steps.of(Intervals(starts, ends, intervals.values))
        if len(listed.starts) == 1:
            raise InputError(f"has no values between {shown(earliest)} and {shown(latest)}")
        steps = self._limit.steps.overlaid(listed, listed.starts[1], listed.end)
        if not steps.same_from(self._limit.steps, now):
            self._has_changed = self._must_save = True
        self._is_listed = True
        self._set(steps, now)
        self._succeed(now, notes)

    def check(self, kw: float) -> None:
        if kw < 0:
            raise InputError(f"a limit of {kw:g} kW is below zero; if export is sent so, set scale = -1")
        if kw > self._limit.max_plausible_kw:
            raise InputError(f"a limit of {kw:g} kW is far above the ratings; if it is W, set scale = 0.001")

    def hold(self, kw: float, now: float, until: float) -> None:
        """A single reading, which replaces all from `now` on."""
        self._hold(Steps.held(kw, now, until), now)
        self._succeed(now)

    def lower_to(self, kw: float, now: float, until: float) -> None:
        """A reading of unknown age."""
        if kw < self._limit.steps.kw_at(now):
            self._hold(Steps.held(kw, now, until, trusted=False), now)

    def doubt(self, now: float) -> None:
        """The last reading may be out of date. A list keeps its own times."""
        if not self._is_listed:
            self._set(self._limit.steps.doubted(now), now)

    @property
    def must_save(self) -> bool:
        return self._must_save

    def save(self) -> None:
        self._saved, self._must_save = self._limit.steps, False
        super().save()

    def announce(self) -> None:
        has_changed, self._has_changed = self._has_changed, False
        for listener in self._listeners if has_changed else ():
            listener(self.name)

    def _hold(self, held: Steps, now: float) -> None:
        self._is_listed, kw = False, held.kw_at(now)
        self._set(self._limit.steps.overlaid(held, now), now)
        # A restart would fall back on the stale value, so only a limit under that needs the disk at once.
        saved_kw = max(self._saved.kw_at(now), self._saved.kw_at((now + held.end) / 2))
        self._must_save |= kw < min(saved_kw, self._limit.max_stale_kw)

    def _set(self, steps: Steps, now: float) -> None:
        old, grid = self._limit.steps, self._site.time_grid
        was, new = old.index(now), steps.index(now)
        self._has_changed |= (old.kw[was], old.trusted[was]) != (steps.kw[new], steps.trusted[new])
        start = now - (now - grid.offset_seconds) % grid.seconds
        if start != self._condensed_until or len(steps.starts) > MAX_STEPS:
            edges = start + grid.seconds * np.arange(-HISTORY_DAYS * grid.per_day, 1.0)
            steps = steps.condensed(np.append(edges, now) if len(steps.starts) > MAX_STEPS else edges)
            self._condensed_until = start
        self._limit.steps, self.until = steps, steps.end if steps.end > -math.inf else None

    def _values(self) -> dict[str, object]:
        steps = self._limit.steps
        rows = zip(steps.starts.tolist(), steps.kw.tolist(), steps.trusted.tolist(), strict=True)
        limit = [(start, None if kw == math.inf else kw, trusted) for start, kw, trusted in rows][1:]
        return {"first": 0, "values": [], "limit": limit, "is_listed": self._is_listed}

    def _restore_values(self, entry: Entry) -> None:
        starts, kw, trusted = zip((-math.inf, None, False), *entry.limit, strict=True)
        limit_kw = np.array([math.inf if value is None else value for value in kw])
        self._limit.steps = steps = Steps(np.array(starts), limit_kw, np.array(trusted))
        self._is_listed, self.until = entry.is_listed, steps.end if entry.limit else None


class LimitTopicFeed(TopicFeed):
    """A reading holds for `hold_minutes` after it was made, or after the last heartbeat."""

    def __init__(self, signal: LiveLimit, source: MqttSource, grid: SlotGrid, clock: Clock) -> None:
        super().__init__(signal, source, grid, clock)
        self._limit, self._hold_seconds = signal, 60 * source.hold_minutes
        self._kw, self._read_at = math.inf, -math.inf
        self._renewable_until = -math.inf  # after a silence, a change may have gone unsaid

    def _read(self, message: Message, now: float) -> None:
        if message.topic == self._source.heartbeat_topic:
            if not message.retained and self._read_at <= now < self._renewable_until:
                self._hold(self._kw, now, now)
            return
        try:
            super()._read(message, now)
        except Exception:
            if not message.retained:
                self._renewable_until = -math.inf
                self._limit.doubt(now)
            raise

    def _take_reading(self, told: object, document: object, retained: bool, now: float) -> None:
        source = self._source
        if levels_kw := source.levels_kw:
            if (is_on := as_flag(told)) is None:
                raise InputError(f"{quoted(told)} is not on, off, true, false, 1 or 0")
            kw = levels_kw[is_on]
        elif math.isnan(kw := self._number(told)):
            raise InputError("the topic says that it has no value")
        else:
            self._limit.check(kw)
        if retained and not source.start:
            self._limit.lower_to(kw, now, now + self._hold_seconds)
            if source.heartbeat_topic:
                self._kw, self._read_at, self._renewable_until = kw, now, math.inf
                return
        read_at = self._time_of(document, retained, now)
        if read_at >= self._read_at or self._read_at > now:  # else late
            self._read_at = read_at
            self._hold(kw, read_at, now)

    def _hold(self, kw: float, read_at: float, now: float) -> None:
        self._kw, self._renewable_until = kw, read_at + self._hold_seconds
        self._limit.hold(kw, now, self._renewable_until)
