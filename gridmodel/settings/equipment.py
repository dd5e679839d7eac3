"""`[[microgrid]]`, its battery, `[[link]]` and `[feeder]`."""

import math
from typing import Self

from pydantic import Field, field_validator, model_validator

from gridmodel.settings.base import BusName, Factor, Fraction, Name, NonNegative, Positive, Table, Varying
from gridmodel.settings.devices import DeviceSettings, NativeDevice


class Battery(Table):
    """Storage as in equations (4) to (10). Powers are on the AC side."""

    capacity_kwh: Positive
    max_charge_kw: NonNegative
    max_discharge_kw: NonNegative
    charge_efficiency: Factor = 0.95
    discharge_efficiency: Factor = 0.95
    min_soc: Fraction = 0.0
    max_soc: Fraction = 1.0
    initial_soc: Fraction = 0.5
    final_soc: tuple[Fraction, Fraction] | None = None
    reserve_soc: Fraction = 0.0
    wear_cost_per_kwh: NonNegative = 0.0

    @field_validator("final_soc", mode="before")
    @classmethod
    def _one_number_is_a_floor(cls, value: object) -> object:
        return (value, 1.0) if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _bands_agree(self) -> Self:
        if self.min_soc > self.max_soc:
            raise ValueError(f"min_soc {self.min_soc:g} is above max_soc {self.max_soc:g}")
        if self.reserve_soc > self.max_soc:
            raise ValueError(f"reserve_soc {self.reserve_soc:g} is above max_soc {self.max_soc:g}")
        if self.final_soc:
            low, high = self.final_soc
            if low > high:
                raise ValueError(f"final_soc [{low:g}, {high:g}] must be [lowest, highest]")
            if low > self.max_soc or high < self.min_soc:
                raise ValueError(f"final_soc [{low:g}, {high:g}] lies outside min_soc to max_soc")
        return self


class Microgrid(Table):
    """One owner's load, generation and storage behind one meter."""

    name: Name
    bus: BusName | None = None
    load_kw: Varying | None = None  # None: known from telemetry alone
    pv_kw: Varying | None = None
    wind_kw: Varying | None = None
    power_factor: Factor = 1.0
    max_export_kw: NonNegative | None = None
    max_import_kw: NonNegative | None = None
    forecast_sigma_kw: NonNegative = 0.0
    battery: Battery | None = None
    device: DeviceSettings = NativeDevice()

    @field_validator("pv_kw", "wind_kw")
    @classmethod
    def _generates(cls, value: float | str | None) -> float | str | None:
        if isinstance(value, float) and value < 0:
            raise ValueError(f"generation is above zero; write {-value:g}")
        return value

    @property
    def kvar_per_kw(self) -> float:
        return math.tan(math.acos(self.power_factor))


class Link(Table):
    """A DC line between two microgrids, equation (1)."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    resistance_ohm: NonNegative
    voltage_kv: Positive
    max_kw: NonNegative

    @property
    def name(self) -> str:
        return f"{self.source}-{self.target}"

    def drawn_kw(self, end: str, sent_kw: float) -> float:
        """What this flow takes from the microgrid at one `end`. The receiver bears the loss."""
        leaving_kw = sent_kw if end == self.source else -sent_kw
        return leaving_kw + self.resistance_ohm * min(leaving_kw, 0) ** 2 / self.voltage_kv**2 / 1000

    @model_validator(mode="after")
    def _can_carry_its_rating(self) -> Self:
        if self.source == self.target:
            raise ValueError("from and to are the same microgrid")
        if 2 * self.resistance_ohm * self.max_kw > 1000 * self.voltage_kv**2:
            raise ValueError(
                "over half of max_kw would be lost on the way; check resistance_ohm and voltage_kv"
            )
        return self


class FeederSettings(Table):
    """Where the feeder's tables are, and its limits."""

    buses: str
    branches: str
    substation: BusName
    nominal_kv: Positive
    substation_pu: float = Field(1.0, ge=0.5, le=1.5)
    v_min_pu: float = Field(0.95, ge=0, le=1.5)
    v_max_pu: float = Field(1.05, ge=0.5, le=2)
    substation_kw: str | None = None  # the signal that measures the whole feeder's import

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu {self.v_min_pu:g} is not below v_max_pu {self.v_max_pu:g}")
        return self
