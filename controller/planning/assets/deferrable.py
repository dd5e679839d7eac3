"""Deferrable loads. One is off or at full power, so a slot that it runs in only partly shows the mean."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import TIE_BREAK, Penalty, Problem
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints
from gridmodel.assets.deferrable import Deferrable
from gridmodel.assets.groups import Group

INSTANT = 1e-6  # hours


@dataclass(frozen=True)
class Run:
    """What one load owes to one window. Times are in hours from the plan's start."""

    row: int
    load: Deferrable
    opens: float
    closes: float
    hours: float
    at_once: bool = False  # it has begun and may not stop, or the operator has asked for it


@dataclass(frozen=True)
class Choices:
    """Variables (V,), and the hours (V, T) that a value of one runs the load for in each slot."""

    variables: Ints
    hours: Floats


class DeferrableBlock(AssetBlock, kind="deferrable"):
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {"hours": ("h", Penalty.RESERVE)}

    def __init__(self, problem: Problem, group: Group) -> None:
        super().__init__(problem, group)
        self._ends = self.hours.cumsum()
        self._starts = self._ends - self.hours
        self._runs = [
            run for k, _, load in group if isinstance(load, Deferrable) for run in self._owed(k, load)
        ]

    def add(self, program: Program) -> Ints:
        kw = program.variables(self.range_kw.shape[1:], *self.range_kw)
        rows = program.equal.add(np.zeros(kw.shape)[self.available])
        program.equal.enter(rows, kw[self.available], -1.0)
        self._unseen: list[tuple[int, Ints, Ints, Floats]] = []  # row, slots, variables and kW
        lateness = TIE_BREAK * self.problem.usual_price * (2 - np.exp(-self._starts / 12))
        for run in self._runs:
            if not (self.available[run.row] and run.hours > INSTANT and run.opens < self._ends[-1]):
                continue
            add = (
                self._add_begun
                if run.at_once
                else self._add_slots
                if run.load.interruptible
                else self._add_starts
            )
            choices = add(program, run)
            v, t = np.nonzero(choices.hours)
            own = rows[self.available[: run.row].sum()]
            program.equal.enter(
                own[t], choices.variables[v], run.load.kw * choices.hours[v, t] / self.hours[t]
            )
            program.cost[choices.variables] += run.load.kw * choices.hours @ (lateness - self._worth(run))
        return kw

    def couple(self, program: Program, powers: Mapping[str, Ints | ComplementaryPair], grid: Ints) -> None:
        """The fuse must carry a load's full power, also in a slot whose mean shows only a part of it."""
        problem = self.problem
        limit_kw = problem.grid_limits_kw[1]
        partly = np.zeros(grid.shape, dtype=bool)
        for k, slots, _, _ in self._unseen:
            partly[self.group.owner[k], slots] = True
        partly &= np.isfinite(limit_kw) & (limit_kw > 0)  # an island's balance is not a fuse
        rows = np.zeros(grid.shape, dtype=np.int64)
        rows[partly] = program.at_most.add(limit_kw[partly])
        program.at_most.enter(rows[partly], grid[partly], 1.0)
        if problem.soft_limits:
            price = np.broadcast_to(self.hours * problem.penalty(Penalty.GRID), grid.shape)[partly]
            program.at_most.enter(rows[partly], program.variables(price.shape, 0.0, np.inf, price), -1.0)
        for k, slots, variables, kw in self._unseen:
            fused = partly[n := self.group.owner[k], slots]
            program.at_most.enter(rows[n, slots[fused]], variables[fused], kw[fused])

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        """`left_hours` and `due_in_hours` are those of the present window, at each slot's end."""
        left_hours, due_in_hours = np.zeros((2, *kw.shape))
        taken = np.zeros(kw.shape, dtype=bool)
        for run, ran in self._shared_out(kw):
            left = (run.hours - ran.cumsum()).clip(0).round(5)
            going_on = (left > 0) & (ran > self.hours * 0.999) & (not run.load.interruptible)
            present = ~taken[run.row]
            left_hours[run.row, present] = (left * ((self._ends < run.closes - INSTANT) | going_on))[present]
            due_in_hours[run.row, present] = (run.closes - self._ends)[present]
            taken[run.row] |= (self._ends < run.closes - INSTANT) | going_on
        return {"kw": kw, "left_hours": left_hours, "due_in_hours": due_in_hours}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        """The hours that each run lacks when its window closes."""
        short = np.zeros(kw.shape)
        for run, ran in self._shared_out(kw):
            if self.values["run_now"][run.row] and run.at_once:
                continue
            in_time = np.minimum(ran, self._within(run.opens, run.closes)).sum()
            lacking = run.hours - in_time - self._beyond(run)
            if lacking > run.load.grace_hours and run.opens < self._ends[-1]:
                slot = min(int(np.searchsorted(self._ends, run.closes - INSTANT)), len(self.hours) - 1)
                short[run.row, slot] += lacking
        return {"hours": short}

    def end_value(self, kw: Floats) -> float:
        return float(sum(self._worth(run) * run.load.kw * ran.sum() for run, ran in self._shared_out(kw)))

    @cached_property
    def _now(self) -> float:
        """The plan's start, in seconds since the epoch."""
        slots = self.problem.forecast.slots
        end = slots[1] if len(slots) > 1 else self.problem.site.time_grid.end(slots[0])
        return end.timestamp() - 3600 * float(self.hours[0])

    def _owed(self, k: int, load: Deferrable) -> Iterator[Run]:
        """The runs that the horizon meets, and the one after them."""
        zone, now = self.problem.site.zone, self._now
        left, due_in = (float(self.values[key][k]) for key in ("left_hours", "due_in_hours"))
        after = now
        if not math.isnan(due_in):
            opens, after = load.window_due(zone, now + 3600 * due_in)
            at_once = bool(self.values["run_now"][k]) or load.has_begun(left)
            is_over = after <= now and not at_once
            opens = now if at_once else opens
            yield Run(k, load, (opens - now) / 3600, (after - now) / 3600, 0.0 if is_over else left, at_once)
        for opens, closes in load.windows(zone, max(after, now)):
            yield Run(k, load, (opens - now) / 3600, (closes - now) / 3600, load.hours)
            if closes > now + 3600 * self._ends[-1]:
                return

    def _within(self, opens: Floats | float, closes: Floats | float) -> Floats:
        """The hours of each slot that lie between two times."""
        hours = np.minimum(closes, self._ends) - np.maximum(opens, self._starts)
        return np.where(hours > INSTANT, hours, 0.0)

    def _beyond(self, run: Run) -> float:
        """The hours of its window that lie after the horizon."""
        return max(run.closes - max(run.opens, float(self._ends[-1])), 0.0)

    def _worth(self, run: Run) -> float:
        """In closed loop, a kWh that could wait until after the horizon would cost the mean price there."""
        problem = self.problem
        if not (problem.state.assets[self.kind].live and self._beyond(run) > INSTANT):
            return 0.0
        mean = problem.site.weights.purchase * float(problem.forecast.import_price.mean())
        return mean + 3 * TIE_BREAK * problem.usual_price

    def _shared_out(self, kw: Floats) -> Iterator[tuple[Run, Floats]]:
        """Each run, with the hours (T,) of these powers that serve it."""
        free = kw / self.group.column("kw")[:, None] * self.hours
        for run in self._runs:
            may_overrun = run.at_once or not run.load.interruptible
            span = self._within(run.opens, max(run.closes, 0.0) + run.hours * may_overrun)
            ran = np.diff(np.minimum(np.minimum(free[run.row], span).cumsum(), run.hours), prepend=0.0)
            free[run.row] -= ran
            yield run, ran

    def _add_begun(self, program: Program, run: Run) -> Choices:
        """It runs from now on. With soft limits, it may pause in a slot that cannot carry it."""
        hours = np.diag(self._within(0.0, run.hours))
        hours = hours[hours.any(axis=1)]
        if not self.problem.soft_limits:
            return Choices(program.variables((len(hours),), 1.0, 1.0), hours)
        reward = self.problem.penalty(Penalty.SOC_BAND) * run.load.kw * hours.sum(axis=1)
        return Choices(program.binaries((len(hours),), cost=-reward), hours)

    def _add_starts(self, program: Program, run: Run) -> Choices:
        """One start is chosen. The cheapest run begins or ends with a slot or with the window."""
        first, soft = max(run.opens, 0.0), self.problem.soft_limits
        last = max(run.closes - run.hours, first)
        starts = np.unique(np.concatenate([[first, last], self._starts, self._ends - run.hours]).round(7))
        latest = max(run.closes - 2 * INSTANT, last) if soft else last
        starts = starts[
            (starts > first - INSTANT) & (starts < min(latest + INSTANT, self._ends[-1] - INSTANT))
        ]
        hours = self._within(starts[:, None], starts[:, None] + run.hours)
        price = self.problem.penalty(Penalty.RESERVE) * run.load.kw
        chosen = program.binaries(starts.shape, cost=price * (starts - last).clip(0).round(5))
        can_wait = last > self._ends[-1] - INSTANT
        row = program.equal.add(np.ones(1))
        program.equal.enter(row, chosen, 1.0)
        if soft or can_wait or not len(starts):
            left_out = program.variables((1,), 0.0, 1.0, 0.0 if can_wait else price * run.hours)
            program.equal.enter(row, left_out, 1.0)
        self._note_unseen(run, chosen, hours)
        return Choices(chosen, hours)

    def _add_slots(self, program: Program, run: Run) -> Choices:
        """Whole slots are chosen, and one of them is cut short where the hours do not add up."""
        room = self._within(run.opens, run.closes)
        slots = np.flatnonzero(room)
        hours, most = np.diag(room)[slots], min(run.hours, float(room.sum()))
        least = min(max(run.hours - self._beyond(run), 0.0), most)
        on = program.binaries(slots.shape)
        self._note_unseen(run, on, hours)
        choices = Choices(on, hours)
        counts = np.array([least, most])[:, None] / room[slots]
        if len(slots) and (np.ptp(room[slots]) > INSTANT or np.abs(counts - counts.round()).max() > INSTANT):
            cut, is_cut = program.variables(slots.shape, 0.0, 1.0), program.binaries(slots.shape)
            for smaller, larger in (cut, is_cut), (is_cut, on):
                rows = program.at_most.add(np.zeros(len(slots)))
                program.at_most.enter(rows, smaller, 1.0)
                program.at_most.enter(rows, larger, -1.0)
            program.at_most.enter(program.at_most.add(np.ones(1)), is_cut, 1.0)
            self._unseen.append((run.row, slots, cut, run.load.kw * room[slots] / self.hours[slots]))
            choices = Choices(np.concatenate([on, cut]), np.vstack([hours, -hours]))
        row = program.equal.add(np.array([most]))
        program.equal.enter(row, choices.variables, choices.hours.sum(axis=1))
        program.equal.enter(row, program.variables((1,), 0.0, most - least), 1.0)
        if self.problem.soft_limits:
            price = self.problem.penalty(Penalty.RESERVE) * run.load.kw
            program.equal.enter(row, program.variables((1,), 0.0, least, price), 1.0)
        return choices

    def _note_unseen(self, run: Run, variables: Ints, hours: Floats) -> None:
        """Keep, for `couple`, the power that these choices draw beyond their mean."""
        v, t = np.nonzero((hours > 0) & (hours < self.hours - INSTANT))
        self._unseen.append((run.row, t, variables[v], run.load.kw * (1 - hours[v, t] / self.hours[t])))
