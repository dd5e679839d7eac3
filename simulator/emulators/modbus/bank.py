"""The registers of one simulated unit."""

import math
import struct
from collections.abc import Awaitable, Callable

ILLEGAL_ADDRESS, ILLEGAL_VALUE = 2, 3
PACKING = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}
ABSENT = {"int16": -(2**15), "uint16": 2**16 - 1, "int32": -(2**31), "uint32": 2**32 - 1, "float32": math.nan}


class Rejected(Exception):
    def __init__(self, code: int) -> None:
        self.code = code


class Silent(Exception):
    """The request gets no answer."""


async def _at_once() -> None:
    return


class Bank:
    """A register that was never set is an illegal address, and one that is not `writable` takes no write."""

    def __init__(self, low_first: bool = False, one_client: bool = False) -> None:
        self.low_first, self.one_client = low_first, one_client
        self.words: dict[int, int] = {}
        self.writable: set[int] = set()
        self.write_only: set[int] = set()
        self.inputs: set[int] | None = None  # None: either function reads any register
        self.writes: int = 0
        self.receive: Callable[[], Awaitable[None]] = _at_once
        self.accepts: Callable[[], bool] = lambda: True  # the registers, with a write in them
        self.on_write: Callable[[range], object] = lambda _: None

    def set(
        self, address: int, value: float | None, kind: str = "uint16", low_first: bool | None = None
    ) -> None:
        """A value that is missing or does not fit reads as not implemented."""
        try:
            number = value if kind == "float32" or value is None else round(value)
            packed = struct.pack(f">{PACKING[kind]}", number)
        except (struct.error, OverflowError, ValueError):
            packed = struct.pack(f">{PACKING[kind]}", ABSENT[kind])
        words = struct.unpack(f">{len(packed) // 2}H", packed)
        swapped = self.low_first if low_first is None else low_first
        self.words.update(enumerate(words[::-1] if swapped else words, address))

    def get(self, address: int, kind: str = "uint16", low_first: bool | None = None) -> float:
        words = [self.words[address + k] for k in range(struct.calcsize(PACKING[kind]) // 2)]
        swapped = self.low_first if low_first is None else low_first
        packed = struct.pack(f">{len(words)}H", *(words[::-1] if swapped else words))
        return float(struct.unpack(f">{PACKING[kind]}", packed)[0])

    def setting(self, address: int, value: float | None, kind: str = "uint16") -> None:
        self.set(address, value, kind)
        self.writable |= {address, address + kind.endswith("32")}

    def set_scaled(self, values: dict[int, float | None], factor_address: int, kind: str = "int16") -> None:
        """With the finest scale factor that fits, which so changes with the values, as a SolarEdge's does."""
        largest = max((abs(value) for value in values.values() if value), default=0.0)
        exponent = next((e for e in range(-2, 10) if largest < 32000 * 10.0**e), 10)
        self.set(factor_address, exponent, "int16")
        for address, value in values.items():
            self.set(address, None if value is None else value / 10.0**exponent, kind)

    def set_text(self, address: int, text: str, size: int) -> None:
        packed = text.encode()[: 2 * size].ljust(2 * size, b"\0")
        self.words.update(enumerate(struct.unpack(f">{size}H", packed), address))

    def read(self, address: int, count: int, as_input: bool) -> list[int]:
        span = range(address, address + count)
        if any(k not in self.words or k in self.write_only for k in span):
            raise Rejected(ILLEGAL_ADDRESS)
        if self.inputs is not None and any((k in self.inputs) != as_input for k in span):
            raise Rejected(ILLEGAL_ADDRESS)
        return [self.words[k] for k in span]

    def write(self, address: int, words: list[int]) -> None:
        span = range(address, address + len(words))
        if not self.writable.issuperset(span):
            raise Rejected(ILLEGAL_ADDRESS)
        before = {k: self.words[k] for k in span}
        self.words.update(zip(span, words, strict=True))
        if not self.accepts():
            self.words.update(before)
            raise Rejected(ILLEGAL_VALUE)
        self.writes += 1
        self.on_write(span)
