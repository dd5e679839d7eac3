"""Keeping count of slots on a clock that may be late, step, or sleep."""

from datetime import datetime

from controller.loop.decision import Decision
from controller.loop.journal import Journal
from controller.loop.parts import Parts
from controller.loop.records import SlotBegan
from controller.state.memory import teach
from gridmodel.conditions import Snapshot

LATE_SECONDS = 1.0
LONGEST_GAP_SECONDS = 30.0  # between two looks at the devices; after a longer one, the span is unmeasured


class SlotKeeper:
    """A slot begins when the clock is first seen in it, so it begins once, whatever the ticks do."""

    def __init__(self, journal: Journal) -> None:
        self.start: datetime | None = None
        self.last_run: datetime | None = None  # when an earlier process last decided
        self._journal = journal

    def is_new(self, parts: Parts, now: datetime) -> bool:
        return parts.site.grid.floor(now) != self.start

    def follow(self, parts: Parts, seen: Snapshot, decision: Decision | None, step_seconds: float) -> None:
        """Meter the time since the last call, and move on to the slot that holds `seen.time`."""
        parts.meter.add(seen, decision, max(LONGEST_GAP_SECONDS, 2 * step_seconds))
        if not self.is_new(parts, seen.time):
            return
        grid, before = parts.site.grid, self.start
        self.close(parts, decision)
        self.start = grid.floor(seen.time)
        parts.meter.begin(self.start, decision)
        skipped = grid.number(seen.time) - grid.number(before or self.last_run or self.start) - 1
        late_seconds = (seen.time - self.start).total_seconds() if before and skipped == 0 else 0.0
        self._journal.tell(SlotBegan(self.start, late_seconds, max(skipped, 0)))
        if skipped > 0:
            cause = "the clock stepped, or the machine slept" if before else "the controller was not running"
            self._journal.note("warning", "missed", f"{skipped} slot(s) were missed: {cause}")
        elif before and skipped < 0:
            self._journal.note("warning", "clock", "the clock went back to an earlier slot")
        elif late_seconds > max(LATE_SECONDS, step_seconds):
            self._journal.note("warning", "late", f"the slot began {late_seconds:.1f} s late")

    def close(self, parts: Parts, decision: Decision | None, partly: bool = False) -> None:
        """Record the present slot. One that is `partly` over is left out if none of it was watched."""
        if self.start:
            record = parts.meter.finish(decision)
            if record.hours or not partly:
                teach(parts.forecaster, parts.site, record)
                self._journal.slot(record, parts.meter.peaks)
        self.start = None
