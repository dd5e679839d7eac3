"""A load, from its own history: what is usual for the weekday and time, and its recent trend."""

from datetime import date, timedelta

import numpy as np

from forecasting.anomaly import Band, Carryover, anomalies_of
from forecasting.days import Days, ratio, smoothed
from gridmodel.arrays import Floats, Ints
from gridmodel.holidays import SUNDAY, Holidays

AHEAD_DAYS = 14  # later days repeat the last seven of these
TRAINING_DAYS = 42
PRIOR_ERROR = 0.3  # of the load, until a forecast has been compared with measurements
PLAIN_HALF_LIFE_DAYS = 20
_LEVEL_KEPT = 0.8  # of a change in level, for each further day ahead


class LoadModel:
    """Several averages of earlier days, mixed in the proportions that would have done best on this load.

    Every past day's averages use only the days before it, so the errors behind the band are real ones.
    """

    def __init__(self, days: Days, holidays: Holidays | None = None) -> None:
        self._per_day, self._holidays = days.per_day, holidays
        self._numbers = np.concatenate([days.numbers, days.numbers[-1] + 1 + np.arange(AHEAD_DAYS)])
        # The last seven stand for any later week, so none of them is a holiday.
        weekdays = np.append(_weekdays(self._numbers[:-7], holidays), _weekdays(self._numbers[-7:], None))
        count, earlier = len(days.numbers), _Earlier(weekdays, len(days.numbers))
        level = float(np.nanmean(days.values[-2:]))
        typical = earlier.mean(days.values, half_life=12, same_kind=0.5, other=0.005)
        tested = np.where(np.isnan(typical[:count]), np.nan, days.values)
        tested[: max(count - TRAINING_DAYS, 0)] = np.nan
        typical = np.where(np.isnan(typical), level, typical)
        corrections = _corrections(days.values, typical, earlier)
        mixed = typical + np.tensordot(_mix(corrections[:, :count], tested - typical[:count]), corrections, 1)
        plain = np.nan_to_num(earlier.mean(days.values, half_life=PLAIN_HALF_LIFE_DAYS), nan=level)
        held_out = typical[:count] + _cross_validated(corrections[:, :count], tested - typical[:count])
        skill = _skill(tested - plain[:count], held_out - plain[:count])
        self._usual = plain + skill * (mixed - plain)

        abs_errors = np.abs(days.values - self._usual[:count])
        abs_errors[0] = np.nan
        prior_size = PRIOR_ERROR * (np.abs(self._usual) + float(np.nanmean(np.abs(days.values)))) / 2
        size = earlier.mean(abs_errors, half_life=14, same_kind=1, other=max(1 - skill, 0.03))
        size = smoothed(np.where(np.isnan(size), prior_size, size), hours=1.5)
        self._size = size + 0.03 * size.mean(axis=1, keepdims=True) + 1e-3 * prior_size
        anomalies = anomalies_of(tested, self._usual[:count], self._size[:count])
        self._carryover = Carryover(anomalies.ravel(), days.per_day)
        self._lowest = 0.0 if np.nanmin(days.values) >= 0 else -np.inf

    def band(self, ticks: Ints, recent: Floats, ahead: Ints) -> Band:
        """`ticks` are those of the consecutive `recent` values, then those that lie `ahead` of the last."""
        day = ticks // self._per_day
        last_week = self._numbers[-7]
        if (later := day >= last_week).any():
            offsets = _weekdays(day[later], self._holidays) - _weekdays(self._numbers[-7:-6], None)
            day[later] = last_week + offsets % 7
        cells = np.searchsorted(self._numbers, day) * self._per_day + ticks % self._per_day
        band = self._carryover.band(self._usual.take(cells), self._size.take(cells), recent, ahead)
        return band.within(self._lowest, np.inf)


def _weekdays(numbers: Ints, holidays: Holidays | None) -> Ints:
    """Of days since the epoch, which was a Thursday. Monday is 0, and a holiday is a Sunday."""
    weekdays = (numbers + 3) % 7
    if holidays:
        off = [n for n in np.unique(numbers).tolist() if date(1970, 1, 1) + timedelta(days=n) in holidays]
        weekdays[np.isin(numbers, off)] = SUNDAY
    return weekdays


class _Earlier:
    """Weighted means, for each past and coming day, over the past days before it."""

    def __init__(self, weekday: Ints, count: int) -> None:
        rank = np.arange(len(weekday))
        self._age = np.minimum(rank, count)[:, None] - rank[:count]
        kind = np.maximum(weekday - 4, 0)  # working day, Saturday, Sunday
        self._same_weekday = weekday[:, None] == weekday[:count]
        self._same_kind = kind[:, None] == kind[:count]
        self.freshness = _LEVEL_KEPT ** np.maximum(rank - count, 0)[:, None]

    def mean(self, table: Floats, half_life: float, same_kind: float = 1.0, other: float = 1.0) -> Floats:
        """Days count less with age, and by `same_kind` or `other` if on another weekday. NaN with none."""
        likeness = np.where(self._same_weekday, 1.0, np.where(self._same_kind, same_kind, other))
        weights = np.where(self._age > 0, np.exp2(-self._age / half_life) * likeness, 0.0)
        known = np.isfinite(table)
        return ratio(weights @ np.where(known, table, 0.0), weights @ known, np.nan)


def _corrections(values: Floats, typical: Floats, earlier: _Earlier) -> Floats:
    """(F, days, P): ways in which a day might differ from the typical one."""
    errors = values - typical[: len(values)]
    bound = 2.5 * np.nanmean(np.abs(errors))  # so that one holiday does not drag the next day down
    errors = np.clip(errors, -bound, bound)
    measured = np.where(np.isnan(errors), np.nan, np.abs(typical[: len(values)]))
    by_day = np.stack([np.nansum(errors, axis=1), np.nansum(measured, axis=1)], axis=1)
    excess, total = earlier.mean(by_day, half_life=1).T
    growth = np.clip(ratio(excess, total, 0.0), -1, 1)[:, None]
    corrections = [
        smoothed(typical, hours=1.75) - typical,
        earlier.mean(values, half_life=28, same_kind=0.01, other=0.001) - typical,  # this weekday
        earlier.mean(values, half_life=7) - typical,  # any day
        earlier.mean(values, half_life=40, other=0.002) - typical,  # the season
        (earlier.mean(values, half_life=2, other=0.005) - typical) * earlier.freshness,  # the last few
        (earlier.mean(values, half_life=0.7) - typical) * earlier.freshness,  # yesterday
        smoothed(np.nan_to_num(earlier.mean(errors, half_life=2, other=0.5)), 1.75) * earlier.freshness,
        np.abs(typical) * growth * earlier.freshness,
        earlier.mean(np.abs(errors), half_life=14, other=0.02),  # a spiky load's median is under its mean
    ]
    stacked = np.array(corrections)
    return np.where(np.isnan(stacked), 0.0, stacked)


def _mix(corrections: Floats, errors: Floats) -> Floats:
    """The weights that leave the least absolute error, held near their usual values while days are few."""
    prior = np.array([0.2, 0.1, 0.05, 0.0, 0.1, 0.0, 0.2, 0.3, 0.0])
    known = np.isfinite(errors)
    features, target = corrections[:, known], errors[known]
    if not features.any():
        return prior
    size = max(float(np.abs(target).mean()), 1e-3 * float(np.abs(features).max()), 1e-12)
    features, target = features / size, target / size
    weights, ridge = prior, 0.5 * errors.shape[1]
    for _ in range(3):
        weighted = features / (np.abs(target - weights @ features) + 0.1)
        normal = weighted @ features.T + ridge * np.eye(len(prior))
        weights = np.linalg.solve(normal, weighted @ target + ridge * prior)
    return weights


def _cross_validated(corrections: Floats, errors: Floats) -> Floats:
    """(days, P): the correction to each day, by a mix that was fitted to the alternate days."""
    result = np.empty_like(errors)
    for own, others in (slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2)):
        result[own] = np.tensordot(_mix(corrections[:, others], errors[others]), corrections[:, own], 1)
    return result


def _skill(errors: Floats, departures: Floats) -> float:
    """The fraction of the mix's departures from the plain daily mean that came true, from 0 to 1.

    A business keeps its week, but most of what sets a home's days apart is chance. It is scored over some
    hours, because energy is what matters to a battery, and starts at 1 while the days are few.
    """
    known = np.isfinite(errors)
    errors, departures = (smoothed(np.where(known, kw, 0.0), hours=3) for kw in (errors, departures))
    sum_squares, days = float((departures**2).sum()), known.sum() / errors.shape[1]
    if sum_squares <= 0:
        return 1.0
    return float(np.clip((days * (errors * departures).sum() / sum_squares + 3) / (days + 3), 0.0, 1.0))
