"""Devices on Modbus TCP: `adapter = "sunspec"` and `adapter = "modbus"`."""

import ipaddress
import re
import tomllib
from importlib.resources import files
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from gridmodel.errors import quoted, suggestion
from gridmodel.messages import PHASES
from gridmodel.settings.base import Number, Positive, Table
from gridmodel.settings.mapping import BATTERY_COMMANDS, Command, DeviceTable, MappingTable, Reading

PROFILES = ("huawei", "sma", "solaredge", "sungrow")


def check_host(host: str) -> str:
    labels = host.split(".")
    is_name = len(host) < 254 and all(re.fullmatch(r"\w[\w-]{0,62}", label, re.ASCII) for label in labels)
    if not (is_name or _is_ip(host)):
        raise ValueError(f"{quoted(host)} is not one host name or address; the port is given apart")
    return host


def _is_ip(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False


Host = Annotated[str, AfterValidator(check_host)]
TcpPort = Annotated[int, Field(ge=1, le=65535, strict=True)]
UnitId = Annotated[int, Field(ge=0, le=255, strict=True)]
Address = Annotated[int, Field(ge=0, le=65535, strict=True)]


class ModbusUnit(DeviceTable):
    uses_broker: ClassVar[bool] = False

    host: Host
    port: TcpPort = 502
    unit_id: UnitId = 1
    poll_seconds: float = Field(1.0, ge=0.05, le=600, strict=True)
    max_age_seconds: Positive = 20.0
    max_writes_per_hour: Positive | None = 720.0

    @property
    def address(self) -> tuple[str, int, int]:
        return self.host, self.port, self.unit_id

    @property
    def identity(self) -> str:
        host = str(ipaddress.ip_address(self.host)) if _is_ip(self.host) else self.host.lower()
        return f"modbus {'127.0.0.1' if host == 'localhost' else host} {self.port} {self.unit_id}"

    @model_validator(mode="after")
    def _readings_stay_fresh(self) -> Self:
        if self.max_age_seconds < 2 * self.poll_seconds:
            raise ValueError("max_age_seconds must be at least twice poll_seconds")
        return self


class SunSpecMeter(Table):
    """The grid meter. What is left out is as for the device itself."""

    host: Host | None = None
    port: TcpPort | None = None
    unit_id: UnitId | None = None
    sign: Literal[1, -1] = 1  # -1: it shows export as positive


class SunSpecDevice(ModbusUnit):
    takes_meter_target: ClassVar[bool] = False

    adapter: Literal["sunspec"]
    can_curtail: bool = Field(True, strict=True)
    sets_reactive: bool = Field(default=True, alias="can_set_reactive", strict=True)
    invalid_means_zero: bool = Field(False, strict=True)  # of solar power, which some do not give at night
    meter: SunSpecMeter = SunSpecMeter()

    @property
    def can_set_reactive(self) -> bool:
        return self.sets_reactive

    @property
    def derives_load(self) -> bool:
        return True

    @property
    def meter_address(self) -> tuple[str, int, int]:
        meter = self.meter
        unit_id = self.unit_id if meter.unit_id is None else meter.unit_id
        return meter.host or self.host, meter.port or self.port, unit_id


class Register(Table):
    """`address` is as sent, from 0."""

    address: Address
    type: Literal["int16", "uint16", "int32", "uint32", "float32"] = "uint16"
    word_order: Literal["high_first", "low_first"] = "high_first"

    @property
    def low_first(self) -> bool:
        return self.word_order == "low_first"

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.address == 65535 and self.type.endswith("32"):
            raise ValueError(f"a value of type {self.type} does not fit at the last address")
        return self


class RegisterReading(Register, Reading):
    table: Literal["holding", "input"] = "holding"
    scale_address: Address | None = None  # of a power of ten, read with the value

    @model_validator(mode="after")
    def _is_read_at_once(self) -> Self:
        if self.scale_address is not None and abs(self.scale_address - self.address) > 120:
            raise ValueError("scale_address must be within 120 of address, so that both are read at once")
        return self


class ByDirection(Table):
    charge: Number
    discharge: Number
    idle: Number | None = None  # None: idle is a charge of zero

    def at(self, battery_kw: float) -> float:
        if battery_kw == 0 and self.idle is not None:
            return self.idle
        return self.discharge if battery_kw < 0 else self.charge


class RegisterCommand(Register, Command):
    """A power, unless it has a fixed `value` or is a `timer`, which is given what is left of the lease."""

    value: Number | ByDirection | None = None
    timer: Literal["seconds", "minutes"] | None = None
    max_timer: int = Field(32000, ge=1, strict=True)
    renews: bool = Field(False, strict=True)  # writing it restarts the device's timer
    read_back: bool = Field(True, strict=True)
    release: Number | Literal["rating"] | None = None

    @property
    def carries_value(self) -> bool:
        return self.value is None and self.timer is None

    @property
    def has_release(self) -> bool:
        return self.release is not None

    @property
    def digits(self) -> int:
        return super().digits if self.type == "float32" else 0

    @property
    def group(self) -> str:
        return "the battery" if self.field in BATTERY_COMMANDS else self.link or self.field

    @property
    def ceiling_kw(self) -> float:
        """As well as `max_kw`, a limit that `release` writes is the owner's."""
        is_limit = self.field == "renewable_limit_kw" and self.carries_value
        released_kw = self.release / self.factor if is_limit and isinstance(self.release, float) else 0.0
        return self.max_kw or (released_kw if released_kw > 0 else super().ceiling_kw)

    @property
    def constants(self) -> list[float]:
        values = vars(self.value).values() if isinstance(self.value, ByDirection) else [self.value]
        return [value for value in (*values, self.release) if isinstance(value, float)]

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.timer and self.value is not None:
            raise ValueError("a timer is given the lease; leave out value")
        if isinstance(self.value, ByDirection) and self.field not in BATTERY_COMMANDS[:3]:
            raise ValueError('a value for each direction goes with field = "battery_kw"')
        if self.release == "rating" and self.field not in ("charge_kw", "discharge_kw"):
            raise ValueError('release = "rating" is for charge_kw and discharge_kw')
        if self.max_kw and (self.field != "renewable_limit_kw" or not self.carries_value):
            raise ValueError('max_kw is only for the power of field = "renewable_limit_kw"')
        if (
            self.max_kw
            and isinstance(self.release, float)
            and self.release / self.factor > self.max_kw + 1e-9
        ):
            raise ValueError("release would lift the limit above max_kw; leave it out")
        is_signed = self.field in ("battery_kw", "grid_kw", "sent_kw", "reactive_kvar") or self.sign < 0
        if self.carries_value and is_signed and self.type.startswith("u"):
            raise ValueError(f"{self.field} goes under zero, which {self.type} cannot; give a signed type")
        return self


class Requirement(Register):
    """A setting that coopgrid never writes, and without which it commands nothing."""

    values: tuple[Number, ...] = Field(min_length=1, max_length=50)
    fix: str = Field("change that setting on the device", max_length=200)


def _profile(name: str) -> dict[str, Any]:
    return tomllib.loads((files("gridmodel.settings") / "profiles" / f"{name}.toml").read_text())


def phase_readings(profile: str) -> list[RegisterReading]:
    """A profile gives the three `addresses` of each, and scales `phase_pu` to volts."""
    return [
        RegisterReading.model_validate(entry | {"address": address, "phase": phase})
        for entry in _profile(profile).get("by_phase", ())
        for phase, address in zip(PHASES, entry.pop("addresses"), strict=True)
    ]


class ModbusDevice(ModbusUnit, MappingTable):
    how_to_carry: ClassVar[str] = "add one with neither value nor timer"

    adapter: Literal["modbus"]
    profile: str | None = None
    timeout_seconds: float | None = Field(None, ge=2, le=86400, strict=True)  # of the device's own watchdog
    outlasts_timer: str | None = Field(None, max_length=200)  # for the note on a crash
    reading: tuple[RegisterReading, ...] = Field(min_length=1, max_length=100)
    command: tuple[RegisterCommand, ...] = Field((), max_length=50)
    require: tuple[Requirement, ...] = Field((), max_length=10)

    @model_validator(mode="before")
    @classmethod
    def _over_its_profile(cls, table: Any) -> Any:
        """The site file's readings replace the profile's for their field. So do its commands."""
        if not isinstance(table, dict) or (name := table.get("profile")) is None:
            return table
        if name not in PROFILES:
            raise ValueError(
                f"profile {quoted(str(name))} is not {', '.join(PROFILES)}{suggestion(str(name), PROFILES)}"
            )
        profile = {key: value for key, value in _profile(name).items() if key != "by_phase"}
        merged = profile | table
        for key in ("reading", "command"):
            if isinstance(own := table.get(key), list | tuple) and all(isinstance(e, dict) for e in own):
                fields = [entry.get("field") for entry in own]
                if key == "command" and any(field in BATTERY_COMMANDS for field in fields):
                    fields += BATTERY_COMMANDS
                merged[key] = [*own, *(entry for entry in profile[key] if entry["field"] not in fields)]
        return merged

    @model_validator(mode="after")
    def _can_be_freed_and_timed(self) -> Self:
        for group in dict.fromkeys(command.group for command in self.command):
            own = [command for command in self.command if command.group == group]
            if not any(command.has_release or command.max_kw for command in own):
                raise ValueError(f"no command for {group} has release, the value that frees the device")
            if any(isinstance(c.value, ByDirection) for c in own) and not self.commands("charge_kw"):
                raise ValueError("a value for each direction needs commands for charge_kw and discharge_kw")
        if self.timeout_seconds and not any(command.renews for command in self.command):
            raise ValueError("timeout_seconds needs renews = true on each command that feeds the watchdog")
        return self
