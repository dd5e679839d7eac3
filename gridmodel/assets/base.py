"""What every kind of asset declares. Messages, the store and all displays follow its channels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from gridmodel.assets.kinds import PerKind
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.settings.base import Name, Table
from gridmodel.settings.devices import DeviceSettings


@dataclass(frozen=True)
class Channel:
    """One quantity that an asset reports or is commanded by."""

    name: str
    unit: str  # empty for a fraction
    label: str
    commanded: bool = False
    required: bool = True  # without this reading, the asset is not commanded
    lowest: float = -math.inf  # a reading outside these is not plausible
    highest: float = math.inf
    field: str = ""  # where a message has it at its top level, and not under `assets`
    sign: int = 1  # of that field
    settable: bool = False  # the operator may set it, and the controller remembers the value
    replans: bool = False  # a change of it calls for a new plan at once


POWER = Channel("kw", "kW", "Power")  # > 0 draws
POWER_SETPOINT = Channel("kw", "kW", "Power setpoint", commanded=True)


class Asset(PerKind, Table):
    """The settings of one `[[microgrid.KIND]]`."""

    layer: ClassVar[str] = "gridmodel.assets"
    channels: ClassVar[tuple[Channel, ...]] = (POWER, POWER_SETPOINT)
    balancing: ClassVar[bool] = False  # the fast loop holds the meter with it; all others follow the plan
    switched: ClassVar[bool] = False  # it is off or on, and its rating is only the mean of a run
    implicit: ClassVar[bool] = False  # a microgrid gets it from its other keys
    inputs: ClassVar[tuple[str, ...]] = ()  # its keys that may name a signal

    name: Name
    phase: Literal["a", "b", "c"] | None = None  # at the main fuse; None: as its microgrid is connected
    device: DeviceSettings | None = None  # None: the microgrid's

    @property
    def rated_kw(self) -> tuple[float, float]:
        """The lowest and highest power that it can draw."""
        raise NotImplementedError

    @property
    def min_running_kw(self) -> float:
        """It is off, or runs at no less than this either way."""
        return 0.0

    @property
    def is_named(self) -> bool:
        """Whether a message has it under `assets`, and not at its top level."""
        return not self.channels[0].field

    def initial(self) -> dict[str, float]:
        """Its measured channels before any reading, for one-off plans and simulations."""
        return {}

    @classmethod
    def measured(cls) -> tuple[Channel, ...]:
        return tuple(channel for channel in cls.channels if not channel.commanded)

    def values(self, message: Telemetry | Setpoint) -> dict[str, float]:
        """Its measured channels in a reading, or its commanded ones in a setpoint, as far as present."""
        own, found = message.assets.get(self.name, {}), {}
        for channel in self.channels:
            value = getattr(message, channel.field, None) if channel.field else own.get(channel.name)
            if value is not None and channel.commanded == isinstance(message, Setpoint):
                found[channel.name] = channel.sign * value + 0.0
        return found

    def enter(self, values: Mapping[str, float], commanded: bool, fields: dict[str, Any]) -> None:
        """The reverse: enter its channels in the `fields` of a message that is being made."""
        for channel in self.channels:
            if channel.commanded == commanded and (value := values.get(channel.name)) is not None:
                if channel.field:
                    fields[channel.field] = channel.sign * value + 0.0
                else:
                    fields.setdefault("assets", {}).setdefault(self.name, {})[channel.name] = value

    def is_available(self, reading: Telemetry) -> bool:
        return self.values(reading).keys() >= {c.name for c in self.measured() if c.required}
