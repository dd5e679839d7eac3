"""What a daemon restores from its store when it starts."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from controller.control.metering.peaks import peaks_in
from controller.control.records import Peaks, SlotRecord
from controller.state.store import MEANS, Store, asset_values
from forecasting.forecasters import Forecaster
from gridmodel.arrays import Floats
from gridmodel.mpc import SlotMeans
from gridmodel.site import Site
from gridmodel.slots import SlotGrid

LEARN_DAYS = 63
SHOWN_DAYS = 2
MIN_FRACTION = 0.25  # a slot that was watched for less than this is no training sample


def train(forecaster: Forecaster, site: Site, record: SlotRecord) -> None:
    if record.hours >= MIN_FRACTION * site.time_grid.hours:
        forecaster.learn(SlotMeans(record.start, record.load_kw, record.renewable_kw, record.curtailed))


def recall(
    store: Store, site: Site, forecaster: Forecaster, now: datetime | None
) -> tuple[Forecaster, list[SlotRecord], Peaks]:
    """The forecaster, primed with the stored slots; the last of those; and the months' peaks.

    History is resampled to the site's present slots, and matched to its microgrids by name.
    Slots that lie days after `now` were recorded by a wrong clock, and are skipped.
    """
    records = _history(store, site, now)
    for record in records:
        train(forecaster, site, record)
    recent = records[-SHOWN_DAYS * 86400 // site.time_grid.seconds :]
    return forecaster, recent, peaks_in(site, records) | store.peaks()


def recall_peaks(store: Store, site: Site, now: datetime) -> Peaks:
    """The peaks that a daemon would start with."""
    return peaks_in(site, _history(store, site, now)) | store.peaks()


def _history(store: Store, site: Site, now: datetime | None) -> list[SlotRecord]:
    names, until = tuple(site.index), now.timestamp() + 86400 if now else math.inf
    since = store.last_slot(until) - LEARN_DAYS * 86400
    stored = (
        (record if stored_names == names else _reordered(record, stored_names, names), minutes)
        for record, stored_names, minutes in store.slots(since, until)
    )
    return list(_resampled(stored, site.time_grid, now))


def _resampled(
    stored: Iterable[tuple[SlotRecord, int]], grid: SlotGrid, now: datetime | None
) -> Iterator[SlotRecord]:
    """Records of any length and alignment, oldest first, as one for each slot of `grid` that they overlap."""
    pending: dict[int, list[tuple[SlotRecord, float]]] = {}  # each with the fraction of it in that slot

    def finished(before: float) -> Iterator[SlotRecord]:
        for number in sorted(number for number in pending if number < before):
            yield _merged(pending.pop(number), grid.start(number), grid.hours)

    for record, minutes in stored:
        first, length = grid.number(record.start), timedelta(minutes=minutes)
        yield from finished(first)
        end = record.start + length
        if now and record.start < now < end:  # cut short by the change, so all of it lies in the past
            end, length = now, now - record.start
        for number in range(first, grid.number(end - timedelta.resolution) + 1):
            overlap = min(end, grid.start(number + 1)) - max(record.start, grid.start(number))
            pending.setdefault(number, []).append((record, overlap / length))
    yield from finished(math.inf)


def _merged(pieces: list[tuple[SlotRecord, float]], start: datetime, slot_hours: float) -> SlotRecord:
    """Means are weighted by the time watched, and costs are split by time."""
    records, fractions = [record for record, _ in pieces], np.array([fraction for _, fraction in pieces])
    if fractions.tolist() == [1.0] and records[0].start == start:
        return records[0]
    hours = fractions * [record.hours for record in records]

    def values(key: str) -> Floats:
        return np.array([getattr(record, key) for record in records], dtype=float)

    def mean(key: str) -> Floats:
        known = np.isfinite(each := values(key))
        watched = hours @ known
        return np.asarray(hours @ np.where(known, each, 0.0) / np.where(watched > 0, watched, np.nan))

    def total(key: str) -> float:
        each = values(key) * fractions
        return float(np.nansum(each)) if np.isfinite(each).any() else math.nan

    powers: dict[str, Any] = {key: mean(key) for key in MEANS if key.endswith("_kw")}
    return replace(
        records[-1],
        start=start,
        hours=min(float(hours.sum()), slot_hours),
        import_price=float(mean("import_price")),
        export_price=float(mean("export_price")),
        cost=total("cost"),
        idle_cost=total("idle_cost"),
        lowest_voltage_pu=float(np.fmin.reduce(values("lowest_voltage_pu"))),
        highest_voltage_pu=float(np.fmax.reduce(values("highest_voltage_pu"))),
        curtailed=values("curtailed").sum(axis=0) > 0,
        assets=_merged_assets(records, hours),
        **powers,
    )


def _merged_assets(records: list[SlotRecord], hours: Floats) -> dict[str, dict[str, dict[str, float]]]:
    """The mean of each power, and the last value of any other channel."""
    merged: dict[str, dict[str, dict[str, float]]] = {}
    watched: dict[tuple[str, str, str], float] = {}
    for record, weight in zip(records, hours.tolist(), strict=True):
        for key, value in asset_values(record):
            if weight > 0 and math.isfinite(value):
                microgrid, name, channel = key
                own = merged.setdefault(microgrid, {}).setdefault(name, {})
                watched[key] = watched.get(key, 0.0) + weight
                fraction = weight / watched[key] if channel.rpartition("_")[2] == "kw" else 1.0
                own[channel] = (1 - fraction) * own.get(channel, 0.0) + fraction * value
    return merged


def _reordered(record: SlotRecord, stored_names: tuple[str, ...], names: tuple[str, ...]) -> SlotRecord:
    """The record in today's order of microgrids. One that is new is unmeasured."""
    row_of = {name: n for n, name in enumerate(stored_names)}
    rows = [row_of.get(name, -1) for name in names]
    columns: dict[str, Any] = {key: np.append(getattr(record, key), np.nan)[rows] for key in MEANS}
    return replace(record, **columns | {"curtailed": columns["curtailed"] > 0})
