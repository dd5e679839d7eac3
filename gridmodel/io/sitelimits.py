"""The signals that a site file names as limits: checked, at exact times, and with their stale values."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmodel.errors import InputError, quoted
from gridmodel.io.responses.response import shown
from gridmodel.io.sitesignals import Use
from gridmodel.io.tables.columns import Reading
from gridmodel.limits.fuse import fuse_kw
from gridmodel.limits.signal import LimitSignal
from gridmodel.limits.steps import Steps
from gridmodel.settings.equipment import LIMIT_KEYS, Microgrid
from gridmodel.settings.series import FileSource
from gridmodel.settings.sources import JsonSource, MqttSource, Source
from gridmodel.site import Site

MAX_LIMIT_KW = 1e6
OVER_SIZE, MIN_CEILING_KW = 100.0, 1000.0  # a limit beyond both is likely in W
LOW_VOLTAGE_V = 1000.0
OTHER_UNIT = re.compile(r"%|[(\[]A[)\]]|(?i:(?<![a-z])(percent|prozent|pct|amps|amperes?)(?![a-z]))")


def with_limits(site: Site, uses: Sequence[Use], readings: Mapping[str, Reading], notes: list[str]) -> Site:
    """The site with its `limit_signals`, and the stale values that it leaves to their defaults."""
    _check_uses(site.sources, uses)
    signals: dict[str, LimitSignal] = {}
    microgrids = []
    for n, microgrid in enumerate(site.microgrids):
        _note_phases(site, n, notes)
        for key, stale_key in LIMIT_KEYS.items():
            if not isinstance(name := getattr(microgrid, key), str):
                continue
            place = f"{site.path}: microgrid {quoted(microgrid.name)}: {key}: signal {quoted(name)}"
            if name not in signals:
                signals[name] = _signal(site.sources.get(name), readings.get(name), place)
            signal = signals[name]
            if (stale_kw := getattr(microgrid, stale_key)) is None:
                if (stale_kw := signal.lowest_kw) == math.inf:
                    raise InputError(
                        f"{place} is live and may fall silent; add {stale_key}, the safe limit then"
                    )
                microgrid = microgrid.model_copy(update={stale_key: stale_kw})
                notes.append(
                    f"{microgrid.name}: {stale_key} is {stale_kw:g}, the lowest value of {quoted(name)}"
                )
            size_kw = _size_kw(site, n, microgrid, stale_kw if signal.live else 0.0)
            ceiling_kw = min(max(OVER_SIZE * size_kw, MIN_CEILING_KW) if size_kw else math.inf, MAX_LIMIT_KW)
            signal.max_stale_kw = max(signal.max_stale_kw, stale_kw)
            signal.max_plausible_kw = max(signal.max_plausible_kw, ceiling_kw)
        microgrids.append(microgrid)
    for use in uses:
        if use.key in LIMIT_KEYS and use.signal in readings:
            _check_size(use, readings[use.signal], signals[use.signal])
    return replace(site, microgrids=tuple(microgrids), limit_signals=signals) if signals else site


def _check_uses(sources: Mapping[str, Source], uses: Sequence[Use]) -> None:
    limits = {use.signal for use in uses if use.key in LIMIT_KEYS}
    for use in (use for use in uses if use.key not in LIMIT_KEYS):
        source, place = sources.get(use.signal), f"{use.place}: signal {quoted(use.signal)}"
        if source and source.live and use.signal in limits:
            raise InputError(f"{place} is a live limit too; give each use a [signal] table of its own")
        if isinstance(source, MqttSource) and (source.levels_kw or source.heartbeat_topic):
            raise InputError(f"{place} has on_kw, off_kw or heartbeat_topic, which are only for a limit")


def _signal(source: Source | None, reading: Reading | None, place: str) -> LimitSignal:
    if reading is None:
        if not isinstance(source, MqttSource | JsonSource):
            raise InputError(f'{place} gives no limit; take one from a file, or source = "json" or "mqtt"')
        levels_kw = source.levels_kw if isinstance(source, MqttSource) else None
        return LimitSignal(Steps.unknown(), True, min(levels_kw or [math.inf]), 0.0, 0.0)
    starts, values = reading.intervals.starts, reading.intervals.values
    is_scaled = isinstance(source, FileSource) and source.scale != 1
    if not (reading.unit or is_scaled) and (other := OTHER_UNIT.search(reading.column)):
        raise InputError(
            f"{place} is in {quoted(other[0].strip('_ ()[]'))}, but a limit is in kW; "
            "give it a [signal] table whose scale is the kW of one such unit"
        )
    if (wrong := (values < 0) | (values > MAX_LIMIT_KW)).any():
        k = int(wrong.argmax())
        fix = "; if export is written below zero, give it a [signal] table with scale = -1" * int(
            values[k] < 0
        )
        raise InputError(
            f"{place} is {values[k]:g} at {shown(starts[k])}, but a limit is 0 to {MAX_LIMIT_KW:,.0f} kW{fix}"
        )
    steps = Steps.of(reading.intervals)
    if isinstance(source, FileSource) and source.gaps == "hold":  # no row has lifted the last limit
        steps = replace(steps, kw=np.append(steps.kw[:-1], steps.kw[-2]))
    return LimitSignal(steps, False, float(np.nanmin(values)) + 0.0, 0.0, 0.0)


def _size_kw(site: Site, n: int, microgrid: Microgrid, stale_kw: float) -> float:
    """The largest power that the site file gives a microgrid; zero if it gives none."""
    stated = [stale_kw, microgrid.max_kva, microgrid.fixed_import_kw, microgrid.fixed_export_kw]
    stated += [fuse_kw(microgrid, site.phase_voltage_v[n])]
    stated += [kw for asset in microgrid.assets for kw in asset.rated_kw]
    for power in microgrid.load_kw, microgrid.pv_kw, microgrid.wind_kw:
        stated.append(site.signals.series(power).max() if isinstance(power, str) else power)
    return max((abs(kw) for kw in stated if kw and math.isfinite(kw)), default=0.0)


def _check_size(use: Use, reading: Reading, signal: LimitSignal) -> None:
    """A large value among usual ones may stand for no limit. Only large ones are in another unit."""
    values = reading.intervals.values
    if (
        not reading.unit
        and len(above_zero := values[values > 0])
        and above_zero.min() > signal.max_plausible_kw
    ):
        raise InputError(
            f"{use.place}: signal {quoted(use.signal)} has no unit, and {above_zero.min():g} kW is far above "
            'the microgrid\'s ratings; give it a [signal] table with unit = "W", or "kW" if that is right'
        )


def _note_phases(site: Site, n: int, notes: list[str]) -> None:
    microgrid, volts = site.microgrids[n], site.phase_voltage_v[n]
    if microgrid.max_amps:
        doubt = volts > LOW_VOLTAGE_V and not microgrid.phase_voltage_v
        notes.append(
            f"{microgrid.name}: the fuse is taken to have {1 if microgrid.phase else 3} phase(s) "
            f"at {volts:,.0f} V, which is {fuse_kw(microgrid, volts):,.1f} kW"
            + "; if it is behind a transformer, set phase_voltage_v"
            * bool(doubt)
        )
    if site.feeder and not microgrid.phase and any(asset.phase for asset in microgrid.assets):
        notes.append(
            f"{microgrid.name}: an asset's phase counts at the fuse alone; the feeder takes it as balanced"
        )
