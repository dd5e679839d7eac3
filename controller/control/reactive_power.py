"""Reactive power in the fast loop: the least that lets the meters do what price asks of them.

It is a function of the active powers that are read, never of the voltage or of its own last value. So it
cannot hunt against a neighbour.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.control.cycle import Held
from controller.control.decision import Decision
from controller.control.headroom import FeederHeadroom, FixedHeadroom, Headroom, LinearHeadroom
from controller.control.policy import unbounded
from controller.control.present import PROBE_HOURS
from controller.control.tracking import Tracker
from controller.planning.evaluation import TOLERANCE
from controller.planning.network.base import QUANTITIES, UNITS, Network, PowerFlow
from gridmodel.arrays import Floats
from gridmodel.mpc import Forecast, State
from gridmodel.site import Site
from simulator.gate import NEGLIGIBLE_KW, Gate, doubts_kw
from simulator.inputs import Surroundings
from simulator.physics import Physics

STEPS = np.linspace(0.0, 1.0, 17)[1:]  # so a change is at least a sixteenth, which spares writes
COARSE = np.linspace(0.0, 1.0, 9)
HELPFUL = 0.2  # of the strongest effect on the broken limits: an inverter with less is not asked for more
ROUNDING = 4  # times the planner's own tolerance, which keeps it under the gate's
# Room is made for this much more sun than is read, so a source that is held back gains at each reading.
AHEAD, AHEAD_OF_SIZE = 0.1, 0.01


class ReactiveControl:
    def __init__(self, site: Site, feeder: FeederHeadroom, tracker: Tracker, gate: Gate) -> None:
        self._site, self._feeder, self._tracker, self._gate = site, feeder, tracker, gate
        self._physics = Physics(site)

    def least(self, pending: Decision, planned_kvar: Floats, held: Held) -> tuple[Headroom, Floats] | None:
        """The headroom, and the reactive power (N,) that it counts on. None: the checked step's serve."""
        site, seen, state, base = self._site, pending.seen, pending.state, pending.headroom
        policy, present, prior = pending.policy, pending.present, pending.prior
        assert policy and present and prior and state.max_kvar is not None
        if not (isinstance(base, LinearHeadroom) and state.max_kvar.any()):
            return None
        sun_kw = present.renewable_kw[:, 0]
        if not policy.foresight and present.hours[0] <= PROBE_HOURS:  # a longer command goes by the forecast
            sun_kw = doubts_kw(site, seen, sun_kw)[0]
        read = replace(present, renewable_kw=sun_kw[:, None])
        free = self._tracker.track(policy, FixedHeadroom(unbounded(len(sun_kw))), seen, state, read, held)
        around = Surroundings.of(read)
        step = self._gate.outcome(around, free.command)
        wanted_kw, inverter_kw = self._physics.grid_kw(around, step), self._physics.inverter_kw(around, step)
        if policy.foresight:
            may_rise = sun_kw > prior.renewable_kw[:, 0] + NEGLIGIBLE_KW
        else:
            may_rise = (sun_kw > 0) | [name in seen.curtailed for name in site.index]
        floor_kw = np.maximum(state.grid_limits_kw(site)[0], policy.curtail_at_kw)
        more_kw = may_rise * (AHEAD * sun_kw + AHEAD_OF_SIZE * base.size_kw)
        ends_kw = np.column_stack([wanted_kw, wanted_kw - more_kw.clip(0, (wanted_kw - floor_kw).clip(0))])
        less = np.outer(planned_kvar, np.append(0.0, STEPS) if planned_kvar.any() else [0.0])
        for name, deadband_kw in held.deadband_kw.items():  # giving it back is not worth a rationed write
            if np.isinf(deadband_kw) and (lease := held.leases.get(name)):
                less[site.index[name]] = lease.reactive_kvar or 0.0
        if not (less.any() or policy.step.reactive_kvar.any() or state.own_kvar is not None) and _allows(
            base, ends_kw
        ):
            return None
        fixed_kvar = self._feeder.fixed_kvar(state, present)
        search = _Search(
            self._feeder.network, self._physics, state, present, fixed_kvar, wanted_kw - inverter_kw
        )
        if (found := search.best(ends_kw, base.grid_kw, less, planned_kvar)) is None:
            return None
        assert pending.forecast
        return self._feeder.around(state, pending.forecast, present, *found), found[1]


def _allows(headroom: LinearHeadroom, ends_kw: Floats) -> bool:
    """Whether the meters can go to both ends with room to spare. A limit that is broken has none."""
    inside = (np.sign(headroom.caps_kw(end_kw) - end_kw) == [[-1], [1]] for end_kw in ends_kw.T)
    return bool((headroom.room > 0).all()) and all(flags.all() for flags in inside)


@dataclass(frozen=True)
class _Search:
    """By exact power flows along two lines: from none to the plan's, and on to the ratings.

    Arrays of K cases are (N, K).
    """

    network: Network
    physics: Physics
    state: State
    present: Forecast
    fixed_kvar: Floats  # (N,)
    rest_kw: Floats  # (N,) all at each meter but its inverters

    def best(
        self, ends_kw: Floats, checked_kw: Floats, less: Floats, planned_kvar: Floats
    ) -> tuple[Floats, Floats] | None:
        """Meters and reactive powers (N,) that hold the limits. None if the feeder would collapse.

        `ends_kw` (N, 2) is what the meters would show with no feeder limit, now and with more sun.
        """
        if (kvar := self._first_that_holds(ends_kw, less)) is not None:
            return ends_kw[:, 0], kvar
        planned = planned_kvar[:, None]
        if (flow := self._flow(ends_kw, self._rated(ends_kw, planned))) is None:
            return None
        way = self._most_helpful(flow, planned_kvar)[:, None] - planned
        if (kvar := self._first_that_holds(ends_kw, planned + way * STEPS)) is not None:
            return ends_kw[:, 0], kvar
        return self._furthest(checked_kw[:, None], ends_kw[:, 1:], planned + way * COARSE[::2])

    @cached_property
    def _margins(self) -> dict[str, Floats]:
        return self.network.margins(self.present)

    def _first_that_holds(self, ends_kw: Floats, kvar: Floats) -> Floats | None:
        """Of these cases, at both `ends_kw` (N, 2). Active power has priority."""
        for end_kw in ends_kw.T:
            kvar = self._rated(end_kw[:, None], kvar)
        flow = self._flow(ends_kw.repeat(kvar.shape[1], axis=1), np.tile(kvar, 2))
        holds = (self._excess(flow) <= 0).all(axis=0).reshape(2, -1).all(axis=0) if flow else np.zeros(1)
        return kvar[:, holds.argmax()] if holds.any() else None

    def _furthest(self, start_kw: Floats, wanted_kw: Floats, kvar: Floats) -> tuple[Floats, Floats] | None:
        """The meters as far toward `wanted_kw` as one of these cases allows, and that case.

        The way starts at the checked step, under the first case. No limit ends further out than there.
        """
        count, reached, allowed, found = kvar.shape[1], 0.0, None, None
        for width in 1.0, COARSE[1]:
            fractions = np.minimum(reached + width * COARSE, 1.0).repeat(count)
            grid_kw = start_kw + (wanted_kw - start_kw) * fractions
            cases = self._rated(grid_kw, np.tile(kvar, len(COARSE)))
            if (flow := self._flow(grid_kw, cases)) is None:
                break
            excess = self._excess(flow).clip(0)
            allowed = excess[:, :1] + 1e-6 if allowed is None else allowed
            best = np.lexsort((excess.sum(axis=0), -fractions, (excess > allowed).any(axis=0)))[0]
            reached, found = fractions[best], (grid_kw[:, best], cases[:, best])
        return found

    def _most_helpful(self, flow: PowerFlow, planned_kvar: Floats) -> Floats:
        """(N,): each inverter at its rating, the way that relieves the limits which `flow` breaks."""
        slope = np.zeros(len(planned_kvar))
        for limit, excess in self._by_limit(flow).items():
            nodes, cases = np.nonzero(excess > 0)
            if len(nodes):
                values, gradient = flow.tangents(limit, nodes, cases)
                worst = gradient[values.argmax(axis=0), :, np.arange(len(nodes))]
                slope += self.network.kw_per[UNITS[limit]] * excess[nodes, cases] @ worst.imag
        assert self.state.max_kvar is not None
        strength = np.abs(slope) * (self.state.max_kvar > 0)
        helps = strength > HELPFUL * strength.max()
        return np.where(helps, -np.sign(slope) * self.state.max_kvar, planned_kvar)

    def _rated(self, grid_kw: Floats, kvar: Floats) -> Floats:
        spare_kvar = self.physics.spare_kvar(grid_kw.T - self.rest_kw, self.state).T
        return np.minimum(np.maximum(kvar, -spare_kvar), spare_kvar)

    def _flow(self, grid_kw: Floats, kvar: Floats) -> PowerFlow | None:
        kva = grid_kw + 1j * (kvar + self.fixed_kvar[:, None])
        on_grid = ~self.state.islands[:, None]
        return self.network.solve(kva * on_grid, self.present.shapes.repeat(kva.shape[1], axis=1))

    def _by_limit(self, flow: PowerFlow) -> dict[str, Floats]:
        """(B, K) each: how far past its margin, in the kW that would move it as far."""
        movable, found = self.network.section_of[:, None] >= 0, {}
        for limit, excess in flow.excess.items():
            unit = UNITS[limit]
            excess = excess + self._margins.get(QUANTITIES[limit], 0.0) - ROUNDING * TOLERANCE[unit]
            found[limit] = np.where(movable, excess * self.network.kw_per[unit], -np.inf)
        return found

    def _excess(self, flow: PowerFlow) -> Floats:
        return np.vstack(list(self._by_limit(flow).values()))
