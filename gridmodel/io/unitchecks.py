"""Values that are valid but unlikely in their unit: prices per MWh or in cents, energy taken as power."""

import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.errors import quoted
from gridmodel.io.currencies import other_currency, units_per_euro
from gridmodel.io.outliers import outlier_doubts
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.sheet import key, parted
from gridmodel.settings.document import SiteDocument
from gridmodel.settings.equipment import Microgrid
from gridmodel.settings.series import FileSource

log = logging.getLogger("gridmodel.site")

# In euros, or their rough worth. Diesel power on a remote island costs about 1 per kWh.
MAX_USUAL_PRICE = 1.5
MAX_PEAK_PRICE = 3.0  # of a tariff period, which may be a critical peak
MIN_USUAL_PRICE = 0.001
MAX_WEAR_COST = 0.8
MAX_DEMAND_CHARGE = 300.0
MAX_RATIO = 25.0  # between two of a site's prices, where the currency's size is unknown
_ENERGY_WORDS = re.compile(
    r"energ|consum|consomm|usage|verbrauch|verbruik|f[oö]rbru|kulutus|zużycie|spotřeba|poraba|fogyaszt"
    r"|yield|ertrag|opbrengst|volume|bezug|einspeis|afname|injectie"
)
_POWER_WORDS = re.compile(r"power|demand|leistung|vermogen|puissance|poten[cz]|effekt|moč")


def report_units(
    document: SiteDocument, kinds: Mapping[str, str], readings: Mapping[str, Reading], path: Path, quiet: bool
) -> list[str]:
    """Log the unlikely values, and return what is assumed of signals whose file states no unit.

    `kinds` holds the site key that names each signal. Unless `quiet`, an assumption is logged too where the
    values cannot confirm it: kW and kWh differ unless rows are hourly, and a price needs a known currency.
    """
    warnings, notes = _warnings(document, readings), []
    for ending, unit in (("price", f"{document.currency} per kWh"), ("_kw", "mean kW")):
        names = [name for name, kind in kinds.items() if kind.endswith(ending) and not readings[name].unit]
        if not names:
            continue
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        notes.append(f"no unit is stated for {', '.join(map(quoted, names[:5]))}{more}; assumed {unit}")
        hourly = all(_minutes(readings[name]) == 60 for name in names)
        confirmed = not warnings and (hourly if ending == "_kw" else units_per_euro(document.currency))
        if not (quiet or confirmed):
            log.info("%s: %s", path, notes[-1])
    for warning in warnings:
        log.warning("%s: %s", path, warning)
    return notes


def _warnings(document: SiteDocument, readings: Mapping[str, Reading]) -> list[str]:
    warnings = [*_price_warnings(document, readings), *_currency_warnings(document, readings)]
    for signal, reading in readings.items():
        table = _table(signal) if signal in document.signal else "[series]"
        warnings += [f"{table}: {re.sub(r' [(]--[a-z-]+[)]', '', doubt)}" for doubt in reading.doubts]
    for microgrid in document.microgrid:
        for name in ("load_kw", "pv_kw", "wind_kw"):
            signal = getattr(microgrid, name)
            if signal in readings and not readings[signal].unit:
                warnings += _power_warnings(document, microgrid, name, signal, readings[signal])
            for doubt in outlier_doubts(readings[signal].intervals, None) if signal in readings else ():
                warnings.append(f'signal {quoted(signal)}: {doubt}; if so, empty it and set gaps = "unknown"')
    return list(dict.fromkeys(warnings))


def usual_size(values: Floats) -> float:
    """The upper quartile of the magnitudes, which neither spikes nor free hours move."""
    known = np.abs(values[np.isfinite(values)])
    return float(np.quantile(known, 0.75)) if len(known) else 0.0


def is_unlikely_price(price: float, currency: str) -> bool:
    return price > MAX_USUAL_PRICE * (units_per_euro(currency) or np.inf)


def energy_doubt(reading: Reading) -> str | None:
    """Why a column with no unit may hold energy, judged by its name. For hourly rows it makes no odds."""
    name = key(parted(reading.column))
    if reading.unit or _minutes(reading) == 60 or _POWER_WORDS.search(name):
        return None
    return "its name suggests energy" if _ENERGY_WORDS.search(name) else None


def _minutes(reading: Reading) -> float:
    return round(float(np.median(reading.intervals.ends - reading.intervals.starts)) / 60, 1)


def _tariff_prices(document: SiteDocument) -> Iterator[tuple[str, float | str]]:
    tables = [("tariff", document.tariff)]
    for place, table in [
        *tables,
        *((f"tariff.period {k + 1}", p) for k, p in enumerate(document.tariff.period)),
    ]:
        for name in ("import_price", "export_price", "import_fee", "export_fee"):
            if value := getattr(table, name, None):
                yield f"{place}: {name}", value


def _price_warnings(document: SiteDocument, readings: Mapping[str, Reading]) -> Iterator[str]:
    currency, euro = document.currency, units_per_euro(document.currency)
    prices = {place: v for place, v in _tariff_prices(document) if not isinstance(v, str) or v in readings}
    sizes = {
        place: usual_size(readings[value].intervals.values) if isinstance(value, str) else abs(value)
        for place, value in prices.items()
    }
    for place, value in prices.items():
        size, limit = sizes[place], MAX_PEAK_PRICE if "period" in place else MAX_USUAL_PRICE
        others = [own for other, own in sizes.items() if prices[other] != value and "export_fee" not in other]
        signal = f"signal {quoted(value)}, at about " if isinstance(value, str) else ""
        found = f"{place}: {signal}{size:.4g} {currency} per kWh"
        if size > (limit * euro if euro else MAX_RATIO * (max(others, default=0) or np.inf)):
            fix = "divide it by 1000 or 100"
            if isinstance(value, str):
                code = currency.upper() if re.fullmatch("[A-Za-z]{3}", currency) else "EUR"
                fix = f'{_unit_advice(document, value, readings[value], f"{code}/MWh")} (or "ct/kWh")'
            against = "for that currency" if euro else "beside the other prices"
            yield f"{found} is very high {against}; if it is per MWh or in cents, {fix}"
        elif euro and place == "tariff: import_price" and 0 < size < MIN_USUAL_PRICE * euro:
            yield f"{found} is very low; check the currency, and that a price per kWh is not read as per MWh"
    if euro and document.tariff.demand_charge_per_kw > MAX_DEMAND_CHARGE * euro:
        yield (
            f"tariff: demand_charge_per_kw: {document.tariff.demand_charge_per_kw:g} {currency} per kW and "
            "month is very high; it may be per MW, per year or in cents"
        )
    all_known = len(prices) == len([*_tariff_prices(document)])
    highest = sum(sizes.values()) if all_known else 0
    for microgrid in document.microgrid:
        wear = microgrid.battery.wear_cost_per_kwh if microgrid.battery else 0
        above_prices = 0 < 2 * highest < wear and wear > 0.2 * (euro or 0)
        if above_prices or wear > MAX_WEAR_COST * (euro or np.inf):
            yield (
                f"microgrid {quoted(microgrid.name)}: battery.wear_cost_per_kwh: {wear:g} {currency} per kWh "
                "is so high that the battery may never run; "
                "if it is per MWh or in cents, divide it by 1000 or 100"
            )


def _currency_warnings(document: SiteDocument, readings: Mapping[str, Reading]) -> Iterator[str]:
    for _, signal in _tariff_prices(document):
        if not isinstance(signal, str) or signal not in readings:
            continue
        source, reading = document.signal.get(signal), readings[signal]
        unit, scale = (source.unit, source.scale) if isinstance(source, FileSource) else (None, 1)
        code = other_currency(unit or f"{reading.unit} {reading.column}", document.currency)
        if code and abs(scale) == 1:
            yield (
                f"signal {quoted(signal)} is in {code}, but the site's currency is {document.currency}; "
                f"change that, or give the exchange rate as scale under {_table(signal)}"
            )


def _table(signal: str) -> str:
    return f"[signal.{signal if re.fullmatch(r'[A-Za-z0-9_-]+', signal) else quoted(signal)}]"


def _power_warnings(
    document: SiteDocument, microgrid: Microgrid, name: str, signal: str, reading: Reading
) -> Iterator[str]:
    """A column with no unit, against its name and the sizes of the battery and the connection."""
    values, battery, minutes = reading.intervals.values, microgrid.battery, _minutes(reading)
    mean, peak = float(np.nanmean(values)), float(np.nanmax(values))
    start = (
        f"microgrid {quoted(microgrid.name)}: {name}: signal {quoted(signal)} has no unit and is taken as kW"
    )
    rating = microgrid.fixed_import_kw or (10 * battery.max_discharge_kw if battery else 0)
    if rating and usual_size(values) > 4 * rating and peak > 100:
        advice = _unit_advice(document, signal, reading, "W")
        cause = f"its peak of {peak:,.0f} is far above the site's ratings"
        yield f'{start}, but {cause}; if it is W, {advice} (or "Wh")'
        return
    doubt = energy_doubt(reading)
    daily_kwh = 24 * mean
    small = battery and 0 < daily_kwh < 0.4 * battery.capacity_kwh and peak < 0.5 * battery.max_discharge_kw
    if small and name == "load_kw" and minutes < 60 and not _POWER_WORDS.search(key(reading.column)):
        doubt = doubt or f"that makes only {daily_kwh:.3g} kWh a day, which is little for its battery"
    if doubt:
        advice = _unit_advice(document, signal, reading, "kWh")
        yield f"{start}, but {doubt}; if it is kWh per {minutes:g} minutes, {advice}"


def _unit_advice(document: SiteDocument, signal: str, reading: Reading, unit: str) -> str:
    """The settings that give a signal its unit. A `[signal]` table inherits nothing from `[series]`."""
    table = _table(signal)
    if isinstance(source := document.signal.get(signal), FileSource) or not document.series:
        unscaled = ", with no scale," if isinstance(source, FileSource) and abs(source.scale) != 1 else ""
        return f"set under {table}{unscaled} unit = {quoted(unit)}"
    keys = document.series.model_dump(exclude_defaults=True, exclude={"start"})
    keys |= {"column": reading.column, "unit": unit}
    return f"add {table} with " + ", ".join(f"{name} = {quoted(value)}" for name, value in keys.items())
