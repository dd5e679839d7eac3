"""`[forecast]` and `[location]`."""

from typing import Literal

from pydantic import Field

from gridmodel.settings.base import Share, Table


class ForecastSettings(Table):
    method: Literal["learned", "noisy", "perfect", "persistence"] | None = None
    seed: int = Field(0, ge=0, strict=True)
    risk: float = Field(0.05, gt=0, le=0.5, strict=True)  # the chance of crossing a limit; 0.5: no margin
    load_sigma: Share = 0.0  # `noisy` only: the standard deviation of load errors, as a share of each load


class Location(Table):
    latitude: float = Field(ge=-90, le=90, strict=True)
    longitude: float = Field(ge=-180, le=180, strict=True)
