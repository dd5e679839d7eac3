"""The load forecast for a pandas series."""

import numpy as np
import pandas as pd

from forecasting.days import MEMORY_DAYS, Days
from forecasting.load import LoadModel
from gridmodel.arrays import Floats, Ints
from gridmodel.errors import InputError
from gridmodel.settings.base import LARGEST_NUMBER

_DAY = 86400
_STEPS = np.array([60 * minutes for minutes in range(5, 1441) if 1440 % minutes == 0])


def forecast_load(history: "pd.Series[float]", slots: pd.DatetimeIndex) -> pd.DataFrame:
    """Forecast a load's mean in each of `slots`: columns `p10`, `p50` and `p90`, in the history's unit.

    A time names the start of its interval. `history` may have any step and order, gaps and NaN; whatever
    it holds at or after the earliest slot is ignored. Give the times in the load's own time zone, since
    demand follows the local clock. Raises `InputError` when there is no value before the earliest slot.
    """
    wanted = _times(slots, "slots")
    if wanted.hasnans:
        raise InputError("slots: a time is missing (NaT)")
    if wanted.empty:
        return pd.DataFrame(index=slots, columns=["p10", "p50", "p90"], dtype=float)
    past, values, coming = _in_local_seconds(history, wanted)
    step, phase = _step(past, coming)
    per_day = _DAY // step
    past_ticks, ticks = (past - phase) // step, (coming - phase) // step

    # Recent values are measured against the days before them, as in the fit, so today is left out of it.
    settled = past_ticks < ticks.min() // per_day * per_day
    if len(np.unique(past_ticks[settled])) < 2 * per_day:
        settled[:] = True
    model = LoadModel(Days.of(past_ticks[settled], values[settled], per_day))

    last = int(past_ticks.max())
    fresh = past_ticks > last - per_day
    recent = Days.of(past_ticks[fresh] - (last - per_day + 1), values[fresh], per_day).values[0]
    band = model.band(np.concatenate([last + np.arange(1 - per_day, 1), ticks]), recent, ticks - last)
    return pd.DataFrame({"p10": band.p10, "p50": band.p50, "p90": band.p90}, index=slots)


def _times(index: "pd.Index[pd.Timestamp]", name: str) -> pd.DatetimeIndex:
    if isinstance(index, pd.DatetimeIndex):
        return index
    if len(index) and pd.Index(index).inferred_type != "datetime":
        raise InputError(f"{name} must be indexed by time; see pandas.to_datetime")
    aware = any(time.tzinfo for time in index)  # pandas leaves times with mixed offsets as objects
    return pd.DatetimeIndex(pd.to_datetime(index, utc=aware))


def _in_local_seconds(history: "pd.Series[float]", slots: pd.DatetimeIndex) -> tuple[Ints, Floats, Ints]:
    """The usable history's times and values, and the slots' times, in seconds on the local clock."""
    times = _times(history.index, "history")
    values = pd.to_numeric(history, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if times.tz and slots.tz:
        usable = np.isfinite(values) & (times < slots.min())
        zone = slots.tz if str(times.tz) == "UTC" else times.tz
        times, slots = times.tz_convert(zone), slots.tz_convert(zone)
    else:
        usable = np.isfinite(values) & (times.tz_localize(None) < slots.tz_localize(None).min())
    if not usable.any():
        raise InputError(f"history has no value before the first slot, {slots.min()}")
    usual = np.median(np.abs(values[usable]))
    usable &= np.abs(values) <= max(LARGEST_NUMBER, 1e3 * usual)  # a meter's mark of a fault
    past, coming = (
        index.tz_localize(None).values.astype("datetime64[s]").astype(np.int64)
        for index in (times[usable], slots)
    )
    kept = past >= np.unique(past // _DAY)[-MEMORY_DAYS - 2 :][0] * _DAY
    return past[kept], values[usable][kept], coming


def _spacing(seconds: Ints) -> int:
    """The usual distance between the last of these times; zero for a single one."""
    gaps = np.diff(np.unique(seconds)[-500:])
    return int(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else 0


def _step(past: Ints, coming: Ints) -> tuple[int, int]:
    """The model's step, which is the coarser of the two and divides a day, and its offset from midnight."""
    measured, asked = _spacing(past), _spacing(coming)
    step = int(_STEPS.take(np.searchsorted(_STEPS, 0.95 * max(measured, asked)), mode="clip"))
    return step, int(coming.min() if asked >= measured else past.max()) % step
