"""A site's agents in this process, each behind a relay of its own, with a real broker and the plant."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from adapters.mqtt import Connection
from controller.distributed.admm.messages import OPERATOR
from controller.distributed.agent.daemon import open_agent
from controller.distributed.agent.split import folder_name, party_files
from controller.distributed.transport.party import load_party
from controller.service import running
from gridmodel.io.textfile import write_new
from gridmodel.io.tomlfile import read_toml
from tests.brokers import Mosquitto, until
from tests.relay import Relay
from tests.stepped_plant import SteppedPlant


class Group:
    """Each agent logs in as its own user, under the ACL that the split wrote."""

    def __init__(self, site, folder, broker, connection, fate):
        self.site, self.connection, self.plant = site, connection, SteppedPlant(site, connection)
        self.daemons, self.relays, self.urls = {}, {}, {}
        self._folder, self._broker, self._fate, self._stacks = folder, broker, fate, {}

    async def start(self, *parties):
        for party in parties:
            own = self._folder / folder_name(party)
            role, stack = load_party(own), self._stacks.setdefault(party, contextlib.AsyncExitStack())
            relay = self.relays[party] = await stack.enter_async_context(Relay(self._broker, self._fate))
            endpoint = replace(relay.endpoint, username=role.site.mqtt.username)
            daemon = await stack.enter_async_context(open_agent(role, endpoint, own / "state", True))
            self.urls[party] = await stack.enter_async_context(running(daemon, "127.0.0.1:0", None))
            self.daemons[party] = daemon
        await until(self._acquainted)

    async def kill(self, party):
        """Cut it off first, so that it can neither release its devices nor say goodbye."""
        self.relays[party].cut()
        await self.stop(party)
        await until(lambda: not any(self._hears(name, party) for name in self.daemons))

    async def stop(self, party):
        del self.daemons[party]
        await self._stacks.pop(party).aclose()

    async def slot(self, dead=()):
        """Run one slot, and return each live microgrid's decision for it and every setpoint."""
        setpoints = await asyncio.wait_for(self.plant.slot(dead), 120)
        return {name: d.status().decision for name, d in self.daemons.items() if name != OPERATOR}, setpoints

    def _hears(self, name, peer):
        return self.daemons[name]._control_loop.leases.fleet._transport.alive(peer)

    def _acquainted(self):
        posts = {name: daemon._control_loop.leases.fleet._transport for name, daemon in self.daemons.items()}
        return all(
            transport.alive(peer) for transport in posts.values() for peer in transport.peers if peer in posts
        )


@pytest.fixture
def agents(tmp_path):
    @contextlib.asynccontextmanager
    async def group(site, fate=None, without=()):
        folder = tmp_path / "parties"
        write_new(folder, party_files(site, read_toml(site.path), plant=True))
        acl = (folder / "mosquitto.acl").read_text() + "\nuser tester\ntopic readwrite #\n"
        with Mosquitto(tmp_path, acl=acl) as broker:
            async with Connection(replace(broker.endpoint, username="tester")) as connection:
                rig = Group(site, folder, broker, connection, fate)
                try:
                    await rig.start(*(party for party in (OPERATOR, *site.index) if party not in without))
                    yield rig
                finally:
                    await asyncio.gather(*map(rig.stop, list(rig.daemons)))

    return group
