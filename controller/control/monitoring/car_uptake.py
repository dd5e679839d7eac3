"""How much of its offer a car takes. One that is nearly full, or on one phase, leaves the rest to others."""

from datetime import datetime, timedelta

from gridmodel.assets.ev import MARGIN_KW, Car

SETTLING = timedelta(seconds=60)  # for a car to wake, and to ramp up
LONG_SETTLING = timedelta(minutes=6)  # for one that is slow, or whose charger reports only now and then
PAUSE = timedelta(minutes=10)  # until a car that took nothing is tried again
LIMIT_LASTS = timedelta(minutes=20)  # a small offer may never show that the car would take a large one
TRIAL_KW = 1.4  # 6 A on one phase
AMPERE_KW = 0.72  # on three phases. Many chargers round an offer down to whole amperes, from 6 A
IDLE_KW = 0.1


class CarUptake:
    """`takes_kw` is None until the car has shown a limit, and again once it draws more, or that is old."""

    def __init__(self, car: Car) -> None:
        self._car = car
        self.takes_kw: float | None = None
        self._short: tuple[datetime, float] | None = None  # since when, and its highest power since then
        self._limited_at: datetime | None = None
        self._paused_at: datetime | None = None
        self._on_trial = False
        self._settling = SETTLING

    def observe(self, kw: float, offered_kw: float, time: datetime) -> None:
        if self._paused_at and abs(time - self._paused_at) >= PAUSE:
            self.takes_kw = min(max(self._car.min_kw, TRIAL_KW), self._car.max_kw)
            self._paused_at, self._on_trial = None, True
        if self.takes_kw is not None and self._limited_at:
            draws_more = kw > (IDLE_KW if self._on_trial else self.takes_kw + MARGIN_KW / 2)
            if draws_more or abs(time - self._limited_at) >= LIMIT_LASTS:
                self.takes_kw = self._limited_at = self._paused_at = self._short = None
                self._on_trial, self._settling = False, LONG_SETTLING
        expected_kw = offered_kw if self.takes_kw is None else min(offered_kw, self.takes_kw)
        if kw >= expected_kw - max(MARGIN_KW, 0.05 * expected_kw, AMPERE_KW * (kw > 5 * AMPERE_KW)):
            self._short = None
            return
        since, highest_kw = self._short or (time, kw)
        self._short = (time, kw) if kw > highest_kw + MARGIN_KW else (since, highest_kw)  # it is ramping up
        if abs(time - self._short[0]) >= self._settling:
            self.takes_kw, self._short, self._on_trial = kw if kw > IDLE_KW else 0.0, None, False
            self._paused_at = None if self.takes_kw else time
            self._limited_at, self._settling = self._limited_at or time, SETTLING
