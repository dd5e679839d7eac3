"""`[microgrid.battery]`, or several `[[microgrid.battery]]`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.messages import Telemetry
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
    grid_charge: bool = Field(default=True, strict=True)  # False: it never charges while the meter imports
    grid_export: bool = Field(default=True, strict=True)  # False: it never discharges while the meter exports
    inverter_kw: Positive | None = None  # an AC rating that it shares with the solar power
    min_kw: NonNegative = 0.0
    standby_kw: NonNegative = 0.0  # drawn from the cells
    charge_curve: tuple[tuple[Fraction, NonNegative], ...] = Field(default=(), max_length=50)  # SoC and kW

    @property
    def rated_kw(self) -> tuple[float, float]:
        return -self.max_discharge_kw, self.max_charge_kw

    @property
    def min_running_kw(self) -> float:
        return self.min_kw

    @property
    def follows_bands(self) -> bool:
        """Whether a device that moves it freely within a band keeps all of its rules."""
        return self.grid_charge and self.grid_export and not (self.inverter_kw or self.min_kw)

    def charge_limit_kw(self, soc: float) -> float:
        """The curve runs straight between its points, and level beyond them."""
        points = np.array(self.charge_curve)
        curve_kw = np.interp(soc, points[:, 0], points[:, 1]) if len(points) else np.inf
        return min(self.max_charge_kw, float(curve_kw))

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

    @model_validator(mode="after")
    def _powers_agree(self) -> Self:
        for key in "max_charge_kw", "max_discharge_kw", "inverter_kw":
            if 0 < (kw := getattr(self, key) or 0.0) < self.min_kw:
                raise ValueError(f"min_kw {self.min_kw:g} is above {key} {kw:g}")
        if self.standby_kw > self.capacity_kwh / 10:
            raise ValueError(
                f"standby_kw {self.standby_kw:g} would empty it within ten hours; give kW, not W"
            )
        if any(later[0] <= point[0] for point, later in pairwise(self.charge_curve)):
            raise ValueError("charge_curve must be pairs of [SoC, kW], in order of rising SoC")
        if self.charge_curve and not self.charge_limit_kw(self.min_soc):
            raise ValueError("charge_curve allows no charge at min_soc, so the battery could never fill")
        return self


class NamedBattery(Battery):
    """One of several behind a meter. Messages have it under `assets`, and their sum at the top level."""

    channels: ClassVar[tuple[Channel, ...]] = tuple(replace(c, field="") for c in Battery.channels)

    name: Name = Field()


def pooled(batteries: Sequence[Battery]) -> Battery:
    """The one battery that several add up to, as their meter sees them."""

    def total(key: str) -> float:
        return float(sum(getattr(battery, key) for battery in batteries))

    def mean(values: Sequence[float]) -> float:
        return float(np.average(values, weights=[battery.capacity_kwh for battery in batteries]))

    sums = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "standby_kw")
    means = [key for key in Battery.model_fields if key.endswith(("_soc", "efficiency", "per_kwh"))]
    values: dict[str, object] = {key: total(key) for key in sums}
    values |= {key: mean([getattr(b, key) for b in batteries]) for key in means if key != "final_soc"}
    values |= {key: any(getattr(b, key) for b in batteries) for key in ("grid_charge", "grid_export")}
    if any(battery.final_soc for battery in batteries):
        ends = zip(*(b.final_soc or (b.min_soc, b.max_soc) for b in batteries), strict=True)
        values["final_soc"] = tuple(map(mean, ends))
    return Battery.model_construct(None, **values)


def with_pool(reading: Telemetry, batteries: Sequence[Battery]) -> Telemetry:
    """The reading with the power and the SoC of those batteries that report an SoC at its top level."""
    heard = [(b.capacity_kwh, told) for b in batteries if "soc" in (told := b.values(reading))]
    if not heard:
        return replace(reading, soc=None, battery_kw=None)
    soc = sum(kwh * told["soc"] for kwh, told in heard) / sum(kwh for kwh, _ in heard)
    known = all("kw" in told for _, told in heard)
    return replace(reading, soc=soc, battery_kw=sum(told["kw"] for _, told in heard) if known else None)
