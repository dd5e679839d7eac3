"""The load, weather and prices that the plant meets, at the data's own step."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast
from gridmodel.site import Site

READ_AHEAD_SLOTS = 256


@dataclass(frozen=True)
class Surroundings:
    """What no setpoint changes, over a span in which it is steady."""

    hours: float
    load_kw: Floats  # (N,)
    renewable_kw: Floats  # (N,) available
    shapes: Floats  # (S,)
    inputs: Mapping[str, Floats] = field(default_factory=dict)  # (K,) by "kind.key"

    @classmethod
    def of(cls, forecast: Forecast, slot: int = 0) -> "Surroundings":
        powers = forecast.load_kw[:, slot], forecast.renewable_kw[:, slot], forecast.shapes[:, slot]
        inputs = {key: rows[:, slot] for key, rows in forecast.inputs.items()}
        return cls(float(forecast.hours[slot]), *powers, inputs)

    def piece(self, k: int) -> "Surroundings":
        """One row, where each array has a row for each of several spans."""
        inputs = {key: rows[k] for key, rows in self.inputs.items()}
        return Surroundings(self.hours, self.load_kw[k], self.renewable_kw[k], self.shapes[k], inputs)

    @property
    def idle_kw(self) -> Floats:
        """Each microgrid's import with its assets and links idle."""
        return self.load_kw - self.renewable_kw


def data_step(site: Site) -> timedelta:
    """The step of the site's loads and generation, or a slot if they are no finer. It divides a slot."""
    return site.signals.step(_powers(site))


def recorded_steps(site: Site, slots: pd.DatetimeIndex) -> Forecast:
    """`Forecast.recorded` with a column for each step of the data. Prices are those of the slot."""
    means, step, count = Forecast.recorded(site, slots), data_step(site), len(site.microgrids)
    steps = site.time_grid.length // step
    if steps == 1:
        return means
    rows = site.signals.in_steps(_powers(site), slots, step)
    load_kw, pv_kw, wind_kw = rows[: 3 * count].reshape(3, count, -1)
    starts = slots.repeat(steps) + np.tile(np.arange(steps), len(slots)) * np.timedelta64(step)
    return Forecast(
        slots=starts,
        limits_kw=site.limits.in_slots(starts, site.time_grid.hours / steps),
        hours=means.hours.repeat(steps) / steps,
        import_price=means.import_price.repeat(steps),
        export_price=means.export_price.repeat(steps),
        load_kw=load_kw,
        renewable_kw=np.maximum(pv_kw + wind_kw, 0.0),
        shapes=rows[3 * count :],
        estimated=means.estimated.repeat(steps),
        inputs={key: rows.repeat(steps, axis=1) for key, rows in means.inputs.items()},
    )


def _powers(site: Site) -> list[float | str]:
    powers = [getattr(m, key) or 0.0 for key in ("load_kw", "pv_kw", "wind_kw") for m in site.microgrids]
    return [*powers, *(site.feeder.shapes if site.feeder else ())]


class Inputs:
    """The site's signals, read some slots ahead of a time that only moves on."""

    def __init__(self, site: Site, start: datetime) -> None:
        self._site, self.step = site, data_step(site)
        self._read_from(start)

    def step_end(self, time: datetime) -> datetime:
        return time + self.step - (time - self._first) % self.step

    def at(self, time: datetime, hours: float) -> Surroundings:
        """The step that holds `time`."""
        k, steps = self._column(time), self._steps
        inputs = {key: rows[:, k] for key, rows in steps.inputs.items()}
        return Surroundings(hours, steps.load_kw[:, k], steps.renewable_kw[:, k], steps.shapes[:, k], inputs)

    def pv_kw(self, time: datetime) -> Floats:
        column = self._column(time)
        return self._pv_kw[:, column]

    def prices(self, time: datetime) -> tuple[float, float]:
        """Of import and of export."""
        column = self._column(time)
        return self._steps.import_price[column], self._steps.export_price[column]

    def slot(self, start: datetime) -> Surroundings:
        """A slot, with a row for each of its steps."""
        first, steps = self._column(start), self._steps
        columns = slice(first, first + self._site.time_grid.length // self.step)
        load_kw, renewable_kw, shapes = (
            values[:, columns].T for values in (steps.load_kw, steps.renewable_kw, steps.shapes)
        )
        inputs = {key: values[:, columns].T for key, values in steps.inputs.items()}
        return Surroundings(float(steps.hours[first]), load_kw, renewable_kw, shapes, inputs)

    def _column(self, time: datetime) -> int:
        if time >= self._end:
            self._read_from(time)
        return (time - self._first) // self.step

    def _read_from(self, time: datetime) -> None:
        site = self._site
        slots = site.time_grid.window(time, READ_AHEAD_SLOTS)
        self._first = site.time_grid.floor(time)
        self._end = self._first + READ_AHEAD_SLOTS * site.time_grid.length
        self._steps = recorded_steps(site, slots)
        self._pv_kw = site.signals.in_steps([m.pv_kw or 0.0 for m in site.microgrids], slots, self.step)
