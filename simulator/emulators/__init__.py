"""Simulated microgrids that speak a vendor's protocol, written apart from the adapters that they test."""

from collections.abc import Callable

from simulator.emulators.mapped import MappedEmulator
from simulator.emulators.victron import VictronEmulator
from simulator.emulators.wire import Emulator, Wire

EMULATORS: dict[str, Callable[[Wire], Emulator]] = {"mapped": MappedEmulator, "victron": VictronEmulator}
