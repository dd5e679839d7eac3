"""Powers that no site draws: a logger's mark for a fault, such as -9999, or a counter's jump."""

from datetime import UTC, datetime, tzinfo

import numpy as np

from gridmodel.arrays import Flags, Floats
from gridmodel.intervals import Intervals

OUTLIER_FACTOR = 30
MIN_OUTLIER_KW = 100.0  # a car that charges once is far above a house's other loads, and true
MIN_VALUES = 20


def ordinary_peak(values: Floats) -> float:
    """The largest magnitude once the top few are set aside, however often each recurs."""
    sizes = np.unique(np.abs(values[np.isfinite(values)]).round(6))
    return float(sizes[-4 - len(sizes) // 1000]) if len(sizes) >= MIN_VALUES else np.inf


def outliers(kw: Floats) -> Flags:
    return np.abs(kw) > max(OUTLIER_FACTOR * ordinary_peak(kw), MIN_OUTLIER_KW)


def outlier_doubts(power: Intervals, zone: tzinfo | None) -> list[str]:
    """One sentence, if there are any."""
    if not len(found := np.flatnonzero(outliers(power.values))):
        return []
    when = datetime.fromtimestamp(power.starts[found[0]], zone or UTC).isoformat(timespec="minutes")
    more = f", and {len(found) - 1} more," if len(found) > 1 else ""
    return [
        f"{power.values[found[0]]:,.0f} kW at {when}{more} is far beyond the other values, which reach about "
        f"{ordinary_peak(power.values):,.3g}; it may mark a fault"
    ]
