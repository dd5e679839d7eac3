"""The load of a microgrid that can be an island, as far as it is shed. It has no table of its own."""

import math
from dataclasses import replace
from typing import ClassVar

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.messages import Telemetry
from gridmodel.settings.base import Name


class Load(Asset, kind="load"):
    """`load_kw` stays the whole demand, so this asset's power is minus what is shed."""

    implicit: ClassVar[bool] = True
    channels: ClassVar[tuple[Channel, ...]] = (
        replace(POWER, label="Load shed", required=False),
        replace(POWER_SETPOINT, label="Load shedding setpoint", required=False),
    )

    name: Name = "load"

    @property
    def rated_kw(self) -> tuple[float, float]:
        return -math.inf, 0.0

    def is_available(self, reading: Telemetry) -> bool:
        """Only a device that reports what it sheds is asked to."""
        return POWER.name in self.values(reading)
