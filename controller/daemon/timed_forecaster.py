"""A forecaster under a deadline, and the threads that keep slow work off the event loop."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import pandas as pd

from controller.control.present import NoForecastError, brought_forward, hours_left, slot_in
from forecasting.forecasters import Forecaster
from gridmodel.mpc import Forecast, SlotMeans, Snapshot
from gridmodel.site import Site

MAX_SAMPLES = 500
SHORTEST_DEADLINE_SECONDS = 2.0  # a tight `solve_seconds` is meant for the solver
T = TypeVar("T")


def in_thread(work: Callable[[], T]) -> Future[T]:
    """Unlike an executor's, this thread cannot keep the process from ending."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return result


class TimedForecaster:
    """When the forecaster fails or is late, gives its last good forecast with the present readings in it."""

    def __init__(self, site: Site, forecaster: Forecaster) -> None:
        self.problem: str | None = None  # why the last forecast was not a fresh one
        self._site, self._forecaster = site, forecaster
        self._samples: deque[SlotMeans] = deque(maxlen=MAX_SAMPLES)
        self._asked: Future[Forecast] | None = None
        self._last_good: Forecast | None = None

    def learn(self, means: SlotMeans) -> None:
        """Never blocks: the sample is learned with the next forecast."""
        self._samples.append(means)

    def forecast(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        seconds = max(self._site.control.solve_seconds, SHORTEST_DEADLINE_SECONDS)
        try:
            if self._asked and not self._asked.done():  # never a second thread behind one that hangs
                raise TimeoutError
            self._asked = in_thread(lambda: self._fresh(seen, slots))
            self._last_good, self.problem = self._asked.result(seconds), None
        except TimeoutError:
            self.problem = f"the forecaster did not answer within {seconds:g} s"
        except Exception as error:
            self.problem = f"the forecaster failed: {error}"
        else:
            return self._last_good
        if self._last_good is None or slot_in(self._site, self._last_good, seen) is None:
            raise NoForecastError(self.problem)
        return brought_forward(self._site, self._last_good, seen, hours_left(self._site, seen))

    def _fresh(self, seen: Snapshot, slots: pd.DatetimeIndex) -> Forecast:
        while self._samples:
            self._forecaster.learn(self._samples.popleft())
        return self._forecaster.forecast(seen, slots)
