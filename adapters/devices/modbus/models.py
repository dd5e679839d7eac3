"""Finding a unit's SunSpec models, and their points by the SunSpec Alliance's own definitions."""

import json
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

from adapters.devices.modbus.link import MAX_READ, Refused, Unit, Unreachable
from adapters.devices.modbus.words import decode, encode, scaled

BASES = (40000, 0, 50000)
MARKER, END = [0x5375, 0x6E53], 0xFFFF  # "SunS"
MAX_MODELS, MAX_INPUTS = 100, 24
COMMON, DC_INPUTS = 1, 160
INVERTERS, METERS = (701, 103, 102, 101, 113, 112, 111), (203, 204, 202, 201, 213, 214, 212, 211)
USED = (COMMON, *INVERTERS, *METERS, 120, 121, 123, 124, DC_INPUTS, 702, 704, 713, 802)
TYPES = {
    "sunssf": "int16",
    "enum16": "uint16",
    "bitfield16": "uint16",
    "count": "uint16",
    "bitfield32": "uint32",
}


@dataclass(frozen=True)
class Point:
    offset: int  # from the model's ID
    size: int
    kind: str
    factor: str | None  # the point that scales it


def _laid_out(group: dict[str, Any], offset: int, prefix: str = "") -> Iterator[tuple[str, Point]]:
    for point in group["points"]:
        kind = TYPES.get(point["type"], point["type"])
        yield prefix + point["name"], Point(offset, point["size"], kind, point.get("sf"))
        offset += point["size"]


@cache
def definition(model_id: int) -> dict[str, Point]:
    """The points of model 160's inputs are named `0.DCW`, `1.DCW` and so on."""
    group = json.loads((files("sunspec2") / f"models/json/model_{model_id}.json").read_bytes())["group"]
    points = dict(_laid_out(group, 0))
    for k in range(MAX_INPUTS if model_id == DC_INPUTS else 0):
        points |= _laid_out(group["groups"][0], sum(point.size for point in points.values()), f"{k}.")
    return points


@dataclass(frozen=True)
class Model:
    """One model, as it was last read."""

    id: int
    address: int
    length: int
    words: tuple[int, ...] = ()

    def __getitem__(self, name: str) -> float | None:
        """A point's value in its own unit. None if it or its scale factor is not implemented."""
        point = definition(self.id)[name]
        value = decode(words, point.kind) if (words := self._words(point)) else None
        return scaled(value, self[point.factor]) if point.factor else value

    def has(self, *names: str) -> bool:
        return all(self[name] is not None for name in names)

    def text(self, name: str) -> str:
        words = self._words(definition(self.id)[name])
        text = struct.pack(f">{len(words)}H", *words).split(b"\0")[0].decode(errors="ignore")
        return "".join(filter(str.isprintable, text)).strip()

    def encoded(self, values: Mapping[str, float]) -> tuple[int, list[int]]:
        """The address and words of one write, for points that follow each other."""
        words: list[int] = []
        points = [definition(self.id)[name] for name in values]
        for point, (name, value) in zip(points, values.items(), strict=True):
            assert point.offset == points[0].offset + len(words)
            if not self._words(point) or not (step := scaled(1, self[point.factor] if point.factor else 0)):
                raise Refused(f"{name} of model {self.id} is not implemented")
            words += encode(value / step, point.kind)
        return self.address + points[0].offset, words

    def holds(self, address: int, words: list[int]) -> bool:
        return list(self.words[address - self.address :][: len(words)]) == words

    async def read(self, unit: Unit) -> "Model":
        """Values and scale factors come in one request. The header shows that the map has not moved."""
        longest = sum(p.size for p in definition(self.id).values()) if self.id == DC_INPUTS else MAX_READ
        words = await unit.read(self.address, min(self.length + 2, longest))
        if words[:2] != [self.id, self.length]:
            raise Unreachable(f"{unit} no longer has model {self.id} at register {self.address}")
        return replace(self, words=tuple(words))

    def _words(self, point: Point) -> tuple[int, ...]:
        words = self.words[point.offset : point.offset + point.size]
        return words if len(words) == point.size else ()


@dataclass
class Models:
    """A unit's models. Of several with one ID, the first counts."""

    unit: Unit
    base: int
    listed: list[int]
    found: dict[int, Model]

    def first(self, *ids: int) -> Model | None:
        return next((self.found[model_id] for model_id in ids if model_id in self.found), None)

    def value(self, *points: tuple[int, str]) -> float | None:
        """The first of these that is implemented."""
        values = (self.found[model_id][name] for model_id, name in points if model_id in self.found)
        return next((value for value in values if value is not None), None)

    async def refresh(self, *ids: int) -> None:
        for model_id in ids:
            if model_id in self.found:
                self.found[model_id] = await self.found[model_id].read(self.unit)


async def scan(unit: Unit, before: Models | None = None) -> Models:
    """Walk the chain of models, and read those that coopgrid uses."""
    models = Models(unit, await _base(unit, before.base if before else None), [], {})
    address = models.base + 2
    while len(models.listed) < MAX_MODELS:
        try:
            model_id, length = await unit.read(address, 2)
        except Refused:  # some devices have no end marker, or no length after it
            break
        if model_id in (END, 0):
            break
        models.listed.append(model_id)
        if model_id in USED and model_id not in models.found:
            models.found[model_id] = await Model(model_id, address, length).read(unit)
        address += length + 2
    return models


async def _base(unit: Unit, known: int | None) -> int:
    """A unit that is silent where it used to answer is asked no further, as its host's others must wait."""
    silence = None
    for base in sorted(BASES, key=lambda base: base != known):
        try:
            if await unit.read(base, 2) == MARKER:
                return base
        except Refused:
            continue
        except Unreachable as error:  # some devices do not answer for an address that they lack
            if base == known:
                raise
            silence = silence or error
    raise silence or Refused(
        f"{unit} has no SunSpec marker at 40000, 0 or 50000; check the unit id, and that SunSpec is on"
    )
