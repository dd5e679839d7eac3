"""A fleet and the plant's Modbus devices on loopback, with no broker, on a hand-set clock."""

import asyncio
import contextlib
from datetime import timedelta

from adapters.clock import ManualClock
from adapters.endpoint import NO_BROKER
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from gridmodel import Setpoint
from gridmodel.checked import Checked
from gridmodel.seal import SEAL
from simulator.emulators.modbus.server import Server
from simulator.live.service import PlantService
from simulator.plant import Plant
from simulator.scenario import Scenario
from tests.adapters.rigs import house
from tests.phases import BRANCH
from tests.programs import free_port
from tests.sites import START

PROFILES = ["sma", "solaredge", "huawei", "sungrow"]
POWER = {"field": "battery_kw", "address": 10, "type": "int32", "scale": 1000, "sign": -1}
MODE = {"field": "battery_kw", "address": 12, "value": 3, "release": 0}
TIMER = {"field": "battery_kw", "address": 13, "timer": "seconds"}
READINGS = [
    {"field": "soc", "address": 0, "scale": 0.0001},
    {"field": "battery_kw", "address": 1, "type": "float32", "word_order": "low_first"},
    {"field": "grid_kw", "address": 3, "type": "int32", "scale": 0.001},
    {"field": "renewable_kw", "address": 5, "scale_address": 7, "scale": 0.001, "table": "input"},
]


def address(**keys):
    return {"host": "127.0.0.1", "port": free_port(), "poll_seconds": 10} | keys


def sunspec(**keys):
    return {"adapter": "sunspec"} | address(**keys)


def registers(*commands, **keys):
    mapping = {"reading": READINGS, "command": list(commands or (TIMER, POWER, MODE))}
    return {"adapter": "modbus"} | mapping | address(**keys)


def device(kind, **keys):
    if kind in PROFILES:
        return {"adapter": "modbus", "profile": kind} | address(**keys)
    return sunspec(**keys) if kind == "sunspec" else registers(**keys)


def with_reactive(**keys):
    """Its registers are > 0 when it injects."""
    field, var = {"field": "reactive_kvar"}, {"type": "int16", "sign": -1}
    commands = [
        {"address": 20, "timer": "seconds"},
        var | {"address": 21, "scale": 1000},
        MODE | {"address": 22},
    ]
    readings = [*READINGS, field | var | {"address": 8, "scale": 0.001}]
    return registers(TIMER, POWER, MODE, *(command | field for command in commands), reading=readings, **keys)


def reactive_house(folder, kind, tables=None, microgrid=None, **keys):
    equipment = {"hybrid": {"pv_kw": 4}, "solar": {"pv_kw": 4, "battery": None}}.get(kind, {})
    table = with_reactive(**keys) if kind == "registers" else sunspec(**keys)
    return house(folder, table, tables, max_kvar=3, max_kva=10, **equipment | (microgrid or {}))


def weak_feeder(folder):
    """The site's tables for one overhead line, to bus 1."""
    folder.mkdir(exist_ok=True)
    (folder / "branches.csv").write_text(f"{BRANCH}\n0,1,0.4,0.3,0.8,0.9,\n")
    (folder / "buses.csv").write_text("bus,p_kw,q_kvar\n0,0,0\n1,0,0\n")
    files = {"buses": "buses.csv", "branches": "branches.csv"}
    return {"feeder": files | {"substation": "0", "nominal_kv": 0.4, "phases": 3}}


class Rig:
    def __init__(self, fleet, clock, service=None):
        self.fleet, self.clock, self.service = fleet, clock, service

    def emulator(self, k=0):
        return self.service._emulators[k][1]

    async def advance(self, seconds=1):
        self.clock.advance(seconds)
        if self.service:
            self.service.step_to(self.clock.now())
        await asyncio.gather(*(m.device.poll(self.clock.now()) for m in self.fleet._members.values()))
        return self.fleet.validation("house").reading

    def true_after(self, seconds):
        """The plant runs on alone, as after a crash."""
        self.service.step_to(self.service.plant.time + timedelta(seconds=seconds))
        return self.service.plant.telemetry()["house"]

    async def send(self, battery_kw, seconds=60, name="house", **changes):
        now = self.clock.now()
        lease = {"id": "1", "issued_at": now, "valid_until": now + timedelta(seconds=seconds), "grid_kw": 0}
        checked = Checked(name, Setpoint(battery_kw=battery_kw, **lease | changes), SEAL)
        return (await self.fleet.dispatch({name: checked}, 30))[name]

    @property
    def problems(self):
        return "; ".join(map(str, self.fleet.validation("house").problems))


@contextlib.asynccontextmanager
async def fleet_of(site, service=None):
    clock = ManualClock(START)
    async with Connection(NO_BROKER) as connection, Fleet(site, connection, clock) as fleet:
        yield Rig(fleet, clock, service)


@contextlib.asynccontextmanager
async def simulated(site, *faults, **habit):
    """The battery's own mode is self-consumption."""
    habits = {name: {"own_mode": "self_consumption"} | habit for name in site.index}
    service = PlantService(
        Plant(site, START, Scenario(format=1, fault=faults, device=habits)), Connection(NO_BROKER)
    )
    async with service.serving():
        service.step_to(START)
        async with fleet_of(site, service) as rig:
            await rig.advance()
            yield rig


@contextlib.asynccontextmanager
async def served(bank, port):
    server = Server("127.0.0.1", port, {1: bank})
    assert await server.listen()
    try:
        yield
    finally:
        server.close()
