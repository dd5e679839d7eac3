"""Cars between plans: what is remembered of each, who yields first, and charging with no plan."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from controller.control.assets.base import AssetControl, Memory
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.assets.base import Asset
from gridmodel.assets.ev import CHARGE_NOW, DELIVERED, NEED, PLUGGED_IN, READY_BY, Car, Needs
from gridmodel.mpc import Forecast, State
from simulator.assets.base import ROUNDING_KW, AssetModel

TURN_HOURS = 0.25  # a car that runs keeps its place until another has this much less slack
LONG_SILENCE_SECONDS = 2 * 3600
FLAP_SECONDS = 90  # a plug that is out for no longer than this has not ended the stay
LAST = "last_"  # before the entries of the stay that has just ended


@dataclass(frozen=True)
class Urgency:
    """(K,) each, as from the start of the present slot."""

    slack_hours: Floats  # how long it could wait, and still be ready
    due_kw: Floats  # what cannot be made up for in later slots
    steady_kw: Floats  # what would have it ready just in time
    at_once: Flags


class CarControl(AssetControl, kind="ev"):
    def __init__(self, model: AssetModel) -> None:
        super().__init__(model)
        zeros = np.zeros(len(self.group.owner))
        self._urgency = Urgency(zeros, zeros, zeros, zeros > 0)  # as of the last `range_kw`

    def observe(self, asset: Asset, told: Mapping[str, float], memory: Memory, time: datetime) -> None:
        """A need holds for one stay. It is the last that the driver or device gave, or the default."""
        assert isinstance(asset, Car)
        if PLUGGED_IN.name not in told:
            if "read_at" in memory:
                memory["was_silent"] = 1.0
            return
        now, plugged_in = time.timestamp(), told[PLUGGED_IN.name] > 0.5
        if "read_at" in memory and not plugged_in:
            stay = {LAST + key: value for key, value in memory.items()}
            memory.clear()
            memory.update(stay, unplugged_at=now)
        elif "read_at" in memory and _is_another_car(told, memory, now):
            memory.clear()
        elif "unplugged_at" in memory and (plugged_in or abs(now - memory["unplugged_at"]) > FLAP_SECONDS):
            _resume_or_forget(told, memory, now)
        memory.setdefault(CHARGE_NOW.name, 0.0)
        if not plugged_in:
            return
        if "read_at" not in memory:
            memory[DELIVERED.name] = 0.0
            if memory.get(READY_BY.name, now) <= now:
                memory.pop(READY_BY.name, None)
        else:
            memory[DELIVERED.name] += self._delivered_kwh(told, memory, now)
        for name in NEED.name, READY_BY.name, CHARGE_NOW.name:
            if name in told and told[name] != memory.get(f"told_{name}"):
                memory[name] = memory[f"told_{name}"] = told[name]
        if asset.energy_kwh is not None:
            memory.setdefault(NEED.name, asset.energy_kwh)
        if asset.ready_by is not None and READY_BY.name not in memory:
            memory[READY_BY.name] = asset.next_deadline(now, self.site.zone)
        memory.update(read_at=now, read_kw=told.get("kw", 0.0), was_silent=0.0)
        if DELIVERED.name in told:
            memory["counter_kwh"] = told[DELIVERED.name]
        else:
            memory.pop("counter_kwh", None)

    def _delivered_kwh(self, told: Mapping[str, float], memory: Memory, now: float) -> float:
        """Since the last reading. Only a counter's rise counts, so it may be of the stay or of a lifetime.

        While the counter stands still, the power counts ahead of it, and its next rise corrects that.
        """
        hours, ahead_kwh = max(now - memory["read_at"], 0.0) / 3600, memory.pop("ahead_kwh", 0.0)
        kw = told.get("kw", 0.0)
        if memory.get("was_silent") or hours > self.site.time_grid.hours:  # it may have started only now
            kw = min(kw, memory.get("read_kw", 0.0))
        kwh = max(kw, 0.0) * min(hours, self.site.time_grid.hours)
        if DELIVERED.name in told and "counter_kwh" in memory:
            rise_kwh = told[DELIVERED.name] - memory["counter_kwh"]
            if not rise_kwh:
                memory["ahead_kwh"] = ahead_kwh + kwh
            elif 0 < rise_kwh <= 2 * (self.group.column("max_kw").max() * hours + ahead_kwh) + 1:
                return rise_kwh - ahead_kwh
        return kwh

    def range_kw(self, state: State, present: Forecast) -> Floats:
        """No more than it takes, nor than meets its need before the next command."""
        range_kw, values = super().range_kw(state, present), state.assets[self.group.kind].values
        slot_hours = self.site.time_grid.hours
        began = self.site.time_grid.floor(present.slots[0]).timestamp()
        needs = Needs(self.group, values, began, self.site.zone)
        hours = np.where(needs.has_deadline, (needs.deadline - began) / 3600, slot_hours)
        ending_kw = np.maximum(needs.left_kwh / present.hours[0], self.model.min_kw)
        ending_kw[needs.unbounded | (hours < slot_hours)] = np.inf
        wants = needs.unbounded | (needs.left_kwh > 0)
        range_kw[1] = np.minimum(range_kw[1], np.minimum(needs.offer_kw, ending_kw) * wants)

        slack_hours = hours - needs.left_kwh / needs.takes_kw.clip(ROUNDING_KW)
        slack_hours = np.where(needs.at_once, np.minimum(slack_hours, slot_hours), slack_hours)
        later_kwh = needs.takes_kw * (hours - slot_hours).clip(0)
        self._urgency = Urgency(
            slack_hours=slack_hours - TURN_HOURS * (values["kw"] > 10 * ROUNDING_KW),
            due_kw=(needs.left_kwh - later_kwh).clip(0) / hours.clip(max=slot_hours) * needs.has_deadline,
            steady_kw=np.where(needs.at_once, np.inf, needs.left_kwh / hours),
            at_once=needs.at_once,
        )
        return range_kw

    def default_kw(self, state: State, present: Forecast) -> Floats:
        """Charge at once, with what the fuse leaves."""
        highest_kw, urgency = self.range_kw(state, present)[1], self._urgency
        shared_kw = [np.minimum(kw, highest_kw) for kw in (urgency.due_kw, urgency.steady_kw)]
        return self._allotted(0 * highest_kw, self._room_kw(state, present), shared_kw, highest_kw)

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """An idle car that cannot wait gets what the plan leaves of the fuse: an old plan may not know it."""
        kw, urgency = super().planned_kw(kw, range_kw, state, present), self._urgency
        starts = urgency.at_once | ((urgency.due_kw > ROUNDING_KW) & (kw == 0))
        if not starts.any():
            return kw
        room_kw = self._room_kw(state, present) - self.at_meters(kw)
        return self._allotted(kw, room_kw, [range_kw[1] * starts], kw)

    def outdated_kw(self, kw: Floats, state: State, present: Forecast) -> Floats:
        """The plan may not know of a car or its need, so a planner's failure must not strand a driver."""
        return self.default_kw(state, present)

    def with_room_kw(
        self, kw: Floats, range_kw: Floats, room_kw: Floats, state: State, present: Forecast
    ) -> Floats:
        """Where all that there is would not have the cars ready in time, those that run take all of it."""
        steady_kw = np.minimum(self._urgency.steady_kw, range_kw[1])
        is_scarce = (self.at_meters(steady_kw - kw) >= room_kw) & (room_kw > ROUNDING_KW)
        if not is_scarce.any():
            return kw
        shared_kw = [steady_kw * (kw > 0)]
        return self._allotted(kw, np.where(is_scarce, room_kw, 0.0), shared_kw, range_kw[1] * (kw > 0))

    def flexible_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """A peak is only a price, so a car yields to it only if later slots can make up for all."""
        return np.array([kw * (self._urgency.at_once | (self._urgency.due_kw > ROUNDING_KW)), kw])

    def moved_kw(self, kw: Floats, range_kw: Floats, change_kw: Floats) -> Floats:
        """The car with the most slack yields first, and gains last. Those with none yield pro rata."""
        falls = (change_kw < 0)[self.group.owner]
        lowest_kw, highest_kw = np.where(falls, [range_kw[0], kw], [kw, range_kw[1]])
        due_kw = np.minimum(self._urgency.due_kw, highest_kw)
        return self._allotted(lowest_kw, self.at_meters(kw - lowest_kw) + change_kw, [due_kw], highest_kw)

    def _room_kw(self, state: State, present: Forecast) -> Floats:
        """(N,): what the load leaves of each fuse."""
        return np.array(
            state.grid_limits_kw(self.site, present)[1] - present.load_kw[:, 0] + present.renewable_kw[:, 0]
        )

    def _allotted(self, kw: Floats, room_kw: Floats, shared_kw: list[Floats], highest_kw: Floats) -> Floats:
        """Raise `kw` by each meter's room (N,): pro rata to each of `shared_kw`, and then car by car."""
        kw, min_kw, owner = kw.copy(), self.model.min_kw, self.group.owner
        order = np.argsort(self._urgency.slack_hours, kind="stable")
        for n in np.unique(owner[room_kw[owner] > 0]):
            rows, left_kw = order[owner[order] == n], float(room_kw[n])
            for to_kw in shared_kw:
                left_kw = _share(kw, rows[to_kw[rows] > kw[rows] + 1e-6], to_kw, min_kw, left_kw)
            for k in rows[highest_kw[rows] > kw[rows]]:
                if (raised_kw := min(highest_kw[k], kw[k] + left_kw)) >= min_kw[k] - ROUNDING_KW / 2:
                    left_kw, kw[k] = max(left_kw - raised_kw + kw[k], 0.0), raised_kw
        return kw


def _share(kw: Floats, rows: Ints, to_kw: Floats, min_kw: Floats, room_kw: float) -> float:
    """Start these cars in their order while there is room, then raise them pro rata. Gives what is left."""
    running = []
    for k in rows:
        if (start_kw := max(min_kw[k] - kw[k], 0.0)) <= room_kw + 1e-9:
            kw[k], room_kw = kw[k] + start_kw, max(room_kw - start_kw, 0.0)
            running.append(k)
    gap_kw = (to_kw[running] - kw[running]).clip(0)
    given_kw = min(room_kw, float(gap_kw.sum()))
    kw[running] += gap_kw * given_kw / max(gap_kw.sum(), 1e-12)
    return room_kw - given_kw


def _resume_or_forget(told: Mapping[str, float], memory: Memory, now: float) -> None:
    """The last stay goes on if the plug is back at once, and the charger tells of no other car."""
    stay = {key.removeprefix(LAST): memory.pop(key) for key in list(memory) if key.startswith(LAST)}
    is_same = all(told[c.name] == stay.get(f"told_{c.name}") for c in (NEED, READY_BY) if c.name in told)
    if abs(now - memory.pop("unplugged_at")) <= FLAP_SECONDS and is_same:
        charge_now = max(each.get(CHARGE_NOW.name, 0.0) for each in (stay, memory))
        memory.update(stay | memory | {CHARGE_NOW.name: charge_now})


def _is_another_car(told: Mapping[str, float], memory: Memory, now: float) -> bool:
    """Whether cars have changed places between two readings."""
    deadline = memory.get(f"told_{READY_BY.name}")
    has_moved = deadline is not None and told.get(READY_BY.name, deadline) != deadline
    was_reset = told.get(DELIVERED.name, np.inf) < memory.get("counter_kwh", 0.0)
    was_away = now - memory["read_at"] > LONG_SILENCE_SECONDS and memory.get(READY_BY.name, now) <= now
    return was_away or (has_moved and (was_reset or memory.get(READY_BY.name, now) <= now))
