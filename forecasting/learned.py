"""`learned`: every load, renewable and shape from its own past, and from weather where there is some."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.anomaly import Band
from forecasting.days import MEMORY_DAYS, Days
from forecasting.generation import Drivers, GenerationModel
from forecasting.history import History, Ring
from forecasting.inputs import forecast_inputs
from forecasting.load import LoadModel
from forecasting.peaks import PEAK_DAYS, likely_peak_kw
from forecasting.rows import RowForecast, Rows
from forecasting.substation import Substation
from gridmodel.arrays import Flags, Floats, Ints
from gridmodel.mpc import Forecast, SlotMeans, Snapshot
from gridmodel.site import Site

DAILY_FIT_DAYS = 2  # with less history a model is fitted at every call; with more, once a day


@dataclass(frozen=True)
class _Window:
    """A day of slots that ends with the present one, followed by the slots to forecast."""

    site: Site
    now: int
    numbers: Ints
    ahead: Ints  # of `now`

    @cached_property
    def slots(self) -> pd.DatetimeIndex:
        return self.site.time_grid.starts(self.numbers)

    @cached_property
    def ticks(self) -> Ints:
        grid = self.site.time_grid
        ends = (grid.start(int(number)) for number in (self.numbers[0], self.numbers[-1]))
        first, last = (time.astimezone(self.site.zone).utcoffset() for time in ends)
        if first is None or first != last:
            return _wall_ticks(self.site, self.numbers)
        return self.numbers + (grid.offset_seconds + int(first.total_seconds())) // grid.seconds  # quicker

    @cached_property
    def midnight(self) -> int:
        """The first slot of the present local day."""
        local = self.site.time_grid.start(self.now).astimezone(self.site.zone)
        return self.site.time_grid.number(local.replace(hour=0, minute=0, second=0, fold=0))


def _wall_ticks(site: Site, numbers: Ints) -> Ints:
    wall = site.time_grid.starts(numbers).tz_convert(site.zone).tz_localize(None)
    return wall.values.astype("datetime64[s]").astype(np.int64) // site.time_grid.seconds


class Learned:
    """It reads the site's load, generation and shape signals only before the present slot."""

    def __init__(self, site: Site) -> None:
        self._site, self._rows = site, Rows(site)
        self._history = History(site, self._rows, MEMORY_DAYS)
        self._per_day = self._history.per_day
        self._fitted_to = 0  # the midnight before which the kept models were fitted
        self._loads: dict[int, LoadModel] = {}
        self._generators: dict[int, GenerationModel] = {}
        self._likely_peak_kw: tuple[float, ...] = ()

        feeder, signal = site.feeder, site.feeder.settings.substation_kw if site.feeder else None
        self._substation = Substation(site, feeder, signal) if feeder and signal else None
        self._factors = Ring(1, MEMORY_DAYS * self._per_day)  # learnt as one more load, after the last row
        self._finished: SlotMeans | None = None

    def learn(self, means: SlotMeans) -> None:
        self._history.learn(means)
        self._finished = means
        if self._site.time_grid.number(means.start) < self._fitted_to:
            self._fitted_to = 0

    def forecast(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        grid, rows = self._site.time_grid, self._rows
        now, coming = grid.number(seen.time), grid.numbers(slots)
        numbers = np.concatenate([np.arange(now - self._per_day, now + 1), coming])
        window = _Window(self._site, now, numbers, coming - now)
        if window.midnight != self._fitted_to:
            self._fitted_to, self._loads, self._generators = window.midnight, {}, {}
            self._likely_peak_kw = self._forecast_peak(window) if self._site.demand else ()
        recent = np.column_stack([self._history.recent(now, self._per_day), self._history.note(seen)])
        bounds = np.column_stack(
            [self._history.recent_bounds(now, self._per_day), self._history.present_bounds(seen)]
        )

        expected, sigma = np.full((2, len(rows), len(slots)), np.nan)
        estimated = np.zeros(len(slots), dtype=bool)
        for row in range(len(rows)):
            if rows.is_renewable(row):
                band, missing = self._generation(row, window, recent[row], bounds[row])
                estimated |= missing
            elif row < rows.shapes.start or rows.has_signal(row):
                band = self._load(row, window, recent[row])
            else:
                continue
            if band:
                expected[row], sigma[row] = band.mean, band.sigma
        by_row = rows.completed(RowForecast(expected, sigma))
        estimated |= rows.guessed(expected)
        self._scale_shapes(by_row, window, seen, recent[:, -2])
        forecast = rows.forecast(seen, slots, by_row, self._history.reading_sigma(), estimated)
        inputs = forecast_inputs(self._site, seen.time, slots)
        return replace(forecast, likely_peak_kw=self._likely_peak_kw, inputs=inputs)

    def _forecast_peak(self, window: _Window) -> tuple[float, ...]:
        site, rows = self._site, self._rows
        past = self._history.recent(window.midnight, PEAK_DAYS * self._per_day)
        past = np.fmax(past, self._history.recent_bounds(window.midnight, past.shape[1]))
        stated = ~np.array([rows.has_signal(row) for row in range(len(rows))])
        stated[rows.loads] = False  # a load that went unmeasured is not the site file's guess
        past[stated] = rows.completed(RowForecast(past, past)).expected[stated]
        net_kw = site.by_meter(past[rows.loads] - past[rows.renewables])
        if site.feeder and site.metered_at_substation:
            net_kw = net_kw + site.feeder.shape_kw @ past[rows.shapes]
        days_kw = net_kw.reshape(len(net_kw), PEAK_DAYS, self._per_day)
        return likely_peak_kw(site, days_kw, *map(site.time_grid.start, (window.midnight, window.now)))

    def _samples(self, row: int, window: _Window) -> tuple[Ints, Floats, bool]:
        """What to fit `row` to, and whether that is enough to keep the fit until midnight."""
        curtailed = 0
        if row == len(self._rows):
            numbers, values = self._factors.before(0, window.now)
        else:
            numbers, values = self._history.samples(row, window.now)
            curtailed = len(self._history.bounds(row, window.midnight)[0])
        earlier = numbers < window.midnight
        if earlier.sum() + curtailed >= DAILY_FIT_DAYS * self._per_day:
            return numbers[earlier], values[earlier], True
        return numbers, values, False

    def _load(self, row: int, window: _Window, recent: Floats) -> Band | None:
        model = self._loads.get(row)
        if model is None:
            numbers, values, settled = self._samples(row, window)
            if not len(numbers):
                return None
            model = LoadModel(
                Days.of(_wall_ticks(self._site, numbers), values, self._per_day), self._site.holidays
            )
            if settled:
                self._loads[row] = model
        return model.band(window.ticks, recent, window.ahead)

    def _generation(
        self, row: int, window: _Window, recent: Floats, bounds: Floats
    ) -> tuple[Band | None, Flags | bool]:
        drivers = Drivers.of(self._site, self._site.microgrids[row - self._rows.renewables.start])
        model = self._generators.get(row)
        if model is None or model.drivers != drivers:
            numbers, values, settled = self._samples(row, window)
            curtailed = self._history.bounds(row, window.midnight if settled else window.now)
            if not (len(numbers) or len(curtailed[0]) or any(drivers.signals)):
                return None, False
            model = GenerationModel(drivers, (numbers, values), curtailed)
            if settled:
                self._generators[row] = model
        return model.band(window.slots, recent, bounds, window.ahead)

    def _scale_shapes(
        self, forecast: RowForecast, window: _Window, seen: Snapshot, last_slot: Floats
    ) -> None:
        """Multiply the shapes, in place, by the forecast of the factor that the substation's meter shows."""
        if self._substation is None:
            return
        rows, finished = self._rows, self._finished
        if finished and self._site.time_grid.number(finished.start) == window.now - 1:
            known = np.where(np.isnan(last_slot), forecast.expected[:, 0], last_slot)
            powers_kw = known[: rows.shapes.start].reshape(2, -1)
            factor = self._substation.factor(finished, seen, powers_kw, known[rows.shapes])
            self._factors.put(window.now - 1, np.array([factor]))
        self._finished = None
        recent = self._factors.at(window.numbers[: self._per_day + 1])[0]
        recent[-1] = np.nan
        if band := self._load(len(rows), window, recent):
            shapes = forecast.expected[rows.shapes]
            # The factor's error is common to all shapes, and `Sigmas` are independent: widen to match.
            parts_kw = self._substation.nominal_kw[:, None] * shapes
            together = np.abs(parts_kw.sum(axis=0)) / np.maximum(np.linalg.norm(parts_kw, axis=0), 1e-9)
            own = forecast.sigma[rows.shapes] * band.mean
            forecast.sigma[rows.shapes] = np.hypot(own, shapes * band.sigma * together)
            forecast.expected[rows.shapes] = shapes * band.mean
