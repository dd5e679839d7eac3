"""Any Modbus device, by the registers of the site file or of a profile."""

import asyncio
from collections import defaultdict
from datetime import datetime, timedelta
from typing import Any

from adapters.devices import mapping
from adapters.devices.modbus.link import MAX_READ, ModbusError, Refused, Unreachable
from adapters.devices.modbus.phases import profile_phases, without_unlikely_voltages
from adapters.devices.modbus.polled import PolledAdapter, timer_steps
from adapters.devices.modbus.words import decode, encode, scaled, size
from adapters.devices.port import Port
from adapters.devices.scope import Scope
from gridmodel.messages import Setpoint
from gridmodel.settings.mapping import BATTERY_COMMANDS
from gridmodel.settings.modbus import ByDirection, ModbusDevice, Register, RegisterCommand, RegisterReading
from gridmodel.site import Site

TIMER_SECONDS = {"seconds": 1.0, "minutes": 60.0}
GROUPS = {"battery": "the battery", "renewable": "renewable_limit_kw", "reactive": "reactive_kvar"}
BATTERY_READINGS = ("soc", "battery_kw", "min_soc", "max_charge_kw", "max_discharge_kw")


class ModbusAdapter(PolledAdapter):
    """The commands of one asset, link or limit are a group, which is written, timed and released together."""

    def __init__(self, port: Port, settings: ModbusDevice, site: Site, scope: Scope) -> None:
        self._settings = settings = within(settings, scope)
        mapping.check(settings, site, scope)
        super().__init__(port, settings)
        self._scope, self._lease_seconds = scope, site.control.lease_seconds
        self._by_phase = profile_phases(settings, site, scope)
        self._blocks = _blocks(settings.reading + self._by_phase)
        self._groups: dict[str, list[RegisterCommand]] = defaultdict(list)
        for command in settings.command:
            self._groups[command.group].append(command)
            for value in command.constants:
                try:
                    _words(command, value)
                except Refused as error:
                    raise ValueError(f"the command at register {command.address}: {error}") from None
        self._held: dict[int, float] = {}  # by address: what was written, in the device's units
        self._freed: set[str] = set()
        self._lapses_at: dict[str, datetime] = {}  # when the device's timer ends a group's commands
        self._renew_at: datetime | None = None

    @property
    def after_crash(self) -> str | None:
        notes = []
        for name, commands in self._groups.items():
            if (seconds := self._lasts_seconds(commands, self._lease_seconds)) is None:
                notes.append(f"the last command for {name} stays in force")
            elif seconds > self._lease_seconds:
                notes.append(f"the last command for {name} stays in force for up to {seconds:g} s")
        if self._groups and self._settings.outlasts_timer:
            notes.append(self._settings.outlasts_timer)
        return ", and ".join(notes) or None

    def timer_seconds(self, lease_seconds: float, asset: str) -> float | None:
        commands = self._groups.get(GROUPS[asset])
        return self._lasts_seconds(commands, lease_seconds) if commands else None

    async def tend(self) -> None:
        """Feed a watchdog that is shorter than the lease."""
        if self._in_force and self._renew_at and self._renew_at <= self._port.now():
            self._renew_at = self._port.now() + timedelta(seconds=1)
            if not (self._applying or self._commanding.locked()):
                await self.apply(self._in_force)

    async def _read(self) -> dict[str, Any]:
        """A block that is refused costs only its own readings."""
        words: dict[tuple[str, int], int] = {}
        for table, address, count in self._blocks:
            try:
                block = await self._unit.read(address, count, table)
                words |= {(table, address + k): word for k, word in enumerate(block)}
                self._port.faults.pop(f"register {address}", None)
            except Refused as error:
                self._port.faults[f"register {address}"] = str(error)
        values = ((reading, _value(reading, words)) for reading in self._settings.reading + self._by_phase)
        fields = mapping.summed(values, self._settings, self._scope.microgrid)
        maps_voltage = self._settings.reads("phase_pu") or self._settings.reads("voltage_pu")
        return fields if maps_voltage else without_unlikely_voltages(fields, self._scope)

    async def _write(self, setpoint: Setpoint) -> None:
        if reason := mapping.objection(self._settings, self._scope, setpoint):
            raise Refused(reason)
        self._renew_at = None
        for name, commands in self._groups.items():
            if mapping.wanted_kw(commands[0], setpoint) is None:
                await self._free_group(name)
                continue
            try:
                await self._write_group(name, setpoint)
            except (ModbusError, asyncio.CancelledError):
                self._forget(name)
                raise

    async def _write_group(self, name: str, setpoint: Setpoint) -> None:
        commands, now = self._groups[name], self._port.now()
        if name in self._freed or self._lapses_at.get(name, now) <= now:
            await self._check_requirements()
        if name in self._lapses_at and self._lapses_at[name] <= now:
            self._forget(name)
        values = self._values(commands, setpoint, now)
        for command, value in values:
            _words(command, value)  # nothing is sent unless all can be
        self._freed.discard(name)
        for command, value in values:
            if command.timer or command.renews or await self._differs(command, value):
                await self._put(command, value)
        left = (setpoint.valid_until - now).total_seconds()
        if (seconds := self._lasts_seconds(commands, left)) is not None:
            self._lapses_at[name] = now + timedelta(seconds=seconds)
            if seconds < left - max(TIMER_SECONDS.get(c.timer or "", 0) for c in commands):
                self._renew_at = min(
                    self._renew_at or setpoint.valid_until, now + timedelta(seconds=seconds / 3)
                )

    def _values(
        self, commands: list[RegisterCommand], setpoint: Setpoint, now: datetime
    ) -> list[tuple[RegisterCommand, float]]:
        """What to write, in order. Beside a register for the direction, only that direction's power."""
        switches = [(c, c.value) for c in commands if isinstance(c.value, ByDirection)]
        unused = "" if not switches else "charge_kw" if setpoint.battery_kw < 0 else "discharge_kw"
        powers = [c.address for c in commands if c.carries_value]
        values: list[tuple[RegisterCommand, float]] = [
            (command, modes.idle)  # where both directions share a register, stop before the turn
            for command, modes in switches
            if modes.idle is not None
            and len(set(powers)) < len(powers)
            and self._held.get(command.address) not in (modes.idle, modes.at(setpoint.battery_kw))
        ]
        for command in commands:
            if command.timer:
                steps = timer_steps(setpoint, now, TIMER_SECONDS[command.timer])
                values.append((command, min(steps, command.max_timer)))
            elif isinstance(command.value, ByDirection):
                values.append((command, command.value.at(setpoint.battery_kw)))
            elif command.value is not None:
                values.append((command, command.value))
            elif command.field != unused:
                kw = command.writable_kw(mapping.wanted_kw(command, setpoint) or 0.0)
                held = self._held.get(command.address)
                keeps = held is not None and command.may_keep(held / command.factor, kw)
                values.append((command, held if held is not None and keeps else kw * command.factor))
        return values

    async def _differs(self, command: RegisterCommand, value: float) -> bool:
        """An unchanged value is not written again, unless the device shows that it has lost it."""
        if self._held.get(command.address) != value:
            return True
        words = _words(command, value)
        return command.read_back and await self._unit.read(command.address, len(words)) != words

    async def _put(self, command: RegisterCommand, value: float) -> None:
        words = _words(command, value)
        await self._unit.write(command.address, words)
        if command.read_back and (kept := await self._unit.read(command.address, len(words))) != words:
            shown = decode(kept, command.type, command.low_first)
            if not (command.timer and 0 < (shown or 0) <= value):  # some count down where they were written
                raise Refused(
                    f"{self._unit} was sent {value:g} at register {command.address}, and has {shown}"
                )
        self._held[command.address] = value

    async def _check_requirements(self) -> None:
        for need in self._settings.require:
            words = await self._unit.read(need.address, size(need.type))
            if (value := decode(words, need.type, need.low_first)) not in need.values:
                raise Refused(
                    f"register {need.address} is {value if value is None else int(value)}; {need.fix}"
                )

    async def _free(self) -> None:
        """One group that is refused does not keep the others from being freed."""
        failure = None
        for name in reversed(self._groups):
            try:
                await self._free_group(name)
            except Refused as error:
                failure = error
        if failure:
            raise failure

    async def _free_group(self, name: str) -> None:
        if name in self._freed:
            return
        failure = None
        for command in reversed(self._groups[name]):
            try:
                if (value := self._release_value(command)) is not None:
                    await self._put(command, value)
            except Refused as error:
                failure = error
            except (Unreachable, asyncio.CancelledError):
                self._forget(name)
                raise
        self._forget(name)
        if failure:
            raise failure
        self._freed.add(name)

    def _release_value(self, command: RegisterCommand) -> float | None:
        if command.release != "rating":
            is_limit = command.release is None and command.max_kw
            return command.writable_kw(command.ceiling_kw) * command.factor if is_limit else command.release
        battery = self._scope.microgrid.battery
        assert battery
        kw = battery.max_charge_kw if command.field == "charge_kw" else battery.max_discharge_kw
        return command.writable_kw(kw) * command.factor

    def _forget(self, name: str) -> None:
        for command in self._groups[name]:
            self._held.pop(command.address, None)

    def _lasts_seconds(self, commands: list[RegisterCommand], lease_seconds: float) -> float | None:
        """For how long the device keeps these commands by itself. None: for ever."""
        for command in commands:
            if command.timer:
                step = TIMER_SECONDS[command.timer]
                return step * min(max(lease_seconds // step, 1), command.max_timer)
        return self._settings.timeout_seconds if any(command.renews for command in commands) else None


def _words(register: Register, value: float) -> list[int]:
    return encode(value, register.type, register.low_first)


def _value(reading: RegisterReading, words: dict[tuple[str, int], int]) -> float | None:
    own = [words.get((reading.table, reading.address + k)) for k in range(size(reading.type))]
    if None in own:
        return None
    value = decode([word or 0 for word in own], reading.type, reading.low_first)
    if value is None:
        return 0.0 if reading.invalid_means_zero else None
    if reading.scale_address is not None:
        value = scaled(value, decode([words[reading.table, reading.scale_address]], "int16"))
    if value is not None and reading.field == "on_grid":
        return float(bool(value) != (reading.sign > 0))
    return None if value is None else value * reading.factor


def _blocks(readings: tuple[RegisterReading, ...]) -> list[tuple[str, int, int]]:
    """Table, address and count of each request. No gap is read, but that before a value's scale factor."""
    spans = []
    for reading in readings:
        ends = reading.address, reading.address + size(reading.type) - 1, reading.scale_address
        used = [address for address in ends if address is not None]
        spans.append((str(reading.table), min(used), max(used) + 1))
    merged: list[tuple[str, int, int]] = []
    for table, first, end in sorted(spans):
        if merged and merged[-1][0] == table and first <= merged[-1][2] and end - merged[-1][1] <= MAX_READ:
            _, first, before = merged.pop()
            end = max(end, before)
        merged.append((table, first, end))
    return [(table, first, end - first) for table, first, end in merged]


def within(settings: ModbusDevice, scope: Scope) -> ModbusDevice:
    """A profile maps a whole hybrid system. Only what is this device's is used."""

    def is_own(entry: RegisterReading | RegisterCommand) -> bool:
        is_command = isinstance(entry, RegisterCommand)
        if entry.field in (BATTERY_COMMANDS if is_command else BATTERY_READINGS):
            return scope.has_battery
        return bool(entry.asset) or scope.has(entry.field)

    own = {key: tuple(filter(is_own, getattr(settings, key))) for key in ("reading", "command")}
    return settings.model_copy(update=own) if settings.profile else settings
