"""When a one-off plan starts, and its forecast, given only a site file."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from gridmodel.arrays import Floats
from gridmodel.errors import InputError, quoted
from gridmodel.mpc import Forecast, Snapshot
from gridmodel.settings.tariff import Period, Tariff
from gridmodel.site import Site


def first_slot(site: Site, start: datetime | None = None) -> datetime:
    """`start`, else `[series] start`, else now. A site wholly in past files starts where they do."""
    now = datetime.now(UTC)
    if start := start or site.start:
        _refuse_outside_files(site, start)
        return site.time_grid.floor(start)
    files = [name for name in _prices(site) + _powers(site) if not _is_live(site, name)]
    live = any(source.live for source in site.sources.values())
    if live or site.forecast.method in ("learned", "persistence") or _all_known(site, files, now):
        return site.time_grid.floor(now)
    spans = {name: site.signals.series(name).index for name in files}
    latest = max(spans, key=lambda name: spans[name][0])
    earliest = min(spans, key=lambda name: spans[name][-1])
    first: datetime = spans[latest][0].to_pydatetime()
    if spans[earliest][-1] < first:
        raise InputError(
            f"{site.path.name}: signal {quoted(earliest)} ends on {spans[earliest][-1]:%Y-%m-%d}, before "
            f"{quoted(latest)} begins on {first:%Y-%m-%d}; replace the older file, or choose a start"
        )
    return first


def fetch_signals(site: Site) -> list[str]:
    """Ask the live sources once, if one has no values yet. Returns their credits and errors."""
    if not any(source.live and name not in site.signals for name, source in site.sources.items()):
        return []
    from adapters.feeds.service import refresh_once

    found = refresh_once(site).items()
    return [f"{name}: {note}" for name, status in found for note in (status.error, *status.notes) if note]


def expected(site: Site, start: datetime) -> Forecast:
    """The site's own signals where they reach `start`, and a forecast from their past where they do not."""
    slots = site.time_grid.window(start, site.control.horizon_slots)
    if site.forecast.method in ("learned", "persistence"):
        return _forecast(site, site.forecast.method, slots)
    if _all_known(site, _powers(site), start):
        recorded = Forecast.recorded(site, slots)
        unknown_load = any(microgrid.load_kw is None for microgrid in site.microgrids)
        return replace(recorded, estimated=recorded.estimated | unknown_load)

    def on_file(forecast: Floats, parts: Iterable[tuple[float | str | None, ...]]) -> Floats:
        rows = forecast.copy()
        for row, values in enumerate(parts):
            if given := [site.signals.known(value, slots) for value in values if value is not None]:
                total = np.sum(given, axis=0)
                rows[row] = np.where(np.isnan(total), rows[row], total)
        return rows

    learned = _forecast(site, "learned", slots)
    return replace(
        learned,
        load_kw=on_file(learned.load_kw, [(m.load_kw,) for m in site.microgrids]),
        renewable_kw=on_file(learned.renewable_kw, [(m.pv_kw, m.wind_kw) for m in site.microgrids]).clip(0),
        shapes=on_file(learned.shapes, zip(site.feeder.shapes if site.feeder else ())),
    )


def _forecast(site: Site, method: str, slots: pd.DatetimeIndex) -> Forecast:
    from forecasting.forecasters import make_forecaster

    return make_forecaster(site, method).forecast(Snapshot(slots[0].to_pydatetime()), slots)


def _prices(site: Site) -> list[str]:
    tables: tuple[Tariff | Period, ...] = (site.tariff, *site.tariff.period)
    prices = (price for table in tables for price in (table.import_price, table.export_price))
    return [price for price in prices if isinstance(price, str)]


def _powers(site: Site) -> list[str]:
    values = [value for m in site.microgrids for value in (m.load_kw, m.pv_kw, m.wind_kw)]
    values += site.feeder.shapes if site.feeder else ()
    return [value for value in values if isinstance(value, str)]


def _is_live(site: Site, name: str) -> bool:
    return name in site.sources and site.sources[name].live


def _all_known(site: Site, names: list[str], time: datetime) -> bool:
    return bool(np.isfinite(site.signals.at(names, time)).all())


def _refuse_outside_files(site: Site, start: datetime) -> None:
    """A power can be forecast from its past. A price that ended before the start cannot be planned on."""
    prices = _prices(site)
    names = [name for name in prices + _powers(site) if not _is_live(site, name)]
    for index in np.flatnonzero(np.isnan(site.signals.at(names, start))):
        times = site.signals.series(names[index]).index
        if start < times[0] or (names[index] in prices and start > times[-1]):
            first, last, wanted = (
                t.astimezone(site.zone).isoformat(timespec="minutes") for t in (times[0], times[-1], start)
            )
            raise InputError(
                f"{site.path.name}: signal {quoted(names[index])} has no value at {wanted}; "
                f"its file covers {first} to {last}, so choose a start in that span"
            )
