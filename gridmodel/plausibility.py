"""Whether a reading is plausible and, if not, the likely cause.

A wrong value is dropped, never repaired. A wrong sign or unit on the battery, or a wrong unit
anywhere, drops the whole reading: such a device may take a command just as wrongly.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Literal

import numpy as np

from gridmodel.assets.base import POWER, Asset, Channel
from gridmodel.assets.battery import Battery, with_pool
from gridmodel.limits.fuse import fuse_kw
from gridmodel.messages import PHASE_READINGS, PHASES, ByPhase, Telemetry
from gridmodel.site import Site

SOC_SLACK = 0.02
OVER_RATING = 1.5  # a battery may overshoot, or be rated cautiously in the site file
OVER_MEAN = 10.0  # an appliance's heater draws several times the mean of its run
OVER_SIZE = 10  # times the largest power that the site file gives the microgrid
OVER_GUESSED_SIZE = 40  # when it gives neither the load nor an import limit
MIN_CEILING_KW = 100.0
MIN_WATTS = 50  # a smaller number is not suspected of being in W
NOISE_KW = 0.3
BALANCE_FRACTION = 0.15  # of the largest flow: meters are read apart, and some on the DC side
BALANCE_SIGNS = {"battery_kw": 1, "grid_kw": -1, "load_kw": 1, "renewable_kw": -1}

TRACE_KW = 0.01
DEAD_PU = 0.5  # under this there is no grid, or no sensor
DEAD_SENSOR_SECONDS = 15.0  # of power at the meter with no voltage; less may be one reading ahead of another

DeviceFault = Literal["silent", "unreadable", "stale", "clock", "refused", "unanswered"]
Kind = DeviceFault | Literal["missing", "range", "sign", "units", "balance", "outage"]


@dataclass(frozen=True)
class Problem:
    """`kind` and `field` are fit for labels and stay the same while a fault lasts; `text` has the numbers."""

    kind: Kind
    field: str
    text: str

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Validation:
    """What is valid of a reading. With none, the microgrid is not to be commanded."""

    reading: Telemetry | None
    problems: tuple[Problem, ...] = ()


def channel_key(asset: Asset, channel: Channel) -> str:
    """A channel's name in a problem, a mapping or a report."""
    return channel.field or f"{asset.name}.{channel.name}"


def age_problem(told: Telemetry, now: datetime, max_age_seconds: float) -> Problem | None:
    age = (now - told.time).total_seconds()
    if age > max_age_seconds:
        text = f"the last reading is {age:.0f} s old; the device has stopped, or its clock is behind"
        return Problem("stale", "time", text)
    if -age > max_age_seconds:
        text = f"the reading is dated {-age:.0f} s ahead; set the device's clock and UTC offset"
        return Problem("clock", "time", text)
    return None


class PlausibilityCheck:
    """Checks one microgrid's readings against its ratings and its power balance."""

    def __init__(self, site: Site, name: str) -> None:
        microgrid = site.microgrids[site.index[name]]
        self._name, self._links = name, site.links_of(name)
        battery, self._scheduled = microgrid.sole_battery, microgrid.named_assets
        self._off_grid, self._can_island = microgrid.off_grid, microgrid.can_island
        self._pool = () if battery else microgrid.batteries
        self._channels = {channel_key(a, c): (a, c) for a in microgrid.assets for c in a.measured()}
        self._rating_kw = max(battery.max_charge_kw, battery.max_discharge_kw) if battery else None
        load, pv, wind = (_values(site, v) for v in (microgrid.load_kw, microgrid.pv_kw, microgrid.wind_kw))
        self._max_amps, self._volts = microgrid.max_amps, float(site.phase_voltage_v[site.index[name]])
        import_kw = microgrid.fixed_import_kw or (self._max_amps and fuse_kw(microgrid, self._volts))
        stated = [self._rating_kw, import_kw, microgrid.fixed_export_kw, *load, *pv, *wind]
        stated.append(sum(max(map(abs, asset.rated_kw)) for asset in self._scheduled if not asset.implicit))
        size_kw = max(abs(kw or 0.0) for kw in stated)
        times = OVER_SIZE if load or import_kw else OVER_GUESSED_SIZE
        links_kw = sum(link.max_kw for link in self._links)
        self._ceiling_kw = max(times * size_kw + links_kw, MIN_CEILING_KW) if size_kw else np.inf
        self._noise_kw = max(NOISE_KW, 0.02 * size_kw)
        # An inverter's own volt-var curve may go past what it can be asked for.
        self._ceiling_kvar = OVER_RATING * (microgrid.max_kva or max(size_kw, microgrid.max_kvar) or np.inf)
        self._never_negative = ["renewable_kw", *(["load_kw"] if min(load, default=0) >= 0 else [])]
        self._accepted: dict[str, float] | None = None  # the last balance, unless a sign was doubted in it
        self._proven: set[str] = set()  # a balance has held that their wrong sign would have broken
        self._flowing_since: datetime | None = None  # with no voltage
        self._sensor_is_dead = self._sensor_has_worked = False

    def validate(self, told: Telemetry, now: datetime, max_age_seconds: float) -> Validation:
        if problem := age_problem(told, now, max_age_seconds):
            return Validation(None, (problem,))
        if not (self._off_grid or self._is_off_grid(told)):
            return self._validated(told)
        outage = () if self._off_grid else (Problem("outage", "grid_kw", "the grid has failed"),)
        if not self._can_island:
            return Validation(None, outage)
        # With no grid nothing crosses the meter, whatever it reads, and its voltage is not the feeder's.
        told = _without(told, ("voltage_pu", *PHASE_READINGS))
        island = self._validated(replace(told, on_grid=False, grid_kw=0.0))
        return Validation(island.reading, (*outage, *island.problems))

    def _validated(self, told: Telemetry) -> Validation:
        if self._pool:  # their sum is worked out here
            told = _without(told, (channel.field for channel in Battery.measured()))
        wrong, missing = self._out_of_range(told), self._missing(told)
        links = {
            link.name: told.links[link.name]
            for link in self._links
            if abs(told.links.get(link.name, np.inf)) <= OVER_RATING * link.max_kw + NOISE_KW
        }
        reading = replace(
            _without(told, (problem.field for problem in wrong)), links=links, assets=self.scheduled(told)
        )
        unbalanced = self._unbalanced(reading)
        wrong += [problem for problem in unbalanced if problem.kind != "balance"]
        self._accepted = None if any(p.kind == "sign" for p in unbalanced) else self._terms(reading)
        if (terms := self._accepted) and not unbalanced:
            self._proven |= {key for key in ("battery_kw", "grid_kw") if self._flipped_misfit(terms, key) > 1}
        wrong += self._wrong_phases(told, meter_is_wrong=any(problem.field == "grid_kw" for problem in wrong))
        problems = (*wrong, *(problem for problem in unbalanced if problem.kind == "balance"), *missing)
        reading = _without(reading, (problem.field for problem in wrong))
        if self._pool:
            reading = with_pool(reading, self._pool)
        read = (key for key in ("soc", *BALANCE_SIGNS) if key != "grid_kw" or told.on_grid is not False)
        if all(getattr(reading, key) is None for key in read) or any(map(_drops_the_reading, wrong)):
            return Validation(None, problems)
        return Validation(self._without_noise(reading), problems)

    def scheduled(self, told: Telemetry) -> dict[str, dict[str, float]]:
        """The plausible readings of the scheduled assets. Unknown assets and channels are left out."""
        found: dict[str, dict[str, float]] = {}
        for asset, channel in self._channels.values():
            value = None if channel.field else told.assets.get(asset.name, {}).get(channel.name)
            if value is not None and not _range_error(asset, channel, value):
                found.setdefault(asset.name, {})[channel.name] = value
        return found

    def load_kw(self, told: Telemetry) -> float | None:
        """The meter less the assets. A scheduled one with no plausible power counts as load."""
        if told.grid_kw is None or told.renewable_kw is None or told.battery_kw is None:
            return None
        scheduled_kw = sum(values.get(POWER.name, 0.0) for values in self.scheduled(told).values())
        return told.grid_kw + told.renewable_kw - told.battery_kw - scheduled_kw

    def imbalance_kw(self, reading: Telemetry) -> float | None:
        """What the parts draw, less what the grid meter shows. None unless every term is known."""
        terms = self._terms(reading)
        return None if terms is None else sum(terms.values())

    def adds_up(self, reading: Telemetry) -> bool:
        """Whether nothing speaks against the power balance."""
        return not self._unbalanced(reading)

    def _is_off_grid(self, told: Telemetry) -> bool:
        """No voltage and no power. A sensor that read zero while power flowed is known to be dead."""
        if told.on_grid is not None or told.voltage_pu is None or abs(told.voltage_pu) >= DEAD_PU:
            self._flowing_since, self._sensor_is_dead = None, False
            self._sensor_has_worked |= bool(told.voltage_pu)
            return told.on_grid is False
        grid_kw = told.grid_kw
        if grid_kw is None:
            grid_kw = (told.load_kw or 0.0) - (told.renewable_kw or 0.0) + (told.battery_kw or 0.0)
        # A battery that follows the load leaves only a trace, which must do for a sensor that never worked.
        if abs(grid_kw) > (self._noise_kw if self._sensor_has_worked else TRACE_KW):
            self._flowing_since = self._flowing_since or told.time
            self._sensor_is_dead |= (told.time - self._flowing_since).total_seconds() >= DEAD_SENSOR_SECONDS
        elif self._sensor_has_worked:
            self._flowing_since = None
        return abs(grid_kw) <= self._noise_kw and not self._sensor_is_dead

    def _terms(self, reading: Telemetry) -> dict[str, float] | None:
        """The terms of the balance, equation (20), which add up to zero."""
        terms = {"links": 0.0}
        for key, sign in BALANCE_SIGNS.items():
            if (kw := getattr(reading, key)) is not None:
                terms[key] = sign * kw
            elif key != "battery_kw" or self._rating_kw is not None:
                return None
        for asset in self._scheduled:
            if (kw := asset.values(reading).get(POWER.name, 0.0 if asset.implicit else None)) is None:
                return None
            terms[f"assets.{asset.name}"] = kw
        for link in self._links:
            if link.name not in reading.links:
                return None
            terms["links"] += link.drawn_kw(self._name, reading.links[link.name])
        return terms

    def _missing(self, told: Telemetry) -> list[Problem]:
        keys = ["load_kw"] if told.load_kw is None else []
        for key, (asset, channel) in self._channels.items():
            expected = channel.required or (channel.name == POWER.name and not asset.implicit)
            if expected and channel.name not in asset.values(told):
                keys.append(key)
        return [Problem("missing", key, f"{key} is missing") for key in keys]

    def _out_of_range(self, told: Telemetry) -> list[Problem]:
        problems = []
        for key, (asset, channel) in self._channels.items():
            value = asset.values(told).get(channel.name)
            if value is not None and (cause := _range_error(asset, channel, value)):
                problems.append(Problem("range", key, f"{key} is {value:g}; {cause}"))
        if told.voltage_pu is not None and (cause := _voltage_error(told.voltage_pu)):
            problems.append(Problem("range", "voltage_pu", f"voltage_pu is {told.voltage_pu:g}; {cause}"))
        if told.reactive_kvar is not None and not abs(told.reactive_kvar) <= self._ceiling_kvar + NOISE_KW:
            text = f"reactive_kvar is {told.reactive_kvar:g}, beyond the rating; likely var sent as kvar"
            problems.append(Problem("range", "reactive_kvar", text))
        for key in BALANCE_SIGNS:
            if (kw := getattr(told, key)) is None:
                continue
            ceiling_kw, bound = self._ceiling_kw, "far beyond this microgrid's ratings and max_import_kw"
            if key == "battery_kw" and self._rating_kw:
                ceiling_kw = OVER_RATING * self._rating_kw + NOISE_KW
                bound = f"beyond the battery's rating of {self._rating_kw:g} kW"
            if abs(kw) > 1000 * ceiling_kw or (ceiling_kw < abs(kw) < 2 * ceiling_kw and key == "battery_kw"):
                problems.append(Problem("range", key, f"{key} is {kw:g}, {bound}"))
            elif abs(kw) > ceiling_kw:
                problems.append(Problem("units", key, f"{key} is {kw:g}, {bound}; likely W sent as kW"))
            elif key in self._never_negative and kw < -self._noise_kw:
                problems.append(
                    Problem("sign", key, f"{key} is {kw:g}, below zero; its sign is likely flipped")
                )
        return problems

    def _wrong_phases(self, told: Telemetry, meter_is_wrong: bool) -> list[Problem]:
        problems = []
        for key in PHASE_READINGS:
            if (values := getattr(told, key)) is None:
                continue
            if key == "phase_kw":
                cause = "grid_kw is wrong too" if meter_is_wrong else self._phase_power_error(values, told)
            elif key == "phase_amps":
                cause = self._current_error(values, None if meter_is_wrong else told.grid_kw)
            else:
                cause = next(filter(None, map(_voltage_error, values)), "")
            if cause:
                shown = ", ".join(f"{value:g}" for value in values)
                problems.append(Problem("range", key, f"{key} is {shown}; {cause}"))
        return problems

    def _phase_power_error(self, phase_kw: ByPhase, told: Telemetry) -> str:
        if not all(abs(kw) <= self._ceiling_kw for kw in phase_kw):
            return "likely W sent as kW"
        if told.grid_kw is None:
            return ""
        if self._misfit({"grid_kw": -told.grid_kw, **dict(zip(PHASES, phase_kw, strict=True))}) > 1:
            return f"that does not add up to grid_kw, {told.grid_kw:g}, so check each phase's sign and unit"
        return ""

    def _current_error(self, phase_amps: ByPhase, grid_kw: float | None) -> str:
        if not all(amps >= 0 for amps in phase_amps):
            return "a current has no sign"
        if not self._max_amps:  # nothing then depends on it, and its voltage is only a guess
            return ""
        if max(phase_amps) > OVER_SIZE * self._max_amps:
            return f"the fuse has {self._max_amps:g} A, so it is likely mA"
        if abs(grid_kw or 0.0) > OVER_RATING * sum(phase_amps) * self._volts / 1000 + self._noise_kw:
            return f"that cannot carry grid_kw, {grid_kw:g}, so check the current sensors"
        return ""

    def _unbalanced(self, reading: Telemetry) -> list[Problem]:
        """Nothing if the powers add up; else the one change of sign or unit that would make them."""
        terms = self._terms(reading)
        if terms is None or self._misfit(terms) <= 1:
            return []
        off = f"the power balance is off by {abs(sum(terms.values())):.3g} kW"
        trials: list[tuple[str, float]] = [(key, -1.0) for key in self._may_be_flipped(terms)]
        trials += [(key, 0.001) for key in BALANCE_SIGNS if abs(terms.get(key, 0)) >= MIN_WATTS]
        fixes = ((key, by) for key, by in trials if self._misfit(terms | {key: by * terms[key]}) <= 0.5)
        key, factor = next(
            fixes, ("", 0.0)
        )  # where several would do, the battery's sign is the most dangerous
        if not key:
            return [Problem("balance", "grid_kw", f"{off}; a load or a generator may be unmetered")]
        if factor > 0:
            return [Problem("units", key, f"{off}; {key} is likely W sent as kW")]
        meaning = "charging" if key == "battery_kw" else "import"
        return [Problem("sign", key, f"{off}; the sign of {key} is likely flipped ({meaning} is positive)")]

    def _may_be_flipped(self, terms: dict[str, float]) -> list[str]:
        """An unmetered load can look like a wrong sign by chance. Earlier readings tell them apart."""
        before = self._accepted
        keys: list[str] = [key for key in ("battery_kw", "grid_kw") if terms.get(key)]
        if before is None:
            return keys
        off_kw, was_off = sum(terms.values()), self._misfit(before) > 1
        if was_off and abs(off_kw - sum(before.values())) <= self._noise_kw + 0.1 * abs(off_kw):
            return []
        battery_kw = terms.get("battery_kw", 0.0)
        turned = {"battery_kw": abs(battery_kw + before.get("battery_kw", 0.0)) < abs(battery_kw) / 2}
        return [
            key
            for key in keys
            if key not in self._proven
            or turned.get(key)
            or (was_off and self._flipped_misfit(before, key) <= 0.5)
        ]

    def _flipped_misfit(self, terms: dict[str, float], key: str) -> float:
        return self._misfit(terms | {key: -terms.get(key, 0.0)})

    def _misfit(self, terms: dict[str, float]) -> float:
        """The imbalance as a fraction of the meters' tolerance."""
        return abs(sum(terms.values())) / (self._noise_kw + BALANCE_FRACTION * max(map(abs, terms.values())))

    def _without_noise(self, reading: Telemetry) -> Telemetry:
        """A full battery may read 1.001, and an inverter at night a few watts under zero."""
        soc = (
            None
            if reading.soc is None or (self._rating_kw is None and not self._pool)
            else min(max(reading.soc, 0.0), 1.0)
        )
        floors: dict[str, Any] = {
            key: max(kw, 0.0) for key in self._never_negative if (kw := getattr(reading, key))
        }
        return replace(reading, soc=soc, **floors)


def _voltage_error(pu: float) -> str:
    if DEAD_PU <= pu <= 1.5:
        return ""
    return "likely volts: divide by the nominal voltage" if pu > 50 else "1 is nominal"


def _range_error(asset: Asset, channel: Channel, value: float) -> str:
    """Why a value is not plausible; empty if it is. The terms of `BALANCE_SIGNS` have checks of their own."""
    if channel.name == POWER.name and not channel.field:
        (lowest_kw, highest_kw), over = asset.rated_kw, OVER_MEAN if asset.switched else OVER_RATING
        if not over * lowest_kw - NOISE_KW <= value <= over * highest_kw + NOISE_KW:
            return f"its rating is {lowest_kw:g} to {highest_kw:g} kW, so check the unit and the sign"
    slack = SOC_SLACK if channel.field == "soc" else 0.0
    if channel.lowest - slack <= value <= channel.highest + slack:
        return ""
    if channel.highest == 1 and not channel.unit and 1 < value <= 102:
        return "likely percent: send a fraction, 0.55 for 55%"
    return f"it must be {channel.lowest:g} to {channel.highest:g} {channel.unit}".rstrip()


def _drops_the_reading(problem: Problem) -> bool:
    return problem.kind == "units" or (problem.kind, problem.field) == ("sign", "battery_kw")


def _without(reading: Telemetry, fields: Iterable[str]) -> Telemetry:
    blanks: dict[str, Any] = {field: None for field in fields if field in vars(reading)}
    return replace(reading, **blanks)


def _values(site: Site, power: float | str | None) -> list[float]:
    """The lowest and highest known value of a constant or a signal."""
    if not isinstance(power, str):
        return [] if power is None else [power]
    series = site.signals.series(power)
    return [float(series.min()), float(series.max())] if len(series) else []
