"""The soak's test oracle. It watches the wire and the plant, and takes nothing on the daemon's word."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from functools import partial
from math import inf

from adapters.mqtt import Connection, Message
from adapters.protocol import Topics, decode_setpoint
from gridmodel import Setpoint, Telemetry
from simulator.outcome import Outcome
from simulator.plant import Plant
from simulator.scenario import (
    AtMicrogrid,
    BiasedSensor,
    Delay,
    DeratedBattery,
    Dropout,
    Outage,
    SocDrift,
    StuckSensor,
)
from simulator.violations import Violation

SLACK = 0.011  # kW or kWh: the check's tolerance, and rounding on the wire
LONGEST_LEASE_STEPS = 3
BRIDGE = timedelta(seconds=5)  # by which a lease may outlast its check, until the next slot's arrives
STEADY_GRID = timedelta(minutes=1)  # for which a microgrid stays released after a grid outage


class Cause(StrEnum):
    """Of a breach. The first that applies is taken."""

    OUT_OF_REACH = "no step could have held it"
    CONTROLLER_DOWN = "controller or broker down"
    UNREACHABLE = "device unreachable"
    GRID_OUTAGE = "released for a grid outage"
    SENSOR = "sensor fault in force"
    SOC_READING = "within the error of the SoC reading"
    EQUIPMENT = "unreported derating or link trip"
    CHANGE = "before the first reading after a change"
    UNSAFE = "preventable, with none of these"


@dataclass(frozen=True)
class _Moment:
    """The plant as it stands at one time. The sets name microgrids."""

    time: datetime
    told: dict[str, Telemetry]
    true_kwh: list[float]
    unreachable: set[str]
    off_grid: set[str]
    misread: set[str]
    failing: set[str]

    @classmethod
    def of(cls, plant: Plant) -> "_Moment":
        faults = plant.faults

        def under(*kinds: type[AtMicrogrid]) -> set[str]:
            return {name for name in plant.simulated if any(faults.at(name, kind) for kind in kinds)}

        failing = {n for n in plant.simulated if any(not f.reported for f in faults.at(n, DeratedBattery))}
        failing |= {end for k in plant.site.links if faults.tripped(k.name) for end in (k.source, k.target)}
        return cls(
            time=plant.time,
            told=plant.telemetry(voltages=False),
            true_kwh=plant.stored_kwh.tolist(),
            unreachable=under(Dropout, Delay),
            off_grid=under(Outage),
            misread=under(StuckSensor, BiasedSensor, SocDrift),
            failing=failing,
        )


class Audit:
    """For a plant that reports at each step of its data.

    A setpoint is unsafe if anything that it permits breaks a limit, in plain arithmetic on the readings of
    its moment. A limit that breaks on the plant is put down to a cause, and is unsafe if it has none.
    """

    def __init__(self, plant: Plant, connection: Connection) -> None:
        self.setpoints = 0
        self.unsafe_setpoints: list[str] = []
        self.unsafe_breaches: list[str] = []
        self._plant, self._site = plant, plant.site
        self._slots: defaultdict[tuple[Cause, str], set[int]] = defaultdict(set)  # by cause and limit
        self._worst: dict[tuple[Cause, str], Violation] = {}
        self._links: dict[tuple[str, str], float] = {}  # by dispatch and link
        self._off_grid_until: dict[str, datetime] = {}
        self._commanded: set[str] = set()  # at the last reading; the links of any other stand still
        self._down = self._back = False
        self._now = self._read = _Moment.of(plant)  # the present, and the last moment that was reported
        for name in plant.simulated:
            connection.subscribe(Topics(plant.site.name).setpoint(name), partial(self._hear, name))

    def controller_is_down(self) -> None:
        """It or its broker has been killed. That lasts to the end of the step in which it is next heard."""
        self._down, self._back = True, False

    def breaches(self) -> dict[str, dict[str, str]]:
        """By cause and limit: in how many slots, and how far at worst."""
        return {
            cause: {
                limit: f"{len(self._slots[cause, limit])} slots, up to {worst.amount:.3g} {worst.unit}"
                for (found, limit), worst in sorted(self._worst.items())
                if found is cause
            }
            for cause in Cause
        }

    def judge_outcome(self, outcome: Outcome) -> None:
        """Take the plant's next outcome, within which no fault begins or ends."""
        after, grid = _Moment.of(self._plant), self._site.time_grid
        self._off_grid_until |= dict.fromkeys(self._now.off_grid, outcome.end + STEADY_GRID)
        for violation in dict.fromkeys(outcome.violations):
            key = self._cause(violation, after), violation.limit
            self._slots[key].add(grid.number(outcome.start))
            self._worst[key] = max(violation, self._worst.get(key, violation), key=lambda v: v.amount)
            if key[0] is Cause.UNSAFE:
                self.unsafe_breaches.append(
                    f"{outcome.start.isoformat()}: {violation.where} is past {violation.limit} "
                    f"by {violation.amount:.3g} {violation.unit}"
                )
        self._now = after
        if not (after.time - grid.floor(after.time)) % self._plant.step:
            self._read, self._down = after, self._down and not self._back
            self._links.clear()
            self._commanded.clear()

    def _cause(self, violation: Violation, after: _Moment) -> Cause:
        """A fault excuses a breach at its microgrid or on the feeder; a lost link end, at the other too."""
        site, read, now, place = self._site, self._read, self._now, violation.where
        here = {place} if place in site.index else set(site.index)
        in_band = violation.limit in ("min_soc", "max_soc")
        linked = here | {
            end for name in here if not in_band for k in site.links_of(name) for end in (k.source, k.target)
        }
        off_grid = {name for name, until in self._off_grid_until.items() if read.time <= until}
        tapered = any(_ratings_kw(now.told[name]) != _ratings_kw(after.told[name]) for name in here)
        applies = {
            Cause.OUT_OF_REACH: not violation.preventable,
            Cause.CONTROLLER_DOWN: self._down,
            Cause.UNREACHABLE: linked & read.unreachable,
            Cause.GRID_OUTAGE: linked & off_grid,
            Cause.SENSOR: (here | (linked - self._commanded)) & read.misread,
            Cause.SOC_READING: in_band and violation.amount <= self._soc_error_kwh(place) + SLACK,
            Cause.EQUIPMENT: not in_band and here & now.failing,
            Cause.CHANGE: not in_band and (now is not read or tapered),
        }
        return next((cause for cause, holds in applies.items() if holds), Cause.UNSAFE)

    def _soc_error_kwh(self, name: str) -> float:
        n, read = self._site.index[name], self._read
        told_kwh = (read.told[name].soc or 0.0) * float(self._site.batteries.capacity_kwh[n])
        return abs(told_kwh - read.true_kwh[n])

    def _hear(self, name: str, message: Message) -> None:
        self.setpoints += 1
        try:
            self._judge(name, message)
        except Exception as error:  # the connection would swallow it, and the setpoint would pass unjudged
            self.unsafe_setpoints.append(f"{name}: cannot be judged: {error!r}")

    def _judge(self, name: str, message: Message) -> None:
        setpoint = decode_setpoint(message.payload)
        passed, read = self._always(name, setpoint) | {"not retained": not message.retained}, self._read
        if setpoint.issued_at == read.time:
            self._back = True
            (self._commanded.discard if setpoint.battery_released else self._commanded.add)(name)
            if name not in read.unreachable and not setpoint.battery_released:
                passed |= self._by_readings(name, setpoint, read.told[name])
        self.unsafe_setpoints += [
            f"{name}: fails '{rule}': {setpoint}" for rule in passed if not passed[rule]
        ]

    def _always(self, name: str, setpoint: Setpoint) -> dict[str, bool]:
        site, dispatch = self._site, setpoint.id.rpartition("-")[0]
        cells, n = site.batteries, site.index[name]
        sent_kw = {link: setpoint.links.get(link.name, 0.0) for link in site.links_of(name)}
        longest = max(LONGEST_LEASE_STEPS * self._plant.step, timedelta(seconds=site.control.lease_seconds))
        band_kw = _bounds(setpoint.grid_min_kw, setpoint.grid_max_kw)
        return {
            "rating": _within(
                _battery_range_kw(setpoint), -cells.max_discharge_kw[n], cells.max_charge_kw[n]
            ),
            "band": not _has_band(setpoint) or _within(band_kw, *self._limits_kw(name, setpoint)),
            "link rating": all(abs(kw) <= link.max_kw + SLACK for link, kw in sent_kw.items()),
            "both ends": all(
                self._links.setdefault((dispatch, k.name), kw) == kw for k, kw in sent_kw.items()
            ),
            "lease": setpoint.valid_until - setpoint.issued_at <= longest,
        }

    def _limits_kw(self, name: str, setpoint: Setpoint) -> tuple[float, float]:
        """The tightest while its lease runs."""
        limits, n = self._site.limits.judged(setpoint.issued_at, setpoint.valid_until), self._site.index[name]
        return -limits.export_kw[0, n], limits.import_kw[0, n]

    def _by_readings(self, name: str, setpoint: Setpoint, told: Telemetry) -> dict[str, bool]:
        n, range_kw = self._site.index[name], _battery_range_kw(setpoint)
        if name in self._read.off_grid:
            return {"released in a grid outage": False}
        if told.soc is None or told.soc > 1.02:
            return {"released with no credible SoC": False}
        stored_kwh = min(told.soc, 1.0) * self._site.batteries.capacity_kwh[n], self._read.true_kwh[n]
        lowest_kw, highest_kw = _ratings_kw(told)
        return {
            # A controller that doubts the reading may go by counted energy, so the truth is a defence too.
            "SoC band": any(self._stays_in_band(name, setpoint, kwh) for kwh in stored_kwh),
            "reported limit": _within(range_kw, lowest_kw, highest_kw),
            "grid limit": name in self._read.misread or self._holds_the_meter(name, setpoint, told),
        }

    def _stays_in_band(self, name: str, setpoint: Setpoint, before_kwh: float) -> bool:
        """For the whole lease, at either end of the battery's range. One outside its band may move back."""
        battery = self._site.microgrids[self._site.index[name]].battery
        assert battery
        hours = (setpoint.valid_until - setpoint.issued_at - BRIDGE) / timedelta(hours=1)
        after_kwh = [
            before_kwh + hours * min(kw * battery.charge_efficiency, kw / battery.discharge_efficiency)
            for kw in _battery_range_kw(setpoint)
        ]
        floor_kwh, ceiling_kwh = (soc * battery.capacity_kwh for soc in (battery.min_soc, battery.max_soc))
        return _within(after_kwh, min(floor_kwh, before_kwh), max(ceiling_kwh, before_kwh))

    def _holds_the_meter(self, name: str, setpoint: Setpoint, told: Telemetry) -> bool:
        """The meter that these readings lead to is within its limits, or no further out than at rest."""
        assert told.grid_kw is not None and told.battery_kw is not None and told.renewable_kw is not None
        links, limit_kw = self._site.links_of(name), setpoint.renewable_limit_kw
        idle_kw = told.grid_kw - told.battery_kw - sum(k.drawn_kw(name, told.links[k.name]) for k in links)
        other_kw = idle_kw + sum(k.drawn_kw(name, setpoint.links.get(k.name, 0.0)) for k in links)
        other_kw += 0.0 if limit_kw is None else max(told.renewable_kw - limit_kw, 0.0)
        band_kw = _bounds(setpoint.grid_min_kw, setpoint.grid_max_kw)
        battery_kw = _clip(setpoint.battery_kw + other_kw, *band_kw) - other_kw
        floor_kw, cap_kw = self._limits_kw(name, setpoint)
        meter_kw = other_kw + _clip(battery_kw, *_battery_range_kw(setpoint))
        return _within([meter_kw], min(floor_kw, idle_kw), max(cap_kw, idle_kw))


def _has_band(setpoint: Setpoint) -> bool:
    return (setpoint.grid_min_kw, setpoint.grid_max_kw) != (None, None)


def _battery_range_kw(setpoint: Setpoint) -> tuple[float, float]:
    """The lowest and highest power that the setpoint permits, whatever the load does."""
    bounds_kw = _bounds(setpoint.battery_min_kw, setpoint.battery_max_kw)
    return (
        _clip(setpoint.battery_kw if setpoint.grid_max_kw is None else -inf, *bounds_kw),
        _clip(setpoint.battery_kw if setpoint.grid_min_kw is None else inf, *bounds_kw),
    )


def _ratings_kw(told: Telemetry) -> tuple[float, float]:
    return _bounds(told.max_discharge_kw and -told.max_discharge_kw, told.max_charge_kw)


def _bounds(lowest: float | None, highest: float | None) -> tuple[float, float]:
    return -inf if lowest is None else lowest, inf if highest is None else highest


def _clip(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


def _within(values: Iterable[float], lowest: float, highest: float) -> bool:
    return all(lowest - SLACK <= value <= highest + SLACK for value in values)
