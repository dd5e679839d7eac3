"""The toy tank with a memory, and with channels that an operator can set."""

import numpy as np

from controller.control.assets.base import AssetControl
from gridmodel.assets.base import Channel
from tests.toy_tank import Tank, TankBlock, TankModel

SETTABLE = {"required": False, "settable": True}


class Bath(Tank, kind="bath"):
    channels = (
        *Tank.channels,
        Channel("wanted_c", "°C", "Wanted", lowest=40, highest=60, **SETTABLE),
        Channel("ready_by", "time", "Ready by", **SETTABLE),
        Channel("boost", "switch", "Boost", lowest=0, highest=1, **SETTABLE),
        Channel("used_kwh", "kWh", "Used", required=False),
        Channel("filled_at", "time", "Filled", required=False),
    )


class BathBlock(TankBlock, kind="bath"):
    pass


class BathModel(TankModel, kind="bath"):
    pass


class BathControl(AssetControl, kind="bath"):
    def observe(self, asset, told, memory, time):
        hours = (time.timestamp() - memory.get("seen_at", time.timestamp())) / 3600
        memory["used_kwh"] = memory.get("used_kwh", 0.0) + hours * told.get("kw", 0.0)
        memory["seen_at"] = time.timestamp()
        if told.get("temperature_c", 0.0) >= asset.max_c:
            memory.pop("boost", None)

    def planned_kw(self, kw, range_kw, state, present):
        boost = state.assets[self.kind].values["boost"] > 0
        return np.where(boost, range_kw[1], super().planned_kw(kw, range_kw, state, present))
