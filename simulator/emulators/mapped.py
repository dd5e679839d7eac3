"""The devices that a `mapped` table describes: its readings and commands, the other way round."""

import json
import math
import re
from collections import Counter
from typing import Any

from adapters.mqtt import Message
from adapters.payloads import as_number
from gridmodel.messages import PHASES, Telemetry
from gridmodel.settings.devices import VALUE, MappedCommand, MappedDevice, MappedReading
from gridmodel.settings.mapping import BATTERY_COMMANDS
from simulator.emulators.equipment import Equipment, is_on_grid, other_kw
from simulator.emulators.wire import Wire


class MappedEmulator:
    """A power command acts only once every fixed battery command, such as a mode switch, has come too."""

    def __init__(self, wire: Wire) -> None:
        settings = wire.scope.settings
        assert isinstance(settings, MappedDevice)
        self._wire, self._settings, self._equipment = wire, settings, Equipment(wire, settings.mqtt)
        self._parts = Counter((r.field, r.link, r.phase) for r in settings.reading)
        self._switches = {
            c for c in settings.command if c.field in BATTERY_COMMANDS and VALUE not in c.payload
        }
        owners_kw = min((command.ceiling_kw for command in settings.command), default=math.inf)
        self._owners_limit_kw = owners_kw if owners_kw < math.inf else None
        self._engaged: set[MappedCommand] = set()
        self._held_kw: dict[str, float] = {}  # by field
        self._links_kw: dict[str, float] = {}
        self._reading: Telemetry | None = None
        for topic in {t for command in settings.command for t in (command.topic, command.release_topic) if t}:
            wire.subscribe(topic, self._hear)

    def report(self, reading: Telemetry) -> None:
        self._reading = reading
        documents: dict[str, Any] = {}
        texts: dict[str, str] = {}
        for mapping in self._settings.reading:
            value = self._value(mapping, reading)
            document = _placed(documents.get(mapping.topic), mapping.path, value)
            if mapping.time_path:
                document = _placed(document, mapping.time_path, reading.time.isoformat())
            documents[mapping.topic] = document
            if mapping.valid_topic:
                asleep = mapping.invalid_means_zero and value == 0  # as a solar inverter is at night
                invalid = "1" if mapping.valid_payload == "0" else "0"
                texts[mapping.valid_topic] = invalid if asleep else mapping.valid_payload
            if mapping.heartbeat_topic:
                texts.setdefault(mapping.heartbeat_topic, str(int(reading.time.timestamp())))
        for topic, payload in (
            texts | {t: json.dumps(document) for t, document in documents.items()}
        ).items():
            self._wire.publish(topic, payload)
        self._drive()

    def regulate(self, reading: Telemetry) -> None:
        if "grid_kw" in self._held_kw:
            self._reading = reading
            self._drive()

    def _value(self, mapping: MappedReading, reading: Telemetry) -> float | None:
        if mapping.field == "on_grid":
            return is_on_grid(reading) == (mapping.sign > 0)
        own = reading.assets.get(mapping.asset, {}) if mapping.asset else vars(reading)
        ours = reading.links.get(mapping.link) if mapping.link else own.get(mapping.channel)
        if mapping.phase:
            by_phase = getattr(reading, mapping.channel)
            ours = by_phase[PHASES.index(mapping.phase)] if by_phase else self._balanced(mapping, reading)
        parts = self._parts[mapping.field, mapping.link, mapping.phase]
        return None if ours is None else ours / (parts * mapping.factor)

    def _balanced(self, mapping: MappedReading, reading: Telemetry) -> float | None:
        """What a phase's meter shows where the plant does not tell the phases apart."""
        if mapping.field == "phase_pu":
            return 1.0 if reading.voltage_pu is None else reading.voltage_pu
        if reading.grid_kw is None:
            return None
        site, phase = self._wire.site, self._wire.scope.microgrid.phase
        kw = reading.grid_kw * (phase == mapping.phase if phase else 1 / 3)
        volts = float(site.phase_voltage_v[site.index[self._wire.name]])
        return kw if mapping.field == "phase_kw" else 1000 * abs(kw) / volts

    def _hear(self, message: Message) -> None:
        if message.retained:
            return
        text = message.payload.decode(errors="replace")
        for command in self._settings.command:
            if message.topic == (command.release_topic or command.topic) and text == command.release:
                self._release(command)
            elif message.topic == command.topic:
                self._take(command, text)
        self._equipment.written()
        self._drive()

    def _take(self, command: MappedCommand, text: str) -> None:
        found = re.fullmatch(r"(-?[\d.]{1,30})".join(map(re.escape, command.payload.split(VALUE))), text)
        if found and not found.groups():
            self._engaged.add(command)
        elif found and (number := as_number(found[1])) is not None:
            held = self._links_kw if command.link else self._held_kw
            held[command.link or command.field] = number / command.factor

    def _release(self, command: MappedCommand) -> None:
        self._engaged.discard(command)
        if command.link:
            self._links_kw.pop(command.link, None)
        elif command not in self._switches:
            self._held_kw.pop(command.field, None)

    def _drive(self) -> None:
        held, reading = self._held_kw, self._reading
        limit_kw = held.get("renewable_limit_kw", self._owners_limit_kw)
        battery_kw = held.get("battery_kw", held.get("charge_kw", 0.0) - held.get("discharge_kw", 0.0))
        if "grid_kw" in held and reading:
            curtailing_kw = 0.0 if limit_kw is None else max((reading.renewable_kw or 0.0) - limit_kw, 0.0)
            battery_kw = held["grid_kw"] - other_kw(reading) - curtailing_kw
        commanded = self._switches <= self._engaged and not held.keys().isdisjoint(BATTERY_COMMANDS)
        assets: dict[str, dict[str, float]] = {}
        for command in self._settings.command:
            if command.asset and command.field in held:
                assets.setdefault(command.asset, {})[command.channel] = held[command.field]
        self._equipment.hold(
            battery_kw if commanded else None,
            renewable_limit_kw=limit_kw,
            reactive_kvar=held.get("reactive_kvar"),
            links=dict(self._links_kw),
            assets=assets,
        )


def _placed(document: Any, path: str | None, value: object) -> Any:
    """`document` with `value` at `path`, making what is missing on the way."""
    step = re.match(r"\[(\d*)\]|\.?([^.\[\]]+)", path or "")
    if step is None:
        return value
    rest = step.string[step.end() :]
    if key := step[2]:
        table = document if isinstance(document, dict) else {}
        inner = _placed(table.get(key), rest, value)
        return table | {key: [inner] if key == "*" and not isinstance(inner, list) else inner}
    index, items = int(step[1] or 0), document if isinstance(document, list) else []
    items += [None] * (index + 1 - len(items))
    items[index] = _placed(items[index], rest, value)
    return items
