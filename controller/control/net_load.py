"""The load that the grid meter shows: the meter, less the battery and the links, plus the renewables."""

from collections import deque
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from gridmodel.messages import Setpoint, Telemetry
from gridmodel.settings.devices import MappedDevice
from gridmodel.site import Site

SKEW = timedelta(seconds=6)  # the most by which one sensor of a reading lags another
ANSWER = timedelta(
    seconds=10
)  # in which a command may have moved the meter, and not yet the battery's reading
STEADY = timedelta(seconds=20)  # readings further apart than this hold no transient
AGREED = timedelta(minutes=2)
FROZEN_KW = 1e-4
STUCK_FRACTION, STUCK_KW = 0.1, 0.3  # of the battery's rating: a change that any meter would show


@dataclass(frozen=True)
class _Sample:
    time: datetime
    battery_kw: float
    renewable_kw: float
    curtailed: bool


class NetLoadFilter:
    """For one microgrid. Feeding `meter - battery` forward is stable only if both were read at one moment.

    So while the battery moves, the load is known only to lie in an interval, and the estimate moves just
    far enough to stay inside. It never answers the loop's own action, and answers all else at once.
    """

    def __init__(self, site: Site, name: str) -> None:
        self._name, self._links = name, site.links_of(name)
        microgrid = site.microgrids[site.index[name]]
        self._battery, self._generates = microgrid.battery, bool(microgrid.pv_kw or microgrid.wind_kw)
        device = microgrid.device
        self._load_is_derived = isinstance(device, MappedDevice) and not device.reads("load_kw")
        self._samples: deque[_Sample] = deque(maxlen=100)
        self._commands: deque[tuple[datetime, float]] = deque(maxlen=100)
        self._load_kw: float | None = None
        self._frozen: tuple[float, float] | None = None  # the meter's value, and what it should have followed
        self._differs_since: datetime | None = None
        self._agrees_since: datetime | None = None
        self.meter_is_stuck = False

    def commanded(self, lease: Setpoint) -> None:
        if not self._commands or self._commands[-1][1] != lease.battery_kw:
            self._commands.append((lease.issued_at, lease.battery_kw))
        while len(self._commands) > 1 and lease.issued_at - self._commands[1][0] > 2 * STEADY:
            self._commands.popleft()

    def corrected(self, reading: Telemetry, lease: Setpoint | None, curtailed: bool) -> Telemetry:
        """The reading with the load that its meter shows. A stuck meter is dropped."""
        battery_kw = reading.battery_kw
        if battery_kw is None and not self._battery:
            battery_kw = 0.0
        elif battery_kw is None and lease and not lease.battery_released:
            battery_kw = lease.battery_kw
        if reading.grid_kw is None or battery_kw is None:
            self._load_kw = None
            return reading
        net_kw = reading.grid_kw - battery_kw - self._links_kw(reading, lease)
        renewable_kw = reading.renewable_kw
        if renewable_kw is None:  # only the difference matters to the meter
            renewable_kw = max((reading.load_kw or 0.0) - net_kw, 0.0) if self._generates else 0.0
        load_kw = net_kw + renewable_kw
        derived = self._load_is_derived or reading.load_kw is None or reading.renewable_kw is None
        self._watch_meter(reading, battery_kw if derived else (reading.load_kw or 0.0) - load_kw, derived)
        if self.meter_is_stuck:
            self._load_kw = None
            return replace(reading, grid_kw=None, load_kw=None if derived else reading.load_kw)
        less_kw, more_kw = self._doubt_kw(_Sample(reading.time, battery_kw, renewable_kw, curtailed))
        if self._load_kw is not None:
            load_kw = min(max(self._load_kw, load_kw - less_kw), load_kw + more_kw)
        self._load_kw = load_kw
        return replace(reading, load_kw=load_kw, renewable_kw=renewable_kw)

    def _links_kw(self, reading: Telemetry, lease: Setpoint | None) -> float:
        asked_kw = lease.links if lease else {}
        return sum(
            link.drawn_kw(self._name, reading.links.get(link.name, asked_kw.get(link.name, 0.0)))
            for link in self._links
        )

    def _doubt_kw(self, now: _Sample) -> tuple[float, float]:
        """By how much the load may be less, and more, than this reading makes it."""
        samples = self._samples
        if samples and not timedelta() <= now.time - samples[-1].time <= STEADY:
            samples.clear()
        samples.append(now)
        while len(samples) > 1 and now.time - samples[1].time >= SKEW:
            samples.popleft()
        batteries_kw = [sample.battery_kw for sample in samples]
        # A command may have moved the battery by as much as it changed, but no further than it asks.
        earlier_kw = next((kw for time, kw in reversed(self._commands) if now.time - time >= ANSWER), None)
        for time, kw in self._commands:
            if timedelta() < now.time - time < ANSWER:
                reach_kw = kw if earlier_kw is None else now.battery_kw + kw - earlier_kw
                batteries_kw.append(sorted([now.battery_kw, kw, reach_kw])[1])
        limited = any(sample.curtailed for sample in samples)
        renewables_kw = [sample.renewable_kw for sample in samples] if limited else [now.renewable_kw]
        return (
            max(batteries_kw) - now.battery_kw + now.renewable_kw - min(renewables_kw),
            now.battery_kw - min(batteries_kw) + max(renewables_kw) - now.renewable_kw,
        )

    def _watch_meter(self, reading: Telemetry, should_show_kw: float, derived: bool) -> None:
        """A meter is stuck if it stands still while the parts, or else the battery, say that it must move."""
        grid_kw = reading.grid_kw or 0.0
        if self._frozen is None or abs(grid_kw - self._frozen[0]) > FROZEN_KW:
            self._frozen, self._differs_since, self.meter_is_stuck = (grid_kw, should_show_kw), None, False
            return
        if self.meter_is_stuck and not derived:  # a meter that is held at one value may have been right
            agrees = abs(should_show_kw) < STUCK_KW
            self._agrees_since = (self._agrees_since or reading.time) if agrees else None
            if self._agrees_since and reading.time - self._agrees_since >= AGREED:
                self._frozen = self._agrees_since = None
            return
        rating_kw = max(self._battery.max_charge_kw, self._battery.max_discharge_kw) if self._battery else 0.0
        differs = abs(should_show_kw - self._frozen[1]) > max(STUCK_FRACTION * rating_kw, STUCK_KW)
        if not differs or (
            derived and abs(grid_kw) < 0.05
        ):  # a battery that follows the load keeps it at zero
            self._differs_since = None
            return
        self._differs_since = self._differs_since or reading.time
        self.meter_is_stuck |= reading.time - self._differs_since >= SKEW
