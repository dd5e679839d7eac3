"""Which of a scenario's faults are in force, and what they do to readings."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TypeVar

from gridmodel.messages import Telemetry
from simulator.scenario import AtMicrogrid, BiasedSensor, Fault, LinkTrip, Outage, SocDrift, StuckSensor

Kind = TypeVar("Kind", bound=AtMicrogrid)


class Faults:
    """A scenario's faults, followed forwards in time."""

    def __init__(self, faults: Sequence[Fault], start: datetime) -> None:
        self._start = start
        self._spans = [
            (_offset(f.after_minutes), _offset(f.after_minutes + (f.minutes or math.inf)), f) for f in faults
        ]
        self._edges = sorted({edge for begins, ends, _ in self._spans for edge in (begins, ends)})
        self._reporting = {f.microgrid for f in faults if isinstance(f, Outage) and f.reported}
        self._passed = 0
        self._active: list[Fault] = []
        self._stuck: dict[tuple[StuckSensor, str], float | None] = {}
        self.move_to(start)

    def move_to(self, time: datetime) -> None:
        elapsed = time - self._start
        passed = bisect.bisect_right(self._edges, elapsed)
        if passed != self._passed:
            self._passed = passed
            self._active = [fault for begins, ends, fault in self._spans if begins <= elapsed < ends]
            self._stuck = {key: value for key, value in self._stuck.items() if key[0] in self._active}

    def steady_until(self, time: datetime) -> datetime:
        """`time`, or the moment before it when a fault next begins or ends."""
        if self._passed == len(self._edges):
            return time
        return self._start + min(self._edges[self._passed], time - self._start)

    def at(self, microgrid: str, kind: type[Kind]) -> list[Kind]:
        return [f for f in self._active if isinstance(f, kind) and f.microgrid in (None, microgrid)]

    def tripped(self, link: str) -> bool:
        return any(isinstance(fault, LinkTrip) and fault.link == link for fault in self._active)

    def __bool__(self) -> bool:
        return bool(self._active)

    def reports_outages(self, microgrid: str) -> bool:
        """Whether its telemetry has `on_grid`, which it then has before and after the outage too."""
        return microgrid in self._reporting or None in self._reporting

    def soc_drift(self, microgrid: str, time: datetime) -> float:
        """How far the SoC reading has moved from the truth."""
        minutes = (time - self._start).total_seconds() / 60
        return sum(f.per_hour * (minutes - f.after_minutes) / 60 for f in self.at(microgrid, SocDrift))

    def sensed(self, microgrid: str, truth: Telemetry) -> Telemetry:
        """What the microgrid's sensors make of the truth."""
        readings = dict(vars(truth))
        for bias in self.at(microgrid, BiasedSensor):
            if readings[bias.reading] is not None:
                readings[bias.reading] = bias.scale * readings[bias.reading] + bias.offset
        for stuck in self.at(microgrid, StuckSensor):
            readings[stuck.reading] = self._stuck.setdefault((stuck, microgrid), readings[stuck.reading])
        return replace(truth, **readings)


def _offset(minutes: float) -> timedelta:
    return timedelta(minutes=minutes) if math.isfinite(minutes) else timedelta.max
