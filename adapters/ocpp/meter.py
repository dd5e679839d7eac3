"""A charger's meter values, in whichever of OCPP's forms it gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from adapters.payloads import as_number, as_time

POWER, ENERGY, CURRENT = "Power.Active.Import", "Energy.Active.Import.Register", "Current.Import"
SCALES = {POWER: {"W": 1e-3, "kW": 1.0}, ENERGY: {"Wh": 1e-3, "kWh": 1.0}, CURRENT: {"A": 1.0}}
PHASES = ("L1", "L2", "L3")
NOISE = 0.1  # kW or A: an idle meter may read this far under zero


@dataclass(frozen=True)
class Sample:
    time: datetime  # by the charger's clock
    kw: float | None
    register_kwh: float | None


def samples(meter_values: Sequence[Mapping[str, Any]], phase_voltage_v: float) -> list[Sample]:
    """Oldest first, of a list that has passed its schema."""
    by_time: dict[datetime, list[Mapping[str, str]]] = {}  # each phase may come in an entry of its own
    for entry in meter_values:
        if (time := time_of(entry["timestamp"])) is None:
            raise ValueError("a meter value's timestamp is not a time")
        by_time.setdefault(time, []).extend(entry["sampledValue"])
    found = []
    for time, values in by_time.items():
        kw, amps = _total(values, POWER), _total(values, CURRENT)
        if kw is None and amps is not None:
            kw = amps * phase_voltage_v / 1000
        found.append(Sample(time, kw, _total(values, ENERGY)))
    return sorted(found, key=lambda sample: sample.time)


def _total(values: Sequence[Mapping[str, str]], measurand: str) -> float | None:
    """The total if it is given, or else the sum of the phases. One unreadable phase spoils that sum."""
    scales, by_phase = SCALES[measurand], dict[str, float | None]()
    for value in values:
        is_live = value.get("format") != "SignedData" and value.get("context") != "Transaction.Begin"
        if is_live and value.get("measurand", ENERGY) == measurand:
            number, scale = as_number(value["value"]), scales.get(value.get("unit", next(iter(scales))))
            scaled = None if number is None or scale is None else number * scale
            phase = value.get("phase", "").removesuffix("-N")
            by_phase[phase] = None if scaled is None or scaled < -NOISE else max(scaled, 0.0)
    if measurand != CURRENT and by_phase.get("") is not None:  # a current with no phase has no one meaning
        return by_phase[""]
    parts = [by_phase[phase] for phase in PHASES if phase in by_phase]
    return None if not parts or None in parts else sum(part or 0.0 for part in parts)


def time_of(text: str) -> datetime | None:
    """A time with no offset is in UTC."""
    return as_time(text) or as_time(text + "Z")


def stamp(time: datetime) -> str:
    """Cut to the second, as many chargers read no fraction."""
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
