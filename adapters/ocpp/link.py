"""Calls and answers on one charger's websocket, checked against OCPP's schemas in both directions.

The library's own `ChargePoint` is not used: it queues answers that nobody asked for without bound.
"""

import asyncio
import json
import secrets
from collections.abc import Awaitable, Callable, Mapping
from decimal import Decimal
from time import monotonic
from typing import Any, Protocol

from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, MessageType, get_validator, unpack
from websockets.exceptions import ConnectionClosed

from adapters.clock import Clock
from adapters.ocpp.meter import ENERGY, SCALES
from adapters.payloads import as_text

ANSWER_SECONDS = 10.0
FRAMES_PER_SECOND, BURST_FRAMES = 20.0, 200.0
BYTES_PER_FRAME = 1000  # a longer one counts as several
MAX_ID_LENGTH = 100  # OCPP says 36
UNREAD = {
    "StatusNotification": ("info", "vendorId", "vendorErrorCode"),
    "StopTransaction": ("transactionData", "reason", "idTag"),
}

Payload = Mapping[str, Any]


class NoAnswer(Exception):
    """The charger is gone, or did not answer in time."""


class Socket(Protocol):
    async def recv(self) -> str | bytes: ...

    def send(self, message: str) -> Awaitable[None]: ...


class Allowance:
    """A token bucket for one charger, over all its connections. A simulated clock fills it too."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._frames, self._at = clock, BURST_FRAMES, (monotonic(), clock.now())

    def spend(self, frames: float) -> float:
        """The seconds until it is out of debt."""
        (wall, time), self._at = self._at, (monotonic(), self._clock.now())
        seconds = max(self._at[0] - wall, (self._at[1] - time).total_seconds())
        self._frames = min(self._frames + seconds * FRAMES_PER_SECOND, BURST_FRAMES) - frames
        return max(-self._frames / FRAMES_PER_SECOND, 0.0)


def schema_error(kind: int, action: str, payload: object) -> str:
    """Empty if it passes. Limits are multiples of 0.1, which only decimal numbers can be."""
    number: type = float
    if kind == MessageType.Call and action in ("SetChargingProfile", "RemoteStartTransaction"):
        number, payload = Decimal, json.loads(json.dumps(payload), parse_float=Decimal)
    error = next(get_validator(kind, action, "1.6", parse_float=number).iter_errors(payload), None)
    return as_text(f"{action}: {error.message}") if error else ""


def _used_part(action: str, payload: dict[str, Any]) -> dict[str, Any]:
    """Chargers overrun lengths and invent units. In a field that is not read, that must lose no message."""
    if action == "BootNotification":
        return {"chargePointVendor": "", "chargePointModel": ""}
    entries = payload.get("meterValue")
    for entry in entries if isinstance(entries, list) else ():
        if isinstance(entry, dict) and isinstance(values := entry.get("sampledValue"), list):
            entry["sampledValue"] = [
                value if _is_read(value) else {"measurand": "Temperature", "value": ""} for value in values
            ]
    return {key: value for key, value in payload.items() if key not in UNREAD.get(action, ())}


def _is_read(value: object) -> bool:
    return not isinstance(value, dict) or value.get("measurand", ENERGY) in list(SCALES)


class Link:
    """`heard` is called after each frame, with what was wrong with it, if anything."""

    def __init__(
        self,
        socket: Socket,
        answers: Mapping[str, Callable[[Payload], Payload]],
        allowance: Allowance,
        heard: Callable[[str], object],
    ) -> None:
        self._socket, self._answers, self._allowance, self._heard = socket, answers, allowance, heard
        self._awaited: dict[str, asyncio.Future[object]] = {}
        self._ended, self._calling = False, asyncio.Lock()

    async def serve(self) -> None:
        """Until the connection ends. A charger that sends too much is read more slowly."""
        try:
            while True:
                frame = await self._socket.recv()
                answer, fault = self._take(frame)
                if answer:
                    await self._socket.send(answer.to_json())
                self._heard(fault)
                await asyncio.sleep(self._allowance.spend(max(len(frame) / BYTES_PER_FRAME, 1)))
        except ConnectionClosed:
            pass
        finally:
            self.end()

    def end(self) -> None:
        self._ended = True
        for answer in self._awaited.values():
            if not answer.done():
                answer.set_result(None)

    async def call(self, action: str, payload: Payload, is_due: Callable[[], bool] = lambda: True) -> Payload:
        """One at a time. An error, or an answer outside its schema, gives an empty one."""
        async with self._calling:
            if not is_due():  # it was overtaken while another connector's call was answered
                raise NoAnswer
            return await self._call(action, payload)

    async def _call(self, action: str, payload: Payload) -> Payload:
        if error := schema_error(MessageType.Call, action, payload):
            raise AssertionError(error)
        number = secrets.token_hex(8)
        self._awaited[number] = pending = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                await self._socket.send(Call(number, action, payload).to_json())
                answer = None if self._ended else await pending
        except (TimeoutError, ConnectionClosed):
            raise NoAnswer from None
        finally:
            del self._awaited[number]
        if self._ended:
            raise NoAnswer
        if not isinstance(answer, dict) or schema_error(MessageType.CallResult, action, answer):
            return {}
        return answer

    def _take(self, frame: str | bytes) -> tuple[Any, str]:
        try:
            message = unpack(frame)
        except (OCPPError, ValueError, RecursionError):
            return None, "a frame is not an OCPP message"
        if not isinstance(number := message.unique_id, str) or len(number) > MAX_ID_LENGTH:
            return None, "a message has no valid id"
        if not isinstance(message, Call):
            if (awaited := self._awaited.get(number)) and not awaited.done():
                awaited.set_result(message.payload if isinstance(message, CallResult) else None)
            return None, ""
        action, payload = message.action, message.payload
        if not isinstance(action, str) or action not in self._answers:
            return CallError(number, "NotImplemented", "", {}), ""
        if isinstance(payload, dict):
            payload = _used_part(action, payload)
        try:
            if not (fault := schema_error(MessageType.Call, action, payload)):
                return CallResult(number, self._answers[action](payload)), ""
        except (ValueError, OverflowError, RecursionError) as error:
            fault = as_text(f"{action}: {error}")
        return CallError(number, "FormationViolation", fault, {}), fault
