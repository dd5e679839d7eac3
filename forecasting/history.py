"""What a site has done so far: telemetry where there was some, else the past of the site's own signals."""

import numpy as np

from forecasting.rows import Rows
from gridmodel.arrays import Floats
from gridmodel.conditions import SlotMeans, Snapshot
from gridmodel.site import Site

_DRIFT_MEMORY = 100  # slots


def is_live(site: Site, term: float | str) -> bool:
    """Whether a feed fills this signal as time goes by, so that whatever it holds ahead is a forecast."""
    return isinstance(term, str) and getattr(site.sources.get(term), "live", False)


class History:
    """The last `days` of each row, in fixed memory."""

    def __init__(self, site: Site, rows: Rows, days: int) -> None:
        self._site, self._rows = site, rows
        self.per_day = 86400 // site.grid.seconds
        size = days * self.per_day
        self._numbers = np.full(size, np.iinfo(np.int64).min)  # a ring: the slot that each column holds
        self._means = np.full((len(rows), size), np.nan)
        self._curtailed = np.zeros((len(rows), size), dtype=bool)
        self.latest = np.full(len(rows), np.nan)  # each row's last uncurtailed reading, however old
        self._opening: tuple[int, Floats] | None = None  # the first readings of the present slot
        self._drift_squares, self._drift_count = np.zeros((2, len(rows)))

    def note(self, seen: Snapshot) -> None:
        measured, _ = self._rows.readings(seen)
        self.latest = np.where(np.isnan(measured), self.latest, measured)
        number = self._site.grid.number(seen.time)
        if self._opening is None or self._opening[0] != number:
            self._opening = number, measured

    def learn(self, means: SlotMeans) -> None:
        number = self._site.grid.number(means.start)
        column = number % len(self._numbers)
        values = np.full(len(self._rows), np.nan)
        values[self._rows.loads] = means.load_kw
        values[self._rows.renewables] = np.where(means.curtailed, np.nan, np.maximum(means.renewable_kw, 0))
        values[np.isinf(values)] = np.nan
        self._numbers[column], self._means[:, column] = number, values
        self._curtailed[self._rows.renewables, column] = means.curtailed
        if self._opening and self._opening[0] == number:
            drift = values - self._opening[1]
            both = np.isfinite(drift)
            self._drift_count[both] = np.minimum(self._drift_count[both] + 1, _DRIFT_MEMORY)
            self._drift_squares[both] += (drift**2 - self._drift_squares)[both] / self._drift_count[both]

    def reading_sigma(self) -> Floats:
        """(R,): how far a slot's mean has strayed from its first reading; a tenth of it until that is known."""
        return np.where(self._drift_count >= 4, np.sqrt(self._drift_squares), 0.1 * np.abs(self.latest))

    def before(self, now: int, count: int) -> Floats:
        """(R, count): the slots just before slot `now`. NaN is unmeasured or curtailed."""
        numbers = np.arange(now - count, now)
        columns = numbers % len(self._numbers)
        held = self._numbers[columns] == numbers
        values = np.where(held, self._means[:, columns], np.nan)
        wanted = np.isnan(values) & ~(held & self._curtailed[:, columns])
        slots = self._site.grid.starts(numbers)
        for row in np.flatnonzero(wanted.any(axis=1)):
            if terms := self.recorded_terms(int(row)):
                stated = np.sum([self._site.signals.known(term, slots) for term in terms], axis=0)
                np.copyto(values[row], stated, where=wanted[row])
        return values

    def recorded_terms(self, row: int) -> tuple[float | str, ...]:
        """The terms whose past is a record of this row. A weather feed's past is only an old forecast."""
        terms, renewables = self._rows.terms[row], self._rows.renewables
        foretold = renewables.start <= row < renewables.stop and any(is_live(self._site, t) for t in terms)
        return () if foretold else terms
