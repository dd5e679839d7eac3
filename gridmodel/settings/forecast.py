"""`[forecast]` and `[location]`."""

from typing import Literal

from pydantic import Field

from gridmodel.settings.base import Fraction, Table


class ForecastSettings(Table):
    method: Literal["learned", "noisy", "perfect", "persistence"] | None = None
    seed: int = Field(default=0, ge=0, strict=True)
    risk: float = Field(default=0.01, gt=0, le=0.5, strict=True)  # of crossing a limit; 0.5 keeps no margin
    load_sigma: Fraction = 0.0  # `noisy` only: the standard deviation of errors, as a fraction of each load


class Location(Table):
    latitude: float = Field(ge=-90, le=90, strict=True)
    longitude: float = Field(ge=-180, le=180, strict=True)
