"""What one SunSpec device is and can do, found by reading alone."""

import contextlib
from collections.abc import Callable
from typing import Any

from adapters.devices.modbus import measurements
from adapters.devices.modbus.controls import Control, battery_control, limit_control
from adapters.devices.modbus.link import Refused, Unit
from adapters.devices.modbus.models import COMMON, INVERTERS, METERS, Models, scan
from adapters.devices.modbus.reactive import ReactivePower, reactive_control

NAMES = {"manufacturer": "Mn", "model": "Md", "version": "Vr", "serial": "SN"}


async def survey(host: str, port: int, unit_id: int) -> dict[str, Any]:
    with contextlib.closing(Unit(host, port, unit_id)) as unit:
        return described(await scan(unit))


def described(models: Models) -> dict[str, Any]:
    """Powers are in kW, as the device signs its meter. None is not implemented."""
    common, stores = models.first(COMMON), measurements.has_storage(models)
    hybrid = stores and measurements.has_solar_inputs(models)
    generates = hybrid or (not stores and models.first(*INVERTERS) is not None)
    watts = {
        "rating_kw": measurements.rating_w(models),
        "inverter_kw": measurements.inverter_w(models),
        "renewable_kw": measurements.solar_w(models) if generates else None,
        "battery_kw": measurements.battery_w(models, hybrid),
        "meter_kw": measurements.meter_w(models),
        "reactive_kvar": measurements.absorbed_var(models),
        "max_kvar": measurements.reactive_rating_var(models),
        "max_kva": measurements.apparent_rating_va(models),
        "capacity_kwh": measurements.capacity_wh(models) if stores else None,
        "max_charge_kw": measurements.charge_rating_w(models) if stores else None,
        "max_discharge_kw": measurements.discharge_rating_w(models) if stores else None,
    }
    controls: dict[str, dict[str, object]] = {}
    choices: dict[str, Callable[[Models], Control]] = {
        "battery": lambda models: battery_control(models, hybrid),
        "solar_limit": limit_control,
        "reactive_power": reactive_control,
    }
    for name, choose in choices.items():
        try:
            if isinstance(control := choose(models), ReactivePower) and watts["max_kvar"]:
                watts["max_kvar"] = control.max_var
            controls[name] = {"model": control.model_id, "timer": control.has_timer, "refused": None}
        except Refused as error:
            controls[name] = {"model": None, "timer": None, "refused": str(error)}
    return {
        **{key: common.text(point) if common else "" for key, point in NAMES.items()},
        "base_address": models.base,
        "models": models.listed,
        "has": {"battery": stores, "solar": generates, "meter": models.first(*METERS) is not None},
        "values": {key: w if w is None else round(w / 1000, 6) + 0.0 for key, w in watts.items()}
        | {"soc": measurements.soc(models)},
        "controls": controls,
    }
