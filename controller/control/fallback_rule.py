"""The rule that needs no solver: safe defaults, and move only as far as a grid or feeder limit asks."""

from dataclasses import replace

import numpy as np

from controller.control.assets.base import asset_controls
from controller.control.assets.island import IslandBalance
from gridmodel.arrays import Flags, Floats, Phasors
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.inputs import Surroundings
from simulator.limits import Limits
from simulator.physics import Physics

FRACTIONS = 9  # tried at once, and again between the best two


class FallbackRule:
    """Links idle. Assets start at their safe defaults, and give way in their order of priority."""

    def __init__(self, site: Site) -> None:
        self._site, self._physics, self._limits = site, Physics(site), Limits(site)
        self.controls = asset_controls(site)

    def step(self, state: State, forecast: Forecast, fixed_kw: Floats, movable: Flags) -> Step:
        """Batteries stay at `fixed_kw` (N,), except that the `movable` ones (N,) may help."""
        site, around, controls = self._site, Surroundings.of(forecast), self.controls.items()
        powers_kw = {kind: control.default_kw(state, forecast) for kind, control in controls}
        ranges_kw = {kind: control.range_kw(state, forecast) for kind, control in controls}
        powers_kw["battery"] = fixed_kw = site.shared_among_batteries(fixed_kw)
        ranges_kw["battery"] = fixed_kw + ranges_kw["battery"] * movable[site.assets["battery"].owner]
        base_kw = sum((control.at_meters(powers_kw[kind]) for kind, control in controls), around.idle_kw)
        reach = [
            sum((c.at_meters(ranges_kw[kind][end]) for kind, c in controls), around.idle_kw) for end in (0, 1)
        ]
        lowest_kw, highest_kw = np.clip(state.grid_limits_kw(site, forecast), reach[0], reach[1])
        grid_kw, kvar = np.clip(base_kw, lowest_kw, highest_kw), None
        if site.feeder:
            on_grid, own_kvar = ~state.islands, 0.0 if state.own_kvar is None else state.own_kvar
            around = replace(around, load_kw=around.load_kw * on_grid)
            kva: Phasors = np.add(grid_kw * on_grid, 1j * own_kvar)
            if state.max_kvar is not None:  # it costs nothing, so it comes first
                inverter_kw = site.batteries_at_meters(fixed_kw) - around.renewable_kw + grid_kw - base_kw
                spare_kva = 1j * self._physics.spare_kvar(inverter_kw, state)
                kva = self._relieve_feeder(around, kva, kva - spare_kva, kva + spare_kva)
                kvar = kva.imag - own_kvar
            ends_kva = np.array([lowest_kw, highest_kw]) * on_grid + 1j * kva.imag
            grid_kw = self._relieve_feeder(around, kva, *ends_kva).real
        grid_kw = np.where(state.islands, base_kw, grid_kw)
        for kind, control in controls:
            moved_kw = control.moved_kw(powers_kw[kind], ranges_kw[kind], grid_kw - base_kw)
            base_kw, powers_kw[kind] = base_kw + control.at_meters(moved_kw - powers_kw[kind]), moved_kw
        step = self.with_kvar(state, forecast, Step.idle(site).with_kw(**powers_kw), kvar)
        return self.with_islands(state, forecast, step, frugal=True)

    def with_kvar(self, state: State, forecast: Forecast, step: Step, kvar: Floats | None) -> Step:
        """`step` with as much of this reactive power as its active powers leave room for."""
        if kvar is None:
            return step
        inverter_kw = self._physics.inverter_kw(Surroundings.of(forecast), step)
        spare_kvar = self._physics.spare_kvar(inverter_kw, state)
        return replace(step, kvar=kvar.clip(-spare_kvar, spare_kvar))

    def with_islands(self, state: State, forecast: Forecast, step: Step, frugal: bool = False) -> Step:
        """`step` with each island in balance. Its battery is free, whatever the operator has asked."""
        if state.islanded is None:
            return step
        islands = IslandBalance(self._physics, self.controls, state, forecast, forecast.hours[0])
        return islands.balanced(step, frugal).step

    def _relieve_feeder(
        self, around: Surroundings, kva: Phasors, lowest: Phasors, highest: Phasors
    ) -> Phasors:
        """Each microgrid that can help gives the same fraction of what it could: the least that is enough."""
        (violation,) = self._violation(around, kva[None])
        if not 0 < violation < np.inf:
            return kva
        slope = self._violation(around, kva + np.diag(0.01 * (highest - lowest))) - violation
        matters = np.abs(slope) > 1e-3 * np.abs(slope).max()
        move: Phasors = (np.where(slope > 0, lowest, highest) - kva) * matters
        low, high = 0.0, 1.0
        for _ in range(2):
            fractions = np.linspace(low, high, FRACTIONS)
            best = int(self._violation(around, kva + fractions[:, None] * move).argmin())
            low, high = fractions[max(best - 1, 0)], fractions[best]
        return kva + float(high) * move

    def _violation(self, around: Surroundings, kva: Phasors) -> Floats:
        """The feeder's excess, summed, for each row of the meters' kW + j the inverters' kvar."""
        feeder = self._physics.feeder(around, kva.real, kva.imag)
        excess = self._limits.excess(kva.real, feeder) / self._limits.tolerance
        violation: Floats = excess[:, self._limits.at_meters.stop :].clip(min=0).sum(axis=1)
        return np.nan_to_num(violation, nan=np.inf)
