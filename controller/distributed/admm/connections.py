"""The feeder as its operator sees it: each meter's P and Q, and nothing of what lies behind."""

import numpy as np

from controller.distributed.admm.validation import MAX_SIZE_KW
from controller.distributed.admm.views import meters_only
from controller.planning.network import make_network
from gridmodel.arrays import Floats
from gridmodel.site import Site
from simulator.check import PlantModel


class Connections:
    """What never changes between an operator's negotiations."""

    def __init__(self, site: Site) -> None:
        self.site = meters_only(site)
        self.network, self.plant_model = make_network(self.site), PlantModel(self.site)
        carries, resistance = self.network.carries, self.network.resistance
        # Microgrids that share a section move partly together, so each feels more than its own resistance.
        self.curvature: Floats = 2 * carries.T @ (resistance * np.sqrt(carries.sum(axis=1)))
        # No line can deliver more than this.
        self.max_kw: Floats = 1 / np.maximum(2 * self.network.path_impedance, 1 / MAX_SIZE_KW)
