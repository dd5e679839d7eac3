"""When to plan again within a slot."""

from datetime import datetime

FIRST_PAUSE_SECONDS = 2.0
LONGEST_PAUSE_SECONDS = 120.0


class Backoff:
    """Exponential backoff, for a fault that a new plan does not cure."""

    def __init__(self) -> None:
        self._last: datetime | None = None
        self._tries = 0

    def tried(self) -> None:
        self._tries = min(self._tries + 1, 32)

    def pause_from(self, now: datetime) -> None:
        """The pause counts from the end of a try, however long that took."""
        self._last = now

    def reset(self) -> None:
        self._tries = 0

    def allows(self, now: datetime) -> bool:
        pause = min(FIRST_PAUSE_SECONDS * 2 ** max(self._tries - 1, 0), LONGEST_PAUSE_SECONDS)
        return self._last is None or abs((now - self._last).total_seconds()) >= pause
