"""One party as a daemon: the central daemon, with a negotiation for its planner."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from pathlib import Path

from adapters.clock import Clock, WallClock
from adapters.endpoint import Endpoint
from adapters.mqtt import Connection
from controller.control.records import Event, News
from controller.daemon.components import Dependencies
from controller.daemon.daemon import Daemon
from controller.daemon.election import LeaderElection
from controller.daemon.status import Status
from controller.distributed.admm.messages import OPERATOR, Heartbeat, RoundMessage
from controller.distributed.admm.views import shares_grid_power
from controller.distributed.agent.envelope import Envelope, EnvelopedModel
from controller.distributed.agent.negotiators import Host, MicrogridNegotiator, OperatorNegotiator
from controller.distributed.agent.peer_proxies import AgentFleet
from controller.distributed.transport.mqtt import Transport
from controller.distributed.transport.party import Role, load_party
from controller.distributed.transport.topics import PartyTopics
from controller.planning.result import Planner
from controller.service import in_background, wired
from forecasting.forecasters import Forecaster, default_method, make_forecaster
from gridmodel.errors import InputError
from gridmodel.site import Site
from simulator.check import PlantModel

AGREEMENT_SUFFIX = ".agreement.json"


class _MicrogridDaemon(Daemon):
    def status(self) -> Status:
        """Its neighbours are no devices of its own, so its page and metrics leave them out."""
        status, own = super().status(), self.site.microgrids[0].name
        return replace(status, devices={own: status.devices[own]})


class Agent:
    """Gives the daemon its planner, fleet and plant model, and keeps what outlasts a reload."""

    def __init__(self, role: Role, dependencies: Dependencies) -> None:
        election = LeaderElection(dependencies.connection, PartyTopics(role.site.name).election(role.name))
        self.transport = Transport(role, dependencies.connection, lambda: election.held)
        self._role, self._clock = role, dependencies.clock
        # Named after the database, so that a simulation's agreement is never taken for a real one.
        self._envelope = Envelope(
            role.site,
            role.standing_export_kw,
            lambda: dependencies.recorder.path.with_suffix(AGREEMENT_SUFFIX),
        )
        self._negotiators: list[MicrogridNegotiator | OperatorNegotiator] = []  # two only during a reload
        self._fleet: AgentFleet | None = None
        self._paused = False
        equipped = replace(
            dependencies,
            election=election,
            open_planner=self._open_planner,
            make_forecaster=self._make_forecaster,
            make_fleet=self._make_fleet,
            make_plant_model=self._make_plant_model,
            is_agent=True,
        )
        self.daemon = (Daemon if role.name == OPERATOR else _MicrogridDaemon)(role.site, equipped)
        self.daemon.listen(self._notice)
        self.transport.listeners.append(self._hear)

    def heartbeat(self, peer: str) -> Heartbeat:
        heartbeat = self._fleet.heartbeat(peer, self._slot()) if self._fleet else Heartbeat(slot=self._slot())
        if peer != OPERATOR:
            return heartbeat
        shared = shares_grid_power(self._role.site, self._role.on_feeder)
        wants = any(negotiator.wants for negotiator in self._negotiators)
        return heartbeat.model_copy(update={"wants": wants, "grid_kw": heartbeat.grid_kw if shared else None})

    def _slot(self) -> int:
        return max(self._role.site.time_grid.number(self._clock.now()), 0)

    def _hear(self, peer: str, message: RoundMessage | Heartbeat) -> None:
        for listener in (*self._negotiators, self._fleet):
            if listener:
                listener.hear(peer, message)

    def _notice(self, update: News) -> None:
        """A pause changes what this party can do for the others, so they plan again."""
        if isinstance(update, Event) and update.kind in ("pause", "resume", "role"):
            self._paused = self.daemon.status().commands.paused
            self.daemon.replan()

    @contextlib.contextmanager
    def _open_planner(self, site: Site) -> Iterator[Planner]:
        host = Host(
            self.transport, asyncio.get_running_loop(), self._slot, lambda: self._paused, self.daemon.replan
        )
        negotiator: MicrogridNegotiator | OperatorNegotiator
        if self._role.name == OPERATOR:
            negotiator = OperatorNegotiator(site, host)
        else:
            negotiator = MicrogridNegotiator(site, host, self._role.on_feeder, self._envelope)
        self._negotiators.append(negotiator)
        try:
            yield negotiator
        finally:
            self._negotiators.remove(negotiator)
            negotiator.close()

    def _make_forecaster(self, site: Site, method: str) -> Forecaster:
        """In a simulation the operator reads its shapes ahead, though it has no microgrid's load on file."""
        if self._role.name == OPERATOR and site.start and not isinstance(self._clock, WallClock):
            method = default_method(replace(site, microgrids=()), site.start, live=False)
        return make_forecaster(site, method)

    def _make_fleet(self, site: Site, connection: Connection, clock: Clock) -> AgentFleet:
        self._fleet = AgentFleet(site, connection, clock, self.transport)
        return self._fleet

    def _make_plant_model(self, site: Site) -> PlantModel:
        blind = self._role.name != OPERATOR and self._role.on_feeder
        return EnvelopedModel(site, self._envelope) if blind else PlantModel(site)


@contextlib.asynccontextmanager
async def open_agent(
    role: Role, endpoint: Endpoint, folder: Path, follow_clock: bool = False, simulated: bool = False
) -> AsyncIterator[Daemon]:
    """The daemon of one party, ready to be set running."""
    async with wired(
        role.site, endpoint, folder, follow_clock=follow_clock, simulated=simulated
    ) as dependencies:
        agent = Agent(role, dependencies)
        async with in_background(agent.transport.keep_announcing(agent.heartbeat)):
            yield agent.daemon


def reloaded_site(role: Role, path: Path) -> Site:
    fresh = load_party(path)
    if (fresh.name, fresh.peers, fresh.on_feeder, fresh.site.time_grid) != (
        role.name,
        role.peers,
        role.on_feeder,
        role.site.time_grid,
    ):
        raise InputError(f"{path}: a change of party, neighbours or slots needs a restart")
    if fresh.standing_export_kw != role.standing_export_kw:
        raise InputError(f"{path}: standing_export_kw: a change needs a restart")
    return fresh.site
