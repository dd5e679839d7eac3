"""A charger with one connector. With no profile it gives all that it can. Its clock is the plant's."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from ocpp.v16 import call, call_result

from gridmodel.messages import Telemetry
from gridmodel.settings.ocpp import OcppDevice
from simulator.emulators.equipment import Equipment
from simulator.emulators.ocpp.connection import Uplink
from simulator.emulators.ocpp.profiles import MAX_STACK_LEVEL, Profiles
from simulator.emulators.wire import Wire

POWER, ENERGY = "Power.Active.Import", "Energy.Active.Import.Register"
MEASURANDS, INTERVAL = "MeterValuesSampledData", "MeterValueSampleInterval"
FIRST_REGISTER_KWH = 1234.5
HEARTBEAT = timedelta(seconds=60)


@dataclass
class Transaction:
    began: datetime
    number: int | None = None  # None until the central system has given it
    is_closed: bool = False  # the central system has taken its stop


class ChargerEmulator:
    def __init__(self, wire: Wire) -> None:
        settings, car = wire.scope.settings, wire.scope.asset
        assert isinstance(settings, OcppDevice) and car
        self._wire, self._settings, self._car, self._equipment = wire, settings, car, Equipment(wire, None)
        self._quirks = quirks = wire.habits.charger_quirks
        self.profiles = Profiles(settings.phases * settings.phase_voltage_v / 1000, quirks)
        self.transactions: list[Transaction] = []
        self.restarts = 0
        self._configuration = {
            "ChargingScheduleAllowedChargingRateUnit": "Power" if "only_watts" in quirks else "Current",
            "ChargeProfileMaxStackLevel": str(MAX_STACK_LEVEL),  # also of one that takes only level 0
            INTERVAL: "60",
            MEASURANDS: ENERGY if "only_energy" in quirks else f"{POWER},{ENERGY}",
        }
        handlers: dict[str, Callable[..., Any]] = {
            "ChangeConfiguration": self._change_configuration,
            "ClearChargingProfile": self._clear_profile,
            "GetConfiguration": self._get_configuration,
            "RemoteStartTransaction": self._remote_start,
            "RemoteStopTransaction": self._remote_stop,
            "SetChargingProfile": self._set_profile,
            "TriggerMessage": self._trigger,
        }
        self.uplink = Uplink(wire, settings, handlers)
        self._running: Transaction | None = None
        self._plugged_in = self._is_finishing = False
        self._kw = self._stay_kwh = 0.0
        self._register_kwh, self._status = FIRST_REGISTER_KWH, ""
        self._time = self._sampled_at = self._beat_at = wire.now()

    @contextlib.asynccontextmanager
    async def serve(self) -> AsyncIterator[None]:
        dialling = asyncio.create_task(self.uplink.run())
        try:
            yield
        finally:
            dialling.cancel()
            await asyncio.wait([dialling])

    @property
    def limit_kw(self) -> float:
        profile, rated_kw = self.profiles.in_force(self._wire.now()), self._car.rated_kw[1]
        return 0.0 if not self._running else min(profile.kw, rated_kw) if profile else rated_kw

    def report(self, reading: Telemetry) -> None:
        if self._wire.delay_seconds() is None:
            self.uplink.hang_up()
        if values := reading.assets.get(self._car.name):
            plugged_in, stay_kwh = values["plugged_in"] > 0.5, values["delivered_kwh"]
            is_next_car = stay_kwh < self._stay_kwh
            self._register_kwh += stay_kwh - (0.0 if is_next_car else self._stay_kwh)
            self._time, self._kw, self._stay_kwh = reading.time, values["kw"], stay_kwh
            if is_next_car or not plugged_in:
                self._plugged_in = self._is_finishing = False
                self._stop("EVDisconnected")
            self._plugged_in = plugged_in
            self._tell_status()
            if "needs_remote_start" not in self._quirks:
                self._start()
            self._run_timers()
        self._drive()

    def restart(self) -> None:
        """As after a power cut: the transaction ends, and the profiles are lost."""
        self.restarts += 1
        self.uplink.hang_up(restarted=True)
        self.profiles.clear()
        self._status = ""
        self._stop("PowerLoss")
        self._drive()

    def _run_timers(self) -> None:
        interval = timedelta(seconds=int(self._configuration[INTERVAL]))
        if self._running and interval and self._time - self._sampled_at >= interval:
            self._sample("Sample.Periodic")
        if self.uplink.is_connected and self._time - self._beat_at >= HEARTBEAT:
            self._beat_at = self._time
            self.uplink.send(call.Heartbeat)

    def _drive(self) -> None:
        """The plant is told when a profile ends, as that may be between two of its reports."""
        profile = self.profiles.in_force(self._wire.now())
        ends = {"valid_until": profile.ends} if profile and profile.ends else {}
        self._equipment.hold(None, assets={self._car.name: {"kw": self.limit_kw}}, **ends)

    def _start(self) -> bool:
        if self._running or self._is_finishing or not self._plugged_in:
            return False
        self._running = transaction = Transaction(self._time)
        self.transactions.append(transaction)
        start = call.StartTransaction(1, "driver", round(1000 * self._register_kwh), self._time.isoformat())
        self.uplink.send(lambda: start, lambda answer: setattr(transaction, "number", answer.transaction_id))
        self._tell_status()
        return True

    def _stop(self, reason: str) -> None:
        if transaction := self._running:
            self._running, self._kw = None, 0.0
            self.profiles.clear(purpose="TxProfile")
            watt_hours, time = round(1000 * self._register_kwh), self._time.isoformat()
            self.uplink.send(
                lambda: call.StopTransaction(watt_hours, time, transaction.number or -1, reason),
                lambda _: setattr(transaction, "is_closed", True),
            )
        self._tell_status()

    def _tell_status(self, again: bool = False) -> None:
        if self._running:
            status = "Charging" if self._kw else "SuspendedEV" if self.limit_kw else "SuspendedEVSE"
        else:
            status = "Finishing" if self._is_finishing else "Preparing" if self._plugged_in else "Available"
        if again or status != self._status:
            self._status, time = status, self._time.isoformat()
            self.uplink.send(lambda: call.StatusNotification(1, "NoError", status, time))

    def _sample(self, context: str) -> None:
        values = [{"value": f"{1000 * self._register_kwh:.0f}"}]  # OCPP's defaults: this register, in Wh
        if POWER in self._configuration[MEASURANDS] and "kw_by_phase" in self._quirks:
            each = {"measurand": POWER, "unit": "kW", "value": f"{self._kw / self._settings.phases:.4f}"}
            values += [each | {"phase": f"L{k + 1}-N"} for k in range(self._settings.phases)]
        elif POWER in self._configuration[MEASURANDS]:
            values.append({"measurand": POWER, "unit": "W", "value": f"{1000 * self._kw:.1f}"})
        entry = {
            "timestamp": self._time.isoformat(),
            "sampled_value": [v | {"context": context} for v in values],
        }
        self._sampled_at, transaction = self._time, self._running
        self.uplink.send(lambda: call.MeterValues(1, [entry], transaction.number if transaction else None))

    def _get_configuration(self, key: list[str] | None = None) -> Any:
        known = [k for k in key or self._configuration if k in self._configuration]
        return call_result.GetConfiguration(
            [
                {"key": k, "readonly": k not in (INTERVAL, MEASURANDS), "value": self._configuration[k]}
                for k in known
            ]
        )

    def _change_configuration(self, key: str, value: str) -> Any:
        if key == MEASURANDS and not set(value.split(",")) <= {POWER, ENERGY}:
            if "restarts_when_probed" in self._quirks:
                self.restart()
        elif key == MEASURANDS or (key == INTERVAL and value.isdecimal() and len(value) < 6):
            self._configuration[key] = value
            return call_result.ChangeConfiguration("Accepted")
        return call_result.ChangeConfiguration("Rejected")

    def _set_profile(self, connector_id: int, cs_charging_profiles: dict[str, Any]) -> Any:
        self._wire.hearing()
        running, named = self._running, cs_charging_profiles.get("transaction_id")
        fits = connector_id in (0, 1) and named in (None, running and running.number)
        is_taken = fits and self.profiles.set(cs_charging_profiles, running.began if running else None)
        self._commanded()
        return call_result.SetChargingProfile("Accepted" if is_taken else "Rejected")

    def _clear_profile(self, **criteria: Any) -> Any:
        self._wire.hearing()
        was_held = self.profiles.clear(*map(criteria.get, ("id", "charging_profile_purpose", "stack_level")))
        self._commanded()
        return call_result.ClearChargingProfile("Accepted" if was_held else "Unknown")

    def _remote_start(self, **_: Any) -> Any:
        self._wire.hearing()
        has_started = self._start()
        self._commanded()
        return call_result.RemoteStartTransaction("Accepted" if has_started else "Rejected")

    def _remote_stop(self, transaction_id: int) -> Any:
        """It then stays in Finishing until the car is unplugged, so this is no way to pause."""
        if not (self._running and self._running.number == transaction_id):
            return call_result.RemoteStopTransaction("Rejected")
        self._wire.hearing()
        self._is_finishing = True
        self._stop("Remote")
        self._commanded()
        return call_result.RemoteStopTransaction("Accepted")

    def _trigger(self, requested_message: str, connector_id: int | None = None) -> Any:
        if requested_message == "MeterValues":
            self._sample("Trigger")
        elif requested_message == "StatusNotification":
            self._tell_status(again=True)
        elif requested_message == "Heartbeat":
            self.uplink.send(call.Heartbeat)
        else:
            return call_result.TriggerMessage("NotImplemented")
        return call_result.TriggerMessage("Accepted")

    def _commanded(self) -> None:
        self._equipment.written()
        self._drive()
