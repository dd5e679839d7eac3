"""Load is shed last, and only as far as the present readings call for it."""

from typing import ClassVar

import numpy as np

from controller.control.assets.base import AssetControl
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State


class LoadControl(AssetControl, kind="load"):
    priority: ClassVar[int] = 9

    def range_kw(self, state: State, present: Forecast) -> Floats:
        import_kw = state.limits_now(self.site, present).import_kw[:, None]
        max_kw = state.sheddable_kw(self.site, present, import_kw)[self.group.owner, 0]
        max_kw = max_kw * state.assets["load"].available
        return np.array([-max_kw, np.zeros_like(max_kw)])

    def planned_kw(self, kw: Floats, range_kw: Floats, state: State, present: Forecast) -> Floats:
        return np.zeros_like(kw)
