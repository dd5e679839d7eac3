"""A three-phase Victron ESS behind Venus OS's MQTT interface.

It takes the worse side of an open question: its override never times out.
"""

import json
import math
import time

from adapters.mqtt import Message
from adapters.payloads import PayloadError, as_number, read_object
from gridmodel.messages import Telemetry
from gridmodel.settings.devices import VictronDevice
from simulator.emulators.equipment import Equipment, is_on_grid, other_kw, scheduled_kw
from simulator.emulators.wire import Wire

AWAKE_SECONDS = 60.0  # of wall time, after a keepalive
PHASE_FRACTIONS = {"L1": 0.5, "L2": 0.3, "L3": 0.2}
DC_PV_FRACTION, UNMETERED_PV_FRACTION = 0.6, 0.1  # the rest is an inverter on L1 that the GX meters
DC_TO_AC = 0.95  # the plant's solar power is what reaches the AC side, so the DC chargers show more

OVERRIDE = "hub4/0/Overrides/Setpoint"
STORED_SETPOINT = "settings/0/Settings/CGwacs/AcPowerSetPoint"
ESS_MODE, DYNAMIC_ESS = "settings/0/Settings/CGwacs/Hub4Mode", "settings/0/Settings/DynamicEss/Mode"
BATTERY_LIFE = "settings/0/Settings/CGwacs/BatteryLife/State"
MINIMUM_SOC = "settings/0/Settings/CGwacs/BatteryLife/MinimumSocLimit"
SETTINGS = {STORED_SETPOINT: 0, ESS_MODE: 1, DYNAMIC_ESS: 0, BATTERY_LIFE: 10, MINIMUM_SOC: 0}
EXTERNAL_CONTROL, KEEP_CHARGED, DYNAMIC_ESS_ON = 3, 9, (1, 4)
ON_GRID, DISCONNECTED = 1, 240
AC_PV = "system/0/Ac/PvOnGrid/L1/Power"


class VictronEmulator:
    def __init__(self, wire: Wire) -> None:
        settings = wire.scope.settings
        assert isinstance(settings, VictronDevice)
        self._wire, self._battery, self._portal = wire, wire.scope.microgrid.battery, settings.portal_id
        self._equipment = Equipment(wire, settings.mqtt)
        self._values: dict[str, float | None] = {OVERRIDE: None, **SETTINGS}
        self._reading: Telemetry | None = None
        self._awake_until = 0.0
        self._owes_dump = False
        wire.subscribe(f"R/{self._portal}/#", self._hear_read)
        wire.subscribe(f"W/{self._portal}/#", self._hear_write)

    def report(self, reading: Telemetry) -> None:
        if self._reading is None:
            self._wire.publish(
                f"N/{self._portal}/system/0/Serial", json.dumps({"value": self._portal}), True, 0
            )
        self._reading, measured = reading, _system_values(reading)
        keeps_charged = self._values[BATTERY_LIFE] == KEEP_CHARGED
        measured["system/0/Control/ActiveSocLimit"] = None if keeps_charged else self._floor_percent(reading)
        if self._values[DYNAMIC_ESS] in DYNAMIC_ESS_ON:  # it writes the override itself
            self._values[OVERRIDE] = None
        if AC_PV not in measured and AC_PV in self._values:  # the solar inverter has left for the night
            del self._values[AC_PV]
            self._notify(AC_PV)
        for path, value in measured.items():
            self._set(path, value)
        if self._owes_dump:
            self._dump()
        self._send_time("heartbeat")
        self._regulate()

    def regulate(self, reading: Telemetry) -> None:
        if self._reading:  # the first one is left for `report`, which announces the GX
            self._reading = reading
            self._regulate()

    def _regulate(self) -> None:
        """Move the battery until the grid meter reads the override or, with none, the stored setpoint."""
        reading, battery, override_w = self._reading, self._battery, self._values[OVERRIDE]
        if reading is None or battery is None:
            return
        target_w = (self._values[STORED_SETPOINT] or 0) if override_w is None else override_w
        battery_kw = target_w / 1000 - other_kw(reading)
        soc, floor = reading.soc or 0.0, self._floor_percent(reading) / 100
        if self._values[ESS_MODE] == EXTERNAL_CONTROL:  # with nobody writing to the inverter, it idles
            battery_kw = 0.0
        elif self._values[BATTERY_LIFE] == KEEP_CHARGED:
            battery_kw = battery.max_charge_kw
        elif override_w is None:  # left to itself, it keeps within its own SoC limits
            kw_per_soc = battery.capacity_kwh / self._wire.site.time_grid.hours
            lowest_kw = min(max(battery.min_soc, floor) - soc, 0) * kw_per_soc * battery.discharge_efficiency
            battery_kw = min(max(battery_kw, lowest_kw), max(battery.max_soc - soc, 0) * kw_per_soc)
        elif soc <= floor:
            battery_kw = max(battery_kw, 0.0)
        self._equipment.hold(battery_kw)

    def _floor_percent(self, reading: Telemetry) -> float:
        return max(self._values[MINIMUM_SOC] or 0.0, 100 * (reading.min_soc or 0.0))

    def _hear_read(self, message: Message) -> None:
        path = message.topic.removeprefix(f"R/{self._portal}/")
        if path == "keepalive":
            self._awake_until = time.monotonic() + AWAKE_SECONDS
            if b"suppress-republish" not in message.payload:
                self._dump()
        for known in self._values:
            if f"{known}/".startswith(f"{path}/"):
                self._notify(known, asked=True)

    def _hear_write(self, message: Message) -> None:
        """A write is never answered, and a bad one is dropped without a word."""
        path = message.topic.removeprefix(f"W/{self._portal}/")
        try:
            value = read_object(message.payload).get("value", "")
        except PayloadError:
            return
        if message.retained or (value is not None and as_number(value) is None):
            return
        if path == OVERRIDE:
            self._values[path] = as_number(value)  # a change that is not announced
            self._equipment.written()
        elif path in SETTINGS:
            self._set(path, as_number(value))
        self._regulate()

    def _set(self, path: str, value: float | None) -> None:
        if path not in self._values or self._values[path] != value:
            self._values[path] = value
            self._notify(path)

    def _dump(self) -> None:
        self._owes_dump = self._reading is None
        if not self._owes_dump:
            for path in self._values:
                self._notify(path)
            self._send_time("full_publish_completed")

    def _notify(self, path: str, asked: bool = False) -> None:
        if asked or time.monotonic() < self._awake_until:
            payload = json.dumps({"value": self._values[path]}) if path in self._values else ""
            self._wire.publish(f"N/{self._portal}/{path}", payload, qos=0)

    def _send_time(self, path: str) -> None:
        if time.monotonic() < self._awake_until:
            payload = json.dumps({"value": int(self._wire.now().timestamp())})
            self._wire.publish(f"N/{self._portal}/{path}", payload, qos=0)


def _system_values(reading: Telemetry) -> dict[str, float | None]:
    def watts(kw: float | None, fraction: float = 1.0) -> float | None:
        return None if kw is None else round(1000 * kw * fraction, 1)

    on_grid, unmetered_w = is_on_grid(reading), watts(reading.renewable_kw, UNMETERED_PV_FRACTION) or 0
    values = {
        "Ac/ActiveIn/Source": ON_GRID if on_grid else DISCONNECTED,
        "Dc/Battery/Soc": None if reading.soc is None else round(100 * reading.soc, 3),
        "Dc/Battery/Power": watts(reading.battery_kw),
        "Dc/Pv/Power": watts(reading.renewable_kw, DC_PV_FRACTION / DC_TO_AC),
        "Dc/System/Power": None,
        "Ac/PvOnOutput/L1/Power": None,
    }
    load_kw = None if reading.load_kw is None else reading.load_kw + scheduled_kw(reading)
    for k, (phase, fraction) in enumerate(PHASE_FRACTIONS.items()):
        grid_w = watts(reading.phase_kw[k]) if reading.phase_kw else watts(reading.grid_kw, fraction)
        values[f"Ac/Grid/{phase}/Power"] = grid_w if on_grid else None
        amps = reading.phase_amps and round(math.copysign(reading.phase_amps[k], grid_w or 0.0), 2)
        values[f"Ac/Grid/{phase}/Current"] = amps if on_grid else None
        values[f"Ac/Consumption/{phase}/Power"] = watts(load_kw, fraction)
    if (load_w := values["Ac/Consumption/L3/Power"]) is not None:  # the GX shows none below zero
        values["Ac/Consumption/L3/Power"] = max(round(load_w - unmetered_w, 1), 0.0)
    metered_fraction = 1 - DC_PV_FRACTION - UNMETERED_PV_FRACTION
    ac_pv = {AC_PV: watts(reading.renewable_kw, metered_fraction)} if reading.renewable_kw else {}
    return {f"system/0/{path}": value for path, value in values.items()} | ac_pv
