"""A Victron ESS, through Venus OS's MQTT interface.

The one value ever written is the grid setpoint's override, which the GX keeps in memory.
"""

import asyncio
import json
import math
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial

from adapters.devices.port import Port
from adapters.devices.scope import Scope
from adapters.mqtt import Message
from adapters.payloads import PayloadError, as_number, read_object
from gridmodel.errors import quoted
from gridmodel.messages import PHASES, Ack, ByPhase, Setpoint, Telemetry
from gridmodel.settings.devices import VictronDevice
from gridmodel.site import Site

# Wall seconds, whatever clock the controller follows: these are the GX's own timers.
KEEPALIVE_SECONDS = 30.0  # notifications stop after 60
SILENCE_SECONDS = 10.0  # three missed heartbeats: ask for everything again
REWRITE_SECONDS = 20.0
CONFIRM_SECONDS = 2.5  # within the daemon's wait for an answer, so that the cause reaches the operator

MAX_CONVERSION_LOSS = 0.1  # of the DC powers; a larger imbalance is left for the plausibility check

OVERRIDE = "hub4/0/Overrides/Setpoint"
DYNAMIC_ESS, ESS_MODE = "settings/0/Settings/DynamicEss/Mode", "settings/0/Settings/CGwacs/Hub4Mode"
SOURCE, SOC, BATTERY = "system/0/Ac/ActiveIn/Source", "system/0/Dc/Battery/Soc", "system/0/Dc/Battery/Power"
DC_LOAD, MIN_SOC = "system/0/Dc/System/Power", "system/0/Control/ActiveSocLimit"
BATTERY_LIFE = "settings/0/Settings/CGwacs/BatteryLife/State"
GRID, LOAD, *AC_PV = (
    tuple(f"system/0/Ac/{place}/{phase}/Power" for phase in ("L1", "L2", "L3"))
    for place in ("Grid", "Consumption", "PvOnGrid", "PvOnOutput", "PvOnGenset")
)
GRID_AMPS = tuple(path.replace("Power", "Current") for path in GRID)
DC_PV = "system/0/Dc/Pv/Power"
PV = (DC_PV, *(path for phases in AC_PV for path in phases))
STATES = (SOURCE, DYNAMIC_ESS, ESS_MODE, BATTERY_LIFE)
EXTERNAL_CONTROL, KEEP_CHARGED = 3, 9
DYNAMIC_ESS_OFF = (0, 2, 3)  # the last two once meant "buy" and "sell"
ON_GRID: dict[float | None, bool] = {1: True, 2: False, 3: True, 240: False}  # grid, generator, shore, none
NO_REPUBLISH = json.dumps({"keepalive-options": ["suppress-republish"]})


class VictronAdapter:
    after_crash = "the last grid setpoint may stay in force, and the battery then takes every change of load"

    def __init__(self, port: Port, settings: VictronDevice, site: Site, scope: Scope) -> None:
        if any(battery.is_named and battery.name in scope.assets for battery in scope.microgrid.batteries):
            raise ValueError(
                "a Victron system holds the whole meter, so it cannot be one of several batteries; "
                "enter all that one GX runs as one [microgrid.battery], or use another adapter"
            )
        for asset in (asset for asset in scope.assets.values() if not asset.implicit):
            if asset is not scope.microgrid.battery and (scope.asset or not asset.balancing):
                raise ValueError(
                    f"a Victron system commands only a battery; give {quoted(asset.name)} "
                    f"a [microgrid.{asset.kind}.device] with another adapter"
                )
        if site.links_of(port.microgrid):
            raise ValueError('a Victron system cannot drive a link; remove it, or use adapter = "mapped"')
        self._port, self._portal, self._max_age_seconds = port, settings.portal_id, settings.max_age_seconds
        self._phase = scope.microgrid.phase
        self._values: dict[str, float] = {}  # a null is absent; NaN is unreadable
        self._phases: set[str] = set()  # that have had a value, so that a lost one is not taken for zero
        self._complete = False  # a full dump has ended: what is absent now does not exist
        self._alive_at: datetime | None = None
        self._setpoint: Setpoint | None = None
        self._written_w: int | None = None
        self._confirming = 0
        self._releasing = False  # until the GX shows that the override is gone
        self._release: asyncio.Future[bool] | None = None  # the last write, if it was a release
        self._echoed = asyncio.Event()
        self._beat = self._kept_alive = self._wrote = -math.inf
        for path in (SOC, MIN_SOC, BATTERY, DC_LOAD, OVERRIDE, *STATES, *GRID, *GRID_AMPS, *LOAD, *PV):
            port.subscribe(f"N/{self._portal}/{path}", partial(self._hear_value, path))
        port.subscribe(f"N/{self._portal}/heartbeat", self._hear_heartbeat)
        port.subscribe(f"N/{self._portal}/full_publish_completed", self._hear_end_of_dump)
        port.on_connect(self._start_over)

    def reading(self) -> Telemetry | None:
        """Values are sent only when they change, so all are as fresh as the last heartbeat."""
        if not self._complete or (alive_at := self._port.dated(self._alive_at)) is None:
            return None
        load_w = self._sum_of_phases(LOAD) + self._values.get(DC_LOAD, 0.0)
        solar_w = sum(self._values.get(path, 0.0) for path in PV)
        battery_w, grid_w = self._values.get(BATTERY, math.nan), self._sum_of_phases(GRID)
        excess_w = grid_w - (load_w + battery_w - solar_w)
        if excess_w > 0:  # measured on the DC side, the battery and solar power leave out the inverter's loss
            load_w += min(excess_w, MAX_CONVERSION_LOSS * (abs(battery_w) + self._values.get(DC_PV, 0.0)))
        elif excess_w < 0 and any(self._values.get(path) == 0 for path in LOAD):
            solar_w -= excess_w  # unmetered solar power lowers a phase's consumption, which stops at zero
        return Telemetry(
            time=alive_at,
            soc=as_number(self._values.get(SOC, math.nan) / 100),
            load_kw=as_number(load_w / 1000),
            renewable_kw=as_number(solar_w / 1000),
            battery_kw=as_number(battery_w / 1000),
            grid_kw=as_number(grid_w / 1000),
            min_soc=as_number(self._values.get(MIN_SOC, math.nan) / 100),
            on_grid=ON_GRID.get(self._values.get(SOURCE)),
            phase_kw=self._by_phase(GRID, lambda watts: watts / 1000),
            phase_amps=self._by_phase(GRID_AMPS, abs),
        )

    async def apply(self, setpoint: Setpoint) -> Ack | None:
        if reason := self._objection(setpoint):
            if self._setpoint:
                await self.release()
            return Ack(id=setpoint.id, accepted=False, reason=reason)
        if setpoint.battery_released:
            released = self._release is not None and await asyncio.shield(self._release)
            return Ack(id=setpoint.id, accepted=True) if released or await self.release() else None
        self._setpoint, self._releasing, self._release = setpoint, False, None
        if not await self._write(math.trunc(round(1000 * setpoint.grid_kw, 6))):
            return None
        if await self._confirmed():
            return Ack(id=setpoint.id, accepted=True)
        if self._setpoint is None:  # released meanwhile, so there was nothing to read back
            return None
        if self._setpoint is setpoint:
            await self.release()
        reason = "the GX did not take the grid setpoint; it needs Venus OS 3.50 or later, running ESS"
        return Ack(id=setpoint.id, accepted=False, reason=reason)

    async def release(self) -> bool:
        self._setpoint, self._releasing = None, True
        self._release = self._write(None)  # zero would not release it, but ask for no exchange with the grid
        self._read_back()
        return await asyncio.shield(self._release)

    async def tend(self) -> None:
        now = time.monotonic()
        answering = self._complete and now - self._beat < SILENCE_SECONDS
        if now - self._kept_alive >= (KEEPALIVE_SECONDS if answering else SILENCE_SECONDS):
            self._keep_alive(NO_REPUBLISH if answering else "")
        if self._releasing and now - self._wrote >= SILENCE_SECONDS:
            await self.release()
        if self._setpoint and not self._confirming:
            if self._objection(self._setpoint):
                await self.release()
            elif now - self._wrote >= REWRITE_SECONDS:
                await self._write(self._written_w)

    def _objection(self, setpoint: Setpoint) -> str:
        """Why the GX would not follow this setpoint; empty if it would. Scheduled charging goes unseen."""
        if not self._complete or self._is_silent():
            return "the GX is silent"
        if setpoint.renewable_limit_kw is not None:
            return "this adapter cannot curtail"
        if setpoint.reactive_kvar is not None:
            return "this adapter cannot set a reactive power"
        if setpoint.assets:
            return f"this adapter cannot command {quoted(min(setpoint.assets))}"
        if setpoint.battery_released:
            return ""
        if self._values.get(DYNAMIC_ESS, 0) not in DYNAMIC_ESS_OFF:
            return "Dynamic ESS is on and would overwrite the setpoint; switch it off on the GX"
        if self._values.get(ESS_MODE) == EXTERNAL_CONTROL:
            return "ESS is set to external control, which ignores the grid setpoint; choose another mode"
        if self._values.get(BATTERY_LIFE) == KEEP_CHARGED:
            return (
                'ESS is set to "Keep batteries charged", which ignores the grid setpoint; choose "Optimized"'
            )
        if ON_GRID.get(self._values.get(SOURCE)) is False:
            return "the system is not on the grid"
        return ""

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

    def _by_phase(self, paths: tuple[str, ...], convert: Callable[[float], float]) -> ByPhase | None:
        """A phase whose power never had a value is not connected. A GX calls its only phase L1."""
        connected = [power in self._phases for power in GRID]
        values = [
            self._values.get(p, math.nan) if on else 0.0 for p, on in zip(paths, connected, strict=True)
        ]
        if not any(connected) or any(map(math.isnan, values)):
            return None
        if self._phase and not any(connected[1:]):
            values = [values[0] if phase == self._phase else 0.0 for phase in PHASES]
        a, b, c = map(convert, values)
        return a, b, c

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
