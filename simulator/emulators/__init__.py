"""Simulated devices that speak a vendor's protocol, written apart from the adapters that they test."""

from collections.abc import Callable

from gridmodel.errors import InputError, quoted
from simulator.emulators.mapped import MappedEmulator
from simulator.emulators.modbus.mapped import modbus_emulator
from simulator.emulators.modbus.sunspec import SunSpecEmulator
from simulator.emulators.native import NativeEmulator
from simulator.emulators.ocpp import ocpp_emulator
from simulator.emulators.victron import VictronEmulator
from simulator.emulators.wire import Emulator, Wire

EMULATORS: dict[str, Callable[[Wire], Emulator]] = {
    "native": NativeEmulator,
    "mapped": MappedEmulator,
    "victron": VictronEmulator,
    "sunspec": SunSpecEmulator,
    "modbus": modbus_emulator,
    "ocpp": ocpp_emulator,
}


def make_emulator(wire: Wire) -> Emulator:
    """The counterpart of the adapter that the site file gives this device."""
    if (adapter := wire.scope.settings.adapter) not in EMULATORS:
        raise InputError(
            f"{wire.site.path}: microgrid {quoted(wire.name)}: the plant cannot emulate the adapter "
            f"{quoted(adapter)}; leave this microgrid to its own device with --real {wire.name}"
        )
    return EMULATORS[adapter](wire)
