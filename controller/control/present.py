"""Forecasts for when no forecast is made: an earlier one brought up to date, or the readings alone."""

from dataclasses import replace

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, Snapshot, asset_inputs
from gridmodel.site import Site

SHORTEST_HOURS = 1 / 3600
LIFT, LIFT_OF_RATING = 0.25, 0.1  # how much more a curtailed source is asked for at each reading
PROBE_HOURS = 3 / 60  # a command that lasts longer asks for less, as the grid covers a wrong guess meanwhile


class NoForecastError(RuntimeError):
    """There is no forecast, not even an old one."""


def with_inputs(site: Site, forecast: Forecast) -> Forecast:
    """With the assets' signals, unless its forecaster has given them."""
    inputs = {} if forecast.inputs else asset_inputs(site, forecast.slots)
    return replace(forecast, inputs=inputs) if inputs else forecast


def hours_left(site: Site, seen: Snapshot) -> float:
    return max((site.time_grid.end(seen.time) - seen.time).total_seconds() / 3600, SHORTEST_HOURS)


def slot_in(site: Site, forecast: Forecast, seen: Snapshot) -> int | None:
    """The forecast's slot that holds the present, if it has one."""
    slot = site.time_grid.number(seen.time) - int(site.time_grid.numbers(forecast.slots)[0])
    return slot if 0 <= slot < len(forecast.slots) else None


def brought_forward(site: Site, forecast: Forecast, seen: Snapshot, hours: float) -> Forecast:
    """The forecast from the present slot on, whose first slot lasts `hours` and holds the readings.

    Outside its window, its last slot stands for the present.
    """
    slot = slot_in(site, forecast, seen)
    ahead = forecast.part(slice(-1 if slot is None else slot, None))
    load_kw, renewable_kw, lengths = ahead.load_kw.copy(), ahead.renewable_kw.copy(), ahead.hours.copy()
    _lay_readings(site, seen, load_kw, renewable_kw)
    lengths[0] = hours
    slots = site.time_grid.window(seen.time, len(lengths))
    return replace(ahead, slots=slots, hours=lengths, load_kw=load_kw, renewable_kw=renewable_kw)


def present_slot(site: Site, forecast: Forecast, seen: Snapshot) -> Forecast:
    """The forecast's one slot that stands for the present."""
    if len(forecast.hours) == 1 and slot_in(site, forecast, seen) == 0:
        return forecast
    return brought_forward(site, forecast, Snapshot(seen.time), hours_left(site, seen)).part(slice(1))


def as_read(site: Site, slot: Forecast, seen: Snapshot, hours: float) -> Forecast:
    """One slot with the readings in it, lasting `hours`. A battery in its own mode counts as load.

    In an island it does not: nothing can be counted on from it, so the other sources must carry the load.
    """
    load_kw, renewable_kw = slot.load_kw.copy(), slot.renewable_kw.copy()
    _lay_readings(site, seen, load_kw, renewable_kw)
    for n in np.flatnonzero(seen.released(site) & ~seen.islands(site)):
        reading = seen.readings[name := site.microgrids[n].name]
        # It may discharge only because the sun is held back. That counts as far as it is exported.
        min_kw = min(reading.grid_kw or 0.0, 0.0) if name in seen.curtailed else -np.inf
        load_kw[n] += max(reading.battery_kw or 0.0, min_kw)
    return replace(slot, hours=np.array([hours]), load_kw=load_kw, renewable_kw=renewable_kw)


def probing(site: Site, present: Forecast, seen: Snapshot) -> Forecast:
    """A curtailed source shows what it has only when it is asked for more, so hope that it has more."""
    renewable_kw, boldness = present.renewable_kw.copy(), min(PROBE_HOURS / present.hours[0], 1.0)
    for name in seen.curtailed:
        n, made_kw = site.index[name], seen.readings[name].renewable_kw or 0.0
        lift_kw = LIFT * made_kw + LIFT_OF_RATING * site.batteries.max_charge_kw[n]
        renewable_kw[n] = max(renewable_kw[n, 0], made_kw + boldness * lift_kw)
    return replace(present, renewable_kw=renewable_kw)


def unhoped(site: Site, present: Forecast, seen: Snapshot) -> Forecast:
    """An island has no grid to cover a wrong guess, so it counts on no more sun than it reads."""
    renewable_kw, islands = present.renewable_kw.copy(), seen.islands(site)
    for name in seen.curtailed:
        if islands[n := site.index[name]]:
            renewable_kw[n] = max(seen.readings[name].renewable_kw or 0.0, 0.0)
    return replace(present, renewable_kw=renewable_kw)


def from_readings(site: Site, seen: Snapshot) -> Forecast | None:
    """One slot, for the rule alone: it has no prices. None when a power is not known even roughly."""
    slots = site.time_grid.window(seen.time, 1)

    def known(value: float | str | None, otherwise: float) -> Floats:
        if value is None or (isinstance(value, str) and value not in site.signals):
            return np.array([otherwise])
        return site.signals.filled([value], slots)[0].ravel()

    load_kw = np.array([known(microgrid.load_kw, np.nan) for microgrid in site.microgrids])
    renewable_kw = np.array([known(m.pv_kw, 0.0) + known(m.wind_kw, 0.0) for m in site.microgrids])
    shapes = np.array([known(shape, np.nan) for shape in (site.feeder.shapes if site.feeder else ())])
    _lay_readings(site, seen, load_kw, renewable_kw)
    if np.isnan(load_kw).any() or np.isnan(shapes).any():
        return None
    return Forecast(
        slots=slots,
        hours=np.array([hours_left(site, seen)]),
        import_price=np.zeros(1),
        export_price=np.zeros(1),
        load_kw=load_kw,
        renewable_kw=renewable_kw,
        shapes=shapes.reshape(-1, 1),
        estimated=np.ones(1, dtype=bool),
        inputs=asset_inputs(site, slots),
    )


def is_from_readings(forecast: Forecast) -> bool:
    return len(forecast.slots) == 1 and bool(forecast.estimated[0]) and not forecast.import_price[0]


def _lay_readings(site: Site, seen: Snapshot, load_kw: Floats, renewable_kw: Floats) -> None:
    """A curtailed reading shows only that at least so much is available."""
    for name, reading in seen.readings.items():
        n = site.index[name]
        if reading.load_kw is not None:
            load_kw[n, 0] = reading.load_kw
        if reading.renewable_kw is not None:
            renewable_kw[n, 0] = max(reading.renewable_kw, renewable_kw[n, 0] * (name in seen.curtailed), 0.0)
