"""Solar limits for the feeder, worked out afresh from each reading.

A plan curtails for a slot's mean load and sun. Here the feeder's room goes to the sources as they are read.
Near a limit each source gets a solar limit, and these hold together, wherever each lies between its reading
and its limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.control.cycle import Held
from controller.control.decision import Decision
from controller.control.headroom import FeederHeadroom, FixedHeadroom, Headroom, sizes_kw
from controller.control.policy import Policy, unbounded
from controller.control.tracking import Tracked, Tracker
from controller.planning.fairness.pro_rata import HELPS
from controller.planning.network.base import QUANTITIES, UNITS, Network, PowerFlow
from controller.planning.program import Program
from controller.planning.qp import QpSolver
from gridmodel.arrays import Flags, Floats
from gridmodel.mpc import Forecast
from gridmodel.site import Site
from simulator.gate import NEGLIGIBLE_KW, Gate, doubts_kw
from simulator.inputs import Surroundings
from simulator.physics import Physics

# A limit has three parts: the sun that is read, that which is hoped for, and room to rise beyond that.
WORTH = np.array([1.0, 0.8, 0.03])  # of a kW in each: about the chance that it is used
TAPER = np.array([0.05, 0.2, 1.0])  # the fraction of that worth which is gone a microgrid's size further on
TOP_OF_SIZE, TOP_OF_SUN = 1.5, 1.25  # the greater of these is the highest limit
NUDGE, SETTLED = 0.01, 0.02  # of a microgrid's size
DOUBT = 0.05  # of a source's strongest effect on one kind of limit: how far any of its slopes may be off
SPARE = {"pu": 1e-4, "A": 0.05}  # kept from a limit, for the error of the last linearisation
# Times those two in each try, by the feeder's phases. On a balanced one, a voltage's tangent errs safely.
CAUTION = {1: (0.01, 1.0), 3: (1.0, 4.0)}
MAX_PASSES = 3
ROWS_AT_ONCE = 12


class SolarLimits:
    def __init__(self, site: Site, feeder: FeederHeadroom, tracker: Tracker, gate: Gate) -> None:
        self._site, self._feeder, self._tracker, self._gate = site, feeder, tracker, gate
        self._physics = Physics(site)

    def would_free_sun(self, pending: Decision, present: Forecast, tracked: Tracked) -> bool:
        """Whether the readings have left the slot's means, and a source is held back further than planned."""
        assert pending.policy
        means, planned_kw = pending.prior or present, pending.policy.step.curtail_kw
        errors_kw = [present.load_kw - means.load_kw, present.renewable_kw - means.renewable_kw]
        at_limit = np.array([name in pending.seen.curtailed for name in self._site.index])
        cut_kw = present.renewable_kw[:, 0] - tracked.command.renewable_limit_kw
        held_back = (cut_kw > planned_kw + NEGLIGIBLE_KW) | (at_limit & (planned_kw < NEGLIGIBLE_KW))
        return bool(np.abs(errors_kw).max() > NEGLIGIBLE_KW and held_back.any())

    def tries(
        self, pending: Decision, hoped: Forecast, allowed: Headroom, kvar: Floats | None, held: Held
    ) -> Iterator[Tracked]:
        """There are none where the sun cannot reach a limit, or solar limits alone cannot hold them all."""
        site, seen, state, policy = self._site, pending.seen, pending.state, pending.policy
        assert policy and pending.forecast and site.feeder
        sources = site.can_curtail & site.generates & state.controllable
        if state.islands.any() or not hoped.renewable_kw[sources].any():
            return
        around, count = Surroundings.of(hoped), len(sources)
        fair = site.feeder.settings.curtailment == "fair"
        rule = policy if policy.foresight or fair else _without_cuts(policy, hoped)
        # A device that follows a band moves by itself, so it keeps its range around the checked step.
        banded = np.array([bool((r := seen.readings.get(name)) and r.tracks_band) for name in site.index])
        range_kw = allowed.caps_kw(around.idle_kw + rule.battery_kw) if banded.any() else unbounded(count)
        lowest_kw, highest_kw = np.where(banded, range_kw, unbounded(count))
        export_kw = np.where(banded, -np.inf, state.grid_limits_kw(site, hoped)[0])

        def track(floor_kw: Floats | float) -> tuple[Tracked, Floats, Floats]:
            """Also each meter without its renewables, and the solar limit that its own limits ask for."""
            floor_kw = np.minimum(np.where(sources, floor_kw, lowest_kw), highest_kw)
            headroom = FixedHeadroom(np.array([floor_kw, highest_kw]))
            tracked = self._tracker.track(rule, headroom, seen, state, hoped, held, kvar)
            step = self._gate.outcome(around, tracked.command)
            base_kw = self._physics.grid_kw(around, step) + around.renewable_kw - step.curtail_kw
            own_kw = np.minimum(tracked.command.renewable_limit_kw, (base_kw - export_kw).clip(0))
            return tracked, base_kw, own_kw

        # A battery in its own mode counts as load, and may turn round.
        only_load = state.controllable & ~(seen.released(site) & (site.batteries.capacity_kwh > 0))
        sharing = _Sharing(
            self._feeder.network,
            hoped,
            sources,
            surely_kw=doubts_kw(site, seen, around.renewable_kw)[0],
            size_kw=sizes_kw(state, pending.forecast),
            max_fall_kw=np.where(only_load & (around.load_kw >= 0), around.load_kw, np.inf),
            kvar=self._feeder.fixed_kvar(state, hoped) + (0.0 if kvar is None else kvar),
            fair=fair,
        )
        _, base_kw, free_kw = track(-np.inf)
        if not sharing.reaches_a_limit(base_kw, free_kw):
            return
        for caution in CAUTION[site.feeder.settings.phases]:
            if (limit_kw := sharing.limits_kw(base_kw, free_kw, caution)) is None:
                return
            tracked, moved_kw, own_kw = track(base_kw - limit_kw)
            if np.abs(moved_kw - base_kw).max() > NEGLIGIBLE_KW:  # batteries take what would be curtailed
                limit_kw = sharing.limits_kw(moved_kw, own_kw, caution)
            if limit_kw is not None:
                limit_kw = np.where(sources, np.minimum(own_kw, limit_kw), tracked.command.renewable_limit_kw)
                command = replace(tracked.command, renewable_limit_kw=limit_kw, may_rise=sources & ~banded)
                yield replace(tracked, command=command)


def _without_cuts(policy: Policy, present: Forecast) -> Policy:
    """Unless a price is negative, a plan curtails only for a limit, and the readings say how much."""
    if min(present.import_price[0], present.export_price[0]) < 0:
        return policy
    return replace(policy, curtail_at_kw=np.full_like(policy.curtail_at_kw, -np.inf), absorbs=~policy.locked)


@dataclass(frozen=True)
class _Sharing:
    """A small QP in the powers of S sources, linearised on the exact power flow. Other arrays are (N,).

    The meters show `base_kw` less the sun, and no limit is above `own_kw`.
    """

    network: Network
    present: Forecast  # with the sun that is hoped for
    sources: Flags
    surely_kw: Floats  # the sun that is read
    size_kw: Floats
    max_fall_kw: Floats  # of each load
    kvar: Floats
    fair: bool

    def reaches_a_limit(self, base_kw: Floats, own_kw: Floats) -> bool:
        """With full sun at all sources, or at those of one phase."""
        phases = np.array([microgrid.phase or "" for microgrid in self.network.site.microgrids])
        shines = np.column_stack([0 * self.sources, *(phases == p for p in np.unique(phases)), self.sources])
        sun_kw = np.where(
            self.sources[:, None], self._ends_kw(own_kw)[-1, :, None] * shines, self.present.renewable_kw
        )
        if (flow := self._flow(base_kw[:, None] - sun_kw)) is None:
            return True
        return any(
            ((excess + self._margins.get(QUANTITIES[limit], 0.0) > 0) & (excess > excess[:, :1])).any()
            for limit, excess in flow.excess.items()
        )

    def limits_kw(self, base_kw: Floats, own_kw: Floats, caution: float) -> Floats | None:
        """None if no solar limits hold the feeder."""
        sources, ends_kw = self.sources, self._ends_kw(own_kw)
        widths_kw = np.diff(ends_kw[:, sources], axis=0).clip(0)
        made_kw: Floats = np.where(sources, ends_kw[1], self.present.renewable_kw[:, 0])
        for _ in range(MAX_PASSES):
            if (rows := self._linearised(base_kw - made_kw, caution)) is None:
                return None
            slope, doubt, room = rows
            # Sun that is not read may never come, so no limit counts on its relief.
            slopes = np.array([slope, *[(slope + doubt).clip(0)] * 2])
            if (parts_kw := self._solved(slopes, room + slope @ made_kw[sources], widths_kw)) is None:
                return None
            moved_kw, made_kw[sources] = parts_kw[0] - made_kw[sources], parts_kw[0]
            more_kw = parts_kw[1:].sum(axis=0)
            if (np.abs(moved_kw) < SETTLED * self.size_kw[sources]).all():
                break
        made_kw[sources] += more_kw
        return made_kw

    def _ends_kw(self, own_kw: Floats) -> Floats:
        """(4, N): of the three parts."""
        sun_kw = self.present.renewable_kw[:, 0]
        top_kw = np.maximum(TOP_OF_SIZE * self.size_kw, TOP_OF_SUN * sun_kw)
        return np.minimum([0 * sun_kw, self.surely_kw, sun_kw, top_kw], own_kw)

    def _solved(self, slopes: Floats, room: Floats, widths_kw: Floats) -> Floats | None:
        """(3, S) within `widths_kw`, under K limits with `slopes` (3, K, S). Rows are added as they break."""
        size_kw, parts_kw, watched = self.size_kw[self.sources], widths_kw, np.zeros(len(room), dtype=bool)
        while (broken := ~watched & ((excess := np.einsum("pks,ps->k", slopes, parts_kw) - room) > 0)).any():
            # Neighbouring rows are much alike, so the worst of each stretch stands for it.
            for stretch in np.array_split(np.flatnonzero(broken), min(ROWS_AT_ONCE, broken.sum())):
                watched[stretch[excess[stretch].argmax()]] = True
            program = Program()
            worth, taper = WORTH[:, None] * np.ones(len(size_kw)), TAPER[:, None] / size_kw
            if self.fair:  # with worths in proportion to the effects, all lose the same fraction
                effect = slopes[0, watched].max(axis=0)
                worth *= (effect / max(effect.max(), 1e-12)).clip(HELPS)
                taper[0] = (1 - WORTH[1]) / widths_kw[0].clip(NEGLIGIBLE_KW)
            parts = program.variables(widths_kw.shape, 0.0, widths_kw, -worth)
            program.pull(parts, worth * taper, 0.0)
            rows = program.at_most.add(room[watched])
            columns = np.broadcast_to(parts[:, None], (len(parts), len(rows), len(size_kw)))
            program.at_most.enter(rows[:, None], columns, slopes[:, watched])
            if (solution := QpSolver().solve(program, float(size_kw.mean()), 1.0)) is None:
                return None
            parts_kw = solution.values[parts]
        return parts_kw

    def _linearised(self, grid_kw: Floats, caution: float) -> tuple[Floats, Floats, Floats] | None:
        """K limits, in the kW that would move each as far: slope and doubt (K, S) per kW of sun, and room."""
        network, nudge_kw = self.network, NUDGE * self.size_kw[self.sources]
        cases_kw = np.repeat(grid_kw[:, None], 1 + len(nudge_kw), axis=1)
        cases_kw[np.flatnonzero(self.sources), 1 + np.arange(len(nudge_kw))] -= nudge_kw
        if (flow := self._flow(cases_kw)) is None:
            return None
        found, felt = [], network.lateral[:, None] == network.lateral_of[self.sources]
        for limit, excess in flow.excess.items():
            unit, kept = UNITS[limit], np.isfinite(excess[:, 0]) & felt.any(axis=1)
            slope = (excess[kept, 1:] - excess[kept, :1]) / nudge_kw
            room = -excess[kept, 0] - caution * SPARE[unit]
            if self._margins:
                whole, capped = (
                    self._margins[QUANTITIES[limit]][kept, 0],
                    self._export_margins[limit][kept, 0],
                )
                room -= np.where(slope.sum(axis=1) > 0, capped, whole)
            doubt = caution * DOUBT * np.abs(slope).max(axis=0, initial=0.0) * felt[kept]
            found.append([network.kw_per[unit] * values for values in (slope, doubt, room)])
        slope, doubt, room = (np.concatenate(part) for part in zip(*found, strict=True))
        return slope, doubt, room

    def _flow(self, grid_kw: Floats) -> PowerFlow | None:
        shapes = self.present.shapes.repeat(grid_kw.shape[1], axis=1)
        return self.network.solve(grid_kw + 1j * self.kvar[:, None], shapes)

    @cached_property
    def _margins(self) -> dict[str, Floats]:
        """(B, 1) by quantity: the forecast's."""
        return self.network.margins(self.present)

    @cached_property
    def _export_margins(self) -> dict[str, Floats]:
        """The same by limit, where more sun harms it. A source cannot give more than its solar limit.

        The loads' errors stay in, as a load may stop between two readings.
        """
        present = self.present
        assert present.sigmas
        renewable_kw = present.sigmas.renewable_kw * ~self.sources[:, None]
        present = replace(present, sigmas=replace(present.sigmas, renewable_kw=renewable_kw))
        margins = self.network.margins(present)
        by_limit = {limit: margins[quantity] for limit, quantity in QUANTITIES.items() if quantity in margins}
        return by_limit | {"v_max_pu": self.network.rise_margin_pu(present, self.max_fall_kw)}
