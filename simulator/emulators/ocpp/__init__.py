"""A simulated OCPP 1.6J charger, written apart from the adapter that it tests."""

from adapters.ocpp import require_extra
from gridmodel.errors import InputError, quoted
from simulator.emulators.wire import Emulator, Wire


def ocpp_emulator(wire: Wire) -> Emulator:
    try:
        require_extra()
        from simulator.emulators.ocpp.charger import ChargerEmulator

        return ChargerEmulator(wire)
    except (ImportError, ValueError) as error:
        raise InputError(f"{wire.site.path}: microgrid {quoted(wire.name)}: {error}") from None
