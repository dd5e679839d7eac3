"""The store on a thread of its own, so that a slow, full or damaged disk never holds up control."""

import asyncio
import contextlib
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

from controller.state.database import is_damage, open_to_write, set_aside
from controller.state.pause import Pause, write_marker
from controller.state.store import Store
from gridmodel.errors import InputError

MAX_WAITING = 256
T = TypeVar("T")


class Recorder:
    """Runs jobs on the store in order. A job that fails gives None, and the next one tries afresh."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.error: str | None = None  # the last failure, until something is written again
        self.failures = 0
        self.kept: Path | None = None  # where the last damaged file went
        self._store: Store | None = None
        self._store_path = path
        self._pause: tuple[Path, Pause] | None = None  # the last one given, and for which file
        self._marked: tuple[Path, Pause] | None = None
        self._jobs: queue.Queue[tuple[Callable[[Store], Any], Future[Any]] | None] = queue.Queue()
        self._refusal: InputError | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)

    async def __aenter__(self) -> "Recorder":
        """Raises `InputError` for a file from a newer coopgrid, and for nothing else."""
        self._thread.start()
        await self.ask(lambda store: None, 10)
        if self._refusal:
            await self.__aexit__()
            raise self._refusal
        return self

    async def __aexit__(self, *_: object) -> None:
        self._jobs.put(None)
        await asyncio.to_thread(self._thread.join, 5)

    def submit(self, job: Callable[[Store], T]) -> Future[T | None]:
        result: Future[T | None] = Future()
        if self._jobs.qsize() >= MAX_WAITING:
            self._fail("the disk does not keep up")
            result.set_result(None)
        else:
            result.set_running_or_notify_cancel()  # a caller that stops waiting does not withdraw the job
            self._jobs.put((job, result))
        return result

    async def ask(self, job: Callable[[Store], T], seconds: float) -> T | None:
        """A job's result, or None if it fails or takes longer than `seconds`."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await asyncio.wrap_future(self.submit(job))
        return None

    def keep_pause(self, pause: Pause) -> None:
        """Its marker is written ahead of the jobs that wait, and whether or not the database works."""
        self._pause = self.path, pause
        self.submit(lambda store: store.set_fact("paused", "yes" if pause.paused else "no"))

    def divert(self, path: Path) -> None:
        """Run every job that has not yet begun on another file."""
        self.path = path

    def _work(self) -> None:
        while waiting := self._jobs.get():
            job, result = waiting
            self._mark_pause()
            if (path := self.path) != self._store_path:
                self._close()
                self._store_path = path
            result.set_result(self._run(job, may_retry=True))
        self._mark_pause()
        self._close()

    def _mark_pause(self) -> None:
        if (wanted := self._pause) and wanted != self._marked:
            with contextlib.suppress(OSError):  # tried again before the next job
                write_marker(*wanted)
                self._marked = wanted

    def _run(self, job: Callable[[Store], T], may_retry: bool) -> T | None:
        try:
            self._store = self._store or Store(open_to_write(self._store_path))
            changes = self._store.changes
            result = job(self._store)
        except Exception as error:
            self._fail(str(error))
            self._close()
            if isinstance(error, InputError):
                self._refusal = error
            if not (may_retry and is_damage(error)):
                return None
        else:
            if self._store.changes > changes or not may_retry:  # a full disk can still be read
                self.error = None
            return result
        with contextlib.suppress(OSError):
            self.kept = set_aside(self._store_path)
        return self._run(job, may_retry=False)

    def _fail(self, cause: str) -> None:
        self.error = f"{self.path}: {cause}"
        self.failures += 1

    def _close(self) -> None:
        if self._store:
            with contextlib.suppress(Exception):
                self._store.close()
        self._store = None
