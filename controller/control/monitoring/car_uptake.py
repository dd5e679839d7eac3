"""How much of its offer a car takes. One that is nearly full, or on one phase, leaves the rest to others."""

from datetime import datetime, timedelta

from gridmodel.assets.ev import MARGIN_KW, Car

SETTLING = timedelta(seconds=60)  # for a car to wake, and to ramp up
PAUSE = timedelta(minutes=10)  # until a car that took nothing is tried again
TRIAL_KW = 1.4  # 6 A on one phase
IDLE_KW = 0.1


class CarUptake:
    """`takes_kw` is None until the car has shown a limit, and again once it draws more than that."""

    def __init__(self, car: Car) -> None:
        self._car = car
        self.takes_kw: float | None = None
        self._short: tuple[datetime, float] | None = None  # since when, and its highest power since then
        self._paused_at: datetime | None = None
        self._on_trial = False

    def observe(self, kw: float, offered_kw: float, time: datetime) -> None:
        if self._paused_at and abs(time - self._paused_at) >= PAUSE:
            self.takes_kw = min(max(self._car.min_kw, TRIAL_KW), self._car.max_kw)
            self._paused_at, self._on_trial = None, True
        if self.takes_kw is not None and kw > (IDLE_KW if self._on_trial else self.takes_kw + MARGIN_KW / 2):
            self.takes_kw, self._paused_at, self._on_trial = None, None, False
        expected_kw = offered_kw if self.takes_kw is None else min(offered_kw, self.takes_kw)
        if kw >= expected_kw - max(MARGIN_KW, 0.05 * expected_kw):
            self._short = None
            return
        since, highest_kw = self._short or (time, kw)
        self._short = (time, kw) if kw > highest_kw + MARGIN_KW else (since, highest_kw)  # it is ramping up
        if abs(time - self._short[0]) >= SETTLING:
            self.takes_kw, self._short, self._on_trial = kw if kw > IDLE_KW else 0.0, None, False
            self._paused_at = None if self.takes_kw else time
