"""Independent runs: here, on every core, or on a Dask cluster."""

import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from rich.progress import Progress

from gridmodel.errors import InputError, quoted

Result = TypeVar("Result")

WORTH_PROCESSES = 3000  # a few seconds of work, which is what starting them costs
CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Workers:
    """`scheduler` is a Dask cluster's address. With none, the work stays on this machine."""

    scheduler: str | None = None
    progress: Progress = field(default_factory=lambda: Progress(disable=True))

    def run(self, label: str, jobs: Sequence[Callable[[], Result]], work: int) -> list[Result]:
        """The jobs' results, in order. `work` is about their number of plans times microgrids."""
        if not jobs:
            return []
        with self.started(label, jobs, work) as futures:
            for future in as_completed(futures):  # so that the first error ends the wait
                future.result()
            return [future.result() for future in futures]

    @contextmanager
    def started(
        self, label: str, jobs: Sequence[Callable[[], Result]], work: int
    ) -> Iterator[list[Future[Result]]]:
        """Run the jobs while the block does something else. An error drops those that have not begun."""
        task = self.progress.add_task(label, total=len(jobs))
        with self._executor(len(jobs), work) as executor:
            if isinstance(executor, ProcessPoolExecutor):
                # It would pickle them on a thread of its own, while this one fills their sites' caches.
                jobs = [partial(_unpickled, pickle.dumps(job)) for job in jobs]
            futures = [executor.submit(job) for job in jobs]
            for future in futures:
                future.add_done_callback(lambda _: self.progress.advance(task))
            try:
                yield futures
            finally:
                for future in futures:
                    future.cancel()

    @contextmanager
    def _executor(self, jobs: int, work: int) -> Iterator[Executor]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if self.scheduler is not None:
            with _cluster(self.scheduler) as executor:
                yield executor
        elif work < WORTH_PROCESSES or cores == 1:
            with ThreadPoolExecutor(1) as executor:
                yield executor
        else:
            with _processes(min(cores, jobs)) as executor:
                yield executor


def _unpickled(job: bytes) -> Any:
    return pickle.loads(job)()


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the processes already fill the cores
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as executor:
        try:
            yield executor
        except BaseException:  # do not keep the user waiting for runs that nobody will read
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()
            raise


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask; run pip install "dask[distributed]", '
            'or in coopgrid\'s folder pip install ".[cluster]"'
        ) from None
    advice = 'give the address that "dask scheduler" printed, such as tcp://127.0.0.1:8786'
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError(f"--scheduler is empty; {advice}")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"--scheduler {quoted(address)}: no Dask scheduler answers there; {advice}"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=3 * CONNECT_SECONDS)
        except TimeoutError:
            raise InputError(
                f'--scheduler {quoted(address)}: the cluster has no worker; start one with "dask worker"'
            ) from None
        yield client.get_executor(pure=False)
