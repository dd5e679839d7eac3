"""`[feeder]`, and how a microgrid is connected to it."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gridmodel.settings.base import BusName, Name, Positive, Table


class Connection(Table):
    """The keys of a `[[microgrid]]` that the feeder sees."""

    name: Name
    bus: BusName | None = None
    phase: Literal["a", "b", "c"] | None = None  # None: a third of its power on each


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
    phases: Literal[1, 3] = 1  # 1: balanced, so that one phase stands for all
    max_unbalance_pu: Positive | None = None  # a bus's negative-sequence voltage over its positive
    curtailment: Literal["cheapest", "fair"] = "cheapest"  # who is curtailed when the feeder is full

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu {self.v_min_pu:g} is not below v_max_pu {self.v_max_pu:g}")
        return self

    @model_validator(mode="after")
    def _unbalance_can_be_held(self) -> Self:
        if self.max_unbalance_pu and self.phases != 3:
            raise ValueError("max_unbalance_pu needs phases = 3")
        if self.max_unbalance_pu and self.max_unbalance_pu >= 0.2:
            raise ValueError(f"max_unbalance_pu {self.max_unbalance_pu:g} is too high; write 2% as 0.02")
        return self
