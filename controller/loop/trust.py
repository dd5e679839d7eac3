"""What the devices' answers and conduct say about how far a plan may count on them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from gridmodel.credibility import Judgement, Problem
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site

OFF_SHARE = 0.15  # of the rating: a device further than this from its setpoint does not follow it
OFF_KW = 0.2
NEAR_BAND = 0.02  # here a battery may taper of its own accord
STUCK_SHARE = 0.1  # of capacity: more than a coarse reading or a flat voltage curve hides
STUCK_HOURS = 5 / 60
FLICKER_SOC = 0.002
STANDBY_SHARE = 0.03  # of the rating: so little may go to the inverter, and never reach the cells


@dataclass
class _Standstill:
    """What a battery has done since its SoC reading last moved."""

    soc: float
    last: Telemetry | None = None
    kwh: float = 0.0  # charged, less discharged
    hours: float = 0.0  # for which it ran

    def is_stuck(self, capacity_kwh: float) -> bool:
        return abs(self.kwh) > STUCK_SHARE * capacity_kwh and self.hours >= STUCK_HOURS


class Trust:
    """A device that refuses or strays is planned around until the slot ends, and then tried again."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._unanswered: set[str] = set()
        self._astray_since: dict[tuple[str, str], datetime] = {}  # by microgrid and link; "" is the battery
        self._caps_kw: dict[str, tuple[float, float]] = {}  # charge and discharge
        self._tripped: set[str] = set()
        self._standstills: dict[str, _Standstill] = {}

    def begin_slot(self) -> None:
        self._caps_kw.clear()
        self._tripped.clear()

    @property
    def capped(self) -> frozenset[str]:
        return frozenset(self._caps_kw)

    @property
    def blocked_links(self) -> frozenset[str]:
        """A link runs only while both of its ends have accepted."""
        unanswered = (k.name for k in self._site.links if {k.source, k.target} & self._unanswered)
        return frozenset((*self._tripped, *unanswered))

    def hear(self, name: str, ack: Ack | None) -> None:
        """With no answer the battery is still commanded, for it may follow all the same."""
        (self._unanswered.discard if ack else self._unanswered.add)(name)
        if ack and not ack.accepted:
            self._caps_kw[name] = 0.0, 0.0
            self._tripped.update(link.name for link in self._site.links_of(name))

    def amended(self, readings: Mapping[str, Telemetry]) -> dict[str, Telemetry]:
        """The readings, as if each battery had reported the limits that it has shown."""
        result = dict(readings)
        for name in self._caps_kw.keys() & result.keys():
            reported = result[name].max_charge_kw, result[name].max_discharge_kw
            charge_kw, discharge_kw = (
                cap if kw is None else min(cap, kw)
                for cap, kw in zip(self._caps_kw[name], reported, strict=True)
            )
            result[name] = replace(result[name], max_charge_kw=charge_kw, max_discharge_kw=discharge_kw)
        return result

    def without_stuck_soc(self, name: str, judged: Judgement, lease: Setpoint | None) -> Judgement:
        """An SoC that stands still while its battery runs is missing, until it moves again."""
        battery, reading = self._site.microgrids[self._site.index[name]].battery, judged.reading
        still = self._standstills.get(name)
        if not (battery and reading and reading.soc is not None):
            if still:
                still.last = None
            return judged
        if not still or abs(reading.soc - still.soc) > FLICKER_SOC:
            self._standstills[name] = _Standstill(reading.soc, reading)
            return judged
        if not still.is_stuck(battery.capacity_kwh):
            rating_kw = max(battery.max_charge_kw, battery.max_discharge_kw)
            last, still.last = still.last, reading
            if last and abs(kw := _surely_kw(last, reading, lease)) > STANDBY_SHARE * rating_kw:
                hours = min(max((reading.time - last.time) / timedelta(hours=1), 0.0), self._site.grid.hours)
                still.kwh, still.hours = still.kwh + kw * hours, still.hours + hours
        if not still.is_stuck(battery.capacity_kwh):
            return judged
        text = (
            f"soc has stood at {still.soc:g} while the battery {'took' if still.kwh > 0 else 'gave'} "
            f"{abs(still.kwh):.3g} kWh; it is likely stuck, so the battery rests until it moves"
        )
        return Judgement(replace(reading, soc=None), (*judged.problems, Problem("stale", "soc", text)))

    def observe(self, name: str, reading: Telemetry, lease: Setpoint) -> Iterator[str]:
        """Compare a reading with the lease in force, and say what has now strayed for a lease's length."""
        if not lease.issued_at < reading.time <= lease.valid_until:
            return
        battery = self._site.microgrids[self._site.index[name]].battery
        if battery and reading.battery_kw is not None and reading.soc is not None:
            asked_kw, kw = lease.battery_kw, reading.battery_kw
            room = battery.max_soc - reading.soc if asked_kw > 0 else reading.soc - battery.min_soc
            tapering = room < NEAR_BAND and abs(kw) < abs(asked_kw)
            rating_kw = max(battery.max_charge_kw, battery.max_discharge_kw)
            off = not tapering and _is_off(kw, asked_kw, rating_kw) and name not in self._caps_kw
            if self._lasts((name, ""), off, reading.time):
                falls_short = kw * asked_kw >= 0 and abs(kw) < abs(asked_kw)
                self._caps_kw[name] = (abs(kw), abs(kw)) if falls_short else (0.0, 0.0)
                yield f"its battery runs at {kw:.4g} kW, not the {asked_kw:.4g} kW that it was asked for"
        for link, asked_kw in lease.links.items():
            if (sent_kw := reading.links.get(link)) is not None and link not in self._tripped:
                off = _is_off(sent_kw, asked_kw, 2 * abs(asked_kw)) and asked_kw != 0
                if self._lasts((name, link), off, reading.time):
                    self._tripped.add(link)
                    yield f"link {link} carries {sent_kw:.4g} kW, not the {asked_kw:.4g} kW asked for"

    def _lasts(self, key: tuple[str, str], off: bool, time: datetime) -> bool:
        since = self._astray_since.pop(key, time)
        if off and time - since < timedelta(seconds=self._site.control.lease_seconds):
            self._astray_since[key] = min(since, time)
            return False
        return off


def _surely_kw(before: Telemetry, after: Telemetry, lease: Setpoint | None) -> float:
    """The power on which two readings and the lease agree, so that a wrong meter is not blamed on the SoC."""
    powers_kw = before.battery_kw or 0.0, after.battery_kw or 0.0, lease.battery_kw if lease else 0.0
    return max(min(powers_kw), 0.0) + min(max(powers_kw), 0.0)


def _is_off(measured_kw: float, asked_kw: float, scale_kw: float) -> bool:
    return abs(measured_kw - asked_kw) > max(OFF_SHARE * scale_kw, OFF_KW)
