"""The feeder as its operator sees it: under the microgrids' meters, with nothing known of what lies behind.

So that the planner's blocks and the plant model serve unchanged, each meter is a stand-in microgrid. Its
"battery" is an endless one whose power is the draw, and its "load" is the reactive power.
"""

from dataclasses import replace

import numpy as np

from controller.distributed.admm.validation import MAX_SIZE_KW
from controller.planning.links import Links
from controller.planning.network.powerflow import Tree
from controller.planning.network.trunk import Trunk
from gridmodel.arrays import Floats
from gridmodel.assets.battery import Battery
from gridmodel.mpc import Forecast, State
from gridmodel.schedule import Step
from gridmodel.site import Site
from simulator.check import PlantModel, Verdict
from simulator.inputs import Surroundings

ENDLESS_KW = 2 * MAX_SIZE_KW


class Connections:
    """What never changes between an operator's negotiations."""

    def __init__(self, site: Site) -> None:
        endless = Battery(
            capacity_kwh=50 * ENDLESS_KW,
            max_charge_kw=ENDLESS_KW,
            max_discharge_kw=ENDLESS_KW,
            charge_efficiency=1.0,
            discharge_efficiency=1.0,
        )
        meter = {"battery": endless, "power_factor": 0.5**0.5, "max_import_kw": None, "max_export_kw": None}
        self.site = replace(site, microgrids=tuple(m.model_copy(update=meter) for m in site.microgrids))
        self.tree, self.links = Tree(site.feeder), Links(site)
        self.trunk = trunk = Trunk(self.tree, site.bus_of)
        # Microgrids that share a section move partly together, so each feels more than its own resistance.
        self.bend: Floats = 2 * trunk.carries.T @ (trunk.resistance * np.sqrt(trunk.carries.sum(axis=1)))
        ohms = np.abs(self.tree.above(self.tree.impedance))[site.bus_of, 0]
        self.most_kw: Floats = 1 / np.maximum(2 * ohms, 1 / MAX_SIZE_KW)  # no line can deliver more
        self._plant_model = PlantModel(self.site)

    def harm(self, forecast: Forecast, before_kw: Floats, after_kw: Floats) -> list[str]:
        """The limits that are harmed in the first slot if the draws (N,) change so."""
        return self._plant_model.harm(Surroundings.of(forecast), before_kw, after_kw)

    def check(self, forecast: Forecast, default_kw: Floats, draw_kw: Floats) -> Verdict:
        """The plant model's word on the first slot's draws (N,), against those of the safe default."""
        at_default = replace(forecast, renewable_kw=forecast.load_kw - default_kw[:, None])
        state = replace(State.initial(self.site), controllable=np.zeros(len(draw_kw), dtype=bool))
        step = Step.idle(self.site).with_kw(battery=draw_kw - default_kw)
        return self._plant_model.check(state, at_default, step)
