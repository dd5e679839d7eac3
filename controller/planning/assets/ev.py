"""Cars in the plan: energy by a deadline, as a soft constraint whose shortfall is shared fairly."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from controller.planning.assets.base import AssetBlock
from controller.planning.directions import ComplementaryPair
from controller.planning.problem import TIE_BREAK, Penalty
from controller.planning.program import Program
from gridmodel.arrays import Floats, Ints
from gridmodel.assets.ev import DELIVERED, PLUGGED_IN, Needs, cars

AT_ONCE = 2  # of the highest price: what each step of urgency adds to a kWh's worth
EARLY = 2e-3  # of the usual price, over a stay: this leaves room for the cars that are yet to come
UNBOUNDED_HOURS = 1.0  # a car that charges for as long as it likes is expected to go on for this long
SLIVER = 0.01  # of a slot


@dataclass(frozen=True)
class Stay:
    """A car's time at its charger. Times are epoch seconds, and energies are at the charger."""

    car: int
    begins: float
    ends: float
    whole_kwh: float  # its need since it was plugged in
    delivered_kwh: float  # before the plan
    due_kwh: float  # within the plan's horizon
    max_kwh: float
    max_kw: float
    at_once: bool = False
    uptake: float = 1.0  # what it takes of each kW that is offered


@dataclass(frozen=True)
class Span:
    """A stay on the plan's slots, with S of them."""

    stay: Stay
    slots: Ints  # (S,)
    fraction: Floats  # (S,) of each slot, which scales its least and greatest mean power
    kwh_per_kw: Floats  # (S,)


class CarBlock(AssetBlock, kind="ev"):
    limits: ClassVar[Mapping[str, tuple[str, Penalty]]] = {"energy_kwh": ("kWh", Penalty.FINAL_SOC)}

    @property
    def _live(self) -> bool:
        return self.problem.state.assets[self.kind].live

    @cached_property
    def _edges(self) -> Floats:
        """(T + 1,): when each slot begins, and the last one ends. The first may be partly over."""
        starts = self.problem.forecast.slots.values.astype("datetime64[ms]").astype(float) / 1000
        ends = starts + (starts[1] - starts[0] if len(starts) > 1 else self.problem.site.time_grid.seconds)
        return np.concatenate([[round(ends[0] - 3600 * self.hours[0], 3)], ends])

    def _stays(self) -> Iterator[Stay]:
        """In closed loop only the cars that are there are known. A one-off plan knows every session."""
        now, end = self._edges[[0, -1]]
        needs, delivered_kwh = (
            Needs(self.group, self.values, now, self.problem.site.zone),
            self.values[DELIVERED.name],
        )
        for k, car in enumerate(cars(self.group)):
            if not self.available[k]:
                continue
            if car.sessions and not self._live:
                first = bisect_right(car.sessions, now, key=lambda session: session.departure.timestamp())
                for session in car.sessions[first:]:
                    if (begins := session.arrival.timestamp()) >= end:
                        break
                    whole_kwh, had_kwh = (
                        session.energy_kwh / car.efficiency,
                        delivered_kwh[k] * (begins < now),
                    )
                    left_kwh, ends = max(whole_kwh - had_kwh, 0.0), session.departure.timestamp()
                    yield Stay(k, begins, ends, whole_kwh, had_kwh, left_kwh, left_kwh, car.max_kw)
            elif needs.plugged_in[k]:
                left_kwh, is_due = needs.left_kwh[k], needs.has_deadline[k] and needs.left_kwh[k] > 0
                expected_kwh = needs.takes_kw[k] * max(UNBOUNDED_HOURS, self.hours[0]) * needs.unbounded[k]
                yield Stay(
                    *(k, -np.inf, needs.deadline[k] if is_due else np.inf),
                    whole_kwh=needs.whole_kwh[k],
                    delivered_kwh=delivered_kwh[k],
                    due_kwh=left_kwh * is_due,
                    max_kwh=max(left_kwh, expected_kwh),
                    max_kw=needs.offer_kw[k],
                    at_once=needs.at_once[k],
                    uptake=needs.takes_kw[k] / (needs.offer_kw[k] or 1.0),
                )

    def _with_time_after(self, stays: list[Stay]) -> Iterator[Stay]:
        """What can be charged after the horizon is not yet due. The cars then share the fuse."""
        problem, owner, end = self.problem, self.group.owner, self._edges[-1]
        asked_kw = np.zeros(len(problem.net_kw))
        for stay in stays:
            asked_kw[owner[stay.car]] += stay.max_kw * (stay.ends > end and stay.due_kwh > 0)
        limits, load_kw = problem.limits, problem.forecast.load_kw
        room_kw = np.minimum(limits.import_kw - load_kw, limits.controllable_kw)
        room_kw = np.where(np.isinf(room_kw), asked_kw[:, None], room_kw).mean(axis=1)
        share = (room_kw / asked_kw.clip(1e-9)).clip(0, 1)
        for stay in stays:
            hours = max(stay.ends - end, 0.0) / 3600 if stay.due_kwh else 0.0
            later_kwh = hours * stay.max_kw * stay.uptake * share[owner[stay.car]]
            yield replace(stay, due_kwh=max(stay.due_kwh - later_kwh, 0.0))

    @cached_property
    def _spans(self) -> list[Span]:
        edges, spans = self._edges, []
        for stay in self._with_time_after(list(self._stays())):
            covered = np.diff(edges.clip(stay.begins, stay.ends)) / np.diff(edges)
            slots = np.flatnonzero(covered > 0)
            fraction, kwh_per_kw = covered[slots], self.hours[slots] * stay.uptake
            if self._live:  # the first power is a command, and not a mean: it runs until the deadline
                kwh_per_kw[0] *= fraction[0]
                fraction[0] = 1.0
                fraction[fraction < SLIVER] = 0.0
            spans.append(Span(stay, slots, fraction * (stay.max_kwh > 0), kwh_per_kw))
        return spans

    @cached_property
    def range_kw(self) -> Floats:
        range_kw = np.zeros((2, len(self.group.owner), len(self.hours)))
        for span in self._spans:
            range_kw[1, span.stay.car, span.slots] += span.fraction * span.stay.max_kw
        return range_kw

    def add(self, program: Program) -> Ints:
        kw = program.variables(self.range_kw.shape[1:], *self.range_kw)
        spans = [span for span in self._spans if span.stay.max_kwh > 0]
        if not spans:
            return kw
        stays, problem = [span.stay for span in spans], self.problem
        # From here on, arrays have an entry for each slot of each stay.
        of = np.repeat(np.arange(len(spans)), [len(span.slots) for span in spans])
        car, slot = np.array([stay.car for stay in stays])[of], np.concatenate([s.slots for s in spans])
        fraction = np.concatenate([span.fraction for span in spans])
        kwh_per_kw = np.concatenate([span.kwh_per_kw for span in spans])
        due_kwh, max_kwh, whole_kwh, max_kw = (
            np.array([getattr(stay, key) for stay in stays])
            for key in ("due_kwh", "max_kwh", "whole_kwh", "max_kw")
        )
        parts = _parts(program, kw[car, slot], fraction * max_kw[of])
        program.cost[parts] -= kwh_per_kw * np.concatenate([self._worth(span) for span in spans])
        min_kw = fraction * self.group.column("min_kw")[car]
        if min_kw.any():
            program.on_off(parts[min_kw > 0], min_kw[min_kw > 0])

        # delivered + short - ahead - over = due. A last slot at min_kw may be more than is needed.
        penalty, over_kwh = problem.penalty(Penalty.FINAL_SOC), np.zeros(len(spans))
        np.maximum.at(over_kwh, of, min_kw * kwh_per_kw)
        short = program.variables(due_kwh.shape, 0.0, due_kwh, penalty)
        ahead = program.variables(due_kwh.shape, 0.0, max_kwh - due_kwh, -self._later_prices(stays))
        over = program.variables(due_kwh.shape, 0.0, over_kwh, self._overshoot_prices(stays))
        rows = program.equal.add(due_kwh)
        program.equal.enter(rows[of], parts, kwh_per_kw)
        for variables, sign in (short, 1.0), (ahead, -1.0), (over, -1.0):
            program.equal.enter(rows, variables, sign)
        # A kWh short costs more the larger the fraction that is short, so all miss the same fraction.
        program.pull(short, penalty / whole_kwh.clip(0.1), 0.0)
        return kw

    def _worth(self, span: Span) -> Floats:
        """(S,): what a kWh in each slot is worth. Sooner is better, the more so in a short stay."""
        stay, count, problem = span.stay, len(span.slots), self.problem
        worth = -EARLY * problem.usual_price * np.arange(1, count + 1) / count
        if not stay.at_once:
            return worth
        reached_kwh = np.concatenate([[0.0], (span.fraction * stay.max_kw * span.kwh_per_kw).cumsum()])
        urgency = 1.0 + (reached_kwh[:-1] < stay.max_kwh) + (reached_kwh[1:] <= stay.max_kwh + 1e-9)
        return np.array(worth + AT_ONCE * problem.highest_price * urgency)

    def _later_prices(self, stays: list[Stay]) -> Floats:
        """A kWh that is left for after the horizon is expected to cost the mean price."""
        price = self.problem.site.weights.purchase * self.problem.forecast.import_price.mean()
        return np.array([0.0 if stay.at_once else price for stay in stays])

    def _overshoot_prices(self, stays: list[Stay]) -> Floats:
        """Neither a negative price nor urgency makes it pay to charge past the need."""
        problem, forecast = self.problem, self.problem.forecast
        paid = -problem.site.weights.purchase * min(
            forecast.import_price.min(), forecast.export_price.min(), 0
        )
        urgent = 3 * AT_ONCE * problem.highest_price * np.array([stay.at_once for stay in stays])
        return np.array(paid + urgent + TIE_BREAK * problem.usual_price)

    def couple(self, program: Program, powers: Mapping[str, Ints | ComplementaryPair], grid: Ints) -> None:
        """Until a deadline within a slot, a car draws more than its mean, and the fuse sees that."""
        kw, limit_kw, rows = powers[self.kind], self.problem.grid_limits_kw[1], dict[tuple[int, int], Ints]()
        assert isinstance(kw, np.ndarray)
        for span in self._spans if self._live else ():
            n, slot, fraction = int(self.group.owner[span.stay.car]), int(span.slots[-1]), span.fraction[-1]
            if 0 < fraction < 1 and np.isfinite(limit_kw[n, slot]):
                if (n, slot) not in rows:
                    rows[n, slot] = program.at_most.add(
                        np.maximum(limit_kw[n, slot], self.problem.net_kw[n, [slot]])
                    )
                    program.at_most.enter(rows[n, slot], grid[n, [slot]], 1.0)
                program.at_most.enter(rows[n, slot], kw[span.stay.car, [slot]], 1 / fraction - 1)

    def _charged_kwh(self, kw: Floats) -> Iterator[tuple[Span, Floats]]:
        """What each stay has had by the end of each slot. In a shared slot, the earlier comes first."""
        left_kw = kw.copy()
        for span, following in zip(self._spans, [*self._spans[1:], None], strict=False):
            stay, last = span.stay, span.slots[-1]
            own_kw = left_kw[stay.car, span.slots]
            if following and following.stay.car == stay.car and following.slots[0] == last:
                needed_kw = max(stay.max_kwh - own_kw[:-1] @ span.kwh_per_kw[:-1], 0.0) / span.kwh_per_kw[-1]
                own_kw[-1] = min(own_kw[-1], span.fraction[-1] * stay.max_kw, needed_kw)
                left_kw[stay.car, last] -= own_kw[-1]
            yield span, (own_kw * span.kwh_per_kw).cumsum()

    def outputs(self, kw: Floats) -> dict[str, Floats]:
        plugged_in, delivered_kwh = np.zeros((2, *kw.shape))
        for span, charged_kwh in self._charged_kwh(kw):
            stay = span.stay
            delivered_kwh[stay.car, span.slots] = stay.delivered_kwh + charged_kwh
            delivered_kwh[stay.car, span.slots[-1] :] = stay.delivered_kwh + charged_kwh[-1]
            plugged_in[stay.car, span.slots if np.isfinite(stay.begins) else slice(None)] = 1.0
        return {"kw": kw, PLUGGED_IN.name: plugged_in, DELIVERED.name: delivered_kwh}

    def excess(self, kw: Floats) -> dict[str, Floats]:
        short_kwh, efficiency = np.zeros(kw.shape), self.group.column("efficiency")
        for span, charged_kwh in self._charged_kwh(kw):
            k = span.stay.car
            short_kwh[k, span.slots[-1]] += efficiency[k] * max(span.stay.due_kwh - charged_kwh[-1], 0.0)
        return {"energy_kwh": short_kwh}

    def end_value(self, kw: Floats) -> float:
        value, prices = 0.0, self._later_prices([span.stay for span in self._spans])
        for (span, charged_kwh), price in zip(self._charged_kwh(kw), prices, strict=True):
            value += float(self._worth(span) @ np.diff(charged_kwh, prepend=0.0))
            value += price * max(min(charged_kwh[-1], span.stay.max_kwh) - span.stay.due_kwh, 0.0)
        return float(value)


def _parts(program: Program, kw: Ints, max_kw: Floats) -> Ints:
    """A variable for each entry of `kw`. Where stays share a slot, theirs add up to the charger's."""
    variables, index, counts = np.unique(kw, return_inverse=True, return_counts=True)
    parts, shared, rows = kw.copy(), counts[index] > 1, np.zeros_like(variables)
    parts[shared] = program.variables(max_kw[shared].shape, 0.0, max_kw[shared])
    rows[counts > 1] = program.equal.add(np.zeros((counts > 1).sum()))
    program.equal.enter(rows[counts > 1], variables[counts > 1], -1.0)
    program.equal.enter(rows[index[shared]], parts[shared], 1.0)
    return parts
