"""Sites with OCPP chargers, a fleet that serves them, and a charger that a test speaks for."""

import asyncio
import contextlib
import json
import secrets
from datetime import timedelta

from ocpp.messages import Call, CallResult, validate_payload
from websockets.asyncio.client import connect

from adapters.clock import ManualClock
from adapters.endpoint import Endpoint
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from adapters.ocpp.adapter import OcppAdapter
from gridmodel import Setpoint
from tests.brokers import until
from tests.cars import car, car_site
from tests.programs import free_port
from tests.sites import START

PASSWORD = "0123456789abcdef0123"
CONFIGURATION = {"configurationKey": [{"key": "MeterValueSampleInterval", "readonly": False, "value": "5"}]}


def charger(name="car", device=None, **keys):
    device = {"adapter": "ocpp", "charge_point_id": name.upper()} | (device or {})
    return car(name, **{"max_kw": 11, "device": device} | keys)


def charger_site(folder, *cars, ocpp=None, tables=None, **house):
    tables = {"ocpp": {"listen": f"127.0.0.1:{free_port()}"} | (ocpp or {})} | (tables or {})
    return car_site(folder, *cars or [charger()], tables=tables, **{"max_import_kw": 25} | house)


class Central:
    """The adapters are asked directly, so that they can be tried with no microgrid around them."""

    def __init__(self, site, fleet, clock):
        self.site, self.fleet, self.clock = site, fleet, clock

    def adapter(self, name="car") -> OcppAdapter:
        return self.fleet._members[f"house/{name}"].device

    def values(self, name="car"):
        reading = self.adapter(name).reading()
        return reading and reading.assets[name]

    async def send(self, kw, name="car", seconds=60):
        now = self.clock.now()
        lease = {"id": "1", "issued_at": now, "valid_until": now + timedelta(seconds=seconds)}
        setpoint = Setpoint(battery_kw=0, grid_kw=0, assets={name: {"kw": kw}}, **lease)
        async with asyncio.timeout(20):
            return await self.adapter(name).apply(setpoint)

    async def dial(self, name="CAR", scheme="ws", **options):
        options = {"subprotocols": ["ocpp1.6"], "proxy": None, "close_timeout": 0.1} | options
        async with asyncio.timeout(20):
            while True:
                with contextlib.suppress(ConnectionRefusedError):
                    return await connect(f"{scheme}://{self.site.ocpp.listen}/{name}", **options)
                await asyncio.sleep(0.01)

    @contextlib.asynccontextmanager
    async def charger(self, name="CAR", charging=True, answers=None, **options):
        async with await self.dial(name, **options) as socket:
            scripted = Scripted(socket, self.clock, answers or {})
            reading = asyncio.create_task(scripted.read())
            try:
                if charging:
                    await scripted.begin()
                yield scripted
            finally:
                reading.cancel()
            assert not scripted.invalid


@contextlib.asynccontextmanager
async def central(site, clock=None):
    clock = clock or ManualClock(START)
    async with Fleet(site, Connection(Endpoint("127.0.0.1", 0)), clock) as fleet:
        yield Central(site, fleet, clock)
    await asyncio.sleep(0)  # for the server to close


class Scripted:
    """It accepts every call, unless `answers` has another answer, or None for silence.

    All that it is sent is checked by the library's own validation.
    """

    def __init__(self, socket, clock, answers):
        self.socket, self.clock, self.calls, self.invalid = socket, clock, [], []
        self.answers, self._awaited = {"GetConfiguration": CONFIGURATION} | answers, {}

    async def read(self):
        async for frame in self.socket:
            kind, number, *rest = json.loads(frame)
            if kind == 2:
                await self._check(Call(number, *rest))
                self.calls.append(rest)
                answer = self.answers.get(rest[0], {"status": "Accepted"})
                if (answer := answer(rest[1]) if callable(answer) else answer) is not None:
                    await self.socket.send(json.dumps([3, number, answer]))
            elif number in self._awaited:
                action, future = self._awaited.pop(number)
                if kind == 3:
                    await self._check(CallResult(number, rest[0], action))
                future.set_result(rest[0])

    async def _check(self, message):
        try:
            await validate_payload(message, "1.6")
        except Exception as error:
            self.invalid.append(error)

    async def call(self, action, payload):
        """The answer, or an error's code."""
        number, future = secrets.token_hex(4), asyncio.get_running_loop().create_future()
        self._awaited[number] = action, future
        await self.socket.send(json.dumps([2, number, action, payload]))
        return await asyncio.wait_for(future, 20)

    async def begin(self):
        await self.call("BootNotification", {"chargePointVendor": "test", "chargePointModel": "test"})
        self.transaction = await self.start()
        await self.status("Charging")

    async def start(self, watt_hours=0):
        start = {"connectorId": 1, "idTag": "a", "meterStart": watt_hours, "timestamp": START.isoformat()}
        return (await self.call("StartTransaction", start))["transactionId"]

    async def stop(self, transaction, **more):
        stop = {"transactionId": transaction, "meterStop": 1, "timestamp": START.isoformat()}
        return await self.call("StopTransaction", stop | more)

    async def status(self, status):
        await self.call("StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": status})

    async def meter(self, values, ago=0, **more):
        if not isinstance(values, list):
            values = [{"measurand": "Power.Active.Import", "unit": "kW", "value": str(values)}]
        entry = {"timestamp": (self.clock.now() - timedelta(seconds=ago)).isoformat(), "sampledValue": values}
        return await self.call("MeterValues", {"connectorId": 1, "meterValue": [entry]} | more)

    def sent(self, action):
        return [payload for name, payload in self.calls if name == action]

    def profiles(self, purpose="TxProfile"):
        profiles = (payload["csChargingProfiles"] for payload in self.sent("SetChargingProfile"))
        return [profile for profile in profiles if profile["chargingProfilePurpose"] == purpose]

    def limits(self, purpose="TxProfile"):
        return [p["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] for p in self.profiles(purpose)]

    async def has_limits(self, limits, purpose="TxProfile"):
        await until(lambda: self.limits(purpose) == limits)
