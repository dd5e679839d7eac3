"""A signal that is a limit, and what a plan assumes of it where it is not known yet."""

from dataclasses import dataclass

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.limits.steps import Steps

DAY = 86400
HISTORY_DAYS = 7
PERSIST_SECONDS = 2 * 3600  # for so long, a plan does not count on a low limit being lifted


@dataclass(eq=False)
class LimitSignal:
    """A feed swaps `steps` whole, so a reader in another thread sees it before or after, never half."""

    steps: Steps
    live: bool
    lowest_kw: float  # that a file holds or a switch can say; infinite where that is unknown
    max_stale_kw: float  # of the limits that name it
    max_plausible_kw: float

    def expected(self, starts: Floats, ends: Floats, now: float, stale_kw: float) -> Floats:
        """The value to plan each slot with: its lowest from `now` on.

        Past the end of what a feed has said, that is the usual value at that time of day. In the first
        hours it is no more than the latest value, which also stands in where there is no usual one.
        The present slot has the latest value alone.
        """
        steps, starts = self.steps, np.clip(now, starts, ends)
        if not self.live:
            return steps.lowest(starts, ends, stale_kw)[0]
        stated_kw = steps.lowest(starts, np.minimum(ends, steps.end), stale_kw)[0]
        latest_kw = stale_kw
        if steps.end > now:
            latest_kw = steps.kw[-2] if steps.trusted[-2] else min(steps.kw[-2], stale_kw)
        usual_kw = _usual_kw(steps, starts, ends)
        is_soon = starts < max(steps.end, now) + PERSIST_SECONDS
        assumed_kw = np.where(is_soon | np.isnan(usual_kw), np.fmin(usual_kw, latest_kw), usual_kw)
        assumed_kw[starts <= now] = latest_kw
        return np.minimum(
            np.where(starts < steps.end, stated_kw, np.inf), np.where(ends > steps.end, assumed_kw, np.inf)
        )


def _usual_kw(steps: Steps, starts: Floats, ends: Floats) -> Floats:
    """The lower median of each span's lowest value on the days before. NaN where no day has one."""
    back = DAY * np.arange(HISTORY_DAYS, 0, -1)[:, None]
    kw, stale = steps.lowest((starts - back).ravel(), (ends - back).ravel(), np.inf)
    by_day = np.sort(np.where(stale, np.nan, kw).reshape(HISTORY_DAYS, -1), axis=0)  # NaN sorts last
    middle = ((~np.isnan(by_day)).sum(axis=0) - 1).clip(0) // 2
    return np.asarray(by_day[middle, np.arange(len(starts))])
