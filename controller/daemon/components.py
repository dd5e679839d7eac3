"""What the daemon is given, and the components that it builds anew for each version of the site file."""

import asyncio
import contextlib
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from adapters.clock import Clock, WallClock
from adapters.feeds.service import Feeds
from adapters.fleet import Fleet
from adapters.mqtt import Connection
from controller.control.decision import Decision
from controller.control.fallback import FallbackChain
from controller.control.metering.bill import SlotBill
from controller.control.records import SlotRecord
from controller.control.step import ControlStep
from controller.daemon.election import LeaderElection
from controller.daemon.heap import trim_heap
from controller.daemon.solver import solver_opener
from controller.daemon.timed_forecaster import TimedForecaster, in_thread
from controller.planning.result import Plan, Planner
from controller.state.memory import recall
from controller.state.recorder import Recorder
from forecasting.forecasters import Forecaster, default_method, make_forecaster
from gridmodel.mpc import Snapshot
from gridmodel.site import Site
from simulator.check import PlantModel

RECALL_SECONDS = 30.0


@dataclass(frozen=True)
class Dependencies:
    """The daemon's surroundings, which outlast a reload."""

    connection: Connection
    clock: Clock
    recorder: Recorder
    election: LeaderElection | None  # None in a shadow
    open_planner: Callable[[Site], contextlib.AbstractContextManager[Planner]] = field(
        default_factory=solver_opener
    )
    make_forecaster: Callable[[Site, str], Forecaster] = make_forecaster
    make_fleet: Callable[[Site, Connection, Clock], Fleet] = Fleet
    make_plant_model: Callable[[Site], PlantModel] = PlantModel
    is_agent: bool = False  # it is one party of several, and commands at most one microgrid


@dataclass(frozen=True)
class Components:
    """`step` runs on a worker thread, and the rest on the event loop, each with its own plant model."""

    site: Site
    step: ControlStep
    forecaster: TimedForecaster
    fallback: FallbackChain
    bill: SlotBill
    feeds: Feeds
    history: list[SlotRecord]
    _stepping: threading.Lock = field(default_factory=threading.Lock)

    def decide(self, seen: Snapshot, previous: Plan | None) -> Future[Decision]:
        """Take the step on a thread; after one that was given up on, if that is still running."""

        def decide() -> Decision:
            with self._stepping:
                trim_heap()
                return self.step.decide(seen, previous)

        return in_thread(decide)


@contextlib.asynccontextmanager
async def components_for(site: Site, dependencies: Dependencies) -> AsyncIterator[Components]:
    """Raises `InputError` for what is wrong with the site beyond its file, such as a missing token."""
    clock, recorder = dependencies.clock, dependencies.recorder
    with dependencies.open_planner(site) as planner:
        feeds = Feeds(site, recorder.path.parent / "feeds", dependencies.connection, clock)
        now = clock.now() if isinstance(clock, WallClock) else None
        method = default_method(site, site.start or clock.now(), live=now is not None)
        recalled = await recorder.ask(
            lambda store: recall(store, site, dependencies.make_forecaster(site, method), now), RECALL_SECONDS
        )
        primed, history, peaks = recalled or (dependencies.make_forecaster(site, method), [], {})
        forecaster, plant_model = TimedForecaster(site, primed), dependencies.make_plant_model(site)
        step = ControlStep(site, forecaster, planner, dependencies.make_plant_model(site))
        fallback, bill = FallbackChain(site, plant_model), SlotBill(site, plant_model, peaks)
        refreshing = asyncio.create_task(feeds.run())
        try:
            yield Components(site, step, forecaster, fallback, bill, feeds, history)
        finally:
            refreshing.cancel()
            await asyncio.wait([refreshing], timeout=2)
