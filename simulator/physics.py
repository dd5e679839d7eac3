"""What a step does to the meters, the links and the feeder. The planner has its own account of all this."""

from typing import TypeVar

import numpy as np

from gridmodel.arrays import Floats
from gridmodel.costs import Flows
from gridmodel.mpc import State
from gridmodel.schedule import Step, inverter_ratings_kva
from gridmodel.site import Site
from simulator.assets.battery import max_solar_kw, storing_kw
from simulator.inputs import Surroundings
from simulator.powerflow import FeederState, plant_network

Steps = TypeVar("Steps", bound=Step)


class Physics:
    """One site's laws."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.network = plant_network(site)
        self.kvar_per_kw = np.array([microgrid.kvar_per_kw for microgrid in site.microgrids])
        self.max_kvar = np.array([microgrid.max_kvar for microgrid in site.microgrids])
        self.max_kva = inverter_ratings_kva(site)
        self.has_reactive, self.has_kva = bool(self.max_kvar.any()), bool(np.isfinite(self.max_kva).any())
        self._clips = site.each_battery.has_rules or self.has_kva
        self._loss_per_kw2 = np.array([k.resistance_ohm / (1000 * k.voltage_kv**2) for k in site.links])

    def link_draw_kw(self, sent_kw: Floats) -> Floats:
        """(2, L): what each link takes from its FROM and its TO. The receiving end bears the loss."""
        lost_kw = self._loss_per_kw2 * sent_kw**2
        return np.array([sent_kw + lost_kw * (sent_kw < 0), -sent_kw + lost_kw * (sent_kw > 0)])

    def clipped(self, around: Surroundings, step: Steps) -> Steps:
        """`step` with the solar power that the inverters cannot pass as curtailed."""
        if not self._clips:
            return step
        lost_kw = np.maximum(around.renewable_kw - max_solar_kw(self.site, step), 0.0).T
        return step.with_kw(
            renewable=np.where(lost_kw > 0, np.maximum(step.curtail_kw, lost_kw), step.curtail_kw)
        )

    def idle_kw(self, around: Surroundings) -> Floats:
        """Each microgrid's import with its assets and links idle."""
        if not self._clips:
            return around.idle_kw
        return around.idle_kw + np.maximum(
            around.renewable_kw - max_solar_kw(self.site, Step.idle(self.site)), 0.0
        )

    def grid_kw(self, around: Surroundings, step: Step) -> Floats:
        """Each microgrid's import, from its power balance."""
        ends, drawn_kw = self.site.link_ends.ravel(), self.link_draw_kw(step.sent_kw).ravel()
        to_links_kw = np.bincount(ends, drawn_kw, len(around.load_kw))
        return around.idle_kw + self.site.assets.at_meters(step.asset_kw) + to_links_kw

    def inverter_kw(self, around: Surroundings, step: Step) -> Floats:
        """(..., N): the inverters' net active power: the batteries' less the renewable power that is made."""
        return (step.battery_kw + step.curtail_kw).T - around.renewable_kw

    def spare_kvar(self, inverter_kw: Floats, state: State | None = None) -> Floats:
        """(..., N): what the ratings leave beside this active power; with a `state`, at our command."""
        max_kvar = self.max_kvar if state is None else 0.0 if state.max_kvar is None else state.max_kvar
        left_kvar: Floats = np.sqrt(np.maximum(self.max_kva**2 - inverter_kw**2, 0.0))
        return np.minimum(max_kvar, left_kvar)

    def feeder(self, around: Surroundings, grid_kw: Floats, kvar: Floats | float = 0.0) -> FeederState:
        """The feeder under each row of `grid_kw` (K, N), with the inverters' `kvar` on top of the loads'."""
        return self.network.solve(grid_kw + 1j * (around.load_kw * self.kvar_per_kw + kvar), around.shapes)

    def flows(self, step: Step, grid_kw: Floats, feeder: FeederState, case: int, cost: float) -> Flows:
        """One case's powers, as a single slot of a bill."""
        return Flows(
            grid_kw=grid_kw[case, :, None],
            battery_kw=step["battery"][:, None],
            substation_kw=feeder.substation_kw[case : case + 1],
            feeder_loss_kw=feeder.loss_kw[case : case + 1],
            battery_loss_kw=(step["battery"] - storing_kw(self.site, step["battery"])).sum(keepdims=True),
            link_loss_kw=np.array([self._loss_per_kw2 @ step.sent_kw**2]),
            running_cost=np.array([cost]),
        )
