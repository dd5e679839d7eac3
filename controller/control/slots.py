"""Keeping count of slots on a clock that may be late, step, or sleep."""

from dataclasses import replace
from datetime import datetime

from controller.control.decision import Decision
from controller.control.metering.bill import SlotBill
from controller.control.metering.meter import SlotMeter, Sums
from controller.control.records import Notice, Report, SlotBegan
from controller.control.timing import Timing
from gridmodel.mpc import Snapshot
from gridmodel.site import Site


class SlotKeeper:
    """A slot begins when the clock is first seen in it, so it begins once, whatever the ticks do."""

    def __init__(self, site: Site, bill: SlotBill | None, report: Report) -> None:
        self.site, self._meter, self._report = site, SlotMeter(site, bill), report
        self.last_run: datetime | None = None  # when an earlier process last decided
        self._sums: Sums | None = None

    @property
    def start(self) -> datetime | None:
        return self._sums.start if self._sums else None

    def is_new(self, now: datetime) -> bool:
        return not (self._sums and self._sums.start <= now < self._sums.start + self.site.time_grid.length)

    def follow(self, seen: Snapshot, decision: Decision | None, timing: Timing) -> None:
        """Meter the time since the last call, and move on to the slot that holds `seen.time`."""
        before, is_new = self.start, self.is_new(seen.time)
        if sums := self._sums:
            if 0 < (seen.time - sums.last.time).total_seconds() <= timing.max_gap_seconds:
                self._meter.add(sums, seen, decision)
            elif not is_new:
                sums.last, sums.values = seen, None
            if is_new:
                self._report(self._meter.finish(sums, decision))
        if is_new:
            self._sums = self._meter.begin(seen, decision)
            self._announce(seen.time, before, timing)

    def with_demand(self, seen: Snapshot) -> Snapshot:
        """`seen` with what a demand charge needs: the month's peak, and the slot's import so far."""
        if not (self._sums and self._meter.bill):
            return seen
        seen = replace(seen, peak_kw=self._meter.bill.peaks.at(self._sums.start))
        return self._sums.with_import(self.site, seen) if self.site.demand else seen

    def close(self, decision: Decision | None) -> None:
        """Record the present slot as far as it has been watched."""
        if self._sums and self._sums.hours:
            self._report(self._meter.finish(self._sums, decision))
        self._sums = self.last_run = None

    def reload(self, site: Site, bill: SlotBill, decision: Decision | None) -> None:
        """Go on with a reloaded site, and with the present slot if that still fits."""
        if _layout(self.site) != _layout(site):
            self.close(decision)
        if self._meter.bill:
            bill.take_up(self._meter.bill.peaks.kw)
        self.site, self._meter = site, SlotMeter(site, bill)

    def _announce(self, now: datetime, before: datetime | None, timing: Timing) -> None:
        grid = self.site.time_grid
        skipped = grid.number(now) - grid.number(before or self.last_run or now) - 1
        late_seconds = (now - grid.floor(now)).total_seconds() if before and skipped == 0 else 0.0
        self._report(SlotBegan(grid.floor(now), late_seconds, max(skipped, 0)))
        if skipped > 0:
            cause = "the clock stepped, or the machine slept" if before else "the controller was not running"
            self._report(Notice("warning", "missed", f"{skipped} slot(s) were missed: {cause}"))
        elif before and skipped < 0:
            self._report(Notice("warning", "clock", "the clock went back to an earlier slot"))
        elif late_seconds > timing.late_seconds:
            self._report(Notice("warning", "late", f"the slot began {late_seconds:.1f} s late"))


def _layout(site: Site) -> object:
    assets = [(m.name, [(a.kind, a.name) for a in m.named_assets]) for m in site.microgrids]
    return site.time_grid, assets, [link.name for link in site.links]
