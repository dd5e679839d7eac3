"""`[microgrid.battery]`."""

from dataclasses import replace
from typing import ClassVar, Self

from pydantic import field_validator, model_validator

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.settings.base import Factor, Fraction, Name, NonNegative, Positive


class Battery(Asset, kind="battery"):
    """Storage as in equations (4) to (10). Powers are on the AC side."""

    balancing: ClassVar[bool] = True
    channels: ClassVar[tuple[Channel, ...]] = (
        replace(POWER, field="battery_kw", required=False),
        Channel("soc", "", "State of charge", lowest=0.0, highest=1.0, field="soc"),
        Channel("max_charge_kw", "kW", "Charge limit", required=False, field="max_charge_kw"),
        Channel("max_discharge_kw", "kW", "Discharge limit", required=False, field="max_discharge_kw"),
        Channel("min_soc", "", "Device's floor", required=False, lowest=0.0, highest=1.0, field="min_soc"),
        replace(POWER_SETPOINT, field="battery_kw"),
    )

    name: Name = "battery"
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

    @property
    def rated_kw(self) -> tuple[float, float]:
        return -self.max_discharge_kw, self.max_charge_kw

    def initial(self) -> dict[str, float]:
        return {"soc": self.initial_soc}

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
