"""Numbers as 16-bit registers."""

import math
import struct
from collections.abc import Sequence

from adapters.devices.modbus.link import Refused

FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
# What devices send in place of a value that they do not have. Huawei's marks are the largest signed ones.
MARKS = {
    "int16": (-0x8000, 0x7FFF),
    "uint16": (0xFFFF,),
    "int32": (-0x8000_0000, 0x7FFF_FFFF),
    "uint32": (0xFFFF_FFFF,),
}
LARGEST_EXPONENT = 10  # of a scale factor
LARGEST_FLOAT = 1e12


def size(kind: str) -> int:
    return struct.calcsize(FORMATS[kind]) // 2


def decode(words: Sequence[int], kind: str, low_first: bool = False) -> float | None:
    """None for a value that is not implemented."""
    ordered = words[::-1] if low_first else words
    (value,) = struct.unpack(FORMATS[kind], struct.pack(f">{len(words)}H", *ordered))
    return float(value) if abs(value) < LARGEST_FLOAT and value not in MARKS.get(kind, ()) else None


def scaled(value: float | None, exponent: float | None) -> float | None:
    if value is None or exponent is None or abs(exponent) > LARGEST_EXPONENT:
        return None
    return value * math.pow(10, exponent) if exponent >= 0 else value / math.pow(10, -exponent)


def encode(value: float, kind: str, low_first: bool = False) -> list[int]:
    """Rounded toward zero, so never more than what was checked. What does not fit is refused, not wrapped."""
    try:
        packed = struct.pack(FORMATS[kind], value if kind == "float32" else math.trunc(round(value, 6)))
    except (struct.error, OverflowError, ValueError):
        packed = b""
    words = list(struct.unpack(f">{len(packed) // 2}H", packed))
    if not words or decode(words, kind) is None:
        raise Refused(f"{value:g} does not fit a register of type {kind}")
    return words[::-1] if low_first else words
