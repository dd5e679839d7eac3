"""A store of heat: a water tank, or a building with a heat pump."""

from typing import Self

from pydantic import model_validator

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.settings.base import NonNegative, Number, Positive, Varying

LOWEST_C, HIGHEST_C = -60.0, 1000.0
MIN_COP = 0.1  # a signal that falls under this is taken as this


class Thermal(Asset, kind="thermal"):
    """kwh_per_kelvin x dT/dt = cop x kw - loss_kw_per_kelvin x (T - ambient_c) - draw_kw"""

    channels = (
        POWER,
        POWER_SETPOINT,
        Channel("temperature_c", "°C", "Temperature", lowest=LOWEST_C, highest=HIGHEST_C),
    )
    inputs = ("ambient_c", "draw_kw", "cop")

    max_kw: Positive  # electric
    cop: Varying = 1.0
    kwh_per_kelvin: Positive
    loss_kw_per_kelvin: NonNegative = 0.0
    ambient_c: Varying = 20.0
    min_c: Number
    max_c: Number
    initial_c: Number | None = None
    final_c: Number | None = None  # the least at a plan's end
    draw_kw: Varying = 0.0  # heat; < 0 is a gain

    @property
    def rated_kw(self) -> tuple[float, float]:
        return 0.0, self.max_kw

    @property
    def thermostat_c(self) -> float:
        """What it is held at with no plan."""
        return (self.min_c + self.max_c) / 2

    def initial(self) -> dict[str, float]:
        return {"temperature_c": self.thermostat_c if self.initial_c is None else self.initial_c}

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        for key in "min_c", "max_c", "initial_c", "ambient_c":
            if isinstance(value := getattr(self, key), float) and not LOWEST_C <= value <= HIGHEST_C:
                raise ValueError(f"{key} {value:g} is not between {LOWEST_C:g} and {HIGHEST_C:g} °C")
        if self.min_c >= self.max_c:
            raise ValueError(f"min_c {self.min_c:g} must be under max_c {self.max_c:g}")
        if self.final_c is not None and not self.min_c <= self.final_c <= self.max_c:
            raise ValueError(f"final_c {self.final_c:g} must be between min_c and max_c")
        if isinstance(self.cop, float) and self.cop < MIN_COP:
            raise ValueError(f"cop {self.cop:g} must be at least {MIN_COP:g}; cooling is not supported")
        return self
