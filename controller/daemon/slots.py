"""Keeping count of slots on a clock that may be late, step, or sleep."""

from dataclasses import replace
from datetime import datetime

from controller.control.decision import Decision
from controller.control.metering.meter import Sums
from controller.control.records import SlotBegan
from controller.daemon.components import Components
from controller.daemon.event_log import EventLog
from controller.state.memory import teach
from gridmodel.mpc import Snapshot

LATE_SECONDS = 1.0
LONGEST_GAP_SECONDS = 30.0  # between two looks at the devices; after a longer one, the span is unmeasured


class SlotKeeper:
    """A slot begins when the clock is first seen in it, so it begins once, whatever the ticks do."""

    def __init__(self, components: Components, event_log: EventLog) -> None:
        self.last_run: datetime | None = None  # when an earlier process last decided
        self.peak_kw: tuple[float, ...] = ()
        self._components, self._event_log = components, event_log
        self._sums: Sums | None = None

    @property
    def start(self) -> datetime | None:
        return self._sums.start if self._sums else None

    def is_new(self, now: datetime) -> bool:
        return self._components.site.time_grid.floor(now) != self.start

    def follow(self, seen: Snapshot, decision: Decision | None, step_seconds: float) -> None:
        """Meter the time since the last call, and move on to the slot that holds `seen.time`."""
        meter, before = self._components.meter, self.start
        if sums := self._sums:
            if 0 < (seen.time - sums.last.time).total_seconds() <= max(LONGEST_GAP_SECONDS, 2 * step_seconds):
                meter.add(sums, seen, decision)
            elif not self.is_new(seen.time):
                sums.last, sums.values = seen, None
        if self.is_new(seen.time):
            self._record(decision)
            self._sums, self.peak_kw = meter.begin(seen, decision), meter.bill.peak_kw(seen.time)
            self._announce(seen.time, before, step_seconds)

    def laid_over(self, seen: Snapshot) -> Snapshot:
        """`seen` with what a demand charge needs: the month's peak, and the slot's import so far."""
        seen = replace(seen, peak_kw=self.peak_kw)
        return (
            self._sums.laid_over(seen)
            if self._sums and self._components.site.tariff.demand_charge_per_kw
            else seen
        )

    def close(self, decision: Decision | None) -> None:
        """Record the present slot as far as it has been watched."""
        if self._sums and self._sums.hours:
            self._record(decision)
        self._sums = self.last_run = None

    def reload(self, components: Components, decision: Decision | None) -> None:
        """Go on with a reloaded site, and with the present slot if that still fits."""
        old, new = (
            (s.time_grid, list(s.index), [k.name for k in s.links])
            for s in (self._components.site, components.site)
        )
        if old != new:
            self.close(decision)
        components.meter.bill.take_up(self._components.meter.bill.peaks)
        self._components = components
        self.peak_kw = components.meter.bill.peak_kw(self.start) if self.start else ()

    def set_peak(self, key: tuple[int, str], kw: float) -> None:
        bill = self._components.meter.bill
        bill.set_peak(key, kw)
        self.peak_kw = bill.peak_kw(self.start) if self.start else ()

    def _record(self, decision: Decision | None) -> None:
        if self._sums:
            components = self._components
            record = components.meter.finish(self._sums, decision)
            teach(components.forecaster, components.site, record)
            self._event_log.slot(record, components.meter.bill.peaks)

    def _announce(self, now: datetime, before: datetime | None, step_seconds: float) -> None:
        grid = self._components.site.time_grid
        skipped = grid.number(now) - grid.number(before or self.last_run or now) - 1
        late_seconds = (now - grid.floor(now)).total_seconds() if before and skipped == 0 else 0.0
        self._event_log.tell(SlotBegan(grid.floor(now), late_seconds, max(skipped, 0)))
        if skipped > 0:
            cause = "the clock stepped, or the machine slept" if before else "the controller was not running"
            self._event_log.note("warning", "missed", f"{skipped} slot(s) were missed: {cause}")
        elif before and skipped < 0:
            self._event_log.note("warning", "clock", "the clock went back to an earlier slot")
        elif late_seconds > max(LATE_SECONDS, step_seconds):
            self._event_log.note("warning", "late", f"the slot began {late_seconds:.1f} s late")
