"""The parties' messages as JSON. The decoder raises `PayloadError`, and nothing else."""

import json
from typing import Any

from pydantic import ValidationError

from adapters.inbound import LARGEST_PAYLOAD
from adapters.payloads import PayloadError, read_object
from controller.distributed.admm.messages import RECEIVED, Heartbeat, RoundMessage, WireModel

VERSION = 1


def encode(message: RoundMessage | Heartbeat) -> bytes:
    """Raises `ValueError` for a number that is not finite, which pydantic's own JSON would send as null."""
    kind = "letter" if isinstance(message, RoundMessage) else "beacon"
    document = {"version": VERSION, "kind": kind, **_plain(message)}
    return json.dumps(document, default=_plain, allow_nan=False, separators=(",", ":")).encode()


def _plain(value: Any) -> Any:
    if not isinstance(value, WireModel):
        return value.tolist()
    fields = type(value).model_fields
    return {fields[name].alias or name: item for name, item in value if item is not None}


def decode(payload: bytes) -> RoundMessage | Heartbeat:
    """Unknown fields are ignored. The receiving party checks whether the values suit the site."""
    document = read_object(payload, LARGEST_PAYLOAD)
    version, kind = document.get("version"), document.get("kind")
    if type(version) is not int or version != VERSION:
        raise PayloadError(f"version is not {VERSION}; run the same coopgrid for all parties")
    if kind not in ("letter", "beacon"):
        raise PayloadError("kind is not letter or beacon")
    try:
        return (RoundMessage if kind == "letter" else Heartbeat).model_validate(document, context=RECEIVED)
    except ValidationError as error:
        first = error.errors()[0]
        raise PayloadError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
