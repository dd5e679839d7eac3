"""`[microgrid.device]`: the protocol that a microgrid speaks."""

from typing import Literal

from gridmodel.settings.base import Positive, Table


class NativeDevice(Table):
    """A device that speaks coopgrid's own protocol."""

    adapter: Literal["native"] = "native"
    max_age_seconds: Positive = 90.0


DeviceSettings = NativeDevice
