"""The load forecast against the naive ones, a day ahead from each midnight of a history."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.days import MEMORY_DAYS
from forecasting.series import forecast_load
from gridmodel.errors import InputError


@dataclass(frozen=True)
class Score:
    """Mean absolute errors, all over the same slots, in the history's unit."""

    days: int
    slots: int
    mean: float
    learned: float
    yesterday: float
    last_week: float | None  # None: the history is too short to have one
    coverage: float  # the fraction of slots that fell between p10 and p90

    @property
    def ratio(self) -> float | None:
        """The error as a fraction of the better naive forecast's. None when that one makes no error."""
        naive = self.yesterday if self.last_week is None else min(self.yesterday, self.last_week)
        return self.learned / naive if naive > 1e-9 * abs(self.mean) else None


def score(history: "pd.Series[float]", days: int) -> Score:
    """Score the last `days` that can be compared, of a history on even slots in its local zone."""
    times = pd.DatetimeIndex(history.index)
    naive = {"yesterday": history.shift(freq="24h"), "last_week": history.shift(freq="168h")}
    table = pd.DataFrame({name: past.reindex(times) for name, past in naive.items()} | {"actual": history})
    dates = times.tz_localize(None).normalize()
    per_day = int(dates.value_counts().max())
    if len(table.dropna()) < 0.9 * per_day:
        del table["last_week"]
    table = table.dropna()
    if table.empty:
        raise InputError("no slot has a value a day before it to compare with; give at least two days")

    known, enough = history.dropna(), (MEMORY_DAYS + 2) * per_day
    forecasts = []
    for date in dates[times.isin(table.index)].unique()[-days:]:
        slots = times[dates == date]
        before = int(known.index.searchsorted(slots[0]))
        if before:
            forecasts.append(forecast_load(known.iloc[max(before - enough, 0) : before], slots))
    if not forecasts:
        raise InputError("all values fall on one day; give at least two days")
    table = table.join(pd.concat(forecasts), how="inner")
    errors = table.sub(table["actual"], axis=0).abs().mean()
    rounding = 1e-9 * table["actual"].abs()
    inside = table["actual"].between(table["p10"] - rounding, table["p90"] + rounding)
    return Score(
        days=len(forecasts),
        slots=len(table),
        mean=float(table["actual"].mean()),
        learned=float(errors["p50"]),
        yesterday=float(errors["yesterday"]),
        last_week=float(errors["last_week"]) if "last_week" in errors else None,
        coverage=float(np.mean(inside)),
    )
