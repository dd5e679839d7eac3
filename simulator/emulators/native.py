"""The protocol that each simulated microgrid speaks."""

import contextlib

from adapters.mqtt import Message
from adapters.payloads import PayloadError, read_object
from adapters.protocol import Topics, decode_setpoint, encode
from gridmodel.errors import InputError, quoted
from gridmodel.messages import Ack, Telemetry
from simulator.emulators.wire import Emulator, Wire


def make_emulator(wire: Wire) -> Emulator:
    """The counterpart of the adapter that the site file gives this microgrid."""
    adapter: str = wire.site.microgrids[wire.site.index[wire.name]].device.adapter
    if adapter == "native":
        return NativeEmulator(wire)
    from simulator.emulators import EMULATORS

    if adapter not in EMULATORS:
        raise InputError(
            f"{wire.site.path}: microgrid {quoted(wire.name)}: the plant cannot emulate the adapter "
            f"{quoted(adapter)}; leave this microgrid to its own device with --real {wire.name}"
        )
    return EMULATORS[adapter](wire)


class NativeEmulator:
    """A device that speaks coopgrid's own protocol."""

    def __init__(self, wire: Wire) -> None:
        self._wire, self._topics = wire, Topics(wire.site.name)
        wire.subscribe(self._topics.setpoint(wire.name), self._hear)

    def report(self, reading: Telemetry) -> None:
        self._wire.publish(self._topics.telemetry(self._wire.name), encode(reading))

    def _hear(self, message: Message) -> None:
        if message.retained:
            return
        try:
            self._answer(self._wire.apply(decode_setpoint(message.payload)))
        except PayloadError as error:
            with contextlib.suppress(PayloadError):  # with no id there is nobody to tell
                if isinstance(asked := read_object(message.payload).get("id"), str):
                    self._answer(Ack(id=asked, accepted=False, reason=str(error)))

    def _answer(self, ack: Ack) -> None:
        self._wire.publish(self._topics.ack(self._wire.name), encode(ack))
