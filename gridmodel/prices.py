"""A tariff's prices in each slot."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridmodel.arrays import Flags, Floats
from gridmodel.holidays import Holidays
from gridmodel.settings.tariff import Tariff, Window
from gridmodel.signals import Signals


def slot_prices(
    tariff: Tariff,
    signals: Signals,
    slots: pd.DatetimeIndex,
    minutes: int,
    zone: ZoneInfo,
    net_metered: bool,
    holidays: Holidays,
) -> tuple[Floats, Floats, Flags]:
    """Import and export prices with fees and tax, and a mark where one is estimated.

    Periods apply to each minute of local time, so a slot that straddles one gets the mean price.
    """
    covered = list(
        zip(tariff.period, window_masks(tariff.period, slots, minutes, zone, holidays), strict=True)
    )
    estimated = np.zeros(len(slots), dtype=bool)

    def price(key: str, otherwise: Floats) -> Floats:  # (T, 1), or (T, minutes) under a period
        result = otherwise
        for table, inside in [(tariff, np.ones((len(slots), 1), dtype=bool)), *covered]:
            if (value := getattr(table, key)) is not None:
                rows, missing = signals.filled([value], slots)
                result = np.where(inside, rows.T, result)
                estimated[missing[0] & inside.any(axis=1)] = True
        return result

    zeros = np.zeros((len(slots), 1))
    energy = price("import_price", zeros)
    bought = (energy + price("import_fee", zeros)) * (1 + tariff.tax_rate)
    sold = price("export_price", energy if net_metered else zeros) - tariff.export_fee
    return bought.mean(axis=1), sold.mean(axis=1), estimated


def published_until(now: datetime, minute_of_day: int, zone: ZoneInfo) -> datetime:
    """The local midnight at which known prices end, when the next day's come at this minute of each day."""
    local = now.astimezone(zone)
    days = 2 if local.hour * 60 + local.minute >= minute_of_day else 1
    return datetime.combine(local.date() + timedelta(days=days), time(), zone)


def window_masks(
    windows: Sequence[Window], slots: pd.DatetimeIndex, minutes: int, zone: ZoneInfo, holidays: Holidays
) -> list[Flags]:
    """(T, minutes) for each window. Days and months are those of the minute itself."""
    if not windows:
        return []
    moments = (slots.values[:, None] + np.arange(minutes).astype("timedelta64[m]")).ravel()
    local = pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone)
    minute, day, month = (
        np.asarray(part) for part in (local.hour * 60 + local.minute, holidays.weekdays(local), local.month)
    )
    masks = []
    for window in windows:
        after, before = minute >= window.start, minute < window.end
        hours = after & before if window.start < window.end else after | before
        inside = hours & np.isin(day, window.days) & np.isin(month, window.months)
        masks.append(inside.reshape(len(slots), minutes))
    return masks
