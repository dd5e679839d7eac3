"""`[feeder]`, and how a microgrid is connected to it."""

from typing import Self

from pydantic import Field, model_validator

from gridmodel.settings.base import BusName, Name, Positive, Table


class Connection(Table):
    """The keys of a `[[microgrid]]` that the feeder sees."""

    name: Name
    bus: BusName | None = None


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
