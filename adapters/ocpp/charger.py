"""What is known of one connector from its charger's calls, and the answers to them.

Nothing here needs to outlast a restart. A transaction's id follows from its start, every stop is taken, and
a running transaction is found again from the charger's status and meter values.
"""

import zlib
from collections import deque
from collections.abc import Callable, Collection, Mapping
from datetime import datetime, timedelta
from typing import Any

from adapters.devices.port import CLOCK_SKEW_SECONDS, Port
from adapters.ocpp.meter import Sample, samples, stamp, time_of
from adapters.ocpp.register import Mean, Register
from adapters.payloads import as_text
from gridmodel.settings.ocpp import OcppDevice

Payload = Mapping[str, Any]
IN_TRANSACTION = ("Charging", "SuspendedEV", "SuspendedEVSE")
NO_TRANSACTION = ("Available", "Preparing", "Finishing", "Reserved")
HEARTBEAT_SECONDS = 60
IDLE_KW = 0.05
UNMETERED_PAUSE = timedelta(minutes=5)
SKEW = timedelta(seconds=CLOCK_SKEW_SECONDS)
ACCEPTED = {"idTagInfo": {"status": "Accepted"}}


class Charger:
    def __init__(self, port: Port, settings: OcppDevice, driven: Collection[int]) -> None:
        """`driven` are all of this charger's connectors that the site file names."""
        self._port, self._settings, self._connector, self._driven = port, settings, settings.connector, driven
        self.status = self.error = ""
        self.unmetered_since: datetime | None = None  # it began to charge, and has given no power since
        self._paused_until: datetime | None = None
        self.plugged_in: bool | None = None
        self.in_transaction = False
        self.transaction: int | None = None  # None in a transaction: its id is not known yet
        self.boots = self.starts = 0
        self.heard_at: datetime | None = None
        self.sampled_at: datetime | None = None
        self.register_kwh: float | None = None
        self.gives_power: bool | None = None  # None before its first sample
        self._power: tuple[float, datetime] | None = None
        self._is_idle = False  # its status says that nothing flows, and its meter has not said otherwise
        self.mean: Mean | None = None  # if its power is worked out from its register
        self._register = Register()
        self._unlimited: set[int] = set()  # connectors that are in use, and are not driven
        self._event_lag: timedelta | None = None
        self._lags: deque[timedelta] = deque(maxlen=3)
        self._stopped: deque[int] = deque(maxlen=8)
        self.answers: dict[str, Callable[[Payload], Payload]] = {
            "Authorize": lambda _: ACCEPTED,
            "BootNotification": self._boot,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "DiagnosticsStatusNotification": lambda _: {},
            "FirmwareStatusNotification": lambda _: {},
            "Heartbeat": lambda _: {"currentTime": stamp(port.now())},
            "MeterValues": self._meter_values,
            "SecurityEventNotification": lambda _: {},
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        }

    @property
    def power(self) -> tuple[float, datetime] | None:
        """In kW, with its time. An idle charger sends no samples, so its status holds while it is heard."""
        if self._is_paused:
            return None
        if self._is_idle and (heard_at := self._port.dated(self.heard_at)):
            return 0.0, heard_at
        return self._power

    @property
    def _is_paused(self) -> bool:
        """Its draw counts as load, so it is stopped; if it then read as idle, it would be started at once."""
        return self._paused_until is not None and self._port.now() < self._paused_until

    @property
    def clock_lag(self) -> timedelta:
        """How far its clock is behind ours."""
        return lag if (lag := self._lag) > SKEW else timedelta()

    @property
    def is_on_time(self) -> bool:
        return abs(self._lag) <= SKEW

    @property
    def _lag(self) -> timedelta:
        """The freshest of the last samples tells, or with none, of its other messages."""
        return min(self._lags, default=self._event_lag or timedelta())

    @property
    def fault(self) -> str:
        lag, longest = self._lag.total_seconds(), self._port.max_age_seconds(self._settings.max_age_seconds)
        if self.error:
            return f"it reports the fault {self.error}"
        if self.in_transaction and abs(lag) > longest:
            way = "behind" if lag > 0 else "ahead"
            return f"its messages are dated {abs(lag):.0f} s {way}; set its clock and time zone"
        since = self.unmetered_since if self.status == "Charging" else None
        if self._is_paused or (since and (self._port.now() - since).total_seconds() > longest):
            return "it gives no power while it charges; have it sample Power.Active.Import"
        if self._unlimited:
            return f"connector {min(self._unlimited)} is in use, and coopgrid does not limit it"
        return ""

    def reconnected(self) -> None:
        """Its status may have changed meanwhile, so being heard again vouches for nothing."""
        if self._is_idle:
            self._power = self.power
        self.status, self._is_idle = "", False

    def _boot(self, _: Payload) -> Payload:
        self.boots, self._event_lag = self.boots + 1, None
        self._lags.clear()  # a restart may have set its clock, or lost it
        self.reconnected()
        return {"status": "Accepted", "currentTime": stamp(self._port.now()), "interval": HEARTBEAT_SECONDS}

    def _note_time(self, call: Payload) -> None:
        if time := time_of(call.get("timestamp", "")):
            lag = self._port.now() - time
            self._event_lag = lag if self._event_lag is None else min(lag, self._event_lag)

    def _status(self, call: Payload) -> Payload:
        self._note_time(call)
        connector, status = call["connectorId"], call["status"]
        self._unlimited.discard(connector)
        if 0 < connector < 100 and connector not in self._driven and status in IN_TRANSACTION:
            self._unlimited.add(connector)
        if connector != self._connector:
            return {}
        self.error = as_text(call["errorCode"]) if status == "Faulted" else ""
        if status == self.status:
            return {}
        if status != "Charging" or self._is_idle:
            self._power, self.mean = (0.0, self._port.now()), None
        self._register.status_changed()
        self._note_metering(status)
        self.status, self._is_idle = status, status != "Charging"
        if status in IN_TRANSACTION:
            self.plugged_in = self.in_transaction = True
        elif status in NO_TRANSACTION:
            self.in_transaction, self.transaction = False, None
        if status in ("Available", "Reserved"):
            self.plugged_in = False
        elif self.plugged_in is None:  # a stay goes on through a restart of both sides
            self.plugged_in = status in NO_TRANSACTION
        elif status == "Preparing" and self._settings.remote_start:
            self.plugged_in = True
        return {}

    def _note_metering(self, status: str) -> None:
        now = self._port.now()
        seconds = (now - (self.unmetered_since or now)).total_seconds()
        is_overdue = seconds >= self._port.max_age_seconds(1.5 * self._settings.meter_seconds)
        if status == "Charging":
            if self.unmetered_since is None or seconds > self._settings.max_age_seconds:
                self.unmetered_since = now
        elif status in NO_TRANSACTION:
            self.unmetered_since = self._paused_until = None
        elif self.status == "Charging" and is_overdue:
            self.unmetered_since, self._paused_until = None, now + UNMETERED_PAUSE

    def _start(self, call: Payload) -> Payload:
        """A start that is sent again gets the same id, also from a new process."""
        self._note_time(call)
        start = [self._settings.charge_point_id, call["connectorId"], call["timestamp"], call["meterStart"]]
        number = zlib.crc32(ascii(start).encode()) % (2**31 - 1) + 1
        if call["connectorId"] == self._connector:
            self._run(number)
        return ACCEPTED | {"transactionId": number}

    def _run(self, number: int) -> None:
        if number not in self._stopped:
            self.starts += number != self.transaction
            self.transaction, self.in_transaction, self.plugged_in = number, True, True

    def _stop(self, call: Payload) -> Payload:
        self._stopped.append(call["transactionId"])
        if call["transactionId"] == self.transaction:
            self.transaction = None
            self.in_transaction = self.status in IN_TRANSACTION
            if self.status == "Available":  # the whole transaction was told late
                self.plugged_in = False
        return ACCEPTED

    def _meter_values(self, call: Payload) -> Payload:
        if call["connectorId"] != self._connector:
            return {}
        told = samples(call["meterValue"], self._settings.phase_voltage_v)
        self._lags.append(self._port.now() - told[-1].time)
        is_new = [self._take(sample) for sample in told][-1]
        number = call.get("transactionId", 0)
        if is_new and 0 < number < 2**31 and self.status not in NO_TRANSACTION:
            self._run(number)
        return {}

    def _take(self, sample: Sample) -> bool:
        """False for one that was queued while offline, and is older than what is known."""
        now = self._port.now()
        time = now if abs(sample.time - now) <= SKEW and not self._port.clock.step_seconds else sample.time
        time = self._port.not_ahead(time, self._settings.max_age_seconds)
        known = self._power[1] if self._power else time
        if known - time > SKEW and not self._port.is_ahead(known):
            # Long after its status this is from no queue but a slow clock, and zero cannot be vouched for.
            if (now - known).total_seconds() > self._settings.max_age_seconds and (sample.kw or 0) >= IDLE_KW:
                self._is_idle = False
            return False
        self.sampled_at, self.gives_power = time, self.gives_power or sample.kw is not None
        if sample.register_kwh is not None:
            self.register_kwh = sample.register_kwh
        mean = None
        if not self.gives_power and sample.register_kwh is not None:
            mean = self._register.mean(sample.time, sample.register_kwh, self.status == "Charging")
        if (kw := mean.kw if mean else sample.kw) is not None:
            self._power, self.mean, self._is_idle = (kw, time), mean, self._is_idle and kw < IDLE_KW
            if not self._is_idle:
                self.unmetered_since = self._paused_until = None
        return True
