"""The check that every step passes before it is sent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.costs import Flows
from gridmodel.limits.values import Bounds
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.assets.base import asset_models
from simulator.assets.battery import storing_kw
from simulator.inputs import Surroundings
from simulator.islands import imbalances
from simulator.limits import TOLERANCE, Limits
from simulator.physics import Physics
from simulator.powerflow import FeederState

STEP, IDLE = 0, 1  # cases of the power flow


@dataclass(frozen=True)
class Verdict:
    """Whether a step may be sent, and what it leads to. With a value that is not finite, what idling does."""

    reasons: tuple[str, ...]  # why not; none when it is safe
    tolerated: tuple[str, ...]  # limits that stay broken, through no fault of the step
    flows: Flows  # one slot
    stored_kwh: Floats  # (K,) in each battery at the slot's end
    voltage_pu: Floats  # (B,) one bus at 1 pu with no feeder; NaN when the power flow has no solution
    phase_pu: Floats | None = None  # (B, 3) on a three-phase feeder
    breaks_feeder: bool = False  # a voltage or current is past its limit, be that tolerated or not

    @property
    def safe(self) -> bool:
        return not self.reasons

    @property
    def grid_kw(self) -> Floats:
        return self.flows.grid_kw[:, 0]


class PlantModel:
    """The site as its file describes it, for trying a step before the real one takes it."""

    def __init__(self, site: Site) -> None:
        self._site, self._physics, self._limits = site, Physics(site), Limits(site)
        self.assets, self._links = asset_models(site), [link.name for link in site.links]
        self._places = {
            kind: [site.asset_place(group, k) for k in range(len(group.owner))]
            for kind, group in site.assets.items()
        }

    def check(self, state: State, forecast: Forecast, step: Step) -> Verdict:
        """Check `step`, held from `state` to the end of the forecast's first slot."""
        around = Surroundings.of(forecast)
        reasons = _not_finite(step, state, around)
        if reasons:
            step = Step.idle(self._site)
        step = self._physics.clipped(around, step)
        rising_kw = storing_kw(self._site, step["battery"]) - self._site.each_battery.standby_kw
        stored_kwh, meter_kw = (
            state.each.stored_kwh + around.hours * rising_kw,
            self._physics.grid_kw(around, step),
        )
        for kind in self.assets:
            reasons += self.past_assets(kind, state, around, step, meter_kw)
        reasons += _worst("max_kw", "kW", self._links, np.abs(step.sent_kw) - state.max_link_kw)
        if step.kvar is not None or self._physics.has_kva:
            max_kvar = 0.0 if state.max_kvar is None else state.max_kvar
            inverter_kw = self._physics.inverter_kw(around, step) * ~state.islands
            reasons += self.past_inverters(inverter_kw, step.reactive_kvar, max_kvar)
        idle_kw, on_grid = self._physics.idle_kw(around), ~state.islands
        bounds = state.limits_now(self._site, forecast).bounds_kw(around.idle_kw)
        grid_kw = _cases(idle_kw * on_grid, meter_kw * on_grid, bounds)
        kvar = 0.0 if state.own_kvar is None else state.own_kvar
        if step.kvar is not None:
            kvar = kvar + _only_in_step(step.kvar * on_grid, len(grid_kw))
        feeder = self._physics.feeder(replace(around, load_kw=around.load_kw * on_grid), grid_kw, kvar)
        excess = self._limits.excess(grid_kw, feeder, bounds)
        reasons += _unsolved(feeder, grid_kw)
        harmed, tolerated = self._past_limits(excess)
        if state.islanded is not None:  # an island's meter stands for what it is short of
            unbalanced, anyway = imbalances(self._site, state, around, step, idle_kw, meter_kw)
            harmed, tolerated, grid_kw = harmed + unbalanced, tolerated + anyway, meter_kw[None]
        cost = sum(
            self.assets[kind].cost(own.values, step[kind], around) for kind, own in state.assets.items()
        )
        flows = self._physics.flows(step, grid_kw, feeder, STEP, cost)
        voltages = feeder.voltage_pu[STEP], None if feeder.phase_pu is None else feeder.phase_pu[STEP]
        breaks_feeder = bool((excess[STEP] > self._limits.tolerance)[self._limits.at_meters.stop :].any())
        return Verdict((*reasons, *harmed), tuple(tolerated), flows, stored_kwh, *voltages, breaks_feeder)

    def past_inverters(self, inverter_kw: Floats, kvar: Floats, max_kvar: Floats | float) -> list[str]:
        """The ratings that the inverters' net active power and this reactive power break, (N,) each."""
        names, over_kva = list(self._site.index), np.hypot(inverter_kw, kvar) - self._physics.max_kva
        return [
            *_worst("max_kvar", "kvar", names, np.abs(kvar) - max_kvar),
            *_worst("max_kva", "kVA", names, over_kva),
        ]

    def at_meters(
        self,
        before_kw: Floats,
        after_kw: Floats,
        kvar: Floats,
        shapes: Floats,
        more_kvar: Floats | None = None,
        bounds: Bounds | None = None,
    ) -> tuple[list[str], list[str]]:
        """The limits that are harmed if the meters go from `before_kw` to `after_kw`, (N,) each; and those
        that only stay broken. They draw `kvar` throughout, and `more_kvar` afterwards.
        """
        grid_kw = _cases(before_kw, after_kw, bounds or self._limits.lowest)
        if more_kvar is not None:
            kvar = kvar + _only_in_step(more_kvar, len(grid_kw))
        feeder = self._physics.network.solve(grid_kw + 1j * kvar, shapes)
        harmed, tolerated = self._past_limits(self._limits.excess(grid_kw, feeder, bounds))
        return _unsolved(feeder, grid_kw) + harmed, tolerated

    def past_agreement(self, forecast: Forecast, step: Step, idle_kw: Floats, ends_kw: Floats) -> list[str]:
        """How the meters' lowest and highest values, (2, N), pass a range that another party has set.

        An end is infinite where nothing bounds it. `idle_kw` (2, N) is what each end is to be no worse than.
        Only an agent has such a range: a site file holds all of its own limits.
        """
        return []

    def past_assets(
        self, kind: str, state: State, around: Surroundings, step: Step, grid_kw: Floats
    ) -> list[str]:
        """The limits of one kind that these powers break. Idling meets them, so nothing excuses that."""
        excess, places = self.assets[kind].excess(state, around, step, grid_kw), self._places[kind]
        return [text for limit, by in excess.items() for text in _worst(*limit, places, by)]

    def _past_limits(self, excess: Floats) -> tuple[list[str], list[str]]:
        """The grid, voltage and current limits that the step harms, and those that it only fails to fix.

        What holds without the step must hold with it. Among places that are past a limit anyway, one may
        lose to the gain of others, if neither the worst excess nor their sum grows.
        """
        harmed: list[str] = []
        tolerated: list[str] = []
        if not (excess[STEP] > self._limits.tolerance).any():
            return harmed, tolerated
        anyway = np.nan_to_num(excess[IDLE:], nan=np.inf, neginf=0.0, posinf=np.inf).max(axis=0).clip(min=0)
        for limit in self._limits.kinds:
            before, after = anyway[limit.columns], excess[STEP, limit.columns].clip(min=0)
            tolerance = TOLERANCE[limit.unit]
            worse = after > before + tolerance
            if worse.any() and (before[worse] > 0).all() and after.max() <= before.max() + tolerance:
                worse &= after.sum() > before.sum()
            (harmed if worse.any() else tolerated).extend(
                _worst(limit.key, limit.unit, limit.places, after * worse if worse.any() else after)
            )
        return harmed, tolerated


def _cases(idle_kw: Floats, step_kw: Floats, bounds: Bounds) -> Floats:
    """The step and idling; and, where the step relieves a grid limit, idling with that relief."""
    less_export_kw = np.maximum(idle_kw, np.minimum(bounds[0], step_kw))
    less_import_kw = np.minimum(idle_kw, np.maximum(np.minimum(*bounds[1:]), step_kw))
    fixed = [kw for kw in (less_export_kw, less_import_kw) if (kw != idle_kw).any()]
    return np.array([step_kw, idle_kw, *fixed])


def _only_in_step(values: Floats, cases: int) -> Floats:
    return np.where((np.arange(cases) == STEP)[:, None], values, 0.0)


def _not_finite(step: Step, state: State, around: Surroundings) -> list[str]:
    values = {f"{kind}_kw": step[kind] for kind in step.rows} | vars(around) | vars(state)
    values |= {"sent_kw": step.sent_kw, "reactive_kvar": step.kvar}
    arrays = {
        name: np.ravel(value) for name, value in values.items() if isinstance(value, np.ndarray | float)
    }
    if np.isfinite(np.concatenate(list(arrays.values()))).all():
        return []
    return [f"{name} is not finite" for name, value in arrays.items() if not np.isfinite(value).all()]


def _unsolved(feeder: FeederState, grid_kw: Floats) -> list[str]:
    """With no solution even when idle, all that can be told is whether a meter's flow grows."""
    if feeder.solved(STEP):
        return []
    grows = (np.abs(grid_kw[STEP]) > np.abs(grid_kw[IDLE]) + TOLERANCE["kW"]).any()
    return ["the power flow has no solution"] if grows or feeder.solved(IDLE) else []


def _worst(limit: str, unit: str, places: Sequence[str], excess: Floats) -> Iterator[str]:
    """One line on the place that is furthest past a limit, if any is."""
    if count := np.count_nonzero(excess > TOLERANCE.get(unit, TOLERANCE["kW"])):
        at = int(np.nanargmax(excess))
        others = f" (and at {count - 1} more)" if count > 1 else ""
        yield f"{places[at]} is past {limit} by {excess[at]:.4g} {unit}{others}"
