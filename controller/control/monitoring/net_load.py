"""The load that the grid meter shows: the meter, less the assets and the links."""

from collections import deque
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from controller.control.monitoring.stuck_meter import StuckMeter
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.settings.devices import VictronDevice
from gridmodel.site import Site

SKEW = timedelta(seconds=6)  # the most by which one sensor lags another, while the sub-meters add up
LONG_SKEW = timedelta(seconds=15)  # when they do not, or there are none
ANSWER = timedelta(
    seconds=10
)  # in which a command may have moved the meter, and not yet the battery's reading
BLIND_ANSWER = timedelta(seconds=60)  # in which it is obeyed, for a battery whose power is not read
STEADY = timedelta(seconds=20)  # readings further apart than this hold no transient
AGREED_KW = 0.3
MAX_GAIN_ERROR, GAIN_RATE = 0.15, 0.3  # between the power that is asked and that which is read

Span = tuple[float, float]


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
        battery, device = microgrid.sole_battery, microgrid.device
        self._is_pool = len(microgrid.batteries) > 1  # then the batteries are among the named assets
        self._scheduled = microgrid.named_assets
        self._rating_kw = max(battery.max_charge_kw, battery.max_discharge_kw) if battery else 0.0
        self._generates, self._takes_target = (
            bool(microgrid.pv_kw or microgrid.wind_kw),
            microgrid.device_of(battery).takes_meter_target,
        )
        self._load_is_derived = device.derives_load or (
            isinstance(device, VictronDevice) and any(asset.device for asset in microgrid.assets)
        )
        self._samples: deque[_Sample] = deque(maxlen=200)
        self._commands: deque[tuple[datetime, float]] = deque(maxlen=500)
        self._load_kw: float | None = None
        self._available: list[bool] = []
        self._unmetered_kw = 0.0  # the last estimate, less the load's own reading
        self._metered: _Sample | None = None  # when the meter took its present value
        self._gains = {True: 1.0, False: 1.0}  # asked over read, while charging and while discharging
        self.meter = StuckMeter(self._rating_kw)

    def commanded(self, lease: Setpoint) -> None:
        kw = sum(asset.values(lease).get("kw", 0.0) for asset in self._scheduled)
        kw += 0.0 if self._is_pool else lease.battery_kw
        if not self._commands or self._commands[-1][1] != kw:
            self._commands.append((lease.issued_at, kw))
        while len(self._commands) > 1 and lease.issued_at - self._commands[1][0] > 2 * BLIND_ANSWER:
            self._commands.popleft()

    def corrected(self, reading: Telemetry, lease: Setpoint | None, curtailed: bool) -> Telemetry:
        """The reading with the load that its meter shows. A stuck meter is dropped."""
        before_kw, self._load_kw = self._load_kw, None
        scheduled_kw, available = 0.0, [asset.is_available(reading) for asset in self._scheduled]
        if available != self._available:  # power has moved between the load and the commanded part
            before_kw, self._available = None, available
        for asset, is_available in zip(self._scheduled, available, strict=True):
            kw = asset.values(reading).get("kw", 0.0)
            if is_available:
                scheduled_kw += kw
            elif reading.load_kw is not None:  # it is not commanded, so it is load
                reading = replace(reading, load_kw=reading.load_kw + kw)
        if reading.on_grid is False:
            return self._in_island(reading, lease, scheduled_kw)
        if reading.grid_kw is None or (battery_kw := self._battery_kw(reading, lease)) is None:
            return reading
        battery_kw += scheduled_kw  # from here on: all that answers to commands
        net_kw = reading.grid_kw - battery_kw - self._links_kw(reading, lease)
        renewable_kw = reading.renewable_kw
        if renewable_kw is None:  # only the difference matters to the meter
            renewable_kw = max((reading.load_kw or 0.0) - net_kw, 0.0) if self._generates else 0.0
        load_kw, blind = net_kw + renewable_kw, bool(self._rating_kw) and reading.battery_kw is None
        told_kw = None if self._load_is_derived or reading.renewable_kw is None else reading.load_kw
        unchanged = not blind and self.meter.watch(
            reading.time,
            reading.grid_kw,
            battery_kw if told_kw is None else told_kw - load_kw,
            told_kw is not None,
        )
        if self.meter.is_stuck and not blind:
            return replace(reading, grid_kw=None, load_kw=told_kw)

        now = _Sample(reading.time, battery_kw, renewable_kw, curtailed)
        adds_up = reading.load_kw is not None and abs(reading.load_kw - load_kw) <= AGREED_KW
        regulated = reading.tracks_band or self._takes_target or lease is None or lease.battery_released
        if not unchanged or regulated:  # else its value may be as old as that
            self._metered = now
        less_kw, more_kw = self._doubt_kw(now, SKEW if adds_up else LONG_SKEW, blind)
        if blind and told_kw is not None:
            before_kw = told_kw + self._unmetered_kw
        elif blind and before_kw is None:  # as if it had not answered its first command yet
            before_kw = load_kw + battery_kw
        self._load_kw = (
            load_kw if before_kw is None else min(max(before_kw, load_kw - less_kw), load_kw + more_kw)
        )
        self._unmetered_kw = 0.0 if told_kw is None else self._load_kw - told_kw
        return replace(reading, load_kw=self._load_kw, renewable_kw=renewable_kw)

    def _in_island(self, reading: Telemetry, lease: Setpoint | None, scheduled_kw: float) -> Telemetry:
        """With no meter, what the sources give is the load, unless the sub-meter shows more."""
        self.meter = StuckMeter(self._rating_kw)
        battery_kw = reading.battery_kw if self._rating_kw else 0.0
        renewable_kw = reading.renewable_kw if self._generates else reading.renewable_kw or 0.0
        if battery_kw is None or renewable_kw is None:
            return reading
        load_kw = renewable_kw - battery_kw - scheduled_kw - self._links_kw(reading, lease)
        return replace(reading, load_kw=max(load_kw, reading.load_kw or 0.0))

    def _battery_kw(self, reading: Telemetry, lease: Setpoint | None) -> float | None:
        """On the scale of the commands, which a DC reading or a weak inverter misses by some percent."""
        kw, asked_kw = reading.battery_kw, lease.battery_kw if lease and not lease.battery_released else None
        if self._is_pool:
            return 0.0
        if kw is None:  # one that is released and unread is part of the load that the meter shows
            is_released = reading.soc is None or (lease is not None and lease.battery_released)
            return 0.0 if is_released or not self._rating_kw else asked_kw
        if asked_kw is None or reading.tracks_band or self._takes_target:
            return kw
        samples, gain = self._samples, self._gains[kw > 0]
        settled = len(samples) > 1 and abs(gain * kw - samples[0].battery_kw) < 0.02 * abs(kw)
        if settled and abs(kw) > 0.1 * self._rating_kw and abs(asked_kw / kw - 1) < MAX_GAIN_ERROR:
            self._gains[kw > 0] += GAIN_RATE * (asked_kw / kw - gain)
        return self._gains[kw > 0] * kw

    def _links_kw(self, reading: Telemetry, lease: Setpoint | None) -> float:
        asked_kw = lease.links if lease else {}
        return sum(
            link.drawn_kw(self._name, reading.links.get(link.name, asked_kw.get(link.name, 0.0)))
            for link in self._links
        )

    def _doubt_kw(self, now: _Sample, skew: timedelta, blind: bool) -> Span:
        """By how much the load may be less, and more, than this reading makes it."""
        if self._samples and not timedelta() <= now.time - self._samples[-1].time <= STEADY:
            self._samples.clear()
            self._metered = now
        self._samples.append(now)
        while len(self._samples) > 1 and now.time - self._samples[1].time >= LONG_SKEW:
            self._samples.popleft()
        older = sum(now.time - sample.time >= skew for sample in self._samples)
        samples = [self._metered or now, *list(self._samples)[max(older - 1, 0) :]]
        answer = BLIND_ANSWER if blind else ANSWER
        earlier_kw = next((kw for time, kw in reversed(self._commands) if now.time - time >= answer), None)
        recent_kw = [kw for time, kw in self._commands if timedelta() < now.time - time < answer]
        if blind:
            batteries_kw = [now.battery_kw, *recent_kw, earlier_kw or 0.0]
        else:  # a command may have moved the battery by as much as it changed, but no further than it asks
            offset_kw = 0.0 if earlier_kw is None else now.battery_kw - earlier_kw
            batteries_kw = [sample.battery_kw for sample in samples]
            batteries_kw += [sorted([now.battery_kw, kw, kw + offset_kw])[1] for kw in recent_kw]
        limited = any(sample.curtailed for sample in samples)
        renewables_kw = [sample.renewable_kw for sample in samples] if limited else [now.renewable_kw]
        return (
            max(batteries_kw) - now.battery_kw + now.renewable_kw - min(renewables_kw),
            now.battery_kw - min(batteries_kw) + max(renewables_kw) - now.renewable_kw,
        )
