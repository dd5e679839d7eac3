"""Power from the rise of an energy register, for a charger that gives nothing else."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import datetime

COARSE_KWH = 0.01
WINDOW_SECONDS, LEAST_SECONDS = 15.0, 10.0  # of a coarse register


@dataclass(frozen=True)
class Mean:
    kw: float
    least_kw: float  # what it is at least, for all the rounding of counts and times
    seconds: float


class Register:
    """In 5 s, one step of 0.01 kWh is 7.2 kW. So a coarse register is timed from step to step, for longer."""

    def __init__(self) -> None:
        self._is_fine = False
        self._last: tuple[datetime, float] | None = None
        self._steps: deque[tuple[datetime, float]] = deque(maxlen=20)

    def status_changed(self) -> None:
        self._steps.clear()

    def mean(self, time: datetime, kwh: float, is_charging: bool) -> Mean | None:
        self._is_fine |= abs(math.remainder(kwh, COARSE_KWH)) > 1e-4
        last_time, last_kwh = self._last or (time, kwh)
        interval = (time - last_time).total_seconds()
        if self._last and abs(interval) < 1:
            return None
        self._last = time, kwh
        if interval <= 0 or kwh < last_kwh:
            self._steps.clear()
            return None
        if self._is_fine:
            return _mean(kwh - last_kwh, interval, 1.0)
        if kwh == last_kwh:
            return None if is_charging else _mean(0.0, interval, 0.0)
        spans = [((time - then).total_seconds(), kwh - then_kwh) for then, then_kwh in self._steps]
        self._steps.append((time, kwh))
        if not spans or spans[0][0] < LEAST_SECONDS:
            return None
        seconds, rise_kwh = min((span for span in spans if span[0] >= WINDOW_SECONDS), default=spans[0])
        return _mean(rise_kwh, seconds, interval)


def _mean(rise_kwh: float, seconds: float, doubt_seconds: float) -> Mean:
    return Mean(rise_kwh * 3600 / seconds, rise_kwh * 3600 / (seconds + doubt_seconds), seconds)
