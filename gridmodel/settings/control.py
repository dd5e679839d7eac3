"""`[control]`: the loop's timing, and how much of its past it keeps."""

from typing import Literal, Self

from pydantic import Field, model_validator

from gridmodel.settings.base import Table

MAX_SLOTS = 2016  # a week of five-minute slots


class Control(Table):
    slot_minutes: int = Field(default=15, ge=1, le=1440, strict=True)
    horizon_hours: float = Field(default=24, gt=0, strict=True)
    method: Literal["sequential", "socp", "admm"] = "sequential"
    lease_seconds: float = Field(default=60, ge=1, le=3600, strict=True)
    solve_seconds: float = Field(
        default=20, gt=0, le=3600, strict=True
    )  # for the forecast, and again for the plan
    keep_days: int = Field(default=90, ge=1, le=3660, strict=True)
    keep_megabytes: float = Field(default=250, ge=1, le=1e6, strict=True)

    @property
    def horizon_slots(self) -> int:
        return round(self.horizon_hours * 60 / self.slot_minutes)

    @model_validator(mode="after")
    def _slots_fit(self) -> Self:
        if 1440 % self.slot_minutes:
            raise ValueError(f"slot_minutes {self.slot_minutes} does not divide a day; use 5, 15, 30 or 60")
        if not 1 <= self.horizon_slots <= MAX_SLOTS:
            raise ValueError(
                f"horizon_hours {self.horizon_hours:g} makes {self.horizon_slots} slots; "
                f"it must make 1 to {MAX_SLOTS}"
            )
        return self
