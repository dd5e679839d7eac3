"""Filling a site's signals from its files, and checking every place that names one."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pydantic import BaseModel

from gridmodel.errors import InputError, quoted, suggestion
from gridmodel.io.tables.columns import Reading
from gridmodel.io.tables.numbers import is_number
from gridmodel.io.tables.series import SeriesFile, on_slots
from gridmodel.io.tables.sheet import listed
from gridmodel.io.textfile import similar_file
from gridmodel.io.tomlfile import Place, describe
from gridmodel.limits.steps import Steps
from gridmodel.settings.base import Varying
from gridmodel.settings.document import SiteDocument
from gridmodel.settings.equipment import LIMIT_KEYS
from gridmodel.settings.series import FileSource, TableFormat
from gridmodel.settings.tariff import Published
from gridmodel.signals import Signals
from gridmodel.slots import SlotGrid

STANDBY_KW = 0.2
SIMULATED_KEYS = ("load_kw", "pv_kw", "wind_kw", "shape")  # the plant follows these within a slot


@dataclass(frozen=True)
class Use:
    """A place that names a signal."""

    signal: str
    key: str
    place: str


def signal_places(table: object, place: Place = ()) -> Iterator[tuple[str, Place]]:
    """Each signal that a document names, with the place."""
    if isinstance(table, BaseModel):
        varying = _varying_keys(type(table))
        for key, value in table:
            if isinstance(value, str) and key in varying:
                yield value, (*place, key)
            elif isinstance(value, BaseModel | tuple):
                yield from signal_places(value, (*place, key))
    elif isinstance(table, tuple):
        for k, item in enumerate(table):
            yield from signal_places(item, (*place, k))


@cache
def _varying_keys(table: type[BaseModel]) -> set[str]:
    mark = get_args(Varying)[1]
    fields = table.model_fields.items()
    return {key for key, own in fields if mark in own.metadata or Varying in get_args(own.annotation)} | {
        "substation_kw"
    }


def site_signals(
    document: SiteDocument, uses: Sequence[Use], path: Path, grid: SlotGrid, zone: ZoneInfo, notes: list[str]
) -> tuple[Signals, dict[str, Reading]]:
    """Also how each signal that the site file names was read from its file."""
    signals = Signals(grid, zone)
    readings: dict[str, Reading] = {}
    simulated = {use.signal for use in uses if use.key in SIMULATED_KEYS}
    limits = {use.signal for use in uses} - {use.signal for use in uses if use.key not in LIMIT_KEYS}

    def opened(table: str, name: str, settings: TableFormat) -> SeriesFile:
        return SeriesFile(beside(path, f"{table}.file", name), settings, zone, grid.seconds)

    def keep(name: str, reading: Reading, file: SeriesFile) -> None:
        means = on_slots(reading, grid, file.path)
        signals.update(name, _lowest(reading, means, grid) if name in limits else means)
        if name in simulated:
            signals.keep_fine(name, reading.intervals)
        readings[name] = reading
        notes.extend(f"signal {quoted(name)}: {note}" for note in reading.notes)

    for name, source in document.signal.items():
        if isinstance(source, FileSource):
            table = describe(None, ("signal", name))
            with _settings_under(f"[{table}]"):
                file = opened(table, source.file, source)
                keep(name, file.read_as(source, name), file)
            notes.extend(f"{file.path}: {note}" for note in file.notes)
    series = None
    if document.series and document.series.file:
        with _settings_under("[series]"):
            series = opened("series", document.series.file, document.series)
    for use in uses:
        if use.signal not in readings and use.signal not in document.signal:
            column = series and series.find(use.signal)
            if not series or not column:
                raise _unknown(use, document, series)
            with _settings_under("[series]"):
                keep(use.signal, series.read(column), series)
        _check_publication(use, document.signal.get(use.signal))
        if use.signal in readings:
            _check_unit(use, readings[use.signal])
            _check_sign(use, readings[use.signal])
    if series:
        for column in sorted(set(series.names) - readings.keys() - document.signal.keys()):
            with suppress(InputError):  # nothing in the site file depends on it
                signals.update(column, on_slots(series.read(column), grid, series.path))
        notes.extend(f"{series.path}: {note}" for note in series.notes)
    return signals, readings


def _lowest(reading: Reading, means: "pd.Series[float]", grid: SlotGrid) -> "pd.Series[float]":
    """A limit by slot, as it is shown and as a party's file has it. Its mean would allow too much."""
    starts = grid.numbers(pd.DatetimeIndex(means.index)) * float(grid.seconds) + grid.offset_seconds
    gap_kw = float(np.nanmin(reading.intervals.values))
    kw, _ = Steps.of(reading.intervals).lowest(starts, starts + grid.seconds, gap_kw)
    return pd.Series(np.where(means.isna(), np.nan, kw), means.index)


def beside(site_file: Path, key: str, name: str) -> Path:
    """The file that the site file names under `key`, perhaps with the backslashes of Windows."""
    path = site_file.parent / name.replace("\\", "/")
    if not os.path.lexists(path):
        raise InputError(f"{site_file}: {key}: there is no file {quoted(name)}{similar_file(path)}")
    return path


@contextmanager
def _settings_under(table: str) -> Iterator[None]:
    """The reader names a setting with its flag. Here, say in which table of the site file it goes."""
    try:
        yield
    except InputError as error:
        text, count = re.subn(r" \(--[a-z-]+\)", "", str(error))
        if table == "[series]" and re.search(r"\(--(unit|counter|rows)\)", str(error)):
            table = "a [signal.NAME] table with this file's other settings"
        raise InputError(f"{text}, under {table}" if count else text) from None


def _unknown(use: Use, document: SiteDocument, series: SeriesFile | None) -> InputError:
    known = [*document.signal, *(series.names if series else ())]
    where = (
        f"a column of {series.path.name} or a [signal] table"
        if series
        else "a [signal] table, and there is no [series] file"
    )
    if is_number(use.signal):
        fix = "; write a number with no quotes and no unit"
    else:
        fix = suggestion(use.signal, known) or (f"; there are {listed(known)}" if known else "")
    return InputError(f"{use.place}: signal {quoted(use.signal)} is not {where}{fix}")


def _check_publication(use: Use, source: object) -> None:
    if isinstance(source, Published) and source.published_at is not None and not use.key.endswith("price"):
        raise InputError(
            f"{use.place}: signal {quoted(use.signal)} has published_at, which is only for prices; "
            "leave it out"
        )


def _check_unit(use: Use, reading: Reading) -> None:
    wanted = "kW" if use.key.endswith("_kw") else "/kWh" if use.key.endswith("price") else None
    if wanted is None or (reading.unit.endswith(wanted) if reading.unit else not reading.anonymous):
        return
    example = '"W" or "kW"' if wanted == "kW" else '"EUR/MWh" or "EUR/kWh"'
    found = f"is read in {reading.unit}" if reading.unit else "has no unit in its file"
    fix = f", or give its [signal] table a unit such as {example}" if reading.takes_unit else ""
    raise InputError(
        f"{use.place}: needs a {'power' if wanted == 'kW' else 'price'}, but signal {quoted(use.signal)} "
        f"{found}; name another{fix}"
    )


def _check_sign(use: Use, reading: Reading) -> None:
    """Generation below zero counts as none, which is right only for an inverter's standby draw."""
    if use.key in ("pv_kw", "wind_kw"):
        values = reading.intervals.values
        if np.nanmin(values) < -STANDBY_KW and np.nanmax(values) < -np.nanmin(values) / 10:
            raise InputError(
                f"{use.place}: generation is above zero, but signal {quoted(use.signal)} is below; "
                "give it a [signal] table with scale = -1"
            )
