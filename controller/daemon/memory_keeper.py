"""Keeping the asset memory: in the store for a restart, and over MQTT for a standby or a shadow."""

import contextlib
import json
import math
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from time import monotonic

from pydantic import FiniteFloat, TypeAdapter, ValidationError

from adapters.clock import WallClock
from adapters.mqtt import Message
from adapters.protocol import Topics
from controller.control.monitoring.asset_memory import AssetMemory, Remembered
from controller.daemon.components import Dependencies
from controller.state.database import SIMULATED
from gridmodel.site import Site

SAVE_EVERY = timedelta(minutes=5)  # for entries that change all the time, such as a count of energy
MIN_SAVE_SECONDS = 5.0  # between two writes, however a contact bounces
MIN_ASKED_SECONDS = 0.5  # the same for an operator's settings
SHARE_SECONDS = 5.0
READ_SECONDS = 5.0
REPLICA = TypeAdapter(list[tuple[str, str, dict[str, FiniteFloat]]])  # each asset's name, kind and entries

Entry = tuple[tuple[str, str, str], str]


class MemoryKeeper:
    """Only the active controller's memory counts. Any other takes that over, and stores no other."""

    def __init__(self, dependencies: Dependencies) -> None:
        self._dependencies = dependencies
        self._memory: AssetMemory | None = None
        self._path = dependencies.recorder.path
        self._stored: tuple[Remembered, datetime | None] | None = None  # until the time is known
        self._saved: Remembered = {}
        self._drifting: set[Entry] = set()
        self._now = self._period_began = dependencies.clock.now()
        self._written_at = self._shared_at = -math.inf
        self._is_asked = self._is_lost = self._has_replica = False
        self._stops: list[Callable[[], None]] = []

    async def load(self) -> None:
        self._stored = await self._dependencies.recorder.ask(lambda s: s.asset_memory(), READ_SECONDS)

    def follow(self, site: Site, memory: AssetMemory) -> None:
        """From now on keep this memory, which takes over the entries of the one before."""
        if self._memory and self._memory is not memory:
            memory.restore(self._memory.copy())
        self.close()
        self._site, self._memory, self._topics = site, memory, Topics(site.name)
        self._names = [microgrid.name for microgrid in site.microgrids if microgrid.named_assets]
        self._urgent = {
            ((m.name, asset.name, asset.kind), channel.name)
            for m in site.microgrids
            for asset in m.named_assets
            for channel in asset.measured()
            if channel.replans
        }
        subscribe = self._dependencies.connection.subscribe
        self._stops = [subscribe(self._topics.memory(n), partial(self._hear, n)) for n in self._names]

    def close(self) -> None:
        while self._stops:
            self._stops.pop()()

    def begin_cycle(self, now: datetime) -> None:
        """Restore what was stored. A simulation that starts anew, or in mid-run, starts with nothing."""
        assert self._memory
        if not now.timestamp():
            return
        path = self._dependencies.recorder.path
        if path != self._path:  # diverted
            self._path, self._stored, self._saved = path, None, {}
            self._memory.restore({})
            self._is_lost = True
        elif self._stored:
            (self._saved, saved_at), self._stored = self._stored, None
            if saved_at and self._continues(saved_at, now) and not self._has_replica:
                self._memory.restore(self._saved)
        elif self._now.timestamp() and not self._continues(self._now, now):
            self._memory.restore({})
        self._now = now

    def ask(self) -> None:
        """An operator has changed an entry."""
        self._is_asked, self._shared_at = True, -math.inf
        self.keep()

    def keep(self, disk_is_back: bool = False, closing: bool = False) -> None:
        """Store and share the entries, as far as that is due."""
        assert self._memory
        election = self._dependencies.election
        is_active, self._is_lost = bool(election and election.taken), self._is_lost or disk_is_back
        if self._stored or not (self._names or self._saved):
            return
        if election and not is_active and not self._has_replica:
            return
        entries = {
            asset: {key: float(value) for key, value in memory.items() if math.isfinite(value)}
            for asset, memory in self._memory.copy().items()
        }
        saved = self._save(entries, closing)
        if (
            election
            and election.held
            and (saved or closing or monotonic() - self._shared_at >= SHARE_SECONDS)
        ):
            self._share(entries)

    def _save(self, entries: Remembered, closing: bool) -> bool:
        """An entry that has stood still is written as soon as it changes, and others once a period."""
        old, new = _flat(self._saved), _flat(entries)
        changed = {entry for entry in old.keys() | new.keys() if old.get(entry) != new.get(entry)}
        period_is_over = abs(self._now - self._period_began) >= SAVE_EVERY
        # A simulation's record must be recent to be taken up again.
        is_stale = self._is_lost or (period_is_over and self._is_simulated and bool(entries))
        events = changed - (self._drifting - self._urgent) or old.keys() ^ new.keys()
        is_due = is_stale or (changed and (events or period_is_over or closing or self._is_asked))
        if not is_due:
            self._is_asked = False
            if period_is_over:
                self._period_began, self._drifting = self._now, set()
            return False
        pause_seconds = MIN_ASKED_SECONDS if self._is_asked else MIN_SAVE_SECONDS
        if not closing and monotonic() - self._written_at < pause_seconds:
            return False
        self._drifting = (changed & old.keys()) | (set() if period_is_over else self._drifting)
        if period_is_over:
            self._period_began = self._now
        self._saved, self._written_at, self._is_asked, self._is_lost = entries, monotonic(), False, False
        now = self._now
        self._dependencies.recorder.submit(lambda store: store.set_asset_memory(entries, now))
        return True

    def _share(self, entries: Remembered) -> None:
        """Never retained, so that nobody is handed the entries of a controller that has long stopped."""
        self._shared_at = monotonic()
        for name in self._names:
            own = [(asset, kind, memory) for (m, asset, kind), memory in entries.items() if m == name]
            self._dependencies.connection.publish(self._topics.memory(name), json.dumps(own), qos=0)

    def _hear(self, name: str, message: Message) -> None:
        election = self._dependencies.election
        if self._memory and not message.retained and not (election and election.taken):
            with contextlib.suppress(ValidationError):
                own = REPLICA.validate_json(message.payload)
                self._memory.restore({(name, asset, kind): memory for asset, kind, memory in own}, name)
                self._has_replica = True

    @property
    def _is_simulated(self) -> bool:
        return self._path.parent.name == SIMULATED

    def _continues(self, then: datetime, now: datetime) -> bool:
        """Whether entries of `then` belong to this run. A real site has only one, whatever its clock does."""
        clock = self._dependencies.clock
        step = self._site.time_grid.length * (not isinstance(clock, WallClock))
        return not self._is_simulated or timedelta() <= now - then <= 2 * max(step, SAVE_EVERY)


def _flat(entries: Remembered) -> dict[Entry, float]:
    return {(asset, key): value for asset, memory in entries.items() for key, value in memory.items()}
