"""A grid meter that stands still while the other readings say that it must move."""

from datetime import datetime, timedelta

FROZEN_KW = 1e-4
STUCK_FRACTION, STUCK_KW = 0.1, 0.3  # of the battery's rating: a change that any meter would show
STUCK_AFTER = timedelta(seconds=60)  # longer than a slow meter takes to refresh
RETRY = timedelta(minutes=5)


class StuckMeter:
    def __init__(self, rating_kw: float) -> None:
        self.is_stuck = False
        self._least_kw = max(STUCK_FRACTION * rating_kw, STUCK_KW)
        self._frozen: tuple[float, float] | None = None  # the meter's value, and the witness's with it
        self._since: datetime | None = None  # when the witness left it; once stuck, when the pause began

    def watch(self, time: datetime, grid_kw: float, witness_kw: float, is_balance: bool) -> bool:
        """Whether the meter is unchanged. The witness is the power balance, or failing that the battery."""
        if self._frozen is None or abs(grid_kw - self._frozen[0]) > FROZEN_KW:
            self._frozen, self._since, self.is_stuck = (grid_kw, witness_kw), None, False
            return False
        if self.is_stuck:
            if self._since is None or (is_balance and abs(witness_kw) > STUCK_KW):
                self._since = time  # it is tried again only while nothing speaks against it
            elif abs(time - self._since) >= RETRY:
                self._frozen, self._since, self.is_stuck = (grid_kw, witness_kw), None, False
            return True
        held_at_zero = not is_balance and abs(grid_kw) < 0.05  # as by a battery that follows the load
        if held_at_zero or abs(witness_kw - self._frozen[1]) <= self._least_kw:
            self._since = None
        elif self._since is None:
            self._since = time
        elif time - self._since >= STUCK_AFTER:
            self._since, self.is_stuck = time, True
        return True
