"""A Victron ESS, through Venus OS's MQTT interface.

The one value ever written is the grid setpoint's override, which the GX keeps in memory.
"""

import asyncio
import json
import math
import time
from datetime import datetime
from functools import partial

from adapters.devices.mapped import meter_target_kw
from adapters.devices.port import Port
from adapters.mqtt import Message
from adapters.payloads import PayloadError, as_number, read_object
from gridmodel.messages import Ack, Setpoint, Telemetry
from gridmodel.settings.devices import VictronDevice
from gridmodel.site import Site

# Wall seconds, whatever clock the controller follows: these are the GX's own timers.
KEEPALIVE_SECONDS = 30.0  # notifications stop after 60
SILENCE_SECONDS = 10.0  # three missed heartbeats: ask for everything again
REWRITE_SECONDS = 20.0
ADJUST_SECONDS = 1.0
CONFIRM_SECONDS = 2.5  # within the daemon's wait for an answer, so that the cause reaches the operator
DEADBAND_W = 20

OVERRIDE = "hub4/0/Overrides/Setpoint"
DYNAMIC_ESS, ESS_MODE = "settings/0/Settings/DynamicEss/Mode", "settings/0/Settings/CGwacs/Hub4Mode"
SOURCE, SOC, BATTERY = "system/0/Ac/ActiveIn/Source", "system/0/Dc/Battery/Soc", "system/0/Dc/Battery/Power"
DC_LOAD = "system/0/Dc/System/Power"
GRID, LOAD, *AC_PV = (
    tuple(f"system/0/Ac/{place}/{phase}/Power" for phase in ("L1", "L2", "L3"))
    for place in ("Grid", "Consumption", "PvOnGrid", "PvOnOutput", "PvOnGenset")
)
PV = ("system/0/Dc/Pv/Power", *(path for phases in AC_PV for path in phases))
EXTERNAL_CONTROL, OFF_GRID_SOURCES = 3, (2, 240)
NO_REPUBLISH = json.dumps({"keepalive-options": ["suppress-republish"]})


class VictronAdapter:
    after_crash = "the last grid setpoint may stay in force, and the battery then takes every change of load"

    def __init__(self, port: Port, settings: VictronDevice, site: Site) -> None:
        if site.links_of(port.microgrid):
            raise ValueError('a Victron system cannot drive a link; remove it, or use adapter = "mapped"')
        self._port, self._portal, self._max_age_seconds = port, settings.portal_id, settings.max_age_seconds
        self._values: dict[str, float] = {}  # a null is absent; NaN is unreadable
        self._phases: set[str] = set()  # that have had a value, so that a lost one is not taken for zero
        self._complete = False  # a full dump has ended: what is absent now does not exist
        self._alive_at: datetime | None = None
        self._setpoint: Setpoint | None = None
        self._written_w: int | None = None
        self._confirming = 0
        self._releasing = False  # until the GX shows that the override is gone
        self._echoed = asyncio.Event()
        self._beat = self._kept_alive = self._wrote = -math.inf
        for path in (SOC, BATTERY, DC_LOAD, SOURCE, DYNAMIC_ESS, ESS_MODE, OVERRIDE, *GRID, *LOAD, *PV):
            port.subscribe(f"N/{self._portal}/{path}", partial(self._hear_value, path))
        port.subscribe(f"N/{self._portal}/heartbeat", self._hear_heartbeat)
        port.subscribe(f"N/{self._portal}/full_publish_completed", self._hear_end_of_dump)
        port.on_connect(self._start_over)

    def reading(self) -> Telemetry | None:
        """Values are sent only when they change, so all are as fresh as the last heartbeat."""
        if not self._complete or (alive_at := self._port.dated(self._alive_at)) is None:
            return None
        return Telemetry(
            time=alive_at,
            soc=as_number(self._values.get(SOC, math.nan) / 100),
            load_kw=as_number((self._sum_of_phases(LOAD) + self._values.get(DC_LOAD, 0.0)) / 1000),
            renewable_kw=as_number(sum(self._values.get(path, 0.0) for path in PV) / 1000),
            battery_kw=as_number(self._values.get(BATTERY, math.nan) / 1000),
            grid_kw=as_number(self._sum_of_phases(GRID) / 1000),
        )

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        target_w, reason = self._target_w(setpoint)
        if target_w is not None:
            self._setpoint, self._releasing = setpoint, False
            if not await self._write(target_w):
                return None
            if await self._confirmed():
                return Ack(id=setpoint.id, accepted=True)
            reason = "the GX did not take the grid setpoint; it needs Venus OS 3.50 or later, running ESS"
        if self._setpoint is setpoint or (self._setpoint and target_w is None):
            await self.release()
        return Ack(id=setpoint.id, accepted=False, reason=reason)

    async def release(self) -> bool:
        self._setpoint, self._releasing = None, True
        sent = self._write(None)  # zero would not release it, but ask for no exchange with the grid
        self._read_back()
        return await sent

    async def tend(self) -> None:
        now = time.monotonic()
        answering = self._complete and now - self._beat < SILENCE_SECONDS
        if now - self._kept_alive >= (KEEPALIVE_SECONDS if answering else SILENCE_SECONDS):
            self._keep_alive(NO_REPUBLISH if answering else "")
        if self._releasing and now - self._wrote >= SILENCE_SECONDS:
            await self.release()
        if self._setpoint and not self._confirming and now - self._wrote >= ADJUST_SECONDS:
            target_w, _ = self._target_w(self._setpoint)
            if target_w is None:
                await self.release()
            elif abs(target_w - (self._written_w or 0)) > DEADBAND_W or now - self._wrote >= REWRITE_SECONDS:
                await self._write(target_w)

    def _target_w(self, setpoint: Setpoint) -> tuple[int | None, str]:
        """The grid power that makes the battery follow, or why there is none."""
        reading = self.reading()
        if reading is None or self._is_silent():
            return None, "the GX is silent"
        if self._values.get(DYNAMIC_ESS, 0) != 0:
            return None, "Dynamic ESS is on and would overwrite the setpoint; switch it off on the GX"
        if self._values.get(ESS_MODE) == EXTERNAL_CONTROL:
            return (
                None,
                "ESS is set to external control, which ignores the grid setpoint; choose another mode",
            )
        if self._values.get(SOURCE) in OFF_GRID_SOURCES:
            return None, "the system is not on the grid"
        if setpoint.renewable_limit_kw is not None:
            return None, "this adapter cannot curtail"
        if (target_kw := meter_target_kw(setpoint, reading)) is None:
            return None, "the GX reports no consumption or solar power"
        return round(1000 * target_kw), ""

    def _is_silent(self) -> bool:
        alive_at, longest = (
            self._port.dated(self._alive_at),
            self._port.max_age_seconds(self._max_age_seconds),
        )
        return alive_at is None or abs((self._port.now() - alive_at).total_seconds()) > longest

    def _write(self, watts: int | None) -> asyncio.Future[bool]:
        self._written_w, self._wrote = watts, time.monotonic()
        return self._port.publish(f"W/{self._portal}/{OVERRIDE}", json.dumps({"value": watts}))

    def _read_back(self) -> None:
        """A write gets no reply, and a failed one no error."""
        self._values.pop(OVERRIDE, None)
        self._port.publish(f"R/{self._portal}/{OVERRIDE}", "")

    async def _confirmed(self) -> bool:
        self._confirming += 1
        self._read_back()
        try:
            async with asyncio.timeout(CONFIRM_SECONDS * (4 if self._port.clock.step_seconds else 1)):
                while (
                    self._written_w is None
                    or not abs(self._values.get(OVERRIDE, math.inf) - self._written_w) < 1
                ):
                    self._echoed.clear()
                    await self._echoed.wait()
        except TimeoutError:
            return False
        finally:
            self._confirming -= 1
        return True

    def _sum_of_phases(self, paths: tuple[str, ...]) -> float:
        present = [self._values.get(path, math.nan) for path in paths if path in self._phases]
        return sum(present) if present else math.nan

    def _keep_alive(self, options: str) -> None:
        self._kept_alive = time.monotonic()
        self._port.publish(f"R/{self._portal}/keepalive", options)

    def _start_over(self) -> None:
        """Changes were missed while the connection was down, or the GX silent."""
        self._values, self._phases, self._complete = {}, set(), False
        self._keep_alive("")

    def _hear_value(self, path: str, message: Message) -> None:
        if path == OVERRIDE:
            self._echoed.set()
        self._values[path] = math.nan
        value = read_object(message.payload).get("value", math.nan) if message.payload else None
        if value is None:  # no such phase, or a device that has gone, as solar inverters do at night
            del self._values[path]
            self._releasing &= path != OVERRIDE
            return
        self._phases.add(path)
        if (number := as_number(value)) is None:
            raise PayloadError("value is not a finite number")
        self._values[path] = number

    def _hear_heartbeat(self, message: Message) -> None:
        if message.retained:
            return
        if self._complete and self._is_silent():
            self._start_over()
        self._alive_at, self._beat = self._port.now(), time.monotonic()

    def _hear_end_of_dump(self, message: Message) -> None:
        if not message.retained:
            self._complete, self._alive_at, self._beat = True, self._port.now(), time.monotonic()
