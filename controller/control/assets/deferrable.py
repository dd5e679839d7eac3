"""A deferrable load's run is remembered, and switched on and off within the slot."""

import math
from collections.abc import Iterator, Mapping
from datetime import datetime

import numpy as np

from controller.control.assets.base import AssetControl, Memory
from gridmodel.arrays import Flags, Floats
from gridmodel.assets.base import Asset
from gridmodel.assets.deferrable import Deferrable
from gridmodel.mpc import Forecast, State
from simulator.assets.base import ROUNDING_KW

RUNNING = 0.05  # of its power: above this, a load with no hour meter counts as running
INSTANT = 1e-4  # hours


class DeferrableControl(AssetControl, kind="deferrable"):
    priority = 4  # a store or a car loses nothing by a pause
    _is_urgent: Flags  # (K,) as `planned_kw` has found, which each cycle calls first

    def observe(self, asset: Asset, told: Mapping[str, float], memory: Memory, time: datetime) -> None:
        assert isinstance(asset, Deferrable)
        now, zone = time.timestamp(), self.site.zone
        present = next(asset.windows(zone, now), None)
        closes = present.closes if present else min(asset.window_due(zone, now - 86400).closes, now)
        due_at, ran_hours = memory.get("due_at", closes), memory.get("ran_hours", 0.0)
        skip, run_now = bool(memory.get("skip")), bool(memory.get("run_now"))
        was_asked, since = bool(memory.get("was_asked")), memory.get("read_at", now)

        hours = self._hours_since(asset, told, memory, now)
        if was_asked or asset.has_begun(asset.hours - ran_hours):
            ran_hours += hours
        elif since < due_at:  # use outside the window is not this run
            ran_hours += min(hours, max(now - asset.window_due(zone, due_at).opens, 0.0) / 3600)
        if ran_hours > asset.hours - (1e-6 if memory.get("is_on") else asset.grace_hours):
            ran_hours = max(ran_hours, asset.hours)

        if run_now and not was_asked:
            skip, ran_hours = False, ran_hours * (ran_hours < asset.hours)
        run_now &= not skip and ran_hours < asset.hours
        overruns = asset.has_begun(asset.hours - ran_hours) and now < due_at + 3600 * asset.hours and not skip
        if now < due_at:
            if present and closes != due_at and now < present.opens and not (run_now or overruns):
                ran_hours, skip = 0.0, False  # a reload has put another window in its place
            due_at = closes
        elif present and not (run_now or overruns):
            due_at, ran_hours, skip = closes, 0.0, False
        is_over = skip or (now >= due_at and not (run_now or overruns))
        memory.update(due_at=due_at, ran_hours=ran_hours, was_asked=float(run_now))
        memory.update(skip=float(skip), run_now=float(run_now), due_in_hours=(due_at - now) / 3600)
        memory["left_hours"] = 0.0 if is_over else max(asset.hours - ran_hours, 0.0)

    def default_kw(self, state: State, present: Forecast) -> Floats:
        """It waits as long as it can, as a plan may yet come."""
        return self.planned_kw(np.zeros(len(self.group.owner)), self.range_kw(state, present), state, present)

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """Full power or none. The plan's mean says for what fraction of the slot."""
        self._is_urgent, on = np.zeros((2, len(kw)), dtype=bool)
        for k, urgent, planned in self._reasons_to_run(kw, state, present):
            self._is_urgent[k], on[k] = urgent, urgent or planned
        highest_kw: Floats = range_kw[1]
        return highest_kw * on

    def flexible_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        return np.array([kw * self._is_urgent, kw])

    def moved_kw(self, kw: Floats, range_kw: Floats, change_kw: Floats) -> Floats:
        """Whole loads stop for a limit, those that can wait first. None starts for a surplus."""
        kw, over_kw = kw.copy(), -change_kw
        for k in np.lexsort((self.group.column("interruptible") == 0, self._is_urgent)):
            if over_kw[n := self.group.owner[k]] > ROUNDING_KW and not range_kw[0, k]:
                over_kw[n], kw[k] = over_kw[n] - kw[k], 0.0
        return kw

    def _reasons_to_run(
        self, kw: Floats, state: State, present: Forecast
    ) -> Iterator[tuple[int, bool, bool]]:
        """Each load that may run now: whether it must, and whether the plan has it on."""
        values, grid = state.assets[self.kind].values, self.site.time_grid
        slot_end = grid.end(present.slots[0]).timestamp()
        for k, _, load in self.group:
            assert isinstance(load, Deferrable)
            left, due_in = values["left_hours"].item(k), values["due_in_hours"].item(k)
            if left <= 0 or math.isnan(due_in):
                continue
            opens, closes = load.window_due(self.site.zone, slot_end - grid.seconds / 2 + 3600 * due_in)
            now = closes - 3600 * due_in
            if values["run_now"][k] or load.has_begun(left):
                yield k, True, True
            elif opens - 3600 * INSTANT <= now < closes:
                planned_hours = kw.item(k) / load.kw * grid.hours
                # A part of a slot is taken at its end, so that it joins the next; unless the run ends in it.
                is_time = min(left, (min(slot_end, closes) - now) / 3600) <= planned_hours + 10 * INSTANT
                is_planned = kw[k] > 0.99 * load.kw or (is_time and planned_hours > min(left, 0.01) / 2)
                yield k, due_in - left < present.hours[0] - INSTANT, is_planned

    def _hours_since(self, load: Deferrable, told: Mapping[str, float], memory: Memory, now: float) -> float:
        """How long it has run since the last reading: by its hour meter, or else by its power.

        While the meter stands still, the power counts ahead of it, and its next step corrects that.
        """
        if "kw" not in told:
            return 0.0
        gap, lease = max(now - memory.get("read_at", now), 0.0) / 3600, self.site.control.lease_seconds / 3600
        was_on, is_on = memory.get("is_on"), told["kw"] > RUNNING * load.kw
        counted, ahead = memory.pop("counted_hours", None), memory.pop("ahead_hours", 0.0)
        memory.update(read_at=now, is_on=float(is_on))
        if is_on:
            hours = gap if was_on else min(gap, lease)
        elif was_on and gap > lease:  # it stopped unseen: a single run at its end, any other with its lease
            hours = lease if load.interruptible else gap
        else:
            hours = 0.0
        if "total_hours" in told:
            memory["counted_hours"] = told["total_hours"]
            if told["total_hours"] == counted:
                hours *= is_on
                memory["ahead_hours"] = ahead + hours
            elif counted is not None and 0 < told["total_hours"] - counted <= gap + ahead + load.grace_hours:
                return told["total_hours"] - counted - ahead
        return hours
