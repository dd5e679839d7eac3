"""`[[microgrid.genset]]`: a generator that burns fuel. It gives power, so its `kw` is negative."""

from typing import ClassVar, Self

from pydantic import Field, model_validator

from gridmodel.assets.base import POWER, POWER_SETPOINT, Asset, Channel
from gridmodel.settings.base import NonNegative, Positive

IDLING_KW = 0.02  # a setpoint of zero stops it, so one that runs with no load is asked for this
RUNNING_KW = IDLING_KW / 4  # a command or a plan above this has it running


class Genset(Asset, kind="genset"):
    channels: ClassVar[tuple[Channel, ...]] = (
        POWER,
        Channel("running", "switch", "Running", required=False, lowest=0.0, highest=1.0, replans=True),
        Channel("run_minutes", "min", "Present run", required=False, lowest=0.0),
        POWER_SETPOINT,
    )

    max_kw: Positive
    min_kw: NonNegative = 0.0
    cost_per_kwh: NonNegative = 0.0
    cost_per_hour: NonNegative = 0.0  # while it runs, at any load
    start_cost: NonNegative = 0.0
    min_run_minutes: float = Field(0.0, ge=0, le=1440, strict=True)

    @property
    def rated_kw(self) -> tuple[float, float]:
        return -self.max_kw, 0.0

    @property
    def min_running_kw(self) -> float:
        """Zero where nothing hangs on whether it runs, so that it needs no on/off decision."""
        matters = self.min_kw or self.cost_per_hour or self.start_cost or self.min_run_minutes
        return min(max(self.min_kw, IDLING_KW), self.max_kw) if matters else 0.0

    @property
    def full_load_price(self) -> float:
        return self.cost_per_kwh + self.cost_per_hour / self.max_kw

    def initial(self) -> dict[str, float]:
        return {"running": 0.0, "run_minutes": 0.0}

    @model_validator(mode="after")
    def _powers_agree(self) -> Self:
        if self.min_kw > self.max_kw:
            raise ValueError(f"min_kw {self.min_kw:g} is above max_kw {self.max_kw:g}")
        return self
