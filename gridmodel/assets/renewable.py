"""`[microgrid.renewable]`: the solar and wind power of `pv_kw` and `wind_kw`, taken as one source."""

import math
from dataclasses import replace
from typing import ClassVar

from gridmodel.assets.base import POWER, Asset, Channel
from gridmodel.settings.base import Name


class Renewable(Asset, kind="renewable"):
    """What is available is part of the forecast, so its row of a step is the power that is curtailed."""

    balancing: ClassVar[bool] = True
    channels: ClassVar[tuple[Channel, ...]] = (
        replace(POWER, field="renewable_kw", sign=-1),
        Channel("limit_kw", "kW", "Generation limit", commanded=True, field="renewable_limit_kw"),
    )

    name: Name = "renewable"

    @property
    def rated_kw(self) -> tuple[float, float]:
        return -math.inf, 0.0
