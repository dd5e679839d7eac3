"""The plant's equipment as a device with no lease drives it: what was last set stays."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, runtime_checkable

from adapters.mqtt import Message
from adapters.payloads import PayloadError
from adapters.protocol import Topics, decode_setpoint
from gridmodel.errors import InputError, quoted
from gridmodel.messages import PHASES, Telemetry
from gridmodel.settings.mqtt import BrokerSettings
from simulator.emulators.wire import Wire, standing


@runtime_checkable
class Regulator(Protocol):
    """A device that can hold its own meter at a target."""

    def regulate(self, reading: Telemetry) -> None:
        """Move the battery for this reading, and tell nobody."""
        ...


def scheduled_kw(reading: Telemetry) -> float:
    return sum(values.get("kw", 0.0) for values in reading.assets.values())


def other_kw(reading: Telemetry) -> float:
    """What a device that regulates its meter has to make up for: the meter, less its own battery."""
    if reading.grid_kw is None or reading.battery_kw is None:
        return (reading.load_kw or 0.0) + scheduled_kw(reading) - (reading.renewable_kw or 0.0)
    return reading.grid_kw - reading.battery_kw


def is_on_grid(reading: Telemetry) -> bool:
    """An inverter knows of an outage by its own voltage, whether or not the plant's telemetry names it."""
    return reading.on_grid is not False and reading.voltage_pu != 0


class Terminal(NamedTuple):
    """What a meter shows for one phase."""

    watts: float | None = None  # > 0 imports
    amps: float | None = None  # signed like the power
    volts: float | None = None


def phase_values(wire: Wire, reading: Telemetry) -> dict[str, Sequence[float | None]]:
    """The readings by phase. Where the plant does not tell the phases apart, they are balanced."""
    own, grid_kw, volts = wire.scope.microgrid.phase, reading.grid_kw, _nominal_volts(wire)
    shares = [float(phase == own) if own else 1 / 3 for phase in PHASES]
    kw = reading.phase_kw or [None if grid_kw is None else share * grid_kw for share in shares]
    return {
        "phase_kw": kw,
        "phase_amps": reading.phase_amps or [each and 1000 * abs(each) / volts for each in kw],
        "phase_pu": reading.phase_pu or [reading.voltage_pu] * 3,
    }


def meter_phases(wire: Wire, reading: Telemetry) -> list[Terminal]:
    """A connection on one phase is on the first of the three terminals."""
    own, volts = wire.scope.microgrid.phase, _nominal_volts(wire)
    terminals = [
        Terminal(kw and 1000 * kw, amps and math.copysign(amps, kw or 0.0), pu and pu * volts)
        for kw, amps, pu in zip(*phase_values(wire, reading).values(), strict=True)
    ]
    return [terminals[PHASES.index(own)], Terminal(), Terminal()] if own else terminals


def _nominal_volts(wire: Wire) -> float:
    return float(wire.site.phase_voltage_v[wire.site.index[wire.name]])


class Equipment:
    def __init__(self, wire: Wire, own_broker: BrokerSettings | None) -> None:
        if own_broker and not wire.is_private:
            kind = f"{wire.scope.asset.kind}." if wire.scope.asset else ""
            raise InputError(
                f"{wire.site.path}: microgrid {quoted(wire.name)}: a controller would reach the real device "
                f"through [microgrid.{kind}device.mqtt]; simulate a copy of the site without that table"
            )
        self._wire, self._paced = wire, False
        wire.subscribe(Topics(wire.site.name).setpoint(wire.scope.name), self._hear_copy)

    def hold(self, battery_kw: float | None, **fields: Any) -> None:
        """With no `battery_kw`, the battery is left to its own mode. `fields` are those of a setpoint."""
        fields |= {"battery_kw": battery_kw or 0.0, "battery_released": battery_kw is None}
        self._wire.hold(replace(standing(self._wire.now()), **fields))

    def written(self) -> None:
        """Count a write as the controller's command, unless the controller says when it has decided."""
        if not self._paced:
            self._wire.commanded_at = self._wire.now()

    def _hear_copy(self, message: Message) -> None:
        """Under a simulated clock a controller copies each setpoint here. Only its time is used."""
        with contextlib.suppress(PayloadError):
            self._wire.commanded_at, self._paced = decode_setpoint(message.payload).issued_at, True
