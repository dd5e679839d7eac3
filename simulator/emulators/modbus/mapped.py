"""The device that a `modbus` table describes: its readings and commands, the other way round."""

from collections import Counter, defaultdict
from datetime import datetime
from typing import Any

from gridmodel.messages import PHASES, Telemetry
from gridmodel.settings.modbus import ByDirection, ModbusDevice, RegisterCommand, RegisterReading
from simulator.emulators.equipment import is_on_grid, other_kw, phase_values
from simulator.emulators.modbus.bank import Bank
from simulator.emulators.modbus.base import ModbusEmulator
from simulator.emulators.modbus.vendors import VENDORS
from simulator.emulators.wire import Wire


def modbus_emulator(wire: Wire) -> ModbusEmulator:
    settings = wire.scope.settings
    assert isinstance(settings, ModbusDevice)
    return VENDORS[settings.profile](wire) if settings.profile else RegisterEmulator(wire)


class RegisterEmulator(ModbusEmulator):
    """A group acts once a power is written and each fixed command has its value, until its timer ends."""

    def __init__(self, wire: Wire) -> None:
        super().__init__(wire)
        settings = wire.scope.settings
        assert isinstance(settings, ModbusDevice)
        self._settings, self.bank = settings, self._add(Bank(), *settings.address)
        self._groups: dict[str, list[RegisterCommand]] = defaultdict(list)
        for command in settings.command:
            self._groups[command.group].append(command)
            self._free(command)
            self.bank.writable |= {command.address, command.address + command.type.endswith("32")}
        for need in settings.require:
            self.bank.set(need.address, need.values[0], need.type, need.low_first)
        self._lapses = {name: self._timer() for name in self._groups}
        self._engaged: set[str] = set()
        self._show(self._reading)

    def regulate(self, reading: Telemetry) -> None:
        if self._settings.takes_meter_target:
            self._reading = reading
            self._drive()

    def _show(self, reading: Telemetry) -> None:
        parts = Counter((mapping.field, mapping.link, mapping.phase) for mapping in self._settings.reading)
        for mapping in self._settings.reading:
            if mapping.phase:
                value = phase_values(self._wire, reading)[mapping.field][PHASES.index(mapping.phase)]
            else:
                value = _value(mapping, reading)
            if mapping.field != "on_grid" and value is not None:
                value /= parts[mapping.field, mapping.link, mapping.phase] * mapping.factor
            if (factor_address := mapping.scale_address) is not None:
                for address in range(
                    min(factor_address, mapping.address), max(factor_address, mapping.address)
                ):
                    self.bank.words.setdefault(address, 0)
                self.bank.set(factor_address, 0)
            self.bank.set(mapping.address, value, mapping.type, mapping.low_first)

    def _written(self, span: range) -> None:
        for name, commands in self._groups.items():
            written = [command for command in commands if command.address in span]
            if any(c.carries_value or c.renews or c.timer for c in written):
                self._engaged.add(name)
            if any(c.carries_value and self._get(c) == c.release for c in written) and all(
                c.carries_value or c.timer for c in commands
            ):
                self._engaged.discard(name)
            if any(command.timer or command.renews for command in written):
                timers = (self._get(c) * (60 if c.timer == "minutes" else 1) for c in commands if c.timer)
                self._lapses[name].start(self._wire.now(), next(timers, self._settings.timeout_seconds or 0))

    def _run_timers(self, now: datetime) -> None:
        for name, timer in self._lapses.items():
            if timer.has_ended(now):
                self._engaged.discard(name)
                for command in self._groups[name]:
                    self._free(command)

    def _held(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"battery_kw": None, "links": {}, "assets": defaultdict(dict)}
        for name in self._engaged:
            commands = self._groups[name]
            if any(isinstance(c.value, float) and self._get(c) != c.value for c in commands):
                continue
            first, kw = commands[0], {c.field: self._get(c) / c.factor for c in commands if c.carries_value}
            if first.link:
                fields["links"][first.link] = kw["sent_kw"]
            elif first.asset:
                fields["assets"][first.asset][first.channel] = kw[first.field]
            elif first.field == "renewable_limit_kw":
                fields[first.field] = max(kw[first.field], 0.0)
            elif first.field == "reactive_kvar":
                fields[first.field] = kw[first.field]
            else:
                fields["battery_kw"] = self._battery_kw(commands, kw)
        return fields | {"assets": dict(fields["assets"])}

    def _battery_kw(self, commands: list[RegisterCommand], kw: dict[str, float]) -> float | None:
        for command in commands:
            if isinstance(modes := command.value, ByDirection):
                powers = {
                    modes.idle: 0.0,
                    modes.charge: kw["charge_kw"],
                    modes.discharge: -kw["discharge_kw"],
                }
                return powers.get(self._get(command))
        if "grid_kw" in kw:
            return kw["grid_kw"] - other_kw(self._reading)
        return kw.get("battery_kw", kw.get("charge_kw", 0.0) - kw.get("discharge_kw", 0.0))

    def _get(self, command: RegisterCommand) -> float:
        return self.bank.get(command.address, command.type, command.low_first)

    def _free(self, command: RegisterCommand) -> None:
        value = command.release if isinstance(command.release, float) else 0
        self.bank.set(command.address, value, command.type, command.low_first)


def _value(mapping: RegisterReading, reading: Telemetry) -> float | None:
    if mapping.field == "on_grid":
        return is_on_grid(reading) == (mapping.sign > 0)
    own = reading.assets.get(mapping.asset, {}) if mapping.asset else vars(reading)
    return reading.links.get(mapping.link) if mapping.link else own.get(mapping.channel)
