"""`[forecast]` and `[location]`."""

from typing import Literal

from pydantic import Field

from gridmodel.settings.base import Table


class ForecastSettings(Table):
    method: Literal["learned", "noisy", "perfect", "persistence"] | None = None
    seed: int = Field(0, ge=0)
    risk: float = Field(0.05, gt=0, le=0.5)  # the chance of crossing a limit; 0.5 keeps no margin


class Location(Table):
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
