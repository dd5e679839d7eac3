"""What a device's telemetry makes of the truth: its SoC estimate, and when it reports."""

from collections import deque
from dataclasses import replace
from datetime import datetime, timedelta

from gridmodel.messages import Telemetry
from simulator.scenario import TrueBattery, TrueDevice


def soc_reading(soc: float, habits: TrueBattery, drift: float) -> float:
    """Below a jump the reading is scaled, so that it still ends at zero."""
    if habits.soc_full_above and soc >= habits.soc_full_above:
        return 1.0
    if habits.soc_jump and soc < habits.soc_jump[0]:
        soc *= habits.soc_jump[1] / habits.soc_jump[0]
    soc += drift
    if habits.soc_resolution:
        soc = round(round(soc / habits.soc_resolution) * habits.soc_resolution, 12)
    return min(max(soc, 0.0), 1.0)


class Reporter:
    """Telemetry that is sampled at intervals, or arrives late. A report is dated when it was sampled."""

    def __init__(self, device: TrueDevice, start: datetime) -> None:
        self._start = start
        self._interval = timedelta(seconds=device.report_seconds or 0)
        self._delay = timedelta(seconds=device.report_delay_seconds)
        self._late = {key: timedelta(seconds=seconds) for key, seconds in device.late_seconds.items()}
        self._past: deque[Telemetry] = deque()
        self._latest: Telemetry | None = None

    @staticmethod
    def is_needed(device: TrueDevice) -> bool:
        return bool(device.report_seconds or device.report_delay_seconds or device.late_seconds)

    def moments(self, time: datetime) -> list[datetime]:
        """When the readings of the latest report at `time` were taken; first, the report's own date."""
        sampled = max(time - self._delay, self._start)
        if self._interval:
            sampled -= (sampled - self._start) % self._interval
        return [sampled, *(sampled - late for late in self._late.values())]

    def record(self, reading: Telemetry) -> None:
        """Keep what the sensors read from this moment on, and forget what no report will need."""
        self._past.append(reading)
        oldest = min(self.moments(reading.time))
        while len(self._past) > 1 and self._past[1].time <= oldest:
            self._past.popleft()

    def report(self, present: Telemetry) -> Telemetry:
        """The latest report to have arrived: the same object, until there is a newer one."""
        sampled, *earlier = self.moments(present.time)
        if self._latest is None or self._latest.time != sampled or not self._interval:
            late = {k: getattr(self._at(t, present), k) for k, t in zip(self._late, earlier, strict=True)}
            self._latest = replace(self._at(sampled, present), time=sampled, **late)
        return self._latest

    def _at(self, time: datetime, present: Telemetry) -> Telemetry:
        readings = [*self._past, present]
        return next((reading for reading in reversed(readings) if reading.time <= time), readings[0])
