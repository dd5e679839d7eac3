"""Chargers and their cars. A command is a cap: a car draws no more, and nothing once it is full or gone."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.assets.ev import DELIVERED, PLUGGED_IN, Session, cars
from gridmodel.messages import Setpoint
from gridmodel.mpc import State
from gridmodel.schedule import Step
from simulator.assets.base import AssetModel, Excess, Setting, Simulation, Values
from simulator.inputs import Surroundings

FULL_KWH = 1e-6


class CarModel(AssetModel, kind="ev"):
    def range_kw(self, values: Values, around: Surroundings) -> Floats:
        return np.where(values[PLUGGED_IN.name] > 0.5, self.group.rated_kw(), 0.0)

    def after(self, values: Values, kw: Floats, around: Surroundings) -> Values:
        return {DELIVERED.name: values[DELIVERED.name] + kw * around.hours}

    def excess(self, state: State, around: Surroundings, step: Step, grid_kw: Floats) -> Excess:
        if state.assets[self.kind].live:
            return super().excess(state, around, step, grid_kw)
        kw = step[self.kind]  # a mean over the slot, of which a session may cover only a part
        return {("what it can hold", "kW"): np.maximum(kw - self.group.column("max_kw"), -kw)}

    def simulate(self, setting: Setting) -> Simulation:
        return SimulatedCars(self, setting)


class SimulatedCars(Simulation):
    """Cars come and go as `sessions` says, and each tells its need. With none, one stays, and never fills."""

    def __init__(self, model: AssetModel, setting: Setting) -> None:
        super().__init__(model, setting)
        self._cars = cars(model.group)
        self._present: list[Session | None] = [None] * len(self._cars)
        self._full_kwh = np.full(len(self._cars), np.inf)
        self._change_at = -math.inf  # the next arrival or departure

    def _follow_sessions(self) -> None:
        now = self.setting.now()
        if now.timestamp() < self._change_at:
            return
        self._change_at = math.inf
        for k, car in enumerate(self._cars):
            if not car.sessions:
                continue
            index = bisect_right(car.sessions, now, key=lambda session: session.departure)
            present = None
            if index < len(car.sessions):
                session = car.sessions[index]
                present = session if session.arrival <= now else None
                change = session.departure if present else session.arrival
                self._change_at = min(self._change_at, change.timestamp())
            if present and present is not self._present[k]:
                self.values[DELIVERED.name][k], self._full_kwh[k] = 0.0, present.energy_kwh / car.efficiency
            self._present[k], self.values[PLUGGED_IN.name][k] = present, bool(present)

    def power_kw(
        self, leases: Mapping[str, Setpoint], around: Surroundings, other_kw: Floats, seconds: float
    ) -> Floats:
        self._follow_sessions()
        return super().power_kw(leases, around, other_kw, seconds)

    def reach_kw(self, around: Surroundings) -> Floats:
        return np.where(self._room_kwh() > FULL_KWH, super().reach_kw(around), 0.0)

    def _room_kwh(self) -> Floats:
        return np.array(self._full_kwh - self.values[DELIVERED.name])

    def steady_seconds(self, kw: Floats) -> float:
        filling = (3600 * self._room_kwh()[kw > 0] / kw[kw > 0]).min(initial=math.inf)
        return min(float(filling), self._change_at - self.setting.now().timestamp())

    def report(self, k: int, kw: float, around: Surroundings) -> dict[str, Any]:
        told = {"kw": kw} | {c.name: self.values[c.name].item(k) for c in (PLUGGED_IN, DELIVERED)}
        if session := self._present[k]:
            told |= {"need_kwh": session.energy_kwh, "ready_by": session.departure.timestamp()}
        return told
