"""What the simulated Modbus devices share: their addresses, their timers, and the scenario's faults."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from datetime import datetime, timedelta
from typing import Any

from adapters.devices.modbus.link import place, require_extra
from adapters.endpoint import is_loopback
from gridmodel.errors import InputError, quoted
from gridmodel.messages import Telemetry
from simulator.emulators.equipment import Equipment, Terminal
from simulator.emulators.modbus.bank import Bank, Silent
from simulator.emulators.wire import Wire

LONGEST_DELAY_SECONDS = 10.0  # of wall time; no client waits longer


class Timer:
    """On the plant's clock. Started with zero seconds, it never ends."""

    def __init__(self) -> None:
        self.ends_at: datetime | None = None

    def start(self, now: datetime, seconds: float) -> None:
        self.ends_at = now + timedelta(seconds=seconds) if seconds > 0 else None

    def has_ended(self, now: datetime) -> bool:
        """True once."""
        ended = self.ends_at is not None and self.ends_at <= now
        self.ends_at = None if ended else self.ends_at
        return ended

    def left_seconds(self, now: datetime) -> float:
        return (self.ends_at - now).total_seconds() if self.ends_at else 0.0


class ModbusEmulator(ABC):
    def __init__(self, wire: Wire) -> None:
        self._wire, self._equipment = wire, Equipment(wire, None)
        self._place = f"{wire.site.path}: microgrid {quoted(wire.name)}"
        try:
            require_extra()
        except ImportError as error:
            raise InputError(f"{self._place}: {error}") from None
        self._reading = Telemetry(time=wire.now())
        self._timers: list[Timer] = []
        # By host and port, then by unit id: the whole plant's units that no server has yet.
        self._unserved: dict[tuple[str, int], dict[int, Bank]] = wire.shared.setdefault("modbus", {})

    @abstractmethod
    def _show(self, reading: Telemetry) -> None:
        """Put a reading in the registers."""

    @abstractmethod
    def _written(self, span: range) -> None: ...

    @abstractmethod
    def _run_timers(self, now: datetime) -> None: ...

    @abstractmethod
    def _held(self) -> dict[str, Any]:
        """What the registers ask of the equipment: `battery_kw`, or None, and other fields of a setpoint."""

    def report(self, reading: Telemetry) -> None:
        self._reading = reading
        self._show(reading)
        self._drive()

    @contextlib.asynccontextmanager
    async def serve(self) -> AsyncIterator[None]:
        """In a private simulation, a real device's address is played on a free loopback port."""
        from simulator.emulators.modbus.server import Server

        async with contextlib.AsyncExitStack() as servers:
            while self._unserved:
                (host, port), banks = self._unserved.popitem()
                server = Server(host, port, banks) if is_loopback(host) else Server("127.0.0.1", 0, banks)
                if not await server.listen():
                    raise InputError(
                        f"{self._place}: cannot listen on {place(host, port)}; give a free port above 1023"
                    )
                servers.callback(server.close)
                self._wire.stand_ins[host, port] = server.port
            yield

    def _add(self, bank: Bank, host: str, port: int, unit_id: int) -> Bank:
        if not (is_loopback(host) or self._wire.is_private):
            raise InputError(
                f"{self._place}: a controller would reach the real device at {host}; "
                'simulate a copy of the site with host = "127.0.0.1"'
            )
        if self._unserved.setdefault((host, port), {}).setdefault(unit_id, bank) is not bank:
            raise InputError(f"{self._place}: the plant cannot play two devices at {host} unit {unit_id}")
        bank.receive, bank.on_write = self._receive, self._take
        return bank

    def _timer(self) -> Timer:
        self._timers.append(Timer())
        return self._timers[-1]

    async def _receive(self) -> None:
        if (seconds := self._wire.delay_seconds()) is None or seconds > LONGEST_DELAY_SECONDS:
            raise Silent
        await asyncio.sleep(seconds)
        self._run_timers(self._wire.now())

    def _take(self, span: range) -> None:
        self._wire.hearing()
        self._written(span)
        self._equipment.written()
        self._drive()

    def _drive(self) -> None:
        """The plant is told when a timer ends, as that may be between two of its reports."""
        self._run_timers(self._wire.now())
        fields = self._held()
        if ends := [timer.ends_at for timer in self._timers if timer.ends_at]:
            fields["valid_until"] = min(ends)
        self._equipment.hold(fields.pop("battery_kw"), **fields)


def show_sunspec_meter(bank: Bank, at: int, total_w: float | None, phases: list[Terminal], sign: int) -> None:
    """In the layout of model 203, which starts at `at`."""
    powers = [total_w, *(phase.watts for phase in phases)]
    bank.set_scaled({at + 18 + k: w and sign * w for k, w in enumerate(powers)}, at + 22)
    bank.set_scaled({at + 3 + k: phase.amps for k, phase in enumerate(phases)}, at + 6)
    bank.set_scaled({at + 8 + k: phase.volts for k, phase in enumerate(phases)}, at + 15)


def watts(kw: float | None, sign: int = 1) -> float | None:
    return None if kw is None else sign * 1000 * kw
