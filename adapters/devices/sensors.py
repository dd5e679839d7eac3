"""A device's telemetry, put together from values on any topics."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from adapters.devices.mapping import summed
from adapters.devices.port import Port
from adapters.mqtt import Message
from adapters.payloads import PayloadError, as_flag, as_moment, as_reading, read_json
from gridmodel.errors import InputError
from gridmodel.io.responses.fields import select
from gridmodel.messages import Telemetry
from gridmodel.settings.devices import MappedDevice, MappedReading
from gridmodel.settings.equipment import Microgrid


@dataclass
class _Sensor:
    """The last value of one `[[reading]]`."""

    mapping: MappedReading
    port: Port
    max_age_seconds: float
    unit: str
    value: float | None = None
    seen: bool = False
    arrived: datetime | None = None  # of the last live value or heartbeat
    stamped: datetime | None = None  # the value's own time
    valid: bool | None = True  # None: `valid_topic` has not said
    invalid_at: datetime | None = None  # of the last live message that said so

    @property
    def is_zero(self) -> bool:
        return self.valid is False and self.mapping.invalid_means_zero

    @property
    def usable_value(self) -> float | None:
        return self.value if self.valid else 0.0 if self.is_zero else None

    @property
    def time(self) -> datetime | None:
        """When the value was last known to hold."""
        times = [self.stamped, self.port.dated(self.arrived)]
        if self.is_zero:
            times.append(self.port.dated(self.invalid_at))
        return max(filter(None, times), default=None)

    def hear_value(self, message: Message) -> None:
        mapping = self.mapping
        try:
            document = read_json(message.payload)
        except PayloadError:
            document = message.payload[:40].decode(errors="replace")  # bare text: a number, or "unavailable"
        try:
            found = select(document, mapping.path) if isinstance(document, dict | list) else [document]
            stamp = select(document, mapping.time_path) if mapping.time_path else []
        except InputError:
            if self.seen and isinstance(document, dict):
                return  # some devices send only the keys that changed
            self.value = None
            raise
        parts = [self._number(part) for one in found for part in (one if isinstance(one, list) else [one])]
        numbers = [part for part in parts if part is not None]
        whole = (
            numbers and len(numbers) == len(parts) and (isinstance(document, dict | list) or not mapping.path)
        )
        factor = 1.0 if mapping.field == "on_grid" else mapping.factor
        before, self.value, self.seen = self.value, factor * sum(numbers) if whole else None, True
        if mapping.time_path:
            self.stamped = as_moment(stamp[0]) if stamp else None
            if self.stamped is None:
                self.value = None
                raise PayloadError("time_path leads to no Unix time or time with an offset")
            self.stamped = self.port.not_ahead(self.stamped, self.max_age_seconds)
        elif not message.retained:
            self.arrived = self.port.now()
        elif not mapping.heartbeat_topic and (self.value != before or self.arrived is None):
            self.arrived = None
            raise PayloadError("a retained value has no age; wait for a new one, or set heartbeat_topic")

    def hear_heartbeat(self, message: Message) -> None:
        if not message.retained:
            self.arrived = self.port.now()

    def hear_validity(self, message: Message) -> None:
        said = message.payload.strip()
        self.valid = True if said == self.mapping.valid_payload.encode() else False if said else None
        if not message.retained:
            self.invalid_at = self.port.now()

    def _number(self, part: object) -> float | None:
        """`on_grid` counts the devices that are off the grid, so that its parts add up too."""
        if self.mapping.field == "on_grid":
            flag = as_flag(part)
            return None if flag is None else float(flag != (self.mapping.sign > 0))
        return as_reading(part, self.unit)


def _hear_all(handlers: list[Callable[[Message], None]], message: Message) -> None:
    """One reading that cannot be found does not hide the others in the same message."""
    failure = None
    for handler in handlers:
        try:
            handler(message)
        except ValueError as error:
            failure = error
    if failure:
        raise failure


class Sensors:
    """A field is missing while any of its parts is missing or too old."""

    def __init__(self, port: Port, settings: MappedDevice, microgrid: Microgrid) -> None:
        self._port, self._settings = port, settings
        units = {f"{a.name}.{c.name}": c.unit for a in microgrid.named_assets for c in a.measured()}
        self._sensors = [
            _Sensor(
                m,
                port,
                settings.max_age_seconds,
                units.get(m.field, ""),
                valid=None if m.valid_topic else True,
            )
            for m in settings.reading
        ]
        self._microgrid = microgrid
        handlers: dict[str | None, list[Callable[[Message], None]]] = defaultdict(list)
        for sensor in self._sensors:
            handlers[sensor.mapping.topic].append(sensor.hear_value)
            handlers[sensor.mapping.heartbeat_topic].append(sensor.hear_heartbeat)
            handlers[sensor.mapping.valid_topic].append(sensor.hear_validity)
        for topic in filter(None, handlers):
            port.subscribe(topic, partial(_hear_all, handlers[topic]))

    def is_fresh(self, time: datetime | None) -> bool:
        longest = self._port.max_age_seconds(self._settings.max_age_seconds)
        return time is not None and abs((self._port.now() - time).total_seconds()) <= longest

    def times(self) -> dict[str, datetime]:
        """For each field or link that has been heard of, the time of its oldest part."""
        dated = [(s.time, s.mapping.link or s.mapping.field) for s in self._sensors if s.time]
        return {key: time for time, key in sorted(dated, reverse=True)}

    def reading(self) -> Telemetry | None:
        """Dated by its newest part. When all are too old, the last values, which are then stale."""
        times = [sensor.time for sensor in self._sensors]
        fresh = [time for time in times if self.is_fresh(time)]
        if (newest := max(filter(None, fresh or times), default=None)) is None:
            return None
        values = (
            (sensor.mapping, sensor.usable_value if time and (self.is_fresh(time) or not fresh) else None)
            for sensor, time in zip(self._sensors, times, strict=True)
        )
        return Telemetry(time=newest, **summed(values, self._settings, self._microgrid))
