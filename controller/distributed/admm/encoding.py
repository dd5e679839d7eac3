"""The parties' messages as JSON. The decoder raises `PayloadError`, and nothing else."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import numpy as np

from adapters.inbound import LARGEST_PAYLOAD
from adapters.payloads import PayloadError, read_object
from controller.distributed.admm.messages import (
    Message,
    Offer,
    Position,
    Report,
    Room,
    Ruling,
    Scales,
    Stage,
    Terms,
)
from gridmodel.arrays import Floats
from gridmodel.settings.control import MAX_SLOTS

VERSION = 1
LARGEST_NUMBER = 1e15
LONGEST_NAME = 64
T = TypeVar("T")


@dataclass(frozen=True)
class RoundMessage:
    """A round's message. A slot may see several negotiations; the operator numbers them by `session`."""

    slot: int
    session: int
    message: Message
    again: bool = False  # the sender still lacks the receiver's message of this round


@dataclass(frozen=True)
class Heartbeat:
    """A party's sign of life between rounds, with how it stands toward the receiver."""

    slot: int
    wants: bool = False  # to the operator: it waits for a negotiation
    grid_kw: float | None = None  # to the operator: what its meter should show under the setpoint in force
    sent_kw: float | None = None  # to a neighbour: the link's flow in the setpoint that its devices accepted


def encode(word: RoundMessage | Heartbeat) -> bytes:
    """Raises `ValueError` rather than send a number that is not finite."""
    kind = "letter" if isinstance(word, RoundMessage) else "beacon"
    document = {"version": VERSION, "kind": kind, **_plain(word)}
    return json.dumps(document, default=_plain, allow_nan=False, separators=(",", ":")).encode()


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {key: field for key, field in vars(value).items() if field is not None}
    return value.tolist()


def decode(payload: bytes) -> RoundMessage | Heartbeat:
    """Unknown fields are ignored. Whether the values suit the site is for the receiving party to judge."""
    fields = _Fields(read_object(payload, LARGEST_PAYLOAD))
    if fields.count("version") != VERSION:
        raise PayloadError(f"version is not {VERSION}; run the same coopgrid for all parties")
    slot = fields.count("slot")
    match fields.raw.get("kind"):
        case "letter":
            message = _message(fields.table("message"))
            return RoundMessage(slot, fields.count("session"), message, fields.flag("again"))
        case "beacon":
            powers = (fields.optional(key, fields.number) for key in ("grid_kw", "sent_kw"))
            return Heartbeat(slot, fields.flag("wants"), *powers)
    raise PayloadError("kind is not letter or beacon")


class _Fields:
    """A JSON object whose values are checked as they are read."""

    def __init__(self, raw: Mapping[str, object]) -> None:
        self.raw = raw

    def optional(self, key: str, read: Callable[[str], T]) -> T | None:
        return None if self.raw.get(key) is None else read(key)

    def part(self, key: str, read: Callable[["_Fields"], T]) -> T | None:
        return None if self.raw.get(key) is None else read(self.table(key))

    def table(self, key: str) -> "_Fields":
        if not isinstance(value := self.raw.get(key), dict):
            raise PayloadError(f"{key} is not an object")
        return _Fields(value)

    def flag(self, key: str) -> bool:
        if not isinstance(value := self.raw.get(key), bool):
            raise PayloadError(f"{key} is not true or false")
        return value

    def number(self, key: str) -> float:
        return _number(self.raw.get(key), key)

    def count(self, key: str) -> int:
        return _count(self.raw.get(key), key)

    def items(self, key: str, read: Callable[[object, str], T]) -> tuple[T, ...]:
        if not isinstance(values := self.raw.get(key), list) or len(values) > MAX_SLOTS:
            raise PayloadError(f"{key} is not a list of at most {MAX_SLOTS}")
        return tuple(read(value, key) for value in values)

    def numbers(self, key: str) -> Floats:
        return np.array(self.items(key, _number), dtype=float)


def _number(value: object, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= LARGEST_NUMBER:
        raise PayloadError(f"{key} holds something other than a finite number")
    return float(value)


def _count(value: object, key: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or not 0 <= value <= LARGEST_NUMBER:
        raise PayloadError(f"{key} holds something other than a whole number")
    return value


def _name(value: object, key: str) -> str:
    if not isinstance(value, str) or len(value) > LONGEST_NAME:
        raise PayloadError(f"{key} holds something other than a name")
    return value


def _message(fields: _Fields) -> Message:
    return Message(
        fields.count("round"),
        fields.part("position", lambda part: Position(part.numbers("kw"), part.numbers("price"))),
        fields.part("scales", _scales),
        fields.part("report", _report),
        fields.part("ruling", _ruling),
    )


def _scales(fields: _Fields) -> Scales:
    size_kw, price, bend, weight = map(fields.number, ("size_kw", "usual_price", "bend", "loss_weight"))
    return Scales(size_kw, price, bend, weight, fields.optional("penalty", fields.numbers))


def _report(fields: _Fields) -> Report:
    told = fields.table("kvar").raw
    if not all(slot.isascii() and slot.isdigit() and len(slot) < 5 for slot in told):
        raise PayloadError("kvar has a key that is not a slot")
    kvar = {int(slot): _number(value, "kvar") for slot, value in told.items()}
    terms, offer = fields.part("terms", _terms), fields.part("offer", _offer)
    return Report(fields.number("primal"), fields.number("dual"), terms, kvar, offer)


def _terms(fields: _Fields) -> Terms:
    sizes = "kvar", "kvar_doubt", "sigma_now_kw", "sigma_later_kw", "rest_doubt_kw"
    rest_kw = fields.optional("rest_kw", fields.numbers)
    return Terms(fields.flag("warm"), **{key: fields.number(key) for key in sizes}, rest_kw=rest_kw)


def _offer(fields: _Fields) -> Offer:
    grid_kw, retreat_kw = (fields.optional(key, fields.numbers) for key in ("grid_kw", "retreat_kw"))
    partners, fitting_slots = fields.items("partners", _name), fields.count("fitting_slots")
    return Offer(grid_kw, partners, fitting_slots, retreat_kw, fields.number("most_share"))


def _ruling(fields: _Fields) -> Ruling:
    if (stage := next((stage for stage in Stage if stage == fields.raw.get("stage")), None)) is None:
        raise PayloadError(f"stage is not one of {', '.join(Stage)}")
    absent, kvar_slots = fields.items("absent", _name), fields.items("kvar_slots", _count)
    room = fields.part("room", lambda part: Room(part.numbers("down_kw"), part.numbers("up_kw")))
    export_kw = fields.optional("standing_export_kw", fields.number)
    return Ruling(
        stage, absent, kvar_slots, fields.number("share"), fields.count("sound_slots"), room, export_kw
    )
