"""One connector of a charger as a device. A single task makes all its calls, the most urgent first."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from itertools import product
from time import monotonic
from typing import TYPE_CHECKING, Any

from adapters.clock import FollowedClock
from adapters.devices.port import Port
from adapters.devices.scope import Scope
from adapters.endpoint import is_loopback
from adapters.ocpp import require_extra
from adapters.ocpp.access import password_of, server_tls
from adapters.ocpp.charger import HEARTBEAT_SECONDS, SKEW, Charger
from adapters.ocpp.compliance import AcceptedLimits
from adapters.ocpp.meter import ENERGY, POWER
from adapters.ocpp.profiles import Lease, default_profile, lease_id, lease_profile
from adapters.payloads import as_number
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.settings.ocpp import MAX_CONNECTORS, OcppDevice
from gridmodel.site import Site

if TYPE_CHECKING:
    from adapters.ocpp.link import Link

UNITS, MAX_LEVEL = "ChargingScheduleAllowedChargingRateUnit", "ChargeProfileMaxStackLevel"
INTERVAL, CONNECTORS = "MeterValueSampleInterval", "NumberOfConnectors"
CLEARED_LEVELS = 20
BOOT_SECONDS = 0.5  # a charger that has just started is left to speak first
LOOK_SECONDS = 0.25
FAULT_SECONDS = 60.0  # for which an unreadable frame is shown
START_AGAIN_SECONDS = 30.0
TICK_SECONDS = 3.0
EARLIEST_CLOCK = datetime(1900, 1, 1, tzinfo=UTC)

log = logging.getLogger(__name__)


@dataclass
class _Setup:
    """What has been done on one connection since the charger last started."""

    link: "Link"
    boots: int
    began: float = field(default_factory=monotonic)
    configuration: dict[str, str] | None = None
    unit: str | None = None  # None: it has not taken the default
    refuses_default: bool = False
    written: tuple[Lease, int] | None = None  # with the count of the transaction
    written_lag: timedelta = timedelta()
    chores: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    polled_at: float = 0.0
    asked_since: datetime | None = None
    clock_set_at: float = -HEARTBEAT_SECONDS
    started_at: float = -START_AGAIN_SECONDS


class OcppAdapter:
    """Until a setpoint goes out it sets only how the charger reports, so a shadow run limits no car."""

    after_crash = None

    def __init__(self, port: Port, settings: OcppDevice, site: Site, scope: Scope) -> None:
        require_extra()
        from adapters.ocpp.central import Account
        from adapters.ocpp.link import Allowance

        assert scope.asset
        self._port, self._settings, self._car = port, settings, scope.asset.name
        self._address, self._tls = site.ocpp.address, server_tls(site)
        name, devices = settings.charge_point_id, (asset.device for asset in scope.microgrid.assets)
        self._driven = {
            d.connector for d in devices if isinstance(d, OcppDevice) and d.charge_point_id == name
        }
        self._charger, self._limits = Charger(port, settings, self._driven), AcceptedLimits()
        login = name, settings.connector, password_of(site, settings), Allowance(port.clock)
        self._account = Account(*login, self._charger.answers, self._heard, self._linked)
        self._setup: _Setup | None = None
        self._kinds = ["Relative"] if settings.relative_profiles else ["Absolute", "Relative"]
        self._wanted: Lease | None = None
        self._held_until: datetime | None = None  # the end of the last lease that may have reached it
        self._commanded = self._must_clear = self._asked_for_power = self._has_ticked = False
        self._outcome: asyncio.Future[str | None] | None = None  # a refusal, or empty; None: not sent
        self._tick: datetime | None = None  # a simulated time that it has not been asked about
        self._unreadable = "", 0.0
        self._told: Telemetry | None = None
        self._changed, self._heard_one = asyncio.Event(), asyncio.Event()
        port.without_broker(self._why_unreachable)
        port.in_background(self._run)
        port.before_tick(self._catch_up)

    def reading(self) -> Telemetry | None:
        charger = self._charger
        if (power := charger.power) is None or charger.plugged_in is None:
            return None
        values = {"kw": power[0], "plugged_in": float(charger.plugged_in)}
        if charger.register_kwh is not None:
            values["delivered_kwh"] = charger.register_kwh
        return Telemetry(time=power[1], assets={self._car: values})

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        if (kw := setpoint.assets.get(self._car, {}).get("kw")) is None:
            return Ack(id=setpoint.id, accepted=True) if await self.release() else None
        self._wanted, self._commanded, self._must_clear = Lease(kw, setpoint.valid_until), True, False
        if self._setup:
            self._setup.refuses_default = False
        if (refusal := await self._carried_out()) is None:
            return None
        refusal = refusal or self._objection()
        return Ack(id=setpoint.id, accepted=not refusal, reason=refusal)

    async def release(self) -> bool:
        self._wanted, self._must_clear = None, True
        is_cleared = await self._carried_out() == ""
        return is_cleared or self._held_until is None or self._held_until <= self._port.now()

    async def tend(self) -> None:
        text, since = self._unreadable
        unreadable = text if monotonic() - since < FAULT_SECONDS else ""
        fault = self._objection() or unreadable or self._charger.fault or self._lacks_connector()
        if fault:
            self._port.faults[self._car] = fault
        else:
            self._port.faults.pop(self._car, None)

    def _objection(self) -> str:
        if not (power := self._charger.power):
            return ""
        if mean := self._charger.mean:
            return self._limits.objection(mean.least_kw, power[1], mean.seconds)
        return self._limits.objection(*power)

    def _lacks_connector(self) -> str:
        count = as_number(((self._setup and self._setup.configuration) or {}).get(CONNECTORS))
        is_beyond = count and count < self._settings.connector
        return f"the charger has {count:g} connector(s); check connector" if is_beyond else ""

    def _why_unreachable(self) -> str:
        if self._setup:
            return ""
        cause = self._account.problem or f"it must dial port {self._address[1]}, with its id as the path"
        return f"the charger {self._account.name} is not connected: {cause}"

    async def _carried_out(self) -> str | None:
        """A slow charger is sent only the newest command."""
        self._settle(None)
        if self._setup is None:
            return None
        self._outcome = asyncio.get_running_loop().create_future()
        self._changed.set()
        return await self._outcome

    def _settle(self, outcome: str | None) -> None:
        if self._outcome and not self._outcome.done():
            self._outcome.set_result(outcome)

    @contextlib.contextmanager
    def _linked(self, link: "Link") -> Iterator[None]:
        if self._setup:
            self._setup.link.end()
        self._charger.reconnected()
        self._setup = _Setup(link, self._charger.boots)
        try:
            yield
        finally:
            if self._setup and self._setup.link is link:
                self._setup = None
                self._settle(None)
                self._heard_one.set()

    def _heard(self, fault: str) -> None:
        if fault:
            self._unreadable = fault, monotonic()
        else:
            self._charger.heard_at = self._port.now()
        if self._setup and self._setup.boots != self._charger.boots:  # it may have lost its profiles
            self._setup = _Setup(self._setup.link, self._charger.boots, began=0.0)
        self._changed.set()
        self._heard_one.set()
        if (told := self.reading()) != self._told:
            self._told = told
            self._port.heard()

    async def _catch_up(self, time: datetime) -> None:
        """A simulated clock ticks only after its values, and a charger's come by another way."""
        is_first, self._has_ticked, self._tick = not self._has_ticked, True, time
        self._changed.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(TICK_SECONDS):
                while (self._setup or is_first) and not self._has_told_of(time):
                    self._heard_one.clear()
                    await self._heard_one.wait()

    def _has_told_of(self, time: datetime) -> bool:
        charger = self._charger
        return bool(
            charger.status and charger.sampled_at and charger.sampled_at >= time.replace(microsecond=0)
        )

    async def _run(self) -> None:
        from adapters.ocpp.central import listening
        from adapters.ocpp.link import NoAnswer

        endpoint = self._port.connection.endpoint
        address = self._address
        if endpoint.embedded:  # a simulation must be out of a real charger's reach
            address = "127.0.0.1", 0
        elif isinstance(self._port.clock, FollowedClock) and not is_loopback(address[0]):
            address = "127.0.0.1", address[1]
        async with listening(*address, self._tls, self._account) as port:
            if endpoint.embedded:
                endpoint.stand_ins[self._address] = port
            while True:
                self._changed.clear()
                try:
                    if self._setup and await self._call_next(self._setup):
                        continue
                except NoAnswer:
                    pass
                except Exception:  # this task must outlive it, or the charger would never be served again
                    log.exception("A call to the charger %s failed", self._account.name)
                    await asyncio.sleep(self._settings.meter_seconds)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(LOOK_SECONDS):
                        await self._changed.wait()

    async def _call_next(self, setup: _Setup) -> bool:
        """Make the most urgent call. False if none is due."""
        charger, now = self._charger, self._port.now()
        if monotonic() - setup.began < BOOT_SECONDS and not charger.status:
            return False
        lease = self._wanted if self._wanted and self._wanted.until > now else None
        if setup.configuration is None:
            await self._configure(setup)
        elif self._must_clear:
            await self._clear(setup)
        elif (self._commanded or self._port.is_driven) and not (setup.unit or setup.refuses_default):
            await self._set_default(setup)
        elif lease and setup.unit and charger.in_transaction and not self._holds(setup, lease):
            await self._set_lease(setup, lease, setup.unit)
        else:
            refusal = "it takes no default profile, so no lease would be safe; switch on its smart charging"
            self._settle(refusal if lease and setup.refuses_default else "")
            if not (chore := self._chore(setup, lease)):
                return False
            await setup.link.call(*chore)
        return True

    def _holds(self, setup: _Setup, lease: Lease) -> bool:
        """Queued samples look like a slow clock, so a lease that was cut short for them is sent again."""
        lag, then = self._charger.clock_lag, setup.written_lag
        return setup.written == (lease, self._charger.starts) and then / 2 <= lag <= then + SKEW

    async def _configure(self, setup: _Setup) -> None:
        """Measurands are neither read nor tried out, as that makes some chargers restart."""
        setup.configuration = {}
        setup.chores += [self._trigger("StatusNotification"), self._trigger("MeterValues")]
        answer = await setup.link.call("GetConfiguration", {"key": [UNITS, MAX_LEVEL, INTERVAL, CONNECTORS]})
        setup.configuration = {k["key"]: k.get("value", "") for k in answer.get("configurationKey", ())}
        if setup.configuration.get(INTERVAL) != (seconds := str(self._settings.meter_seconds)):
            setup.chores.append(("ChangeConfiguration", {"key": INTERVAL, "value": seconds}))
        count = int(min(as_number(setup.configuration.get(CONNECTORS)) or 0, MAX_CONNECTORS))
        others = (number for number in range(1, count + 1) if number not in self._driven)
        setup.chores += [self._trigger("StatusNotification", number) for number in others]

    async def _set_default(self, setup: _Setup) -> None:
        """Relative first, as that holds whatever the charger's clock says after a power cut."""
        told = setup.configuration or {}
        allowed = {word.strip().lower() for word in told.get(UNITS, "").split(",")}
        units = "WA" if allowed & {"power", "w"} and not allowed & {"current", "a"} else "AW"
        for unit, kind in product(units, ("Relative", "Absolute")):
            if await self._offer(setup, default_profile(self._settings, unit, kind, self._port.now())):
                break
        else:
            setup.refuses_default = True
            return
        setup.unit = unit
        if self._held_until is None or self._held_until <= self._port.now():
            self._limits.note(self._port.now(), self._settings.default_kw)
        # An earlier central system's default at a higher level would outrank ours.
        # Another connector must keep the limits that it has.
        has_others = (as_number(told.get(CONNECTORS)) or 1) > 1 or self._driven != {1}
        where = {"connectorId": self._settings.connector} if has_others else {}
        highest = int(as_number(told.get(MAX_LEVEL)) or 0)
        for level in sorted({*range(1, min(highest, CLEARED_LEVELS) + 1), highest}):
            if level > 0:
                others = {"chargingProfilePurpose": "TxDefaultProfile", "stackLevel": level} | where
                setup.chores.append(("ClearChargingProfile", others))

    async def _set_lease(self, setup: _Setup, lease: Lease, unit: str) -> None:
        """It ends by the charger's clock, so it is cut short by as much as that is behind."""
        charger, starts = self._charger, self._charger.starts
        setup.written_lag = charger.clock_lag
        lag = min(charger.clock_lag, self._port.now() - EARLIEST_CLOCK)
        theirs = replace(lease, until=lease.until - lag)
        self._held_until = max(lease.until, self._held_until or lease.until)
        for transaction, kind in product(dict.fromkeys([charger.transaction, None]), self._kinds):
            if self._wanted is not lease or lease.until <= self._port.now():
                return
            profile = lease_profile(self._settings, theirs, unit, kind, transaction, self._port.now() - lag)
            if await self._offer(setup, profile, lease):
                setup.written, self._held_until = (lease, starts), lease.until
                self._kinds.sort(key=kind.__ne__)
                self._limits.note(self._port.now(), self._settings.default_kw, lease)
                return
        if self._wanted is lease and charger.in_transaction and starts == charger.starts:
            self._settle("it rejected the charging profile")
            self._wanted, self._must_clear = None, True  # an older and higher lease must not stay

    async def _offer(self, setup: _Setup, profile: dict[str, Any], lease: Lease | None = None) -> bool:
        answer = await setup.link.call("SetChargingProfile", profile, lambda: lease in (None, self._wanted))
        return answer.get("status") == "Accepted"

    async def _clear(self, setup: _Setup) -> None:
        setup.written = None
        is_cleared = bool(await setup.link.call("ClearChargingProfile", {"id": lease_id(self._settings)}))
        if is_cleared:
            self._held_until = None
            if setup.unit:
                self._limits.note(self._port.now(), self._settings.default_kw)
        if self._must_clear:
            self._must_clear = False
            self._settle("" if is_cleared else None)

    def _chore(self, setup: _Setup, lease: Lease | None) -> tuple[str, dict[str, Any]] | None:
        charger, settings, now = self._charger, self._settings, self._port.now()
        may_start = settings.remote_start and lease and setup.unit and not charger.in_transaction
        is_due = now.timestamp() - setup.started_at >= START_AGAIN_SECONDS
        if may_start and is_due and charger.status == "Preparing":
            setup.started_at = now.timestamp()
            return "RemoteStartTransaction", {"connectorId": settings.connector, "idTag": "coopgrid"}
        if setup.chores:
            return setup.chores.pop(0)
        if charger.gives_power is False and charger.in_transaction and not self._asked_for_power:
            self._asked_for_power = True
            return "ChangeConfiguration", {"key": "MeterValuesSampledData", "value": f"{POWER},{ENERGY}"}
        if self._tick:
            tick, self._tick = self._tick, None
            return None if self._has_told_of(tick) else self._trigger("MeterValues")
        if self._port.clock.step_seconds:
            return None
        since = charger.unmetered_since  # its last reading is from before it began to draw
        if since and charger.status == "Charging" and setup.asked_since != since:
            setup.asked_since = since
            return self._trigger("MeterValues")
        if monotonic() - setup.polled_at < settings.meter_seconds:
            return None
        if not charger.is_on_time and monotonic() - setup.clock_set_at >= HEARTBEAT_SECONDS:
            setup.clock_set_at = monotonic()  # the answer to a heartbeat sets its clock
            return "TriggerMessage", {"requestedMessage": "Heartbeat"}
        power = charger.power
        if charger.status and power and abs(now - power[1]).total_seconds() < 1.5 * settings.meter_seconds:
            return None
        setup.polled_at = monotonic()
        if charger.status != "Charging":
            setup.chores.append(self._trigger("StatusNotification"))
        return self._trigger("MeterValues")

    def _trigger(self, message: str, connector: int | None = None) -> tuple[str, dict[str, Any]]:
        connector = connector or self._settings.connector
        return "TriggerMessage", {"requestedMessage": message, "connectorId": connector}
