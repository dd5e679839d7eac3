"""What all device tables say, and what those share that map each reading and command themselves."""

import math
from typing import TYPE_CHECKING, ClassVar, Literal, Self

from pydantic import Field, model_validator

from gridmodel.errors import quoted, suggestion
from gridmodel.messages import PHASE_READINGS, Telemetry
from gridmodel.settings.base import Name, NonNegative, Number, Positive, Table

BATTERY_COMMANDS = ("battery_kw", "charge_kw", "discharge_kw", "grid_kw")
_NOT_NUMBERS = ("time", "links", "tracks_band", "assets")
READINGS = tuple(key for key in Telemetry.__annotations__ if key not in _NOT_NUMBERS)


class DeviceTable(Table):
    uses_broker: ClassVar[bool] = True

    @property
    def can_set_reactive(self) -> bool:
        """Whether an inverter behind it takes a setpoint's `reactive_kvar`."""
        return True

    @property
    def derives_load(self) -> bool:
        """Whether it reports no load, which is then worked out from the meter."""
        return False

    @property
    def identity(self) -> str:
        """For a device that uses no broker: the same text in every site file that reaches it."""
        return ""


class Scaled(Table):
    """One of a device's quantities. `sent_kw` is the flow on `link`."""

    known: ClassVar[tuple[str, ...]]  # the fields that need no `asset`

    channel: str = Field(alias="field")
    asset: Name | None = None
    link: str | None = None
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


class Reading(Scaled):
    """Our value is the device's x `scale` x `sign`. Readings of one field add up."""

    known: ClassVar[tuple[str, ...]] = (*READINGS, "sent_kw")

    phase: Literal["a", "b", "c"] | None = None
    invalid_means_zero: bool = Field(False, strict=True)

    @model_validator(mode="after")
    def _names_its_phase(self) -> Self:
        if self.field in PHASE_READINGS and not self.phase:
            raise ValueError(f'{self.field} needs a reading for each phase, with phase = "a", "b" or "c"')
        if self.phase and self.field not in PHASE_READINGS:
            raise ValueError(
                f"phase is only for {', '.join(PHASE_READINGS)}; readings of {self.field} add up"
            )
        return self

    @model_validator(mode="after")
    def _zero_is_a_power(self) -> Self:
        if self.invalid_means_zero and not self.field.endswith(("_kw", ".kw")):
            raise ValueError(f"invalid_means_zero is for powers; an invalid {self.field} is unknown")
        return self


class Command(Scaled):
    """The device's value is ours x `scale` x `sign`."""

    known: ClassVar[tuple[str, ...]] = (*BATTERY_COMMANDS, "renewable_limit_kw", "reactive_kvar", "sent_kw")

    deadband_kw: NonNegative = 0.01
    max_kw: Positive | None = None  # the owner's own limit on generation

    @property
    def carries_value(self) -> bool:
        """False for one that is fixed, such as a mode."""
        raise NotImplementedError

    @property
    def digits(self) -> int:
        """Decimals to write; by default enough for one watt."""
        return max(0, math.ceil(3 - math.log10(self.scale)))

    @property
    def ceiling_kw(self) -> float:
        """The highest value that may be written."""
        return self.max_kw or math.inf

    def writable_kw(self, kw: float) -> float:
        """Cut to the owner's limit and rounded toward zero, so never more than what was checked."""
        steps_per_kw = self.scale * 10.0**self.digits
        steps = round(min(kw, self.ceiling_kw) * steps_per_kw, 6)  # 0.29 x 100 is just under 29
        return math.trunc(steps) / steps_per_kw

    def may_keep(self, held_kw: float, kw: float) -> bool:
        """The deadband keeps only a value that lies between zero and the checked one."""
        return min(kw, 0.0) <= held_kw <= max(kw, 0.0) and abs(kw - held_kw) <= self.deadband_kw


class MappingTable(DeviceTable):
    how_to_carry: ClassVar[str]

    if TYPE_CHECKING:
        reading: tuple[Reading, ...]
        command: tuple[Command, ...]

    @property
    def can_curtail(self) -> bool:
        return self.commands("renewable_limit_kw")

    @property
    def can_set_reactive(self) -> bool:
        return self.commands("reactive_kvar")

    @property
    def takes_meter_target(self) -> bool:
        return self.commands("grid_kw")

    @property
    def derives_load(self) -> bool:
        return not self.reads("load_kw")

    def reads(self, field: str) -> bool:
        return any(reading.field == field for reading in self.reading)

    def commands(self, *fields: str) -> bool:
        return any(command.field in fields and command.carries_value for command in self.command)

    @model_validator(mode="after")
    def _commands_are_whole(self) -> Self:
        for field in sorted({command.field for command in self.command}):
            if not self.commands(*(BATTERY_COMMANDS if field in BATTERY_COMMANDS else [field])):
                raise ValueError(f"no command for {field} carries a power; {self.how_to_carry}")
        if self.commands("charge_kw") != self.commands("discharge_kw"):
            raise ValueError("commands for charge_kw and discharge_kw go together; give both")
        return self
