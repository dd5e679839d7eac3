"""One microgrid's ranges as JSON, the same on MQTT, in the API and from `coopgrid plan`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from controller.control.envelopes.allocation import Envelope
from gridmodel.site import Site


@dataclass(frozen=True)
class Issue:
    """Ranges that were verified together. An issue replaces all earlier ones whole."""

    site: Site
    id: str
    issued_at: datetime
    valid_until: datetime
    rung: str | None  # the fallback level of the step that they lie around
    reason: str | None  # why there are none
    envelopes: tuple[Envelope, ...]  # from the present slot on

    def heading(self) -> dict[str, Any]:
        times = {key: _local(self.site, getattr(self, key)) for key in ("issued_at", "valid_until")}
        return {"id": self.id, **times, "rung": self.rung, "reason": self.reason}

    def message(self, name: str) -> dict[str, Any]:
        return self.heading() | {"slots": slots_document(self.site, self.envelopes, name)}

    def at(self, time: datetime) -> Envelope | None:
        return next((each for each in self.envelopes if each.point.start <= time < each.point.end), None)


def slots_document(site: Site, envelopes: Sequence[Envelope], name: str) -> list[dict[str, Any]]:
    n = site.index[name]
    return [
        {
            "start": _local(site, envelope.point.start),
            "end": _local(site, envelope.point.end),
            "grid_min_kw": _number(envelope.range_kw[0, n]),
            "grid_max_kw": _number(envelope.range_kw[1, n]),
            "grid_kw": _number(envelope.point.grid_kw[n]),
            "reactive_kvar": _number(envelope.point.reactive_kvar[n]),
            "load_kvar": _number(envelope.point.load_kvar[n]),
            "reason": envelope.reasons[n],
        }
        for envelope in envelopes
    ]


def _local(site: Site, time: datetime) -> str:
    return time.astimezone(site.zone).isoformat(timespec="seconds")


def _number(value: float) -> float | None:
    return round(float(value), 4) + 0.0 if math.isfinite(value) else None
