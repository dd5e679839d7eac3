"""One connector of a charger. With no profile it gives all that it can. Its clock is the plant's."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from ocpp.v16 import call

from gridmodel.messages import Telemetry
from gridmodel.settings.ocpp import OcppDevice
from simulator.emulators.equipment import Equipment
from simulator.emulators.ocpp.profiles import Profiles
from simulator.emulators.ocpp.station import INTERVAL, MEASURANDS, POWER, Station
from simulator.emulators.wire import Wire

FIRST_REGISTER_KWH = 1234.5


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
        stations: dict[str, Station] = wire.shared.setdefault("ocpp", {})
        if (name := settings.charge_point_id) not in stations:
            stations[name] = Station(wire, settings)
        self.station, self.uplink, self._number = stations[name], stations[name].uplink, settings.connector
        self._configuration = self.station.configuration
        self.station.add(self._number, self)
        self._running: Transaction | None = None
        self._plugged_in = self._is_finishing = False
        self._kw = self._stay_kwh = 0.0
        self._register_kwh, self._status = FIRST_REGISTER_KWH, ""
        self._time = self._sampled_at = wire.now()

    def serve(self) -> AbstractAsyncContextManager[None]:
        return self.station.serve()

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

    def lose_power(self) -> None:
        self.profiles.clear()
        self._status = ""
        self._stop("PowerLoss")
        self._drive()

    def _run_timers(self) -> None:
        interval = timedelta(seconds=int(self._configuration[INTERVAL]))
        if self._running and interval and self._time - self._sampled_at >= interval:
            self._sample("Sample.Periodic")
        self.station.beat(self._time)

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
        start = call.StartTransaction(
            self._number, "driver", round(1000 * self._register_kwh), self._time.isoformat()
        )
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
            self.uplink.send(lambda: call.StatusNotification(self._number, "NoError", status, time))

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
        self.uplink.send(
            lambda: call.MeterValues(self._number, [entry], transaction.number if transaction else None)
        )

    def set_profile(self, profile: dict[str, Any]) -> bool:
        self._wire.hearing()
        running = self._running
        fits = profile.get("transaction_id") in (None, running and running.number)
        is_taken = fits and self.profiles.set(profile, running.began if running else None)
        self._commanded()
        return is_taken

    def clear_profiles(self, number: int | None, purpose: str | None, level: int | None) -> bool:
        self._wire.hearing()
        was_held = self.profiles.clear(number, purpose, level)
        self._commanded()
        return was_held

    def remote_start(self) -> bool:
        self._wire.hearing()
        has_started = self._start()
        self._commanded()
        return has_started

    def remote_stop(self, transaction_id: int) -> bool:
        """It then stays in Finishing until the car is unplugged, so this is no way to pause."""
        if not (self._running and self._running.number == transaction_id):
            return False
        self._wire.hearing()
        self._is_finishing = True
        self._stop("Remote")
        self._commanded()
        return True

    def tell(self, message: str) -> None:
        if message == "MeterValues":
            self._sample("Trigger")
        else:
            self._tell_status(again=True)

    def _commanded(self) -> None:
        self._equipment.written()
        self._drive()
