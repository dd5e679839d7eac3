"""`[ocpp]`, and a charger's `adapter = "ocpp"`."""

import ipaddress
import math
import re
from typing import ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from gridmodel.errors import quoted
from gridmodel.settings.base import NonNegative, Positive, Table
from gridmodel.settings.mapping import DeviceTable

MIN_AMPS = 6.0  # IEC 61851 can signal no less to a car
MIN_PASSWORD_LENGTH = 16
MAX_CONNECTORS = 16


def _host_and_port(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"(?:((?:[\w-]{1,63}\.?){0,20}+)|\[([0-9a-fA-F:.]+)\]):(\d{1,5})", address, re.ASCII)
    if not found or not 0 < int(found[3]) < 65536:
        raise ValueError(
            'is not HOST:PORT; write it like "127.0.0.1:9000", or "0.0.0.0:9000" for any network'
        )
    return found[1] or found[2] or "127.0.0.1", int(found[3])


class OcppSettings(Table):
    """Where chargers dial in. Files are relative to the site file."""

    listen: str = Field(default="127.0.0.1:9000", max_length=260)
    cert_file: str | None = None
    key_file: str | None = None
    other_load_kw: NonNegative | None = None  # the most that all but these chargers draws behind a meter

    @property
    def address(self) -> tuple[str, int]:
        return _host_and_port(self.listen)

    @property
    def is_on_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.address[0]).is_loopback
        except ValueError:
            return self.address[0] == "localhost"

    @field_validator("listen")
    @classmethod
    def _is_an_address(cls, listen: str) -> str:
        _host_and_port(listen)
        return listen

    @model_validator(mode="after")
    def _key_has_a_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs the certificate too; add cert_file")
        return self


class OcppDevice(DeviceTable):
    """One connector of an OCPP 1.6J charger."""

    uses_broker: ClassVar[bool] = False
    can_curtail: ClassVar[bool] = False
    takes_meter_target: ClassVar[bool] = False

    adapter: Literal["ocpp"]
    charge_point_id: str
    connector: int = Field(1, ge=1, le=MAX_CONNECTORS, strict=True)
    password_env: str | None = None
    password_file: str | None = None
    default_kw: NonNegative = 0.0  # what it may draw with no lease
    phases: int = Field(3, ge=1, le=3, strict=True)
    phase_voltage_v: float = Field(230.0, ge=100, le=300, strict=True)
    remote_start: bool = Field(False, strict=True)
    relative_profiles: bool = Field(False, strict=True)
    meter_seconds: int = Field(5, ge=1, le=300, strict=True)
    max_age_seconds: Positive = 30.0
    max_writes_per_hour: Positive | None = 720.0

    @property
    def identity(self) -> str:
        return f"ocpp {self.charge_point_id}"

    @property
    def kw_per_amp(self) -> float:
        return self.phases * self.phase_voltage_v / 1000

    def lowest_limit_kw(self, kw: float) -> float:
        """The lowest limit of at least `kw` that a charger can be given, in steps of 0.1 A."""
        return round(math.ceil(max(kw / self.kw_per_amp, MIN_AMPS) * 10 - 1e-6) / 10 * self.kw_per_amp, 6)

    @field_validator("charge_point_id")
    @classmethod
    def _fits_a_url_and_a_login(cls, name: str) -> str:
        if not re.fullmatch(r"\w[\w.*=+|@-]{0,47}", name, re.ASCII):
            raise ValueError(f"{quoted(name)} must be up to 48 letters, digits and _ . * = + | @ -")
        return name

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if self.max_age_seconds < 3 * self.meter_seconds:
            raise ValueError("max_age_seconds must be at least three times meter_seconds")
        return self
