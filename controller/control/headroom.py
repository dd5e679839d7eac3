"""Each microgrid's part of the feeder's headroom, from a linear model around a checked step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from controller.control.policy import unbounded
from controller.planning.network import make_network
from controller.planning.network.planes import planes
from controller.planning.network.three_phase import PhaseFlow
from gridmodel.arrays import Flags, Floats, Phasors
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from gridmodel.site import Site

TRUSTED = 0.8  # of the room that the linear model shows, which leaves out the losses
RELEVANT = 0.02  # of the strongest effect on a limit: a microgrid with less is not held back by it
ROUNDING = 1e-12


class Headroom(Protocol):
    def caps_kw(self, wanted_kw: Floats) -> Floats:
        """(2, N): the lowest and highest meter values that all may take at once, near `wanted_kw` (N,).

        They are infinite where no limit is within reach.
        """
        ...


@runtime_checkable
class AgreedLimits(Protocol):
    """An agent's plant model. It cannot see the feeder, so it goes by what the operator has agreed to.

    Each method is about the forecast's first slot.
    """

    def headroom(self, forecast: Forecast) -> Headroom: ...

    def may_track(self, forecast: Forecast) -> bool:
        """False where only a step was agreed, with no range around it."""
        ...

    def kvar(self, forecast: Forecast) -> Floats:
        """(N,): the reactive power that `headroom` counts on."""
        ...

    def may_probe(self, forecast: Forecast) -> bool:
        """Whether the operator has allowed for reactive power that is not known."""
        ...

    def cut_back(self, forecast: Forecast, step: Step) -> Step:
        """`step`, brought as far toward idle as the agreement asks."""
        ...


@dataclass(frozen=True)
class FixedHeadroom:
    range_kw: Floats  # (2, N)

    def caps_kw(self, wanted_kw: Floats) -> Floats:
        return self.range_kw


@dataclass(frozen=True)
class LinearHeadroom:
    """K limits of the feeder, each linear in the meters."""

    grid_kw: Floats  # (N,) the checked step
    size_kw: Floats  # (N,) room is shared in proportion to this
    slope: Floats  # (K, N) of each limit's excess
    room: Floats  # (K,)
    doubt: Floats | float = 0.0  # (K, N) on the slope, either way

    def caps_kw(self, wanted_kw: Floats) -> Floats:
        """Those who push towards a limit are held back by one fraction. What room is left is shared."""
        if not len(self.room):
            return unbounded(len(wanted_kw))
        moved_kw = wanted_kw - self.grid_kw
        effect = self._effect(moved_kw)
        # One limit may hold back a meter on whose relief another has counted. The last try counts on none.
        for counted in 1.0, 1.0, 1.0, 0.0:
            if (effect.sum(axis=1) <= self.room + ROUNDING).all():
                break
            harm, relief = effect.clip(0).sum(axis=1), counted * effect.clip(max=0).sum(axis=1)
            fraction = np.minimum((self.room - relief) / np.maximum(harm, 1e-30), 1.0)
            moved_kw *= np.where(effect > 0, fraction[:, None], 1.0).min(axis=0)
            effect = self._effect(moved_kw)
        sizes = (self.room - effect.sum(axis=1)).clip(0) / self.swing
        down, up = (np.where(side, sizes[:, None], np.inf).min(axis=0) for side in self._harmful)
        caps_kw: Floats = self.grid_kw + moved_kw + np.array([-down, up]) * self.size_kw
        return caps_kw

    def _effect(self, moved_kw: Floats) -> Floats:
        return self.slope * moved_kw + self.doubt * np.abs(moved_kw)

    @cached_property
    def swing(self) -> Floats:
        """(K,): how far each limit is moved when every meter goes its size the worse way."""
        return (np.abs(self.slope) + self.doubt) @ self.size_kw

    @cached_property
    def _harmful(self) -> tuple[Flags, Flags]:
        """(K, N) each: where drawing less may use up room, and where drawing more may."""
        return self.slope - self.doubt < 0, self.slope + self.doubt > 0


@dataclass(frozen=True)
class NoHeadroom:
    """Holds each meter where another headroom would have let it go, with no room around that."""

    wider: Headroom

    def caps_kw(self, wanted_kw: Floats) -> Floats:
        meter_kw = wanted_kw.clip(*self.wider.caps_kw(wanted_kw))
        return np.array([meter_kw, meter_kw])


class FeederHeadroom:
    """Makes the linear model for one site."""

    REACH = 3.0  # times its size: further than a microgrid's meter is likely to move within a slot

    def __init__(self, site: Site) -> None:
        self.network = make_network(site)

    @cached_property
    def _response(self) -> tuple[Floats, Phasors]:
        return self.network.response(np.eye(len(self.network.site.microgrids)))

    def fixed_kvar(self, state: State, first: Forecast) -> Floats:
        """(N,): the reactive power that is not at our command."""
        kvar: Floats = (self.network.kvar_per_kw * first.load_kw)[:, 0]
        return kvar if state.own_kvar is None else kvar + state.own_kvar

    def around(
        self, state: State, forecast: Forecast, first: Forecast, grid_kw: Floats, kvar: Floats | float = 0.0
    ) -> LinearHeadroom:
        """In the slot `first` and with `kvar` commanded. It has only the limits that are within reach."""
        grid_kva = grid_kw + 1j * (self.fixed_kvar(state, first) + kvar)
        margins = self.network.margins(first)
        whole = self.linearised(grid_kva, first.shapes, margins, sizes_kw(state, forecast))
        near = self.REACH * whole.swing > whole.room
        if np.ndim(whole.doubt) and near.any():  # across phases, many small effects add up
            return whole
        slope = whole.slope[near]
        slope[np.abs(slope) < RELEVANT * np.abs(slope).max(axis=1, keepdims=True)] = 0.0
        return LinearHeadroom(grid_kw, whole.size_kw, slope, whole.room[near])

    def linearised(
        self, grid_kva: Phasors, shapes: Floats, margins: Mapping[str, Floats], size_kw: Floats
    ) -> LinearHeadroom:
        """With every limit. The forecast's margin is no part of the room, and a broken limit has none."""
        network, grid_kw = self.network, grid_kva.real
        if not (feeder := network.site.feeder):
            return LinearHeadroom(grid_kw, size_kw, np.zeros((0, len(grid_kw))), np.zeros(0))
        flow = network.solve(grid_kva[:, None], shapes)
        if isinstance(flow, PhaseFlow) and (found := planes(flow, grid_kva, shapes, margins)):
            return LinearHeadroom(grid_kw, size_kw, found.slope, TRUSTED * found.room, found.doubt)
        if flow is None or isinstance(flow, PhaseFlow):
            both_ways = np.vstack([np.eye(len(grid_kw)), -np.eye(len(grid_kw))])
            return LinearHeadroom(grid_kw, size_kw, both_ways, np.zeros(len(both_ways)))
        voltage_pu, margin_pu, active_amps = flow.voltage_pu, margins.get("pu", 0.0), flow.complex_amps().real
        spare_amps = network.max_amps[:, None] - margins.get("A", 0.0) - flow.amps
        drop_pu, per_kw = (response.real / voltage_pu for response in self._response)
        limits = (
            (drop_pu, voltage_pu - margin_pu - feeder.settings.v_min_pu),
            (-drop_pu, feeder.settings.v_max_pu - margin_pu - voltage_pu),
            (per_kw, spare_amps - 2 * active_amps.clip(max=0)),
            (-per_kw, spare_amps + 2 * active_amps.clip(0)),
        )
        slope = np.vstack([rows for rows, _ in limits])
        room = TRUSTED * np.concatenate([room[:, 0] for _, room in limits]).clip(0)
        kept = np.isfinite(room) & slope.any(axis=1)
        return LinearHeadroom(grid_kw, size_kw, slope[kept], room[kept])


def sizes_kw(state: State, forecast: Forecast) -> Floats:
    """(N,): about how far each meter can move."""
    powers_kw = [*state.rated_kw, np.abs(forecast.load_kw).max(axis=1), forecast.renewable_kw.max(axis=1)]
    size_kw: Floats = np.max(powers_kw, axis=0).clip(0.1)
    return size_kw
