"""How far the closed loop falls short of foresight, from backtests on a sample of the days.

A year of the closed loop takes minutes for each size. Its shortfall is small beside the saving and varies
less by season, so it is sampled, and taken off the whole year's saving with foresight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from controller.studies.optimum import optimum
from controller.studies.runs import controlled, when_idle
from controller.studies.self_consumption import self_consumption
from controller.studies.settlement import Settlement
from controller.studies.sizing.bills import with_battery
from controller.studies.span import Span
from controller.studies.workers import Workers
from gridmodel.assets.battery import Battery

MIN_HISTORY_DAYS, HISTORY_DAYS = 7, 14
MIN_RUN_DAYS = 5  # in a shorter run, the ends hide a large battery's mistakes
SEASONS = 4
MAX_RUN_SIZES = 4
SAVING_WEIGHT = 0.1  # in the stake, which would else be zero wherever the inverter is as good as foresight


@dataclass(frozen=True)
class Trial:
    """What a battery saved over the sampled days."""

    foresight: float
    coopgrid: float
    inverter: float

    @property
    def loss(self) -> float:
        """The closed loop's shortfall, as a fraction of the `stake`. Days with none show no merit."""
        at_stake = stake(self.foresight, self.inverter)
        return max(self.foresight - self.coopgrid, 0.0) / at_stake if at_stake > 1e-6 else 1.0


def stake(foresight: float, inverter: float) -> float:
    """What a forecast can gain or lose. The closed loop's shortfall is taken to be in proportion to it."""
    return max(foresight - inverter, 0.0) + SAVING_WEIGHT * max(foresight, 0.0)


def sample(stretches: Sequence[Span], days: int) -> list[Span]:
    """About `days` days, spread over the stretches, that have a past to learn from.

    A demand charge is won or lost over a month, so under one the runs are the most complete months.
    """
    site, per_day = stretches[0].site, stretches[0].slots_a_day
    on_file = sum(stretch.slots for stretch in stretches) // per_day
    history = per_day * min(max(on_file // 2, MIN_HISTORY_DAYS), HISTORY_DAYS)
    length = per_day * min(max(days // SEASONS, MIN_RUN_DAYS), days)
    runs = []
    for stretch in stretches if days else ():
        first, history = min(history, stretch.slots), max(history - stretch.slots, 0)
        cuts = list(range(first, stretch.slots, length))
        if site.demand:
            months = np.flatnonzero(np.diff(site.demand.months(stretch.starts))) + 1
            cuts = [first, *months[months > first].tolist()]
        pieces = [(a, b) for a, b in pairwise([*cuts, stretch.slots]) if b - a >= per_day]
        runs += [Span(site, stretch.starts[a].to_pydatetime(), b - a) for a, b in pieces]
    if not runs:
        return []
    longest = max(run.slots for run in runs)
    if days < on_file:
        runs = [run for run in runs if run.slots >= 0.85 * longest]
    count = min(max(round(days * per_day / longest), 1), len(runs)) if days < on_file else len(runs)
    return [runs[(2 * k + 1) * len(runs) // (2 * count)] for k in range(count)]


def sizes_to_run(tried: Sequence[Battery]) -> list[int]:
    """All of a few. Of more, the smallest, the middle and the largest capacity, each with power to match."""
    if len(tried) <= MAX_RUN_SIZES:
        return list(range(len(tried)))
    return [0, len(tried) // 2, len(tried) - 1]


def trials(runs: Sequence[Span], batteries: Sequence[Battery], workers: Workers) -> list[Trial]:
    cases = [None, *batteries]
    jobs = [partial(_costs, run, battery) for battery in cases for run in runs]
    found = workers.run("Closed loop", jobs, 10 * len(batteries) * sum(run.slots for run in runs))
    without, *others = np.reshape(found, (len(cases), len(runs), 3)).sum(axis=1)
    return [Trial(*(without - own).tolist()) for own in others]


def _costs(span: Span, battery: Battery | None) -> tuple[float, float, float]:
    """With foresight, in the closed loop and under the inverter, as a backtest finds them."""
    span = span.on(with_battery(span.site, battery))
    if span.site.off_grid[0] and not battery:  # as in the year's bills, the gensets follow the load
        idle = when_idle(span).cost
        return idle, idle, idle
    best = optimum(span).run
    if not (battery or span.site.assets.scheduled):  # nothing to forecast for
        return best.cost, best.cost, when_idle(span).cost
    settlement = Settlement(span, best)
    runs = controlled(span, "learned", closed_end=False), self_consumption(span, closed_end=False)
    coopgrid, inverter = (settlement.settled(run).cost for run in runs)
    return best.cost, coopgrid, inverter
