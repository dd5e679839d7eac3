"""A simulated device that speaks coopgrid's own protocol."""

import contextlib

from adapters.mqtt import Message
from adapters.payloads import PayloadError, read_object
from adapters.protocol import Topics, decode_setpoint, encode
from gridmodel.errors import quoted
from gridmodel.messages import Ack, Telemetry
from simulator.emulators.wire import Wire


class NativeEmulator:
    def __init__(self, wire: Wire) -> None:
        self._wire, self._topics = wire, Topics(wire.site.name)
        wire.subscribe(self._topics.setpoint(wire.scope.name), self._hear)

    def report(self, reading: Telemetry) -> None:
        own = self._wire.scope.overlay(reading, Telemetry(time=reading.time))
        self._wire.publish(self._topics.telemetry(self._wire.scope.name), encode(own))

    def _hear(self, message: Message) -> None:
        if message.retained:
            return
        try:
            setpoint = decode_setpoint(message.payload)
            if unknown := setpoint.assets.keys() - self._wire.scope.assets:
                raise PayloadError(f"this device has no asset {quoted(min(unknown))}")
            self._answer(self._wire.apply(setpoint))
        except PayloadError as error:
            with contextlib.suppress(PayloadError):  # with no id there is nobody to tell
                if isinstance(asked := read_object(message.payload).get("id"), str):
                    self._answer(Ack(id=asked, accepted=False, reason=str(error)))

    def _answer(self, ack: Ack) -> None:
        self._wire.publish(self._topics.ack(self._wire.scope.name), encode(ack))
