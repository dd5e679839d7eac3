"""An inverter, a battery and a meter, by their SunSpec models."""

import asyncio
from time import monotonic
from typing import Any

from adapters.devices.modbus import measurements
from adapters.devices.modbus.controls import Control, battery_control, limit_control
from adapters.devices.modbus.link import ModbusError, Refused, Unreachable
from adapters.devices.modbus.models import METERS, Models, scan
from adapters.devices.modbus.phases import nominal_volts, sunspec_phases
from adapters.devices.modbus.polled import PolledAdapter, timer_steps
from adapters.devices.modbus.reactive import ReactivePower, reactive_control
from adapters.devices.port import Port
from adapters.devices.scope import Scope
from gridmodel.errors import quoted
from gridmodel.messages import Setpoint
from gridmodel.settings.modbus import SunSpecDevice
from gridmodel.site import Site

BATTERY, LIMIT, REACTIVE, METER = "battery", "solar limit", "reactive power", "meter"
LOOK_AGAIN_SECONDS = 60.0
NO_METER = "the device lists no meter; name its unit_id or host in a table `meter`"


class SunSpecAdapter(PolledAdapter):
    """The models are found again after each failure, as a restart or an update can move them."""

    def __init__(self, port: Port, settings: SunSpecDevice, site: Site, scope: Scope) -> None:
        _check_against_site(settings, site, scope)
        super().__init__(port, settings)
        self._settings, self._reads_meter = settings, scope.asset is None
        self._battery = next((b for b in scope.microgrid.batteries if b.name in scope.assets), None)
        self._has_solar = any(asset.kind == "renewable" for asset in scope.assets.values())
        self._max_kvar = scope.microgrid.max_kvar if scope.has("reactive_kvar") else 0.0
        self._scope, self._volts = scope, nominal_volts(site, scope)
        self._absent = {"battery_kw", "renewable_kw"} - {
            channel.field for asset in scope.microgrid.assets for channel in asset.channels
        }
        address = settings.meter_address
        self._meter_unit = None if address == settings.address else self._open(*address)
        self._models: Models | None = None
        self._meter: Models | None = None
        self._moved, self._scanning = False, asyncio.Lock()
        self._has_commanded, self._meter_retry_at, self._look_again_at = False, 0.0, 0.0
        self._controls: dict[str, Control] = {}
        self._lacks: dict[str, str] = {}  # why there is no such control

    @property
    def after_crash(self) -> str | None:
        if self._models is None and (self._battery or (self._has_solar and self._settings.can_curtail)):
            return "the last command stays if it has no reversion timer, which `check --live` tells"
        lasting = " and ".join(name for name, control in self._controls.items() if not control.has_timer)
        return f"the last command for its {lasting} stays, as it has no reversion timer" if lasting else None

    def timer_seconds(self, lease_seconds: float, asset: str) -> float | None:
        control = self._controls.get({"battery": BATTERY, "reactive": REACTIVE}.get(asset, LIMIT))
        return lease_seconds if control and control.has_timer else None

    async def _read(self) -> dict[str, Any]:
        if isinstance(control := self._controls.get(REACTIVE), ReactivePower) and not control.is_held:
            self._moved |= bool(control.owners_setting)
        try:
            models = await self._found()
            await models.refresh(*measurements.changing(models))
            await models.refresh(*(METERS if self._reads_meter and not self._meter_unit else ()))
        except ModbusError:
            self._moved = True
            raise
        fields: dict[str, Any] = dict.fromkeys(self._absent, 0.0)
        if self._has_solar:
            solar_kw = _kw(measurements.solar_w(models))
            fields["renewable_kw"] = solar_kw or 0.0 if self._settings.invalid_means_zero else solar_kw
        if battery := self._battery:
            # A battery may be late to start, or drop out for a while.
            self._moved |= BATTERY in self._lacks or not measurements.has_storage(models)
            values = {
                "kw": _kw(measurements.battery_w(models, self._is_hybrid(models))),
                "soc": measurements.soc(models),
                "min_soc": measurements.min_soc(models),
            }
            battery.enter({key: value for key, value in values.items() if value is not None}, False, fields)
            fields["on_grid"] = measurements.on_grid(models)
        if REACTIVE in self._controls:  # what is reported is asked for, and a refusal would cost the battery
            fields["reactive_kvar"] = _kw(measurements.absorbed_var(models))
        if self._lacks and monotonic() >= self._look_again_at:  # it may have been asleep
            self._moved, self._look_again_at = True, monotonic() + LOOK_AGAIN_SECONDS
        if self._reads_meter and (meter := await self._read_meter(models)):
            sign = self._settings.meter.sign
            fields["grid_kw"] = _kw(measurements.meter_w(meter), sign)
            fields |= sunspec_phases(meter, sign, self._scope, self._volts)
        return fields

    async def _read_meter(self, models: Models) -> Models | None:
        """A meter that fails costs only its own reading."""
        faults = self._port.faults
        if monotonic() < self._meter_retry_at:
            return None
        try:
            if self._meter_unit and self._meter and METER not in faults:
                await (models := self._meter).refresh(*METERS)
            elif self._meter_unit:
                self._meter = models = await scan(self._meter_unit, self._meter)
            if models.first(*METERS) is None:
                raise Refused(NO_METER)
        except ModbusError as error:
            faults[METER], self._meter_retry_at = (
                str(error),
                self._next_try(error, self._meter_unit or self._unit),
            )
            return None
        faults.pop(METER, None)
        return models

    async def _write(self, setpoint: Setpoint) -> None:
        models, battery = await self._found(), self._battery
        if not self._has_commanded and (limit := self._controls.get(LIMIT)) and not limit.has_timer:
            limit.is_free = True  # what it holds may be its owner's, so only `coopgrid release` lifts that
        self._has_commanded = True
        released = battery is None or (setpoint.battery_released and not battery.is_named)
        battery_kw = None if battery is None or released else battery.values(setpoint).get("kw")
        limit_kw = setpoint.renewable_limit_kw if self._has_solar else None
        if limit_kw is not None and battery_kw is not None:  # the limit is on the AC side of both
            limit_kw -= battery_kw
        wanted = {LIMIT: limit_kw, REACTIVE: setpoint.reactive_kvar, BATTERY: battery_kw}
        for name, kw in wanted.items():
            if kw is not None and name not in self._controls:
                raise Refused(self._lacks.get(name) or f"{models.unit} is set to take no {name}")
        try:
            if limit_kw is not None or setpoint.reactive_kvar is not None:  # either may be a percentage
                await models.refresh(*measurements.SETTINGS)
            for name, control in self._controls.items():
                if (kw := wanted[name]) is None:
                    await control.release()
                else:
                    await control.command(1000 * kw, timer_steps(setpoint, self._port.now()))
        except Unreachable:
            self._moved = True
            raise

    async def _free(self) -> None:
        """One control that fails does not keep the other from being freed."""
        await self._found()
        failure = None
        for control in reversed(self._controls.values()):  # the battery first
            try:
                await control.release()
            except ModbusError as error:
                failure = error
        if failure:
            self._moved = True
            raise failure

    async def _found(self) -> Models:
        async with self._scanning:
            if self._models is None or self._moved:
                self._models, self._moved = await scan(self._unit, self._models), False
                self._choose_controls(self._models)
            return self._models

    def _is_hybrid(self, models: Models) -> bool:
        return self._has_solar or measurements.has_solar_inputs(models)

    def _choose_controls(self, models: Models) -> None:
        """One that holds a command is kept, whatever the device now shows, so that it can be released."""
        before, self._controls, self._lacks = self._controls, {}, {}
        for name in (LIMIT, REACTIVE, BATTERY):
            self._port.faults.pop(name, None)
            control = before[name] if name in before and before[name].is_held else None
            try:
                if not (control and control.model_id in models.found):
                    control = self._control(name, models)
            except Refused as error:
                self._lacks[name] = self._port.faults[name] = str(error)
            if control and control.model_id in models.found and type(before.get(name)) is type(control):
                control, before[name].models = before[name], models
            if control:
                self._controls[name] = control

    def _control(self, name: str, models: Models) -> Control | None:
        if name == BATTERY:
            battery = self._battery
            return battery_control(models, self._is_hybrid(models), battery.grid_charge) if battery else None
        if name == REACTIVE:
            return reactive_control(models, self._max_kvar) if self._max_kvar else None
        if not (self._has_solar and self._settings.can_curtail):
            return None
        if measurements.has_storage(models) and not self._battery:
            raise Refused(
                "a limit would hold back this inverter's battery too; "
                "give both one device, or set can_curtail = false"
            )
        return limit_control(models)


def _kw(watts: float | None, sign: int = 1) -> float | None:
    return None if watts is None else sign * watts / 1000 + 0.0


def _check_against_site(settings: SunSpecDevice, site: Site, scope: Scope) -> None:
    for asset in scope.assets.values():
        if not asset.balancing:
            raise ValueError(
                f"SunSpec has only batteries and generation; give {quoted(asset.name)} "
                f"a [microgrid.{asset.kind}.device] with another adapter"
            )
    if sum(battery.name in scope.assets for battery in scope.microgrid.batteries) > 1:
        raise ValueError("a SunSpec device has one battery; give each other a [microgrid.battery.device]")
    if scope.asset and "meter" in settings.model_fields_set:
        raise ValueError("the meter belongs to the microgrid's device; move it there")
    if not scope.asset and site.links_of(scope.microgrid.name):
        raise ValueError('a SunSpec device cannot drive a link; use adapter = "modbus" or "mapped"')
