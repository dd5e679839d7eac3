"""A planner in a child process, so that a solver that hangs or crashes costs one plan and no more."""

import contextlib
import os
import pickle
import select
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from time import monotonic
from typing import Any, Self

from controller.daemon.frames import FRAME, framed
from controller.planning.result import Plan, PlanningError
from gridmodel.mpc import Forecast, State
from gridmodel.signals import Signals
from gridmodel.site import Site

START_SECONDS = 60.0  # for its imports, on a slow and busy machine; not part of a plan's deadline


class SolverProcess:
    """A `Planner` that blocks for at most the site's `solve_seconds`, once its child has started."""

    def __init__(self, site: Site, at_once: bool = True) -> None:
        self._site = replace(
            site, signals=Signals(site.time_grid, site.zone)
        )  # a plan needs only its forecast
        self._lock = threading.Lock()  # the exit is on another thread than `plan`
        self._closed = False
        self._child = _Child() if at_once else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """End the child. A plan that is under way fails at once."""
        with self._lock:
            self._closed = True
            if self._child:
                self._child.end()

    @property
    def pid(self) -> int | None:
        return self._child.process.pid if self._child else None

    def plan(self, state: State, forecast: Forecast, previous: Plan | None = None) -> Plan:
        child = self._child
        if child is None or child.process.poll() is not None:
            child = self._replace_child()
        try:
            if not child.prepared:
                child.ask(self._site, START_SECONDS)
                child.prepared = True
            answer = child.ask((state, forecast, previous), self._site.control.solve_seconds)
        except PlanningError:
            self._replace_child()
            raise
        if not isinstance(answer, Plan):
            raise PlanningError(str(answer))
        return answer

    def _replace_child(self) -> "_Child":
        with self._lock:
            if self._closed:
                raise PlanningError("the solver is closed")
            if self._child:
                self._child.end()
            try:
                self._child = _Child()
            except OSError as error:
                raise PlanningError(f"the solver could not be started: {error}") from error
            return self._child


def solver_opener() -> Callable[[Site], SolverProcess]:
    """A reload's solver starts only with its first plan, so that it never runs beside the one before it."""
    opened = count()
    return lambda site: SolverProcess(site, at_once=next(opened) == 0)


class _Child:
    """The process and its pipes. Only this program is at the other end, so pickle is safe here."""

    def __init__(self) -> None:
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb")
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "controller.solver_process", str(theirs)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
                pass_fds=[theirs],
                start_new_session=True,  # Ctrl-C and SIGHUP are for the daemon
                env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
            )
        finally:
            os.close(theirs)
        assert self.process.stdin
        assert self.process.stdout
        self._questions, self._answers = self.process.stdin, self.process.stdout
        os.set_blocking(self._questions.fileno(), False)
        self.prepared = False

    def ask(self, question: object, seconds: float) -> Any:
        deadline = monotonic() + seconds
        try:
            unsent = memoryview(framed(question))
            while unsent:
                _wait(self._questions.fileno(), select.POLLOUT, deadline)
                unsent = unsent[self._questions.write(unsent) or 0 :]
            (size,) = FRAME.unpack(self._read(FRAME.size, deadline))
            return pickle.loads(self._read(size, deadline))
        except TimeoutError:
            raise PlanningError(f"the solver was cut off after {seconds:g} s") from None
        except (OSError, EOFError):
            self.process.kill()
            raise PlanningError(f"the solver crashed with status {self.process.wait()}") from None

    def end(self) -> None:
        """Kill it. Its pipes close with this object, when no thread can be reading them."""
        self.process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        self._lifeline.close()

    def __del__(self) -> None:
        if hasattr(self, "_answers"):
            self._questions.close()
            self._answers.close()

    def _read(self, size: int, deadline: float) -> bytearray:
        data = bytearray()
        while len(data) < size:
            _wait(self._answers.fileno(), select.POLLIN, deadline)
            if not (part := self._answers.read(min(size - len(data), 1 << 16))):
                raise EOFError
            data += part
        return data


def _wait(descriptor: int, event: int, deadline: float) -> None:
    poll = select.poll()
    poll.register(descriptor, event)
    left = deadline - monotonic()
    if left <= 0 or not poll.poll(left * 1000):
        raise TimeoutError
