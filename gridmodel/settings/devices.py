"""`[microgrid.device]`, or an asset's own: the protocol that a device speaks."""

import math
import re
from importlib.metadata import entry_points
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from gridmodel.errors import quoted, suggestion
from gridmodel.settings.base import Name, Positive
from gridmodel.settings.mapping import BATTERY_COMMANDS, Command, DeviceTable, MappingTable, Reading
from gridmodel.settings.modbus import ModbusDevice, SunSpecDevice
from gridmodel.settings.mqtt import BrokerSettings
from gridmodel.settings.ocpp import OcppDevice
from gridmodel.settings.sources import FieldPath

PLUGIN_GROUP = "coopgrid.adapters"
VALUE = "{value}"


def _one_topic(topic: str) -> str:
    if not topic.isprintable() or {"+", "#"} & set(topic) or topic != topic.strip() or topic.startswith("$"):
        raise ValueError(f"{quoted(topic)} must be one topic: no '+', '#', leading '$' or space at an end")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_one_topic)]
Payload = Annotated[str, Field(max_length=4096)]


class StatesReactive(DeviceTable):
    """A device of which only the site file can say whether it takes a reactive power."""

    sets_reactive: bool = Field(default=True, alias="can_set_reactive", strict=True)

    @property
    def can_set_reactive(self) -> bool:
        return self.sets_reactive


class NativeDevice(StatesReactive):
    """A device that speaks coopgrid's own protocol."""

    can_curtail: ClassVar[bool] = True
    takes_meter_target: ClassVar[bool] = False

    adapter: Literal["native"] = "native"
    max_writes_per_hour: Positive | None = None  # of changes that only save money; None: no limit
    max_age_seconds: Positive = 90.0


class MappedReading(Reading):
    topic: Topic
    path: FieldPath | None = None  # None: the payload is the number
    time_path: FieldPath | None = None
    heartbeat_topic: Topic | None = None  # while this lives, a silent value still holds
    valid_topic: Topic | None = None
    valid_payload: Payload = "1"

    @model_validator(mode="after")
    def _zero_has_a_meaning(self) -> Self:
        if self.invalid_means_zero and not self.valid_topic:
            raise ValueError("invalid_means_zero needs valid_topic, which says when the value is invalid")
        return self


class MappedCommand(Command):
    """The device's value takes the place of {value} in `payload`."""

    topic: Topic
    payload: Payload = VALUE
    decimals: int | None = Field(None, ge=0, le=9, strict=True)
    repeat_seconds: float | None = Field(None, ge=1, strict=True)
    release: Payload | None = None
    release_topic: Topic | None = None

    @property
    def carries_value(self) -> bool:
        return VALUE in self.payload

    @property
    def digits(self) -> int:
        return super().digits if self.decimals is None else self.decimals

    @property
    def ceiling_kw(self) -> float:
        """The highest value that may be written: `max_kw`, or else a limit that `release` writes."""
        return self.max_kw or self._released_limit_kw or math.inf

    @property
    def _released_limit_kw(self) -> float | None:
        """None unless `release` is `payload` with a limit in it. Zero and below often mean no limit."""
        if self.field != "renewable_limit_kw" or self.release_topic not in (None, self.topic):
            return None
        pattern = r"(-?\d+\.?\d*)".join(map(re.escape, self.payload.split(VALUE)))
        found = re.fullmatch(pattern, self.release or "")
        limit_kw = float(found[1]) / self.factor if found and found.groups() else 0.0
        return limit_kw if limit_kw > 0 else None

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if VALUE in (self.release or ""):
            raise ValueError(f"release has no {VALUE} to fill in; write the payload that frees the device")
        if self.max_kw and (self.field != "renewable_limit_kw" or VALUE not in self.payload):
            raise ValueError(f'max_kw is only for field = "renewable_limit_kw", with {VALUE} in its payload')
        if self.max_kw and (self._released_limit_kw or 0.0) > self.max_kw + 1e-9:
            raise ValueError(
                f"release would lift the limit to {self._released_limit_kw:g} kW, above max_kw; "
                "leave it out, and max_kw is written instead"
            )
        if self.release is None and (
            self.release_topic or not (self.max_kw or self.field in BATTERY_COMMANDS)
        ):
            other = ", or max_kw, the owner's own limit" if self.field == "renewable_limit_kw" else ""
            raise ValueError(f"needs release, the payload that returns the device to its own default{other}")
        return self


class MappedDevice(MappingTable):
    """Any MQTT devices that together make up a microgrid, or one asset."""

    how_to_carry: ClassVar[str] = f"put {VALUE} in its payload"

    adapter: Literal["mapped"]
    max_age_seconds: Positive = 90.0
    max_writes_per_hour: Positive | None = 720.0
    mqtt: BrokerSettings | None = None  # None: the site's broker
    reading: tuple[MappedReading, ...] = Field(min_length=1, max_length=200)
    command: tuple[MappedCommand, ...] = Field((), max_length=50)

    @model_validator(mode="after")
    def _battery_can_be_freed(self) -> Self:
        releases = [command.release for command in self.command if command.field in BATTERY_COMMANDS]
        if releases and all(release is None for release in releases):
            raise ValueError("no battery command has release, the payload that frees the battery; add it")
        return self


class VictronDevice(DeviceTable):
    """A GX device with Venus OS 3.50 or later, running ESS."""

    can_curtail: ClassVar[bool] = False
    can_set_reactive: ClassVar[bool] = False
    takes_meter_target: ClassVar[bool] = True

    adapter: Literal["victron"]
    portal_id: Name
    max_age_seconds: Positive = 20.0
    max_writes_per_hour: Positive | None = None
    mqtt: BrokerSettings | None = None


class PluginDevice(StatesReactive):
    """An adapter from another package, found by its entry point."""

    takes_meter_target: ClassVar[bool] = False

    can_curtail: bool = Field(True, strict=True)
    sets_reactive: bool = Field(default=False, alias="can_set_reactive", strict=True)
    adapter: str
    max_age_seconds: Positive = 90.0
    max_writes_per_hour: Positive | None = 720.0
    mqtt: BrokerSettings | None = None
    options: dict[str, Any] = Field(default_factory=dict, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _is_installed(cls, table: object) -> object:
        installed = entry_points(group=PLUGIN_GROUP).names
        if isinstance(table, dict) and (name := str(table.get("adapter"))) not in installed:
            hint = suggestion(name, [*BUILT_IN, *installed]) or "; install the package that has it"
            raise ValueError(f"adapter {quoted(name)} is not {', '.join(BUILT_IN)} or an installed one{hint}")
        return table


def _kind(table: object) -> str:
    name = table.get("adapter", "native") if isinstance(table, dict) else getattr(table, "adapter", "native")
    return str(name) if name in BUILT_IN else "plug-in"


# A built-in adapter has an entry here, in `adapters.devices.ADAPTERS` and in `simulator.emulators.EMULATORS`.
_AnyDevice = (
    Annotated[NativeDevice, Tag("native")]
    | Annotated[MappedDevice, Tag("mapped")]
    | Annotated[VictronDevice, Tag("victron")]
    | Annotated[SunSpecDevice, Tag("sunspec")]
    | Annotated[ModbusDevice, Tag("modbus")]
    | Annotated[OcppDevice, Tag("ocpp")]
    | Annotated[PluginDevice, Tag("plug-in")]
)
BUILT_IN = tuple(get_args(member)[1].tag for member in get_args(_AnyDevice))[:-1]
DeviceSettings = Annotated[_AnyDevice, Discriminator(_kind)]
