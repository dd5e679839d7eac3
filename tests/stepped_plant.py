"""The plant over MQTT, one slot at a time, for runs in which agents are stopped between slots."""

import asyncio
import contextlib

from adapters.protocol import Tick, Topics, decode_setpoint, encode
from controller.service import in_background
from gridmodel import Setpoint
from simulator.live.service import PlantService
from simulator.plant import Plant


class SteppedPlant:
    def __init__(self, site, connection):
        self.site, self.service = site, PlantService(Plant(site, site.start), connection)
        self.plant, self.tally, self.setpoints = self.service.plant, self.service.tally, {}
        self.connection, self._topics = connection, Topics(site.name)
        connection.subscribe(self._topics.setpoint("+"), self._hear)

    async def slot(self, dead=()):
        """Wait for each microgrid's setpoint, run the slot, and return the setpoints that it ran on.

        A simulated lease lasts whole slots where a real one ends in a minute, so the `dead` are made idle.
        """
        now = self.plant.time
        for name in dead:
            end = self.site.time_grid.end(now)
            idle = Setpoint(id=f"idle-{now:%H%M}", issued_at=now, valid_until=end, battery_kw=0, grid_kw=0)
            self.connection.publish(self._topics.setpoint(name), encode(idle))
        await self.service.run_simulated(None, slots=1)
        return dict(self.setpoints)

    @contextlib.asynccontextmanager
    async def held(self):
        """Report and tick, but stay in the present slot."""

        async def repeat():
            while True:
                self.service._announce(Tick(self.plant.time, self.site.time_grid.seconds))
                await asyncio.sleep(0.5)

        async with in_background(repeat()):
            yield

    def _hear(self, message):
        self.setpoints[message.topic.split("/")[-2]] = decode_setpoint(message.payload)
