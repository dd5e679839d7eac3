"""The site as a Home Assistant device, announced by MQTT discovery."""

import json
import math
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from adapters.mqtt import Connection, Message
from adapters.payloads import LATEST_EPOCH_SECONDS
from adapters.protocol import ONLINE, Topics
from gridmodel.assets.base import Channel
from gridmodel.messages import Setpoint, Telemetry
from gridmodel.secrets import redacted
from gridmodel.settings.mqtt import HomeAssistant as Settings
from gridmodel.site import Site

MAX_PLAN_SLOTS = 192  # Home Assistant records no more than 16 kB of attributes
MAX_PROBLEMS = 10
LARGEST_SETTING = 1e6  # a number entity must have bounds
DEVICE_CLASSES = {"kW": "power", "kWh": "energy_storage", "°C": "temperature", "V": "voltage", "A": "current"}
DEVICE_CLASSES |= {"var": "reactive_power"}


@dataclass(frozen=True)
class Figure:
    """One entity with its state: a binary sensor for a problem, or else a sensor."""

    key: str
    label: str
    unit: str | None  # None for text; "problem" for a binary sensor
    value: float | str | None
    microgrid: str | None = None

    @property
    def id(self) -> str:
        return _identifier(f"figure/{self.microgrid or ''}/{self.key}").replace("-", "_")


@dataclass(frozen=True, kw_only=True)
class Overview:
    """What is shown. A value that is None or left out appears as unknown."""

    problems: Sequence[str] = ()
    paused: bool = False
    price: float | None = None
    saving: float | None = None
    saving_since: datetime  # when `saving` was zero. From this Home Assistant tells a restart from a loss
    battery_kw: Mapping[str, float | None] = field(default_factory=dict)  # what the leases in force ask for
    modes: Mapping[str, Mapping[str, object]] = field(default_factory=dict)  # each `mode`, and its attributes
    slots: Sequence[datetime] = ()
    plan_kw: Mapping[str, Sequence[float]] = field(default_factory=dict)
    readings: Mapping[str, Telemetry | None] = field(default_factory=dict)
    setpoints: Mapping[str, Setpoint | None] = field(default_factory=dict)
    figures: Sequence[Figure] = ()  # entities that only some sites have; each is announced when first shown


def config_topic(site: Site, settings: Settings) -> str:
    return f"{settings.discovery_prefix}/device/coopgrid_{_identifier(site.name)}/config"


def _identifier(name: str) -> str:
    """Only the letters that Home Assistant allows, and still different for each name."""
    plain = re.sub(r"[^A-Za-z0-9-]", "_", name)
    return plain if "_" not in plain else f"{plain}_{zlib.crc32(name.encode()):08x}"


def _channel_key(microgrid: str, asset: str, channel: Channel) -> str:
    """Both an entity's id and a name in its template, so it has no hyphen."""
    side = "setpoint" if channel.commanded else "reading"
    return _identifier(f"{side}/{microgrid}/{asset}/{channel.name}").replace("-", "_")


class HomeAssistant:
    """Does nothing unless the site has `[mqtt.home_assistant]`. `on_pause` hears the pause switch."""

    def __init__(self, site: Site, connection: Connection, on_pause: Callable[[bool], object]) -> None:
        self._site, self._connection, self._on_pause = site, connection, on_pause
        self._topics, self._settings = Topics(site.name), site.mqtt.home_assistant
        self._batteries = [microgrid.name for microgrid in site.microgrids if microgrid.battery]
        self._channels = {
            _channel_key(m.name, asset.name, channel): (m.name, asset, channel)
            for m in site.microgrids
            for asset in m.named_assets
            for channel in asset.channels
        }
        self._figures: dict[str, Figure] = {}
        self._shown: dict[str, str] = {}  # topic: payload
        self._stops: list[Callable[[], None]] = []
        if settings := self._settings:
            self._shown[config_topic(site, settings)] = json.dumps(self._config(settings))
            self._stops.append(connection.subscribe(f"{settings.discovery_prefix}/status", self._hear_birth))
            if settings.pause_switch:
                self._stops.append(connection.subscribe(self._topics.pause, self._hear_switch))
            self._stops.append(connection.on_connect(self._announce))

    def show(self, overview: Overview) -> None:
        """Publish what has changed."""
        if not (settings := self._settings):
            return
        count = len(self._figures)
        self._figures |= {figure.id: figure for figure in overview.figures}
        config = (
            {config_topic(self._site, settings): self._config(settings)} if len(self._figures) > count else {}
        )
        for topic, document in (self._states(overview) | config).items():
            if (payload := json.dumps(document)) != self._shown.get(topic):
                self._shown[topic] = payload
                self._connection.publish(topic, payload, retain=True)

    def close(self) -> None:
        while self._stops:
            self._stops.pop()()

    def _announce(self) -> None:
        for topic, payload in self._shown.items():
            self._connection.publish(topic, payload, retain=True)

    def _hear_birth(self, message: Message) -> None:
        if message.payload == ONLINE:
            self._announce()

    def _hear_switch(self, message: Message) -> None:
        if not message.retained and message.payload in (b"ON", b"OFF"):
            self._on_pause(message.payload == b"ON")

    def _states(self, overview: Overview) -> dict[str, dict[str, Any]]:
        states: dict[str, dict[str, Any]] = {
            self._topics.overview(): {
                "problem": "ON" if overview.problems else "OFF",
                "problems": [redacted(problem) for problem in overview.problems[:MAX_PROBLEMS]],
                "paused": "ON" if overview.paused else "OFF",
                "price": _rounded(overview.price, 5),
                "saving": _rounded(overview.saving, 2),
                "saving_since": overview.saving_since.isoformat(),
            }
        }
        slots = [slot.astimezone(self._site.zone).isoformat() for slot in overview.slots[:MAX_PLAN_SLOTS]]
        for name in self._batteries:
            soc, planned = getattr(overview.readings.get(name), "soc", None), overview.plan_kw.get(name, ())
            details = dict(overview.modes.get(name, {}))
            states[self._topics.overview(name)] = {
                "soc_percent": None if soc is None else _rounded(100 * soc, 1),
                "battery_kw": _rounded(overview.battery_kw.get(name), 3),
                "mode": details.pop("mode", None),
                "mode_details": details,
            }
            states[self._topics.plan(name)] = {
                "slots": slots[: len(planned)],
                "battery_kw": [_rounded(kw, 3) for kw in planned[: len(slots)]],
            }
        for key, (name, asset, channel) in self._channels.items():
            message = (overview.setpoints if channel.commanded else overview.readings).get(name)
            value = asset.values(message).get(channel.name, math.nan) if message else math.nan
            states.setdefault(self._topics.overview(name), {})[key] = self._state(channel, value)
        values = {figure.id: figure.value for figure in overview.figures}
        for key, figure in self._figures.items():
            state = values.get(key)
            if isinstance(state, bool):
                state = "ON" if state else "OFF"
            shown = state if isinstance(state, str) else _rounded(state, 4)
            states.setdefault(self._topics.overview(figure.microgrid), {})[key] = shown
        return states

    def _state(self, channel: Channel, value: float) -> str | float | None:
        if channel.unit == "time" and 0 < value < LATEST_EPOCH_SECONDS:
            time = datetime.fromtimestamp(value, self._site.zone)
            return f"{time:%Y-%m-%d %H:%M}" if channel.settable else time.isoformat(timespec="seconds")
        if channel.unit == "time":
            return "" if channel.settable else None
        if channel.unit == "switch":
            return "ON" if value > 0 else "OFF" if channel.settable or value == 0 else None
        return _rounded(value if channel.unit else 100 * value, 3)

    def _config(self, settings: Settings) -> dict[str, Any]:
        """Of a user's text, only ASCII letters and digits go into a template."""
        site, topics = self._site, self._topics
        components: dict[str, dict[str, Any]] = {
            "price": _sensor("Import price", "price", f"{site.currency}/kWh", None),
            "saving": _sensor("Saving", "saving", site.currency, "monetary")
            | {"state_class": "total", "last_reset_value_template": "{{ value_json.saving_since }}"},
            "health": _entity("binary_sensor", "Health", "problem")
            | {"device_class": "problem", "json_attributes_topic": topics.overview()}
            | {"json_attributes_template": "{{ {'problems': value_json.problems} | tojson }}"},
        }
        if settings.pause_switch:
            components["pause"] = _entity("switch", "Pause", "paused") | {"command_topic": topics.pause}
        for name in self._batteries:
            own = {"state_topic": topics.overview(name)}
            plan = _sensor(f"{name} planned battery power", "battery_kw", "kW", "power")
            components[f"{_identifier(name)}_soc"] = (
                _sensor(f"{name} charge", "soc_percent", "%", "battery") | own
            )
            components[f"{_identifier(name)}_plan"] = (
                plan | own | {"json_attributes_topic": topics.plan(name)}
            )
            components[f"{_identifier(name)}_mode"] = _entity("sensor", f"{name} mode", "mode") | {
                **own,
                "json_attributes_topic": topics.overview(name),
                "json_attributes_template": "{{ value_json.mode_details | tojson }}",
            }
        for key, (name, asset, channel) in self._channels.items():
            label, own = (
                f"{name} {asset.name} {channel.label.lower()}",
                {"state_topic": topics.overview(name)},
            )
            if channel.settable:
                own["command_topic"] = topics.setting(name, asset.name, channel.name)
            components[key] = (_control if channel.settable else _display)(label, key, channel) | own
        for key, figure in self._figures.items():
            components[key] = _figure(key, figure) | {"state_topic": topics.overview(figure.microgrid)}
        device = f"coopgrid_{_identifier(site.name)}"
        components = {key: entity | {"unique_id": f"{device}_{key}"} for key, entity in components.items()}
        return {
            "device": {"identifiers": [device], "name": f"coopgrid {site.name}"},
            "origin": {"name": "coopgrid"},
            "state_topic": topics.overview(),
            "availability_topic": topics.status,
            "qos": 1,
            "components": {"pause": {"platform": "switch"}} | components,  # a platform alone removes one
        }


def _entity(platform: str, name: str, key: str) -> dict[str, Any]:
    return {"platform": platform, "name": name, "value_template": f"{{{{ value_json.{key} }}}}"}


def _sensor(name: str, key: str, unit: str, device_class: str | None) -> dict[str, Any]:
    sensor = _entity("sensor", name, key) | {"unit_of_measurement": unit, "state_class": "measurement"}
    return sensor | {"device_class": device_class} if device_class else sensor


def _figure(key: str, figure: Figure) -> dict[str, Any]:
    name = " ".join(filter(None, (figure.microgrid, figure.label)))
    if figure.unit == "problem":
        return _entity("binary_sensor", name, key) | {"device_class": "problem"}
    if figure.unit is None:
        return _entity("sensor", name, key)
    return _sensor(name, key, figure.unit, DEVICE_CLASSES.get(figure.unit))


def _display(name: str, key: str, channel: Channel) -> dict[str, Any]:
    if channel.unit == "switch":
        return _entity("binary_sensor", name, key)
    if channel.unit == "time":
        return _entity("sensor", name, key) | {"device_class": "timestamp"}
    return _sensor(name, key, channel.unit or "%", DEVICE_CLASSES.get(channel.unit))


def _control(name: str, key: str, channel: Channel) -> dict[str, Any]:
    """A time is text: that takes 07:00 and can be emptied, and older releases have no MQTT datetime."""
    if channel.unit == "switch":
        return _entity("switch", name, key)
    if channel.unit == "time":
        return _entity("text", name, key) | {"max": 40, "command_template": "{{ value or 'null' }}"}
    factor = 1 if channel.unit else 100
    return _entity("number", name, key) | {
        "min": factor * max(channel.lowest, -LARGEST_SETTING),
        "max": factor * min(channel.highest, LARGEST_SETTING),
        "step": 0.1,
        "mode": "box",
        "unit_of_measurement": channel.unit or "%",
        "command_template": f"{{{{ value / {factor} }}}}",
    }


def _rounded(value: float | None, digits: int) -> float | None:
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None
