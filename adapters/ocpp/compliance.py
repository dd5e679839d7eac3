"""Whether a charger's meter bears out the limits that it has accepted."""

import math
from datetime import datetime, timedelta

from adapters.ocpp.profiles import Lease

GRACE = timedelta(seconds=20)  # for the charger to tell the car, and for the car to follow
HIGH_VOLTAGE = 1.1  # a limit in amperes gives this much more power at the top of the voltage band
METER_ERROR_KW = 0.2
KEPT = timedelta(hours=1)  # a reading is judged by the limits at its own time


class AcceptedLimits:
    def __init__(self) -> None:
        self._changes: list[tuple[datetime, float]] = []  # from when, and the limit; none before the first

    def note(self, now: datetime, default_kw: float, lease: Lease | None = None) -> None:
        """From `now` on the charger holds this lease, and then its default."""
        past = [change for change in self._changes if change[0] <= now]
        past = past[max(sum(since < now - KEPT for since, _ in past) - 1, 0) :]
        leased = [(now, lease.kw), (lease.until, default_kw)] if lease and lease.until > now else []
        self._changes = past + (leased or [(now, default_kw)])

    def objection(self, kw: float, time: datetime, seconds: float = 0.0) -> str:
        """Empty unless this reading, a mean over `seconds`, is over every limit of the moments before it."""
        limit_kw, earliest = math.inf, time - GRACE - timedelta(seconds=min(seconds, KEPT.total_seconds()))
        for since, then_kw in self._changes:
            if since <= earliest:
                limit_kw = then_kw
            elif since <= time:
                limit_kw = max(limit_kw, then_kw)
        if kw <= HIGH_VOLTAGE * limit_kw + METER_ERROR_KW:
            return ""
        return (
            f"it accepted a limit of {limit_kw:.1f} kW, but its meter shows {kw:.1f}; "
            "check phases and its clock, or try relative_profiles = true"
        )
