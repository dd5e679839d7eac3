"""What a demo has come to, so far or in the end."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from gridmodel.messages import Telemetry
from simulator.live.service import PlantService


@dataclass(frozen=True)
class DemoSummary:
    """All of it is the plant's own account, not the controller's."""

    time: datetime
    readings: dict[str, Telemetry]
    totals: dict[str, Any]  # the document that `--json` prints

    @classmethod
    def of(cls, service: PlantService) -> Self:
        plant = service.plant
        totals = {"site": plant.site.name, "currency": plant.site.currency} | service.summary()
        cells = plant.site.batteries
        stored_kwh = {
            "start": float(cells.capacity_kwh @ cells.initial_soc),
            "end": float(plant.stored_kwh.sum()),
        }
        return cls(plant.time, plant.telemetry(), totals | {"stored_kwh": stored_kwh})
