from itertools import groupby

import pytest

from adapters.devices import crash_notes
from gridmodel import InputError
from tests.adapters.rigs import flush, home, house, payloads, rig
from tests.brokers import record, until
from tests.daemons import bench

PLUGIN = """
from adapters import DevicePort, Message
from gridmodel import Ack, Setpoint, Telemetry


class Acme:
    after_crash = "the last power stays in force"

    def __init__(self, port: DevicePort):
        if "topic" not in port.options:
            raise ValueError("options needs topic")
        self.port, self.topic, self.latest = port, port.options["topic"], None
        port.subscribe(f"{self.topic}/state", self.hear)

    def hear(self, message: Message):
        soc, load_kw, battery_kw = map(float, message.payload.split(b";"))
        powers = {"load_kw": load_kw, "renewable_kw": 0.0, "battery_kw": battery_kw}
        self.latest = Telemetry(time=self.port.now(), soc=soc, **powers)

    def reading(self):
        return self.latest

    async def apply(self, setpoint: Setpoint):
        await self.port.publish(f"{self.topic}/set", str(1 / (1 / setpoint.battery_kw)))
        return Ack(id=setpoint.id, accepted=True)

    async def release(self):
        return await self.port.publish(f"{self.topic}/set", "auto")

    async def tend(self):
        pass
"""
DEVICE = {"adapter": "acme", "options": {"topic": "acme"}}


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (tmp_path / "acme_plugin.py").write_text(PLUGIN)
    (record := tmp_path / "acme-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text("[coopgrid.adapters]\nacme = acme_plugin:Acme\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("adapters.fleet.TEND_SECONDS", 0.01)


async def test_an_installed_adapter_is_read_commanded_and_released_at_its_leases_end(tmp_path, broker):
    async with rig(house(tmp_path, DEVICE), broker) as r:
        writes = await r.record("acme/set")
        await r.say({"acme/state": "0.4;2;0"})
        assert r.reading.soc == 0.4
        assert (await r.send(2)).accepted
        r.clock.advance(60)
        await until(lambda: len(writes) == 2)
        assert payloads(writes) == ["2.0", "auto"]


async def test_an_adapter_that_raises_costs_only_its_answer(tmp_path, broker):
    async with rig(house(tmp_path, DEVICE), broker) as r:
        await r.say({"acme/state": "nonsense"})
        assert r.problems.startswith("acme/state: could not convert")
        assert await r.send(0) is None  # this plug-in divides by the power
        assert (await r.send(2)).accepted


async def test_an_adapter_that_knows_no_battery_released_is_released_when_the_soc_is_lost(tmp_path, broker):
    """The site has solar power and an export limit, but no sun just now, so no solar limit must hold."""
    site = home(tmp_path, DEVICE, pv_kw=3, max_export_kw=0)
    async with bench(site, broker, tmp_path / "state") as r:
        writes, r.devices = record(r.connection, "acme/set"), {}
        await r.connection.ready()
        for state in "0.8;1;0", "655;1;-1", "655;1;-1", "655;2;-2", "0.8;2;-2":
            await r.connection.publish("acme/state", state)
            await r.advance(25)
            await r.settled()
            r.daemon.replan()
            await r.advance()
            await r.settled()
        await flush(r.daemon.dependencies.connection, r.connection)
        assert [text for text, _ in groupby(payloads(writes))] == ["-1.0", "auto", "-2.0"]


def test_bad_options_are_bad_input(tmp_path):
    with pytest.raises(InputError, match='microgrid "house": device: options needs topic'):
        crash_notes(house(tmp_path, {"adapter": "acme"}))
