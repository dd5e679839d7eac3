"""A fleet on a real broker, with a second client that plays the devices."""

import contextlib
import secrets
import tomllib
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from adapters.clock import ManualClock
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from gridmodel import Setpoint, load_site
from gridmodel.checked import Checked
from gridmodel.seal import SEAL
from tests.brokers import record, until
from tests.sites import START, battery, write_site

EXAMPLES = Path(__file__).parents[2] / "examples" / "devices"


def example_device(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text())["microgrid"][0]["device"]


def house(folder, device, tables=None, **changes):
    microgrid = {"name": "house", "load_kw": 1, "battery": battery(), "device": device} | changes
    microgrid = {key: value for key, value in microgrid.items() if value is not None}
    return load_site(write_site(folder, microgrid=[microgrid], **tables or {}))


def home(folder, device, **changes):
    """A house that does best to hold its meter at zero: exports earn little, and it has energy stored."""
    tables = {
        "tariff": {"import_price": 0.3, "export_price": 0.05},
        "control": {"slot_minutes": 15, "horizon_hours": 2},
    }
    return house(folder, device, tables, **{"battery": battery(initial_soc=0.8)} | changes)


def checked(setpoint):
    """Marked by hand, so that an adapter can be tried on what no gate would pass."""
    return Checked("house", setpoint, SEAL)


@dataclass
class Rig:
    fleet: Fleet
    clock: ManualClock
    ours: Connection
    theirs: Connection

    async def say(self, messages):
        """Publish as the devices, and wait until the fleet has had it all."""
        for topic, payload in messages.items():
            self.theirs.publish(topic, payload, qos=0)
        await flush(self.theirs, self.ours)

    async def heard(self):
        """Wait until the devices have had all that the fleet has sent."""
        await flush(self.ours, self.theirs)

    async def record(self, pattern):
        messages = record(self.theirs, pattern)
        await self.theirs.ready()
        return messages

    def setpoint(self, battery_kw, seconds=60, **changes):
        now = self.clock.now()
        lease = {
            "id": secrets.token_hex(4),
            "issued_at": now,
            "valid_until": now + timedelta(seconds=seconds),
        }
        return checked(Setpoint(battery_kw=battery_kw, **{"grid_kw": 0} | lease | changes))

    async def send(self, battery_kw, **changes):
        ack = (await self.fleet.dispatch({"house": self.setpoint(battery_kw, **changes)}, 30))["house"]
        await self.heard()
        return ack

    @property
    def reading(self):
        return self.fleet.validation("house").reading

    @property
    def problems(self):
        return "; ".join(map(str, self.fleet.validation("house").problems))


async def flush(sender, receiver):
    """A broker keeps one client's messages in order, so a marker arrives after all that went before."""
    topic, marks = f"flush/{secrets.token_hex(4)}", []
    stop = receiver.subscribe(topic, marks.append)
    await receiver.ready()
    await sender.publish(topic, b"mark")
    await until(lambda: marks)
    stop()


@contextlib.asynccontextmanager
async def rig(site, broker, retained=None):
    clock = ManualClock(START)
    async with Connection(broker.endpoint) as theirs:
        await theirs.ready()
        for topic, payload in (retained or {}).items():
            await theirs.publish(topic, payload, retain=True)
        async with Connection(broker.endpoint) as ours, Fleet(site, ours, clock) as fleet:
            await fleet.ready()
            await flush(theirs, ours)
            yield Rig(fleet, clock, ours, theirs)


def payloads(messages):
    return [message.payload.decode() for message in messages]
