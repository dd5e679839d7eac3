"""A meter's readings by phase, from a SunSpec model or from a profile's registers."""

from typing import Any

from adapters.devices.modbus.models import METERS, Model, Models
from adapters.devices.scope import Scope
from gridmodel.messages import PHASES
from gridmodel.settings.modbus import ModbusDevice, RegisterReading, phase_readings
from gridmodel.site import Site

WIRED = {201: 1, 211: 1, 202: 2, 212: 2}  # phases of a meter model; else three
LIKELY_PU = 0.6, 1.4  # outside it, the meter is not at the voltage that was assumed


def nominal_volts(site: Site, scope: Scope) -> float | None:
    """To the neutral. None where nothing in the site file tells or depends on it."""
    microgrid = scope.microgrid
    is_known = site.feeder or microgrid.max_amps
    return float(site.phase_voltage_v[site.index[microgrid.name]]) if is_known else None


def without_unlikely_voltages(fields: dict[str, Any], scope: Scope) -> dict[str, Any]:
    """Unless `phase_voltage_v` is stated, a transformer may lie between the feeder and the meter."""
    told = fields.get("phase_pu") or (fields.get("voltage_pu") or 0.0,)
    if scope.microgrid.phase_voltage_v or LIKELY_PU[0] <= max(told) <= LIKELY_PU[1]:
        return fields
    return {key: value for key, value in fields.items() if key not in ("phase_pu", "voltage_pu")}


def sunspec_phases(models: Models, sign: int, scope: Scope, volts: float | None) -> dict[str, Any]:
    """A field has all its phases or is left out. Only a phase that is not connected reads zero."""
    meter = next((m for k in METERS if (m := models.first(k)) and m.has("W")), None)
    if meter is None:
        return {}
    wired = 1 if scope.microgrid.phase else WIRED.get(meter.id, 3)
    watts, amps, phase_v = (_points(meter, name, wired) for name in ("W", "A", "PhV"))
    before = PHASES.index(scope.microgrid.phase or "a")

    def by_phase(values: list[float]) -> tuple[float, ...]:
        return (*[0.0] * before, *values, *[0.0] * (3 - before - wired))

    fields: dict[str, Any] = {}
    if watts:
        fields["phase_kw"] = by_phase([sign * w / 1000 + 0.0 for w in watts])
    if amps:  # some meters sign them, and others do not
        fields["phase_amps"] = by_phase([abs(a) for a in amps])
    if phase_v and volts and wired == 3:
        fields["phase_pu"] = tuple(v / volts for v in phase_v)
    elif phase_v and volts and wired == 1:
        fields["voltage_pu"] = phase_v[0] / volts
    return without_unlikely_voltages(fields, scope)


def _points(meter: Model, name: str, wired: int) -> list[float]:
    """Empty if one is missing. A connection on one phase may be on any of the meter's terminals."""
    values = [meter[f"{name}ph{phase}"] for phase in "ABC"]
    if wired > 1:
        return [] if None in values[:wired] else [value or 0.0 for value in values[:wired]]
    known = [value for value in values if value]  # some meters fill the points that they do not use with zero
    whole = meter[name]
    value = whole if name == "W" else max(known, key=abs, default=values[0] if whole is None else whole)
    return [] if value is None else [value]


def profile_phases(settings: ModbusDevice, site: Site, scope: Scope) -> tuple[RegisterReading, ...]:
    """They cost requests, and not every meter has them, so they are read only where a limit needs them."""
    microgrid, volts = scope.microgrid, nominal_volts(site, scope)
    is_needed = microgrid.max_amps or (site.feeder and site.feeder.settings.phases == 3)
    if scope.asset or not (settings.profile and is_needed and volts):
        return ()
    readings = []
    for reading in phase_readings(settings.profile):
        changes: dict[str, Any] = {"scale": reading.scale / volts} if reading.field == "phase_pu" else {}
        if microgrid.phase and reading.phase != "a":
            continue
        if microgrid.phase:
            changes |= {"channel": "voltage_pu", "phase": None} if changes else {"phase": microgrid.phase}
        readings.append(reading.model_copy(update=changes))
    return tuple(reading for reading in readings if not settings.reads(reading.field))
