"""`[microgrid.device]`: the protocol that a microgrid speaks."""

from typing import Literal

from gridmodel.settings.base import Table


class NativeDevice(Table):
    """A device that speaks coopgrid's own protocol."""

    adapter: Literal["native"] = "native"


DeviceSettings = NativeDevice
