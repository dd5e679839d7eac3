"""`[microgrid.device]`, or an asset's own: the protocol that a device speaks."""

import math
import re
from importlib.metadata import entry_points
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from gridmodel.errors import quoted, suggestion
from gridmodel.messages import Telemetry
from gridmodel.settings.base import Name, NonNegative, Number, Positive, Table
from gridmodel.settings.mqtt import BrokerSettings
from gridmodel.settings.sources import FieldPath

PLUGIN_GROUP = "coopgrid.adapters"
BUILT_IN = ("native", "mapped", "victron")
BATTERY_COMMANDS = ("battery_kw", "charge_kw", "discharge_kw", "grid_kw")
READINGS = tuple(k for k in Telemetry.__annotations__ if k not in ("time", "links", "tracks_band", "assets"))
VALUE = "{value}"


def _one_topic(topic: str) -> str:
    if not topic.isprintable() or {"+", "#"} & set(topic) or topic != topic.strip() or topic.startswith("$"):
        raise ValueError(f"{quoted(topic)} must be one topic: no '+', '#', leading '$' or space at an end")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_one_topic)]
Payload = Annotated[str, Field(max_length=4096)]


class NativeDevice(Table):
    """A device that speaks coopgrid's own protocol."""

    can_curtail: ClassVar[bool] = True
    takes_meter_target: ClassVar[bool] = False

    adapter: Literal["native"] = "native"
    max_writes_per_hour: Positive | None = None  # of changes that only save money; None: no limit
    max_age_seconds: Positive = 90.0


class Scaled(Table):
    """A quantity on a device's topic. `sent_kw` is the flow on `link`."""

    known: ClassVar[tuple[str, ...]]  # the fields that need no `asset`

    channel: str = Field(alias="field")
    asset: Name | None = None
    link: str | None = None
    topic: Topic
    scale: Number = 1.0
    sign: Literal[1, -1] = 1

    @property
    def field(self) -> str:
        return f"{self.asset}.{self.channel}" if self.asset else self.channel

    @property
    def factor(self) -> float:
        return self.scale * self.sign

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not self.asset and self.field not in self.known:
            hint = suggestion(self.field, self.known) or '; for a channel of an asset, add asset = "NAME"'
            raise ValueError(f"field {quoted(self.field)} is not one of {', '.join(self.known)}{hint}")
        if not self.scale > 1e-9:
            raise ValueError("scale must be above zero; to turn the direction round, use sign = -1")
        if (self.field == "sent_kw") != (self.link is not None):
            raise ValueError('field = "sent_kw" and link = "FROM-TO" go together')
        return self


class MappedReading(Scaled):
    """Our value is the device's x `scale` x `sign`. Readings of one field add up."""

    known: ClassVar[tuple[str, ...]] = (*READINGS, "sent_kw")

    path: FieldPath | None = None  # None: the payload is the number
    time_path: FieldPath | None = None
    heartbeat_topic: Topic | None = None  # while this lives, a silent value still holds
    valid_topic: Topic | None = None
    valid_payload: Payload = "1"
    invalid_means_zero: bool = Field(False, strict=True)

    @model_validator(mode="after")
    def _zero_has_a_meaning(self) -> Self:
        if self.invalid_means_zero and not self.valid_topic:
            raise ValueError("invalid_means_zero needs valid_topic, which says when the value is invalid")
        if self.invalid_means_zero and not self.field.endswith(("_kw", ".kw")):
            raise ValueError(f"invalid_means_zero is for powers; an invalid {self.field} is unknown")
        return self


class MappedCommand(Scaled):
    """The device's value is ours x `scale` x `sign`, and takes the place of {value} in `payload`."""

    known: ClassVar[tuple[str, ...]] = (*BATTERY_COMMANDS, "renewable_limit_kw", "sent_kw")

    payload: Payload = VALUE
    decimals: int | None = Field(None, ge=0, le=9, strict=True)
    deadband_kw: NonNegative = 0.01
    repeat_seconds: float | None = Field(None, ge=1, strict=True)
    release: Payload | None = None
    release_topic: Topic | None = None
    max_kw: Positive | None = None  # the owner's own limit on generation

    @property
    def digits(self) -> int:
        """Decimals to write; by default enough for one watt."""
        return max(0, math.ceil(3 - math.log10(self.scale))) if self.decimals is None else self.decimals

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


class MappedDevice(Table):
    """Any MQTT devices that together make up a microgrid, or one asset."""

    adapter: Literal["mapped"]
    max_age_seconds: Positive = 90.0
    max_writes_per_hour: Positive | None = 720.0
    mqtt: BrokerSettings | None = None  # None: the site's broker
    reading: tuple[MappedReading, ...] = Field(min_length=1, max_length=200)
    command: tuple[MappedCommand, ...] = Field((), max_length=50)

    @property
    def can_curtail(self) -> bool:
        return self.commands("renewable_limit_kw")

    @property
    def takes_meter_target(self) -> bool:
        return self.commands("grid_kw")

    def reads(self, field: str) -> bool:
        return any(reading.field == field for reading in self.reading)

    def commands(self, *fields: str) -> bool:
        return any(command.field in fields and VALUE in command.payload for command in self.command)

    @model_validator(mode="after")
    def _commands_are_whole(self) -> Self:
        for field in sorted({command.field for command in self.command}):
            if not self.commands(*(BATTERY_COMMANDS if field in BATTERY_COMMANDS else [field])):
                raise ValueError(f"no command for {field} carries a power; put {VALUE} in its payload")
        if self.commands("charge_kw") != self.commands("discharge_kw"):
            raise ValueError("commands for charge_kw and discharge_kw go together; give both")
        releases = [command.release for command in self.command if command.field in BATTERY_COMMANDS]
        if releases and all(release is None for release in releases):
            raise ValueError("no battery command has release, the payload that frees the battery; add it")
        return self


class VictronDevice(Table):
    """A GX device with Venus OS 3.50 or later, running ESS."""

    can_curtail: ClassVar[bool] = False
    takes_meter_target: ClassVar[bool] = True

    adapter: Literal["victron"]
    portal_id: Name
    max_age_seconds: Positive = 20.0
    max_writes_per_hour: Positive | None = None
    mqtt: BrokerSettings | None = None


class PluginDevice(Table):
    """An adapter from another package, found by its entry point."""

    takes_meter_target: ClassVar[bool] = False

    can_curtail: bool = Field(True, strict=True)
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


DeviceSettings = Annotated[
    Annotated[NativeDevice, Tag("native")]
    | Annotated[MappedDevice, Tag("mapped")]
    | Annotated[VictronDevice, Tag("victron")]
    | Annotated[PluginDevice, Tag("plug-in")],
    Discriminator(_kind),
]
