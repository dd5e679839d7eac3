"""What the devices' answers and conduct say about how far a plan may count on them."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from math import inf

from controller.control.monitoring.car_uptake import CarUptake
from controller.control.protection import Protection
from gridmodel.assets.ev import PLUGGED_IN, TAKES, Car
from gridmodel.assets.genset import Genset
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.site import Site

BATTERY = ""  # in place of a link's name
OFF_FRACTION = 0.15  # of the rating: a device further than this from its setpoint does not follow it
OFF_KW = 0.2
NEAR_BAND = 0.02  # here a battery may taper of its own accord
RETRY = timedelta(minutes=5)
GENSET_START = timedelta(minutes=3)  # to crank, warm up and synchronise
ANSWER = timedelta(seconds=12)  # a reading may still show any command of this long ago
STEADY_KW, STEADY_FRACTION = 0.05, 0.1  # of a shortfall: a battery that moves less has settled
SHORTFALL_MEMORY = timedelta(minutes=30)


class TrackingMonitor:
    """A device that refuses or strays is planned around, and tried again when the slot or a pause ends."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self.limits = site.limits.lowest  # in force
        self._unanswered: set[str] = set()
        self._astray_since: dict[tuple[str, str], datetime] = {}  # by microgrid and link or asset
        self._caps_kw: dict[str, tuple[float, ...]] = {}  # charge and discharge
        self._tripped: set[str] = set()
        self._released: dict[str, set[str]] = {}  # the names of assets, by microgrid
        self._failed: dict[tuple[str, str], str] = {}  # the gensets that gave nothing, each with its report
        self._doubted_at: dict[str, datetime] = {}
        self._asked: dict[str, deque[tuple[datetime, float]]] = {
            name: deque(maxlen=100) for name in site.index
        }
        self._links_before: dict[str, Mapping[str, float]] = {}
        self._last_kw: dict[str, float] = {}
        self._short_at: dict[str, datetime] = {}  # when it last settled under its charge
        self._off_kw: dict[str, float] = {}  # how far from its command it was when it began to stray
        self._uptakes: dict[tuple[str, str], CarUptake] = {}  # of the cars that are plugged in
        self.protections: dict[str, dict[Protection, str]] = {}
        self.taking_kw: dict[str, float] = {}  # the charge of batteries that lately took less than was asked

    def begin_slot(self) -> None:
        self._caps_kw.clear()
        self._tripped.clear()
        self._released.clear()
        self.protections.clear()
        self._doubted_at.clear()

    def retry(self, now: datetime) -> None:
        """Give another chance to the batteries whose pause is over. A fuse may come to hang on one."""
        for name in list(self.protections):
            if abs(now - self._doubted_at.setdefault(name, now)) >= RETRY:
                del self.protections[name], self._doubted_at[name]
                self._caps_kw.pop(name, None)
                self._released.pop(name, None)

    @property
    def capped(self) -> frozenset[tuple[str, tuple[float, ...]]]:
        return frozenset(self._caps_kw.items())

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
            text = f"it refused its setpoint: {ack.reason or 'no reason given'}"
            self.protections.setdefault(name, {})[Protection.REFUSED] = text
            self._tripped.update(link.name for link in self._site.links_of(name))

    def amended(self, readings: Mapping[str, Telemetry]) -> dict[str, Telemetry]:
        """The readings, as if each battery and car had reported the limits that it has shown."""
        result = dict(readings)
        for (name, car), uptake in self._uptakes.items():
            if uptake.takes_kw is not None and name in result and (told := result[name].assets.get(car)):
                limited = {**told, TAKES.name: min(uptake.takes_kw, told.get(TAKES.name, inf))}
                result[name] = replace(result[name], assets={**result[name].assets, car: limited})
        for name in self._caps_kw.keys() & result.keys():
            if result[name].on_grid is False and Protection.REFUSED in self.protections[name]:
                continue  # it forms the grid, so what was refused was no command of its own
            reported = result[name].max_charge_kw, result[name].max_discharge_kw
            charge_kw, discharge_kw = (
                kw if cap == inf else cap if kw is None else min(cap, kw)
                for cap, kw in zip(self._caps_kw[name], reported, strict=True)
            )
            # Asking for more does no harm, and may wake it. With a link, the plan must know the truth.
            needed_kw = (result[name].load_kw or 0.0) - (result[name].renewable_kw or 0.0)
            if needed_kw > self.limits.import_kw[self._site.index[name]] and not self._site.links_of(name):
                discharge_kw = discharge_kw if Protection.REFUSED in self.protections[name] else reported[1]
            result[name] = replace(result[name], max_charge_kw=charge_kw, max_discharge_kw=discharge_kw)
        return result

    def without_released(self, name: str, reading: Telemetry) -> Telemetry:
        """The reading with the assets that do not follow as part of the load."""
        self._keep_failed_gensets_out(name, reading)
        if not (released := self._released.get(name)):
            return reading
        kw = sum(reading.assets.get(asset, {}).get("kw", 0.0) for asset in released)
        return replace(
            reading,
            load_kw=None if reading.load_kw is None else reading.load_kw + kw,
            assets={asset: told for asset, told in reading.assets.items() if asset not in released},
        )

    def overload_kw(self, name: str, reading: Telemetry) -> float:
        """How far the meter is past its import limit, beyond its noise."""
        parts_kw = (reading.load_kw or 0.0) - (reading.renewable_kw or 0.0) + (reading.battery_kw or 0.0)
        grid_kw = parts_kw if reading.grid_kw is None else reading.grid_kw
        over_kw = grid_kw - float(self.limits.import_kw[self._site.index[name]])
        return over_kw if over_kw > OFF_KW else 0.0

    def observe(self, name: str, reading: Telemetry, lease: Setpoint | None) -> Iterator[str]:
        """Compare a reading with the lease in force, and say what has now strayed for too long."""
        self.taking_kw.pop(name, None)
        self._observe_cars(name, reading, lease)
        if lease is None:
            self._astray_since.pop((name, BATTERY), None)
            return
        yield from self._assets_stray(name, reading, lease)
        if not lease.battery_released and (text := self._battery_strays(name, reading, lease)):
            yield text
        if reading.time <= lease.issued_at and lease.links != self._links_before.get(name):
            return
        self._links_before[name] = lease.links
        for link, asked_kw in lease.links.items():
            if (sent_kw := reading.links.get(link)) is not None and link not in self._tripped:
                off = _is_off(sent_kw, asked_kw, 2 * abs(asked_kw)) and asked_kw != 0
                if self._lasts((name, link), off, reading.time):
                    self._tripped.add(link)
                    yield f"link {link} carries {sent_kw:.4g} kW, not the {asked_kw:.4g} kW asked for"

    def _keep_failed_gensets_out(self, name: str, reading: Telemetry) -> None:
        """While others carry the load. A plan would stop them for a cheaper one that may fail again."""
        if not self._failed:
            return
        microgrid = self._site.microgrids[self._site.index[name]]
        running = [g for g in microgrid.gensets if g.values(reading).get("kw", 0.0) < -OFF_KW]
        needed_kw = (reading.load_kw or 0.0) - (reading.renewable_kw or 0.0)
        if reading.on_grid is not False:
            needed_kw -= self.limits.import_kw[self._site.index[name]]
        carried = bool(running) and sum(g.max_kw for g in running) >= needed_kw
        for genset in microgrid.gensets:
            if (text := self._failed.get((name, genset.name))) is None:
                continue
            if carried and genset not in running:
                self._release(name, genset.name, text)
            elif genset.name not in self._released.get(name, ()):
                del self._failed[name, genset.name]

    def _release(self, name: str, asset: str, text: str) -> None:
        self._released.setdefault(name, set()).add(asset)
        self.protections.setdefault(name, {})[Protection.ASSET_NOT_FOLLOWING] = text

    def _observe_cars(self, name: str, reading: Telemetry, lease: Setpoint | None) -> None:
        for car in self._site.microgrids[self._site.index[name]].named_assets:
            if not isinstance(car, Car) or not car.is_available(reading):
                continue
            told, key = car.values(reading), (name, car.name)
            if told[PLUGGED_IN.name] > 0.5:
                offered_kw = car.values(lease).get("kw", 0.0) if lease else 0.0
                self._uptakes.setdefault(key, CarUptake(car)).observe(told["kw"], offered_kw, reading.time)
            else:
                self._uptakes.pop(key, None)

    def _assets_stray(self, name: str, reading: Telemetry, lease: Setpoint) -> Iterator[str]:
        for asset in self._site.microgrids[self._site.index[name]].named_assets:
            kw, asked_kw = (asset.values(message).get("kw") for message in (reading, lease))
            rated_kw = max(map(abs, asset.rated_kw))
            off = kw is not None and asked_kw is not None and _is_off(kw, asked_kw, rated_kw)
            if isinstance(asset, Car):  # its command is a cap
                off = off and (kw or 0.0) > (asked_kw or 0.0)
            elif asset.switched and asked_kw:
                off = off and (kw or 0.0) < asked_kw
            elif reading.on_grid is False:  # a source that runs in an island follows the load
                off = off and (kw or 0.0) > -OFF_KW
            idle = isinstance(asset, Genset) and kw is not None and kw > -OFF_KW > (asked_kw or 0.0) / 2
            if self._lasts((name, f"/{asset.name}"), off or idle, reading.time, GENSET_START * idle):
                text = f"{asset.name} runs at {kw:.4g} kW, not the {asked_kw:.4g} kW that it was asked for"
                # One that only draws less may be in a quiet part of its run, which a release would end.
                if not asset.balancing and (kw or 0.0) > (asked_kw or 0.0):
                    self._release(name, asset.name, text)
                if idle:
                    self._failed[name, asset.name] = text
                yield text

    def _battery_strays(self, name: str, reading: Telemetry, lease: Setpoint) -> str | None:
        microgrid, kw = self._site.microgrids[self._site.index[name]], reading.battery_kw
        if (battery := microgrid.battery) is None or kw is None or reading.soc is None:
            return None
        recent = self._asked[name]
        recent.append(
            (
                reading.time,
                self._asked_kw(name, reading, lease, (-battery.max_discharge_kw, battery.max_charge_kw)),
            )
        )
        while abs(reading.time - recent[0][0]) > ANSWER:
            recent.popleft()
        asked_kw = _clip(kw, min(asked for _, asked in recent), max(asked for _, asked in recent))
        moved_kw, self._last_kw[name] = abs(kw - self._last_kw.get(name, inf)), kw
        steady = moved_kw < max(STEADY_KW, STEADY_FRACTION * abs(asked_kw - kw))
        import_kw, export_kw, _ = self.limits.kw[:, self._site.index[name]]
        past = not -export_kw - STEADY_KW <= (reading.grid_kw or 0.0) <= import_kw + STEADY_KW
        allowed_kw = STEADY_KW if past else max(STEADY_KW, STEADY_FRACTION / 2 * asked_kw)
        if steady and asked_kw > max(kw, 0.0) + allowed_kw:
            self._short_at[name] = reading.time
        if name in self._short_at and abs(reading.time - self._short_at[name]) < SHORTFALL_MEMORY:
            self.taking_kw[name] = max(kw, 0.0)
        room = battery.max_soc - reading.soc if asked_kw > 0 else reading.soc - battery.min_soc
        tapering = room < NEAR_BAND and abs(kw) < abs(asked_kw)
        off = not tapering and _is_off(kw, asked_kw, max(battery.max_charge_kw, battery.max_discharge_kw))
        if (name, BATTERY) not in self._astray_since or abs(kw - asked_kw) < self._off_kw[name] - OFF_KW:
            self._astray_since.pop((name, BATTERY), None)  # it is still on its way
            self._off_kw[name] = abs(kw - asked_kw)
        # A link's flow counts on the battery, and only a new plan can change that flow.
        urgent = off and steady and past and any(lease.links.values()) and len(recent) > 1
        if not (self._lasts((name, BATTERY), off, reading.time) or urgent):
            return None
        text = f"its battery runs at {kw:.4g} kW, not the {asked_kw:.4g} kW that it was asked for"
        along_kw, state = kw if asked_kw > 0 else -kw, Protection.NOT_FOLLOWING
        if -OFF_KW <= along_kw < abs(asked_kw):
            caps_kw, state = list(self._caps_kw.get(name, (inf, inf))), Protection.FALLS_SHORT
            caps_kw[asked_kw < 0] = max(along_kw, 0.0)
            self._caps_kw[name] = tuple(caps_kw)
        self.protections.setdefault(name, {})[state] = text
        return text

    def _asked_kw(
        self, name: str, reading: Telemetry, lease: Setpoint, rated_kw: tuple[float, float]
    ) -> float:
        """What the lease makes of this reading, for a device that holds its own meter."""
        band = lease.grid_min_kw, lease.grid_max_kw
        microgrid = self._site.microgrids[self._site.index[name]]
        if microgrid.battery_device.takes_meter_target:
            band = lease.grid_kw, lease.grid_kw
        if reading.grid_kw is None or reading.battery_kw is None:
            return lease.battery_kw if band == (None, None) else reading.battery_kw or 0.0
        other_kw = reading.grid_kw - reading.battery_kw
        kw = _clip(lease.battery_kw + other_kw, *band) - other_kw
        return _clip(_clip(kw, lease.battery_min_kw, lease.battery_max_kw), *rated_kw)

    def _lasts(self, key: tuple[str, str], off: bool, time: datetime, grace: timedelta = timedelta()) -> bool:
        since = self._astray_since.pop(key, time)
        if off and time - since < max(grace, timedelta(seconds=self._site.control.lease_seconds)):
            self._astray_since[key] = min(since, time)
            return False
        return off


def _clip(kw: float, lowest_kw: float | None, highest_kw: float | None) -> float:
    return min(max(kw, -inf if lowest_kw is None else lowest_kw), inf if highest_kw is None else highest_kw)


def _is_off(measured_kw: float, asked_kw: float, scale_kw: float) -> bool:
    return abs(measured_kw - asked_kw) > max(OFF_FRACTION * scale_kw, OFF_KW)
