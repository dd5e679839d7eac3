"""The stretch of a site's past that a backtest or study covers."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted
from gridmodel.io.sitesignals import signal_places
from gridmodel.mpc import Forecast
from gridmodel.site import Site
from simulator.inputs import data_step, recorded_steps

TRIAL_DAYS = 7


@dataclass(frozen=True)
class Span:
    """A site, or a variant of it, over whole slots."""

    site: Site
    start: datetime
    slots: int

    @cached_property
    def starts(self) -> pd.DatetimeIndex:
        return self.site.time_grid.window(self.start, self.slots)

    @cached_property
    def truth(self) -> Forecast:
        return Forecast.recorded(self.site, self.starts)

    @cached_property
    def truth_by_step(self) -> Forecast:
        """The same at the data's own step, as the plant simulates it."""
        return recorded_steps(self.site, self.starts) if self.steps_per_slot > 1 else self.truth

    @cached_property
    def step(self) -> timedelta:
        return data_step(self.site)

    @property
    def steps_per_slot(self) -> int:
        return self.site.time_grid.length // self.step

    def slot_means(self, by_step: Floats) -> Floats:
        """Rows with a column for each step, as rows with one for each slot."""
        if self.steps_per_slot == 1:
            return by_step
        means: Floats = by_step.reshape(len(by_step), self.slots, self.steps_per_slot).mean(axis=2)
        return means

    @property
    def slots_a_day(self) -> int:
        return self.site.time_grid.per_day

    @property
    def end(self) -> datetime:
        return self.start + self.slots * self.site.time_grid.length

    def on(self, site: Site) -> "Span":
        return replace(self, site=site)

    def __str__(self) -> str:
        ends = " to ".join(_local(self.site, time) for time in (self.start, self.end))
        return f"{ends} ({self.site.zone}), {self.slots:,} slots of {self.site.control.slot_minutes} minutes"

    def to_dict(self) -> dict[str, Any]:
        site = self.site
        start, end = (time.astimezone(site.zone).isoformat() for time in (self.start, self.end))
        return {"site": site.name, "currency": site.currency, "start": start, "end": end, "slots": self.slots}


def choose_span(site: Site, start: datetime | None, days: int | None) -> Span:
    """`days` local days, all on file. By default one day, or as much of it as there is."""
    names = _signals(site)
    first = site.time_grid.floor(start or site.start or _earliest(site, names))
    last = first.astimezone(site.zone) + timedelta(days=days or 1)
    span = Span(site, first, max(site.time_grid.number(last) - site.time_grid.number(first), 1))
    known = {name: np.isfinite(site.signals.known(name, span.starts)) for name in names}
    lacking = {name: int(flags.argmin()) for name, flags in known.items() if not flags.all()}
    if not lacking:
        return span
    name = min(lacking, key=lacking.__getitem__)
    times, covered = site.signals.series(name).index, replace(span, slots=lacking[name])
    if days is None and covered.slots and covered.end > times[-1]:
        return covered
    whole_days = (covered.end.astimezone(site.zone) - first.astimezone(site.zone)).days
    raise InputError(
        f"{site.path.name}: signal {quoted(name)} has no value at {_local(site, covered.end)}, within the "
        f"span from {_local(site, first)}; its file covers {_local(site, times[0])} to "
        f"{_local(site, times[-1] + site.time_grid.length)}, so choose "
        + (f"--days {whole_days} or fewer, or another --start" if whole_days else "another --start")
    )


def trial_days(site: Site, start: datetime | None) -> int | None:
    """As many whole days as the files cover with no gap, up to `TRIAL_DAYS`."""
    for days in range(TRIAL_DAYS, 1, -1):
        with suppress(InputError):
            choose_span(site, start, days)
            return days
    return None


def stretches(site: Site, start: datetime | None, days: int | None) -> list[Span]:
    """The parts of a span that have no gap and last about a day or more. By default, of the last year."""
    names, grid = _signals(site), site.time_grid
    if not names:
        return [choose_span(site, start, days)]
    begin = grid.number(_earliest(site, names))
    end = min(grid.number(site.signals.series(name).index[-1].to_pydatetime()) for name in names) + 1
    slots = (days or 365) * grid.per_day
    first = grid.number(start) if start else max(begin, end - slots)
    starts = grid.starts(np.arange(first, max(min(first + slots, end), first)))
    known = np.all([np.isfinite(site.signals.known(name, starts)) for name in names], axis=0)
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2).tolist()
    found = [Span(site, starts[a].to_pydatetime(), b - a) for a, b in edges if b - a >= 0.95 * grid.per_day]
    if not found:
        covered = " to ".join(_local(site, time) for time in grid.starts(np.array([begin, end])))
        raise InputError(
            f"{site.path.name}: the span holds no day without a gap; "
            + (f"the files cover {covered}" if begin < end else "the files share no time")
        )
    return found


def _signals(site: Site) -> list[str]:
    """Every signal that the plant needs."""
    names = [name for name, _ in signal_places((site.tariff, *site.microgrids))]
    names += [shape for shape in (site.feeder.shapes if site.feeder else ()) if isinstance(shape, str)]
    for name in names:
        if name not in site.signals:
            raise InputError(
                f"{site.path.name}: signal {quoted(name)} has no past on file; "
                "for a backtest or a study, give it a file as its source"
            )
    return list(dict.fromkeys(names))


def _earliest(site: Site, names: list[str]) -> datetime:
    """Where all the files have begun; with none, the start of today."""
    today = datetime.now(site.zone).replace(hour=0, minute=0, second=0).astimezone(UTC)
    return max((site.signals.series(name).index[0].to_pydatetime() for name in names), default=today)


def _local(site: Site, time: datetime) -> str:
    return f"{time.astimezone(site.zone):%Y-%m-%d %H:%M}"
