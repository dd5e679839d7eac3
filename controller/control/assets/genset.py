"""A genset starts where a limit or an island needs it, and then completes its run."""

from collections.abc import Mapping
from datetime import datetime
from typing import ClassVar

import numpy as np

from controller.control.assets.base import AssetControl, Memory
from gridmodel.arrays import Flags, Floats
from gridmodel.assets.base import Asset
from gridmodel.assets.genset import RUNNING_KW, Genset
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, State
from gridmodel.storage import room_kwh
from simulator.gate import NEGLIGIBLE_KW

RUNNING_FRACTION = 0.01  # of the rating: with no `running` reading, less is the meter's noise
ROUNDING_FRACTION = 1e-3  # of the rating: a plan that asks for less is no reason to start
LAGGING_FRACTION = 0.03  # of the rating: one that is further under its command does not give it
SHORTEST_RUN_MINUTES = 10.0  # or half a slot. Without it, each reading could start or stop one
RECOVERED = 0.2  # of the capacity above the reserve: with no plan, it runs until the battery has this


class GensetControl(AssetControl, kind="genset"):
    priority: ClassVar[int] = 8

    def observe(self, asset: Asset, told: Mapping[str, float], memory: Memory, time: datetime) -> None:
        assert isinstance(asset, Genset)
        if "kw" not in told:
            return
        running = (
            told["running"] > 0.5 if "running" in told else -told["kw"] > RUNNING_FRACTION * asset.max_kw
        )
        now = time.timestamp()
        if not running:
            memory.pop("started_at", None)
        elif "run_minutes" in told:
            memory["started_at"] = now - 60 * told["run_minutes"]
        else:
            memory["started_at"] = min(memory.get("started_at", now), now)
        memory.update(running=float(running), run_minutes=(now - memory.get("started_at", now)) / 60)

    def range_kw(self, state: State, present: Forecast) -> Floats:
        range_kw = super().range_kw(state, present)
        range_kw[0] = np.minimum(range_kw[0] + state.genset_reserve_kw(self.site)[self.group.owner], 0.0)
        return range_kw

    def default_kw(self, state: State, present: Forecast) -> Floats:
        """Off, once it has had its least run time and an island's battery has recovered."""
        site = self.site
        low = room_kwh(site, state)[0] < RECOVERED * sum(room_kwh(site, state))
        needed = (state.islands & state.movable & low)[self.group.owner] & self._running(state)
        return -self.model.min_kw * (needed | self._must_run(state))

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        is_rounding = (self.model.min_kw == 0) & (-kw < ROUNDING_FRACTION * self.group.column("max_kw"))
        kw = super().planned_kw(np.where(is_rounding, 0.0, kw), range_kw, state, present)
        return np.minimum(kw, -self.model.min_kw * self._must_run(state))

    def flexible_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """One that runs gives more for the month's peak. Whether a start pays is for the plan to say."""
        return np.array([np.where(kw < -RUNNING_KW, range_kw[0], kw), kw])

    def moved_kw(self, kw: Floats, range_kw: Floats, change_kw: Floats) -> Floats:
        """In merit order: those that run move first, and then one after another starts or stops."""
        kw, left_kw = self.throttled_kw(kw, range_kw, change_kw)
        for k in self.merit_order:
            n = self.group.owner[k]
            if left_kw[n] < -NEGLIGIBLE_KW and not kw[k] and range_kw[0, k] <= -self.model.min_kw[k]:
                kw[k] = max(min(left_kw[n], -self.model.min_kw[k]), range_kw[0, k])
                left_kw[n] = min(left_kw[n] - kw[k], 0.0)
        for k in self.merit_order[::-1]:
            n = self.group.owner[k]
            if left_kw[n] > NEGLIGIBLE_KW and not range_kw[1, k]:
                left_kw[n], kw[k] = left_kw[n] + kw[k], 0.0
        return kw

    def throttled_kw(self, kw: Floats, range_kw: Floats, change_kw: Floats) -> tuple[Floats, Floats]:
        """The same with no start or stop that matters; and the part of the change that is left."""
        kw, left_kw, min_kw = kw.copy(), change_kw.copy(), self.model.min_kw
        for sign in -1, 1:
            for k in self.merit_order[::-sign]:
                n = self.group.owner[k]
                if sign * left_kw[n] > 0 and (kw[k] or not min_kw[k]):
                    moved_kw = max(min(kw[k] + left_kw[n], -min_kw[k], range_kw[1, k]), range_kw[0, k])
                    left_kw[n], kw[k] = left_kw[n] - (moved_kw - kw[k]), moved_kw
        return kw, left_kw

    def missing_kw(self, kw: Floats, state: State, leases: Mapping[str, Setpoint]) -> Floats:
        """(K,): how much of `kw` cannot be counted on, as it gives less than its last command too."""
        if not leases:
            return np.zeros_like(kw)
        read_kw = state.assets["genset"].values["kw"]
        lagging = self.stray_kw(kw, state, leases) > LAGGING_FRACTION * self.group.column("max_kw")
        asked = [
            asset.name in lease.assets if (lease := leases.get(self.site.microgrids[n].name)) else False
            for _, n, asset in self.group
        ]
        return np.where(lagging & asked, (read_kw - kw).clip(0), 0.0)

    @property
    def merit_order(self) -> list[int]:
        return sorted(range(len(self.group.owner)), key=self.group.column("full_load_price").item)

    def _running(self, state: State) -> Flags:
        own = state.assets["genset"]
        return own.available & (own.values["running"] > 0.5)

    def _must_run(self, state: State) -> Flags:
        shortest = min(SHORTEST_RUN_MINUTES, self.site.control.slot_minutes / 2)
        min_minutes = np.maximum(self.group.column("min_run_minutes"), shortest)
        return self._running(state) & (state.assets["genset"].values["run_minutes"] < min_minutes - 1e-3)
