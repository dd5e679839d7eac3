"""Where events and records go: to the log, the store, the listeners, and a short tail in memory."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import timedelta
from time import monotonic

from adapters.clock import Clock
from controller.control.decision import FallbackLevel
from controller.control.records import Decided, Event, Level, Listener, News, Peaks, SlotRecord
from controller.state.decisions import account_of, arrays_of, site_digest
from controller.state.recorder import Recorder
from controller.state.store import Store
from gridmodel.messages import Setpoint
from gridmodel.secrets import redacted
from gridmodel.site import Site

HISTORY = timedelta(hours=48)
MAX_EVENTS = 200
QUIET_SECONDS = 60.0  # a fault that flaps is logged once in this time
RECORD_SECONDS = 0.5  # the longest that a setpoint waits for its record
PRUNE_EVERY = 50  # writes; sooner where they are large
FALLBACKS = (FallbackLevel.LAST_PLAN, FallbackLevel.RULE, FallbackLevel.RELEASE)

log = logging.getLogger("controller.daemon")


class EventLog:
    def __init__(self, site: Site, clock: Clock, recorder: Recorder) -> None:
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self.listeners: list[Listener] = []
        self.cost = self.idle_cost = 0.0
        self._clock, self._recorder = clock, recorder
        self._logged: dict[tuple[str, str | None, str], float] = {}
        self._disk: tuple[bool, object] = (False, None)
        self._path = recorder.path
        self._level: FallbackLevel | None = None
        self._due = 1.0  # of a pruning; touched only on the recorder's thread
        self.describe(site, ())

    def describe(self, site: Site, history: Iterable[SlotRecord]) -> None:
        """From now on, records are of this site."""
        self._site, self._digest = site, site_digest(site)
        self.history: deque[SlotRecord] = deque(history, maxlen=HISTORY // site.time_grid.length)

    def publish(self, update: News) -> None:
        for listener in self.listeners:
            try:
                listener(update)
            except Exception:
                log.exception("a listener failed")

    def note(
        self, level: Level, kind: str, text: str, microgrid: str | None = None, fault: str | None = None
    ) -> None:
        """Record an event. One that names its `fault` is left out if that fault was logged just before."""
        if fault is not None:
            self._logged = {key: at for key, at in self._logged.items() if monotonic() - at < QUIET_SECONDS}
            if (kind, microgrid, fault) in self._logged:
                return
            self._logged[kind, microgrid, fault] = monotonic()
        event = Event(self._clock.now(), level, kind, redacted(text), microgrid)
        extra = {"kind": kind} | ({"microgrid": microgrid} if microgrid else {})
        log.log(logging.getLevelNamesMapping()[level.upper()], "%s", event.text, extra=extra)
        self.events.append(event)
        self._recorder.submit(lambda store: store.add_event(event))
        self.publish(event)

    def slot(self, record: SlotRecord, peaks: Peaks) -> None:
        site, peaks = self._site, dict(peaks)
        while self.history and self.history[-1].start >= record.start:  # the clock was set back
            self.history.pop()
        self.history.append(record)
        if math.isfinite(record.cost + record.idle_cost):
            self.cost += record.cost
            self.idle_cost += record.idle_cost

        def write(store: Store) -> None:
            store.raise_peaks(peaks)
            store.add_slot(record, list(site.index), site.time_grid.minutes)
            self._prune(store, site, 50 * len(site.index))

        self._recorder.submit(write)
        self.publish(record)

    async def decision(self, decided: Decided, serial: str, setpoints: Mapping[str, Setpoint]) -> None:
        """Returns once the decision is on disk, unless the disk is slow."""
        site, digest, decision = self._site, self._digest, decided.decision
        why = "; ".join(decision.because)
        fields = {"rung": decision.rung, "trigger": decided.trigger, "solve_seconds": decision.solve_seconds}
        log.info("decided", extra=fields | {"slot": site.time_grid.floor(decision.seen.time), "because": why})
        if decision.rung in FALLBACKS:
            level: Level = "error" if decision.rung is FallbackLevel.RELEASE else "warning"
            self.note(level, "fallback", f"fell back to {decision.rung}: {why}", fault=decision.rung)
        elif decision.rung is FallbackLevel.PLAN and self._level in FALLBACKS:
            self.note("info", "fallback", "back on a fresh plan", fault="")
        self._level = decision.rung
        self.publish(decided)

        def write(store: Store) -> None:
            account, arrays = account_of(site, decision, setpoints, digest), arrays_of(decision)
            store.add_decision(serial, decision.seen.time, decided.trigger, decision.rung, account, arrays)
            self._prune(store, site, len(account) + len(arrays))

        await self._recorder.ask(write, RECORD_SECONDS)

    def watch_disk(self) -> bool:
        """Log each change in the store's health, and say whether it is fit again after a loss."""
        error, kept = self._recorder.error, self._recorder.kept
        (failed_before, kept_before), self._disk = self._disk, (error is not None, kept)
        if self._path != self._recorder.path:
            self._path = self._recorder.path
            text = f"a simulated plant is on the broker, so until a restart all is recorded in {self._path}"
            self.note("warning", "storage", text)
        if kept != kept_before:
            self.note("error", "storage", f"the database was damaged; it is kept as {kept}")
        if error and not failed_before:
            self.note(
                "error", "storage", f"nothing is being recorded, but control goes on: {error}", fault=""
            )
        elif failed_before and not error:
            self.note("info", "storage", "recording works again", fault="over")
        return not error and (failed_before or kept != kept_before)

    def _prune(self, store: Store, site: Site, written_bytes: int) -> None:
        max_bytes = site.control.keep_megabytes * 1e6
        self._due += max(1 / PRUNE_EVERY, written_bytes / (0.02 * max_bytes))
        if self._due >= 1:
            self._due = 0.0
            store.prune(site.control.keep_days * 24, 0.95 * max_bytes)
