"""What a simulated charger's connectors share: the connection, the configuration and the profiles' ids."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from datetime import datetime, timedelta
from typing import Any, Protocol

from ocpp.v16 import call, call_result

from gridmodel.settings.ocpp import OcppDevice
from simulator.emulators.ocpp.connection import Uplink
from simulator.emulators.ocpp.profiles import MAX_STACK_LEVEL, Profiles
from simulator.emulators.wire import Wire

POWER, ENERGY = "Power.Active.Import", "Energy.Active.Import.Register"
MEASURANDS, INTERVAL = "MeterValuesSampledData", "MeterValueSampleInterval"
HEARTBEAT = timedelta(seconds=60)


class Connector(Protocol):
    """Each command says whether it was taken."""

    profiles: Profiles

    def set_profile(self, profile: dict[str, Any]) -> bool: ...

    def clear_profiles(self, number: int | None, purpose: str | None, level: int | None) -> bool: ...

    def remote_start(self) -> bool: ...

    def remote_stop(self, transaction_id: int) -> bool: ...

    def tell(self, message: str) -> None: ...

    def lose_power(self) -> None: ...


class Station:
    def __init__(self, wire: Wire, settings: OcppDevice) -> None:
        self._quirks = quirks = wire.habits.charger_quirks
        self.connectors: dict[int, Connector] = {}
        self.restarts, self._beat_at, self._is_served = 0, wire.now(), False
        self.configuration = {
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

    def add(self, number: int, connector: Connector) -> None:
        self.connectors[number] = connector
        self.configuration["NumberOfConnectors"] = str(max(self.connectors))

    @contextlib.asynccontextmanager
    async def serve(self) -> AsyncIterator[None]:
        """Each connector enters this, and the first dials."""
        if self._is_served:
            yield
            return
        self._is_served, dialling = True, asyncio.create_task(self.uplink.run())
        try:
            yield
        finally:
            self._is_served = False
            dialling.cancel()
            await asyncio.wait([dialling])

    def restart(self) -> None:
        """As after a power cut: the transactions end, and the profiles are lost."""
        self.restarts += 1
        self.uplink.hang_up(restarted=True)
        for connector in self.connectors.values():
            connector.lose_power()

    def beat(self, time: datetime) -> None:
        if self.uplink.is_connected and time - self._beat_at >= HEARTBEAT:
            self._beat_at = time
            self.uplink.send(call.Heartbeat)

    def _named(self, connector_id: int | None) -> list[Connector]:
        return [each for number, each in self.connectors.items() if connector_id in (None, 0, number)]

    def _get_configuration(self, key: list[str] | None = None) -> Any:
        known = [k for k in key or self.configuration if k in self.configuration]
        return call_result.GetConfiguration(
            [
                {"key": k, "readonly": k not in (INTERVAL, MEASURANDS), "value": self.configuration[k]}
                for k in known
            ]
        )

    def _change_configuration(self, key: str, value: str) -> Any:
        if key == MEASURANDS and not set(value.split(",")) <= {POWER, ENERGY}:
            if "restarts_when_probed" in self._quirks:
                self.restart()
        elif key == MEASURANDS or (key == INTERVAL and value.isdecimal() and len(value) < 6):
            self.configuration[key] = value
            return call_result.ChangeConfiguration("Accepted")
        return call_result.ChangeConfiguration("Rejected")

    def _set_profile(self, connector_id: int, cs_charging_profiles: dict[str, Any]) -> Any:
        """A profile replaces any with its id, on whichever connector."""
        takers = [each for each in self._named(connector_id) if each.set_profile(cs_charging_profiles)]
        number = cs_charging_profiles["charging_profile_id"]
        for other in self.connectors.values() if takers else ():
            if other not in takers and any(held.number == number for held in other.profiles.held):
                other.clear_profiles(number, None, None)
        return call_result.SetChargingProfile("Accepted" if takers else "Rejected")

    def _clear_profile(self, connector_id: int | None = None, **criteria: Any) -> Any:
        number, purpose, level = map(criteria.get, ("id", "charging_profile_purpose", "stack_level"))
        held = [each.clear_profiles(number, purpose, level) for each in self._named(connector_id)]
        return call_result.ClearChargingProfile("Accepted" if any(held) else "Unknown")

    def _remote_start(self, connector_id: int | None = None, **_: Any) -> Any:
        has_started = any(each.remote_start() for each in self._named(connector_id))
        return call_result.RemoteStartTransaction("Accepted" if has_started else "Rejected")

    def _remote_stop(self, transaction_id: int) -> Any:
        has_stopped = any(each.remote_stop(transaction_id) for each in self.connectors.values())
        return call_result.RemoteStopTransaction("Accepted" if has_stopped else "Rejected")

    def _trigger(self, requested_message: str, connector_id: int | None = None) -> Any:
        if requested_message == "Heartbeat":
            self.uplink.send(call.Heartbeat)
        elif requested_message not in ("MeterValues", "StatusNotification"):
            return call_result.TriggerMessage("NotImplemented")
        else:
            for connector in self._named(connector_id):
                connector.tell(requested_message)
        return call_result.TriggerMessage("Accepted")
