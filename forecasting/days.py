"""Samples laid out as a table of days by times of day."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridmodel.arrays import Floats, Ints

MEMORY_DAYS = 63


@dataclass(frozen=True)
class Days:
    """The last D days that have any sample, oldest first, each of P ticks.

    A tick is a step of the local clock, counted from the epoch. Empty days are left out, so that
    an export from last year still trains the model, and fades as new days come in.
    """

    numbers: Ints  # (D,) days since the epoch
    values: Floats  # (D, P) NaN where nothing was measured

    @classmethod
    def of(cls, ticks: Ints, values: Floats, per_day: int) -> Self:
        """From at least one finite sample, in any order. Samples that share a tick are averaged."""
        known = np.isfinite(values)
        ticks, values = ticks[known], values[known]
        numbers = np.unique(ticks // per_day)[-MEMORY_DAYS:]
        kept = ticks >= numbers[0] * per_day
        cells = np.searchsorted(numbers, ticks[kept] // per_day) * per_day + ticks[kept] % per_day
        size = len(numbers) * per_day
        sums = np.bincount(cells, values[kept], size).astype(float)
        means = ratio(sums, np.bincount(cells, minlength=size).astype(float), np.nan)
        return cls(numbers, means.reshape(-1, per_day))

    @property
    def per_day(self) -> int:
        return int(self.values.shape[1])

    @property
    def ticks(self) -> Ints:
        """(D, P)"""
        return self.numbers[:, None] * self.per_day + np.arange(self.per_day)


def ratio(numerator: Floats, denominator: Floats, otherwise: Floats | float) -> Floats:
    """`numerator / denominator` where `denominator` is positive."""
    defined = denominator > 0
    return np.where(defined, numerator / np.where(defined, denominator, 1.0), otherwise)


def smoothed(table: Floats, hours: float) -> Floats:
    """Each time of day averaged with its neighbours, under a triangle that reaches `hours` each way."""
    per_day = table.shape[-1]
    reach = hours * per_day / 24
    side = max(int(np.ceil(reach)) - 1, 0)
    weights = 1 - np.abs(np.arange(-side, side + 1)) / reach
    wrapped = table.take(np.arange(-side, per_day + side), axis=-1, mode="wrap")
    total: Floats = sum((w * wrapped[..., k : k + per_day] for k, w in enumerate(weights)), 0.0 * table)
    return total / float(weights.sum())
