"""A demo's readings and totals, so far or at the end."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from gridmodel.messages import Telemetry
from simulator.live.service import PlantService


@dataclass(frozen=True)
class DemoSummary:
    """All of it is measured by the plant, not by the controller."""

    time: datetime
    readings: dict[str, Telemetry]
    totals: dict[str, Any]  # the document that `--json` prints

    @classmethod
    def of(cls, service: PlantService) -> Self:
        plant = service.plant
        totals = {"site": plant.site.name, "currency": plant.site.currency} | service.summary()
        batteries = plant.site.batteries
        stored_kwh = {
            "start": float(batteries.capacity_kwh @ batteries.initial_soc),
            "end": float(plant.stored_kwh.sum()),
        }
        return cls(plant.time, plant.telemetry(), totals | {"stored_kwh": stored_kwh})
