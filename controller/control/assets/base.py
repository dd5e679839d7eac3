"""The control that most kinds of asset share: follow the plan, give way to a limit, and else draw nothing."""

from collections.abc import Mapping
from datetime import datetime
from typing import ClassVar

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.assets.base import Asset
from gridmodel.assets.kinds import PerKind
from gridmodel.messages import Setpoint
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site
from simulator.assets.base import ROUNDING_KW, AssetModel, asset_models
from simulator.inputs import Surroundings

Memory = dict[str, float]


class AssetControl(PerKind):
    """The K assets of one kind. A kind needs a class of its own here only where this one does not suit."""

    layer: ClassVar[str] = "controller.control.assets"
    priority: ClassVar[int] = 2  # with no plan, the lowest moves first for a limit

    def __init__(self, model: AssetModel) -> None:
        self.model, self.site, self.group = model, model.site, model.group

    def observe(self, asset: Asset, told: Mapping[str, float], memory: Memory, time: datetime) -> None:
        """Bring what is remembered of one asset up to date with its reading. It outlasts a restart."""

    def range_kw(self, state: State, present: Forecast) -> Floats:
        """(2, K): the lowest and highest power that it may be given in the forecast's first slot."""
        own = state.assets[self.group.kind]
        return np.where(own.available, self.model.range_kw(own.values, Surroundings.of(present)), 0.0)

    def default_kw(self, state: State, present: Forecast) -> Floats:
        """(K,): its safe default, with no plan or in a pause."""
        return np.zeros(len(self.group.owner)).clip(*self.range_kw(state, present))

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """(K,): what becomes of the plan's powers under the present readings."""
        return self.snapped_kw(kw.clip(*range_kw), range_kw, np.zeros(len(kw), dtype=bool))

    def outdated_kw(self, kw: Floats, state: State, present: Forecast) -> Floats:
        """(K,): what becomes of an earlier plan's powers, when no new plan could be made."""
        return self.planned_kw(kw, self.range_kw(state, present), state, present)

    def flexible_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        """(2, K): the range within which it yields to the month's peak, which is only a price."""
        return np.array([kw, kw])

    def with_room_kw(
        self, kw: Floats, range_kw: Floats, room_kw: Floats, state: State, present: Forecast
    ) -> Floats:
        """(K,): the planned `kw`, given what each meter (N,) has left under all caps; infinite with none."""
        return kw

    def stray_kw(self, kw: Floats, state: State, leases: Mapping[str, Setpoint]) -> Floats:
        """(K,): by how much its reading lies outside both its last command and the new one, `kw`."""
        own = state.assets[self.group.kind]
        read_kw = np.where(own.available, own.values["kw"], np.nan)
        last_kw = np.minimum(kw, read_kw)  # with no last command, only a draw above the new one counts
        for k, n, asset in self.group:
            if lease := leases.get(self.site.microgrids[n].name):
                last_kw[k] = asset.values(lease).get("kw", last_kw[k])
        stray_kw: Floats = read_kw - read_kw.clip(np.minimum(kw, last_kw), np.maximum(kw, last_kw))
        return np.nan_to_num(stray_kw)

    def snapped_kw(self, kw: Floats, range_kw: Floats, rising: Flags) -> Floats:
        """One that would run under its minimum stops; or runs at that, if it is `rising` and can."""
        min_kw = np.sign(kw) * self.model.min_kw
        can_run = rising & (range_kw[0] <= min_kw) & (min_kw <= range_kw[1])
        return np.where(np.abs(kw) < self.model.min_kw - ROUNDING_KW / 2, min_kw * can_run, kw)

    def moved_kw(self, kw: Floats, range_kw: Floats, change_kw: Floats) -> Floats:
        """`kw`, moved within `range_kw` by as much of each meter's change (N,) as can be, pro rata."""
        owner = self.group.owner
        room_kw = np.where(change_kw[owner] > 0, range_kw[1], range_kw[0]) - kw
        total_kw = np.abs(self.at_meters(room_kw))
        moved_kw: Floats = kw + room_kw * np.minimum(np.abs(change_kw) / total_kw.clip(1e-12), 1.0)[owner]
        return self.snapped_kw(moved_kw, range_kw, np.abs(moved_kw) > np.abs(kw) + ROUNDING_KW)

    def at_meters(self, kw: Floats) -> Floats:
        return self.site.assets.rows.at_meters(self.group.kind, kw)


def asset_controls(site: Site) -> dict[str, AssetControl]:
    """In the order in which they give way."""
    controls = [(AssetControl.of_kind(kind) or AssetControl)(m) for kind, m in asset_models(site).items()]
    return {control.group.kind: control for control in sorted(controls, key=lambda c: c.priority)}
