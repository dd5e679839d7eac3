"""What a site has done so far: telemetry where there was some, else the past of the site's own signals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.rows import Rows
from gridmodel.arrays import Floats, Ints
from gridmodel.mpc import SlotMeans, Snapshot
from gridmodel.settings.sources import MqttSource
from gridmodel.site import Site

_DRIFT_MEMORY = 100  # slots


def is_forecast(site: Site, term: float | str) -> bool:
    """Whether a feed forecasts this signal. A file or a topic of single readings records what happened."""
    source = site.sources.get(term) if isinstance(term, str) else None
    if isinstance(source, MqttSource):
        return "[]" in (source.value or "")
    return source is not None and source.live


class Ring:
    """A ring buffer: some rows of values for the last `size` slots, in fixed memory."""

    def __init__(self, rows: int, size: int) -> None:
        self.size = size
        self._numbers = np.full(size, np.iinfo(np.int64).max)  # the slot that each column holds
        self._values = np.full((rows, size), np.nan)

    def put(self, number: int, values: Floats) -> None:
        self._numbers[number % self.size], self._values[:, number % self.size] = number, values

    def at(self, numbers: Ints) -> Floats:
        columns = numbers % self.size
        return np.where(self._numbers[columns] == numbers, self._values[:, columns], np.nan)

    def before(self, row: int, number: int) -> tuple[Ints, Floats]:
        """The slots and values held from before slot `number`, in no order."""
        held = (self._numbers < number) & ~np.isnan(self._values[row])
        return self._numbers[held], self._values[row, held]


class History:
    """The last `days` of each row."""

    def __init__(self, site: Site, rows: Rows, days: int) -> None:
        self._site, self._rows = site, rows
        self.per_day = site.time_grid.per_day
        self._ring = Ring(len(rows), days * self.per_day)
        self._bounds = Ring(len(rows), days * self.per_day)  # the output of curtailed slots
        # The terms whose past is a record of each row. A weather feed's past is only an old forecast.
        self._records = [
            terms
            if rows.has_signal(row)
            and not (rows.is_renewable(row) and any(is_forecast(site, t) for t in terms))
            else ()
            for row, terms in enumerate(rows.terms)
        ]
        self.latest = np.full(len(rows), np.nan)  # each row's last uncurtailed reading, however old
        self._latest_slot = np.zeros(len(rows), dtype=np.int64)
        self._opening: tuple[int, Floats] | None = None  # the first readings of the present slot
        self._drift_squares, self._drift_count = np.zeros((2, len(rows)))

    def note(self, seen: Snapshot) -> Floats:
        """Take in the present readings, and return them, (R,)."""
        measured, _ = self._rows.readings(seen)
        self.latest = np.where(np.isnan(measured), self.latest, measured)
        number = self._site.time_grid.number(seen.time)
        self._latest_slot[~np.isnan(measured)] = number
        if self._opening is None or self._opening[0] != number:
            self._opening = number, measured
        return measured

    def present_bounds(self, seen: Snapshot) -> Floats:
        """(R,): the present readings of the renewables that are curtailed. NaN elsewhere."""
        unmarked, _ = self._rows.readings(replace(seen, curtailed=frozenset()))
        return np.where(np.isnan(self._rows.readings(seen)[0]), unmarked, np.nan)

    def learn(self, means: SlotMeans) -> None:
        number = self._site.time_grid.number(means.start)
        values = np.full(len(self._rows), np.nan)
        values[self._rows.loads] = means.load_kw
        values[self._rows.renewables] = np.maximum(means.renewable_kw, 0.0)
        values[np.isinf(values)] = np.nan
        curtailed = np.zeros(len(values), dtype=bool)
        curtailed[self._rows.renewables] = means.curtailed
        self._bounds.put(number, np.where(curtailed, values, np.nan))
        values[curtailed] = np.nan
        self._ring.put(number, values)
        if self._opening and self._opening[0] == number:
            drift = values - self._opening[1]
            both = np.isfinite(drift)
            self._drift_count[both] = np.minimum(self._drift_count[both] + 1, _DRIFT_MEMORY)
            self._drift_squares[both] += (drift**2 - self._drift_squares)[both] / self._drift_count[both]

    def reading_sigma(self) -> Floats:
        """(R,): how far a slot's mean strays from its first reading; a tenth of it until that is known."""
        return np.where(self._drift_count >= 4, np.sqrt(self._drift_squares), 0.1 * np.abs(self.latest))

    def recent(self, now: int, count: int) -> Floats:
        """(R, count): the slots just before slot `now`. NaN is unmeasured or curtailed."""
        numbers = np.arange(now - count, now)
        values, slots = self._ring.at(numbers), self._site.time_grid.starts(numbers)
        unmeasured = np.isnan(values) & np.isnan(self._bounds.at(numbers))
        for row in np.flatnonzero(unmeasured.any(axis=1)):
            if self._records[row]:
                np.copyto(values[row], self._recorded(int(row), slots), where=unmeasured[row])
        return values

    def recent_bounds(self, now: int, count: int) -> Floats:
        """(R, count): what was produced in those of the same slots that were curtailed. NaN elsewhere."""
        return self._bounds.at(np.arange(now - count, now))

    def bounds(self, row: int, now: int) -> tuple[Ints, Floats]:
        """The curtailed slots of `row` before slot `now`, and what was produced in them."""
        return self._bounds.before(row, now)

    def samples(self, row: int, now: int) -> tuple[Ints, Floats]:
        """The slots and values known of `row` before slot `now`, and its last reading if that is newer.

        A record counts however long ago it ended.
        """
        numbers, values = self._ring.before(row, now)
        measured = np.concatenate([numbers, self.bounds(row, now)[0]])
        if self._records[row] and len(measured) < self._ring.size * 0.9:
            name = next(term for term in self._records[row] if isinstance(term, str))
            stated = self._site.time_grid.numbers(
                pd.DatetimeIndex(self._site.signals.series(name).dropna().index)
            )
            stated = np.setdiff1d(stated[stated < now][-self._ring.size :], measured, assume_unique=True)
            numbers = np.concatenate([stated, numbers])
            values = np.concatenate([self._recorded(row, self._site.time_grid.starts(stated)), values])
        known = np.isfinite(values)
        numbers, values, read_in = numbers[known], values[known], self._latest_slot[row]
        if np.isfinite(self.latest[row]) and read_in <= now and (numbers < read_in).all():
            return np.append(numbers, read_in), np.append(values, self.latest[row])
        return numbers, values

    def _recorded(self, row: int, slots: pd.DatetimeIndex) -> Floats:
        known = self._site.signals.known
        return sum((known(term, slots) for term in self._records[row]), np.zeros(len(slots)))
